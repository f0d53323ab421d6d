"""A model as linear functions of theta, and the variance of its moments' means at any theta.

The slopes come from one call of the user's function for each parameter. A trace would keep every row's slopes, which
for 30 parameters and 20,000 rows take a gigabyte.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.formulations.linear_moments import Affine, LinearModel
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.preliminary import Estimator
from optmi.inequalities.sample.snapshot import CONSTANT
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target, target_value
from optmi.moments.function import MomentFunction
from optmi.resampling.units import DrawnUnits

ROUNDING = 1e-10  # of a function's terms: it may be this far from its linear form
PROBES = 8  # thetas inside the ranges, and as many corners, at which the form is checked
STEP = 0.5  # standard errors of a preliminary estimate, over which the moments' slope in it is taken
KEPT = 1 << 21  # of the units' own slopes. Past this, those of an even subsample are kept
_REMEDY = "and gcc needs that. Use another method, such as 'gms'."


class NotLinear(InputError):
    """A moment, a constraint or a target is not linear in theta."""


class LinearForm:
    """Building one raises ``NotLinear`` unless the moments and the constraints are linear."""

    def __init__(
        self,
        function: MomentFunction,
        units: DrawnUnits,
        weights: Callable[..., Weights],
        estimator: Estimator | None,
    ) -> None:
        self._function, self.units, self._weights, self._estimator = function, units, weights, estimator
        self.box = box = function.box
        if not box.free:
            raise NotLinear("gcc needs a free parameter. To test a model that has none, use method='rcc'.")
        if estimator and estimator.uses_theta:
            raise NotLinear(f"The preliminary estimate is not free of theta, {_REMEDY}")
        self._estimate = [estimator(function.data, None)] if estimator else []
        self.origin = box.clip(np.zeros(len(box.free)))
        self.constraints = Affine((), np.zeros(0), np.zeros((0, len(box.free))))
        if (constraints := box.constraints) is not None:
            names = getattr(constraints, "names", ())
            self.constraints, _ = self._affine("constraint", names, lambda point: constraints(point)[None])
        equalities = function.sizes.get("equality", 0)
        self.moments, self._terms = self._affine("moment", function.names, self._rows, equalities)

    def targets(self, targets: Mapping[str, Target]) -> Affine:
        def values(point: Array) -> Array:
            theta = self.box.theta(point)
            return np.array([[target_value(label, each, theta) for label, each in targets.items()]])

        return self._affine("target", list(targets), values, len(targets))[0]

    @cached_property
    def weights(self) -> Weights:
        return self._weights(self.units, True)

    @cached_property
    def sample(self) -> Sample:
        """For the notes on the data. Its moments are exact, since they are linear."""
        sample = Sample(self._function, self.weights)
        sample.exact = True
        return sample

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom of the variance."""
        return min(self.units.n, self.units.draws if self._estimator else np.inf) - 1

    @cached_property
    def model(self) -> LinearModel:
        """With rough standard errors, which need no draws: those at the origin or, where they are zero, anywhere."""
        box, errors = self.box, self.moments.sizes(self.box.width)
        for point in (box.spread(2)[1], self.origin):
            rows = self._rows(point)
            varies = rows.std(axis=0) > CONSTANT * np.abs(rows.mean(axis=0))
            errors = np.where(varies, rows.std(axis=0), errors)
        return LinearModel(
            box.free,
            box.lower,
            box.upper,
            self.moments,
            self.constraints,
            self.origin,
            errors / self.units.n**0.5,
        )

    def variance(self, point: Array) -> Array:
        """That of the means, with the events that the sample missed and the noise of a preliminary estimate."""
        units, rows = self.units, self._rows(point)
        mean = rows.mean(axis=0)
        if self._estimator:
            variance = np.atleast_2d(np.cov(self._resampled_means(point, rows.copy()))) * units.n
        else:
            rows, noise = rows - mean, self.weights.noise[:, : rows.shape[1]]
            variance = rows.T @ rows / units.count + noise.T @ noise
        _check("moment", self.moments, point, mean, np.sqrt(variance.diagonal()))
        varies = variance.diagonal() > (CONSTANT * mean) ** 2
        return np.asarray(variance * np.outer(varies, varies) / (units.n - 1))

    def tilted(self, point: Array, prices: Array) -> Affine:
        """For a step of continuous updating from a theta, where the moments have these Lagrange multipliers.

        The slopes are rid of their covariance with the violation, as those of Kleibergen (2005) are.
        """
        violation = np.append(1.0, point - self.origin) @ (self._terms @ prices)
        tilt, moments = (violation @ self._terms[1:]).T / len(violation) / self.units.n, self.moments
        return replace(moments, level=moments.level - tilt @ point, slope=moments.slope + tilt)

    def _resampled_means(self, point: Array, rows: Array) -> Array:
        """(moments, draws), with the rows taken to be linear in the estimate. That spares a call for each draw."""
        (scores, moved), k = self._first_stage, rows.shape[1]
        slopes = [(self._rows(point, up).copy() - self._rows(point, down)) / (2 * STEP) for down, up in moved]
        columns = np.hstack([rows, *slopes])
        if not np.isfinite(columns).all():
            raise InputError("A moment is not finite within a standard error of the preliminary estimate.")
        columns[:, :k] -= columns[:, :k].mean(axis=0)
        unseen = np.pad(self.weights.unseen[:, :k], ((0, 0), (0, k * len(moved))))
        sums = self.weights.sums(np.vstack([columns, unseen])).reshape(1 + len(moved), k, -1)
        return np.asarray(sums[0] + np.einsum("ajb,ba->jb", sums[1:], scores))

    @cached_property
    def _first_stage(self) -> tuple[Array, list[Any]]:
        """Each resample's estimate along the axes of their variance, and estimates a step to either side on each."""
        assert self._estimator
        units, data = self.units, self._function.data
        picks = (picked for draws in units.resampler.chunks() for picked in units.resampler.indices(draws))
        estimates = [self._estimator(data.take(units.members(picked)), None) for picked in picks]
        own, numbers = _numbers(self._estimate[0]), list(map(_numbers, estimates))
        for draw, each in enumerate(numbers):
            if each.shape != own.shape or not np.isfinite(each).all():
                raise InputError(
                    f"The preliminary estimate of resample {draw} is {estimates[draw]!r:.200}. Make the estimator "
                    f"return {len(own)} finite numbers for every resample, as it does for the data."
                )
        errors = np.array(numbers) - own
        errors[:, np.abs(errors).max(axis=0) <= CONSTANT * np.abs(own)] = 0.0
        sizes = np.linalg.norm(errors, axis=0)
        scores, spread, _ = np.linalg.svd(errors / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
        scores = scores[:, spread > ROUNDING] * len(errors) ** 0.5
        steps = STEP * scores.T @ errors / len(errors)
        return scores, [[_moved(self._estimate[0], iter(sign * step)) for sign in (-1, 1)] for step in steps]

    def _rows(self, point: Array, *estimate: Any) -> Array:
        """The moments of each unit."""
        return self.units.average(self._function.rows(point, *(estimate or self._estimate), finite=False))

    @np.errstate(all="ignore")
    def _affine(
        self, kind: str, names: Sequence[str], rows: Callable[[Array], Array], equalities: int = 0
    ) -> tuple[Affine, Array]:
        """The linear form of the mean of some rows, from a step to the far end of each range.

        With it go the rows' own (1 + parameters, rows, names) values at the origin and slopes, less their means.
        """
        box, origin = self.box, self.origin
        steps = np.where(box.upper - origin >= origin - box.lower, box.upper, box.lower) - origin
        rows = partial(_or_nan, rows, len(names))
        first = rows(origin).copy()
        every, level = 1 + first.size * len(steps) // KEPT, first.mean(axis=0)
        slope, terms = np.empty((len(names), len(steps))), [first[::every]]
        for at, step in enumerate(np.diag(steps)):
            there = rows(origin + step)
            slope[:, at] = (there - first).mean(axis=0) / steps[at]  # exactly 0 if no row moves
            terms.append((there[::every] - terms[0]) / steps[at])
        found = Affine(tuple(names), level - slope @ origin, slope, equalities)
        inside, size = box.spread(PROBES + 1), np.abs(first).mean(axis=0)
        corners = np.where(inside > box.centre, box.upper, box.lower)
        for point in (*inside, *corners, box.upper):
            there = rows(point)
            _check(kind, found, point, there.mean(axis=0), size + np.abs(there).mean(axis=0))
        return found, np.array([each - each.mean(axis=0) for each in terms])


def _or_nan(rows: Callable[[Array], Array], count: int, point: Array) -> Array:
    """A function that is not linear need have no value at the end of a range."""
    try:
        return rows(point)
    except (ValueError, ArithmeticError):
        return np.full((1, count), np.nan)


def _check(kind: str, form: Affine, point: Array, mean: Array, size: Array) -> None:
    """``size`` is that of the rows behind the mean."""
    terms = size + np.abs(form.level) + np.abs(form.slope) @ np.abs(point)
    agrees = np.abs(mean - form(point)) <= ROUNDING * terms
    if not (agrees := agrees & np.isfinite(terms)).all():
        raise NotLinear(f"The {kind} {form.names[agrees.argmin()]!r} is not linear in theta, {_REMEDY}")


def _numbers(estimate: Any) -> Array:
    """Those of an estimate, in order."""
    if isinstance(estimate, Mapping | list | tuple):
        parts = estimate.values() if isinstance(estimate, Mapping) else estimate
        return np.concatenate([np.zeros(0), *map(_numbers, parts)])
    if np.asarray(estimate).dtype.kind not in "iuf":
        raise InputError(
            f"gcc needs a preliminary estimate that is made of numbers, not a {type(estimate).__name__}. Return its "
            "coefficients: a number, an array, or several in a tuple or a dict."
        )
    return np.ravel(estimate).astype(float)


def _moved(estimate: Any, steps: Iterator[float]) -> Any:
    """An estimate with a step added to each of its numbers."""
    if isinstance(estimate, Mapping):
        return {name: _moved(each, steps) for name, each in estimate.items()}
    if isinstance(estimate, list | tuple):
        return getattr(estimate, "_make", type(estimate))(map(partial(_moved, steps=steps), estimate))
    return estimate + np.fromiter(steps, float, np.size(estimate)).reshape(np.shape(estimate))
