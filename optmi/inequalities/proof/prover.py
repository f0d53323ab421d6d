"""Which proof a confidence set gets, how much it may cost, and what the result says of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from optmi.errors import InputError
from optmi.inequalities.ends import ConfidenceSet
from optmi.inequalities.method import Method
from optmi.inequalities.proof.cells import bound_by_cells
from optmi.inequalities.proof.selections import solve_exactly
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.separable import Separable
from optmi.inputs import checks
from optmi.resampling.parallel import Workers
from optmi.search.ends import Union
from optmi.search.minimise import Archive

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

    def solves(self, found: Archive[ConfidenceSet], workers: Workers) -> bool:
        """Find a set's ends exactly, if its moments allow. Return whether that leaves nothing to search for."""
        test, method, auto = found.objective, found.objective.method, self.prove == "auto"
        if self.prove and not test.minima.size:  # there is one theta
            found.bounds |= {side: found.value(side) for side in found.goals}
            return True
        if (
            not (self.prove and test.space.affine and method.stepwise and test.targets.affine)
            or method.unprovable
        ):
            return False
        selects = method.guide(method.sample.at(test.frame.origin)).selects
        if auto and selects and len(method.columns) > AUTO_NODE_MOMENTS:
            return False
        solve_exactly(found, AUTO_NODES if auto else self.budget, workers)
        return all(Union([found]).proved(side, EXACT) for side in found.goals)

    def close(self, sets: Sequence[Archive[ConfidenceSet]], workers: Workers) -> None:
        """Bound, by cells, each of a union's sets that may still reach beyond the union's ends."""
        union, budget = Union(sets), self.budget if self.prove is True else AUTO_CELLS
        for number, found in enumerate(sets):
            test = found.objective
            if self.takes_cells(test.space.sample) and not _obstacle(test.method):
                traced = [
                    side for side in found.goals if side.aim < test.minima.shape[1] or not test.targets.reason
                ]
                if left := [side for side in traced if found.bound(side) < union.goal(side)]:
                    bound_by_cells(found, union, left, budget, workers.within(number))

    def notes(self, sets: Sequence[Archive[ConfidenceSet]]) -> tuple[str, ...]:
        """What the bounds take as given, and why an end is open."""
        methods, notes = [each.objective.method for each in sets], []
        if any(each.bounds for each in sets):
            notes.append(_given(methods))
        obstacle = next(filter(None, map(_obstacle, methods)), "")
        if all(map(Union(sets).proved, sets[0].goals)) or not self.prove or not methods[0].sample.exact:
            return tuple(notes)
        if self.prove == "auto":
            return (*notes, *(() if obstacle else ("prove=True tries harder to prove the ends.",)))
        if obstacle:
            return (*notes, f"There is no proof for this test: {obstacle}.")
        if reason := sets[0].objective.targets.reason:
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
    if isinstance(method.sample, Separable) and not method.sample.products_fit:
        return "the moments have too many terms for so many draws. Try fewer draws"
    return method.unprovable


def _given(methods: Sequence[Method]) -> str:
    more = "".join(f" It also takes {each.given}." for each in methods if each.given)
    return f"A proof takes as given these draws, the parameters' ranges and the solvers' tolerances.{more}"
