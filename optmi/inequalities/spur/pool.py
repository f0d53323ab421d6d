"""Points of an A* problem's search set, scored exactly for every branch and draw at once."""

import numpy as np

from optmi.inequalities.spur.branches import Branches
from optmi.inequalities.spur.fill import far_apart, wander
from optmi.inequalities.spur.leads import Leads
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

REGIONS = 6  # into which a set that is far from convex is cut; enough for a ring
MIDPOINTS, OUTSIDE = 200, 0.1  # of pairs of its points, and the share that must be far out for that
BROOD, BROODS, BRED_PARAMETERS = 100, 6, 5  # new points in a round, and rounds for each of so many parameters
NOISE = 0.3  # of the set's size, so that breeding leaves the span of the leaders
# In standard errors:
NEARLY_ALLOWED = 0.5  # a point this near to allowing a branch shows where its floor may go
PAST_THE_POOL = 0.1  # how far the highest t may lie beyond what the pool saw
# Of a floor's range over the pool, how far below that it may go: in a dense scan, and in a sparse one.
DIP = {True: 0.1, False: 0.5}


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
        for point in points:
            self.add(point)

    def add(self, point: Array) -> None:
        branches = self._branches
        at = branches.space.sample.look(point)
        if at is None or at.impossible or -at.t.min() > branches.least + 2 * branches.tau:
            return
        terms = branches.terms(at)
        allowed, near = terms.violation == 0, terms.violation < NEARLY_ALLOWED
        nu = at.resampled_t - at.t[:, None]
        if allowed.any():
            values = branches.objectives(terms.levels, nu)[allowed]
            distances = branches.space.frame.distance(point, self._centres) / self._extent
            region = (distances**2).sum(axis=1).argmin()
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

    def leads(self) -> Leads:
        """A branch starts from each region's best point. A region that does not allow the branch has none."""
        order = np.argsort(self.value, axis=0, kind="stable")
        values, starts = np.take_along_axis(self.value, order, 0), np.take_along_axis(self.best, order, 0)
        starts[1:][np.isinf(values[1:])] = -1
        winners = values[0].argmin(axis=0), np.arange(values.shape[2])
        points = np.array(self.points)
        return Leads(points, values[0][winners], winners[0], starts[0][winners], self._floors(), starts)

    def breed(self) -> None:
        """Try steps of every length from the points that are best for some draw. Each serves every draw."""
        frame, draws = self._branches.space.frame, self.value.shape[2]
        random = generator(self._branches.space.sample.units.resampler.seed, "breeding")
        for _ in range(BROODS * min(len(frame.origin), BRED_PARAMETERS)):
            values, best = self.value.reshape(-1, draws), self.best.reshape(-1, draws)
            leaders = np.array(self.points)[best[values.argmin(axis=0), np.arange(draws)]]
            parents, a, b = random.choice(leaders, (3, BROOD))
            for point in wander(frame, parents, a, b, NOISE * self._extent, random):
                self.add(point)

    def _floors(self) -> Array:
        """With additive moments nu* is linear in t, so the ends of t's range bound it. Otherwise the scan does."""
        branches, sample = self._branches, self._branches.space.sample
        if sample.additive:
            shift, ratio, _ = sample.at(self.points[0]).resamples
            ends = (-branches.least - branches.tau, self._highest_t[:, None] + PAST_THE_POOL)
            floors = np.minimum(*(branches.floor((t + sample.root_n * shift) / ratio - t) for t in ends))
        else:
            with np.errstate(invalid="ignore"):
                floors = self._lowest - DIP[len(sample.box.free) <= 2] * (self._highest - self._lowest)
        return np.where(np.isfinite(self.value).any(axis=0), floors, np.inf)


def _far_from_convex(branches: Branches, points: Array) -> bool:
    """Whether many midpoints of the set's points lie outside it by twice its own reach. One parameter needs no more
    than its scan."""
    space = branches.space
    if space.affine or len(space.box.free) < 2:
        return False
    middles = (points + np.roll(points, len(points) // 2 + 1, axis=0))[:MIDPOINTS] / 2
    outside = -space.root_n * space.sample.means(middles).min(axis=1) - branches.least - branches.tau
    excluded = [space.shortfall(point) > 0 for point in middles]
    return bool(np.mean((outside > 2 * branches.tau) | excluded) > OUTSIDE)
