"""Any solver that Pyomo can drive, by name or as an object."""

import contextlib
import importlib.util
import logging
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from optmi.errors import SolverError
from optmi.solvers.protocol import Solution, Status
from optmi.solvers.reading import edits, linear
from optmi.solvers.reading.graph import BUILDING
from optmi.solvers.reading.layout import load
from optmi.solvers.reading.restated import Restated
from optmi.solvers.reading.smooth import Instance, SmoothProgram, SmoothSolver

INSTALL = {
    "glpk": "apt-get install glpk-utils",
    "cbc": "apt-get install coinor-cbc",
    "pounce": "pip install pounce-solver",
}
_TAKES: dict[str, tuple[str, ...]] = dict.fromkeys(("glpk", "cbc"), ("LP", "MILP"))
_TAKES |= dict.fromkeys(("pounce", "ipopt"), ("LP", "QP", "NLP"))
_TAKES |= dict.fromkeys(("highs", "appsi_highs"), ("LP", "MILP", "QP"))
_STATUS: dict[str, Status] = dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal")
_STATUS |= {"infeasible": "infeasible", "unbounded": "unbounded"}
_STATUS |= dict.fromkeys(
    ("maxIterations", "maxTimeLimit", "maxEvaluations", "intermediateNonInteger", "feasible"), "limit"
)
_GLPK_VERDICTS: dict[str, Status] = {"HAS NO PRIMAL FEASIBLE": "infeasible", "HAS UNBOUNDED": "unbounded"}


def known(name: str) -> bool:
    """Whether Pyomo has an interface of this name, or there is a program to drive through .nl files."""
    return name in INSTALL or name in pyo.SolverFactory or _program(name) is not None


def find(name: str) -> Any:
    """Pyomo's interface to an installed solver."""
    with BUILDING, LoggingIntercept(None, "pyomo", logging.CRITICAL):
        solver = None
        if name in pyo.SolverFactory:
            solver = pyo.SolverFactory(name)
        elif program := _program(name):
            solver = pyo.SolverFactory("asl", executable=program, solver=program)
        if solver is not None and solver.available(exception_flag=False):
            return solver
    how = f"Install it with: {INSTALL[name]}." if name in INSTALL else "Install it, and put it on PATH."
    raise SolverError(
        f"The solver {name!r} is not installed. {how} solver='highs' and 'ipopt' come with optmi."
    )


def name_of(solver: Any) -> str:
    """What to call a Pyomo solver object."""
    name = getattr(solver, "name", None) or type(solver).__name__.lower()
    return os.path.basename(str(solver.options.get("solver") or name)) if name == "asl" else str(name)


def _program(name: str) -> str | None:
    """A solver's executable. POUNCE's wheel holds one, which starts far faster than its Python launcher."""
    package = importlib.util.find_spec(name) if name == "pounce" else None
    homes = (package and package.submodule_search_locations) or ()
    bundled = [os.path.join(home, "bin") for home in homes]
    folders = [*bundled, *os.get_exec_path(), sysconfig.get_path("scripts")]
    return shutil.which(name, path=os.pathsep.join(folders))


class Compiled(SmoothSolver):
    """Goes through Pyomo for each solve, on a private copy. The answer is checked on our own compiled form."""

    def __init__(self, model: Any, options: Mapping[str, Any], solver: Any) -> None:
        self._solver, self._options = solver, dict(options)
        name, kind = name_of(solver), linear.kind(model)
        if kind not in _TAKES.get(name, (kind,)):
            able = "'highs', 'glpk' or 'cbc'" if kind == "MILP" else "'ipopt', 'slsqp' or 'cyipopt'"
            raise SolverError(
                f"{name} cannot take this {kind}, only {' and '.join(_TAKES[name])}. Use solver={able}."
            )
        if name in _TAKES.keys() - {"cbc"}:
            edits.refuse_ordered_sets(model, name)
        self.program = SmoothProgram(model, name, integers=True)
        self._copy = copy = Restated(model)
        copy.scale_variables(copy.layout.has_unit)
        copy.scale_objective(copy.layout.stretch)
        columns = dict(enumerate(copy.layout.variables.members))
        self._columns = columns | {at: each.scaled for at, each in copy.stand_ins.items()}

    def run(self, at: Instance) -> Solution:
        layout = self.program.layout
        load(self._copy.model, layout.params.split(at.params), {})
        begin = layout.to_model(at.start)
        for variable, value in zip(self._copy.layout.variables.members, begin.tolist()):
            variable.set_value(value, skip_validation=True)
        self._copy.refresh()
        try:
            # One at a time: Pyomo's capture of output can deadlock under threads.
            with BUILDING, LoggingIntercept(None, "pyomo", logging.CRITICAL), self._keywords() as options:
                results = self._solver.solve(self._copy.model, load_solutions=False, **options)
                condition = str(results.solver.termination_condition)
                status = _STATUS.get(condition) or self._status_from_log()
                if status == "optimal":  # Pyomo raises if asked to load anything else
                    self._load(results)
        except Exception as error:
            said = " ".join(f"{error} {getattr(self._solver, '_log', None) or ''}".split())
            return Solution("failed", message=f"{type(error).__name__}: {said[:400]}")
        x = np.array([column.value for column in self._columns.values()], dtype=float)
        return self.program.conclude(at, status, x, condition)

    @contextlib.contextmanager
    def _keywords(self) -> Iterator[dict[str, Any]]:
        """The options of one solve. POUNCE gets an empty file of them, or it would obey a stray ``ipopt.opt``."""
        if name_of(self._solver) != "pounce" or "option_file_name" in self._solver.options:
            yield {"options": self._options} if self._options else {}
            return
        with tempfile.TemporaryDirectory() as folder:
            empty = Path(folder, "pounce.opt")
            empty.touch()
            yield {"options": {"option_file_name": str(empty)} | self._options}

    def _status_from_log(self) -> Status:
        """Pyomo reports "other" for GLPK's verdicts on an LP, which its log spells out."""
        log = getattr(self._solver, "_log", None) or ""
        return next((status for words, status in _GLPK_VERDICTS.items() if words in log), "failed")

    def _load(self, results: Any) -> None:
        if len(results.solution):
            self._copy.model.solutions.load_from(results)
        else:
            self._solver.load_vars()
