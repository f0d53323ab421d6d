"""Sequential quadratic programming on the compiled functions, with the DAQP solver inside CasADi's wheel.

The method is SLSQP's: Powell's damped BFGS matrix, and a line search on the l1 merit function. But DAQP's work grows
with the rows that bind and SLSQP's with all of them, so this is the faster for many rows and few variables.
"""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.solvers.backends import dense
from optmi.solvers.protocol import Status
from optmi.solvers.reading.smooth import Instance

check = dense.check
RESETS = 3  # of the BFGS matrix, when it gives no usable step


class Compiled(dense.Compiled):
    label = "SQP"

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        if not casadi.has_conic("daqp"):
            raise SolverError("This build of CasADi has no DAQP. Use solver='slsqp' or 'ipopt'.")
        super().__init__(model, options)
        self._step = _Step(self.program.x.numel(), self.program.g.numel(), self.options["feasibility"])

    def run(self, at: Instance) -> tuple[Status, Array, str]:
        ftol, feasibility, identity = self.options["ftol"], self.options["feasibility"], np.eye(len(at.start))
        here = _Point(self, at, at.start)
        slopes, hessian, prices, resets = self.slopes(here.x)[0], identity, np.zeros(len(here.least)), 0
        for _ in range(self.options["maxiter"]):
            step, multipliers = self._step(hessian, slopes, at, here)
            there = None
            if step is not None:
                slope, sizes = slopes[0] @ step, np.abs(multipliers)
                prices = np.maximum(sizes, (prices + sizes) / 2)
                flat = abs(slope) + sizes @ here.broken < ftol
                there = (
                    here
                    if flat and here.worst < feasibility
                    else self._line_search(at, here, step, slope, prices)
                )
                if flat and there and there.worst < feasibility:
                    if hessian is identity or not self._overestimated(slopes, at, there, ftol):
                        return "optimal", there.x, "converged"
                    hessian = identity
                    continue
            if there is None:
                if hessian is identity or (resets := resets + 1) > RESETS:
                    return "failed", here.x, "incompatible constraints" if step is None else "no descent"
                hessian = identity
                continue
            before = slopes[0] + multipliers @ slopes[1:]
            slopes = self.slopes(there.x)[0]
            hessian = _updated(hessian, there.x - here.x, slopes[0] + multipliers @ slopes[1:] - before)
            here = there
        return "limit", here.x, "iteration limit"

    def _overestimated(self, slopes: Array, at: Instance, here: "_Point", ftol: float) -> bool:
        """Whether the step was short only because the BFGS matrix has grown far too large."""
        step, _ = self._step(np.eye(len(here.x)), slopes, at, here)
        return step is not None and slopes[0] @ step < -max(1e3 * ftol, 1e-2)

    def _line_search(
        self, at: Instance, here: "_Point", step: Array, slope: float, prices: Array
    ) -> "_Point | None":
        penalty, length = float(prices @ here.broken), 1.0
        for _ in range(10):
            there = _Point(self, at, np.minimum(np.maximum(here.x + length * step, at.lower), at.upper))
            change, expected = (
                there.f - here.f + float(prices @ there.broken) - penalty,
                length * (slope - penalty),
            )
            if change <= 0.1 * expected or (length == 1 and abs(change) < 1e-3 * self.options["ftol"]):
                return there
            shrink = expected / (2 * (expected - change))  # the least of the parabola through what is known
            length *= shrink if 0.1 < shrink < 1 else 0.1
        return None


class _Point:
    def __init__(self, compiled: Compiled, at: Instance, x: Array) -> None:
        both = compiled.values(x)[0][:, 0]
        self.x, self.f = x, float(both[0])
        self.least, self.most = (
            at.row_lower - both[1:],
            at.row_upper - both[1:],
        )  # the moves that each row allows
        self.broken = np.maximum(np.maximum(self.least, -self.most), 0.0)

    @property
    def worst(self) -> float:
        return float(self.broken.max(initial=0.0))


class _Step:
    """The least of gradient'd + d'Hd / 2 over the bounds and the linearised rows, called through fixed buffers."""

    def __init__(self, n: int, m: int, feasibility: float) -> None:
        shapes = {"h": casadi.Sparsity.dense(n, n), "a": casadi.Sparsity.dense(m, n)}
        options = {"error_on_fail": False, "print_time": False, "daqp": {"primal_tol": feasibility / 1e3}}
        self._function = function = casadi.conic("step", "daqp", shapes, options)
        self._buffer, self._run = function.buffer()
        inputs = {
            name: np.zeros(function.nnz_in(name)) for name in ("h", "g", "a", "lbx", "ubx", "lba", "uba")
        }
        outputs = {name: np.zeros(function.nnz_out(name)) for name in ("x", "lam_a")}
        for name, array in (inputs | outputs).items():
            if array.size and name in inputs:
                self._buffer.set_arg(function.index_in(name), memoryview(array))  # type: ignore[arg-type]
            elif array.size:
                self._buffer.set_res(function.index_out(name), memoryview(array))  # type: ignore[arg-type]
        self._inputs, self._outputs = list(inputs.values()), list(outputs.values())
        self._inputs[0], self._inputs[2] = inputs["h"].reshape(n, n), inputs["a"].reshape(n, m).T

    def __call__(
        self, hessian: Array, slopes: Array, at: Instance, here: _Point
    ) -> tuple[Array | None, Array]:
        """The step, or None if there is none; and the rows' multipliers."""
        step, multipliers = self._outputs
        lower, upper = at.lower - here.x, at.upper - here.x
        for array, given in zip(
            self._inputs, (hessian, slopes[0], slopes[1:], lower, upper, here.least, here.most)
        ):
            array[:] = given
        step[:] = np.nan
        self._run()
        moves = slopes[1:] @ step
        outside = np.concatenate([here.least - moves, moves - here.most, lower - step, step - upper]).max()
        return (step.copy() if outside < 1e-4 else None), multipliers.copy()


def _updated(hessian: Array, move: Array, turn: Array) -> Array:
    """BFGS, with the change in the gradient damped so that the matrix stays positive definite."""
    image = hessian @ move
    curvature, expected = float(move @ turn), float(move @ image)
    if not expected > 0:
        return hessian
    if curvature < 0.2 * expected:
        share = 0.8 * expected / (expected - curvature)
        turn, curvature = share * turn + (1 - share) * image, 0.2 * expected
    both = np.array([turn, image])
    return hessian + (both.T * (1 / curvature, -1 / expected)) @ both
