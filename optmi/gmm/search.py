"""From local searches to the minimum: several starts, ties, and what to say when there is no minimum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optmi.errors import InputError
from optmi.gmm.criterion import Criterion
from optmi.gmm.geometry import Metric
from optmi.gmm.moments import Mean, Moments, Sample
from optmi.gmm.newton import STALLED, Search, newton
from optmi.inputs.checks import Array, listing
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.results.summary import assignment
from optmi.solvers.log import SolveLog

DISTINCT = 1e-2  # minima are the same if they lie within this many standard errors


@dataclass(frozen=True, eq=False)
class Minima:
    """The distinct local minima of one criterion, the lowest first, and the metric at the lowest."""

    searches: tuple[Search, ...]
    metric: Metric
    ties: int  # how many of the others are as low as the first

    @property
    def points(self) -> list[Array]:
        return [each.point for each in self.searches]


def pilot(moments: Moments, start: Array) -> tuple[Moments, Array]:
    """Where a search under a well-scaled weight ends, as a further start; and the moments made accurate there."""
    point = start
    for _ in range(0 if moments.affine else 2):
        with np.errstate(all="ignore"):
            scale = np.hypot.reduce(moments.values(point[None]).dense()[0], axis=1)
        root = np.diag(1 / np.where(scale > 0, scale, 1.0))
        found = newton(Sample(moments).mean(0), root, point, moments.box, moments.metric)
        if found.unidentified or found.failure not in (
            "",
            STALLED,
        ):  # rounding can stall it far from the origin
            break
        moments, point = moments.recentred(found.point), found.point
        if not found.failure:
            break
    return moments, point


def scatter(box: Box, centre: Array, count: int) -> list[Array]:
    """Further start values: spread over a finite range, and at growing distances along an infinite one."""
    unit = Box(Named((name, (-1.0, 1.0)) for name in box.free)).spread(count + 1)[1:]
    reach = np.geomspace(0.5, 4.0, count)[:, None] * np.where(np.abs(centre) > 1e-8, np.abs(centre), 1.0)
    finite = np.isfinite(box.width)
    with np.errstate(invalid="ignore"):
        points = np.where(finite, box.lower + box.width * (unit + 1) / 2, centre + 2 * unit * reach)
        points = np.where(points < box.lower, (centre + box.lower) / 2, points)
        return list(np.where(points > box.upper, (centre + box.upper) / 2, points))


def minimise(
    criterion: Criterion, mean: Mean, root: Array, starts: Sequence[Array], log: SolveLog, where: str
) -> Minima:
    """The sample's minimum. A search that fails counts against it if it got lower than any that converged."""
    moments = criterion.moments
    with np.errstate(all="ignore"):
        usable = [starts[0], *(each for each in starts[1:] if np.isfinite(root @ mean.value(each)).all())]
    searches = criterion.searches(mean, root, usable, moments.metric, log, where)
    for retried in (not criterion.can_retry, True):
        good = [each for each in searches if not each.failure and not each.unidentified]
        lowest = min(searches, key=lambda each: each.objective)
        if good:
            best = min(good, key=lambda each: each.objective)
            metric = moments.metric(best.point, mean.expansion(best.point).jacobian)
            slack = _slack(best.objective, root, metric)
            if (
                lowest.objective >= best.objective - slack
                or metric.distance(lowest.point - best.point) < DISTINCT
            ):
                return _distinct(good, best.objective + slack, metric)
        if retried or not lowest.failure:
            break
        again = [usable[0], lowest.point] if np.isfinite(lowest.objective) else usable[:1]
        searches += [criterion.by_backend(mean, root, each, moments.metric, log, where) for each in again]
    raise _no_minimum(criterion, mean, root, searches, good, where)


