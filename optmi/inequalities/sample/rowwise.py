"""Moments that trace but mix the data with theta. Their Pyomo model has an expression for each distinct row."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import sparse

from optmi.formulations.moment_model import param, theta_of
from optmi.inequalities.sample.base import CANCELLATION, Params, Sample, Step
from optmi.inequalities.sample.snapshot import CONSTANT_IN_RESAMPLE, Snapshot
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.moments.basis import Basis
from optmi.moments.expressions import Terms
from optmi.moments.function import MomentFunction
from optmi.search.frame import Frame


class Rowwise(Sample):
    structure = "row-wise"
    exact = True

    def __init__(
        self,
        function: MomentFunction,
        weights: Weights,
        basis: Basis,
        coefficients: list[sparse.csr_array],
        first: Rows,
    ) -> None:
        super().__init__(function, weights)
        self.basis, self._first = basis, first
        self.smooth = basis.smooth
        self.coefficients = coefficients + [-each for each in coefficients[self.inequalities :]]

    def always_constant(self) -> NDArray[np.bool_]:
        same = [not (matrix[1:] - matrix[:-1]).count_nonzero() for matrix in self.coefficients]
        return np.asarray(np.array(same) & ~self.weights.unseen.any(axis=0))

    def cancels(self, point: Array) -> bool:
        at, f = self.at(point), np.abs(self.basis.values(point))
        sizes = np.array([self.weights.shares @ (abs(matrix) @ f) for matrix in self.coefficients])
        return bool((sizes > CANCELLATION * (np.abs(at.level) + at.sd))[~at.constant].any())

    def declare(self, model: Any, frame: Frame) -> None:
        terms, shares = Terms(self.basis, model, list(theta_of(model).values())), self.weights.sample.tolist()
        scale, constant = self._scales(frame)
        scaled = {name: matrix / size for name, matrix, size in zip(self.names, self.coefficients, scale)}
        level = {
            name: terms.combinations((self.weights.shares @ matrix)[None])[0]
            for name, matrix in scaled.items()
        }
        rows = {name: terms.combinations(matrix) for name, matrix in scaled.items()}
        real, unseen = len(self._first), dict(zip(self.names, (self.weights.unseen / scale).T.tolist()))
        model.rows = pyo.RangeSet(0, len(shares) - 1, doc="the distinct rows, and any missed events")
        model.level = pyo.Expression(model.moments, initialize=level, doc="the sample mean, rescaled")
        model.centred = pyo.Expression(
            model.moments,
            model.rows,
            rule=lambda m, j, i: rows[j][i] - m.level[j] if i < real else unseen[j][i - real],
        )
        model.variance = pyo.Expression(
            model.moments, rule=lambda m, j: pyo.quicksum(shares[i] * m.centred[j, i] ** 2 for i in m.rows)
        )
        flat = dict(zip(self.names, constant))
        model.mean = pyo.Expression(
            model.moments, rule=lambda m, j: m.level[j] / (1 if flat[j] else pyo.sqrt(m.variance[j] + 1e-30))
        )

    def declare_resample(self, model: Any) -> None:
        model.share = param(model.rows, value=1 / len(model.rows), doc="each row's share of the resample")
        model.flat = param(
            model.moments, doc="1 for a moment that is constant in the resample, and otherwise 0"
        )
        model.shift = pyo.Expression(
            model.moments, rule=lambda m, j: pyo.quicksum(m.share[i] * m.centred[j, i] for i in m.rows)
        )

        def standardised(m: Any, j: str) -> Any:
            squares = pyo.quicksum(m.share[i] * m.centred[j, i] ** 2 for i in m.rows)
            return (m.level[j] + m.shift[j]) / pyo.sqrt(
                squares - m.shift[j] ** 2 + m.flat[j] * m.variance[j] + 1e-30
            )

        model.resampled_mean = pyo.Expression(model.moments, rule=standardised)

    def params(self, at: Snapshot, frame: Frame, step: Step, draw: int | None, resample: bool) -> Params:
        if not resample:
            return {}
        share = self.weights.sample if draw is None else self.weights.of(np.array([draw]))[0]
        shift = share @ at.scores
        return {
            "share": share,
            "flat": share @ at.scores**2 - shift**2 <= CONSTANT_IN_RESAMPLE * (1 + shift**2),
        }

    def _rows(self, point: Array) -> Array:
        return super()._rows(point)[self._first]
