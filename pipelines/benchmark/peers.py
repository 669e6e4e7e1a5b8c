"""Other ways to spend the same simulator calls. All but Sobol sampling come from OpenTURNS.

Where a method needs something that a user would not have, it is given it for free: cross-entropy
sampling is told the true VaR, and a metamodel's law is evaluated with next to no sampling error.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import openturns as ot
from scipy import special, stats

import surrogate_is as sis
from pipelines.benchmark.laws import Array
from pipelines.benchmark.problems import Problem
from pipelines.benchmark.scoring import MEASURES, Method, Truth

_MOST_DEGREE = 8
_MOST_TERMS = 400
_RUNS_FOR_SCALES = 256
_STEPS_AFFORDED = 10

ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()
# It is updated term by term, where the default decomposition starts afresh.
ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")


def sobol(problem: Problem, budget: int, seed: int) -> Array:
    """Scrambled Sobol points, and the plain estimates."""
    return _estimates(_sobol_design(problem, budget, seed)[1])


def cross_entropy(problem: Problem, budget: int, seed: int) -> Array:
    """Adapt a normal law towards the first measure's tail, then spend what is left under it."""
    rng, inputs, step = np.random.default_rng(seed), problem.inputs, budget // _STEPS_AFFORDED
    spent: list[Array] = []

    def losses(points: Any) -> Array:
        spent.append(problem.losses(inputs.transform(np.array(points).clip(-8, 8)), rng))
        return spent[-1][:, None]

    ot.RandomGenerator.SetSeed(seed)
    nominal = ot.Normal(inputs.dimension)
    model = ot.PythonFunction(inputs.dimension, 1, func_sample=losses)
    loss = ot.CompositeRandomVector(model, ot.RandomVector(nominal))
    event = ot.ThresholdEvent(loss, ot.Greater(), _truth(problem).values[0])
    algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event)
    algorithm.setBlockSize(step)
    algorithm.setMaximumOuterSampling(1)
    algorithm.setStopCallback(lambda: len(spent) >= _STEPS_AFFORDED - 2)
    try:
        algorithm.run()
        proposal = algorithm.getResult().getAuxiliaryDistribution()
    except (RuntimeError, TypeError):
        proposal = nominal  # It collapsed or ran out of steps, as happens among many inputs.
    points = proposal.getSample(budget - sum(map(len, spent)))
    log_ratios = np.ravel(nominal.computeLogPDF(points) - proposal.computeLogPDF(points))
    return _estimates(losses(points)[:, 0], np.exp(log_ratios.clip(-700, 700)))


def chaos(problem: Problem, budget: int, seed: int) -> Array:
    """Sparse polynomial chaos: least-angle regression, stopped by corrected leave-one-out."""
    points, losses = _sobol_design(problem, budget, seed)
    hermite = ot.Normal(), ot.HermiteFactory()
    laws, families = zip(*(_native(one) or hermite for one in problem.marginals), strict=True)
    by_total_degree = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 1.0)
    basis = ot.OrthogonalProductPolynomialFactory(families, by_total_degree)
    # The highest total degree whose terms fit in the basis, and at least the linear terms.
    sizes = [math.comb(len(laws) + degree, degree) for degree in range(1, _MOST_DEGREE + 1)]
    size = max(size for size in sizes if size <= max(_MOST_TERMS, sizes[0]))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        _features(problem, points),
        losses[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, size),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    return _of_metamodel(problem, algorithm.getResult().getMetaModel())


def gaussian_process(problem: Problem, budget: int, seed: int) -> Array:
    """A linear trend and a Matern 5/2 kernel with one length scale per input."""
    points, losses = _sobol_design(problem, budget, seed)
    features, dimension = _features(problem, points), points.shape[1]
    trend = ot.LinearBasisFactory(dimension).build()
    kernel = ot.MaternModel((2 * math.sqrt(dimension) * features.std(axis=0)).tolist(), 2.5)
    kernel.setNuggetFactor(1e-2 if problem.stochastic else 1e-8)
    kernel.activateNuggetFactor(problem.stochastic)
    # The likelihood costs the cube of the runs, so the scales are fitted on the first of them.
    # With as many scales to fit as runs, the starting values are kept.
    if 2 * dimension < _RUNS_FOR_SCALES:
        rows = slice(_RUNS_FOR_SCALES)
        fitter = ot.GaussianProcessFitter(features[rows], losses[rows, None], kernel, trend)
        fitter.run()
        kernel = fitter.getResult().getCovarianceModel()
    fitter = ot.GaussianProcessFitter(features, losses[:, None], kernel, trend)
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return _of_metamodel(problem, regression.getResult().getMetaModel())


PEERS: dict[str, Method] = {
    "Sobol": sobol,
    "cross-entropy": cross_entropy,
    "chaos": chaos,
    "Gaussian process": gaussian_process,
}


def _estimates(losses: Array, ratios: Array | None = None) -> Array:
    return np.array([sis.evaluate(measure, losses, ratios).value for measure in MEASURES])


def _sobol_design(problem: Problem, budget: int, seed: int) -> tuple[Array, Array]:
    rng, inputs = np.random.default_rng(seed), problem.inputs
    cube = stats.qmc.Sobol(inputs.dimension, rng=rng).random_base2(math.ceil(math.log2(budget)))
    points = special.ndtri(cube[:budget].clip(min=1e-12))
    return points, problem.losses(inputs.transform(points), rng)


def _native(marginal: Any) -> tuple[Any, Any] | None:
    """The marginal in OpenTURNS and its orthogonal polynomials, if it has a family of its own."""
    mean, variance = map(float, marginal.stats())
    match marginal.dist.name:
        case "gamma" | "expon":
            shape = mean**2 / variance
            return ot.Gamma(shape, mean / variance), ot.LaguerreFactory(shape)
        case "poisson":
            return ot.Poisson(mean), ot.CharlierFactory(mean)
        case "binom":
            return ot.Binomial(*marginal.args), ot.KrawtchoukFactory(*marginal.args)
    return None


def _features(problem: Problem, points: Array) -> Array:
    """The inputs that have native polynomials as they are, and the others as standard normals."""
    is_native = [_native(marginal) is not None for marginal in problem.marginals]
    return np.where(is_native, problem.inputs.transform(points), points)


def _of_metamodel(problem: Problem, metamodel: Callable[[Array], Any]) -> Array:
    """The truth, moved by as much as the metamodel moves the measures on one large sample."""
    features, ratios, of_losses = _large_sample(problem)
    of_predictions = _estimates(np.ravel(metamodel(features)), ratios)
    return _truth(problem).values + of_predictions - of_losses


@lru_cache(maxsize=1)
def _truth(problem: Problem) -> Truth:
    return Truth.of(problem.law())


@lru_cache(maxsize=1)
def _large_sample(problem: Problem) -> tuple[Array, Array, Array]:
    """Half a million runs, thinned away from the tail: features, likelihood ratios, estimates."""
    rng, inputs, kept = np.random.default_rng(0), problem.inputs, []
    for _ in range(32):
        points = rng.standard_normal((2**14, inputs.dimension))
        losses = problem.losses(inputs.transform(points), rng)
        above = stats.rankdata(-losses, "ordinal") / len(losses)
        chances = np.clip((0.015 / above) ** 2, 0.01, 1)
        rows = rng.random(len(losses)) < chances
        kept.append((points[rows], losses[rows], 1 / chances[rows]))
    points, losses, ratios = (np.concatenate(part) for part in zip(*kept, strict=True))
    ratios *= len(ratios) / 2**19
    return _features(problem, points), ratios, _estimates(losses, ratios)
