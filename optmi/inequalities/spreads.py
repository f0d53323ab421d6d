"""The simulated standard deviations of Andrews and Kwon (2022), and how they move with the t values."""

import numpy as np

from optmi.formulations.aids.tangents import FACTORS
from optmi.inequalities.method import IOTA
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows


def spread(draws: Array) -> Array:
    """(4.16): each row's standard deviation over the draws, and at least iota. It centres ``draws`` in place."""
    draws -= draws.mean(axis=1, keepdims=True)
    return np.maximum(np.sqrt(np.einsum("jb,jb->j", draws, draws) / draws.shape[1]), IOTA)


def spread_slopes(gaps: Array, sd: Array, rates: Array | None, leaders: Rows, leading_rates: Array) -> Array:
    """(k, k): the derivative in each t of the spread of each moment's gap to the leading moment.

    Args:
        gaps: (k, draws), each moment's draws less the leader's, as ``spread`` leaves them.
        sd: Their spread.
        rates: (k, draws), the derivative of a moment's draws in its own t. None to leave that part out.
        leaders: (draws,), the moment that leads in each draw.
        leading_rates: (draws,), the derivative of its draw in its t.
    """
    (k, draws), (led, place) = gaps.shape, np.unique(leaders, return_inverse=True)
    by_leader = np.zeros((draws, len(led)))
    by_leader[np.arange(draws), place] = leading_rates
    slopes = np.zeros((k, k)) if rates is None else np.diag(np.einsum("jb,jb->j", gaps, rates))
    slopes[:, led] -= gaps @ by_leader
    return slopes / (draws * sd)[:, None]


def drift_params(slopes: Array, rows: Rows) -> dict[str, Array]:
    """The Params of ``add_drift`` for the matrix of low rank that is nearest to ``slopes`` in these rows."""
    leading = np.linalg.svd(slopes[rows], full_matrices=False)[2][:FACTORS]
    cause = np.zeros((FACTORS, len(slopes)))
    cause[: len(leading)] = leading
    return {"cause": cause, "effect": slopes @ cause.T}
