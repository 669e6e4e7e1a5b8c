"""Likelihood ratios between two laws of the same inputs, by which runs of one serve the other."""

import reprlib
from collections.abc import Sequence

import numpy as np

from surrogate_is.inputs.joint import Inputs
from surrogate_is.inputs.marginals import REACH, Marginal
from surrogate_is.inputs.rectangles import NoRatio
from surrogate_is.inputs.scipy_law import quietly
from surrogate_is.utils.checks import Floats, Integers
from surrogate_is.utils.codes import Codes

__all__ = ["NoRatio", "log_ratio", "recoded"]


def log_ratio(new: Inputs, old: Inputs, values: Floats, codes: Codes | None = None) -> Floats:
    """The logarithm of `new`'s density over `old`'s, at rows that were drawn under either.

    It is -inf where `new` cannot give the row, and otherwise +inf where `old` cannot. Whatever
    has not changed is left out, so it cancels exactly.

    Parameters
    ----------
    values : ndarray of shape (n, d)
        With columns in the order of `old.names`. NaN stands for a category that `old` lacks.
    codes : dict, optional
        How the categories in `values` are numbered. By default, as in `old`.

    Raises
    ------
    NoRatio
    """
    _check_comparable(new, old)
    codes = old.codes if codes is None else codes
    sides = [_Side(law, recoded(values, codes, law, old.names)) for law in (new, old)]
    changed = {name for name in old.names if not sides[0].laws[name].is_same(sides[1].laws[name])}
    logs = np.zeros((2, len(values)))
    with quietly():
        for name in sorted(changed):
            logs += _log_marginals(name, *sides)
        is_shared = np.asarray((logs > -np.inf).all(axis=0))
        ratios = np.where((logs[0] > -np.inf) | np.isnan(values).any(axis=1), np.inf, -np.inf)
        if is_shared.any():
            joint = _log_copulas(sides[0], sides[1], changed, is_shared)
            ratios[is_shared] = logs[0, is_shared] - logs[1, is_shared] + joint
    for row in np.flatnonzero(np.isnan(ratios) | np.isnan(logs).any(axis=0))[:1]:
        raise NoRatio(f"their densities cannot be computed at {reprlib.repr(values[row].tolist())}")
    return ratios


def recoded(
    values: Floats, source_codes: Codes, target: Inputs, names: Sequence[str] | None = None
) -> Floats:
    """`values` as `target` would hold them, with NaN for a category that it lacks.

    `names` are those of the columns of `values`, if their order is not the target's.
    """
    places = {name: at for at, name in enumerate(target.names if names is None else names)}
    result = values[:, [places[name] for name in target.names]].astype(float)
    for at, name in enumerate(target.names):
        source, wanted = source_codes.get(name, ()), target.codes.get(name, ())
        if source != wanted:
            numbers = {category: number for number, category in enumerate(wanted)}
            table = np.array([*(numbers.get(category, np.nan) for category in source), np.nan])
            rows = np.nan_to_num(result[:, at], nan=-1).astype(int) if source else -1
            result[:, at] = table[rows]
    return result


class _Side:
    """One of the two laws, with the rows as it would hold them."""

    def __init__(self, inputs: Inputs, values: Floats) -> None:
        self.inputs = inputs
        self.laws: dict[str, Marginal] = dict(zip(inputs.names, inputs._marginals, strict=True))
        self.columns: dict[str, Floats] = dict(zip(inputs.names, values.T, strict=True))

    def groups(self) -> dict[tuple[tuple[str, ...], bytes], Integers]:
        """The copula's groups, by their names and their dependence."""
        copula, names = self.inputs._copula, self.inputs._varying_names
        return {
            (tuple(names[at] for at in group), copula.identity(group)): group
            for group in copula.groups()
        }

    def log_copula(self, names: Sequence[str], group: Integers, rows: np.ndarray) -> Floats:
        ranges = [self.laws[name].score_range(self.columns[name][rows]) for name in names]
        low, high = np.array(ranges).transpose(1, 2, 0)
        is_discrete = np.array([self.laws[name].is_discrete for name in names])
        # The end of a support has an infinite score, as has a value past the end of a table.
        is_point = ~is_discrete | (low == high)
        inner = np.nan_to_num(low, posinf=REACH, neginf=-REACH)
        low, high = np.where(is_point, inner, low), np.where(is_point, inner + 1e-6, high)
        return self.inputs._copula.log_density(group, low, high, is_discrete)


def _check_comparable(new: Inputs, old: Inputs) -> None:
    if not (new._marginals and old._marginals):
        raise NoRatio(
            "inputs from Inputs.from_transform or from a scenario table have no density to weigh "
            "runs by. Both laws must be marginals joined by a copula"
        )
    if set(new.names) != set(old.names):
        odd = sorted(set(new.names) ^ set(old.names))
        raise NoRatio(f"only one of the two laws has the inputs {reprlib.repr(odd)}")


def _log_marginals(name: str, *sides: _Side) -> Floats:
    """Both laws' log densities of one input, as two rows."""
    try:
        logs = np.array([side.laws[name].log_density(side.columns[name]) for side in sides])
    except AttributeError:
        raise NoRatio(f"the law of the input {name!r} has no density") from None
    logs[np.isnan([side.columns[name] for side in sides])] = -np.inf
    is_discrete = np.array([side.laws[name].is_discrete for side in sides])
    if is_discrete.sum() == 1:
        # A continuous law never gives one of the other's atoms.
        logs[~is_discrete] = np.where(logs[is_discrete] > -np.inf, -np.inf, logs[~is_discrete])
    return logs


def _log_copulas(new: _Side, old: _Side, changed: set[str], rows: np.ndarray) -> Floats:
    total, groups = np.zeros(np.count_nonzero(rows)), (new.groups(), old.groups())
    for sign, side, own, other in ((1, new, *groups), (-1, old, *groups[::-1])):
        for (names, identity), group in own.items():
            if (names, identity) not in other or changed.intersection(names):
                total += sign * side.log_copula(names, group, rows)
    return total
