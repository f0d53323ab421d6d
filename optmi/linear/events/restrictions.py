"""What may be assumed of the trend: each restriction's polyhedra, and what it allows if the estimates had no noise.

A polyhedron leaves out the rows on the earlier periods alone. They say nothing of the effects, and would shorten
the interval just when the data are at odds with the bound.
"""

from typing import ClassVar

import numpy as np

from optmi.inputs.checks import Array
from optmi.linear.events.periods import Periods
from optmi.linear.geometry.lines import Span
from optmi.linear.methods.registry import METHODS
from optmi.linear.system import System

_TYPICAL_NOISE = 2.0  # standard errors


class Restriction:
    """A bound on the differences of some order of the trend.

    Attributes:
        methods: The names that ``method=`` takes, the default first.
        earlier: The differences that involve only the earlier periods.
        later: The rest, one for each later period.
    """

    name: ClassVar[str]
    order: ClassVar[int]
    methods: ClassVar[tuple[str, ...]]

    def __init__(self, periods: Periods) -> None:
        self.periods = periods
        self.earlier, self.later = np.split(
            periods.differences(self.order), [periods.before + 1 - self.order]
        )
        # The target's share of the trend, as a sum of the later differences less a part that the earlier periods show.
        self._loadings = np.linalg.solve(self.later[:, periods.before :].T, periods.weights)

    def meaning(self, bound: float) -> str:
        """The assumption, in a sentence."""
        raise NotImplementedError

    def cases(self, bound: float) -> dict[str, System]:
        """The systems whose union is the restriction, each by a clause that describes it."""
        raise NotImplementedError

    def allowance(self, noise: float = 0.0) -> float:
        """The largest later difference for each unit of the bound, with estimates moved by some standard errors."""
        raise NotImplementedError

    def check(self, bound: float) -> System | None:
        """What the bound implies for the earlier periods alone, if anything."""
        return None

    def without_noise(self, bound: float) -> Span:
        """The identified set if the estimates were the truth."""
        centre = float(self._loadings @ self.later @ self.periods.estimates)
        reach = bound * self.allowance() * float(np.abs(self._loadings).sum())
        return centre - reach, centre + reach

    @property
    def growth(self) -> float:
        """About how far an end of the interval moves for each unit of the bound."""
        return self.allowance(_TYPICAL_NOISE) * float(np.abs(self._loadings).sum())

    def _within(
        self, differences: Array, ending: list[str], limit: float, less: Array | float = 0.0
    ) -> System:
        """The rows ``+-difference - less @ trend <= limit``, named by the periods where the differences end."""
        rows = tuple(f"{way} to {name}" for way in ("up", "down") for name in ending)
        return self.periods.system(rows, np.vstack([differences, -differences]) - less, limit)


class RelativeMagnitudes(Restriction):
    """No first difference from the reference period on exceeds the bound times the largest one before it."""

    name, order, methods = "relative-magnitudes", 1, tuple(METHODS)

    def meaning(self, bound: float) -> str:
        return (
            f"After the reference period, the trend changes from one period to the next by at most {bound:.6g} times "
            "its largest change before."
        )

    def cases(self, bound: float) -> dict[str, System]:
        timeline, before = self.periods.timeline, self.periods.before
        return {
            f"the largest earlier change is a {word} from {start} to {stop}": self._within(
                self.later, timeline[before + 1 :], 0.0, bound * sign * largest
            )
            for largest, start, stop in zip(self.earlier, timeline, timeline[1:])
            for word, sign in (("rise", 1), ("fall", -1))
        }

    def allowance(self, noise: float = 0.0) -> float:
        errors = np.linalg.norm(self.earlier @ self.periods.root, axis=1)
        return float((np.abs(self.earlier @ self.periods.estimates) + noise * errors).max())


class Smoothness(Restriction):
    """No second difference exceeds the bound."""

    name, order, methods = "smoothness", 2, ("fixed-length", *METHODS)

    def meaning(self, bound: float) -> str:
        return f"The slope of the trend changes from one period to the next by at most {bound:.6g}."

    def cases(self, bound: float) -> dict[str, System]:
        return {"": self._within(self.later, self.periods.timeline[self.periods.before + 1 :], bound)}

    def allowance(self, noise: float = 0.0) -> float:
        return 1.0

    def check(self, bound: float) -> System | None:
        ending = self.periods.timeline[2 : self.periods.before + 1]
        return self._within(self.earlier, ending, bound) if ending else None


RESTRICTIONS: dict[str, type[Restriction]] = {each.name: each for each in (RelativeMagnitudes, Smoothness)}
