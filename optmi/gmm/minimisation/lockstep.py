"""Newton's method in a whole batch of resamples at once, for as long as nothing needs care.

It takes the same steps as ``newton`` does where each whole step lowers the criterion and meets no bound. A draw in
which anything else happens is given up here, and is left to ``newton`` from its start.
"""

import numpy as np

from optmi.gmm.geometry import Mask, Metric, on_bounds
from optmi.gmm.minimisation.newton import FAR, HUGE, TOLERANCE, is_no_worse
from optmi.gmm.minimisation.quadratic import FLAT
from optmi.gmm.sample.base import Batch, Expansions, apply
from optmi.inputs.checks import Array

ITERATIONS = 10  # each doubles the digits, so a draw that needs more is not near a regular minimum
# The error after a step is about its square, times the last ratio of that kind. This little needs no further look.
LEFT_OVER = TOLERANCE / 100


@np.errstate(all="ignore")
def lockstep(batch: Batch, root: Array, starts: Array, metric: Metric) -> tuple[Array, Mask]:
    """Each draw's minimum, and which draws have one. The others stay at their ``starts``."""
    found, solved = starts.copy(), np.zeros(len(batch), dtype=bool)
    moving, points = np.arange(len(batch)), starts
    before, lengths = np.full(len(batch), np.inf), np.zeros(len(batch))
    for _ in range(ITERATIONS):
        at = batch.expansions(points)
        values = (apply(root[moving], at.mean) ** 2).sum(axis=1)
        steps, plain = _steps(at, root[moving], metric)
        plain &= (values < before) | is_no_worse(values, before, lengths)
        targets, earlier, lengths = points + steps, lengths, metric.distance(steps)
        plain &= (lengths <= FAR) & ~on_bounds(batch.moments.box, targets).any(axis=1)
        done = plain & ((lengths <= TOLERANCE) | (lengths**3 <= LEFT_OVER * earlier**2))
        found[moving[done]], solved[moving[done]] = targets[done], True
        going = np.flatnonzero(plain & ~done)
        if not len(going):
            break
        batch, moving = batch.take(going), moving[going]
        points, before, lengths = targets[going], values[going], lengths[going]
    return found, solved


def _steps(at: Expansions, root: Array, metric: Metric) -> tuple[Array, Mask]:
    """The steps to the minima of ``Quadratic``'s first model, and which of those are convex and identified."""
    frame = metric.frame(_or_zero(at.jacobian), root)
    axes, slope = metric.axes @ frame.directions, apply(frame.image.mT, apply(root, at.mean))
    values, vectors = np.linalg.eigh(_or_zero(at.hessian(at.pull(root, frame), axes)))
    regular = (values[:, 0] > FLAT) & (values[:, -1] < 1 / FLAT) & ~frame.lost.any(axis=(1, 2))
    return -apply(axes @ vectors, apply(vectors.mT, slope) / values), regular


def _or_zero(matrices: Array) -> Array:
    """A matrix that overflows would stop the factorisation of all. As zero, it only marks its own draw as singular."""
    return np.where((np.abs(matrices) < HUGE).all(axis=(1, 2), keepdims=True), matrices, 0.0)
