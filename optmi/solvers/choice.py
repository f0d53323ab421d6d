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

    Pass it as ``solver=``, alone or in a mapping from a formulation's name. Without options, the name alone will do.

    Args:
        solver: "highs", "ipopt", "cyipopt", "sqp", "slsqp", or a Pyomo solver or its name.
        **options: The solver's own options.

    Raises:
        InputError: If a built-in solver does not take an option, or ``solver`` is "auto" or not a solver.
        SolverError: If the solver is unknown or not installed.

    Examples:
        >>> import optmi
        >>> optmi.Solver("highs", time_limit=10.0)
        Solver('highs', time_limit=10.0)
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
        else:
            _require_known(solver, ["auto"])
            external.find(solver)

    @property
    def name(self) -> str:
        """The name that results record."""
        return self._solver if isinstance(self._solver, str) else external.name_of(self._solver)

    def compile(self, model: Any) -> Compiled:
        """Turn a Pyomo model into this solver's own form, to be solved many times.

        Args:
            model: A Pyomo ``ConcreteModel``. It is not changed.

        Returns:
            An object whose ``solve(params, start)`` gives a ``Solution``. Each argument maps the name of a mutable
            Param or a Var to its values.

        Raises:
            SolverError: If this solver cannot take the model.
        """
        if self._solver in BUILT_IN:
            return self._module().Compiled(model, self._options)
        interface = external.find(self._solver) if isinstance(self._solver, str) else self._solver
        return external.Compiled(model, self._options, interface)

    def __repr__(self) -> str:
        return f"Solver({', '.join([repr(self.name), *(f'{k}={v!r}' for k, v in self._options.items())])})"

    def _module(self) -> Any:
        return importlib.import_module(f"optmi.solvers.backends.{self._solver}")


def resolve(solver: Any, specials: Iterable[str] = ()) -> Backend | str:
    """A back end, or the name "auto" or that of a special-purpose solver."""
    names = ("auto", *specials)
    if isinstance(solver, str):
        if solver in names:
            return solver
        _require_known(solver, names)
    return solver if isinstance(solver, Backend) else Solver(solver)


def solver_names(solver: Any) -> Any:
    """The user's ``solver=`` in words that are the same in every process."""
    if isinstance(solver, Mapping):
        return sorted((name, solver_names(each)) for name, each in solver.items())
    return (
        repr(solver) if isinstance(solver, str | Solver) else getattr(solver, "name", type(solver).__name__)
    )


def _require_known(solver: str, others: Iterable[str]) -> None:
    if solver not in BUILT_IN and not external.known(solver):
        raise SolverError(str(checks.unknown("solver", solver, (*others, *BUILT_IN, *external.INSTALL))))


class SolverChoice:
    """The solver for each of a family's formulations, checked when the fit is made.

    Args:
        solver: The user's ``solver=``.
        family: The formulations that it is for.
    """

    def __init__(self, solver: Any, family: Family) -> None:
        if isinstance(solver, Mapping):
            for name in solver:
                checks.choice("formulation", name, family)
            self._chosen = {name: resolve(solver.get(name, "auto"), family[name].specials) for name in family}
        else:
            one = resolve(solver, dict.fromkeys(name for entry in family.values() for name in entry.specials))
            # A special-purpose solver leaves the formulations that are not its own to "auto".
            takers = [name for name in family if not isinstance(one, str) or one in family[name].specials]
            self._chosen = {name: one if name in takers else "auto" for name in family}

    def __getitem__(self, formulation: str) -> Backend | str:
        return self._chosen[formulation]
