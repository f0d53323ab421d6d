"""Projection intervals, from the confidence sets of a procedure's parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optmi.errors import InputError
from optmi.inequalities import reports
from optmi.inequalities.ends import ConfidenceSet
from optmi.inequalities.method import Method
from optmi.inequalities.methods.procedure import Procedure, Shared
from optmi.inequalities.proof.prover import Prover
from optmi.inequalities.searches import Searches
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.resampling.parallel import Workers
from optmi.results.projection import End, Outer, Projection, effort_note
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.search import sampling
from optmi.search.ends import Aims, Side, Union
from optmi.search.minimise import Archive, Effort, explore, minimise, refine
from optmi.solvers.log import SolveLog

# By whether the test is SPUR1, which has so many local ends that two searches that agree are weak evidence.
EFFORT = {False: Effort(searches=2, rounds=3), True: Effort(searches=4, rounds=2, confirmations=3)}
CONTENDS = 0.5  # of a width: how far behind another set's end one is still searched
NEAR_END = 0.1  # and how far behind it one that is in doubt still marks it
RENEWALS = 4  # of a test that is exact only at some thetas, before the whole of it is taken
AFAR = 128  # points at every distance from the best fit, up to the whole box
RISE = 0.005  # standard errors: a critical value that rises less moves no end
GRID = 201, 31  # points to a side of a ``region``, for one and for two parameters

Set = Archive[ConfidenceSet]


def invert(procedure: Procedure, aims: Aims, prover: Prover) -> "Intervals":
    """Search for the ends of each part's set, and then bound what lies beyond them.

    Ends need the test only where they are. So unless a proof or a line's gaps need it everywhere, the search is of a
    test that is exact at a few thetas. The witnesses join those, and the search goes on, until that changes nothing.
    """
    searches = procedure.searches
    everywhere = prover.takes_cells(searches.sample) or len(searches.minimum.point) < 2
    points = None if everywhere else list[Array]()
    shared, sets = procedure.shared if everywhere else procedure.prepare(points), list[Set]()
    if not shared.parts[0].allows_constant:
        searches.refuse_constant()
    for part in shared.parts:
        sets.append(_search(_new_set(searches, part, aims), sets, procedure, prover))
    for renewal in range(RENEWALS + 1):
        if points is None:
            break
        points += [each.best[side] for each in sets for side in each.best if _matters(each, side)]
        shared = procedure.prepare(points) if renewal < RENEWALS else procedure.shared
        changed = [_changed(each, part) for each, part in zip(sets, shared.parts)]
        if not any(changed):
            break
        for at, (part, sides) in enumerate(zip(shared.parts, changed)):
            sets[at] = _resumed(sets[at], _new_set(searches, part, aims), sides, procedure, renewal)
    prover.close(sets, _workers(procedure, aims))
    return Intervals(procedure, shared, aims, sets, prover.notes(sets))


def _new_set(searches: Searches, method: Method, aims: Aims) -> Set:
    return Archive(
        ConfidenceSet(method, searches.space, searches.set_estimate, aims, searches.minima), aims.sides
    )


def _search(found: Set, rivals: Sequence[Set], procedure: Procedure, prover: Prover) -> Set:
    """An end far inside a rival's set, which this one will be joined with, gets a single search."""
    test, sides = found.objective, list(found.goals)
    workers = _workers(procedure, test.aims, len(rivals))
    if rivals and all(rivals[0].value(side) <= test.least(side) for side in sides):
        return found  # the first part fills the ranges
    if (accepted := found.score(test.minima)).any():
        test.homes = test.minima[accepted]
    if prover.solves(found, workers) or not test.minima.size:
        return found
    # Where a few units hold a moment's variance, the critical value can be so high that a far piece is accepted.
    frame, count = test.frame, test.space.affordable(AFAR, test.space.sample.work * 10)
    afar = sampling.cloud(frame, frame.origin, count, 1.0, frame.span.max() + 1)
    test.homes = np.concatenate([test.homes, afar[found.score(afar)]])
    if rivals and rivals[0].best:
        explore(found, workers, sides, 1)
        sides = [side for side in sides if _contends(found, side, rivals[0].value(side), CONTENDS)]
    return minimise(found, _effort(test, procedure), workers, sides)


