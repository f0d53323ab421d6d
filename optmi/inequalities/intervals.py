"""Projection intervals from the confidence sets of a procedure's parts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities import cautions, reports
from optmi.inequalities.methods.base import Method
from optmi.inequalities.procedure import Procedure
from optmi.inequalities.projection.climb import Witness
from optmi.inequalities.projection.confidence_set import ConfidenceSet
from optmi.inequalities.searches import Searches
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Target
from optmi.results.projection import End, Projection
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

SIGNS = {"lower": -1, "upper": 1}


class Projected:
    """The searches behind one call of ``project``, or of ``identified_set`` when there is no procedure.

    ``sources`` gives, for each label in ``targets``, the parameter's name or the function that the user passed.
    """

    def __init__(
        self,
        searches: Searches,
        procedure: Procedure | None,
        targets: Mapping[str, Target],
        sources: Mapping[str, Any],
    ) -> None:
        self._searches, self._procedure, self._box = searches, procedure, searches.sample.box
        parts = procedure.parts if procedure else [searches.level_set(searches.relaxation, searches.tau)]
        if not parts[0].allows_constant:
            searches.refuse_constant()
        free = self._box.free
        extra: dict[str, Target] = {}
        self._numbers: dict[str, int] = {}
        for label, target in targets.items():
            if isinstance(sources[label], str) and sources[label] in free:
                self._numbers[label] = free.index(sources[label])
            else:
                self._numbers[label] = len(free) + len(extra)
                extra[f"{label} (target)" if label in free else label] = target
        wanted = sorted(set(self._numbers.values()))
        self._sets: list[ConfidenceSet] = []
        for part in parts:
            found = searches.confidence_set(part, extra).outline(searches.seeds, wanted)
            self._sets.append(found.deepen(wanted, self._sets[0] if self._sets else None))

    def result(self, counts: Named[int]) -> Projection:
        searches, procedure = self._searches, self._procedure
        empty = not any(each.found for each in self._sets)
        ends = {
            label: None if empty else (self._end(label, -1), self._end(label, 1)) for label in self._numbers
        }
        log = sum((each.log for each in self._sets), procedure.shared.log if procedure else SolveLog())
        if not (procedure and procedure.robust):
            log += searches.minimum.log
        notes: tuple[str, ...]
        if procedure is None:
            notes = (
                "These estimate the misspecification-robust identified set. They are not confidence intervals.",
            )
            notes += reports.index_notes(searches.index)
            label, alpha = "Identified set estimate", None
        else:
            typical, remarks = self._at_best_fit(procedure.parts[0])
            counts = reports.counts(counts | typical, procedure.shared.unsolved)
            notes = (*procedure.shared.notes, *remarks, *self._at_ends(procedure), *self._readings(empty))
            notes += () if procedure.robust or not empty else reports.index_notes(searches.minimum)
            label, alpha = procedure.label, procedure.alpha
        notes += cautions.rare_moments(searches.sample, searches.sample.at(searches.space.origin))
        region = (lambda: self._region(label, alpha)) if len(self._box.free) in (1, 2) else None
        return Projection(
            label, alpha, ends, region, (*notes, *reports.notes(searches.sample, counts)), counts, log
        )

    def formulation(self, label: str, side: str) -> Formulation:
        if not any(each.found for each in self._sets):
            raise InputError(
                "This confidence set is empty, so it has no ends. Use method='spur2', or a lower alpha."
            )
        end = self._numbers[label], SIGNS[side]
        owner = self._owner(*end)
        found = owner.solve_of(end) if self._box.free else None
        if found is None:
            raise InputError("No search lies behind this end: the model has no free parameter to move.")
        solved = owner.climber.targets(found.point)[end[0]]
        reported = self._rounded_out(owner, *end).values[end[0]]
        description = (
            f"The {side} end of {label!r} under {owner.climber.method.label}. This solve gave {solved:.10g}. "
            f"The end reported, whose witness the exact test accepts, is {reported:.10g}."
        )
        if found.excess > 1e-6:
            description += (
                " The objective also holds the price of a positive excess, so read the end from theta."
            )
        return owner.climber.formulation(found, *end, description)

    def _owner(self, target: int, sign: int) -> ConfidenceSet:
        return max(
            (each for each in self._sets if each.found),
            key=lambda each: sign * each.best((target, sign)).values[target],
        )

    def _end(self, label: str, sign: int) -> End:
        target = self._numbers[label]
        owner = self._owner(target, sign)
        witness = self._rounded_out(owner, target, sign)
        disagree = not (owner.confirmed((target, sign)) and self._searches.minimum.complete)
        return End(
            float(witness.values[target]),
            self._box.theta(witness.point),
            self._on_box(owner, target, witness.point),
            disagree,
        )

    def _rounded_out(self, owner: ConfidenceSet, target: int, sign: int) -> Witness:
        """The best witness, moved onto the end of its parameter's range if a solver stopped a hair inside."""
        box, witness = self._box, owner.best((target, sign))
        if target >= len(box.free) or box.free[target] not in self._searches.space.frame.on_edge(
            witness.point
        ):
            return witness
        point = witness.point.copy()
        point[target] = (box.upper if sign > 0 else box.lower)[target]
        short = 0 < abs(point[target] - witness.point[target]) < box.width[target] / 2  # not at the other end
        return owner.climber.witness(point) if short and owner.climber.accepts(point, owner.log) else witness

    def _on_box(self, owner: ConfidenceSet, target: int, point: Array) -> bool:
        """Whether the target depends on a parameter that lies on an end of its range."""
        box, values = self._box, owner.climber.targets
        for name in self._searches.space.frame.on_edge(point):
            inward = np.where(np.array(box.free) == name, 1e-3 * (box.centre - point), 0.0)
            if values(point + inward)[target] != values(point)[target]:
                return True
        return False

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
        ends = [(target, sign) for target in self._numbers.values() for sign in (-1, 1)]
        notes: tuple[str, ...] = ()
        for each in (each for each in self._sets if each.found):
            method, own = each.climber.method, [end for end in ends if self._owner(*end) is each]
            points = [self._searches.sample.at(each.best(end).point) for end in own or ends]
            notes += cautions.heavy_tails(method, points, "at an end") if own else ()
            notes += procedure.unsolved_notes(points, "at an end") if each is self._sets[0] else ()
        return notes

    def _readings(self, empty: bool) -> tuple[str, ...]:
        if empty:
            return (
                "An empty set is evidence that the model is misspecified. See fit.misspecification() and SPUR2.",
            )
        if len(self._box.free) == 1 and len(pieces := self._region("", None).pieces) > 1:
            return (f"The set has gaps: it is {len(pieces)} separate pieces, which .region lists.",)
        return ()

    def _region(self, label: str, alpha: float | None) -> Region:
        """Every point that a part tested. One that it rejected is put to the other part."""
        points, accepted = [], []
        for each in self._sets:
            each.map_out()
            flags = each.scan.accepted.copy()
            for other in (other for other in self._sets if other is not each and other.found):
                flags[~flags] = [
                    other.climber.accepts(point, SolveLog()) for point in each.scan.points[~flags]
                ]
            points.append(each.scan.points)
            accepted.append(flags)
        title = label if alpha is None else f"{label} {percent(alpha)}"
        return Region(title, self._box.free, np.concatenate(points), np.concatenate(accepted))
