"""Sequential quadratic programming on the compiled functions, with DAQP for each step.

The method is SLSQP's: Powell's damped BFGS matrix, and a line search on the l1 merit function. But DAQP's work grows
with the rows that bind and SLSQP's with all of them, so this is the faster for many rows and few variables.
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi
import daqp
import numpy as np
from scipy.linalg.blas import dger

from optmi.inputs.checks import Array
from optmi.solvers.backends import dense
from optmi.solvers.protocol import Status
from optmi.solvers.reading.graph import Evaluator
from optmi.solvers.reading.layout import clip
from optmi.solvers.reading.smooth import Instance, SmoothProgram

check = dense.check
SOLVED = 1  # DAQP's exit flag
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
        super().__init__(model, options)
        self._local = _Local(self.program, self.options["feasibility"])
        self._identity = np.eye(self.program.x.numel())

    def search(self, at: Instance) -> tuple[Status, Array, str]:
        local, ftol = self._local, self.options["ftol"]
        usual = hessian = self._identity.copy()
        local.load(at)
        f, prices = local.move_to(at.start), np.zeros(len(at.row_lower))
        resets = flat = 0
        for _ in range(self.options["maxiter"]):
            x, fresh, stepped = local.x, hessian is usual, local.find_step(hessian)
            if stepped:
                slope, sizes = local.gradient.dot(local.step), np.abs(local.multipliers)
                prices = np.maximum(sizes, (prices + sizes) / 2)
                flat = flat + 1 if abs(slope) + sizes.dot(local.broken) < ftol else 0
                if flat >= FLAT_STEPS or (flat and local.worst < self.options["feasibility"]):
                    if not fresh and self._overestimated():
                        hessian = usual
                        continue
                    if self._restore():
                        return "optimal", local.x, "converged"
                    local.move_to(x)
                    local.find_step(hessian)
                pull = local.pull()
                if (reached := self._line_search(x, f, slope, prices)) is not None:
                    f, hessian = reached, _updated(hessian, local.x - x, local.pull() - pull)
                    continue
            resets += 1
            if fresh or resets > RESETS:
                return "failed", x, "no descent" if stepped else "incompatible constraints"
            f, hessian = local.move_to(x), usual
        return "limit", local.x, "iteration limit"

    def _restore(self) -> bool:
        """Move to the nearest point that meets the rows, by Newton's method. Return whether that converged at once.

        Ordinary steps would go on along a flat valley, and break the rows anew each time.
        """
        local, feasibility = self._local, self.options["feasibility"]
        for _ in range(RESTORATIONS):
            if local.worst < feasibility or not local.find_step(STIFF * self._identity):
                break
            local.move_to(local.x + local.step)
        return local.worst < feasibility

    def _overestimated(self) -> bool:
        """Whether the step was short only because the BFGS matrix has grown far too large."""
        local, least = self._local, max(1e3 * self.options["ftol"], 1e-2)
        return local.find_step(self._identity) and local.gradient.dot(local.step) < -least

    def _line_search(self, x: Array, f: float, slope: float, prices: Array) -> float | None:
        """Move along the step and return the objective there, or None if no part of it descends.

        Most steps are taken whole, so the first trial has its slopes taken along with its values.
        """
        local = self._local
        penalty, length = prices.dot(local.broken), 1.0
        for _ in range(BACKTRACKS):
            reached = local.move_to(x + length * local.step, slopes=length == 1)
            change, expected = reached - f + prices.dot(local.broken) - penalty, length * (slope - penalty)
            if change <= ARMIJO * expected or (length == 1 and abs(change) < 1e-3 * self.options["ftol"]):
                return reached if length == 1 else local.move_to(local.x)
            shrink = expected / (2 * (expected - change))  # the least of the parabola through what is known
            length *= shrink if 0.1 < shrink < 1 else 0.1
        return None


class _Local:
    """The program around one point. The next call overwrites each array.

    Attributes:
        x: The point.
        broken: By how much it breaks each row.
        gradient: The objective's, at the last point that had its slopes taken.
        step: From ``find_step``.
        multipliers: The rows', for that step.
    """

    def __init__(self, program: SmoothProgram, feasibility: float) -> None:
        n, m, (both, jacobian) = program.x.numel(), program.g.numel(), program.linearisation()
        arguments, x = [program.x, program.p], program.x
        self._plain = Evaluator(arguments, [program.f, casadi.vertcat(x, program.g).T])
        self._sloped = Evaluator(arguments, [both[0], casadi.vertcat(x, both[1:, :]).T, jacobian])
        self.gradient, self._slopes = self._sloped.outputs[2][0], self._sloped.outputs[2][1:]
        # The least and the most, of the variables and then the rows, and of their moves from here.
        self._bounds, self._room = np.zeros((2, 2, n + m))
        (self._lower, self._upper), (self._least, self._most) = self._bounds[:, :n], self._room[:, n:]
        self._settings = {"primal_tol": feasibility / 1e3, "eps_prox": 0.0}
        self._duals: Array | None = None

    def load(self, at: Instance) -> None:
        self._plain.inputs[1][:] = self._sloped.inputs[1][:] = at.params
        self._bounds[:] = np.concatenate([at.lower, at.row_lower]), np.concatenate([at.upper, at.row_upper])
        self._duals = None

    def move_to(self, x: Array, slopes: bool = True) -> float:
        """Go to the nearest point within the variables' bounds, and return the objective."""
        self.x = clip(x, self._lower, self._upper)
        outputs = (self._sloped if slopes else self._plain)(self.x)
        np.subtract(self._bounds, outputs[1], out=self._room)
        self.broken = np.maximum(np.maximum(self._least, -self._most), 0.0)
        return outputs[0].item()

    def find_step(self, hessian: Array) -> bool:
        """Minimise gradient'd + d'Hd / 2 within the bounds and the linearised rows. Return whether any d is.

        It begins with the rows that bound the last step, unless they have since become dependent.
        """
        problem = hessian, self.gradient, self._slopes, self._room[1], self._room[0]
        warm, self._duals = self._duals, None
        self.step, value, status, info = daqp.solve(*problem, dual_start=warm, **self._settings)
        if status != SOLVED or not math.isfinite(value):
            return warm is not None and self.find_step(hessian)
        self._duals, self.multipliers = info["lam"], info["lam"][len(self.step) :]
        return True

    def pull(self) -> Array:
        """The gradient of the Lagrangian, with the last step's multipliers."""
        return self.gradient + self.multipliers.dot(self._slopes)

    @property
    def worst(self) -> float:
        return float(self.broken.max(initial=0.0))


def _updated(hessian: Array, move: Array, turn: Array) -> Array:
    """BFGS, with the change in the gradient damped so that the matrix stays positive definite."""
    image = hessian.dot(move)
    curvature, expected = float(move.dot(turn)), float(move.dot(image))
    if not expected > 0:
        return hessian
    if curvature < LEAST_CURVATURE * expected:
        share = (1 - LEAST_CURVATURE) * expected / (expected - curvature)
        turn, curvature = share * turn + (1 - share) * image, LEAST_CURVATURE * expected
    return dger(1 / curvature, turn, turn, a=dger(-1 / expected, image, image, a=hessian.T)).T
