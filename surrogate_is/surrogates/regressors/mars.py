"""Products of hinges and steps in single inputs, chosen greedily, after Friedman's MARS."""

from typing import NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from surrogate_is.surrogates.regressors.spline import spread_knots
from surrogate_is.utils.arrays import TINY
from surrogate_is.utils.checks import Floats

# Limits on the time of a fit: the order of an interaction, the knots of all inputs, and the passes
# of growing and pruning.
_MOST_FACTORS = 3
_DICTIONARY_KNOTS = 120
_PASSES = 3
# Products and steps come in so many forms that chance favours them, so they must explain more.
_HANDICAP = 2.0


class Factor(NamedTuple):
    """A function of one input: a "line", a hinge that opens "up" or "down", or a "step".

    A step lies somewhere in a gap of `width` between two runs, where it has the height `inside`.
    """

    column: int
    kind: str
    knot: float = 0.0
    width: float = 0.0
    inside: float = 0.5

    def __call__(self, X: Floats) -> Floats:
        x = X[:, self.column] - self.knot
        if self.kind == "line":
            return x
        if self.kind == "step":
            return np.where(np.abs(x) < self.width / 2, self.inside, x > 0)
        return np.maximum(x if self.kind == "up" else -x, 0)


Term = tuple[Factor, ...]


