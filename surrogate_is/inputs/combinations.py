"""Every combination of a few discrete inputs, with its exact probability."""

import numpy as np

from surrogate_is.inputs.base import BaseInputs
from surrogate_is.inputs.joint import Inputs
from surrogate_is.inputs.marginals import LEAST_REACH, REACH, Atoms, Constant, Marginal
from surrogate_is.utils.checks import Floats

# Atoms' scores come from tables, so the ends of neighbours may differ by this much.
_SAME_SCORE = 1e-9
# A law of counts has no gaps, so its two ends and a few values between show its support.
_PROBED_SCORES = 25


def are_discrete(inputs: BaseInputs) -> bool:
    """Whether runs can have the same inputs. Constants alone are for a noisy simulator."""
    varying = [law for law in inputs._marginals if not isinstance(law, Constant)]
    return bool(varying) and all(law.is_discrete for law in varying)


def combinations(inputs: Inputs, most: int) -> tuple[Floats, Floats] | None:
    """A point for each and its probability, if the inputs are independent and have so few."""
    if not are_discrete(inputs):
        return None
    laws, axes = [inputs._marginals[at] for at in inputs._varying], []
    if inputs.dimension != len(laws) or inputs._copula.groups():
        return None
    for law in laws:
        if (scores := _scores_of_atoms(law, most)) is None:
            return None
        axes.append(scores)
        most //= len(scores)
    points = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])
    columns = zip(inputs._marginals, inputs.transform(points).T, strict=True)
    masses = np.exp(sum(law.log_density(column) for law, column in columns))
    return points, masses / masses.sum()


def lacks_atoms_of(old: Marginal, new: Marginal) -> bool:
    """Whether the new law gives a value that the old one cannot, however rarely."""
    values = new.values(np.linspace(-LEAST_REACH, LEAST_REACH, _PROBED_SCORES))
    if isinstance(new, Atoms):
        values = new.atoms[new.masses > 0]
    if new.codes:
        return not {new.codes[int(value)] for value in values} <= set(old.codes or ())
    return bool(np.isneginf(old.log_density(values)).any())


def _scores_of_atoms(law: Marginal, most: int) -> Floats | None:
    """A normal score within each atom of a bounded law, if it has so few."""
    scores = np.array([-REACH, REACH])
    if np.isfinite(law.log_density(law.values(scores) + np.array([-1, 1]))).any():
        return None
    while True:
        atoms = np.unique(law.values(scores))
        if len(atoms) > most:
            return None
        starts, ends = np.clip(law.score_range(atoms), -REACH, REACH)
        between = ((ends[:-1] + starts[1:]) / 2)[starts[1:] - ends[:-1] > _SAME_SCORE]
        if np.isin(law.values(between), atoms).all():
            return (starts + ends) / 2
        scores = np.append(scores, between)
