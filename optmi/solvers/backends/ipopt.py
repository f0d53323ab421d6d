"""The Ipopt inside CasADi's wheel, with exact first and second derivatives."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import casadi
import numpy as np

from optmi.errors import InputError
from optmi.solvers.protocol import Solution, Status
from optmi.solvers.reading.graph import BUILDING
from optmi.solvers.reading.smooth import Instance, SmoothProgram, SmoothSolver

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working directory
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "mu_strategy": "adaptive",
    "max_iter": 500,
    "diverging_iterates_tol": 1e18,
}
# The programs are small and scaled, so MUMPS need not scale them again. A step is still refined if it is inexact.
UNSCALED = {"mumps_scaling": 0, "mumps_permuting_scaling": 0, "min_refinement_steps": 0}
_STATUS: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
}
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "inputs_check": False}
_SIGNALS = tuple(signal.Signals)


def check(options: Mapping[str, Any]) -> None:
    """Refuse an option that Ipopt does not know, or a value that it does not take."""
    x = casadi.SX.sym("x")
    for name, value in options.items():
        try:
            with BUILDING, contextlib.redirect_stdout(_Unheard()):
                casadi.nlpsol("check", "ipopt", {"x": x, "f": x**2}, {"ipopt": OPTIONS | {name: value}})
        except (RuntimeError, NotImplementedError):
            raise InputError(
                f"Ipopt does not take the option {name}={value!r}. "
                "It takes its own options, such as tol, max_iter, max_cpu_time and mu_strategy."
            ) from None


class Compiled(SmoothSolver):
    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self.program = program = SmoothProgram(model, "Ipopt")
        problem = {"x": program.x, "p": program.p, "f": program.f, "g": program.g}
        chosen = OPTIONS | (dict(options) or UNSCALED)  # one that is given options keeps Ipopt's own defaults
        self._solver = casadi.nlpsol("ipopt", "ipopt", problem, _QUIET | {"ipopt": chosen})

    def run(self, at: Instance) -> Solution:
        with BUILDING, _signals_kept():
            found = self._solver(
                x0=at.start, p=at.params, lbx=at.lower, ubx=at.upper, lbg=at.row_lower, ubg=at.row_upper
            )
        message = self._solver.stats()["return_status"]
        x, multipliers = np.array(found["x"].nonzeros()), np.array(found["lam_g"].nonzeros())
        return self.program.conclude(at, _STATUS.get(message, "failed"), x, message, multipliers)


class _Unheard:
    """Stands for standard output. It drops what this thread prints, and passes on what any other does."""

    def __init__(self) -> None:
        self._stream, self._thread = sys.stdout, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def _signals_kept() -> Iterator[None]:
    """Raise again what a signal's handler raises, such as Ctrl-C. CasADi swallows it, and reports a failure."""
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in numbers}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
    raised: list[BaseException] = []

    def relay(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        for number in handlers:
            signal.signal(number, relay)
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is relay:  # a handler may have put another in its place
                signal.signal(number, handler)
        if raised:
            raise raised[0]
