"""Which solver may take which of this family's formulations."""

from optmi.errors import SolverError
from optmi.solvers.choice import SolverChoice
from optmi.solvers.protocol import Backend


def require_special(choice: SolverChoice, formulation: str, able: str | None, case: str) -> None:
    """Refuse a special-purpose solver that was named for a set that it cannot take."""
    named = choice[formulation]
    if isinstance(named, str) and named not in ("auto", able):
        other = f"{able!r}, " if able else ""
        raise SolverError(
            f"{named!r} cannot solve {formulation!r} for {case}. Use solver={other}'highs' or 'auto'."
        )


def takes_only_linear_rows(solver: Backend) -> bool:
    """Whether a solver needs the modulus in its Lagrangian form, which moves the distance into the objective."""
    return "highs" in solver.name
