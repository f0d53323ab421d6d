"""From local searches to the minimum: several starts, ties, and what to say when there is no minimum."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optmi.errors import InputError
from optmi.gmm.geometry import Metric
from optmi.gmm.minimisation import fallbacks
from optmi.gmm.minimisation.criterion import Criterion, record
from optmi.gmm.minimisation.newton import DISTINCT
from optmi.gmm.minimisation.objective import Objective, Search
from optmi.gmm.minimisation.starts import MAGNITUDES, near_zero
from optmi.gmm.sample.base import Moments
from optmi.gmm.sample.smoothness import require_no_jumps
from optmi.inputs.checks import Array, listing
from optmi.solvers.log import SolveLog

AROUND = 4  # standard errors from the sample's minimum to a resample's further starts, to leave its basin
SLOPE = 25  # a search that took this many iterations ran down a slope, and did not find a flat valley
UNEVEN = 1e3  # the weighted moments' condition number, past which a failure is laid to the weight


class Minima(NamedTuple):
    """The distinct local minima of one criterion, the lowest first, and the metric at the lowest."""

    searches: list[Search]
    metric: Metric
    ties: int  # how many of the others are as low as the first

    @property
    def points(self) -> list[Array]:
        return [each.point for each in self.searches]


def minimise(criterion: Criterion, objective: Objective, starts: Sequence[Array], log: SolveLog) -> Minima:
    """The sample's minimum. A search that fails counts against it if it got lower than any that converged."""
    with np.errstate(all="ignore"):
        usable = [starts[0], *(each for each in starts[1:] if np.isfinite(objective.residual(each)).all())]
    searches: list[Search] = []
    for attempt in (
        lambda: criterion.searches(objective, usable, log),
        lambda: _by_stages(objective, searches, log),
        lambda: _by_simplex(objective, searches, log),
        lambda: _by_backend(criterion, objective, searches, [starts[0], _lowest(searches).point], log),
    ):
        searches.extend(attempt())
        if found := _minima(objective, searches):
            return found
    moments = objective.moments
    if not moments.affine:
        anywhere = np.full(len(starts[0]), MAGNITUDES[-1])
        require_no_jumps(moments, _lowest(searches).point, np.min(starts, axis=0), np.max(starts, axis=0))
        require_no_jumps(moments, near_zero(moments.box), -anywhere, anywhere)
    raise _no_minimum(criterion, objective, searches)


def minimise_draw(
    criterion: Criterion, objective: Objective, starts: Sequence[Array], log: SolveLog
) -> Search | None:
    """A resample's minimum: the lowest that is reached from the sample's local minima. None if there is none."""
    searches = criterion.searches(objective, starts, log)
    if len(starts) == 1 and searches[0].regular:
        return searches[0]
    metric = objective.metric(starts[0])
    along_axes = AROUND * np.vstack([metric.axes.T, -metric.axes.T]) / np.sqrt(metric.rows)
    for attempt in (
        lambda: _by_stages(objective, searches, log),
        lambda: _by_simplex(objective, searches, log),
        lambda: criterion.searches(objective, list(objective.moments.box.clip(starts[0] + along_axes)), log),
        lambda: _by_backend(criterion, objective, searches, starts[:1], log),
    ):
        searches.extend(attempt())
        least = _lowest(searches).value
        reach = least + _slack(least, objective, metric)
        if converged := [each for each in searches if not each.failure and each.value <= reach]:
            return converged[0]
    return None


def unevenness(moments: Moments, root: Array, point: Array) -> list[str]:
    """A sentence on a weight that all but ignores some moments, and so makes a narrow valley, if it does."""
    with np.errstate(all="ignore"):
        weighted = root @ moments.at(point)
        if not np.isfinite(weighted).all() or not UNEVEN < np.linalg.cond(weighted) < np.inf:
            return []
    return [
        "The weight all but ignores some combinations of the moments, as the identity does with raw years "
        "or odd units. Centre and scale the instruments, or pass weight=, such as the inverse of their Z'Z."
    ]


def _by_stages(objective: Objective, searches: list[Search], log: SolveLog) -> list[Search]:
    """Under an uneven weight a search can also overshoot onto a plateau, and take that for a minimum."""
    lowest = _lowest(searches)
    return [] if lowest.regular else _fall_back("newton", fallbacks.by_stages, objective, lowest, log)


