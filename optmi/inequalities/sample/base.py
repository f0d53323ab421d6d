"""What every structure offers, and the one for moments that are only ever evaluated."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError
from optmi.inequalities.sample import local
from optmi.inequalities.sample.snapshot import RowSnapshot, Snapshot
from optmi.inequalities.sample.units import Units, Weights
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.moments.function import MomentFunction

Params = dict[str, Any]
CANCELLATION = 1e6  # a sum whose terms are this much larger than itself has lost too many digits


class Sample:
    """The moments as plain NumPy. In Pyomo they are a linear model around a point, renewed as a search moves.

    The columns are the inequalities, then the equalities, then the equalities with their sign changed. SPUR and
    the index read all of them as inequalities. The other tests read the first ``declared``.
    """

    structure = "numerical"
    exact = False  # whether the Pyomo expressions hold at every theta
    cheap = False  # whether an evaluation costs the same whatever the number of rows
    additive = False  # whether the moments are g(W) + f(theta)
    affine = False  # whether the standardised moments are affine in theta

    def __init__(self, function: MomentFunction, units: Units, reason: str = "") -> None:
        self.function, self.units, self.box, self.reason = function, units, function.box, reason
        self.weights = Weights(units)
        self.declared = len(function.names)
        self.equalities = function.sizes.get("equality", 0)
        self.inequalities = self.declared - self.equalities
        self.names = (*function.names, *(f"-({name})" for name in function.names[self.inequalities :]))
        self.root_n: float = units.n**0.5

    def at(self, point: Array) -> Snapshot:
        return RowSnapshot(point, self.weights, self._both_signs(self._rows(point)))

    def means(self, points: Array) -> Array:
        """The standardised means, a row for each point."""
        return np.array([self.at(point).mean for point in points]).reshape(len(points), len(self.names))

    def cancels(self, point: Array) -> bool:
        """Whether the Pyomo expressions lose too many digits here. A trace multiplies powers out around its origin."""
        return False

    def refuse_constant(self, at: Snapshot) -> Snapshot:
        """Return a snapshot whose moments can all be standardised."""
        if at.degenerate:
            names = [name for name, constant in zip(self.function.names, at.constant) if constant]
            where = f" at {dict(self.box.theta(at.point))}" if self.box.free else ""
            raise InputError(
                f"The moment {checks.listing(names)} is constant across {self.units.kind}s{where}, so it has no "
                "standard deviation. Remove it, move a restriction on theta alone to constraints=, or use "
                "method='sn', 'sn2s' or 'eb2s', which allow it."
            )
        return at

    def declare(self, model: Any) -> None:
        """Add ``mean[j]`` to a model that has ``theta`` and ``moments``."""
        model.mean = pyo.Expression(model.moments, rule=local.declare(model, "mean", model.moments))

    def declare_resample(self, model: Any) -> None:
        """Add ``resampled_mean[j]``."""
        model.resampled_mean = pyo.Expression(
            model.moments, rule=local.declare(model, "resample", model.moments)
        )

    def params(self, at: Snapshot, step: Array, draw: int | None = None, resample: bool = False) -> Params:
        """The Params of ``declare`` near a point and, with ``resample``, those of ``declare_resample``.

        ``step`` is the width of a finite difference. A ``draw`` of None makes the resample the sample itself.
        """
        ends = local.Stencil(self.box, at.point, step)
        around = [self.at(point) for point in ends.points]
        params = ends.params("mean", _finite(at), [_finite(each) for each in around])
        if resample:
            level, *others = (
                _finite(each) if draw is None else each.resampled_mean(draw) for each in [at, *around]
            )
            params |= ends.params("resample", level, others)
        return params

    def _rows(self, point: Array) -> Array:
        return self.units.average(self.function.rows(point))

    def _both_signs(self, rows: Array) -> Array:
        return np.hstack([rows, -rows[:, self.inequalities :]]) if self.equalities else rows


def _finite(at: Snapshot) -> Array:
    """A constant moment is a plain restriction on theta: a steep row holds it."""
    return np.where(at.constant, np.clip(1e4 * at.level, -1e6, 1e6), at.mean) if at.degenerate else at.mean
