"""Clayton, Gumbel, Frank and vine copulas, through pyvinecopulib."""

import json
import reprlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from surrogate_is.inputs.copula import DECIMALS_KEPT, Copula
from surrogate_is.inputs.marginals import REACH
from surrogate_is.inputs.rectangles import Interval, integrated
from surrogate_is.utils.checks import Floats, Integers, import_extra

# pyvinecopulib takes any probability nearer than this to 0 or 1 as this.
_LEAST_PROBABILITY = 1e-10


class Vine(Copula):
    """A `Bicop` or a `Vinecop`. Its inverse Rosenblatt transform joins the normals."""

    def __init__(self, given: Any, names: Sequence[str]) -> None:
        library = _library()
        if not isinstance(given, library.Bicop | library.Vinecop):
            raise TypeError(
                f"copula must be a pyvinecopulib Bicop or Vinecop, got {reprlib.repr(given)}. For "
                "a Gaussian or t copula, give correlation and df."
            )
        # A copy that later fits cannot change. Which inputs are discrete is up to the marginals.
        self._vine = _as_continuous_vine(given)
        self.size = self.dimension = self._vine.dim
        if self.size != len(names):
            raise ValueError(
                f"copula joins {self.size} variables, but {len(names)} inputs are not constant: "
                f"{reprlib.repr(list(names))}. Give a Vinecop of all of them, in that order, with "
                "the family indep for pairs that are unrelated."
            )

    def __str__(self) -> str:
        pairs = [pair for tree in self._vine.pair_copulas for pair in tree]
        if self.size == 2 and pairs:
            turned = f" rotated by {pairs[0].rotation} degrees" if pairs[0].rotation else ""
            return f"{pairs[0].family_name} copula{turned}, Kendall's tau {pairs[0].tau:.3g}"
        counts = Counter(pair.family_name for pair in pairs)
        listed = ", ".join(f"{count} {family}" for family, count in counts.most_common())
        return f"vine copula of {listed or 'independent'} pairs"

    def scores(self, points: Floats, *, quick: bool = False) -> Floats:
        if not len(points):
            return points
        uniforms = self._vine.inverse_rosenblatt(_uniforms(points))
        scores = special.ndtri(uniforms.clip(max=np.nextafter(1, 0))).clip(min=-REACH)
        return scores.astype(points.dtype, order="C")

    def groups(self) -> list[Integers]:
        return [np.arange(self.size)]

    def identity(self, group: Integers) -> bytes:
        # By what it does, since its JSON also holds how well it fitted and may change by release.
        probes = np.random.default_rng(0).uniform(0.01, 0.99, (8, self.size))
        return (self._vine.logpdf(probes).round(DECIMALS_KEPT) + 0.0).tobytes()

    def log_density(
        self, group: Integers, low: Floats, high: Floats, is_discrete: np.ndarray
    ) -> Floats:
        def mean_over_atoms(rows: Floats, nodes: Floats, weights: Floats) -> Floats:
            below, above = rows[:, None, : self.size], rows[:, None, self.size :]
            scores = np.repeat(below, len(weights), axis=1)
            atoms = Interval(below[..., is_discrete], above[..., is_discrete])
            scores[..., is_discrete] = atoms.quantiles(nodes)
            logs = self._vine.logpdf(_uniforms(scores.reshape(-1, self.size)))
            return special.logsumexp(logs.reshape(len(rows), -1), axis=1, b=weights)

        return integrated(mean_over_atoms, np.hstack([low, high]), int(is_discrete.sum()))


def from_json(text: str) -> Any:
    """The `Bicop` or `Vinecop` that `to_json` or `to_file` wrote."""
    library = _library()
    try:
        saved = json.loads(text)
        is_pair = "fam" in saved
        (_check_pair if is_pair else _check_vine)(saved)
        return (library.Bicop if is_pair else library.Vinecop).from_json(text)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"it is not a copula as pyvinecopulib saves one with to_file ({error})"
        ) from None


def _check_vine(saved: Any) -> None:
    _require(saved, "structure", "pair copulas")
    _require(saved["structure"], "array", "order")
    array = saved["structure"]["array"]
    _require(array, "d", "t", "data")
    if len(saved["structure"]["order"]) != array["d"]:
        raise ValueError("its order is not as long as its dimension")
    for tree in range(min(array["t"], array["d"])):
        if len(array["data"][tree]) != array["d"] - 1 - tree:
            raise ValueError(f"tree {tree} of its structure has the wrong length")
    for tree in range(len(saved["pair copulas"] or ())):
        for edge in range(array["d"] - 1 - tree):
            _check_pair(saved["pair copulas"][f"tree{tree}"][f"pc{edge}"])


def _check_pair(saved: Any) -> None:
    _require(saved, "fam", "rot", "par")
    _require(saved["par"], "data", "shape")
    rows, columns = saved["par"]["shape"]
    if len(saved["par"]["data"] or ()) != rows * columns:
        raise ValueError("a pair's parameters do not fill their shape")


def _require(saved: Any, *keys: str) -> None:
    """pyvinecopulib reads these without looking, and may crash the process if one is missing."""
    for key in keys:
        if not isinstance(saved, dict) or key not in saved:
            raise ValueError(f"it has no {key!r}")


def _library() -> Any:
    return import_extra("pyvinecopulib", "A Clayton, Gumbel, Frank or vine copula")


def _as_continuous_vine(given: Any) -> Any:
    library = _library()
    if isinstance(given, library.Bicop):
        pair = given.with_var_types(["c", "c"])
        return library.Vinecop.from_structure(library.DVineStructure([1, 2]), pair_copulas=[[pair]])
    vine = library.Vinecop.from_json(given.to_json())
    vine.var_types = ["c"] * vine.dim
    return vine


def _uniforms(scores: Floats) -> Floats:
    uniforms = special.ndtr(scores.astype(float)).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return np.asfortranarray(uniforms)