def _by_simplex(objective: Objective, searches: list[Search], log: SolveLog) -> list[Search]:
    lowest = _lowest(searches)
    return _fall_back("nelder-mead", fallbacks.by_simplex, objective, lowest, log) if lowest.failure else []


def _by_backend(
    criterion: Criterion, objective: Objective, searches: list[Search], starts: Sequence[Array], log: SolveLog
) -> list[Search]:
    """Where optmi's own solver has failed, HiGHS or Ipopt may not."""
    if criterion.external or not criterion.small or not _lowest(searches).failure:
        return []
    return [criterion.by_backend(objective, start, log) for start in starts]


def _fall_back(
    solver: str, search: Callable[..., Search], objective: Objective, failed: Search, log: SolveLog
) -> list[Search]:
    if not np.isfinite(failed.value) or objective.moments.affine:
        return []
    try:
        with np.errstate(all="ignore"):
            found = search(objective, failed)._replace(start=failed.start)
    except np.linalg.LinAlgError as error:
        found = failed._replace(failure=f"its linear algebra broke down ({error})")
    record(log, solver, found.failure, objective.where)
    return [found]


def _lowest(searches: Sequence[Search]) -> Search:
    return min(searches, key=lambda each: each.value)


def _minima(objective: Objective, searches: list[Search]) -> Minima | None:
    """The distinct regular minima. None if there is none, or if another search got clearly lower elsewhere."""
    regular = [each for each in searches if each.regular]
    if not regular:
        return None
    best, lowest = _lowest(regular), _lowest(searches)
    metric = objective.metric(best.point)
    slack = _slack(best.value, objective, metric)
    if lowest.value < best.value - slack and metric.distance(lowest.point - best.point) >= DISTINCT:
        return None
    # Among ties the earliest start wins, so that the user's start chooses between mirror images.
    tie = best.value + slack
    kept: list[Search] = []
    for each in sorted(regular, key=lambda each: max(each.value, tie)):
        if all(metric.distance(each.point - other.point) > DISTINCT for other in kept):
            kept.append(each)
    return Minima(kept, metric, sum(each.value <= tie for each in kept[1:]))


def _slack(value: float, objective: Objective, metric: Metric) -> float:
    """A difference in the criterion that does not count.

    Its parts are the rounding of the value, a millionth of what sampling error makes in the direction that is weighted
    least, and the square of the moments' rounding in the direction that is weighted most.
    """
    noise = np.linalg.svd(objective.whitened_root(metric.whitener).T, compute_uv=False) ** 2
    return float(1e-9 * value + 1e-6 * noise[-1] / metric.rows + 1e-26 * noise[0])


def _no_minimum(criterion: Criterion, objective: Objective, searches: list[Search]) -> Exception:
    moments, lowest = objective.moments, _lowest(searches)
    at = moments.describe(lowest.point)
    cause = lowest.failure or f"the moments stop depending on {listing(lowest.unidentified)}"
    nearer = "give start values nearer the estimate, with start="
    raised = [f"At some values the moment function raised {moments.raised}"] if moments.raised else []
    further = [*unevenness(moments, objective.root, searches[0].point), *raised]
    valley = not lowest.failure and lowest.iterations < SLOPE
    if regular := [each for each in searches if each.regular]:
        message = (
            f"The criterion does not converge in {objective.where}. It has a local minimum at "
            f"{moments.describe(_lowest(regular).point)}, but is lower towards {at}, where {cause}. "
            "Bound the parameters to rule that region out, or start near the first point and pass starts=1 to "
            "search locally."
        )
    elif lowest.unidentified and (moments.affine or valley or np.array_equal(lowest.point, lowest.start)):
        sentences = [
            f"The parameters {listing(lowest.unidentified)} are not identified at {at}, the lowest point found: "
            "the moments' Jacobian in them is singular there. Look for collinear regressors, a dummy that predicts "
            "the outcome perfectly, or a parameter that the moments do not use, and remove or fix one."
        ]
        if not moments.affine:
            sentences += [f"If the moments are flat only around that point, {nearer}.", *further]
        return InputError(" ".join(sentences))
    else:
        message = (
            f"The criterion does not converge in {objective.where}: none of {len(searches)} searches found a minimum. "
            f"The lowest ended at {at}, where {cause}. If it keeps falling towards infinity, as when a regressor "
            f"predicts the outcome perfectly, bound the parameters. Otherwise {nearer}."
        )
    return criterion.error(" ".join([message, *further]), objective, lowest)
