"""The values that a test accepts, as disjoint intervals. Cells are halved until bounds on the test settle each."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from optmi.linear.geometry.lines import Span, inside

_RESOLUTION = 1e-8  # of an end, in changes of the value that move a row by one standard deviation
_ROUNDING = 1e-14  # the same, relative to the end itself
_BUDGET = 20_000  # values tested in one span: an ordinary end takes about 50


class Tested(Protocol):
    """The test at one value, which may be infinite."""

    @property
    def accepted(self) -> bool: ...


State = TypeVar("State", bound=Tested)


@dataclass
class Pieces:
    """A set of values. ``unsettled`` counts the cells that were taken in because the budget ran out."""

    spans: list[Span] = field(default_factory=list)
    unsettled: int = 0

    @classmethod
    def union(cls, parts: Iterable["Pieces"], unit: float) -> "Pieces":
        """Sorted and disjoint. Spans are joined across a gap that is too narrow to resolve."""
        parts, joined = list(parts), cls()
        joined.unsettled = sum(part.unsettled for part in parts)
        for start, stop in sorted(span for part in parts for span in part.spans):
            if joined.spans and (
                start <= joined.spans[-1][1] or _narrow(joined.spans[-1][1], start, 2 * unit)
            ):
                first, last = joined.spans.pop()
                start, stop = first, max(last, stop)
            joined.spans.append((start, stop))
        return joined


def accepted(
    knots: Sequence[float],
    test: Callable[[float], State],
    settled: Callable[[State, State], bool],
    unit: float,
    jumps: Callable[[State, State], Iterable[float]] = lambda left, right: (),
) -> Pieces:
    """The accepted values from the first knot to the last. Each finite end is a value that was accepted.

    Args:
        knots: Rising values, where the cells start.
        test: The test at a value. At an infinite one, its limit.
        settled: Whether every value between two tests is sure to have the decision that they share.
        unit: A change in the value that moves a row by about one standard deviation.
        jumps: Guesses at where the critical value jumps between two tests. They only save halvings.
    """
    states = {knot: test(knot) for knot in knots}
    cells = deque(itertools.pairwise(states))
    while cells and len(states) < _BUDGET:
        start, stop = cells.popleft()
        left, right = states[start], states[stop]
        if _narrow(start, stop, unit) or (left.accepted == right.accepted and settled(left, right)):
            continue
        beside = (jump + side * _RESOLUTION * unit / 3 for jump in jumps(left, right) for side in (-1, 1))
        splits = sorted({inside((start, stop), unit), *(value for value in beside if start < value < stop)})
        states |= {value: test(value) for value in splits}
        cells += itertools.pairwise([start, *splits, stop])
    runs = [
        list(run) for kept, run in itertools.groupby(sorted(states), lambda at: states[at].accepted) if kept
    ]
    return Pieces([*((run[0], run[-1]) for run in runs), *cells], len(cells))


def _narrow(start: float, stop: float, unit: float) -> bool:
    width = stop - start
    return math.isfinite(width) and width <= _RESOLUTION * unit + _ROUNDING * abs(start)
