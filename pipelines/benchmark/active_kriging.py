"""OpenTURNS's active-learning Kriging, the peer for failure probabilities at small budgets.

The set-up follows the example in its manual: a wide Latin hypercube, a Matern process on the inputs
themselves over a constant trend, and then one run at a time where the U function is least, among
the points of a subset simulation on the process. Four things are in its favour:

- It spends the whole budget, where the manual would stop it once U exceeds 2.
- If it breaks down, it is restarted from its runs so far and one more at random.
- If it runs out of time, a process fitted to its runs so far still answers.
- That process's probability is evaluated with next to no sampling error, as in `peers`.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from openturns import experimental
from scipy import special, stats

from pipelines.benchmark.laws import Array
from pipelines.benchmark.limit_states import LimitState

# Enough for 100 calls in few inputs. Subset sampling can run on and on if nothing is seen to fail.
CPU_SECONDS_PER_CALL = 0.2

# The manual starts from 10 runs, out to 4 standard deviations.
_LEAST_FIRST_RUNS, _REACH = 10, 4.0
# More inputs have more length scales to fit, but half of the budget is kept for learning.
_FIRST_RUNS_PER_INPUT, _MOST_FIRST_SHARE = 2, 0.5
# Matern 5/2, as in `peers`.
_SMOOTHNESS = 2.5
# A fifth of the default, for time. These points are candidates for a run, and give no estimate.
_POINTS_PER_LEVEL = 2000
# A block may not outnumber the chains, of which there is one for every ten points.
_BLOCKS = 10
# Far below any of the problems, so that a process which fails only far out can still learn.
_LEAST_PROBABILITY = 1e-20
# Thousands of them fail, for about a second of predictions.
_SCORING_POINTS = 2**17
# The first finds the failures, the second their centre, and the third is the sample.
_SAMPLING_PASSES = 3
# What C++ exceptions become in Python.
_BREAKDOWNS = RuntimeError, TypeError, ValueError

ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()


class Learned(NamedTuple):
    """A model of the margin, if one could be fitted, the calls it took, and what went wrong."""

    model: Callable[[Array], Any] | None
    calls: int
    troubles: list[str]


def learn(problem: LimitState, budget: int, seed: int, cpu_seconds: float | None = None) -> Learned:
    """Run the algorithm for at most `budget` calls. A fit under way may overrun the time limit."""
    allowed = CPU_SECONDS_PER_CALL * budget if cpu_seconds is None else cpu_seconds
    deadline, dimension = time.process_time() + allowed, len(problem.marginals)
    rng = np.random.default_rng(seed)
    runs, margins, troubles = ot.Sample(0, dimension), ot.Sample(0, 1), []

    def is_late() -> bool:
        return time.process_time() > deadline

    def simulate(rows: Any) -> Array:
        found = problem.margins(np.array(rows))[:, None]
        runs.add(ot.Sample(rows))
        margins.add(ot.Sample(found))
        return found

    simulator = ot.PythonFunction(dimension, 1, func_sample=simulate)
    simulation = _subset_sampling(problem, simulator)
    simulation.setStopCallback(is_late)
    wanted = max(_LEAST_FIRST_RUNS, _FIRST_RUNS_PER_INPUT * dimension)
    first = _wide_design(problem, min(wanted, int(_MOST_FIRST_SHARE * budget)), rng)
    simulator(first)
    kernel = ot.MaternModel(first.std(axis=0).tolist(), _SMOOTHNESS)
    trend = ot.ConstantBasisFactory(dimension).build()
    never_content = experimental.ActiveLearningUFunction(0.0, ot.SpecFunc.MaxScalar)
    while len(runs) < budget and not is_late():
        try:
            fitter = ot.GaussianProcessFitter(runs, margins, kernel, trend)
            algorithm = experimental.ActiveLearningReliabilityAlgorithm(
                fitter, simulation, never_content
            )
            kernel = algorithm.getCovarianceModel()
            algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)
            algorithm.setMaximumIterations(budget - len(runs))
            algorithm.setSimulationAlgorithmSeed(int(rng.integers(2**31)))
            algorithm.run()
        except _BREAKDOWNS as error:
            if len(runs) < budget and not is_late():
                # Most often the process fails nowhere, and only a new run can change that.
                troubles.append(f"restarted after {len(runs)} calls: {error}")
                simulator(_wide_design(problem, 1, rng))
    if len(runs) < budget:
        troubles.append("out of time")
    try:
        # The algorithm's own last step, which an exception would have lost.
        fitter = ot.GaussianProcessFitter(runs, margins, kernel, trend)
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
    except _BREAKDOWNS as error:
        return Learned(None, len(runs), [*troubles, str(error)])
    return Learned(regression.getResult().getMetaModel(), len(runs), troubles)


def probability_of(model: Callable[[Array], Any] | None, problem: LimitState, seed: int) -> float:
    """The reference, times the model's failures over the true ones on one large sample.

    Only the points on which the two disagree add noise. The true margins serve to score the model,
    and are not calls of the method. NaN is no answer: there is no model, or it never fails.
    """
    if model is None:
        return math.nan
    values, ratios, failed = sample_failures(problem, _SCORING_POINTS, seed)
    predicted = np.ravel(model(values)) < 0
    if not predicted.any():
        return math.nan
    return problem.probability * float(ratios[predicted].sum() / ratios[failed].sum())


def sample_failures(problem: LimitState, size: int, seed: int) -> tuple[Array, Array, Array]:
    """An unbiased importance sample: the inputs, their likelihood ratios, and which of them fail.

    Half of it is a wide normal law, for failures on several sides. The other half is moved to the
    failures' centre, for those that a wide law seldom meets among many inputs.
    """
    rng, inputs = np.random.default_rng(seed), problem.inputs
    dimension, centre = inputs.dimension, np.zeros(inputs.dimension)
    # The mean squared radius grows by the squared distance of a plane with this probability.
    spread = math.sqrt(1 + special.ndtri(problem.probability) ** 2 / dimension)
    for _ in range(_SAMPLING_PASSES):
        sobol = stats.qmc.MultivariateNormalQMC(np.zeros(dimension), rng=rng)
        wide, moved = np.split(sobol.random(size), 2)
        points = np.vstack([spread * wide, centre + moved])
        log_wide = (points**2).sum(axis=1) * (1 - spread**-2) / 2 - dimension * math.log(spread)
        log_moved = points @ centre - centre @ centre / 2
        ratios = 2 * np.exp(-np.logaddexp(log_wide, log_moved))
        values = inputs.transform(points)
        failed = problem.margins(values) < 0
        if failed.any():
            centre = _centre(points[failed], ratios[failed])
    return values, ratios, failed


def _centre(points: Array, ratios: Array) -> Array:
    """Their mean, shrunk as by James and Stein: among 100 inputs it can be mostly noise."""
    weights = ratios / ratios.sum()
    mean = weights @ points
    noise = len(mean) * (weights @ weights)
    return mean * max(0.0, 1 - noise / (mean @ mean))


def _wide_design(problem: LimitState, size: int, rng: np.random.Generator) -> Array:
    """The reach is in normal scores, so that the design stays where bounded inputs can be."""
    cube = stats.qmc.LatinHypercube(len(problem.marginals), rng=rng).random(size)
    return problem.inputs.transform(_REACH * (2 * cube - 1))


def _subset_sampling(problem: LimitState, simulator: ot.Function) -> ot.SubsetSampling:
    law = ot.JointDistribution([_in_openturns(marginal) for marginal in problem.marginals])
    margin = ot.CompositeRandomVector(simulator, ot.RandomVector(law))
    simulation = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0))
    simulation.setMaximumOuterSampling(_BLOCKS)
    simulation.setBlockSize(_POINTS_PER_LEVEL // _BLOCKS)
    simulation.setMinimumProbability(_LEAST_PROBABILITY)
    return simulation


def _in_openturns(marginal: Any) -> ot.Distribution:
    """Its own classes, since a wrapped SciPy law would spend the time limit on callbacks."""
    mean, deviation = float(marginal.mean()), float(marginal.std())
    low, high = map(float, marginal.support())
    match marginal.dist.name:
        case "norm":
            return ot.Normal(mean, deviation)
        case "lognorm":
            return ot.LogNormalMuSigma(mean, deviation, low).getDistribution()
        case "gumbel_r":
            return ot.GumbelMuSigma(mean, deviation).getDistribution()
        case "uniform":
            return ot.Uniform(low, high)
        case "expon":
            return ot.Exponential(1 / deviation, low)
    raise ValueError(f"No OpenTURNS law is listed for {marginal.dist.name}.")
