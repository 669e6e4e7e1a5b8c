"""The plan: a pilot, a warm-up under a moving level, and then the recursion proper."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from surrogate_is.engine.plan import Plan, Task, calls_in
from surrogate_is.estimators.approximation.bounds import estimate_from_state
from surrogate_is.estimators.approximation.recursion import Recursion
from surrogate_is.estimators.approximation.shift import Shift
from surrogate_is.estimators.approximation.state import Served, State, integrand
from surrogate_is.estimators.approximation.tilts import Tilt
from surrogate_is.measures import VaR
from surrogate_is.results import Result
from surrogate_is.store.rounds import Batch, Round
from surrogate_is.utils.checks import Floats

# Enough plain runs for a median and a scale, but never more than a tenth of the budget.
_PILOT_SIZE, _PILOT_DIVISOR = 100, 10
# In steps. Fewer cannot reach a far level, and more only take runs from the average.
_SHORT_WARMUP, _LONGEST_WARMUP = 500, 15_000
# The level rises once a batch, and this many rises keep each one small.
_WARMUP_BATCHES = 30
# Later batches add this part of the steps so far, within which the iterates hardly move.
_GROWTH_DIVISOR = 20
# The level arrives after this part of the warm-up, which leaves the rest to settle there.
_RISING_SHARE = 2 / 3
# These bound a batch's memory.
_MOST_BATCH_VALUES, _MOST_BATCH_RUNS = 10**6, 20_000


@dataclass(frozen=True)
class Settings:
    """The checked options of `StochasticApproximation`."""

    tilt: Tilt | None
    adaptive: bool
    warmup: int | None
    batch_size: int | None
    block_size: int


class ApproximationPlan(Plan):
    """A step makes one run in each lane, and a batch holds whole steps one after the other.

    Without importance sampling there is one lane. With it, each measure has a lane at its own
    parameter, and while that is being tuned another at minus the parameter.
    """

    forgetful = True

    def __init__(self, task: Task, settings: Settings) -> None:
        super().__init__(task)
        self.settings = settings
        self.measures: list[Served] = [m for m in task.upper_measures if isinstance(m, Served)]
        self.blocks = np.arange(task.inputs.dimension) // settings.block_size
        # As in the paper, the runs made for a VaR also steer the expectations at its level.
        quantiles = {m.level: i for i, m in enumerate(self.measures) if isinstance(m, VaR)}
        self.steering = [quantiles.get(m.level, i) for i, m in enumerate(self.measures)]

    def propose(self, rounds: Sequence[Round], budget: int, rng: np.random.Generator) -> Batch:
        state = self.state_after(rounds[-1]) if rounds else State(self._warmup(budget))
        left, dimension = budget - calls_in(rounds), self.task.inputs.dimension
        if not state.has_started:
            # Pilots go on, and grow, until the loss has been seen to vary.
            size = max(min(_PILOT_SIZE, budget // _PILOT_DIVISOR), calls_in(rounds) // 2)
            size = min(size, self._largest, left)
            points = rng.standard_normal((size, dimension))
            return Batch.independent(points, np.full(size, 1 / size), 0.0, asdict(state))
        lanes, tilt = self._lanes(state), self.settings.tilt
        size = min(self._batch_steps(state) * len(lanes), left)
        points, ratios = np.empty((size, dimension)), np.ones(size)
        for lane, theta in enumerate(lanes[:size]):
            rows = slice(lane, None, len(lanes))
            if tilt is None:
                points[rows] = rng.standard_normal(points[rows].shape)
            else:
                points[rows] = tilt.draw(theta, len(points[rows]), rng)
                log_ratios = tilt.cumulants(theta)[0] - tilt.statistic(points[rows]) @ theta
                ratios[rows] = np.exp(log_ratios)
        return Batch.independent(points, ratios / size, size * state.is_warm, asdict(state))

    def summarise(self, rounds: Sequence[Round], entropy: int) -> Result:
        state, task = self.state_after(rounds[-1]), self.task
        estimates = [estimate_from_state(task, index, state) for index in range(len(self.measures))]
        return Result(
            estimates, None, n_calls=calls_in(rounds), confidence=task.confidence, tail=task.tail
        )

    def state_after(self, last: Round) -> State:
        """The state once the losses of `last` are taken in.

        During the warm-up the tail probability falls geometrically from 1/2 to its target: the
        moving level of Section 3.2.
        """
        state = State.from_notes(last.batch.notes)
        losses = self.task.sign * last.losses
        failed = np.isnan(losses)
        state.failures += int(failed.sum())
        if not state.has_started:
            self._start(state, losses[~failed])
            return state
        n_lanes, ratios = len(self._lanes(state)), last.batch.weights * len(losses)
        for index, recursion in enumerate(state.recursions):
            # A failed run steers the recursion as a bad one would. No interval survives it.
            seen = np.where(failed, recursion.quantile + recursion.scale, losses)
            own = slice(index % n_lanes, None, n_lanes)
            steering = slice(self.steering[index] % n_lanes, None, n_lanes)
            if state.is_warm and len(seen[own]):
                recursion.record(seen[own], ratios[own], partial(integrand, self.measures[index]))
            if n_lanes > len(self.measures):
                rows = np.arange(len(seen)) % len(self.measures) == index
                self._tune(index, state, last.batch.points[rows], seen[rows])
            if len(seen[steering]):
                recursion.step(seen[steering], ratios[steering])
        state.steps += math.ceil(len(losses) / n_lanes)
        progress = min(state.steps / (_RISING_SHARE * state.warmup), 1.0)
        for measure, recursion in zip(self.measures, state.recursions, strict=True):
            recursion.move_level(0.5 * (2 * (1 - measure.level)) ** progress)
        return state

    @property
    def _largest(self) -> int:
        return min(_MOST_BATCH_VALUES // self.task.inputs.dimension, _MOST_BATCH_RUNS)

    def _warmup(self, budget: int) -> int:
        calls_per_step = 1 if self.settings.tilt is None else 2 * len(self.measures)
        steps = budget / calls_per_step
        automatic = min(max(steps / 4, _SHORT_WARMUP), steps / 2, _LONGEST_WARMUP)
        return self.settings.warmup or math.ceil(automatic)

    def _start(self, state: State, losses: Floats) -> None:
        # An earlier pilot in which all runs agreed still shows one value of the loss.
        losses = np.append(losses, [recursion.quantile for recursion in state.recursions[:1]])
        if len(losses):
            state.recursions = [Recursion.from_pilot(losses) for _ in self.measures]
            state.shifts = [Shift([0.0] * self.task.inputs.dimension) for _ in self.measures]

    def _lanes(self, state: State) -> list[Floats]:
        thetas = [np.array(shift.theta) for shift in state.shifts]
        if self.settings.tilt is None:
            return thetas[:1]
        is_tuning = self.settings.adaptive or not state.is_warm
        return thetas + [-theta for theta in thetas if is_tuning]

    def _batch_steps(self, state: State) -> int:
        automatic = max(math.ceil(state.warmup / _WARMUP_BATCHES), state.steps // _GROWTH_DIVISOR)
        largest = max(self._largest // len(self._lanes(state)), 1)
        steps = self.settings.batch_size or min(automatic, largest)
        return steps if state.is_warm else min(steps, state.warmup - state.steps)

    def _tune(self, index: int, state: State, points: Floats, losses: Floats) -> None:
        """Step a measure's shift by its runs: `points` of shape (n, d), and `losses` (n,)."""
        recursion, shift, tilt = state.recursions[index], state.shifts[index], self.settings.tilt
        measure, beyond = self.measures[index], losses > recursion.quantile
        if tilt is None or not beyond.any():
            return
        payoffs = np.ones(int(beyond.sum()))
        if not isinstance(measure, VaR):
            # In units of the rise over one scale, the payoffs keep their size as the level moves.
            rises = np.append(recursion.quantile + np.array([0, recursion.scale]), losses[beyond])
            # The measure's own function may not be defined at the warm-up's milder levels.
            rises = integrand(measure, rises) if state.is_warm else rises
            payoffs = (rises[2:] - rises[0]) / (abs(rises[1] - rises[0]) or recursion.scale)
        count = shift.step(tilt, self.blocks, points[beyond], payoffs / recursion.tail)
        shift.pulls += count * state.is_warm
