"""HiGHS for linear, mixed-integer and convex quadratic programs, kept alive between solves."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from optmi.errors import InputError, SolverError
from optmi.inputs import checks
from optmi.solvers.protocol import Arrays, Solution, Status
from optmi.solvers.reading.linear import LinearProgram, Matrices

OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "threads": 1,
    "mip_rel_gap": 0.0,  # a gap would make a maximum too low, and a critical value with it
    "mip_abs_gap": 1e-9,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
    "qp_regularization_value": 1e-12,
}
_STATUS: dict[str, Status] = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}
_STATUS |= dict.fromkeys(("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kMemoryLimit"), "limit")


def check(options: Mapping[str, Any]) -> None:
    """Refuse an option that HiGHS does not know, or a value that it does not take."""
    _configured(options)


def _configured(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in OPTIONS.items():
        highs.setOptionValue(name, value)
    for name, value in options.items():
        if highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            known = [each for each in dir(highs.getOptions()) if not each.startswith("_")]
            raise checks.unknown("HiGHS option", name, known)
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(
                f"HiGHS does not take {name}={value!r}. Its default is {highs.getOptionValue(name)[1]!r}."
            )
    return highs


def run(highs: Any) -> None:
    """Solve, and leave the number of HiGHS's threads for the user to choose.

    HiGHS keeps a pool for each calling thread. The first run sizes it, and a run that asks for another size is
    refused. So we give up a pool of our size, and share one of the user's.
    """
    refused = highs.run() == highspy.HighsStatus.kError and highs.getModelStatus().name == "kNotset"
    if not refused:
        highspy.Highs.resetGlobalScheduler(True)
        return
    threads = highs.getOptionValue("threads")[1]
    highs.setOptionValue("threads", 0)
    highs.run()
    highs.setOptionValue("threads", threads)


class Compiled:
    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self._program = program = LinearProgram(model, "HiGHS")
        layout = program.layout
        self._integer = layout.integer.astype(np.int32)
        self._mixed = bool(layout.integer.any())
        if program.left.size and self._mixed:
            raise SolverError(
                "HiGHS cannot take a quadratic objective with integers. Pass a Pyomo solver that can."
            )
        size = len(layout.variables) + len(layout.rows)
        # Presolve costs more than it saves on these LPs. The limit stops a QP that cycles.
        defaults = {"presolve": "on" if self._mixed else "off", "qp_iteration_limit": 1000 + 50 * size}
        self._options = defaults | dict(options)
        self._highs = _configured(self._options)
        starts = np.searchsorted(program.left, np.arange(len(layout.variables) + 1))
        self._hessian_starts = starts.astype(np.int32)
        self._convex = self._held = b""
        self._rows = np.arange(len(layout.rows), dtype=np.int32)

    def solve(self, params: Arrays, start: Arrays) -> Solution:
        if "time_limit" in self._options:  # an instance's clock runs on from one solve to the next
            self._highs, self._held = _configured(self._options), b""
        program, highs = self._program, self._highs
        at = program.matrices(params)
        if at.curvature.size and at.curvature.tobytes() != self._convex:
            if not program.convex(at.curvature):  # HiGHS would call a local solution optimal
                raise SolverError(
                    "HiGHS cannot take a non-convex quadratic program. Use solver='ipopt' for a local optimum."
                )
            self._convex = at.curvature.tobytes()
        name = self._run(at, at.cost)
        if name == "kUnboundedOrInfeasible":
            name = "kUnbounded" if self._run(at, np.zeros_like(at.cost)) == "kOptimal" else "kInfeasible"
        if name != "kOptimal":
            return Solution(_STATUS.get(name, "failed"), message=name[1:])
        found = highs.getSolution()
        duals = None if self._mixed else program.layout.sign * np.array(found.row_dual)
        return program.conclude(at, np.array(found.col_value), "Optimal", duals)

    def _run(self, at: Matrices, cost: Any) -> str:
        highs = self._highs
        if self._pass(at, cost) == highspy.HighsStatus.kError:
            self._held = b""
            return "kModelError"
        run(highs)
        return str(highs.getModelStatus().name)

    def _pass(self, at: Matrices, cost: Any) -> Any:
        """Hand over the numbers, and forget the last basis, on which a tie could otherwise turn."""
        program, highs = self._program, self._highs
        numbers = b"".join(map(np.ndarray.tobytes, (cost, at.lower, at.upper, at.entries)))
        only_rows_moved = numbers == self._held and not (self._mixed or at.curvature.size)
        self._held = numbers
        if only_rows_moved and hasattr(highs, "changeRowsBounds"):
            highs.clearSolver()
            return highs.changeRowsBounds(len(self._rows), self._rows, at.row_lower, at.row_upper)
        sizes = len(cost), len(at.row_lower), len(at.entries), len(at.curvature)
        rowwise, triangular, minimise = 2, 1, 1
        return highs.passModel(
            *sizes, rowwise, triangular, minimise, at.offset, cost, at.lower, at.upper, at.row_lower, at.row_upper,
            program.starts, program.columns, at.entries, self._hessian_starts, program.right, at.curvature,
            self._integer,
        )  # fmt: skip
