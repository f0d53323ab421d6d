"""Moments that depend on a preliminary estimate, which each resample makes again.

Andrews and Jia (2008), section 2.1 and footnote 5. The estimate's error is part of the moments' variance, so the
variance is that of the resampled means themselves. Each draw is studentised by it, with no inner bootstrap.
"""

import contextlib
import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import CONSTANT, Snapshot
from optmi.inequalities.sample.weights import Draws, Weights
from optmi.inputs.checks import Array
from optmi.inputs.data import Data
from optmi.inputs.limits import MAX_TRACED_MOMENTS
from optmi.moments.function import MomentFunction, plain_theta
from optmi.moments.tape import Untraceable
from optmi.moments.trace import trace_moments


class Estimator:
    """The user's ``preliminary(w)``, or ``preliminary(w, theta)`` for an estimate that depends on theta."""

    def __init__(self, function: Callable[..., Any], signature: inspect.Signature) -> None:
        self._function = function
        required = [p for p in signature.parameters.values() if p.default is p.empty]
        self.uses_theta = len(required) > 1

    def __call__(self, data: Data, theta: Any) -> Any:
        return self._function(data, theta) if self.uses_theta else self._function(data)


class Preliminary(Sample):
    """``function`` makes the full sample's estimate itself when it is not given one."""

    def __init__(self, function: MomentFunction, weights: Weights, estimator: Estimator) -> None:
        super().__init__(function, weights, "each resample makes its own preliminary estimate")
        self._estimator, self._corner = estimator, self.box.clip(np.zeros(len(self.box.free)))
        self._linear = False
        if not estimator.uses_theta and len(self.names) <= MAX_TRACED_MOMENTS:
            with contextlib.suppress(Untraceable):
                basis = trace_moments(function, self._corner, self.box.probes(4)).basis
                self._linear, self.smooth = basis.affine, basis.smooth

    def at(self, point: Array) -> Snapshot:
        if self.box.excludes(point) and not np.isfinite(self.function.rows(point, finite=False)).all():
            return super().at(point)
        mean = self._rows(point).mean(axis=0)
        if self._plane is None:
            resampled = self._resampled(point)
        else:
            resampled = self._plane[0] + np.tensordot(point - self._corner, self._plane[1], 1)
        return PreliminarySnapshot(
            self, point, self._both_signs(mean[None])[0], self._both_signs(resampled - mean).T
        )

    @property
    def work(self) -> int:
        """A call of the user's function takes about as long as a million products."""
        return self.units.draws * (len(self.names) if self._plane else 10**6)

    def _resampled(self, point: Array) -> Array:
        """(draws, moments): each resample's means, under its own estimate."""
        estimates = self._estimates(point) if self._estimator.uses_theta else self._estimates_free_of_theta
        resampled, unseen = (
            np.empty((self.units.draws, self.declared)),
            self.weights.unseen[:, : self.declared],
        )
        for draws, weights in self.weights.chunks():
            for draw, shares in enumerate(weights, draws.start):
                rows = self.function.rows(point, estimates[draw], finite=False)
                resampled[draw] = shares @ np.vstack([self.units.average(rows), unseen])
        if not np.isfinite(resampled).all():
            draw, j = np.argwhere(~np.isfinite(resampled))[0]
            raise InputError(
                f"The moment {self.names[j]!r} is not finite under the preliminary estimate of resample {draw}, "
                f"{estimates[draw]!r}. Make the estimator return a usable value for every resample."
            )
        return resampled

    @cached_property
    def _plane(self) -> tuple[Array, Array] | None:
        """If the moments are linear in theta: ``_resampled`` at a corner, and its slope in each parameter.

        The trace shows that under the sample's estimate, and one more theta checks it under every other.
        """
        box, corner = self.box, self._corner
        if not (self._linear and box.free):
            return None
        steps = np.where(corner > box.centre, box.lower, box.upper) - corner
        level = self._resampled(corner)
        slopes = np.array([(self._resampled(corner + step) - level) / step.sum() for step in np.diag(steps)])
        probe = box.spread(2)[1]
        missed = self._resampled(probe) - level - np.tensordot(probe - corner, slopes, 1)
        size = np.abs(level) + np.tensordot(np.abs(steps), np.abs(slopes), 1)
        return (level, slopes) if (np.abs(missed) <= 1e3 * CONSTANT * size.max(axis=0)).all() else None

    @cached_property
    def _estimates_free_of_theta(self) -> list[Any]:
        return self._estimates(self.box.centre)

    def _estimates(self, point: Array) -> list[Any]:
        theta, resampler = plain_theta(self.box, point), self.units.resampler
        picks = (units for draws in resampler.chunks() for units in resampler.indices(draws))
        return [self._estimator(self.function.data.take(self.units.members(units)), theta) for units in picks]


class PreliminarySnapshot(Snapshot):
    def __init__(self, sample: Sample, point: Array, mean: Array, shifts: Array) -> None:
        sd = shifts.std(axis=1) * sample.units.resampler.size**0.5
        super().__init__(point, sample.weights, mean, sd, sd <= 1e3 * CONSTANT * np.abs(mean))
        self._shifts = shifts / self.sd[:, None]

    @cached_property
    def correlation(self) -> Array:
        varies, matrix = ~self.constant, np.eye(len(self.constant))
        matrix[np.ix_(varies, varies)] = np.corrcoef(self._shifts[varies])
        return matrix

    @property
    def shares_correlation(self) -> bool:
        return True

    def _sums(self, draws: Draws) -> tuple[Array, Array]:
        return self._shifts[:, draws], np.ones_like(self._shifts[:, draws])
