"""Intervals for a procedure that has a confidence set for each target, and no joint one."""

from dataclasses import replace

from optmi.inequalities.intervals import Intervals
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.proof.prover import Prover
from optmi.inequalities.searches import Searches
from optmi.inputs.named import Named
from optmi.results.projection import Projection
from optmi.search.test import Aims
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog


class SeparateIntervals:
    """It stands in for ``Intervals``. A target's interval does not depend on which others are asked for."""

    def __init__(self, searches: Searches, procedure: Procedure, aims: Aims, prover: Prover) -> None:
        box, self._searches = searches.sample.box, searches
        own = {label: procedure.for_target(label, each) for label, each in box.targets(aims.sources).items()}
        self._each = {
            label: Intervals(searches, own[label], Aims(box, {label: source}), prover)
            for label, source in aims.sources.items()
        }

    def result(self, counts: Named[int]) -> Projection:
        parts = [each.result(counts) for each in self._each.values()]
        first, common = parts[0], self._searches.minimum.log
        return replace(
            first,
            _ends={label: ends for part in parts for label, ends in part._ends.items()},
            _outer={label: bounds for part in parts for label, bounds in part._outer.items()},
            _region=first._region if len(self._searches.sample.box.free) == 1 else None,
            notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            solves=sum((each.log for each in self._each.values()), SolveLog()) + common,
        )

    def formulation(self, name: str, label: str, sign: int) -> Formulation:
        return self._each[label].formulation(name, label, sign)
