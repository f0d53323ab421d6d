"""What each branch of an A* problem cannot go below, for additive moments.

A draw's nu* is then linear in its own moment's t, so a branch's own term is a function of that one number. If the
moment is half of an equality, so is the other half's term. The floor is the least value of the larger of the two.
Most draws of SPUR1 attain it, and then no solve need look further.
"""

import numpy as np

from optmi.inequalities.spur.branches import Branches, Levels
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

# A grid, and halvings of its step around the best point, which leave steps of about 0.001 standard errors.
POINTS, HALVINGS = 17, 9


def additive_floors(
    branches: Branches, halves: Rows, highest_t: Array, highest_allowance: Array, draws: slice
) -> Array:
    """(k, draws). ``halves`` pairs the halves of each equality."""
    space = branches.space
    slope, level = (each[:, draws] for each in space.sample.at(space.origin).resampled_line)
    slope = slope - 1  # nu* is the resample's t less the sample's
    paired, others = halves.ravel(), halves[:, ::-1].ravel()

    def terms(rows: Rows, t: Array) -> tuple[Array, Array]:
        levels = Levels(t, highest_allowance[rows, None], branches.additive_width(rows, t))
        return branches.parts(levels, slope[rows] * t + level[rows])

    def larger(t: Array) -> Array:
        own = terms(np.arange(len(t)), t)[0]
        own[paired] = np.maximum(own[paired], terms(others, -t[paired])[1])
        return own

    # On this scale the grid is fine near zero, however far t can run.
    low = np.arcsinh(-branches.least - branches.tau)
    high = np.maximum(low, np.arcsinh(highest_t)[:, None])
    step, best, least = (high - low) / (POINTS - 1), np.full(level.shape, low), np.full(level.shape, np.inf)
    trials = [low + at * step for at in range(POINTS)]
    for _ in range(HALVINGS + 1):
        for trial in trials:
            values = larger(np.sinh(trial))
            best, least = np.where(values < least, trial, best), np.minimum(values, least)
        step = step / 2
        trials = [np.maximum(best - step, low), np.minimum(best + step, high)]
    return least
