"""From local searches to the minimum: several starts, ties, and what to say when there is no minimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from optmi.errors import InputError
from optmi.gmm import fallbacks, weights
from optmi.gmm.criterion import NAME, Criterion
from optmi.gmm.geometry import Metric
from optmi.gmm.moments import Mean, Moments
from optmi.gmm.newton import Gauge, Search
from optmi.gmm.smoothness import require_no_jumps
from optmi.gmm.starts import MAGNITUDES, near_zero
from optmi.inputs.checks import Array, listing
from optmi.results.summary import assignment
from optmi.solvers.log import Failure, SolveLog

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


@dataclass(eq=False)
class _Attempts:
    """The searches of one criterion so far, and the ways to add more."""

    criterion: Criterion
    mean: Mean
    root: Array
    gauge: Gauge
    log: SolveLog
    where: str
    searches: list[Search] = field(default_factory=list)

    def start_from(self, starts: Sequence[Array]) -> None:
        self.searches += self.criterion.searches(
            self.mean, self.root, starts, self.gauge, self.log, self.where
        )

    def by_stages(self) -> None:
        """Under an uneven weight a search can also overshoot onto a plateau, and take that for a minimum."""
        lowest = _lowest(self.searches)
        if lowest.failure or lowest.unidentified:
            self._fall_back("newton", fallbacks.by_stages, lowest)

    def by_simplex(self) -> None:
        lowest = _lowest(self.searches)
        if lowest.failure:
            self._fall_back("nelder-mead", fallbacks.by_simplex, lowest)

    def by_backend(self, starts: Sequence[Array]) -> None:
        if self.criterion.can_retry and _lowest(self.searches).failure:
            self.searches += [
                self.criterion.by_backend(self.mean, self.root, each, self.gauge, self.log, self.where)
                for each in starts
            ]

    def _fall_back(self, solver: str, search: Callable[..., Search], failed: Search) -> None:
        if not np.isfinite(failed.objective) or self.criterion.moments.affine:
            return
        try:
            with np.errstate(all="ignore"):
                found = search(self.criterion.moments, self.mean, self.root, failed, self.gauge)
        except np.linalg.LinAlgError as error:
            found = failed._replace(failure=f"its linear algebra broke down ({error})")
        failure = Failure(NAME, solver, "failed", found.failure, self.where) if found.failure else None
        self.log.record(NAME, solver, failure=failure)
        self.searches.append(found)


def minimise(
    criterion: Criterion, mean: Mean, root: Array, starts: Sequence[Array], log: SolveLog, where: str
) -> Minima:
    """The sample's minimum. A search that fails counts against it if it got lower than any that converged."""
    moments = criterion.moments
    attempts = _Attempts(criterion, mean, root, moments.metric, log, where)
    with np.errstate(all="ignore"):
        usable = [starts[0], *(each for each in starts[1:] if np.isfinite(root @ mean.value(each)).all())]
    for attempt in (
        lambda: attempts.start_from(usable),
        attempts.by_stages,
        attempts.by_simplex,
        lambda: attempts.by_backend([usable[0], _lowest(attempts.searches).point]),
    ):
        attempt()
        if found := _minima(moments, mean, root, attempts.searches):
            return found
    if not moments.affine:
        lowest, anywhere = _lowest(attempts.searches).point, np.full(len(starts[0]), MAGNITUDES[-1])
        require_no_jumps(moments, lowest, np.min(starts, axis=0), np.max(starts, axis=0))
        require_no_jumps(moments, near_zero(moments.box), -anywhere, anywhere)
    raise _no_minimum(criterion, mean, root, attempts.searches, where)


def minimise_draw(
    criterion: Criterion,
    mean: Mean,
    root: Array,
    starts: Sequence[Array],
    metric: Metric,
    log: SolveLog,
    where: str,
) -> Search | None:
    """A resample's minimum: the lowest that is reached from the sample's local minima. None if there is none."""
    attempts = _Attempts(criterion, mean, root, metric, log, where)
    attempts.start_from(starts)
    if len(starts) == 1 and _regular(attempts.searches):
        return attempts.searches[0]
    # Four standard errors to each side, along each axis of the sample's confidence ellipsoid.
    around = criterion.moments.box.clip(
        starts[0] + 4 * np.vstack([metric.axes.T, -metric.axes.T]) / np.sqrt(metric.rows)
    )
    for attempt in (
        attempts.by_stages,
        attempts.by_simplex,
        lambda: attempts.start_from(list(around)),
        lambda: attempts.by_backend(starts[:1]),
    ):
        attempt()
        if found := _best_of_draw(attempts.searches, root, metric):
            return found
    return None


def _lowest(searches: Sequence[Search]) -> Search:
    return min(searches, key=lambda each: each.objective)


def _regular(searches: Sequence[Search]) -> list[Search]:
    return [each for each in searches if not each.failure and not each.unidentified]


def _minima(moments: Moments, mean: Mean, root: Array, searches: list[Search]) -> Minima | None:
    good, lowest = _regular(searches), _lowest(searches)
    if not good:
        return None
    best = _lowest(good)
    metric = moments.metric(best.point, mean.expansion(best.point).jacobian)
    slack = _slack(best.objective, root, metric)
    if lowest.objective < best.objective - slack and metric.distance(lowest.point - best.point) >= DISTINCT:
        return None
    return _distinct(good, best.objective + slack, metric)


def _best_of_draw(searches: list[Search], root: Array, metric: Metric) -> Search | None:
    """The first search that converged and is as low as any, converged or not."""
    least = _lowest(searches).objective
    reach = least + _slack(least, root, metric)
    return next((each for each in searches if not each.failure and each.objective <= reach), None)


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
    criterion: Criterion, mean: Mean, root: Array, searches: list[Search], where: str
) -> Exception:
    moments, good, lowest = criterion.moments, _regular(searches), _lowest(searches)
    at = assignment(moments.box.theta(lowest.point))
    cause = lowest.failure or f"the moments stop depending on {listing(lowest.unidentified)}"
    nearer = "give start values nearer the estimate, with start="
    raised = f"At some values the moment function raised {moments.raised}" if moments.raised else ""
    further = [weights.unevenness(moments, root, searches[0].point), raised]
    valley = not lowest.failure and lowest.iterations < 25  # and not a slope that it ran down
    if good:
        message = (
            f"The criterion does not converge in {where}. It has a local minimum at "
            f"{assignment(moments.box.theta(_lowest(good).point))}, but is lower towards {at}, where {cause}. "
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
        return InputError(" ".join(filter(None, sentences)))
    else:
        message = (
            f"The criterion does not converge in {where}: none of {len(searches)} searches found a minimum. The "
            f"lowest ended at {at}, where {cause}. If it keeps falling towards infinity, as when a regressor "
            f"predicts the outcome perfectly, bound the parameters. Otherwise {nearer}."
        )
    return criterion.error(
        " ".join(filter(None, [message, *further])), mean, root, lowest, moments.units.rows
    )