def minimise_draw(
    criterion: Criterion,
    mean: Mean,
    root: Array,
    starts: Sequence[Array],
    metric: Metric,
    log: SolveLog,
    where: str,
) -> Search:
    """A resample's minimum: the lowest that is reached from the sample's local minima."""
    searches = criterion.searches(mean, root, starts, metric, log, where)
    if searches[0].failure:
        if criterion.can_retry:
            searches.append(criterion.by_backend(mean, root, starts[0], metric, log, where))
        if searches[-1].failure or len(searches) == len(starts):
            # Four standard errors to each side, along each axis of the sample's confidence ellipsoid.
            steps = 4 * np.vstack([metric.axes.T, -metric.axes.T]) / np.sqrt(metric.rows)
            around = [criterion.moments.box.clip(starts[0] + step) for step in steps]
            searches += criterion.searches(mean, root, around, metric, log, where)
    good = [each for each in searches if not each.failure]
    if len(searches) == 1 and good:
        return good[0]
    if good:
        least = min(each.objective for each in good)
        slack = _slack(least, root, metric)
        if all(each.objective >= least - slack for each in searches):
            return next(each for each in good if each.objective <= least + slack)
    raise _no_minimum(criterion, mean, root, searches, good, where)


def _slack(objective: float, root: Array, metric: Metric) -> float:
    """A difference in the criterion that is rounding error, or a millionth of what sampling error makes."""
    noise = np.linalg.svd(np.linalg.solve(metric.whitener.T, root.T), compute_uv=False) ** 2
    return float(1e-9 * objective + 1e-6 * noise[-1] / metric.rows + 1e-26 * noise[0])


def _distinct(good: list[Search], tie: float, metric: Metric) -> Minima:
    # Among ties the earliest start wins, so that the user's start chooses between mirror images.
    kept: list[Search] = []
    for each in sorted(good, key=lambda each: max(each.objective, tie)):
        if all(metric.distance(each.point - other.point) > DISTINCT for other in kept):
            kept.append(each)
    return Minima(tuple(kept), metric, sum(each.objective <= tie for each in kept[1:]))


def _no_minimum(
    criterion: Criterion, mean: Mean, root: Array, searches: list[Search], good: list[Search], where: str
) -> Exception:
    box, lowest = criterion.moments.box, min(searches, key=lambda each: each.objective)
    at = assignment(box.theta(lowest.point))
    if good:
        best = min(good, key=lambda each: each.objective)
        message = (
            f"The criterion does not converge in {where}. It has a local minimum at "
            f"{assignment(box.theta(best.point))}, but is lower towards {at}, where "
            f"{lowest.failure or 'the moments stop depending on ' + listing(lowest.unidentified)}. Bound the "
            f"parameters to rule that region out{', or pass starts=1 to search locally' * ('draw' not in where)}."
        )
    elif lowest.unidentified and (criterion.moments.affine or np.array_equal(lowest.point, lowest.start)):
        return InputError(
            f"The parameters {listing(lowest.unidentified)} are not identified: the moments' Jacobian in them is "
            f"singular at {at}. Look for collinear regressors, a parameter that the moments do not use or use "
            "only through a jump, or a start value where they are flat."
        )
    elif lowest.unidentified and not lowest.failure and lowest.iterations < 25:  # a valley, not a slope
        return InputError(
            f"The parameters {listing(lowest.unidentified)} are not identified: the moments' Jacobian in them is "
            f"singular at the criterion's minimum, {at}. Remove or fix one of them, or add a moment."
        )
    else:
        cause = lowest.failure or f"the moments stop depending on {listing(lowest.unidentified)}"
        message = (
            f"The criterion does not converge in {where}: none of {len(searches)} searches found a minimum. The "
            f"lowest ended at {at}, where {cause}. It may keep falling towards infinity. Try other start values, "
            "bound the parameters, or give the moments similar scales."
        )
    if criterion.moments.raised:
        message += f" At some values the moment function raised {criterion.moments.raised}"
    return criterion.error(message, mean, root, lowest, criterion.moments.units.rows)
