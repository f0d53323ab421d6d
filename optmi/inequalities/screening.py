"""Bounds on each resample's QLR that need neither its matrix nor its QP.

A projection asks at hundreds of thetas only on which side of the statistic a quantile lies. For any multipliers of
at least zero, ``-(multipliers @ (2 t + matrix @ multipliers))`` is below QLR. If the slack, ``t + matrix @
multipliers``, is at least zero too, then ``multipliers @ matrix @ multipliers`` is above it. A few gradient steps
find multipliers that place most draws, and a product with the matrix takes only two passes over the rows.
"""

from collections.abc import Callable

import numpy as np

from optmi.inequalities import correlations
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import rank

STEPS = 12
FEW = 16  # draws that are solved sooner than screened
ROUNDING = 1e-6  # the least slack that counts as feasible

Product = Callable[
    [Array, Rows], Array
]  # (draws, c) vectors and their draws' numbers, times those draws' matrices


def screen(
    at: Snapshot,
    kept: Rows,
    draws: Array,
    equalities: int,
    name: str,
    window: tuple[float, float],
    alpha: float,
) -> tuple[Array, Rows]:
    """Stand-ins for the draws' statistics, 0 below the window and inf above it, and the draws left to solve.

    With those solved, the quantile is exact if it lies in the window, and otherwise on the right side of it.
    """
    t, everyone = np.ascontiguousarray(draws.T), np.arange(draws.shape[1])
    if len(kept) < 4 or not at.weights.kept_in_memory:
        return np.zeros(len(t)), everyone
    tail, matrix = len(t) - rank(len(t), alpha), at.correlation[np.ix_(kept, kept)]
    ridge = correlations.LEAST_DETERMINANT if name == "aqlr" else 0.0
    products = [] if at.shares_correlation else [_own_matrices(at, kept)]
    if at.shares_correlation or name == "qlr":  # a singular resample takes the sample's matrix
        products.append(lambda vectors, _: vectors @ matrix)
    sides = [_sides(t, product, equalities, ridge, window, tail) for product in products]
    side = np.where(sides[0] == sides[-1], sides[0], 0)
    decided = np.sum(side > 0) >= tail or np.sum(side >= 0) < tail
    return np.where(side > 0, np.inf, 0.0), everyone[:0] if decided else np.flatnonzero(side == 0)


def _sides(
    t: Array, times: Product, equalities: int, ridge: float, window: tuple[float, float], tail: int
) -> Rows:
    """+1 for a draw that is surely above the window, -1 for one surely below, and otherwise 0."""
    (count, c), (low, high) = t.shape, window
    side, left = np.zeros(count, dtype=np.intp), np.arange(count)
    floor = np.where(np.arange(c) < c - equalities, 0.0, -np.inf)
    multipliers, slack = np.zeros(t.shape), t.copy()
    # Aiming past a slack of zero reaches feasibility in few steps. A draw far below the window can afford more.
    room = np.sqrt(max(low, 0.0)) - np.linalg.norm(np.minimum(t, 0.0), axis=1, keepdims=True)
    aim = np.clip(0.3 * room / np.sqrt(c), 0.02, 1.0) * (low > 0 and not equalities)
    for _ in range(STEPS):
        gradient = aim - slack
        direction = np.maximum(gradient, floor - multipliers)
        change = times(direction, left)
        step = np.clip(
            np.vecdot(direction, gradient) / np.maximum(np.vecdot(direction, change), 1e-300), 0, 1
        )
        multipliers += step[:, None] * direction
        slack += step[:, None] * change
        gain = -np.vecdot(multipliers, t)
        form = np.vecdot(multipliers, slack) + gain
        above = 2 * gain - form - ridge * np.vecdot(multipliers, multipliers) > high
        below = (form < low) & (slack.min(axis=1) >= ROUNDING) & (not equalities)
        side[left[below]], side[left[above]] = -1, 1
        going = np.flatnonzero(~(above | below))
        # Stop with some to spare, since a draw must be placed under both matrices.
        if len(going) <= FEW or np.sum(side > 0) >= 2 * tail or np.sum(side >= 0) < tail // 2:
            break
        if len(going) < len(left):
            t, left, multipliers, slack, aim = (each[going] for each in (t, left, multipliers, slack, aim))
    return side


def _own_matrices(at: Snapshot, kept: Rows) -> Product:
    shift, ratio, constant = (np.ascontiguousarray(part[kept].T) for part in at.resamples)
    scores, scale = at.scores[:, kept], np.where(constant, 0.0, 1 / ratio)
    ((_, weights),) = at.weights.chunks()

    def times(vectors: Array, draws: Rows) -> Array:
        some = slice(None) if len(draws) == len(weights) else draws
        scaled = vectors * scale[some]
        rows = scaled @ scores.T
        rows *= weights[some]
        covariances = rows @ scores - shift[some] * np.vecdot(scaled, shift[some])[:, None]
        return np.where(constant[some], vectors, covariances * scale[some])

    return times
