"""What a survey of an A* problem's search set hands to the search of each draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.spur.draw import TOLERANCE, Attained
from optmi.inputs.checks import Array


@dataclass(frozen=True, eq=False)
class Leads:
    """Each draw's best value so far, and where a lower one may lie.

    Attributes:
        points: What ``at`` and ``starts`` number.
        values: (draws,), the best value.
        branches: (draws,), the branch that attains it.
        at: (draws,), the point.
        floors: (k, draws), what a solve of each branch cannot go below.
        starts: (k, draws), the point from which to solve it.
    """

    points: Array
    values: Array
    branches: NDArray[np.intp]
    at: NDArray[np.integer]
    floors: Array
    starts: NDArray[np.integer]

    @cached_property
    def open(self) -> NDArray[np.bool_]:
        """The draws that a solve may lower."""
        return np.asarray(self.floors.min(axis=0) < self.values - TOLERANCE)

    def best(self, draw: int) -> Attained:
        return Attained(float(self.values[draw]), int(self.branches[draw]), self.points[self.at[draw]])

    def start(self, draw: int, branch: int) -> Array:
        return self.points[self.starts[branch, draw]]
