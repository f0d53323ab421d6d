"""Bounds on a trace's terms that hold all over a cell of theta, for many cells at once.

A cell is ``centre + axes @ e``, with each element of e from -1 to 1. A term is bounded twice: by a plain interval,
which is the tighter on a large cell, and by a plane in e with a remainder that shrinks as the square of the cell.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from optmi.inputs.checks import Array
from optmi.moments.basis import Basis
from optmi.moments.operations import OPERATIONS, normal_density

ROUNDING = 1e-14  # of the size of a sum's terms, by which its bounds are widened
LEAST = np.finfo(float).smallest_subnormal  # on each side of zero, it shows which way a pole goes

# Where a function or its slope turns round, or its domain ends. Between these both are monotone.
TURNS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("exp", "expm1", "log_normal_cdf", "product", "maximum", "logaddexp"), ()),
    **dict.fromkeys(("abs", "asinh", "atan", "erf", "expit", "log", "normal_cdf", "tanh"), (0.0,)),
    "log1p": (-1.0,),
    "asin": (-1.0, 0.0, 1.0),
    "normal_quantile": (0.0, 0.5, 1.0),
    "log_gamma": (0.0, 1.4616321449683623),
}


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A value lies from ``low`` to ``high``, and within ``radius`` of ``centre + slopes @ e``.

    Each array has the shape (values, cells), and ``slopes`` has a last axis for e. A theta at which a value is not
    a number is left out.
    """

    low: Array
    high: Array
    centre: Array
    slopes: Array
    radius: Array

    @classmethod
    def of(cls, low: Array, high: Array, centre: Array, slopes: Array, radius: Array) -> "Enclosure":
        """Tighten each bound by the other. NaN in either means that it shows nothing."""
        reach = np.abs(slopes).sum(axis=-1) + radius
        plane = np.isfinite(centre + reach)
        low = np.fmax(low, np.where(plane, centre - reach, -np.inf))
        high = np.fmin(high, np.where(plane, centre + reach, np.inf))
        bounded = np.isfinite(high - low)
        half = np.where(bounded, np.abs(high - low) / 2, np.inf)
        plane &= radius <= half
        middle = np.where(plane, centre, np.where(bounded, low + half, 0.0))
        return cls(low, high, middle, np.where(plane[..., None], slopes, 0.0), np.where(plane, radius, half))

    @classmethod
    def between(cls, low: Array, high: Array, dim: int) -> "Enclosure":
        """A plain interval."""
        return cls.of(low, high, np.full(low.shape, np.nan), np.zeros((*low.shape, dim)), np.zeros(low.shape))

    @classmethod
    def stacked(cls, parts: Sequence["Enclosure"]) -> "Enclosure":
        return cls(*map(np.concatenate, zip(*(part.arrays for part in parts))))

    @property
    def arrays(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)]

    def affine(self, factor: float, shift: Array | float = 0.0) -> "Enclosure":
        """``factor`` times this, plus ``shift``."""
        low, high = (self.low, self.high) if factor > 0 else (self.high, self.low)
        ends = (factor * each + shift for each in (low, high, self.centre))
        return Enclosure(*ends, slopes=factor * self.slopes, radius=abs(factor) * self.radius)  # type: ignore[misc]

    def weighted(self, weights: Array) -> "Enclosure":
        """A sum over the values, with each cell's own weights. Any axes before the values' are kept."""
        return Enclosure.of(
            weighted_sum(weights, np.where(weights > 0, self.low, self.high)),
            weighted_sum(weights, np.where(weights > 0, self.high, self.low)),
            weighted_sum(weights, self.centre),
            (weights[..., None] * self.slopes).sum(axis=-3),
            weighted_sum(np.abs(weights), self.radius),
        )

    def most_where(self, other: "Enclosure") -> Array:
        """What each value is at most, in the part of a cell where one ``other`` value is at least zero.

        Adding any positive multiple of that value gives a bound, and the best multiple cancels some slope.
        """
        prices = np.maximum(np.nan_to_num(-self.slopes / other.slopes, posinf=0.0), 0.0)
        slopes = self.slopes[..., None, :] + prices[..., None] * other.slopes[..., None, :]
        priced = np.abs(slopes).sum(axis=-1) + prices * (other.centre + other.radius)[..., None]
        return np.fmin(self.high, self.centre + self.radius + np.fmin.reduce(priced, axis=-1))

    def __add__(self, other: "Enclosure") -> "Enclosure":
        return Enclosure.of(*map(np.add, self.arrays, other.arrays))

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        return apply("product", self, other)

    def __pow__(self, exponent: Array | float) -> "Enclosure":
        """The exponent is the same all over a cell."""
        power = OPERATIONS["power"]
        return _mean_value(
            lambda x: power.value(x, exponent),
            lambda x: power.first(x, exponent)[:1],
            [self],
            (-LEAST, 0.0, LEAST),
        )


def weighted_sum(weights: Array, values: Array) -> Array:
    """Over the axis before the cells'. A weight of 0 leaves out even an infinite value."""
    return np.where(weights == 0, 0.0, weights * values).sum(axis=-2)


