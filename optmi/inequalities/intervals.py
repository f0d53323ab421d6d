"""Projection intervals from the confidence sets of a procedure's parts."""

import numpy as np

from optmi.errors import InputError
from optmi.inequalities import cautions, exports, reports
from optmi.inequalities.method import Method
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.projection.confidence_set import ConfidenceSet
from optmi.inequalities.proof.prover import Prover
from optmi.inequalities.searches import Searches
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.results.projection import End, Outer, Projection
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.search.proof import Ends
from optmi.search.test import Aims, Side
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

INWARD = 1e-3  # of the way to the box's centre: a step that shows whether a target uses a parameter
NEAR_END = 0.1  # of a width: about the most by which the local ends of one set differ
PICTURED = 2  # the most parameters of a set that has a ``region``


class Intervals:
    """The searches behind one call of ``project``, or of ``identified_set`` when there is no procedure."""

    def __init__(self, searches: Searches, procedure: Procedure | None, aims: Aims, prover: Prover) -> None:
        self._searches, self._procedure, self._box, self.aims = searches, procedure, searches.sample.box, aims
        sides = [Side(aim, sign) for aim in aims.wanted for sign in (-1, 1)]
        # A proof or a picture of the set needs the test at every theta. Ends alone need it only there.
        if procedure and len(self._box.free) > PICTURED and not prover.takes_cells(searches.sample):
            self._procedure = procedure.sparing()
        parts = (
            self._procedure.shared.parts
            if self._procedure
            else [searches.level_set(searches.relaxation, searches.tau)]
        )
        if not parts[0].allows_constant:
            searches.refuse_constant()
        self._sets = [self._search(part, at) for at, part in enumerate(parts)]
        for each, rival in zip(self._sets, [None, *self._sets]):
            if rival and rival.trail.found and all(map(rival.trail.on_box, sides)):
                break  # the first part fills the ranges
            if not prover.solves(each, searches.seeds, sides):
                each.outline(searches.seeds, aims.wanted).deepen(aims.wanted, rival)
        if procedure and self._procedure is not procedure and self._sets[0].test.method.relative:
            self._make_good(procedure)
        prover.close(self._sets, sides, searches.workers.progress)
        self._union, self._proof_notes = Ends(self._sets), prover.notes(self._sets, sides)
        self._found = [each for each in self._sets if each.trail.found]
        sides = sides if self._found else []
        self._owners = {side: max(self._found, key=lambda each: each.trail.gain(side)) for side in sides}
        self._witnesses = {side: self._witness(side) for side in sides}
        self._ends = {side: self._end(side) for side in sides}

    @property
    def log(self) -> SolveLog:
        """The solves of these searches alone."""
        return sum((each.trail.log for each in self._sets), SolveLog())

    def result(self, counts: Named[int]) -> Projection:
        searches, procedure = self._searches, self._procedure
        ends = {
            label: (self._ends[Side(aim, -1)], self._ends[Side(aim, 1)]) if self._found else None
            for label, aim in self.aims.numbers.items()
        }
        log = (procedure.shared.log if procedure else SolveLog()) + self.log
        if not (procedure and procedure.robust):
            log += searches.minimum.log
        notes: tuple[str, ...]
        if procedure is None:
            label, alpha = "Identified set estimate", None
            notes = (
                "These estimate the misspecification-robust identified set. They are not confidence intervals.",
            )
            notes += reports.index_notes(searches.index)
        else:
            label, alpha = procedure.label, procedure.alpha
            typical, remarks = self._at_best_fit(procedure.shared.parts[0])
            counts = reports.counts(counts | typical, procedure.shared.unsolved)
            notes = (*procedure.shared.notes, *remarks, *self._at_ends(procedure), *self._readings(procedure))
            notes += self._proof_notes
            notes += () if procedure.robust or self._found else reports.index_notes(searches.minimum)
        notes += reports.notes(searches.sample, counts)
        title = label if alpha is None else f"{label} {percent(alpha)}"
        region = (lambda: self._region(title)) if 0 < len(self._box.free) <= PICTURED else None
        bounded = any(each.trail.bounds for each in self._sets)
        outer = {label: self._outer(label) for label in ends}
        return Projection(label, alpha, ends, region, notes, counts, log, outer, bounded)

    def formulation(self, name: str, label: str, sign: int) -> Formulation:
        if not self._found:
            raise InputError(
                "This confidence set is empty, so it has no ends. Use method='spur2', or a lower alpha."
            )
        if not self._box.free:
            raise InputError("No search lies behind this end: the model has no free parameter to move.")
        side = Side(self.aims.numbers[label], sign)
        return exports.end(name, self._owners[side], side, self._witnesses[side], label)

    def _search(self, part: Method, number: int) -> ConfidenceSet:
        """A search, not yet begun, for one part of the procedure."""
        searches, procedure = self._searches, self._procedure
        question = (
            (procedure and procedure.outline, self.aims.outline()) if searches.workers.checkpoint else ()
        )
        return searches.confidence_set(part, self.aims.extra, number, question)

    def _make_good(self, procedure: Procedure) -> None:
        """Do the work that was spared and matters at the ends. Move those at which it raises the critical value."""
        ends: list[Array] = []
        while True:
            earlier = self._sets[0]
            ends += [each.point for each in earlier.trail.found]
            self._procedure = procedure.sparing(tuple(ends))
            self._sets[0] = search = self._search(self._procedure.shared.parts[0], 0)
            if not search.take_over(earlier, self.aims.wanted):
                return

    def _witness(self, side: Side) -> Array:
        """The best point, moved onto the end of its parameter's range if a solver stopped a hair inside."""
        box, owner, aim = self._box, self._owners[side], side.aim
        best = owner.trail.best(side).point
        if aim >= len(box.free) or box.free[aim] not in owner.test.frame.on_edge(best):
            return best
        point = best.copy()
        point[aim] = (box.upper if side.sign > 0 else box.lower)[aim]
        short = 0 < abs(point[aim] - best[aim]) < box.width[aim] / 2  # not at the other end
        return point if short and owner.test.accepts(point, owner.trail.log) else best

    def _end(self, side: Side) -> End:
        box, owner, point = self._box, self._owners[side], self._witnesses[side]
        value = float(owner.test.values(point)[side.aim])
        inward = (
            INWARD * (box.centre - point) * np.equal(box.free, name)
            for name in owner.test.frame.on_edge(point)
        )
        on_boundary = any(owner.test.values(point + step)[side.aim] != value for step in inward)
        # The end is also in doubt if that of another part is, and lies near it.
        rivals = [each for each in self._found if each.trail.outer(side) > self._union.goal(side)]
        doubted = [
            each for each in rivals if each.contends(side, owner, NEAR_END) and not each.confirmed(side)
        ]
        confirmed = not doubted and self._searches.minimum.complete
        return End(value, box.theta(point), on_boundary, not (confirmed or self._union.proved(side)))

    def _outer(self, label: str) -> Outer:
        (low, high), aim = self.aims.limits[label], self.aims.numbers[label]
        lower, upper = self._union.outer(Side(aim, -1)), self._union.outer(Side(aim, 1))
        return Outer(max(-lower, low), min(upper, high))

    def _at_best_fit(self, method: Method) -> tuple[dict[str, int], tuple[str, ...]]:
        """The counts and notes of the test at the point that fits best, which stand for the whole set."""
        sample = self._searches.sample
        at = sample.at(self._searches.minimum.point)
        counts, notes = cautions.constant_moments(sample, at)
        if not method.has_verdict(at):
            return counts, notes
        verdict = method.verdict(at, SolveLog())
        return verdict.counts | counts, verdict.notes

    def _at_ends(self, procedure: Procedure) -> tuple[str, ...]:
        """Notes on the critical values at the witnesses."""
        notes: tuple[str, ...] = ()
        for each in self._found:
            own = [side for side, owner in self._owners.items() if owner is each]
            points = [self._searches.sample.at(each.trail.best(side).point) for side in own or self._owners]
            notes += cautions.heavy_tails(each.test.method, points, "at an end") if own else ()
            notes += procedure.unsolved_notes(points, "at an end") if each is self._sets[0] else ()
        return notes

    def _readings(self, procedure: Procedure) -> tuple[str, ...]:
        if not self._found:
            return (procedure.if_empty,)
        pieces = len(self._region("").pieces) if len(self._box.free) == 1 else 1
        return (
            (f"The set has gaps: it is {pieces} separate pieces, which .region lists.",) if pieces > 1 else ()
        )

    def _region(self, title: str) -> Region:
        """Every point that a part tested. One that it rejected is put to the other part."""
        points, accepted = [], []
        for each in self._sets:
            each.map_out()
            others = [other.test for other in self._sets if other is not each]
            for point, verdict, _ in each.trail.verdicts:
                points.append(point)
                accepted.append(verdict or any(other.accepts(point, SolveLog()) for other in others))
        return Region(title, self._box.free, np.array(points), np.array(accepted))
