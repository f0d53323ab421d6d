"""Points of an A* problem's search set, scored exactly for every branch and draw at once."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optmi.inequalities.spur.branches import Branches, Terms
from optmi.inequalities.spur.fill import far_apart
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

REGIONS = 6
BROOD, BROODS = (
    100,
    6,
)  # new points in each round of breeding, and rounds for each of the first five parameters


class _Scored(NamedTuple):
    terms: Terms
    nu: Array
    objectives: Array


class Pool:
    """``value`` and ``best`` hold, for each region of the set, branch and draw, the best allowed point.

    Args:
        branches: The definition that scores a point.
        points: The first points. Each region is what lies nearest to one of them.
        extent: The set's size, in local units.
    """

    def __init__(self, branches: Branches, points: Array, extent: Array) -> None:
        sample = branches.space.sample
        shape = len(sample.names), sample.units.draws
        self._branches = branches
        self.points: list[Array] = []
        self.violations: list[Array] = []
        self._extent = extent
        regions = REGIONS if _far_from_convex(branches, points) else 1
        self._centres = points[far_apart(branches.space.frame.local(points) / extent, regions)]
        self.value = np.full((len(self._centres), *shape), np.inf)
        self.best = np.zeros(self.value.shape, dtype=np.int32)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self._highest_t = np.full(shape[0], -np.inf)
        scanned = points.shape[1] == 1 and len(points) > 100
        self._between = np.full(shape, np.inf if scanned else -np.inf)  # a second floor, from a fine scan
        if not scanned:
            for point in points:
                self.add(point)
            return
        scored = filter(None, map(self.add, points[np.argsort(points[:, 0], kind="stable")]))
        for left, right in pairwise(scored):
            self._bound_between(left, right)

    def add(self, point: Array) -> _Scored | None:
        branches = self._branches
        at = branches.space.sample.look(point)
        if at is None or at.impossible or -at.t.min() > branches.least + 2 * branches.tau:
            return None
        terms = branches.terms(at)
        allowed, near = terms.violation == 0, terms.violation < 0.5
        nu = at.resampled_t - at.t[:, None]
        objectives = branches.objectives(terms, nu)
        if allowed.any():
            values = objectives[allowed]
            region = (
                ((branches.space.frame.distance(point, self._centres) / self._extent) ** 2)
                .sum(axis=1)
                .argmin()
            )
            best, value = self.best[region], self.value[region]
            best[allowed] = np.where(values < value[allowed], len(self.points), best[allowed])
            value[allowed] = np.minimum(values, value[allowed])
        self._highest_t = np.maximum(self._highest_t, branches.highest_t(terms))
        if not branches.space.sample.additive:
            floor = branches.floor(nu[near])
            self._lowest[near] = np.minimum(self._lowest[near], floor)
            self._highest[near] = np.maximum(self._highest[near], floor)
        self.points.append(point)
        self.violations.append(terms.violation)
        return _Scored(terms, nu, objectives)

    def breed(self) -> None:
        """Try steps of every length from the points that are best for some draw. Each serves every draw."""
        frame, draws = self._branches.space.frame, self.value.shape[2]
        random = generator(self._branches.space.sample.units.resampler.seed, "breeding")
        for _ in range(BROODS * min(len(frame.origin), 5)):
            values, best = self.value.reshape(-1, draws), self.best.reshape(-1, draws)
            leaders = np.array(self.points)[best[values.argmin(axis=0), np.arange(draws)]]
            parents, a, b = random.choice(leaders, (3, BROOD))
            steps = frame.local(a) - frame.local(b) + 0.3 * self._extent * random.standard_normal(a.shape)
            for point in frame.move(parents, steps * 10 ** random.uniform(-2, 0, (BROOD, 1))):
                self.add(point)

    def _bound_between(self, left: _Scored, right: _Scored) -> None:
        """With one parameter: no term moves, near two neighbours, by twice what its parts move between them."""
        a, b = left.terms, right.terms
        moved = 2 * (np.abs(a.at.t - b.at.t) + np.abs(a.allowance - b.allowance) + np.abs(a.width - b.width))
        # A moment that is far from the worst has no part in any branch's objective.
        matters = np.minimum(a.at.t, b.at.t) - moved < a.at.t.min() + 10 + np.maximum(
            a.allowance, b.allowance
        )
        moved = moved[matters].max()
        open_ = np.minimum(a.violation, b.violation) <= 2 * moved
        dip = moved + 2 * np.abs(left.nu - right.nu)[matters].max(axis=0)
        least = np.minimum(left.objectives[open_], right.objectives[open_]) - dip
        self._between[open_] = np.minimum(self._between[open_], least)

    def floors(self) -> Array:
        """With additive moments nu* is linear in t, so the ends of t's range bound it. Otherwise the scan does."""
        branches, sample = self._branches, self._branches.space.sample
        if sample.additive:
            shift, ratio, _ = sample.at(self.points[0]).resamples
            ends = (-branches.least - branches.tau, self._highest_t[:, None] + 0.1)
            floors = np.minimum(*(branches.floor((t + sample.root_n * shift) / ratio - t) for t in ends))
        else:
            with np.errstate(invalid="ignore"):
                floors = self._lowest - (0.1 if len(sample.box.free) <= 2 else 0.5) * (
                    self._highest - self._lowest
                )
        return np.where(np.isfinite(self.value).any(axis=0), np.maximum(floors, self._between), np.inf)


def _far_from_convex(branches: Branches, points: Array) -> bool:
    """Whether many midpoints of the set's points lie outside it by twice its own reach. One parameter needs no more
    than its scan."""
    space = branches.space
    if space.affine or len(space.box.free) < 2:
        return False
    middles = (points + np.roll(points, len(points) // 2 + 1, axis=0))[:200] / 2
    outside = -space.root_n * space.sample.means(middles).min(axis=1) - branches.least - branches.tau
    return bool(
        np.mean((outside > 2 * branches.tau) | [space.shortfall(point) > 0 for point in middles]) > 0.1
    )
