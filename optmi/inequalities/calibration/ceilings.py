"""Upper bounds on the draws' ``calibration``, so that only those that may reach a quantile need be solved."""

import numpy as np

from optmi.inequalities.calibration.linearised import Lines
from optmi.inequalities.calibration.program import inequalities, steps
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

# Any values give valid bounds. These leave about twice as many draws in doubt as exact levels would.
MOVES = 4
AIM = 0.75  # a move tries to bring the violations down to this share of the largest


def ceilings(lines: Lines, draws: Rows) -> Array:
    """The lowest level at a few feasible steps. Each is a move by least squares on the worst violations."""
    rows, floors = inequalities(lines, draws)
    moments, others = len(lines.gradient), steps(lines.direction)[1]
    gradient, hard, limits = rows[-moments:, :-1], rows[:-moments, :-1], floors[:1, :-moments].T
    start = violations = np.ascontiguousarray(floors[:, -moments:].T)
    step, least_squares = np.zeros((others.sum(), len(draws))), np.linalg.pinv(gradient)
    lowest = level = violations.max(axis=0)
    for _ in range(MOVES):
        excess = np.maximum(violations - AIM * level, 0.0)
        move = least_squares @ excess
        gain = ((gradient.T @ excess) * move).sum(axis=0)
        length = np.divide((excess * excess).sum(axis=0), gain, np.zeros(len(draws)), where=gain > 0)
        step = np.clip(step + length * move, lines.low[others, None], lines.high[others, None])
        step *= _feasible_share(hard @ step, limits)
        violations = start - gradient @ step
        level = violations.max(axis=0)
        lowest = np.fmin(lowest, level)
    return np.maximum(lowest, 0.0)


def _feasible_share(reached: Array, limits: Array) -> Array:
    """How much of each step keeps ``reached >= limits``. No limit is positive, so no step at all does."""
    return np.divide(limits, reached, np.ones(reached.shape), where=reached < np.minimum(limits, 0.0)).min(
        axis=0
    )
