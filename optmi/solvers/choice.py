"""What the user means by ``solver=``."""

import importlib
from collections.abc import Iterable, Mapping
from typing import Any

from optmi.errors import InputError, SolverError
from optmi.inputs import checks
from optmi.solvers.backends import external
from optmi.solvers.catalogue import Family
from optmi.solvers.protocol import Backend, Compiled

BUILT_IN = ("highs", "ipopt", "cyipopt", "sqp", "slsqp")


class Solver:
    """A solver with options, as in ``optmi.Solver("ipopt", max_iter=200)``.

    Args:
        solver: "highs", "ipopt", "cyipopt", "sqp", "slsqp", or a Pyomo solver or its name.
        **options: The solver's own options.
    """

    def __init__(self, solver: Any, /, **options: Any) -> None:
        self._solver, self._options = solver, options
        if not isinstance(solver, str):
            if not (hasattr(solver, "solve") and hasattr(solver, "available")):
                raise InputError(
                    f"solver must be one of {checks.listing(('auto', *BUILT_IN))}, a Pyomo solver or its name, "
                    f"an optmi.Solver, or a mapping from formulation to solver, not {solver!r}."
                )
            if not solver.available(exception_flag=False):
                raise SolverError(
                    f"The Pyomo solver {self.name!r} is not installed. Install it, or use 'auto'."
                )
        elif solver in BUILT_IN:
            self._module().check(options)
        elif solver == "auto":
            raise InputError(
                "Options belong to one solver, not to 'auto'. Name it: Solver('ipopt', tol=1e-8)."
            )
        elif external.known(solver):
            external.find(solver)
        else:
            raise SolverError(str(checks.unknown("solver", solver, ("auto", *BUILT_IN, *external.INSTALL))))

    @property
    def name(self) -> str:
        """The name that results record."""
        return self._solver if isinstance(self._solver, str) else external.name_of(self._solver)

    def compile(self, model: Any) -> Compiled:
        """Turn a Pyomo model into this solver's own form."""
        if not isinstance(self._solver, str):
            return external.Compiled(model, self._options, self._solver)
        if self._solver in BUILT_IN:
            return self._module().Compiled(model, self._options)
        return external.Compiled(model, self._options, external.find(self._solver))

    def __repr__(self) -> str:
        return f"Solver({', '.join([repr(self.name), *(f'{k}={v!r}' for k, v in self._options.items())])})"

    def _module(self) -> Any:
        return importlib.import_module(f"optmi.solvers.backends.{self._solver}")


def resolve(solver: Any, specials: Iterable[str] = ()) -> Backend | str:
    """A back end, or the name "auto" or that of a special-purpose solver."""
    names = ("auto", *specials)
    if isinstance(solver, str) and solver in names:
        return solver
    if isinstance(solver, str) and solver not in BUILT_IN and not external.known(solver):
        raise SolverError(str(checks.unknown("solver", solver, (*names, *BUILT_IN, *external.INSTALL))))
    return solver if isinstance(solver, Backend) else Solver(solver)


class SolverChoice:
    """The solver for each of a family's formulations, checked when the fit is made.

    Args:
        solver: The user's ``solver=``.
        family: The formulations that it is for.
    """

    def __init__(self, solver: Any, family: Family) -> None:
        specials = {name: entry.specials for name, entry in family.items()}
        if isinstance(solver, Mapping):
            for name in solver:
                checks.choice("formulation", name, specials)
            self._chosen = {name: resolve(solver.get(name, "auto"), specials[name]) for name in specials}
        else:
            one = resolve(solver, dict.fromkeys(name for names in specials.values() for name in names))
            self._chosen = {
                n: one if not isinstance(one, str) or one in specials[n] else "auto" for n in specials
            }

    def __getitem__(self, formulation: str) -> Backend | str:
        return self._chosen[formulation]
