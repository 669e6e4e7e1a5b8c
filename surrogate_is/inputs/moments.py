"""SciPy's parameters for a law that is stated by its mean and standard deviation."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from surrogate_is.inputs.scipy_law import quietly, shapes_of

# Families on a half-line, whose one shape sets the cv, with the range in which it is sought.
_SHAPE_RANGES = {
    "fisk": (2 + 1e-6, 1e4),
    "gamma": (1e-6, 1e16),
    "invgamma": (2 + 1e-9, 1e16),
    "invgauss": (1e-16, 1e6),
    "invweibull": (2 + 1e-6, 1e4),
    "lognorm": (1e-5, 6.0),
    "lomax": (2 + 1e-9, 1e9),
    "nakagami": (1e-4, 1e6),
    "pareto": (2 + 1e-9, 1e8),
    "weibull_max": (0.05, 1e5),
    "weibull_min": (0.05, 1e5),
}


class Unreachable(Exception):
    """No law of the family has these moments. The text says why."""


def parameters_for(
    family: Any, given: dict[str, float], mean: float, sd: float | None
) -> dict[str, float]:
    """The `given` parameters, with those that make up the mean, and the sd if there is one."""
    free = [shape for shape in shapes_of(family) if shape not in given]
    with quietly():
        if family.name in ("poisson", "nbinom") and free == shapes_of(family):
            return given | _counts(family.name, mean - given.get("loc", 0.0), sd)
        if not hasattr(family, "pdf"):
            raise Unreachable(f"it goes by its own parameters, {family.shapes}")
        if not free:
            return given | _location_and_scale(family, given, mean, sd)
        if free != shapes_of(family) or family.name not in (*_SHAPE_RANGES, "beta"):
            raise Unreachable(f"moments do not settle its shape. Give {' and '.join(free)} too")
        if sd is None:
            raise Unreachable("a mean alone does not settle it. Give sd or cv too")
        if family.name == "beta":
            return given | _beta(given.get("loc", 0.0), given.get("scale", 1.0), mean, sd)
        if "scale" in given:
            raise Unreachable("the mean and the sd set its scale. Leave scale out")
        return given | _shape_and_scale(family, given.get("loc", 0.0), mean, sd)


def _location_and_scale(
    family: Any, given: dict[str, float], mean: float, sd: float | None
) -> dict[str, float]:
    shapes = {shape: given[shape] for shape in shapes_of(family)}
    standard = family(**shapes)
    centre, spread = float(standard.mean()), float(standard.std())
    if not math.isfinite(centre if sd is None else spread):
        listed = "".join(f" with {key}={value:g}" for key, value in shapes.items())
        raise Unreachable(f"it has no finite {'mean' if sd is None else 'sd'}{listed}")
    if sd is not None:
        for key in {"loc", "scale"} & set(given):
            raise Unreachable(f"the mean and the sd set its {key}. Leave {key} out")
        if family.name in _SHAPE_RANGES:
            raise Unreachable(f"the mean and the sd set its shape. Leave {family.shapes} out")
        loc = mean - centre * sd / spread
        if standard.support() == (0, np.inf) and loc < -1e-3 * sd:
            raise Unreachable(
                f"it would start below 0, at {loc:.4g}. Leave the spread out, or if that is meant, "
                "give loc and the mean"
            )
        return {"loc": loc, "scale": sd / spread}
    if "scale" in given:
        if "loc" in given:
            raise Unreachable("loc and scale set its mean. Leave one of the three out")
        return {"loc": mean - centre * given["scale"]}
    if np.isinf(standard.support()).sum() != 1:
        raise Unreachable("a mean alone does not settle it. Give sd or cv too")
    return {"scale": _scale(centre, given.get("loc", 0.0), mean)}


def _shape_and_scale(family: Any, loc: float, mean: float, sd: float) -> dict[str, float]:
    ends = _SHAPE_RANGES[family.name]

    def cv_at(log_shape: float) -> float:
        centre, variance = family.stats(math.exp(log_shape))
        return math.sqrt(variance) / abs(centre)

    _scale(family.mean(math.sqrt(ends[0] * ends[1])), loc, mean)  # It refuses the wrong sign.
    cv, (least, most) = sd / abs(mean - loc), sorted(map(cv_at, np.log(ends)))
    if not least <= cv <= most:
        raise Unreachable(f"its cv must lie between {least:.3g} and {most:.3g}, and is {cv:.3g}")
    root = optimize.brentq(lambda x: math.log(cv_at(x) / cv), *np.log(ends), xtol=1e-14)
    shape = math.exp(root)
    return {family.shapes: shape, "scale": _scale(family.mean(shape), loc, mean)}


def _scale(standard_mean: float, loc: float, mean: float) -> float:
    """The scale of a law on one side of `loc`."""
    scale = (mean - loc) / float(standard_mean)
    if not scale > 0:
        side = "above" if standard_mean > 0 else "below"
        raise Unreachable(f"its values all lie {side} {loc:g}, and so must its mean")
    return scale


def _beta(loc: float, scale: float, mean: float, sd: float) -> dict[str, float]:
    if not loc < mean < loc + scale:
        raise Unreachable(
            f"it lies between {loc:g} and {loc + scale:g}, and so must its mean. For another "
            "range, give low and high"
        )
    most = math.sqrt((mean - loc) * (loc + scale - mean))
    if sd >= most:
        raise Unreachable(
            f"between {loc:g} and {loc + scale:g}, a law with that mean has an sd below {most:.4g}"
        )
    total, share = (most / sd) ** 2 - 1, (mean - loc) / scale
    return {"a": total * share, "b": total * (1 - share)}


def _counts(name: str, mean: float, sd: float | None) -> dict[str, float]:
    if mean <= 0:
        raise Unreachable("the mean of a count must be above 0")
    if name == "poisson":
        if sd is not None:
            raise Unreachable("its sd is the root of its mean. Leave it out, or use nbinom")
        return {"mu": mean}
    if sd is None or sd**2 <= mean:
        raise Unreachable(f"it needs an sd above the root of its mean, {math.sqrt(mean):.4g}")
    return {"n": mean**2 / (sd**2 - mean), "p": mean / sd**2}
