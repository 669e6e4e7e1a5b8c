"""Normalising constants of several laws, solved jointly from draws of all of them."""

import numpy as np

from surrogate_is.utils.checks import Floats


def solve_constants(potentials: Floats, counts: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Reverse logistic regression (Geyer), also known as the multistate Bennett acceptance ratio.

    Law k has the density exp(potentials[k] - log_constants[k]) against a reference law, and gave
    `counts[k]` of the draws.

    Parameters
    ----------
    potentials : ndarray of shape (laws, draws)
    counts : ndarray of shape (laws,)
    start : ndarray of shape (laws,)
        A first guess at the log constants. The first one is known, and is kept.

    Returns
    -------
    log_constants : ndarray of shape (laws,)
    weights : ndarray of shape (draws,)
        The probability that each draw stands for under the reference law.
    """
    log_constants = start.copy()
    for _ in range(50):
        logits = potentials + (np.log(counts) - log_constants)[:, None]
        largest = logits.max(axis=0)
        odds = np.exp(logits - largest)
        totals = odds.sum(axis=0)
        shares = odds[1:] / totals
        excess = shares.sum(axis=1) - counts[1:]
        if np.abs(excess / counts[1:]).max(initial=0.0) < 1e-6:
            break
        # Newton's method on a convex likelihood. The limits matter only if two laws do not overlap.
        curvature = np.diag(shares.sum(axis=1) + 1e-9) - shares @ shares.T
        log_constants[1:] += np.linalg.solve(curvature, excess).clip(-1, 1)
    return log_constants, np.exp(-largest) / totals
