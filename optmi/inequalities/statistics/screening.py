"""Bounds on each draw's QLR that need neither its matrix nor its QP.

A projection asks at hundreds of thetas only on which side of the statistic a quantile lies. For any multipliers of
at least zero, ``-(multipliers @ (2 t + matrix @ multipliers))`` is below QLR. If the slack, ``t + matrix @
multipliers``, is at least zero too, then ``multipliers @ matrix @ multipliers`` is above it. A few gradient steps
find multipliers that place most draws, and a product with a resample's matrix takes two passes over the rows.
"""

from collections.abc import Callable

import numpy as np

from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import rank

STEPS = 20
FEW = 12  # draws that are solved sooner than screened
ROUNDING = 1e-6  # the least slack that counts as feasible

Product = Callable[[Array, Rows], Array]
"""(draws, c) vectors and their draws' numbers, times those draws' matrices."""
Window = tuple[float, float]
Screened = tuple[Array, Rows]
"""Stand-ins for the draws' statistics, 0 below the window and inf above it, and the draws that are left to solve.
With those solved, the quantile is exact if it lies in the window, and is otherwise on the right side of it."""


def with_one_matrix(draws: Array, matrix: Array, equalities: int, window: Window, alpha: float) -> Screened:
    """Screen (c, draws) t values that share a positive definite matrix."""
    t, tail = np.ascontiguousarray(draws.T), _tail(draws.shape[1], alpha)
    return _stand_ins(_sides(np.zeros(t.shape), t, matrix, equalities, window, tail), tail)


def with_own_matrices(
    draws: Array, at: Snapshot, kept: Rows, equalities: int, ridge: float, window: Window, alpha: float
) -> Screened:
    """Screen the t values of resamples that each have their own correlations, with at most ``ridge`` added."""
    t, tail = np.ascontiguousarray(draws.T), _tail(draws.shape[1], alpha)
    if len(kept) < 4 or not at.weights.kept_in_memory:
        return np.zeros(len(t)), np.arange(len(t))
    side, multipliers = _descend(t, _own_matrices(at, kept), equalities, ridge, window, tail)
    if not ridge:  # a resample may be singular, and then takes the sample's matrix
        matrix = at.correlation[np.ix_(kept, kept)]
        side *= side == _sides(multipliers, t, matrix, equalities, window, None)
    return _stand_ins(side, tail)


def _sides(
    multipliers: Array, t: Array, matrix: Array, equalities: int, window: Window, tail: int | None
) -> Rows:
    """+1 for a draw that is surely above the window, -1 for one surely below, and otherwise 0.

    With the inverse at hand, any residual that leaves a slack of at least zero bounds QLR from above.
    """
    side, left, p = np.zeros(len(t), dtype=np.intp), np.arange(len(t)), t.shape[1] - equalities
    floor, inverse, step = _floor(t, equalities), np.linalg.inv(matrix), 1.8 / np.linalg.eigvalsh(matrix)[-1]
    pull = multipliers @ matrix
    for steps in (1, 2, 4, 8):
        for _ in range(steps):
            multipliers = np.maximum(multipliers - step * (t + pull), floor)
            pull = multipliers @ matrix
        gain, residuals = np.maximum(-np.vecdot(multipliers, t), 0.0), np.minimum(t, -pull)
        residuals[:, p:] = t[:, p:]
        # At the multipliers' best multiple
        above = gain**2 > window[1] * np.vecdot(multipliers, pull) + ROUNDING
        side[left] = above.astype(np.intp) - (np.vecdot(residuals, residuals @ inverse) < window[0])
        going = np.flatnonzero(side[left] == 0)
        if len(going) <= FEW or (tail and _decided(side, tail)):
            break
        t, left, multipliers, pull = t[going], left[going], multipliers[going], pull[going]
    return side


