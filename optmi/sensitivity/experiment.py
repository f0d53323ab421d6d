"""The limit experiment (14), whitened so that no later step sees the units of the inputs.

Every regular estimator is efficient GMM plus a combination ``z`` of the whitened overidentifying restrictions.
In standard errors of efficient GMM, its standard error is sqrt(1 + z'z) and its bias is (b + A'z)' gamma.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from optmi.errors import InputError
from optmi.formulations.whitened import Whitened
from optmi.inputs import checks, labels, matrices
from optmi.inputs.checks import Array
from optmi.inputs.labels import Names
from optmi.inputs.limits import MAX_SENSITIVITY_MOMENTS

NEGLIGIBLE = 1e-9
"""A part of a whitened vector this small, relative to the vector, is taken for rounding error."""


class Experiment:
    """The checked inputs of a ``Sensitivity``.

    Attributes:
        whiten: A root of the inverse of the variance.
        span: An orthonormal basis of the whitened jacobian's columns.
        rest: One of the directions that they leave, which are the overidentifying restrictions.
        slope: The target's gradient in the basis ``span``, of length 1.
        efficient: The whitened weights of efficient GMM.
        std_error: Its standard error.
        direct: The target's own slope in the whitened c, in those standard errors.
        overidentifying: The restrictions' observed values, whose squares add up to the J statistic.
    """

    def __init__(
        self,
        jacobian: Any,
        variance: Any,
        gradient: Any,
        moments: Any,
        estimate: Any,
        n: Any,
        direct: Any = None,
    ) -> None:
        slopes = labels.read("jacobian", jacobian, 2)
        rows, columns = slopes.values.shape
        if rows > MAX_SENSITIVITY_MOMENTS:
            raise InputError(
                f"jacobian has {rows:,} moments, past the limit of {MAX_SENSITIVITY_MOMENTS:,}. Use fewer."
            )
        if rows < columns:
            raise InputError(
                f"jacobian has {rows} rows and {columns} columns. It needs a row for each moment and a column for "
                "each parameter, and at least as many moments as parameters. Transpose it, or add moments."
            )
        spread, means = labels.read("variance", variance, 2), labels.read("moments", moments, 1)
        target = labels.read("gradient", gradient, 1)
        self.moments = labels.names_of("moment", rows, slopes.axes[0], *spread.axes, *means.axes)
        self.parameters = labels.names_of("parameter", columns, slopes.axes[1], *target.axes)
        self.estimate, self.n = checks.number("estimate", estimate), checks.positive("n", n)
        by_moment, by_parameter = ("moment", self.moments), ("parameter", self.parameters)

        scale, roots, axes = matrices.factor(spread, by_moment, definite=True)
        self.whiten = (axes / roots) @ axes.T / scale
        self._colour = scale[:, None] * (axes * roots) @ axes.T
        whitened = self.whiten @ slopes.aligned(by_moment, by_parameter)
        lengths = np.linalg.norm(whitened, axis=0)
        basis, triangle = linalg.qr(whitened / np.where(lengths > 0, lengths, 1.0))
        self._require_rank(triangle[:columns])
        self.span, self.rest = basis[:, :columns], basis[:, columns:]
        slope = linalg.solve_triangular(triangle[:columns], target.aligned(by_parameter) / lengths, trans="T")
        if not slope.any():
            raise InputError("gradient is zero, so the target does not depend on the parameters. Check it.")
        self._sd = float(linalg.norm(slope))
        self.slope = slope / self._sd
        self.efficient = -self.span @ self.slope
        self.std_error = self._sd / math.sqrt(self.n)
        observed = math.sqrt(self.n) * self.whiten @ means.aligned(by_moment)
        self._step, self.overidentifying = float(self.efficient @ observed), self.rest.T @ observed
        self._given = {"jacobian": slopes, "variance": spread, "gradient": target, "moments": means}
        self.direct = np.zeros(rows)
        if direct is not None:
            self._given["direct"] = labels.read("direct", direct, 1)
            self.direct = self._given["direct"].aligned(by_moment) @ self._colour / self._sd

    def inputs(self) -> dict[str, Any]:
        """Copies of the arguments, in the model's order and with its labels."""
        moments, parameters = ("moment", self.moments), ("parameter", self.parameters)
        layouts = {
            "jacobian": (moments, parameters),
            "variance": (moments, moments),
            "gradient": (parameters,),
        }
        found: dict[str, Any] = {}
        for name, given in self._given.items():
            axes = layouts.get(name, (moments,))
            indexes = [pd.Index(names, tupleize_cols=False) for _, names in axes]
            found[name] = (pd.Series, pd.DataFrame)[len(axes) - 1](given.aligned(*axes).copy(), *indexes)
        return found | {"estimate": self.estimate, "n": self.n}

    @cached_property
    def index(self) -> pd.Index:
        """The moments' names, to label a table."""
        return pd.Index(self.moments, name="moment", tupleize_cols=False)

    @property
    def of_whitened(self) -> Array:
        """The matrix that turns whitened weights into the sensitivity k."""
        return self._sd * self.whiten.T

    def one_step(self, z: Array) -> float:
        """The estimate h + k'g."""
        return self.estimate + self.std_error * (self._step + float(z @ self.overidentifying))

    def weights(self, z: Array) -> Array:
        """The sensitivity k, for one z or for a row of each."""
        return self._sd * ((self.efficient + z @ self.rest.T) @ self.whiten)

    def weight_matrix(self, z: Array) -> Array:
        """A GMM weight matrix with this sensitivity, by Remark 2.1. For z = 0 it is the inverse of the variance."""
        tilted = self.span - np.outer(self.rest @ z, self.slope)
        root = self.whiten.T @ np.column_stack([tilted, self.rest])
        return root @ root.T

    def of_weight(self, weight: Any) -> Array:
        """The z of the GMM estimator with a weight matrix, which may be singular."""
        if weight is None:
            return np.zeros(self.rest.shape[1])
        given = labels.read("weight", weight, 2)
        scale, roots, axes = matrices.factor(given, ("moment", self.moments), definite=False)
        factor = self._colour.T @ (scale[:, None] * axes * roots)
        factor = factor[:, np.argsort(-np.linalg.norm(factor, axis=0))]  # QR wants the heavy rows first
        seen = factor.T @ self.span
        sizes = linalg.svdvals(seen / np.linalg.norm(factor, axis=0)[:, None]) if seen.size else np.zeros(0)
        if (sizes > NEGLIGIBLE).sum() < len(self.parameters):
            raise InputError(
                "weight leaves the parameters unidentified: jacobian' weight jacobian is singular. "
                "Give weight to more moments."
            )
        basis, triangle, order = linalg.qr(seen, mode="economic", pivoting=True)
        return -self.rest.T @ factor @ basis @ linalg.solve_triangular(triangle, self.slope[order], trans="T")

    def _require_rank(self, triangle: Array) -> None:
        _, sizes, axes = np.linalg.svd(triangle)
        if sizes[-1] <= 1e-10 * sizes[0]:
            raise InputError(
                "jacobian does not have full column rank: the moments do not identify the parameters "
                f"{matrices.culprits(axes[-1], self.parameters)}. Fix or drop one of them, or add moments."
            )