class Combinations:
    """A matrix of numbers, which ``@`` applies to an enclosure."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = sparse.csr_array(matrix, copy=True)
        self._plus, self._minus = self._matrix.maximum(0), self._matrix.minimum(0)
        for each in (self._matrix, self._plus, self._minus):
            each.eliminate_zeros()  # 0 times inf would be NaN
        self._size = abs(self._matrix)

    def __matmul__(self, x: Enclosure) -> Enclosure:
        slack = self._size @ (ROUNDING * np.abs(x.centre))
        slopes = self._matrix @ x.slopes.reshape(len(x.slopes), -1)
        return Enclosure.of(
            self._plus @ x.low + self._minus @ x.high - slack,
            self._plus @ x.high + self._minus @ x.low + slack,
            self._matrix @ x.centre,
            slopes.reshape(-1, *x.slopes.shape[1:]),
            self._size @ x.radius + slack,
        )


class EnclosedBasis:
    """``Basis.values`` on enclosures. Call it with NumPy's warnings off, since infinite bounds are ordinary."""

    def __init__(self, basis: Basis) -> None:
        self._origin = basis.origin[:, None]
        self._layers = [
            (layer.operation, [Combinations(matrix[:, : layer.place.start]) for matrix in layer.arguments])
            for layer in basis.layers
        ]

    def __call__(self, theta: Enclosure) -> Enclosure:
        ones, origin = np.ones((1, theta.low.shape[1])), self._origin
        moved = Enclosure(
            theta.low - origin, theta.high - origin, theta.centre - origin, theta.slopes, theta.radius
        )
        f = Enclosure.stacked([Enclosure.between(ones, ones, theta.slopes.shape[-1]), moved])
        for operation, arguments in self._layers:
            f = Enclosure.stacked([f, apply(operation, *(each @ f for each in arguments))])
        return f


def apply(operation: str, *arguments: Enclosure) -> Enclosure:
    """One of ``OPERATIONS``."""
    x = arguments[0]
    if operation == "power":
        return x ** arguments[1].centre
    if operation == "variable_power":
        return apply("exp", arguments[1] * apply("log", x))
    if operation == "power_of_zero":
        return Enclosure.between(0.0**x.high, 0.0**x.low, x.slopes.shape[-1])
    if operation == "bivariate_normal_cdf":
        return _bivariate(*arguments)
    if operation in ("sin", "cos"):  # any four quarter turns in a row hold every extreme
        turns: Sequence[Any] = [(np.ceil(x.low / (np.pi / 2)) + step) * (np.pi / 2) for step in range(4)]
    else:
        turns = TURNS[operation]
    return _mean_value(OPERATIONS[operation].value, OPERATIONS[operation].first, arguments, turns)


def _mean_value(
    value: Callable[..., Any], first: Callable[..., Any], arguments: Sequence[Enclosure], turns: Sequence[Any]
) -> Enclosure:
    """For a function whose value and slopes are extreme where each argument is at an end or a turn."""
    places = [[x.low, x.high, *(np.clip(turn, x.low, x.high) for turn in turns)] for x in arguments]
    grid = [np.array(each) for each in zip(*itertools.product(*places))]
    values = value(*grid)
    # The plane needs a function that exists all the way between the ends.
    whole = np.where(np.isfinite(values).all(axis=0), 0.0, np.nan)
    slopes = [(each.min(axis=0) + whole, each.max(axis=0)) for each in first(*grid)]
    return _plane(value, arguments, np.fmin.reduce(values), np.fmax.reduce(values), slopes)


def _plane(
    value: Callable[..., Any],
    arguments: Sequence[Enclosure],
    low: Array,
    high: Array,
    slope_ranges: Sequence[tuple[Array, Array]],
) -> Enclosure:
    """The mean-value theorem, from the middle of the arguments' ranges."""
    middles = [(x.low + x.high) / 2 for x in arguments]
    centre, slopes, radius = value(*middles), np.zeros_like(arguments[0].slopes), np.zeros_like(low)
    for x, middle, (least, most) in zip(arguments, middles, slope_ranges):
        slope = (least + most) / 2
        centre = centre + slope * (x.centre - middle)
        slopes += slope[..., None] * x.slopes
        radius += np.abs(slope) * x.radius + (most - slope) * (x.high - middle)
    return Enclosure.of(low, high, centre, slopes, radius)


def _bivariate(x: Enclosure, y: Enclosure, rho: Enclosure) -> Enclosure:
    """It rises in each argument. Its slopes have no fixed turns, so they are enclosed in their turn."""
    value, stretch = OPERATIONS["bivariate_normal_cdf"].value, (rho**2).affine(-1, 1) ** -0.5
    y_given_x, x_given_y = ((a + (rho * b).affine(-1)) * stretch for a, b in ((y, x), (x, y)))
    slopes = (
        _density(x) * apply("normal_cdf", y_given_x),
        _density(y) * apply("normal_cdf", x_given_y),
        _density(x) * _density(y_given_x) * stretch,
    )
    low = value(x.low, y.low, np.clip(rho.low, -1, 1))
    high = value(x.high, y.high, np.clip(rho.high, -1, 1))
    return _plane(value, [x, y, rho], low, high, [(each.low, each.high) for each in slopes])


def _density(x: Enclosure) -> Enclosure:
    return _mean_value(normal_density, lambda x: [-x * normal_density(x)], [x], (-1.0, 0.0, 1.0))
