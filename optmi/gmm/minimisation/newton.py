"""The solvers "closed-form" and "newton" of the criterion. Lengths of steps are in standard errors."""

from typing import Any, NamedTuple

import numpy as np

from optmi.gmm.geometry import Metric, on_bounds
from optmi.gmm.minimisation.objective import Objective, Search, square
from optmi.gmm.minimisation.quadratic import Quadratic
from optmi.gmm.sample.base import Batch, Expansion, apply
from optmi.inputs.checks import Array

ITERATIONS = 200
PATIENCE = 30  # iterations that a search gets to go below a minimum already found
STRETCH = 10  # a search creeps if in so many iterations it covers less than one part in so many of its step
TOLERANCE = 1e-6  # of the last step; the error after it is about its square
ROUNDING = 1e-3  # steps this short are rounding error, once they shrink by less than a tenth
STEADY = 1e-3  # the most that the Jacobian may change, relative to itself, over each of the last two steps
HUGE, HUGE_VALUE = 1e140, 1e250  # a derivative whose square, and a criterion, that are about to overflow
HALVINGS = 50  # after so many, a step is lost in the point's last digit
FAR = 10  # a step this long is far outside the region where the quadratic model holds
DISTINCT = 1e-2  # minima are the same if they lie within this many standard errors
STALLED = "no step lowers the criterion"


class Known(NamedTuple):
    """A regular minimum that another search has found, and the metric there."""

    search: Search
    metric: Metric


class _Move(NamedTuple):
    point: Array
    value: float  # infinite if no point was lower
    whole: bool = False  # whether the step was taken without halving


def closed_form(batch: Batch, root: Array, start: Array, metric: Metric) -> Array:
    """The unbounded minima of a batch of linear criteria. An unidentified direction stays at ``start``."""
    at = batch.expansions(start)
    frame = batch.frame(at.jacobian, root, metric)
    return start - apply(frame.directions, apply(frame.image.mT, apply(root, at.mean))) @ metric.axes.T


@np.errstate(all="ignore")
def newton(objective: Objective, start: Array, rival: float = np.inf, known: Known | None = None) -> Search:
    """Minimise the objective in the box, by Newton's method with exact Hessians and a line search.

    It succeeds only where the step vanishes and the curvature is positive, so a start value that merely cannot
    be improved on, a saddle or a plateau is never taken for a minimum. A long search that is still above
    ``rival``, a minimum found from another start, is given up. One that comes to the ``known`` minimum ends there.
    """
    point = checkpoint = start
    box, previous, backed_off = objective.moments.box, None, False
    for iteration in range(ITERATIONS):
        if known and known.metric.distance(point - known.search.point) < DISTINCT:
            return known.search._replace(start=start)
        at = objective.mean.expansion(point)
        value = square(objective.root @ at.mean)
        if _overflows(value, at):
            if previous is None or point is start or not on_bounds(box, point).any():
                return Search(start, point, value, "the moments or their derivatives are not finite")
            # A bound can be as steep as a root is at zero. Go a tenth of the way back.
            point, backed_off = point + 0.1 * (previous.point - point), True
            continue
        if iteration >= PATIENCE and value > rival:
            return Search(start, point, value, "it was given up, far above a minimum already found")
        if 0 < np.abs(at.jacobian).max() < 1 / HUGE:  # its square would underflow, and pass for convergence
            return Search(start, point, value, "the moments' derivatives vanish")

        try:
            model = Quadratic(point, at, objective)
        except np.linalg.LinAlgError as error:
            return Search(start, point, value, f"its linear algebra broke down ({error})")
        if _has_stopped(objective, model, previous):
            if not model.convex():
                return Search(start, point, value, "it stopped at a saddle point or a maximum")
            end = model.last_point(backed_off)
            if objective.fixed_metric or model.drift(objective.mean.expansion(end).jacobian) < STEADY:
                return Search(start, end, objective.value(end), "", model.unidentified(), iteration)
        if iteration % STRETCH == 0:
            if iteration and model.metric.distance(point - checkpoint) < model.length / STRETCH:
                return Search(start, point, value, "it only creeps, along a narrow valley or a kink")
            checkpoint = point

        move = _best_move(objective, model)
        if np.isinf(move.value) and model.length > ROUNDING:
            return Search(start, point, value, STALLED, model.unidentified())
        point, previous = move.point, model
    return Search(start, point, objective.value(point), f"it was still moving after {ITERATIONS} iterations")


def is_no_worse(value: Any, before: Any, length: Any) -> Any:
    """Whether a step is so short that it can lose its gain in rounding, and has lost no more than that."""
    return (length <= 10 * ROUNDING) & (value <= before * (1 + 1e-9))


def _overflows(value: float, at: Expansion) -> bool:
    return not (value < HUGE_VALUE and all(np.abs(part).max() < HUGE for part in at if part is not None))


def _has_stopped(objective: Objective, model: Quadratic, previous: Quadratic | None) -> bool:
    """Whether the step vanishes. On a plateau any step is few standard errors long, but the Jacobian drifts."""
    if previous is None:
        return objective.fixed_metric is not None and model.length <= TOLERANCE
    short = model.length <= TOLERANCE or 0.9 * previous.length <= model.length <= ROUNDING
    return short and (objective.fixed_metric is not None or previous.drift(model.jacobian) < STEADY)


def _best_move(objective: Objective, model: Quadratic) -> _Move:
    """Search towards each of the model's minima, unless the whole step to the first is good and meets no bound."""
    moves = []
    for target in model.targets:
        moves.append(_line_search(objective, model, target))
        if moves[-1].whole and not model.held.any():
            break
    return min(moves, key=lambda each: each.value)


def _line_search(objective: Objective, model: Quadratic, target: Array) -> _Move:
    """A point on the way to ``target`` that lowers the criterion. A step that is only rounding gets few tries."""
    for halvings in range(4 if model.length <= ROUNDING else HALVINGS):
        residual = objective.residual(target)
        move = _Move(target, square(residual), whole=not halvings)
        if is_no_worse(move.value, model.value, model.length):
            return move
        move = _back_to_the_floor(objective, model, move, residual)
        if move.value < model.value:
            return _stride(objective, model, move)
        target = (model.point + target) / 2
    return _Move(model.point, np.inf)


def _back_to_the_floor(objective: Objective, model: Quadratic, move: _Move, residual: Array) -> _Move:
    """A stiff weight makes a narrow curved valley, which a step leaves. Return to it while that halves the value."""
    target = move.point
    while model.value <= move.value < np.inf:
        nearer = objective.moments.box.clip(move.point + model.correction(target, residual))
        residual = objective.residual(nearer)
        if not square(residual) < move.value / 2:
            break
        move = _Move(nearer, square(residual), move.whole)
    return move


def _stride(objective: Objective, model: Quadratic, move: _Move) -> _Move:
    """Far up an exponential, a step lowers the exponent by a constant only. Double it while that halves the value."""
    while model.length > FAR and move.value < model.value / 2:
        further = objective.moments.box.clip(2 * move.point - model.point)
        value = objective.value(further)
        if not value < move.value / 2:
            break
        move = _Move(further, value, move.whole)
    return move
