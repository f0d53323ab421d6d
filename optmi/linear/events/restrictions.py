"""What may be assumed of the trend: each restriction's polyhedra, and what it allows if the estimates had no noise.

A polyhedron leaves out the rows on the earlier periods alone. They say nothing of the effects, and would shorten
the interval just when the data are at odds with the bound.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.linear.events.periods import Periods
from optmi.linear.geometry.lines import Span
from optmi.linear.methods.registry import METHODS
from optmi.linear.system import System

_TYPICAL_NOISE = 2.0  # standard errors
_SIGNS = {None: 0, "positive": 1, "negative": -1}
_SLOPES = {None: 0, "increasing": 1, "decreasing": -1}

Rows = dict[str, tuple[Array, float]]  # each by its name, as the two sides of ``row @ trend <= limit``


@dataclass(frozen=True, eq=False)
class Restriction:
    """A bound on the differences of some order of the trend, and perhaps its sign and its direction."""

    name: ClassVar[str]
    order: ClassVar[int]
    assumption: ClassVar[str]

    periods: Periods
    sign: str | None = None
    monotone: str | None = None

    def __post_init__(self) -> None:
        checks.choice("sign", self.sign, _SIGNS)
        checks.choice("monotone", self.monotone, _SLOPES)

    @property
    def methods(self) -> tuple[str, ...]:
        """The names that ``method=`` takes, the default first."""
        return tuple(METHODS)

    @cached_property
    def earlier(self) -> Array:
        """The differences that involve only the earlier periods."""
        return self.periods.differences(self.order)[: self.periods.before + 1 - self.order]

    @cached_property
    def later(self) -> Array:
        """The rest, one for each later period."""
        return self.periods.differences(self.order)[len(self.earlier) :]

    @cached_property
    def shape(self) -> Rows:
        """What the sign and the direction ask of the later periods."""
        periods = self.periods
        levels = zip(periods.names[periods.before :], np.eye(len(periods.names))[periods.before :])
        signs = {
            f"{self.sign} at {name}": (-_SIGNS[self.sign] * row, 0.0) for name, row in levels if self.sign
        }
        return signs | self._directions(slice(periods.before, None))

    def meaning(self, bound: str) -> str:
        """The assumption, in a sentence or two."""
        also = [f"{self.sign} after the reference period"] * bool(self.sign) + [self.monotone] * bool(
            self.monotone
        )
        return self.assumption.format(bound) + (f" It is {' and '.join(map(str, also))}." if also else "")

    def cases(self, bound: float) -> dict[str, System]:
        """The systems whose union is the restriction, each by a clause that describes it."""
        raise NotImplementedError

    def step(self, bound: float, steps: int) -> float:
        """The distance between the default bounds of a curve."""
        raise NotImplementedError

    def allowance(self, noise: float = 0.0) -> float:
        """The largest later difference for each unit of the bound, with estimates moved by some standard errors."""
        raise NotImplementedError

    def check(self, bound: float) -> System | None:
        """What the restriction implies for the earlier periods alone, if anything."""
        rows = self._earlier_rows(bound) | self._directions(slice(self.periods.before))
        return self._system(rows) if rows else None

    def without_noise(self, bound: float) -> Span:
        """The identified set if the estimates were the truth, with no sign or direction imposed."""
        centre = float(self._loadings @ self.later @ self.periods.estimates)
        reach = bound * self.allowance() * float(np.abs(self._loadings).sum())
        return centre - reach, centre + reach

    @property
    def growth(self) -> float:
        """About how far an end of the interval moves for each unit of the bound."""
        return self.allowance(_TYPICAL_NOISE) * float(np.abs(self._loadings).sum())

    @cached_property
    def _loadings(self) -> Array:
        """The target's share of the trend is this sum of the later differences, less what the earlier periods show."""
        return np.linalg.solve(self.later[:, self.periods.before :].T, self.periods.weights).astype(float)

    def _earlier_rows(self, bound: float) -> Rows:
        return {}

    def _directions(self, part: slice) -> Rows:
        steps = zip(
            self.periods.timeline[1:][part], -_SLOPES[self.monotone] * self.periods.differences(1)[part]
        )
        return {f"{self.monotone} to {name}": (row, 0.0) for name, row in steps if self.monotone}

    def _largest(self, differences: Array, noise: float) -> float:
        errors = np.linalg.norm(differences @ self.periods.root, axis=1)
        return float((np.abs(differences @ self.periods.estimates) + noise * errors).max())

    def _system(self, rows: Rows) -> System:
        A, limits = map(np.array, zip(*rows.values()))
        return self.periods.system(tuple(rows), A, limits)


def _within(differences: Array, ending: list[str], limit: float, less: Array | float = 0.0) -> Rows:
    """The rows ``+-difference - less @ trend <= limit``, named by the periods where the differences end."""
    ways = ("up", 1), ("down", -1)
    return {
        f"{way} to {name}": (sign * row - less, limit)
        for way, sign in ways
        for name, row in zip(ending, differences)
    }


class RelativeMagnitudes(Restriction):
    """No first difference from the reference period on exceeds the bound times the largest one before it."""

    name, order = "relative-magnitudes", 1
    assumption = (
        "After the reference period, the trend changes from one period to the next by at most {} times its largest "
        "change before."
    )

    def cases(self, bound: float) -> dict[str, System]:
        timeline, before = self.periods.timeline, self.periods.before
        return {
            f"the largest earlier change is a {word} from {start} to {stop}": self._system(
                _within(self.later, timeline[before + 1 :], 0.0, bound * sign * largest) | self.shape
            )
            for largest, start, stop in zip(self.earlier, timeline, timeline[1:])
            for word, sign in (("rise", 1), ("fall", -1))
        }

    def step(self, bound: float, steps: int) -> float:
        return 2 * (bound or 1.0) / steps

    def allowance(self, noise: float = 0.0) -> float:
        return self._largest(self.earlier, noise)


class Smoothness(Restriction):
    """No second difference exceeds the bound."""

    name, order = "smoothness", 2
    assumption = "The slope of the trend changes from one period to the next by at most {}."

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(METHODS) if self.shape else ("fixed-length", *METHODS)

    def cases(self, bound: float) -> dict[str, System]:
        ending = self.periods.timeline[self.periods.before + 1 :]
        return {"": self._system(_within(self.later, ending, bound) | self.shape)}

    def step(self, bound: float, steps: int) -> float:
        """One earlier period shows no change of slope, so its slope stands in."""
        shown = self.earlier if len(self.earlier) else self.periods.differences(1)[:1]
        largest = self._largest(shown, _TYPICAL_NOISE) or self.periods.std_error or 2 * bound
        return float(f"{largest / steps:.0e}")

    def allowance(self, noise: float = 0.0) -> float:
        return 1.0

    def _earlier_rows(self, bound: float) -> Rows:
        return _within(self.earlier, self.periods.timeline[2:], bound)


RESTRICTIONS: dict[str, type[Restriction]] = {each.name: each for each in (RelativeMagnitudes, Smoothness)}
