import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import integrate, stats

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def total(x):
    return x.sum(axis=1)


class Counted:
    """A vectorised loss that remembers the rows that it was given."""

    def __init__(self, loss=total):
        self.loss, self.rows = loss, []

    def __call__(self, x, **seed):
        self.rows.extend(x.tolist())
        return self.loss(x, **seed)


def assert_agrees(estimate, truth):
    """Within twice the 95% interval's reach.

    A normal error passes that once in 11,000, but one judged from 8 groups alone once in 500.
    """
    value, slack = estimate.value, 1e-12 * abs(truth)
    assert np.isfinite([estimate.low, estimate.high]).all(), estimate
    assert value - 2 * (value - estimate.low) - slack <= truth, (estimate, truth)
    assert truth <= value + 2 * (estimate.high - value) + slack, (estimate, truth)


def assert_covers(estimates, truth, confidence=0.95):
    """Fail only if so few intervals cover that a binomial test rejects at 0.1%."""
    covered = sum(estimate.low <= truth <= estimate.high for estimate in estimates)
    assert covered >= stats.binom.ppf(0.001, len(estimates), confidence)


def distorted_mean(law, g):
    """A distortion measure of a SciPy law, by integrating its distorted survival function."""
    grid = np.linspace(law.ppf(1e-13), law.isf(1e-40), 400_001)
    return grid[0] + integrate.trapezoid(g(law.sf(grid)), grid)


def numbers(result):
    return [(one.value, one.standard_error, one.low, one.high) for one in result.values()]


def wait_until(condition, seconds=60):
    """Wait for another process. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def start_cli(*arguments, **options):
    command = [sys.executable, "-m", "surrogate_is", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
