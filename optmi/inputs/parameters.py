"""The parameter space, values of theta, and targets."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks, vectors
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.vectors import Theta

Target = Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Box:
    """Each parameter's range. A parameter whose ends are equal is fixed.

    Inside optmi a point is an array of the *free* parameters, in order. ``theta`` and ``point`` convert.
    ``constraints`` gives, at a point, the numbers that must be at least zero for it to be in the model.
    """

    ranges: Named[tuple[float, float]]
    constraints: Callable[[Array], Array] | None = None

    @classmethod
    def parse(cls, parameters: Any, *, infinite: bool = False) -> "Box":
        """Read ``{name: (low, high)}``. With ``infinite``, an end may be infinite or None."""
        if not isinstance(parameters, Mapping):
            raise InputError(
                f"parameters must map each name to its range, as in {{'mu': (-10, 10)}}, not {parameters!r}."
            )
        ranges = vectors.spelt_out(parameters)[0]
        return cls(Named((name, _range(name, ends, infinite)) for name, ends in ranges.items()))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.ranges)

    @cached_property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, (low, high) in self.ranges.items() if low < high)

    @cached_property
    def lower(self) -> Array:
        return np.array([self.ranges[name][0] for name in self.free])

    @cached_property
    def upper(self) -> Array:
        return np.array([self.ranges[name][1] for name in self.free])

    @cached_property
    def width(self) -> Array:
        return self.upper - self.lower

    @cached_property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    def theta(self, point: Iterable[Any], number: Callable[[float], Any] = float) -> Named[Any]:
        """Every parameter by name, from the free ones' values or symbols. ``number`` is the fixed ones' type."""
        values = zip(self.free, point.tolist() if isinstance(point, np.ndarray) else point, strict=True)
        if len(self.free) == len(self.ranges):
            return Theta(values)
        return Theta({name: number(low) for name, (low, _) in self.ranges.items()} | dict(values))

    def point(self, theta: Any, what: str = "theta") -> Array:
        """The free parameters' values, from a mapping by name or a sequence in order."""
        given = vectors.by_element(self._by_name(theta, what), self.names)
        for name, value in given.items():
            if name not in self.ranges:
                raise checks.unknown("parameter", name, self.names)
            low, high = self.ranges[name]
            rounding = 1e-12 * max(abs(end) for end in (low, high, 0.0) if np.isfinite(end))
            if not low - rounding <= checks.number(f"{what}[{name!r}]", value) <= high + rounding:
                raise InputError(
                    f"{what}[{name!r}] = {value} lies outside its range [{low:g}, {high:g}]. "
                    "Widen the range in parameters, or choose a value inside it."
                )
        absent = [name for name in self.free if name not in given]
        if absent:
            raise InputError(f"{what} needs a value for {checks.listing(absent)}.")
        return self.clip(np.array([float(given[name]) for name in self.free]))

    def clip(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def spread(self, count: int) -> Array:
        """``count`` evenly spread points strictly inside a finite box, the centre first. Nothing is random."""
        return self.lower + self.width * evenly_spread(count, len(self.free))

    def excludes(self, point: Array) -> bool:
        """Whether a point breaks a constraint or lies right on one. A user's function need not exist there."""
        return self.constraints is not None and not (self.constraints(point) > 1e-12).all()

    def probes(self, count: int) -> Array:
        """Up to ``count`` spread points that meet the constraints, if any do. The centre is left out."""
        points = self.spread(count + (1 if self.constraints is None else 4096))[1:]
        met = list(itertools.islice((point for point in points if not self.excludes(point)), count))
        return np.array(met) if met else points[:count]

    def landmarks(self) -> Array:
        """Points at which two functions of theta are likely to differ, if they do anywhere: all over the box, and at
        several distances from zero, since a very wide box may be flat nearly everywhere."""
        around = 2 * evenly_spread(5, len(self.free))[1:] - 1
        near = [
            point for size in (0.01, 1, 100) for point in self.clip(size * around) if not self.excludes(point)
        ]
        return np.array([*self.probes(4), *near])

    def targets(self, targets: Any) -> Named[Target]:
        """Functions of theta by label, from None (all parameters), names, or a mapping to functions."""
        if targets is None:
            targets = self.names
        if isinstance(targets, str):
            targets = [targets]
        if not isinstance(targets, Iterable):
            raise InputError(
                "targets must be a list of parameter names, or a mapping from a label to a function of theta, "
                "as in {'sum': lambda theta: theta['a'] + theta['b']}."
            )
        if not isinstance(targets, Mapping):
            targets = vectors.expanded(targets, self.names)
        pairs = targets.items() if isinstance(targets, Mapping) else zip(targets, targets)
        found: Named[Target] = Named(((label, self._target(label, each)) for label, each in pairs), "target")
        if not found:
            raise InputError("There is nothing to report: name a target, or declare a parameter.")
        return found

    def _target(self, label: Any, target: Any) -> Target:
        if not isinstance(label, str):
            raise InputError(f"A target needs a text label, not {label!r}: use {{'label': function}}.")
        if not isinstance(target, str):
            return checks.function(f"Target {label!r}", target, "theta")
        if target not in self.ranges:
            raise checks.unknown("parameter", target, self.names)
        return itemgetter(target)

    def _by_name(self, theta: Any, what: str) -> Mapping[Any, Any]:
        if theta is None:
            return {}
        if isinstance(theta, Mapping):
            return theta
        if isinstance(theta, pd.Series) and theta.index.dtype.kind not in "iu":
            return dict(theta.items())
        values = np.atleast_1d(np.asarray(theta, dtype=object))
        for names in (self.names, self.free):
            if values.shape == (len(names),):
                return dict(zip(names, values))
        raise InputError(
            f"{what} has shape {values.shape}, but the model has {len(self.names)} parameters: "
            f"{checks.listing(self.names)}. Give one value for each, in order or by name."
        )


def evenly_spread(count: int, dimension: int) -> Array:
    """Points of the unit cube, the centre first.

    This is Roberts' additive recurrence: unlike Sobol's, its points share no coordinate and any count will do.
    """
    root = 2.0
    for _ in range(60):  # enough for the iteration to settle to the last digit
        root = (1 + root) ** (1 / max(dimension + 1, 2))
    strides: Array = root ** -np.arange(1.0, dimension + 1)
    return np.asarray((0.5 + np.arange(count)[:, None] * strides) % 1, dtype=float)


def target_value(label: str, target: Target, theta: Mapping[str, float]) -> float:
    """A target at one theta, checked to be one finite number."""
    with np.errstate(all="ignore"):
        try:
            value = np.squeeze(np.asarray(target(Theta((name, np.float64(v)) for name, v in theta.items()))))
        except ArithmeticError:
            value = np.array(np.nan)
    if value.ndim or value.dtype.kind not in "biuf" or not np.isfinite(value):
        raise InputError(
            f"Target {label!r} must give one finite number, but gives {value} at {dict(theta)}. "
            "Change it, or narrow the parameters' ranges."
        )
    return float(value)


def _range(name: Any, ends: Any, infinite: bool) -> tuple[float, float]:
    if not isinstance(name, str):
        raise InputError(f"A parameter's name must be text, not {name!r}.")
    if isinstance(ends, str) or np.shape(np.asarray(ends, dtype=object)) != (2,):
        raise InputError(
            f"Parameter {name!r} needs a range (low, high), not {ends!r}. To fix it, use (a, a)."
        )
    low, high = ends
    if not infinite and (low is None or high is None):
        raise InputError(f"Parameter {name!r} needs a finite range (low, high), not {ends!r}.")
    if infinite:
        low, high = -np.inf if low is None else low, np.inf if high is None else high
    low = checks.number(f"The lower bound of {name!r}", low, infinite=infinite)
    high = checks.number(f"The upper bound of {name!r}", high, infinite=infinite)
    if low > high:
        raise InputError(f"The bounds of {name!r} are reversed: {low:g} is above {high:g}. Swap them.")
    return low, high
