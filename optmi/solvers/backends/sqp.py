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
from optmi.solvers.reading.graph import Buffered
from optmi.solvers.reading.layout import clip
from optmi.solvers.reading.smooth import Instance

check = dense.check
RESETS = 3  # of the BFGS matrix, when it gives no usable step
FLAT_STEPS = 2  # in a row, before the rows are restored: one may be short for want of a good BFGS matrix
RESTORATIONS = 3  # each squares a small violation
STIFF = 1e3  # a curvature at which such a step does little but meet the rows
BACKTRACKS = 10  # each cuts the step by up to 10
ARMIJO = 0.1  # the share of the expected descent that a step must achieve, as in SLSQP
LEAST_CURVATURE = 0.2  # Powell's damping keeps this share of the curvature expected along a move


class Compiled(dense.Compiled):
    label = "SQP"

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        if not casadi.has_conic("daqp"):
            raise SolverError("This build of CasADi has no DAQP. Use solver='slsqp' or 'ipopt'.")
        super().__init__(model, options)
        self._step = _Step(self.program.x.numel(), self.program.g.numel(), self.options["feasibility"])
        self._identity = np.eye(self.program.x.numel())

    def search(self, at: Instance) -> tuple[Status, Array, str]:
        ftol = self.options["ftol"]
        here, hessian = _Point(self, at, at.start), self._identity
        slopes, prices = self.slopes(here.x)[0].copy(), np.zeros(len(here.least))
        resets = flat = 0
        for _ in range(self.options["maxiter"]):
            step, multipliers = self._step(hessian, slopes, at, here)
            there, fresh = None, hessian is self._identity
            if step is not None:
                slope, sizes = slopes[0] @ step, np.abs(multipliers)
                prices = np.maximum(sizes, (prices + sizes) / 2)
                flat = flat + 1 if abs(slope) + sizes @ here.broken < ftol else 0
                if flat >= (1 if here.worst < self.options["feasibility"] else FLAT_STEPS):
                    if not fresh and self._overestimated(slopes, at, here, ftol):
                        hessian = self._identity
                        continue
                    if (end := self._restored(slopes, at, here)) is not None:
                        return "optimal", end.x, "converged"
                there = self._line_search(at, here, step, slope, prices)
            if there is None:
                resets += 1
                if fresh or resets > RESETS:
                    return "failed", here.x, "incompatible constraints" if step is None else "no descent"
                hessian = self._identity
                continue
            before, slopes = slopes, self.slopes(there.x)[0].copy()
            turn = slopes - before
            hessian, here = _updated(hessian, there.x - here.x, turn[0] + multipliers @ turn[1:]), there
        return "limit", here.x, "iteration limit"

    def _restored(self, slopes: Array, at: Instance, here: "_Point") -> "_Point | None":
        """The nearest point that meets the rows, by Newton's method. None if that does not converge at once.

        Ordinary steps would go on along a flat valley, and break the rows anew each time.
        """
        for number in range(RESTORATIONS):
            if here.worst < self.options["feasibility"]:
                break
            slopes = self.slopes(here.x)[0] if number else slopes
            step, _ = self._step(STIFF * self._identity, slopes, at, here)
            if step is None:
                return None
            here = _Point(self, at, clip(here.x + step, at.lower, at.upper))
        return here if here.worst < self.options["feasibility"] else None

    def _overestimated(self, slopes: Array, at: Instance, here: "_Point", ftol: float) -> bool:
        """Whether the step was short only because the BFGS matrix has grown far too large."""
        step, _ = self._step(self._identity, slopes, at, here)
        return step is not None and slopes[0] @ step < -max(1e3 * ftol, 1e-2)

    def _line_search(
        self, at: Instance, here: "_Point", step: Array, slope: float, prices: Array
    ) -> "_Point | None":
        penalty, length = float(prices @ here.broken), 1.0
        for _ in range(BACKTRACKS):
            there = _Point(self, at, clip(here.x + length * step, at.lower, at.upper))
            change = there.f - here.f + float(prices @ there.broken) - penalty
            expected = length * (slope - penalty)
            if change <= ARMIJO * expected or (length == 1 and abs(change) < 1e-3 * self.options["ftol"]):
                return there
            shrink = expected / (2 * (expected - change))  # the least of the parabola through what is known
            length *= shrink if 0.1 < shrink < 1 else 0.1
        return None


class _Point:
    def __init__(self, compiled: Compiled, at: Instance, x: Array) -> None:
        both = compiled.values(x)[0][:, 0]
        self.x, self.f = x, float(both[0])
        # The moves that each row allows.
        self.least, self.most = at.row_lower - both[1:], at.row_upper - both[1:]
        self.broken = np.maximum(np.maximum(self.least, -self.most), 0.0)

    @property
    def worst(self) -> float:
        return float(self.broken.max(initial=0.0))


class _Step:
    """The least of gradient'd + d'Hd / 2 over the bounds and the linearised rows."""

    def __init__(self, n: int, m: int, feasibility: float) -> None:
        shapes = {"h": casadi.Sparsity.dense(n, n), "a": casadi.Sparsity.dense(m, n)}
        options = {"error_on_fail": False, "print_time": False, "daqp": {"primal_tol": feasibility / 1e3}}
        function = casadi.conic("step", "daqp", shapes, options)
        self._qp = qp = Buffered(function, ("h", "g", "a", "lbx", "ubx", "lba", "uba"), ("x", "lam_a"))
        qp.inputs[0], qp.inputs[2] = qp.inputs[0].reshape(n, n), qp.inputs[2].reshape(n, m).T

    def __call__(
        self, hessian: Array, slopes: Array, at: Instance, here: _Point
    ) -> tuple[Array | None, Array]:
        """The step, or None if there is none; and the rows' multipliers."""
        lower, upper = at.lower - here.x, at.upper - here.x
        self._qp.outputs[0][:] = np.nan  # so that a failed solve cannot pass for the step before
        step, multipliers = self._qp(hessian, slopes[0], slopes[1:], lower, upper, here.least, here.most)
        moves = slopes[1:] @ step
        outside = np.concatenate([here.least - moves, moves - here.most, lower - step, step - upper]).max()
        return (step.copy() if outside < 1e-4 else None), multipliers.copy()


def _updated(hessian: Array, move: Array, turn: Array) -> Array:
    """BFGS, with the change in the gradient damped so that the matrix stays positive definite."""
    image = hessian @ move
    curvature, expected = float(move @ turn), float(move @ image)
    if not expected > 0:
        return hessian
    if curvature < LEAST_CURVATURE * expected:
        share = (1 - LEAST_CURVATURE) * expected / (expected - curvature)
        turn, curvature = share * turn + (1 - share) * image, LEAST_CURVATURE * expected
    both = np.array([turn, image])
    return hessian + (both.T * (1 / curvature, -1 / expected)) @ both
