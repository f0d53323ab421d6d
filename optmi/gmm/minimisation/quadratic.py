"""The criterion to second order at one point: the subproblem of Newton's method."""

import numpy as np

from optmi.gmm.geometry import Frame, on_bounds
from optmi.gmm.minimisation.objective import Objective, square
from optmi.gmm.sample.base import Expansion
from optmi.inputs.checks import Array

FLAT = 1e-10  # a curvature, relative to the Gauss-Newton part of the Hessian, that counts as none
INVOLVED = 1e-4  # a parameter's least share of an unidentified direction for it to be named
ANCHOR = 1e-4  # the relative weight that keeps a bounded step out of unidentified directions


class Quadratic:
    """The model lives in a frame where the Gauss-Newton part of the Hessian is the identity.

    The rest of the Hessian is proportional to the residual. The true residual is right near a bound or a singular
    Jacobian, but under a stiff weight it makes every step tiny. So the first model uses only the part of the
    residual that no step can remove, and the second the whole. At an interior minimum they are the same.

    Attributes:
        targets: Each model's minimum in the box, with any negative curvature turned positive.
        held: The parameters that the last of them puts on a bound.
        length: The longest of the steps to them, in standard errors.
    """

    def __init__(self, point: Array, at: Expansion, objective: Objective) -> None:
        self.point, self.jacobian, self._box = point, at.jacobian, objective.moments.box
        self.metric = metric = objective.metric(point, at.jacobian)
        root = objective.root
        self.residual, self._weighted = root @ at.mean, root @ at.jacobian
        self.value = square(self.residual)
        frame = Frame(*(part[0] for part in metric.frame(at.jacobian[None], root[None])))
        kept = frame.directions.any(axis=0)
        self._axes, self._image = metric.axes @ frame.directions[:, kept], frame.image[:, kept]
        self._lost, self._slope = frame.lost[:, frame.lost.any(axis=0)], self._image.T @ self.residual
        self._hessians = [np.eye(kept.sum())]
        if at.hessians is not None:
            self._hessians = [
                self._hessians[0] + self._axes.T @ (at.hessians.T @ (part @ root)) @ self._axes
                for part in (self.residual - self._image @ self._slope, self.residual)
            ]
        self.targets = [self._minimum(hessian) for hessian in self._hessians]
        self.held = on_bounds(self._box, self.targets[-1])
        self.length = float(metric.distance(np.array(self.targets) - point).max())

    def last_point(self, steep: bool) -> Array:
        """Where a search that has converged here ends. It stays off a bound that was too ``steep`` to evaluate."""
        if not self.held.any():
            return self.targets[0]
        return self.point if steep else self.targets[-1]

    def drift(self, jacobian: Array) -> float:
        """How much another Jacobian differs from the one here, relative to it."""
        return float(np.linalg.norm(self.metric.whitener @ (jacobian - self.jacobian) @ self.metric.axes))

    def correction(self, target: Array, residual: Array) -> Array:
        """The Gauss-Newton step from where ``residual`` was found to what the tangent predicts at ``target``."""
        predicted = self.residual + self._weighted @ (target - self.point)
        return self._axes @ self._image.T @ (predicted - residual)

    def convex(self) -> bool:
        """Whether the curvature is positive in every direction that the bounds leave open."""
        hessian = self._hessians[0]
        if self.held.any():
            free = np.linalg.svd(self._axes[self.held])[2][self.held.sum() :]
            hessian = free @ self._hessians[-1] @ free.T
        return bool((np.linalg.eigvalsh(hessian) > FLAT).all())

    def unidentified(self) -> tuple[str, ...]:
        """The parameters in directions where the Jacobian vanishes, or is dwarfed by the curvature."""
        values, vectors = np.linalg.eigh(self._hessians[-1])
        flat = np.hstack([self.metric.axes @ self._lost, self._axes @ vectors[:, values > 1 / FLAT]])
        if not flat.size:
            return ()
        lengths = np.linalg.norm(self.metric.whitener @ self.jacobian, axis=0)
        parts = np.abs(flat) * np.where(lengths > 0, lengths, 1.0)[:, None]
        shares = (parts / parts.max(axis=0)).max(axis=1)
        return tuple(name for name, share in zip(self._box.free, shares) if share > INVOLVED)

    def _minimum(self, hessian: Array) -> Array:
        values, vectors = np.linalg.eigh(hessian)
        roots = np.sqrt(np.where(values > FLAT, values, np.maximum(-values, 1.0)))
        pull = -vectors.T @ self._slope / roots
        target = self.point + self._axes @ vectors @ (pull / roots)
        if not np.isfinite(target).all():
            raise np.linalg.LinAlgError("the step overflows")
        if ((self._box.lower <= target) & (target <= self._box.upper)).all():
            return target
        length = np.linalg.norm(pull)
        matrix = roots[:, None] * vectors.T @ self._image.T @ self._weighted
        return self._bounded(matrix / length, pull / length)

    def _bounded(self, matrix: Array, wanted: Array) -> Array:
        """The point in the box whose step minimises |matrix step - wanted|, and avoids unidentified directions."""
        from scipy.optimize import lsq_linear

        anchor = ANCHOR * np.linalg.norm(matrix @ self.metric.axes) * self._lost.T @ self.metric.inverse
        matrix, wanted = np.vstack([matrix, anchor]), np.r_[wanted, np.zeros(len(anchor))]
        box, scale = self._box, np.linalg.norm(matrix, axis=0)
        bounds = (box.lower - self.point) * scale, (box.upper - self.point) * scale
        if not (bounds[0] < bounds[1]).all():
            raise np.linalg.LinAlgError("the step to the bounds overflows")
        found = lsq_linear(matrix / scale, wanted, bounds, "bvls", 1e-14, max_iter=500)
        if not found.success:
            raise np.linalg.LinAlgError("the step to the bounds did not converge")
        inside = box.clip(self.point + found.x / scale)
        return np.select([found.active_mask < 0, found.active_mask > 0], [box.lower, box.upper], inside)
