"""The stretch of an axis that a figure shows, so that no outlier squashes the rest."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from surrogate_is.utils.checks import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The bulk is what is left without this share of the values, and at least one, at either end.
_TRIMMED = 0.05
# Of fewer values, none can be told from the rest.
_FEWEST_TO_TRIM = 5
# Values further from the bulk than this many times its width are outliers.
_REACH = 1.0
_MARGIN = 0.05


class View(NamedTuple):
    """The limits of one axis."""

    low: float
    high: float

    @classmethod
    def around(cls, values: ArrayLike, keep: ArrayLike = ()) -> "View":
        """The view of the finite `values` less their outliers, and of all that is in `keep`."""
        # Ties count once, or a loss that is mostly 0 would have nothing else in its bulk.
        values, keep = np.unique(_finite(values)), _finite(keep)
        if len(values) >= _FEWEST_TO_TRIM:
            cut = max(int(_TRIMMED * len(values)), 1)
            bulk = np.append(values[cut:-cut], keep)
            reach = _REACH * np.ptp(bulk)
            values = values[(values >= bulk.min() - reach) & (values <= bulk.max() + reach)]
        return cls.of(np.append(values, keep))

    @classmethod
    def of(cls, values: ArrayLike, margin: float = _MARGIN) -> "View":
        """The view of all finite `values`."""
        values = _finite(values)
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
        room = margin * (high - low or abs(high) or 1.0)
        return cls(low - room, high + room)

    def clip(self, values: ArrayLike) -> Floats:
        return np.clip(np.asarray(values, dtype=float), self.low, self.high)


def dots(ax: "Axes", x: Floats, y: Floats, **style: Any) -> None:
    """Draw points within the axes' limits, and those beyond them as triangles on the edge."""
    shown = View(*ax.get_xlim()).clip(x), View(*ax.get_ylim()).clip(y)
    inside = (shown[0] == x) & (shown[1] == y)
    ax.scatter(x[inside], y[inside], s=12, alpha=0.6, linewidths=0, **style)
    mark_beyond(ax, x, y, style["color"])


def mark_beyond(ax: "Axes", x: ArrayLike, y: ArrayLike, colour: str) -> None:
    """For each point beyond the axes' limits, draw a triangle on the edge that points to it."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    across, up = View(*sorted(ax.get_xlim())), View(*sorted(ax.get_ylim()))
    sides = {">": x > across.high, "<": x < across.low, "^": y > up.high, "v": y < up.low}
    unmarked = ~np.isnan(x) & ~np.isnan(y)
    for marker, is_beyond in sides.items():
        if (rows := is_beyond & unmarked).any():
            places = across.clip(x[rows]), up.clip(y[rows])
            ax.plot(*places, marker, color=colour, markersize=5, clip_on=False, in_layout=False)
        unmarked &= ~is_beyond


def _finite(values: ArrayLike) -> Floats:
    values = np.asarray(values, dtype=float).ravel()
    return values[np.isfinite(values)]