class Directions:
    """The columns of B in the whitened experiment.

    Attributes:
        b: The bias of efficient GMM for a unit of each gamma.
        A: The mean of the overidentifying restrictions for a unit of each gamma.
        seen: An orthonormal basis of the range of A. An optimal z lies in it.
        reduced: A in that basis, cleared of rounding error, so that it has full row rank.
    """

    def __init__(self, experiment: Experiment, whitened: Array, names: Names) -> None:
        self.experiment, self.names, self._whitened = experiment, names, whitened
        self.lengths = np.linalg.norm(whitened, axis=0)
        self.units = np.where(self.lengths > 0, self.lengths, 1.0)
        self.b, self.A = (experiment.efficient - experiment.direct) @ whitened, experiment.rest.T @ whitened
        unit = self.A / self.units
        unit[:, np.linalg.norm(unit, axis=0) <= NEGLIGIBLE] = 0.0
        left, sizes, _ = np.linalg.svd(unit, full_matrices=False)
        self.seen = left[:, sizes > NEGLIGIBLE]
        self.reduced = self.seen.T @ unit * self.units

    def loadings(self, z: Array) -> Array:
        """B'k: the bias for a unit of each gamma."""
        return self.b + z @ self.A

    def biasing(self, z: Array) -> list[Any]:
        """The directions in which an estimator is biased by more than rounding error."""
        loads = np.abs(self.loadings(z)) > 10 * NEGLIGIBLE * self.units * math.sqrt(1 + z @ z)
        return [name for name, load in zip(self.names, loads) if load]

    @cached_property
    def least_biased(self) -> Array:
        """The z of equation (16), which has no bias if any z has none."""
        return -self.seen @ np.linalg.lstsq((self.reduced / self.units).T, self.b / self.units, rcond=0)[0]

    @cached_property
    def data(self) -> Whitened:
        """The input of the formulations."""
        model = self.experiment
        names = (tuple(map(str, each)) for each in (model.moments, model.parameters, self.names))
        moments, parameters, directions = names
        unit = self._whitened / self.units
        sizes = self.lengths, model.std_error, model.direct @ unit
        return Whitened(moments, parameters, directions, model.span, model.slope, unit, *sizes)
