"""Points of an A* problem's search set, scored exactly for every branch and draw at once."""

from functools import cached_property

import numpy as np

from optmi.inequalities.sample.opposites import Opposites
from optmi.inequalities.spur.branches import Branches
from optmi.inequalities.spur.fill import wander
from optmi.inequalities.spur.floors import additive_floors
from optmi.inequalities.spur.leads import Leads
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import generator

BROOD, BROODS, BRED_PARAMETERS = 100, 6, 5  # new points in a round, and rounds for each of so many parameters
NOISE = 0.3  # of the set's size, so that breeding leaves the span of the leaders
# In standard errors:
NEARLY_ALLOWED = 0.5  # a point this near to allowing a branch shows where its floor may go
PAST_THE_POOL = 0.1  # how far the highest t may lie beyond what the pool saw
GROWTH = 1.2  # the same for an allowance, as a factor. Solves have passed the pool's highest by 15%
# Of a floor's range over the pool, how far below that it may go: in a dense scan, and in a sparse one.
DIP = {True: 0.1, False: 0.5}


class Pool:
    """For each branch and draw, the best allowed point. ``extent`` is the set's size, in local units."""

    def __init__(self, branches: Branches, extremes: Array, points: Array, extent: Array) -> None:
        sample = branches.space.sample
        shape = len(sample.names), sample.units.draws
        self._branches = branches
        self.points: list[Array] = []
        self.violations: list[Array] = []
        self._extremes, self._extent = extremes, extent
        self._value, self._best = np.full(shape, np.inf), np.zeros(shape, dtype=np.int32)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self._highest_t, self._highest_allowance = np.full((2, shape[0]), -np.inf)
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
            best, value = self._best, self._value
            best[allowed] = np.where(values < value[allowed], len(self.points), best[allowed])
            value[allowed] = np.minimum(values, value[allowed])
        self._highest_t = np.maximum(self._highest_t, branches.highest_t(terms))
        self._highest_allowance = np.maximum(self._highest_allowance, terms.allowance)
        if not branches.space.sample.additive:
            floor = branches.floor(nu[near])
            self._lowest[near] = np.minimum(self._lowest[near], floor)
            self._highest[near] = np.maximum(self._highest[near], floor)
        self.points.append(point)
        self.violations.append(terms.violation)

    def leads(self, count: int | None = None) -> Leads:
        """For the first ``count`` draws, or for all."""
        value, best = self._value[:, :count], self._best[:, :count].copy()
        winners = value.argmin(axis=0), np.arange(value.shape[1])
        floors = np.where(np.isfinite(value), self._floors(slice(count)), np.inf)
        return Leads(np.array(self.points), value[winners], winners[0], best[winners], floors, best)

    def breed(self) -> None:
        """Try steps of every length from the points that are best for some draw. Each serves every draw."""
        frame = self._branches.space.frame
        random = generator(self._branches.space.sample.units.resampler.seed, "breeding")
        for _ in range(BROODS * min(len(frame.origin), BRED_PARAMETERS)):
            leads = self.leads()
            parents, a, b = random.choice(leads.points[leads.at], (3, BROOD))
            for point in wander(frame, parents, a, b, NOISE * self._extent, random):
                self.add(point)

    @cached_property
    def _halves(self) -> Rows:
        """Two moments that mirror each other at all of the set's extremes always do."""
        sample = self._branches.space.sample
        return Opposites.at([sample.at(point) for point in self._extremes]).halves

    def _floors(self, draws: slice) -> Array:
        """With additive moments the range of t gives them. Otherwise the scan does."""
        branches, sample = self._branches, self._branches.space.sample
        if sample.additive:
            highest = self._highest_t + PAST_THE_POOL, self._highest_allowance * GROWTH
            return additive_floors(branches, self._halves, *highest, draws)
        with np.errstate(invalid="ignore"):
            return (self._lowest - DIP[len(sample.box.free) <= 2] * (self._highest - self._lowest))[:, draws]
