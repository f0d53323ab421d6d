"""What every structure offers, and the one for moments that are only ever evaluated."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import sparse

from optmi.errors import InputError
from optmi.inequalities.sample import local
from optmi.inequalities.sample.events import moves_freely
from optmi.inequalities.sample.snapshot import CERTAIN, RowSnapshot, Snapshot, resampled, standardised
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.moments.function import MomentFunction
from optmi.moments.tape import distinct_rows
from optmi.search.frame import Frame
from optmi.search.sampling import cloud
from optmi.search.stencil import Stencil

Params = dict[str, Any]
Step = float
CANCELLATION = 1e7  # a sum whose terms are this much larger than itself has lost too many digits
STEEP = 1e4  # a constant moment is a plain restriction on theta: a row this steep holds it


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

    def __init__(
        self, function: MomentFunction, weights: Weights, reason: str = "", smooth: bool = False
    ) -> None:
        self.smooth = smooth  # whether the moments are known to have no kink and no jump in theta
        self.function, self.weights, self.box, self.reason = function, weights, function.box, reason
        self.units = weights.units
        self.rare = tuple(name for name, added in zip(function.names, weights.noise.T) if added.any())
        self.declared = len(function.names)
        self.equalities = function.sizes.get("equality", 0)
        self.inequalities = self.declared - self.equalities
        self.names = (*function.names, *(f"-({name})" for name in function.names[self.inequalities :]))
        self.root_n: float = self.units.n**0.5

    def at(self, point: Array) -> Snapshot:
        return self._from_rows(point)

    def with_t(self, t: Array, constant: NDArray[np.bool_]) -> Snapshot:
        """Moments that have these t values, at no theta. Only additive ones have draws and correlations there."""
        return Snapshot(self.box.centre, self.weights, self._means(t), np.ones(len(t)), constant)

    def look(self, point: Array) -> Snapshot | None:
        """``at``, for a search: None where a moment has no finite value, such as on the very edge of a range."""
        try:
            return self.at(point)
        except InputError:
            return None

    def summaries(self, points: Array) -> tuple[Array, Array]:
        """The moments' means and standard deviations, a row for each point. NaN where a moment is not finite."""
        level, sd = np.full((2, len(points), len(self.names)), np.nan)
        for row, point in enumerate(points):
            with contextlib.suppress(InputError):
                at = self._from_rows(point)
                level[row], sd[row] = at.level, np.where(at.constant, 0.0, at.sd)
        return level, sd

    def means(self, points: Array) -> Array:
        """The standardised means, a row for each point."""
        return standardised(*self.summaries(points))

    def resampled_means(self, points: Array, draw: int) -> Array:
        """For each point, the standardised means and then those in one resample. NaN where a moment is not finite."""
        found = np.full((len(points), 2 * len(self.names)), np.nan)
        for row, at in enumerate(map(self.look, points)):
            if at is not None:
                found[row] = np.concatenate([at.mean, _in_draw(at, draw)])
        return found

    @property
    def work(self) -> int:
        """About how many products it takes to resample the moments at one theta."""
        return 2 * len(self.names) * len(self._alike[2].sample) * self.units.draws

    def always_constant(self) -> NDArray[np.bool_]:
        """The moments that a few thetas show to be constant at every theta. Unless it traces, one with only two values
        may be an indicator of theta that those thetas are beyond."""
        level, sd = self.summaries(self.box.probes(4 if self.box.free else 1))
        return np.asarray((sd == 0).all(axis=0) & (moves_freely(level) | (not self.box.free)))

    def cancels(self, point: Array) -> bool:
        """Whether the Pyomo expressions lose too many digits here. A trace multiplies powers out around its origin."""
        return False

    def declare(self, model: Any, frame: Frame) -> None:
        """Add ``mean[j]`` to a model that has ``theta`` and ``moments``, scaled for solves near a frame's origin."""
        model.mean = pyo.Expression(model.moments, rule=local.declare(model, "mean", model.moments))

    def declare_resample(self, model: Any) -> None:
        """Add ``resampled_mean[j]``."""
        model.resampled_mean = pyo.Expression(
            model.moments, rule=local.declare(model, "resample", model.moments)
        )

    def params(self, at: Snapshot, frame: Frame, step: Step, draw: int | None, resample: bool) -> Params:
        """The Params of ``declare`` near a point and, with ``resample``, those of ``declare_resample``.

        ``step`` is the width of a finite difference. A ``draw`` of None makes the resample the sample itself.
        """
        stencil = Stencil(frame, at.point, step)
        around = [self.look(point) or at for point in stencil.points]
        params = local.params("mean", stencil, _steep(at), [_steep(each) for each in around])
        if resample:
            level, *others = (
                _steep(each, None if draw is None else _in_draw(each, draw)) for each in [at, *around]
            )
            params |= local.params("resample", stencil, level, others)
        return params

    def _scales(self, frame: Frame) -> tuple[Array, NDArray[np.bool_]]:
        """What to divide each moment by, for its expressions to be near 1; and which are constant near the origin."""
        near = np.vstack([frame.origin, cloud(frame, frame.origin, 8, 0.1, 1.0)])
        level, sd = (np.nan_to_num(np.abs(each), posinf=0.0).max(axis=0) for each in self.summaries(near))
        size = np.where(sd > 0, sd, level / STEEP)
        return np.where(size > 0, size, 1.0), sd == 0

    def _means(self, t: Array) -> Array:
        return np.clip(t, -CERTAIN, CERTAIN) / self.root_n

    def _from_rows(self, point: Array) -> Snapshot:
        rows, (first, groups, weights) = self._rows(point), self._alike
        if weights is not self.weights and np.array_equal(rows.T[:, first].take(groups, axis=1), rows.T):
            return RowSnapshot(point, weights, self._both_signs(rows[first]))
        return RowSnapshot(point, self.weights, self._both_signs(rows))

    @cached_property
    def _alike(self) -> tuple[Rows, Rows, Weights]:
        """Units whose moments are equal at a few thetas: the first of each group, each one's group, and their weights.

        Where they are equal at another theta too, as with discrete data, only the groups are resampled.
        """
        if type(self) is not Sample:
            return np.zeros(0, int), np.zeros(0, int), self.weights
        probes = (self.units.average(self.function.rows(point, finite=False)) for point in self.box.probes(4))
        first, groups = distinct_rows([sparse.csr_array(each) for each in probes])
        return first, groups, self.weights.grouped(groups) if 4 * len(first) < len(groups) else self.weights

    def _rows(self, point: Array) -> Array:
        return self.units.average(self.function.rows(point))

    def _both_signs(self, rows: Array) -> Array:
        return np.hstack([rows, -rows[:, self.inequalities :]]) if self.equalities else rows


def _in_draw(at: Snapshot, draw: int) -> Array:
    shift, variance = at._sums(np.array([draw]))
    return resampled(at.mean, shift[:, 0], variance[:, 0])


def _steep(at: Snapshot, means: Array | None = None) -> Array:
    """Standardised means, with a steep row for each constant moment."""
    means = at.mean if means is None else means
    return (
        np.where(at.constant, np.clip(STEEP * at.level, -CERTAIN, CERTAIN), means) if at.degenerate else means
    )
