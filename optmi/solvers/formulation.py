"""A formulation as the user sees it: a Pyomo model to read, edit, solve and write."""

import dataclasses
import html
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

from optmi import progress
from optmi.errors import InputError, OptmiError, SolverError, warn
from optmi.solvers import saddles
from optmi.solvers.backends import external
from optmi.solvers.choice import BUILT_IN, Solver, resolve
from optmi.solvers.files import export
from optmi.solvers.files.written import Written
from optmi.solvers.protocol import Arrays, Solution, Special
from optmi.solvers.reading import edits, layout, linear
from optmi.solvers.reading.graph import BUILDING
from optmi.solvers.reading.restated import with_objective_unit
from optmi.solvers.reading.smooth import SmoothProgram


@dataclass(frozen=True, repr=False, eq=False)
class Formulation:
    """The program behind a number. It is the user's own copy: editing it leaves the fit unchanged.

    It comes from ``fit.formulation(name)``, and ``fit.formulations`` lists the names.

    Attributes:
        name: The formulation's name.
        model: A Pyomo ``ConcreteModel``, holding the start values of the solve that was reported.
        description: Which solve this is, and how its objective relates to the number reported.

    Examples:
        A mean must lie above 1 and below 0. The index is the least violation, in standard deviations.

        >>> import optmi
        >>> model = optmi.MomentInequalities(
        ...     lambda w, theta: {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]},
        ...     {"low": [0, 2] * 5, "high": [-1, 1] * 5},
        ...     {"mu": (-5, 5)},
        ... )
        >>> index = model.fit().formulation("index")
        >>> index.kind, round(index.solve().objective, 3)
        ('LP', 0.5)
        >>> index.model.theta["mu"].setlb(0.8)
        >>> round(index.solve().objective, 3)
        0.8
    """

    name: str
    model: Any
    description: str = ""
    _build: Callable[[], Any] | None = None
    _specials: tuple[Special, ...] = ()
    _unwritable: str = ""

    @property
    def kind(self) -> str:
        """The class of the model as it stands: "LP", "MILP", "QP", "MIQP", "NLP" or "MINLP"."""
        return linear.kind(self.model)

    def solve(self, solver: Any = "auto") -> Solution:
        """Solve the model as it stands, by the solver named. The model itself is not changed.

        If a local solver stops with a better point nearby, as at a saddle, it starts again from that point.

        Args:
            solver: A solver's name, an ``optmi.Solver``, a Pyomo solver, or a back end of your own. "auto" is
                HiGHS for a linear or convex quadratic model, and otherwise Ipopt.

        Returns:
            The solution. An infeasible or unbounded model, or a failed solve, is its ``status``.

        Raises:
            SolverError: If the solver is missing or cannot take the model. A special-purpose one takes no edit
                beyond the Params.
            InputError: If the model does not have exactly one active objective.

        Examples:
            >>> import optmi
            >>> model = optmi.MomentInequalities(
            ...     lambda w, theta: {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]},
            ...     {"low": [0, 2] * 5, "high": [-1, 1] * 5},
            ...     {"mu": (-5, 5)},
            ... )
            >>> index = model.fit().formulation("index")
            >>> found = index.solve("ipopt")
            >>> found.status, round(found.values["theta[mu]"], 3)
            ('optimal', 0.5)
        """
        specials = {special.name: special for special in self._specials}
        chosen = resolve(solver.get(self.name, "auto") if isinstance(solver, Mapping) else solver, specials)
        if chosen == "auto":
            return self._solve_by_default()
        if isinstance(chosen, str):
            return self._solve_specially(specials[chosen])
        try:
            with BUILDING:
                model = with_objective_unit(self.model) if isinstance(chosen, Solver) else self.model
                compiled = chosen.compile(model)

            def from_start(start: Arrays) -> Solution:
                return run(chosen.name, lambda: compiled.solve({}, start))

            found = from_start({})
            if found.status == "optimal" and self._may_stop_at_a_saddle(chosen):
                return saddles.settle(model, found, from_start)
            return found
        except SolverError as error:
            raise SolverError(f"For {self.name!r}: {error}", self) from None

    def write(self, path: str | os.PathLike[str]) -> Written:
        """Write the model as ``.lp``, ``.mps`` or ``.nl``, by the path's ending.

        Where other solvers need it, the objective is negated or scaled, or a variable is put in other units. That
        gives an ``OptmiWarning``.

        Args:
            path: The file, in a folder that exists. A failure leaves an existing file as it was.

        Returns:
            A dict of the full name of each variable and row, by its label in the file. Its ``objective_factor``,
            ``rescaled`` and ``notes`` record any such change. The file's comments say the same.

        Raises:
            InputError: If the ending is another, the format cannot hold the model, the file cannot be written, or
                the moment function does not trace.
            SolverError: If the model has a component that the file would leave out.

        Examples:
            >>> import pathlib, tempfile
            >>> import optmi
            >>> model = optmi.MomentInequalities(
            ...     lambda w, theta: {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]},
            ...     {"low": [0, 2] * 5, "high": [-1, 1] * 5},
            ...     {"mu": (-5, 5)},
            ... )
            >>> index = model.fit().formulation("index")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     written = index.write(pathlib.Path(folder, "index.lp"))
            >>> written["theta(mu)"], written.objective_factor
            ('theta[mu]', 1.0)
        """
        if self._unwritable:
            raise InputError(f"{self.name!r} cannot be written to a file: {self._unwritable}")
        with progress.bar(None, f"writing {self.name}"), BUILDING:
            written = export.write(self.model, path)
        if written.notes:
            more = " The rest are in .notes." if len(written.notes) > 3 else ""
            warn(
                f"{self.name!r} was restated so that other solvers find its solution. {' '.join(written.notes[:3])}"
                f"{more} Undo that with .objective_factor and .restore of what write returns."
            )
        return written

    def summary(self) -> str:
        """The model's class and size, and which solve it is."""
        sizes = f"{self.model.nvariables():,} variables and {self.model.nconstraints():,} constraints"
        return f"Formulation {self.name!r}: {self.kind} with {sizes}. {self.description}".strip()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.summary())}</p>"

    def _may_stop_at_a_saddle(self, solver: Any) -> bool:
        """HiGHS takes only convex programs. Discrete ones, and a user's own back end, are beyond our check."""
        if not isinstance(solver, Solver) or solver.name == "highs" or self.kind not in ("QP", "NLP"):
            return False
        return next(self.model.component_data_objects(pyo.SOSConstraint, active=True), None) is None

    def _solve_by_default(self) -> Solution:
        kind = self.kind
        if kind == "QP":
            try:
                solution = self.solve("highs")
            except SolverError:  # not convex
                return self.solve("ipopt")
            return self.solve("ipopt") if solution.status in ("failed", "limit") else solution
        if kind in ("MIQP", "MINLP"):
            raise SolverError(f"None of optmi's solvers takes a {kind}. Pass a Pyomo solver that does.", self)
        return self.solve("ipopt" if kind == "NLP" else "highs")

    def _solve_specially(self, special: Special) -> Solution:
        """The algorithm reads the Params alone, so any other edit would be ignored. Refuse rather than that."""
        params = layout.read_params(self.model)
        with BUILDING:
            if self._build is None or _structure(self._build()) != _structure(self.model):
                raise SolverError(
                    f"{special.name!r} solves {self.name!r} only as optmi wrote it, and this model was edited "
                    "beyond its Params. Use solver='highs' or 'ipopt'.",
                    self,
                )
            edits.refuse_ordered_sets(self.model, repr(special.name))
            program = SmoothProgram(self.model, special.name, integers=True)
        solution = run(special.name, lambda: special.run(params))
        if solution.status != "optimal" or set(solution.arrays) != set(program.layout.variables.slices):
            return solution
        x = program.layout.to_solver(program.layout.variables.filled(program.layout.start, solution.arrays))
        checked = program.conclude(program.instance({}, {}), "optimal", x, solution.message)
        return dataclasses.replace(checked, solver=solution.solver, seconds=solution.seconds)


