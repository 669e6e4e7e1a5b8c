"""The unconstrained recursion for the importance sampling parameter."""

from dataclasses import dataclass

import numpy as np

from surrogate_is.estimators.approximation.recursion import MEMORY, STEP_POWER
from surrogate_is.estimators.approximation.tilts import Tilt
from surrogate_is.utils.checks import Floats, Integers

# In standard deviations. A longer step could leave the runs that it was estimated from behind.
_LONGEST_STEP = 0.5
# In effective runs. It keeps the first run in the tail from taking the parameter all the way to it.
_INERTIA = 3.0


@dataclass
class Shift:
    """A parameter that descends the second moment of one measure's estimator.

    Attributes
    ----------
    theta : list of float
        One value for each normal, equal within a block.
    typical_pull : float
        The size of a run's term in the second moment (its *pull*): the unit of the steps.
    scatter : float
        The mean squared distance of such runs from the parameter, in the Fisher metric.
    pulls : float
        The effective number of such runs since the warm-up, which shortens the steps.
    """

    theta: list[float]
    typical_pull: float = 0.0
    scatter: float = 0.0
    pulls: float = 0.0

    def step(self, tilt: Tilt, blocks: Integers, points: Floats, payoffs: Floats) -> float:
        """Step by the runs beyond the quantile, and return their effective number.

        The paper draws the gradient's runs at -theta, where their likelihood ratios cancel (28).
        That keeps the gradient bounded, so that the recursion needs no projection. Here the runs
        at +theta join them as one mixture, which is as bounded and reaches the tail far more
        often. With r(theta) the tilted density over the inputs' own, a run's pull is
        payoff^2 / (r(theta) (r(theta) + r(-theta))), and theta moves towards the pull.

        Parameters
        ----------
        blocks : ndarray of shape (d,)
            The block of each normal.
        points : ndarray of shape (n, d)
        payoffs : ndarray of shape (n,)
            What the measure's estimator averages, at each run.
        """
        theta, statistic = np.array(self.theta), tilt.statistic(points)
        constant, means, variances = tilt.cumulants(theta)
        log_density = statistic @ theta - constant
        log_mirrored = -(statistic @ theta) - tilt.cumulants(-theta)[0]
        pulls = payoffs**2 * np.exp(-log_density - np.logaddexp(log_density, log_mirrored))
        total = float(pulls.sum())
        if not total > 0:
            return 0.0
        shares = pulls / total
        size = total * float(shares @ shares)
        self.typical_pull = self.typical_pull or size
        scores, variances = _by_block(statistic - means, blocks), _by_block(variances, blocks)
        rate = len(pulls) / (len(pulls) + MEMORY)
        # The more the tail is scattered about the parameter, the noisier is each run's pull.
        scatter = float(shares @ (scores**2 / variances).sum(axis=1))
        self.scatter = self.scatter + rate * (scatter - self.scatter) if self.scatter else scatter
        inertia = _INERTIA * (1 + self.scatter) + self.pulls**STEP_POWER
        gamma = total / (total + inertia * self.typical_pull)
        self.theta = _shortened(tilt, theta, gamma * (shares @ scores / variances)[blocks]).tolist()
        count = min(total / self.typical_pull, len(pulls))
        self.typical_pull *= (size / self.typical_pull) ** rate
        return count


def _by_block(values: Floats, blocks: Integers) -> Floats:
    return np.add.reduceat(values, np.flatnonzero(np.diff(blocks, prepend=-1)), axis=-1)


def _shortened(tilt: Tilt, theta: Floats, move: Floats) -> Floats:
    """`theta + move`, with the move halved until it is short in the Fisher metric at both ends.

    An Esscher transform's variance explodes towards the edge of its domain, which holds it inside.
    """
    variances = tilt.cumulants(theta)[2]
    while np.maximum(variances, tilt.cumulants(theta + move)[2]) @ move**2 > _LONGEST_STEP**2:
        move = move / 2
    return theta + move
