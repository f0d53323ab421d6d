"""Which proof a confidence set gets, how much it may cost, and what the result says of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.method import Method
from optmi.inequalities.projection.confidence_set import ConfidenceSet
from optmi.inequalities.proof.narrowing import narrow
from optmi.inequalities.proof.selections import solve_exactly
from optmi.inequalities.sample.base import Sample
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.search.proof import Ends, Proof
from optmi.search.test import Side

BUDGET = 50_000  # cells or nodes under prove=True: a minute or so
EXACT = 1e-4  # of an interval's width: a search could gain no more than this
# What "auto" takes on. Past these sizes a proof of that cost seldom closes.
AUTO_NODES, AUTO_NODE_MOMENTS = 20_000, 200
AUTO_CELLS, AUTO_PARAMETERS, AUTO_AFFINE_PARAMETERS = 1_500, 2, 3


@dataclass(frozen=True)
class Prover:
    """The user's ``prove`` and ``budget``."""

    prove: bool | str = "auto"
    budget: int = BUDGET

    @classmethod
    def parse(cls, prove: Any, budget: Any) -> "Prover":
        prove = (
            checks.choice("prove", prove, ("auto",))
            if isinstance(prove, str)
            else checks.flag("prove", prove)
        )
        if budget is not None and prove is not True:
            raise InputError("budget is the most cells that a proof may examine. Pass it with prove=True.")
        return cls(prove, BUDGET if budget is None else checks.integer("budget", budget, 2))

    def refuse_untraced(self, sample: Sample) -> None:
        if self.prove is True and not sample.exact:
            raise InputError(
                f"prove=True needs the moments as expressions in theta, and these are solved numerically, because "
                f"{sample.reason}. Rewrite them so that they trace, or leave prove out for ends from a search."
            )

    def solves(self, search: ConfidenceSet, seeds: Array, sides: Sequence[Side]) -> bool:
        """Find a set's ends exactly, if its moments allow. Return whether that leaves nothing to search for."""
        test, auto = search.test, self.prove == "auto"
        if self.prove and not search.dim:  # there is one theta
            search.trail.judge(seeds)
            for side in sides:
                search.trail.bound(side, search.trail.gain(side) if search.trail.found else -np.inf)
            return True
        affine = test.space.affine and test.targets.affine
        if not (self.prove and affine and test.method.stepwise) or test.method.unprovable:
            return False
        if auto and test.selects and len(test.method.columns) > AUTO_NODE_MOMENTS:
            return False
        solve_exactly(search, seeds, sides, AUTO_NODES if auto else self.budget)
        return all(Ends([search]).proved(side, EXACT) for side in sides)

    def close(self, searches: Sequence[ConfidenceSet], sides: Sequence[Side], show: bool) -> None:
        """Bound, by cells, each of a union's sets that may still reach beyond the union's ends."""
        ends = Ends(searches)
        for search in searches:
            traced = [side for side in sides if side.aim < search.dim or not search.test.targets.reason]
            left = [side for side in traced if search.trail.outer(side) > ends.goal(side)]
            if left and self.takes_cells(search.test.space.sample) and not _obstacle(search.test.method):
                Proof(search, narrow, ends, left).run(self.budget if self.prove is True else AUTO_CELLS, show)

    def notes(self, searches: Sequence[ConfidenceSet], sides: Sequence[Side]) -> tuple[str, ...]:
        """What the bounds take as given, and why an end is open."""
        methods, notes = [each.test.method for each in searches], []
        if any(each.trail.bounds for each in searches):
            notes.append(_given(methods))
        obstacle = next(filter(None, map(_obstacle, methods)), "")
        if all(map(Ends(searches).proved, sides)) or not self.prove or not methods[0].sample.exact:
            return tuple(notes)
        if self.prove == "auto":
            return (*notes, *(() if obstacle else ("prove=True tries harder to prove the ends.",)))
        if obstacle:
            return (*notes, f"There is no proof for this test: {obstacle}.")
        if reason := searches[0].test.targets.reason:
            notes.append(f"Only parameters have outer bounds here, since {reason}.")
        return (
            *notes,
            f"Some ends stayed open within the budget of {self.budget:,} cells. A larger budget= may close them, "
            "unless a moment's variance can vanish in the gap.",
        )

    def takes_cells(self, sample: Sample) -> bool:
        small = len(sample.box.free) <= (AUTO_AFFINE_PARAMETERS if sample.affine else AUTO_PARAMETERS)
        return self.prove is True or bool(self.prove and sample.cheap and small)


def _obstacle(method: Method) -> str:
    """Why cells cannot bound a method's set, if they cannot."""
    if (method.correlated or method.statistic.correlated) and not method.sample.additive:
        return (
            "it reads the moments' correlations, which move with theta. Try method='gms' with statistic='mmm'"
        )
    if method.statistic.correlated and method.sample.equalities:
        return "a quadratic form in equalities has no simple least value over a cell. Try statistic='mmm'"
    return method.unprovable


def _given(methods: Sequence[Method]) -> str:
    more = "".join(f" It also takes {each.given}." for each in methods if each.given)
    return f"A proof takes as given these draws, the parameters' ranges and the solvers' tolerances.{more}"
