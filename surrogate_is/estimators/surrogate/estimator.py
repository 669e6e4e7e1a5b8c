"""Importance sampling guided by a machine-learnt surrogate."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from surrogate_is.checks import Floats, check_array, check_choice, check_count, check_positive
from surrogate_is.estimators.base import Estimator, RandomState, SimulatorLike, StorePath
from surrogate_is.estimators.driver import one_thread
from surrogate_is.estimators.plan import Task, calls_in
from surrogate_is.estimators.surrogate.design import Design
from surrogate_is.estimators.surrogate.learning import Learner
from surrogate_is.estimators.surrogate.plan import SurrogatePlan
from surrogate_is.inputs import Inputs
from surrogate_is.labels import aligned, columns_by_name
from surrogate_is.measures.base import Measure
from surrogate_is.proposals.tilting import TiltedMixture
from surrogate_is.store.ledger import Round
from surrogate_is.surrogates.candidates import own_candidates
from surrogate_is.surrogates.model import Surrogate

# Memory allows no larger pool.
_LARGEST_POOL_SCALE = 16.0


class SurrogateIS(Estimator):
    """Estimate tail risk from few runs, placed where a surrogate says that they matter.

    The surrogate places the runs and makes a first guess. Random runs of the simulator, with known
    weights, correct that guess, so a poor surrogate costs precision and not accuracy.

    Parameters
    ----------
    measures : Measure or list of Measure
    budget : int, default=2000
        Simulator calls in all, pivots included: from 50 to 200,000.
    surrogates : regressor, list or dict of regressors, optional
        scikit-learn regressors to choose among, in place of the built-in ones. They see the
        inputs and the output as they are.
    rounds : int, optional
        The most batches in which the budget is spent, pivots included. By default there are as
        many as give the best precision, about nine. Three suit a simulator that takes days to
        answer, or hundreds of workers.
    cv : int, default=5
        The number of folds.
    sampler : {"auto", "mcmc"}, default="auto"
        "mcmc" chooses runs from the Markov chains' own draws. "auto" also fits normals to the
        chains, which give exact weights, and uses whichever has the smaller error.
    pool_scale : float, default=1
        Multiplies the second or so that a round may spend on its pool of candidate points. Where
        the surrogate is nearly exact the pool limits the precision, so with a slow simulator a
        larger one is a free gain. Memory limits it too, to 16 at most.
    confidence : float, default=0.95
        The coverage of the intervals.
    tail : {"upper", "lower"}, default="upper"
        Which end is the bad one. Results are on the simulator's own scale either way.
    random_state : int or numpy.random.Generator, optional
        One value gives one result, for any `n_jobs`.
    n_jobs : int, optional
        joblib workers for the simulator; -1 is one per core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Run the simulator there instead.
    store : path, optional
        A file that keeps every run, and from which the study resumes.
    on_failure : {"raise", "bound"}, default="raise"
        Stop at a failed run, or go on and widen the intervals to hold whatever it could have been.
    progress : bool, default=False
        Show a progress bar on standard error.

    Attributes
    ----------
    surrogate_ : Surrogate
        The latest surrogate, with `name`, `regressors` and `predict(X)`.
    cv_results_ : dict of lists
        Each candidate's `name`, held-out `error`, `folds` completed and `rank`, best first.
    proposal_ : TiltedMixture
        The latest proposal, with `thetas`, `log_constants` and `acceptance`.

    Examples
    --------
    >>> import surrogate_is as sis
    >>> from scipy import stats
    >>> inputs = sis.Inputs([stats.norm(0, 3), stats.norm(0, 4)])
    >>> estimator = sis.SurrogateIS(sis.VaR(0.995), budget=300, random_state=0)
    >>> result = estimator.fit(lambda x: x.sum(axis=1), inputs).estimate()
    >>> round(result[sis.VaR(0.995)].value, 1)
    12.9
    """

    _least_budget = 50
    _most_budget = 200_000
    _batches_stand_alone = True

    def __init__(
        self,
        measures: Measure | Sequence[Measure],
        budget: int = 2000,
        *,
        surrogates: Any = None,
        rounds: int | None = None,
        cv: int = 5,
        sampler: str = "auto",
        pool_scale: float = 1.0,
        confidence: float = 0.95,
        tail: str = "upper",
        random_state: RandomState = None,
        n_jobs: int | None = None,
        executor: Any = None,
        store: StorePath = None,
        on_failure: str = "raise",
        progress: bool = False,
    ) -> None:
        super().__init__(
            measures,
            budget,
            confidence=confidence,
            tail=tail,
            random_state=random_state,
            n_jobs=n_jobs,
            executor=executor,
            store=store,
            on_failure=on_failure,
            progress=progress,
        )
        self.surrogates = surrogates
        self.rounds = rounds
        self.cv = cv
        self.sampler = sampler
        self.pool_scale = pool_scale

    def fit(
        self,
        simulator: SimulatorLike,
        inputs: Inputs,
        pivots: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        accept_changes: bool = False,
    ) -> Self:
        """Make the pivot runs, choose a surrogate and build the proposal.

        Parameters
        ----------
        simulator : callable, simulator or None
            A bare callable maps an (n, d) array to n losses. With None, supply the losses
            through `ask` and `tell`.
        inputs : Inputs
        pivots : (X, y), optional
            Runs that you already have, of shapes (n, d) and (n,). They only train the surrogate:
            they cost no budget, and never enter the estimate.
        accept_changes : bool, default=False
            Keep the stored losses although the simulator has changed since they were computed.

        Returns
        -------
        self
        """
        plan = self._make_plan(self._make_task(inputs), pivots)
        self._start(plan, simulator, accept_changes)
        ledger, budget = self._driver.ledger, self._driver.budget
        if simulator is not None:
            self._run_until(lambda: plan.can_learn(ledger.finished_rounds, budget))
            if not self._driver.complete and not ledger.n_pending:
                self._design_after(ledger.rounds)
        return self

    @property
    def surrogate_(self) -> Surrogate:
        return self._latest_design().selection.surrogate

    @property
    def cv_results_(self) -> dict[str, list[Any]]:
        return self._latest_design().selection.results

    @property
    def proposal_(self) -> TiltedMixture:
        return self._latest_design().mixture

    def _make_plan(self, task: Task, pivots: Any = None) -> SurrogatePlan:
        learner = Learner(
            task,
            None if self.surrogates is None else own_candidates(self.surrogates),
            check_count("cv", self.cv, 2, 20),
            None if pivots is None else _check_pivots(pivots, task.inputs.names),
        )
        rounds = self.rounds
        return SurrogatePlan(
            learner,
            None if rounds is None else check_count("rounds", rounds, 1, self._most_budget),
            check_choice("sampler", self.sampler, ["auto", "mcmc"]),
            min(check_positive("pool_scale", self.pool_scale), _LARGEST_POOL_SCALE),
        )

    def _latest_design(self) -> Design:
        """The design behind the last round, or behind the next if there have been only pivots."""
        ledger = self._fitted_driver().ledger
        if ledger.rounds and ledger.rounds[-1].batch.notes:
            return self._design_after(ledger.rounds[:-1])
        return self._design_after(ledger.finished_rounds)

    def _design_after(self, rounds: Sequence[Round]) -> Design:
        plan = self._driver.plan
        assert isinstance(plan, SurrogatePlan)
        if not plan.can_learn(rounds, self._driver.budget):
            raise NotFittedError(
                "There is no surrogate yet. The pivot runs need their losses first."
            )
        with one_thread():
            return plan.design(
                rounds, self._driver.horizon(calls_in(rounds)), self._driver.rng(len(rounds))
            )


def _check_pivots(pivots: Any, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    if not isinstance(pivots, tuple | list) or len(pivots) != 2:
        raise TypeError(f"pivots must be a pair (X, y), got {type(pivots).__name__}.")
    X, y = pivots
    y = check_array("pivots' y", aligned("pivots' y", y, "pivots' X", X), ndim=1)
    X = check_array("pivots' X", columns_by_name("pivots' X", X, names), ndim=2)
    if len(X) != len(y):
        raise ValueError(
            f"pivots' X has shape {X.shape}, but y has {len(y)} losses. Give one row per loss."
        )
    return X, y
