"""With one free parameter, one refined grid gives every draw's A* at once.

A stretch between two points is halved while some draw may have its infimum there and the definition's ingredients
bend. Where they are straight, each such draw is minimised on their chords, which finds its own kink between the
points. A draw that is still open in the shortest stretches is left to a solver.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optmi.formulations.aids.elastic import PRICE
from optmi.inequalities.spur.branches import Branches, Levels, largest_terms
from optmi.inequalities.spur.draw import RENEWAL, TOLERANCE
from optmi.inequalities.spur.fill import far_apart
from optmi.inequalities.spur.leads import Leads
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

FIRST_POINTS, HALVINGS = 49, 6  # the finest grid then has about 3,000 points
STRAIGHT = RENEWAL  # a midpoint this near its chord leaves the two halves within a quarter of that of theirs
CHORD_POINTS, CHORD_HALVINGS = 9, 8  # a scan of a chord, and then steps down to 1/2,000 of it
KEPT_CELLS = 1 << 22  # numbers, in the first points' draws


class _Spot(NamedTuple):
    """The ingredients at one theta: ``Levels`` stacked, and nu*. Both are NaN where the definition has no value."""

    theta: float
    levels: Array
    nu: Array
    inside: bool


class _Chords(NamedTuple):
    """A stretch for each of some draws, along the last axis. ``theta``, ``levels`` and ``nu`` are at both ends."""

    draws: Rows
    floors: Array
    theta: Array
    levels: Array
    nu: Array


class Line:
    """``points`` lie in the search set, and span it."""

    def __init__(self, branches: Branches, points: Array) -> None:
        sample = branches.space.sample
        self._branches, self._shape = branches, (len(sample.names), sample.units.draws)
        self._values, self._theta = np.full(self._shape[1], np.inf), np.full(self._shape[1], points[0, 0])
        self._winners = np.zeros(self._shape[1], dtype=np.intp)
        # For each branch and draw, the lowest floor in a stretch that stayed open, and a start for it.
        self._floors, self._starts = np.full(self._shape, np.inf), np.full(self._shape, points[0, 0])
        self._least_violation = np.full(self._shape[0], np.inf)
        self._nearest = np.full(self._shape[0], points[0, 0])
        self._chords: list[_Chords] = []
        spot = lru_cache(max(KEPT_CELLS // np.prod(self._shape).item(), 2))(self._spot)
        first = np.sort(points[far_apart(points, FIRST_POINTS), 0]).tolist()
        for theta in first:
            spot(theta)
        with np.errstate(invalid="ignore"):
            for left, right in pairwise(map(spot, first)):
                self._halve(left, right, np.arange(self._shape[1]), HALVINGS)
        if self._chords:
            self._minimise(_Chords(*(np.concatenate(each, axis=-1) for each in zip(*self._chords))))

    def leads(self) -> Leads:
        starts = np.where(np.isinf(self._floors) & (self._floors > 0), self._nearest[:, None], self._starts)
        points, numbers = np.unique(np.vstack([self._theta, starts]), return_inverse=True)
        numbers = numbers.reshape(-1, self._shape[1])
        return Leads(points[:, None], self._values, self._winners, numbers[0], self._floors, numbers[1:])

    def _spot(self, theta: float) -> _Spot:
        """Score a point for every draw."""
        branches, point = self._branches, np.array([theta])
        at = branches.space.sample.look(point)
        if at is None or at.impossible or branches.space.shortfall(point):
            return _Spot(theta, np.full((3, self._shape[0], 1), np.nan), np.full(self._shape, np.nan), False)
        terms, nu = branches.terms(at), at.resampled_t - at.t[:, None]
        self._nearest[terms.violation < self._least_violation] = theta
        self._least_violation = np.minimum(self._least_violation, terms.violation)
        allowed = np.flatnonzero(terms.violation == 0)
        if allowed.size:
            objectives = branches.objectives(terms.levels, nu)[allowed]
            better = np.flatnonzero(objectives.min(axis=0) < self._values)
            winners = objectives[:, better].argmin(axis=0)
            self._values[better], self._winners[better] = objectives[winners, better], allowed[winners]
            self._theta[better] = theta
        return _Spot(theta, np.array(terms.levels), nu, bool(allowed.size))

    def _halve(self, left: _Spot, right: _Spot, draws: Rows, halvings: int) -> None:
        middle = self._spot((left.theta + right.theta) / 2)
        spots = left, middle, right
        a, b, c = (each.nu.take(draws, axis=1) for each in spots)
        bend_of_levels = np.abs(middle.levels - (left.levels + right.levels) / 2)
        bend = np.abs(b - (a + c) / 2) + bend_of_levels.sum(axis=0)
        for ends, nu in zip(pairwise(spots), ((a, b), (b, c))):
            if np.isnan(bend_of_levels).any() and not any(each.inside for each in ends):
                continue
            floors, off = self._bounds(ends, nu, bend_of_levels, bend)
            floor = floors.min(axis=0)
            open_, straight = floor < self._values[draws] - TOLERANCE, off <= STRAIGHT
            if (some := np.flatnonzero(open_ & straight)).size:
                theta = np.array([[each.theta] for each in ends]).repeat(len(some), axis=-1)
                levels = np.array([each.levels for each in ends]).repeat(len(some), axis=-1)
                self._chords.append(
                    _Chords(draws[some], floor[some], theta, levels, np.array([each[:, some] for each in nu]))
                )
            bent = open_ & ~straight
            if bent.any() and halvings > 1:
                self._halve(*ends, draws[bent], halvings - 1)
            elif bent.any():
                self._leave_open(max(ends, key=lambda each: each.inside).theta, draws[bent], floors[:, bent])

    def _bounds(
        self, ends: tuple[_Spot, _Spot], nu: tuple[Array, Array], bend_of_levels: Array, bend: Array
    ) -> tuple[Array, Array]:
        """Each branch's floor over a stretch, and the greatest bend in any moment that may set a draw's value."""
        if np.isnan(bend_of_levels).any():
            return np.full(bend.shape, -np.inf), np.full(bend.shape[1], np.inf)
        branches, (first, last) = self._branches, (each.levels for each in ends)
        (t, allowance, width), reach = (first + last) / 2, np.abs(last - first) / 2 + bend_of_levels
        possible = branches.violations(t, allowance + reach[1], reach[0]) == 0
        # Every term falls as nu*, the allowance or the width rises, and t counts as much as either of those.
        lowest = Levels(t, allowance + reach[1] + reach[0], width + reach[2] + reach[0])
        own, other = branches.parts(lowest, np.maximum(*nu) + bend)
        highest = other + np.abs(nu[1] - nu[0]) + 2 * (bend + reach.sum(axis=0) + reach[0])
        floors = np.where(possible, largest_terms(own, other), np.inf)
        return floors, (bend * (possible | (highest >= floors.min(axis=0)))).max(axis=0)

    def _leave_open(self, theta: float, draws: Rows, floors: Array) -> None:
        lower = floors < self._floors[:, draws]
        self._starts[:, draws] = np.where(lower, theta, self._starts[:, draws])
        self._floors[:, draws] = np.minimum(floors, self._floors[:, draws])

    def _minimise(self, chords: _Chords) -> None:
        """A price on what a branch violates leads the steps to where it is allowed, however narrow that is."""
        open_ = chords.floors < self._values[chords.draws] - TOLERANCE
        chords = _Chords._make(each[..., open_] for each in chords)
        scan = np.linspace(0, 1, CHORD_POINTS)
        merits = np.array([self._try(chords, np.full(len(chords.draws), share)) for share in scan])
        share, merit, step = scan[merits.argmin(axis=0)], merits.min(axis=0), scan[1]
        for _ in range(CHORD_HALVINGS):
            step /= 2
            for trial in np.clip([share - step, share + step], 0, 1):
                found = self._try(chords, trial)
                share, merit = np.where(found < merit, trial, share), np.minimum(found, merit)

    def _try(self, chords: _Chords, share: Array) -> Array:
        """Score a point of each chord, keep what is better, and return the merit."""
        theta, stacked, nu = (ends[0] + share * (ends[1] - ends[0]) for ends in chords[2:])
        levels = Levels(*stacked)
        objectives = self._branches.objectives(levels, nu)
        violations = self._branches.violations(levels.t, levels.allowance)
        allowed = np.where(violations == 0, objectives, np.inf)
        values = allowed.min(axis=0)
        better = np.flatnonzero(values < self._values[chords.draws])
        better = better[np.argsort(values[better], kind="stable")]
        draws, first = np.unique(chords.draws[better], return_index=True)
        better = better[first]
        self._values[draws], self._theta[draws] = values[better], theta[better]
        self._winners[draws] = allowed[:, better].argmin(axis=0)
        return np.asarray((objectives + PRICE * violations).min(axis=0))
