"""The solvers "closed-form" and "newton" of the criterion."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optmi.gmm.geometry import Metric
from optmi.gmm.moments import Mean, Sample, apply
from optmi.gmm.quadratic import Quadratic
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box

ITERATIONS = 200
PATIENCE = 30  # iterations that a search gets to go below a minimum already found
STRETCH = 10  # a search creeps if in so many iterations it covers less than one part in so many of its step
TOLERANCE = 1e-6  # of the last step, in standard errors; the error after it is about its square
ROUNDING = 1e-3  # steps this small that stop shrinking are rounding error
STEADY = 1e-3  # the most that the Jacobian may change, relative to itself, over each of the last two steps
STALLED = "no step lowers the criterion"

Gauge = Metric | Callable[[Array, Array], Metric]
"""The sample's metric, or while there is none yet, the function that makes one from a point and a Jacobian."""


class Search(NamedTuple):
    """Where one local search ended."""

    start: Array
    point: Array
    objective: float
    failure: str = ""  # empty at a local minimum
    unidentified: tuple[str, ...] = ()  # the parameters that the moments do not pin down there
    iterations: int = 0


def closed_form(sample: Sample, root: Array, start: Array, metric: Metric) -> Array:
    """The unbounded minima of a batch of linear criteria. An unidentified direction stays at ``start``."""
    at = sample.expansions(start)
    frame = sample.frame(at.jacobian, root, metric)
    return start - apply(frame.directions, apply(frame.image.mT, apply(root, at.mean))) @ metric.axes.T


def newton(mean: Mean, root: Array, start: Array, box: Box, gauge: Gauge, rival: float = np.inf) -> Search:
    """Minimise |root mean(theta)|^2 in the box, by Newton's method with exact Hessians and a line search.

    It succeeds only where the step vanishes and the curvature is positive, so a start value that merely cannot
    be improved on, a saddle or a plateau is never taken for a minimum. A long search that is still above
    ``rival``, a minimum found from another start, is given up.
    """
    point = behind = passed = start
    size, drift, steep = np.inf, None, False
    with np.errstate(all="ignore"):
        for iteration in range(ITERATIONS):
            at = mean.expansion(point)
            value = _square(root @ at.mean)
            if not value < 1e250 or not all(np.abs(part).max() < 1e140 for part in at if part is not None):
                if point is start or not ((point == box.lower) | (point == box.upper)).any():
                    return Search(start, point, value, "the moments or their derivatives are not finite")
                point, steep = point + 0.1 * (behind - point), True  # a bound as steep as a root's at zero
                continue
            if iteration >= PATIENCE and value > rival:
                return Search(start, point, value, "it was given up, far above a minimum already found")
            if 0 < np.abs(at.jacobian).max() < 1e-140:  # its square would underflow, and pass for convergence
                return Search(start, point, value, "the moments' derivatives vanish")
            metric = gauge if isinstance(gauge, Metric) else gauge(point, at.jacobian)
            try:
                model = Quadratic(point, at, root, metric, box)
            except np.linalg.LinAlgError as error:
                return Search(start, point, value, f"its linear algebra broke down ({error})")
            before, size = size, float(metric.distance(np.array(model.targets) - point).max())
            # On a plateau, standard errors grow without bound and any step looks small, but the Jacobian drifts.
            steady = metric is gauge or (drift is not None and drift(at.jacobian) < STEADY)
            if steady and (size <= TOLERANCE or 0.9 * before <= size <= ROUNDING):
                if not model.convex():
                    return Search(start, point, value, "it stopped at a saddle point or a maximum")
                end = point if steep and model.held.any() else model.targets[-1 if model.held.any() else 0]
                if metric is gauge or _drift(metric, at.jacobian)(mean.expansion(end).jacobian) < STEADY:
                    return Search(
                        start, end, _square(root @ mean.value(end)), "", model.unidentified(), iteration
                    )
            if iteration % STRETCH == 0:
                if iteration and metric.distance(point - passed) < size / STRETCH:
                    return Search(start, point, value, "it only creeps, along a narrow valley or a kink")
                passed = point
            drift, moves = _drift(metric, at.jacobian), []
            for target in model.targets:
                moves.append(_line_search(lambda each: root @ mean.value(each), model, target, size, box))
                if moves[-1].whole and not model.held.any():
                    break
            best = min(moves, key=lambda each: each.value)
            if np.isinf(best.value) and size > ROUNDING:
                return Search(start, point, value, STALLED, model.unidentified())
            behind, point = point, best.point
        value = _square(root @ mean.value(point))
        return Search(start, point, value, f"it was still moving after {ITERATIONS} iterations")


class _Move(NamedTuple):
    point: Array
    value: float  # infinite if no point was lower
    whole: bool = False


def _line_search(
    residual: Callable[[Array], Array], model: Quadratic, target: Array, size: float, box: Box
) -> _Move:
    """A point on the way to ``target`` that lowers the criterion."""
    point, value = model.point, _square(model.residual)
    for halvings in range(50):
        trial, there = target, residual(target)
        found = _square(there)
        if size <= 10 * ROUNDING and found <= value * (1 + 1e-9):  # so small a gain can be lost in rounding
            return _Move(trial, found, not halvings)
        # A stiff weight makes a narrow curved valley. Follow it, by returning to its floor after the step.
        while value <= found < np.inf:
            nearer = box.clip(trial + model.correction(target, there))
            there = residual(nearer)
            if not _square(there) < 0.5 * found:
                break
            trial, found = nearer, _square(there)
        if found < value:
            # Far up an exponential, Newton's step lowers the exponent by a constant only. Stride while that pays.
            while size > 10 and found < 0.5 * value:
                further = box.clip(2 * trial - point)
                if not (lower := _square(residual(further))) < 0.5 * found:
                    break
                trial, found = further, lower
            return _Move(trial, found, not halvings)
        if size <= ROUNDING and halvings == 3:
            break
        target = (point + target) / 2
    return _Move(point, np.inf)


def _square(residual: Array) -> float:
    value = float(residual @ residual)
    return value if np.isfinite(value) else np.inf


def _drift(metric: Metric, jacobian: Array) -> Callable[[Array], float]:
    return lambda other: float(np.linalg.norm(metric.whitener @ (other - jacobian) @ metric.axes))