def _matters(found: Set, side: Side) -> bool:
    """A fuller SPUR1 only accepts more, so an end that is on its range needs none."""
    return not (found.objective.method.relative and found.value(side) <= found.objective.least(side))


def _changed(found: Set, part: Method) -> list[Side]:
    """The ends at which a fuller test rejects, or would let the search go farther."""

    def differs(point: Array) -> bool:
        before = found.objective.hold(point, SolveLog())
        assert before
        after = replace(before, method=part)
        return bool(after.violation or after.critical_value > before.critical_value + RISE)

    return (
        []
        if part is found.objective.method
        else [side for side, point in found.best.items() if differs(point)]
    )


def _resumed(earlier: Set, found: Set, sides: list[Side], procedure: Procedure, renewal: int) -> Set:
    """Go on under a fuller test, from the ends where it differs. What the searches reached moves with each end."""
    found.log, found.objective.resumed = earlier.log, True
    found.score(np.array([found.objective.minima[0], *earlier.best.values()]))
    workers = _workers(procedure, found.objective.aims, "renewal", renewal)
    refine(found, workers, {side: earlier.best[side] for side in sides})
    for side, reached in earlier.reached.items():
        moved = found.value(side) - earlier.value(side) if side in sides else 0.0
        found.reached[side] = [(value + moved, point) for value, point in reached]
    return found


def _effort(test: ConfidenceSet, procedure: Procedure) -> Effort:
    usual = EFFORT[test.method.relative and test.minima.shape[1] > 1]
    return usual._replace(searches=usual.searches * procedure.searches.options.effort)


def _workers(procedure: Procedure, aims: Aims, *step: object) -> Workers:
    """With what tells these searches from all others in a checkpoint."""
    workers = procedure.searches.options.workers
    return workers.within(procedure.outline, aims.outline(), step) if workers.checkpoint else workers


def _contends(found: Set, side: Side, rival: float, share: float) -> bool:
    """Whether an end would pass a rival's if it gained this share of its width."""
    return not found.best or found.value(side) - share * found.objective.scale(side, found) <= rival