def run(name: str, attempt: Callable[[], Solution]) -> Solution:
    """Time one solve and sign it. A solver's own crash is a failed solve, which the caller can retry."""
    began = time.perf_counter()
    try:
        solution = attempt()
    except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
        solution = Solution("failed", message=f"{type(error).__name__}: {error}")
    if solution.status == "optimal" and not np.isfinite(solution.objective):
        solution = Solution("failed", message=f"reported as optimal, with objective {solution.objective}")
    return dataclasses.replace(solution, solver=name, seconds=time.perf_counter() - began)


def compare_solvers(formulation: Formulation, solvers: Iterable[Any] | None = None) -> pd.DataFrame:
    """Solve one formulation with several solvers. One that is missing, unsuitable or fails is a row too.

    Args:
        formulation: From ``fit.formulation``.
        solvers: Anything that ``solver=`` takes. By default the built-in back ends, the formulation's
            special-purpose solvers, GLPK, CBC and POUNCE.

    Returns:
        A row for each solver: ``status``, ``objective``, ``violation`` as recomputed by optmi, ``seconds``
        and ``message``.

    Raises:
        InputError: If ``formulation`` is not a ``Formulation``.

    Examples:
        >>> import optmi
        >>> model = optmi.MomentInequalities(
        ...     lambda w, theta: {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]},
        ...     {"low": [0, 2] * 5, "high": [-1, 1] * 5},
        ...     {"mu": (-5, 5)},
        ... )
        >>> index = model.fit().formulation("index")
        >>> optmi.compare_solvers(index, ["highs", "ipopt"])["objective"].round(4).to_dict()
        {'highs': 0.5, 'ipopt': 0.5}
    """
    if not isinstance(formulation, Formulation):
        raise InputError(
            f"compare_solvers takes a result of fit.formulation(name), not {type(formulation).__name__}."
        )
    specials = [special.name for special in formulation._specials]
    if solvers is None:
        solvers = [*BUILT_IN, *specials, *external.INSTALL]
    listed = list(solvers) if isinstance(solvers, Iterable) and not isinstance(solvers, str) else [solvers]
    names = [each if isinstance(each, str) else getattr(each, "name", repr(each)) for each in listed]
    rows = progress.mapped(lambda each: _compared(formulation, each, specials), listed, "solvers")
    columns = ["status", "objective", "violation", "seconds", "message"]
    return pd.DataFrame(rows, index=pd.Index(names, name="solver"), columns=columns)


