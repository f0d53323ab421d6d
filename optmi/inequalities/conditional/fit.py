"""The fit of a conditional model: the usual one, with Andrews and Shi's tests in place of the others."""

from dataclasses import replace
from typing import Any, NoReturn

from optmi.errors import InputError
from optmi.inequalities.conditional.tests import ConditionalGMS, ConditionalPA
from optmi.inequalities.fit import InequalityFit, Targets
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.procedure import Procedure, Request
from optmi.inequalities.misspecification import Misspecification
from optmi.inequalities.proof.prover import Prover
from optmi.inputs import checks
from optmi.results.projection import Projection
from optmi.solvers.formulation import Formulation

TESTS = {"gms": ConditionalGMS, "pa": ConditionalPA}


class ConditionalProcedure(Procedure):
    if_empty = "An empty set is evidence that the model is misspecified."


class ConditionalFit(InequalityFit):
    """An ``InequalityFit`` of a model with ``conditioning=``. ``test`` and ``project`` take "gms" or "pa"."""

    def misspecification(self, alpha: float = 0.05) -> Misspecification:
        """Refused: the index has no theory for conditional moments."""
        _refuse("The misspecification index")

    def influence(self, groups: Any = None) -> NoReturn:
        """Refused: the index has no theory for conditional moments."""
        _refuse("The misspecification index")

    def identified_set(self, *, targets: Targets = None, slack: float | None = None) -> Projection:
        """Refused: the estimate has no theory for conditional moments."""
        _refuse("The estimate of the identified set")

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return ("projection",)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """The program of one end, as in ``InequalityFit``. It holds near that end only, so it cannot be written."""
        return super().formulation(
            checks.choice("formulation", name, self.formulations), **{"method": "gms"} | keywords
        )

    def _is_gcc(self, method: Any, **options: Any) -> bool:
        if super()._is_gcc(method, **options):
            _refuse("The method 'gcc'")
        return False

    def _pointer(self, result: Projection) -> tuple[str, ...]:
        return ()

    def _request(self, method: Any, statistic: Any = None, *options: Any, **more: Any) -> Request:
        if checks.choice("method", method, registry.METHODS) not in TESTS:
            _refuse(f"The method {method!r}")
        request = super()._request(method, "mmm" if statistic is None else statistic, *options, **more)
        return replace(request, method=TESTS[method], procedure=ConditionalProcedure)

    def _intervals(self, request: Request, targets: Targets, prover: Prover) -> Any:
        if prover.prove is True:
            raise InputError(
                "There is no proof for conditional moments. Leave prove out for ends from a search."
            )
        return super()._intervals(request, targets, prover)


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what} has no theory for moments that hold given covariates. With conditioning=, use test or project "
        "with method='gms' or 'pa'."
    )
