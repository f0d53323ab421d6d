"""Branch and bound over cells of theta, to show that a test accepts nothing beyond the ends that a search found."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling import progress
from optmi.resampling.draws import chunks
from optmi.results.projection import GAP, allowed_gap
from optmi.search.inversion import Search
from optmi.search.test import Side
from optmi.search.trail import Probe

# In local units, at the frame's origin: a cell this small that is still undecided stays so.
LEAST_WIDTH = 1e-9
# Cells that an open end splits in one round: at least so many, and this share of all so far. Larger rounds waste
# cells that a better witness would have spared, and smaller ones waste time between rounds.
LEAST_SPLITS, SHARE_SPLIT = 4, 0.01
CELLS_PER_TASK = 64


class Cells(NamedTuple):
    """Boxes in the coordinates of the test's frame, a row for each.

    Attributes:
        low: The least corner.
        high: The greatest corner.
        least: What each aim is at least, at the accepted points of the cell.
        most: What it is at most.
        ceiling: What the critical value is at most there. A part of a cell inherits it.
    """

    low: Array
    high: Array
    least: Array
    most: Array
    ceiling: Array

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, rows: Any) -> "Cells":
        return Cells(*(each[rows] for each in self))

    def gains(self, side: Side) -> Array:
        """How far each cell may go toward an end."""
        return self.most[:, side.aim] if side.sign > 0 else -self.least[:, side.aim]

    @property
    def splittable(self) -> Array:
        """The width of each axis that is still wide enough to halve, and 0 for any other."""
        width = self.high - self.low
        return width * (width > LEAST_WIDTH * (1 + np.abs(self.low)))

    def halves(self) -> "Cells":
        """Cut each in two. Far from the data the cut is at a geometric mean, so that a very wide range costs little."""
        along = np.arange(self.low.shape[1]) == self.splittable.argmax(axis=1)[:, None]
        cut = np.sinh((np.arcsinh(self.low) + np.arcsinh(self.high)) / 2)
        below, above = np.where(along, cut, self.high), np.where(along, cut, self.low)
        return Cells.joined([self._replace(high=below), self._replace(low=above)])


Narrow = Callable[[Probe[Any], Cells], Cells]
"""A task that drops the cells that the test rejects whole, and shrinks and bounds the others."""


class Ends:
    """The intervals of a union of sets, from their witnesses and their outer bounds."""

    def __init__(self, searches: Sequence[Search[Any]]) -> None:
        self._trails = [each.trail for each in searches]

    def gain(self, side: Side) -> float:
        return max((trail.gain(side) for trail in self._trails if trail.found), default=-np.inf)

    def outer(self, side: Side) -> float:
        """-inf if every set is proved empty."""
        return max(self.gain(side), *(trail.outer(side) for trail in self._trails))

    def goal(self, side: Side, gap: float = GAP) -> float:
        """The outer bound that would prove an end."""
        gain, other = self.gain(side), self.gain(Side(side.aim, -side.sign))
        return gain + allowed_gap(gain, gain + other, gap) if gain > -np.inf else gain

    def proved(self, side: Side, gap: float = GAP) -> bool:
        return self.outer(side) <= self.goal(side, gap)


class Proof:
    """One tree of cells serves every end of one set. ``ends`` are those of the union that the set is part of."""

    def __init__(self, search: Search[Any], narrow: Narrow, ends: Ends, sides: Sequence[Side]) -> None:
        self._search, self._narrow, self._ends, self._sides = search, narrow, ends, sides
        self._trail, self.spent = search.trail, 0
        frame = search.test.frame
        middle, aims = frame.local(frame.box.centre)[None], search.test.values(frame.origin).size
        unknown = np.full((1, aims), np.inf)
        low, high = middle - frame.span / 2, middle + frame.span / 2
        self._cells = Cells(low, high, -unknown, unknown, unknown[:, 0])

    def run(self, budget: int, show: bool) -> None:
        """Split cells until every end is proved or ``budget`` cells are spent. The bounds go on the trail."""
        trail = self._trail
        searched = {side: trail.gain(side) if trail.found else -np.inf for side in self._sides}
        with progress.bar(budget, f"{self._search.test.label} proof", show) as advance:
            while (chosen := self._most_urgent()[: (budget - self.spent) // 2]).size:
                goals = {side: self._ends.goal(side) for side in self._sides}
                self._split(chosen)
                advance(2 * len(chosen))
                if any(self._ends.gain(side) > goal for side, goal in goals.items()):
                    wanted = sorted({side.aim for side in self._sides})  # the search missed a part of the set
                    self._search.reach(wanted)
                    self._search.deepen(wanted)
        if trail.found:  # a cell's centre that passed an end is seldom the farthest point near it
            passed = [side for side, gain in searched.items() if trail.gain(side) > gain]
            self._search.finish([side for side in passed if not trail.on_box(side)])
        for side in self._sides:
            trail.bound(side, self._cells.gains(side).max(initial=-np.inf))

    def _most_urgent(self) -> Rows:
        """The cells that reach farthest beyond each end, the ends taking turns."""
        stuck, count = ~self._cells.splittable.any(axis=1), max(LEAST_SPLITS, int(SHARE_SPLIT * self.spent))
        ranked: list[tuple[int, int]] = []
        for side in self._sides:
            gains = self._cells.gains(side)
            beyond = np.flatnonzero(gains > gains[stuck].max(initial=self._ends.goal(side)))
            ranked += enumerate(beyond[np.argsort(-gains[beyond], kind="stable")[:count]].tolist())
        return np.array(list(dict.fromkeys(cell for _, cell in sorted(ranked))), dtype=int)

    def _split(self, chosen: Rows) -> None:
        halves = self._cells.take(chosen).halves()
        known = {side: self._ends.gain(side) for side in self._sides}
        runs = chunks(len(halves.low), CELLS_PER_TASK)
        items = [(self._narrow, halves.take(run), known) for run in runs]
        left = self._trail.run(_examine, items, "cells", Cells._make)
        others = np.delete(np.arange(len(self._cells.low)), chosen)
        self._cells = Cells.joined([self._cells.take(others), *left])
        self.spent += len(halves.low)


def _examine(probe: Probe[Any], narrow: Narrow, cells: Cells, known: dict[Side, float]) -> Cells:
    """Narrow some cells, and test the centre of each that is left, if it would be a better witness."""
    cells, test = narrow(probe, cells), probe.test
    for centre in test.frame.move(test.frame.origin, (cells.low + cells.high) / 2):
        values = test.values(centre)
        if any(side.sign * values[side.aim] > gain for side, gain in known.items()):
            probe.accepts(centre)
    return cells