@dataclass(frozen=True, eq=False)
class Intervals:
    """The finished searches behind one call of ``project`` or ``identified_set``."""

    procedure: Procedure
    shared: Shared
    aims: Aims
    sets: list[Set]
    proof_notes: tuple[str, ...]

    def result(self, counts: Named[int]) -> Projection:
        procedure, shared, searches = self.procedure, self.shared, self.procedure.searches
        found, d = any(each.best for each in self.sets), len(searches.sample.box.free)
        title = (
            procedure.label if procedure.alpha is None else f"{procedure.label} {percent(procedure.alpha)}"
        )
        line = self._region(title) if d == 1 else None
        ends = {
            label: (self._end(Side(aim, -1)), self._end(Side(aim, 1))) if found else None
            for label, aim in self.aims.numbers.items()
        }
        log = sum((each.log for each in self.sets), shared.log)
        log += SolveLog() if procedure.robust else searches.minimum.log
        notes = shared.notes
        if procedure.alpha is not None:
            typical, remarks = self._at_best_fit()
            counts = reports.counts(counts | typical, shared.unfinished)
            notes += (*remarks, *self._at_ends(), *(() if found else (procedure.if_empty,)))
            if line and len(line.pieces) > 1:
                notes += (
                    f"The set has gaps: it is {len(line.pieces)} separate pieces, which .region lists.",
                )
            notes += self.proof_notes + (
                () if procedure.robust or found else reports.index_notes(searches.minimum)
            )
        if any(end.searches_disagree for pair in ends.values() for end in pair or ()):
            notes += effort_note(searches.options.effort)
        notes += reports.notes(searches.sample, counts)
        region = line or ((lambda: self._region(title)) if d == 2 else None)
        outer, bounded = {label: self._outer(label) for label in ends}, any(each.bounds for each in self.sets)
        return Projection(procedure.label, procedure.alpha, ends, region, notes, counts, log, outer, bounded)

    def owner(self, side: Side) -> Set:
        """The set that has an end."""
        found = min(self.sets, key=lambda each: each.value(side))
        if not found.best:
            raise InputError(
                "This confidence set is empty, so it has no ends. Use method='spur2', or a lower alpha."
            )
        return found

    def _end(self, side: Side) -> End:
        """It is also in doubt if the end of another part is, and lies near it."""
        union, owner, searches = Union(self.sets), self.owner(side), self.procedure.searches
        rivals = [each for each in self.sets if each.best and each.bound(side) < union.goal(side)]
        agreed = all(
            each.confirmed(side, _effort(each.objective, self.procedure).confirmations)
            for each in rivals
            if _contends(each, side, owner.value(side), NEAR_END)
        )
        sound = searches.minimum.complete and not searches.space.blurred(searches.space.origin)
        return owner.objective.end(side, owner, (agreed and sound) or union.proved(side))

    def _outer(self, label: str) -> Outer:
        (low, high), aim, union = self.aims.limits[label], self.aims.numbers[label], Union(self.sets)
        return Outer(max(union.bound(Side(aim, -1)), low), min(-union.bound(Side(aim, 1)), high))

    def _at_best_fit(self) -> tuple[dict[str, int], tuple[str, ...]]:
        """The counts and notes of the test at the point that fits best, which stand for the whole set."""
        searches, method = self.procedure.searches, self.shared.parts[0]
        at = searches.sample.at(searches.minimum.point)
        counts, notes = reports.constant_moments(searches.sample, at)
        if not method.has_verdict(at):
            return counts, notes
        verdict = method.verdict(at, SolveLog())
        return verdict.counts | counts, verdict.notes

    def _at_ends(self) -> tuple[str, ...]:
        """Notes on the critical values at the witnesses."""
        notes: tuple[str, ...] = ()
        for part, each in zip(self.shared.parts, self.sets):
            points = {side: part.sample.at(point) for side, point in each.best.items()}
            own = [at for side, at in points.items() if self.owner(side) is each]
            notes += reports.heavy_tails(part, own, "at an end") + part.unfinished_notes(
                [*points.values()], "at an end"
            )
        return notes

    def _region(self, title: str) -> Region:
        searches = self.procedure.searches
        side = GRID[len(searches.sample.box.free) - 1]
        side = searches.space.affordable(side, searches.sample.work) if side == GRID[0] else side
        exact = [
            each if part is each.objective.method else _new_set(searches, part, self.aims)
            for each, part in zip(self.sets, self.procedure.shared.parts)
        ]
        witnesses = [point for each in self.sets for point in each.best.values()]
        for each in exact:
            each.score(np.array(witnesses))
        return Union(exact).region(title, side, searches.minima)


@dataclass(frozen=True, eq=False)
class SeparateIntervals:
    """For a procedure that has a confidence set for each target, and no joint one."""

    each: dict[str, Intervals]

    def result(self, counts: Named[int]) -> Projection:
        parts = [each.result(counts) for each in self.each.values()]
        searches = next(iter(self.each.values())).procedure.searches
        logs = (found.log for each in self.each.values() for found in each.sets)
        return replace(
            parts[0],
            _ends={label: ends for part in parts for label, ends in part._ends.items()},
            _outer={label: bounds for part in parts for label, bounds in part._outer.items()},
            _region=parts[0]._region if len(searches.sample.box.free) == 1 else None,
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            solves=sum(logs, searches.minimum.log),
        )


def invert_each(procedure: Procedure, aims: Aims, prover: Prover) -> SeparateIntervals:
    """A target's interval does not depend on which others are asked for."""
    box = procedure.searches.sample.box
    own = {label: procedure.for_target(label, each) for label, each in box.targets(aims.sources).items()}
    return SeparateIntervals(
        {
            label: invert(own[label], Aims(box, {label: source}), prover)
            for label, source in aims.sources.items()
        }
    )
