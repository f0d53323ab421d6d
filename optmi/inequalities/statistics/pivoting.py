"""Many QLR problems at once, by the block principal pivoting of Judice and Pires (1994).

The optimum has ``slack = t + correlation @ multipliers``, with both at least zero and never both positive. A
guess of which moments bind fixes the multipliers by one small linear solve, and every wrong guess is then flipped.
"""

import numpy as np
from numpy.typing import NDArray

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

CELLS = 1 << 20  # of the matrices handled together, so that they stay in the processor's cache
WARM_UP = 4
PATIENCE = 3  # rounds without progress before a problem turns to single flips, which cannot cycle


def multipliers(t: Array, matrices: Array, equalities: int) -> Array:
    """The optimal multipliers, a row for each problem. The statistic is ``-(multipliers * t).sum(axis=1)``.

    Args:
        t: (problems, c) finite t values, the last ``equalities`` of each being equalities.
        matrices: (problems, c, c) positive definite matrices, or (1, c, c) for one that all share.

    Returns:
        A row of NaN for a problem that did not finish.
    """
    found, shared = np.zeros(t.shape), len(matrices) == 1
    step = max(CELLS // max(t.shape[1] ** 2, 1), 256)
    for start in range(0, len(t) if t.size else 0, step):
        run = slice(start, start + step)
        own = np.ascontiguousarray(matrices if shared else matrices[run])
        try:
            found[run] = _pivot(np.ascontiguousarray(t[run]), own, t.shape[1] - equalities)
        except np.linalg.LinAlgError:
            found[run] = np.nan
    return found


def _pivot(t: Array, matrices: Array, inequalities: int) -> Array:
    count, c = t.shape
    found, left = np.full(t.shape, np.nan), np.arange(count)
    binding = _first_guess(t, matrices, inequalities) > 0
    binding[:, inequalities:] = True
    fewest, patience = np.full(count, c + 1), np.full(count, PATIENCE)
    for _ in range(100 + 20 * c):
        guess = _solve(t, matrices, left, binding)
        slack = t + _times(matrices, left, guess)
        rounding = 1e-14 * c * np.abs(guess).max(axis=1, keepdims=True)
        wrong = np.where(binding, guess, slack) < -rounding
        wrong[:, inequalities:] = False
        errors = np.count_nonzero(wrong, axis=1)
        found[left[errors == 0]] = guess[errors == 0]
        going = np.flatnonzero(errors)
        if not going.size:
            break
        patience = np.where(errors < fewest, PATIENCE, patience - 1)[going]
        fewest = np.minimum(fewest, errors)[going]
        t, left, binding, wrong = t[going], left[going], binding[going], wrong[going]
        stalled = patience < 0
        if stalled.any():
            wrong[stalled] &= wrong[stalled].cumsum(axis=1) == 1
        binding ^= wrong
    return found


def _first_guess(t: Array, matrices: Array, inequalities: int) -> Array:
    """Rough multipliers by projected gradients. With many moments, a step costs far less than a pivot."""
    if t.shape[1] < 16 or len(t) < 16:
        return -t
    guess, slack, everyone = np.zeros(t.shape), t.copy(), np.arange(len(t))
    floor = np.where(np.arange(t.shape[1]) < inequalities, 0.0, -np.inf)
    for _ in range(WARM_UP):
        direction = np.maximum(guess - slack, floor) - guess
        change = _times(matrices, everyone, direction)
        step = np.clip(-np.vecdot(direction, slack) / np.maximum(np.vecdot(direction, change), 1e-300), 0, 1)
        guess += step[:, None] * direction
        slack += step[:, None] * change
    return guess - slack


def _solve(t: Array, matrices: Array, problems: Rows, binding: NDArray[np.bool_]) -> Array:
    """The multipliers that make these moments bind. Problems with equally many are solved in one call."""
    c, found, sizes = t.shape[1], np.zeros(t.shape), np.count_nonzero(binding, axis=1)
    for size in np.flatnonzero(np.bincount(sizes)[1:]) + 1:
        group = np.flatnonzero(sizes == size)[:, None]
        columns = np.nonzero(binding[group[:, 0]])[1].reshape(-1, size)
        rows = columns if len(matrices) == 1 else columns + c * problems[group]
        blocks = matrices.take(c * rows[:, :, None] + columns[:, None, :])
        found[group, columns] = np.linalg.solve(blocks, -t[group, columns, None])[:, :, 0]
    return found


def _times(matrices: Array, problems: Rows, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0]
    own = matrices if len(problems) == len(matrices) else matrices[problems]
    return (own @ vectors[:, :, None])[:, :, 0]
