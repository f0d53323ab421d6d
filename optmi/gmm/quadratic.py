"""The criterion to second order at one point: the subproblem of Newton's method."""

import numpy as np

from optmi.gmm.geometry import Frame, Metric
from optmi.gmm.moments import Expansion
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box

FLAT = 1e-10  # a curvature, relative to the Gauss-Newton part of the Hessian, that counts as none


class Quadratic:
    """The model lives in a frame where the Gauss-Newton part of the Hessian is the identity.

    The rest of the Hessian is proportional to the residual. The true residual is right near a bound or a singular
    Jacobian, but under a stiff weight it makes every step tiny. So the first model uses only the part of the
    residual that no step can remove, and the second the whole. At an interior minimum they are the same.

    Attributes:
        targets: Each model's minimum in the box, with any negative curvature turned positive.
        held: The parameters that the last of them puts on a bound.
    """

    def __init__(self, point: Array, at: Expansion, root: Array, metric: Metric, box: Box) -> None:
        frame = Frame(*(part[0] for part in metric.frame(at.jacobian[None], root[None])))
        kept = frame.directions.any(axis=0)
        self.point, self.residual, self._metric, self._box = point, root @ at.mean, metric, box
        self._jacobian, self._weighted = at.jacobian, root @ at.jacobian
        self._axes, self._image = metric.axes @ frame.directions[:, kept], frame.image[:, kept]
        self._lost, self._slope = frame.lost[:, frame.lost.any(axis=0)], self._image.T @ self.residual
        self._hessians = [np.eye(kept.sum())]
        if at.hessians is not None:
            self._hessians = [
                self._hessians[0] + self._axes.T @ (at.hessians.T @ (part @ root)) @ self._axes
                for part in (self.residual - self._image @ self._slope, self.residual)
            ]
        self.targets = [self._minimum(hessian) for hessian in self._hessians]
        self.held = (self.targets[-1] <= box.lower) | (self.targets[-1] >= box.upper)

    def correction(self, target: Array, residual: Array) -> Array:
        """The Gauss-Newton step from where ``residual`` was found to what the tangent predicts at ``target``."""
        return (
            self._axes @ self._image.T @ (self.residual + self._weighted @ (target - self.point) - residual)
        )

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
        flat = np.hstack([self._metric.axes @ self._lost, self._axes @ vectors[:, values > 1 / FLAT]])
        if not flat.size:
            return ()
        lengths = np.linalg.norm(self._metric.whitener @ self._jacobian, axis=0)
        parts = np.abs(flat) * np.where(lengths > 0, lengths, 1.0)[:, None]
        return tuple(
            name for name, part in zip(self._box.free, parts / parts.max(axis=0)) if part.max() > 1e-4
        )

    def _minimum(self, hessian: Array) -> Array:
        values, vectors = np.linalg.eigh(hessian)
        roots, box = np.sqrt(np.where(values > FLAT, values, np.maximum(-values, 1.0))), self._box
        pull = -vectors.T @ self._slope / roots
        target = self.point + self._axes @ vectors @ (pull / roots)
        if not np.isfinite(target).all():
            raise np.linalg.LinAlgError("the step overflows")
        if ((box.lower <= target) & (target <= box.upper)).all():
            return target
        length = np.linalg.norm(pull)
        return self._bounded(
            roots[:, None] * vectors.T @ self._image.T @ self._weighted / length, pull / length
        )

    def _bounded(self, matrix: Array, wanted: Array) -> Array:
        """The point in the box whose step minimises |matrix step - wanted|, and avoids unidentified directions."""
        from scipy.optimize import lsq_linear

        anchor = 1e-4 * np.linalg.norm(matrix @ self._metric.axes) * self._lost.T @ self._metric.inverse
        matrix, wanted, box = np.vstack([matrix, anchor]), np.r_[wanted, np.zeros(len(anchor))], self._box
        scale = np.linalg.norm(matrix, axis=0)
        bounds = (box.lower - self.point) * scale, (box.upper - self.point) * scale
        if not (bounds[0] < bounds[1]).all():
            raise np.linalg.LinAlgError("the step to the bounds overflows")
        found = lsq_linear(matrix / scale, wanted, bounds, "bvls", 1e-14, max_iter=500)
        if not found.success:
            raise np.linalg.LinAlgError("the step to the bounds did not converge")
        inside = box.clip(self.point + found.x / scale)
        return np.where(found.active_mask < 0, box.lower, np.where(found.active_mask > 0, box.upper, inside))