class MARS(RegressorMixin, BaseEstimator):
    """A sparse sum of products of factors: the form of strikes, layers, triggers and exposures."""

    def __init__(self, most_terms: int = 40, random_state: int | None = None) -> None:
        self.most_terms = most_terms
        self.random_state = random_state

    def fit(self, X: Floats, y: Floats, sample_weight: Floats | None = None) -> Self:
        scale = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        search = _Search(np.asfortranarray(X), y, scale)
        terms: list[Term] = [(), *search.lines[: self.most_terms // 2]]
        for _ in range(_PASSES):
            grown = search.grow(terms, self.most_terms)
            earlier, terms = terms, search.prune(search.slide_hinges(grown))
            if len(grown) == len(earlier):
                break
        self.coef_ = _solve(search.basis(terms), search.y)
        # The runs say nothing about the gaps. Models that guess differently draw new runs there.
        guess = np.random.default_rng(self.random_state).random()
        self.terms_ = [tuple(factor._replace(inside=guess) for factor in term) for term in terms]
        return self

    def predict(self, X: Floats) -> Floats:
        return _basis(self.terms_, np.asfortranarray(X)) @ self.coef_


class _Search:
    def __init__(self, X: Floats, y: Floats, scale: Floats) -> None:
        self.X, self.y, self.scale = X, y * scale, scale
        n, d = X.shape
        count = int(np.clip(_DICTIONARY_KNOTS // d, 3, 14))
        self.knots = spread_knots(X, count)
        self.order = np.argsort(X, axis=0).T
        self.is_gap = np.diff(np.sort(X, axis=0), axis=0).T > 0
        self.lines = [(Factor(column, "line"),) for column in range(d)]
        self.factors = [line for (line,) in self.lines] + [
            Factor(column, kind, knot)
            for column in range(d)
            for knot in np.unique(self.knots[column])
            for kind in ("up", "down", "step")
        ]
        self.dictionary = np.array([factor(X) for factor in self.factors], np.float32).T
        self.columns = np.array([factor.column for factor in self.factors])
        self.squares = self.dictionary**2
        # A term must explain this many residual variances: more than the best of noise would.
        self.price = 2 * np.log(len(self.factors)) + 4
        self.floor = 1e-9 * (self.y @ self.y) / n + TINY

    def basis(self, terms: list[Term]) -> Floats:
        return _basis(terms, self.X) * self.scale[:, None]

    def grow(self, terms: list[Term], most: int) -> list[Term]:
        """Add the product of a parent term and a factor that explains most, while it pays."""
        terms, n = list(terms), len(self.y)
        axes = np.linalg.qr(self.basis(terms))[0]
        misses = self.y - axes @ (axes.T @ self.y)
        seeds = [*terms, *(self.lines if len(self.lines) <= 20 else [])]
        parents = [term for term in dict.fromkeys(seeds) if len(term) < _MOST_FACTORS]
        columns = self.basis(parents).T.astype(np.float32)
        free = np.array([self._unexplained(column, axes) for column in columns])
        regard = np.array([self._regard(parent) for parent in parents])
        step_free = self._sums_above(self.scale**2) - sum(
            self._sums_above(self.scale * axis) ** 2 for axis in axes.T
        )
        while len(terms) < min(most, n // 4):
            gains = regard * ((columns * misses.astype(np.float32)) @ self.dictionary) ** 2 / free
            row, index = np.unravel_index(gains.argmax(), gains.shape)
            factor, axis = self._best_knot(self.factors[index], columns[row], axes, misses)
            # A step a little out of place explains little, so lone steps are tried in every gap.
            step, gain = self._best_step(step_free, misses)
            if gain > _HANDICAP * regard[row, index] * (axis @ misses) ** 2:
                row, (factor, axis) = 0, self._best_of([step], self.scale, axes, misses)
            if (axis @ misses) ** 2 < 0.7 * self.price * (misses @ misses / n + self.floor):
                break
            terms.append((*parents[row], factor))
            axes, misses = np.column_stack([axes, axis]), misses - axis * (axis @ misses)
            step_free -= self._sums_above(self.scale * axis) ** 2
            taken = ((columns * axis.astype(np.float32)) @ self.dictionary) ** 2
            free = np.maximum(free - taken, 1e-3 * free + 1e-6)
            if len(terms[-1]) < _MOST_FACTORS:
                column = self.basis(terms[-1:]).T.astype(np.float32)
                parents.append(terms[-1])
                columns = np.vstack([columns, column])
                regard = np.vstack([regard, self._regard(terms[-1])])
                free = np.vstack([free, self._unexplained(column[0], axes)])
        return terms

    def slide_hinges(self, terms: list[Term]) -> list[Term]:
        """Move all hinges' knots together, by Gauss-Newton steps."""
        hinges = list(dict.fromkeys(f for term in terms for f in term if f.kind in ("up", "down")))

        def moved(shifts: dict[Factor, float]) -> list[Term]:
            return [tuple(f._replace(knot=f.knot + shifts.get(f, 0)) for f in t) for t in terms]

        def cost(basis: Floats) -> float:
            return float(np.sum((self.y - basis @ _solve(basis, self.y)) ** 2))

        if not hinges:
            return terms
        shifts, basis = dict.fromkeys(hinges, 0.0), self.basis(terms)
        for _ in range(4):
            coefficients, slopes = _solve(basis, self.y), np.zeros((len(self.y), len(hinges)))
            for index, term in enumerate(terms):
                for factor in (factor for factor in term if factor in shifts):
                    x = self.X[:, factor.column] - factor.knot - shifts[factor]
                    slopes[:, hinges.index(factor)] -= (
                        coefficients[index] * basis[:, index] / np.where(x == 0, 1, x)
                    )
            step = _solve(np.hstack([basis, slopes]), self.y)[len(terms) :].clip(-0.3, 0.3)
            for fraction in (1.0, 0.3):
                trial = {f: shifts[f] + fraction * by for f, by in zip(hinges, step, strict=True)}
                trial_basis = self.basis(moved(trial))
                if cost(trial_basis) < cost(basis):
                    shifts, basis = trial, trial_basis
                    break
            else:
                break
        return moved(shifts)

    def prune(self, terms: list[Term]) -> list[Term]:
        """Drop, one at a time, the terms that the others have made needless."""
        basis = self.basis(terms)
        while len(terms) > 1:
            inverse = np.linalg.inv(_gram(basis))
            coefficients = inverse @ (basis.T @ self.y)
            worth = (coefficients**2 / inverse.diagonal())[1:]
            noise = np.mean((self.y - basis @ coefficients) ** 2) + self.floor
            if worth.min() > 0.7 * self.price * noise:
                break
            index = 1 + worth.argmin()
            terms, basis = terms[:index] + terms[index + 1 :], np.delete(basis, index, axis=1)
        return terms

    def _unexplained(self, parent: Floats, axes: Floats) -> Floats:
        """The squared length of `parent` times each factor, outside the span of `axes`."""
        whole = parent**2 @ self.squares
        explained = (((axes.T * parent).astype(np.float32) @ self.dictionary) ** 2).sum(axis=0)
        return np.maximum(whole - explained, 1e-4 * whole + 1e-6)

    def _regard(self, parent: Term) -> Floats:
        """The weight of each factor's gain under `parent`. No input enters a term twice."""
        repeats = np.isin(self.columns, [factor.column for factor in parent])
        return ~repeats / _HANDICAP ** len(parent)

    def _sums_above(self, values: Floats) -> Floats:
        """For each input and each gap between its sorted runs, the sum over the runs above."""
        return np.cumsum(values[self.order[:, :0:-1]], axis=1)[:, ::-1]

    def _best_step(self, free: Floats, misses: Floats) -> tuple[Factor, float]:
        gains = self.is_gap * self._sums_above(self.scale * misses) ** 2 / free.clip(min=1e-3)
        column, gap = np.unravel_index(gains.argmax(), gains.shape)
        low, high = self.X[self.order[column, gap : gap + 2], column]
        return _between(Factor(int(column), "step"), low, high), float(gains[column, gap])

    def _best_knot(
        self, factor: Factor, parent: Floats, axes: Floats, misses: Floats
    ) -> tuple[Factor, Floats]:
        """Try the gaps between runs around a dictionary knot."""
        knots, x = self.knots[factor.column], np.unique(self.X[parent != 0, factor.column])
        low = knots[knots < factor.knot].max(initial=-np.inf)
        high = knots[knots > factor.knot].min(initial=np.inf)
        gaps = np.flatnonzero((x[1:] > low) & (x[:-1] < high))
        if factor.kind == "line" or not len(gaps):
            return self._best_of([factor], parent, axes, misses)
        while True:
            stride = -(-len(gaps) // 12)
            trials = [_between(factor, x[gap], x[gap + 1]) for gap in gaps[::stride]]
            best, axis = self._best_of(trials, parent, axes, misses)
            if stride == 1 or factor.kind != "step":
                return best, axis
            index = trials.index(best)
            gaps = gaps[max(index - 1, 0) * stride : (index + 1) * stride]

    def _best_of(
        self, trials: list[Factor], parent: Floats, axes: Floats, misses: Floats
    ) -> tuple[Factor, Floats]:
        """The factor that explains most, and the unit axis that it adds."""
        columns = np.array([trial(self.X) for trial in trials]) * parent
        lengths = (columns**2).sum(axis=1)
        columns -= columns @ axes @ axes.T
        columns /= np.sqrt((columns**2).sum(axis=1) + 1e-9 * lengths + TINY)[:, None]
        index = int(np.abs(columns @ misses).argmax())
        return trials[index], columns[index]


def _between(factor: Factor, low: float, high: float) -> Factor:
    return factor._replace(knot=(low + high) / 2, width=0.99 * (high - low))


def _basis(terms: list[Term], X: Floats) -> Floats:
    values = {factor: factor(X) for factor in {factor for term in terms for factor in term}}
    columns = np.ones((len(terms), len(X)))
    for column, term in zip(columns, terms, strict=True):
        for factor in term:
            column *= values[factor]
    return columns.T


def _gram(basis: Floats) -> Floats:
    gram = basis.T @ basis
    return gram + np.diag(1e-11 * gram.diagonal() + 1e-14)


def _solve(basis: Floats, y: Floats) -> Floats:
    return np.linalg.solve(_gram(basis), basis.T @ y)