def _descend(
    t: Array, times: Product, equalities: int, ridge: float, window: Window, tail: int
) -> tuple[Rows, Array]:
    """Each draw's side and multipliers, by over-relaxed projected gradients with Barzilai and Borwein's step."""
    (count, c), (low, high), floor = t.shape, window, _floor(t, equalities)
    side, left, found = np.zeros(count, dtype=np.intp), np.arange(count), np.zeros(t.shape)
    multipliers, pull, length = np.zeros(t.shape), np.zeros(t.shape), np.full((count, 1), 0.7)
    bounded = low > 0 and not equalities  # an equality's slack is never exactly zero
    # Aiming past a slack of zero reaches feasibility in few steps. A draw far below the window can afford more.
    room = np.sqrt(max(low, 0.0)) - np.linalg.norm(np.minimum(t, 0.0), axis=1, keepdims=True)
    aim = np.clip(0.5 * room / np.sqrt(c), 0.03, 2.0) * bounded - t
    for number in range(STEPS if bounded else 4):
        gradient = aim - pull
        direction = np.maximum(length * gradient, floor - multipliers)
        change = times(direction, left)
        curvature = np.maximum(np.vecdot(direction, change), 1e-300)
        step = np.clip(1.9 * np.vecdot(direction, gradient) / curvature, 0, 1)[:, None]
        length = np.clip(np.vecdot(direction, direction) / curvature, 0.02, 10)[:, None]
        multipliers += step * direction
        pull += step * change
        gain, form = np.maximum(-np.vecdot(multipliers, t), 0.0), np.vecdot(multipliers, pull)
        ridged = form + ridge * np.vecdot(multipliers, multipliers)
        placed = (gain**2 > high * ridged + ROUNDING).astype(np.intp)
        if bounded and number % 2:
            multiple = ((2 * ROUNDING - t) / np.maximum(pull, ROUNDING)).max(axis=1, initial=0.0)
            placed -= (multiple**2 * form < low) & ((t + multiple[:, None] * pull).min(axis=1) >= ROUNDING)
        side[left], found[left], going = placed, multipliers, np.flatnonzero(placed == 0)
        # Stop with some to spare, since a draw may yet have to be placed under the sample's matrix too.
        if len(going) <= FEW or np.sum(side > 0) >= 1.5 * tail or np.sum(side >= 0) < 0.7 * tail:
            break
        if len(going) < len(left):
            t, left, multipliers, pull = t[going], left[going], multipliers[going], pull[going]
            aim, length = aim[going], length[going]
    return side, found


def _own_matrices(at: Snapshot, kept: Rows) -> Product:
    shift, ratio, constant = at.resamples
    shift, ratio, constant = shift[kept].T.copy(), ratio[kept].T.copy(), constant[kept].T.copy()
    scores, scale = at.scores[:, kept], np.where(constant, 0.0, 1 / ratio)
    ((_, weights),) = at.weights.chunks()

    def times(vectors: Array, draws: Rows) -> Array:
        some = slice(None) if len(draws) == len(weights) else draws
        stretch = scale[some]
        scaled = vectors * stretch
        rows = scaled @ scores.T
        rows -= np.vecdot(scaled, shift[some])[:, None]
        rows *= weights[some]
        return np.where(constant[some], vectors, rows @ scores * stretch)

    return times


def _floor(t: Array, equalities: int) -> Array:
    """The least value of each multiplier."""
    return np.where(np.arange(t.shape[1]) < t.shape[1] - equalities, 0.0, -np.inf)


def _tail(draws: int, alpha: float) -> int:
    """How many draws are at or above the quantile."""
    return draws - rank(draws, alpha)


def _decided(side: Rows, tail: int) -> bool:
    return bool(np.sum(side > 0) >= tail or np.sum(side >= 0) < tail)


def _stand_ins(side: Rows, tail: int) -> Screened:
    return np.where(side > 0, np.inf, 0.0), np.flatnonzero((side == 0) & (not _decided(side, tail)))