def _compared(formulation: Formulation, solver: Any, specials: list[str]) -> tuple[Any, ...]:
    refusal = "unavailable"
    try:
        chosen = resolve(solver, specials)
        refusal = "unsuitable"
        found = formulation.solve(chosen)
    except Exception as error:
        return refusal if isinstance(error, OptmiError) else "failed", np.nan, np.nan, np.nan, str(error)
    return found.status, found.objective, found.violation, found.seconds, found.message


def _structure(model: Any) -> list[Any]:
    """Everything about a model but the values of its mutable Params and its start values."""
    members = model.component_data_objects((pyo.Var, pyo.Param, pyo.Expression))
    names = {id(each): each.name for each in members if hasattr(each, "name")}

    def tokens(expression: Any) -> Iterator[Any]:
        """In prefix order. A named Expression is only named: written out at each use, it could grow without bound."""
        stack = [expression]
        while stack:
            node = stack.pop()
            if id(node) in names or not hasattr(node, "args"):
                yield names.get(id(node)) or str(node)
            else:
                yield type(node), len(node.args), isinstance(node, UnaryFunctionExpression) and node.getname()
                stack.extend(node.args)

    rows = model.component_data_objects((pyo.Constraint, pyo.Objective, pyo.Expression), active=True)
    variables = model.component_data_objects(pyo.Var)
    return [
        *((row.name, list(tokens(row.expr)), getattr(row, "sense", None)) for row in rows),
        *((str(v.lower), str(v.upper), v.is_continuous(), v.fixed and v.value, v.fixed) for v in variables),
    ]
