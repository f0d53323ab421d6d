"""Moments that depend on a preliminary estimate, which each resample makes again.

Andrews and Jia (2008), section 2.1 and footnote 5. The estimate's error is part of the moments' variance, so the
variance is that of the resampled means themselves. Each draw is studentised by it, with no inner bootstrap.
"""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import CONSTANT, Snapshot
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows
from optmi.moments.function import MomentFunction, plain_theta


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
        self._estimator = estimator

    def at(self, point: Array) -> Snapshot:
        estimates = self._estimates(point) if self._estimator.uses_theta else self._estimates_free_of_theta
        mean, resampled = self._rows(point).mean(axis=0), np.empty((self.units.draws, self.declared))
        unseen = self.weights.unseen[:, : self.declared]
        if self.box.excludes(point) and not np.isfinite(self.function.rows(point, finite=False)).all():
            return super().at(point)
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
        return PreliminarySnapshot(
            self, point, self._both_signs(mean[None])[0], self._both_signs(resampled - mean).T
        )

    @cached_property
    def _estimates_free_of_theta(self) -> list[Any]:
        return self._estimates(self.box.centre)

    def _estimates(self, point: Array) -> list[Any]:
        theta, resampler = plain_theta(self.box, point), self.units.resampler
        picks = (units for draws in resampler.chunks() for units in resampler.indices(draws))
        return [self._estimator(self.function.data.take(self._members(units)), theta) for units in picks]

    def _members(self, units: Rows) -> Rows:
        return units if self.units.averaging is None else self.units.averaging[units].indices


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

    def _sums(self) -> tuple[Array, Array]:
        return self._shifts, np.ones_like(self._shifts)
