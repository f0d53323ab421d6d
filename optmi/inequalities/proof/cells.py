"""Outer bounds from cells of theta. One is rejected if its least statistic exceeds its greatest critical value."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from optmi import progress
from optmi.inequalities.ends import ConfidenceSet
from optmi.inequalities.proof.enclosed import Enclosed, EnclosedMoments
from optmi.inequalities.scalars import Scalars
from optmi.inputs.checks import Array
from optmi.moments.enclosure import Combinations, EnclosedBasis, Enclosure
from optmi.moments.trace import Trace
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.search.branch_and_bound import branch_and_bound
from optmi.search.ends import Side, Union
from optmi.search.minimise import Archive, refine
from optmi.solvers.log import SolveLog

MARGIN = 1e-6  # added to a critical value's bound, as a share of it: more than QLR's solvers can be off
LEAST_WIDTH = 1e-9  # in local units: a cell this small that is still undecided stays so
LEAST_SPLITS, CELLS_PER_TASK = 4, 64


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

    def bounds(self, sides: Sequence[Side]) -> Array:
        """(cells, sides): what the value of each end is at least."""
        return np.transpose([-self.most[:, aim] if sign > 0 else self.least[:, aim] for aim, sign in sides])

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


def bound_by_cells(
    found: Archive[ConfidenceSet], union: Union, sides: Sequence[Side], budget: int, workers: Workers
) -> None:
    """Put outer bounds on some ends of one set of a union. One tree of cells serves them all."""
    test, frame, narrow = found.objective, found.objective.frame, _Narrower(found.objective)
    middle, unknown = frame.local(frame.box.centre), np.full(len(test.targets.names), np.inf)
    searched = {side: found.value(side) for side in sides}

    def split(nodes: list[tuple[Any, ...]]) -> tuple[list[Any], Array]:
        halves = Cells(*map(np.array, zip(*nodes))).halves()
        known, goals = [(side, union.value(side)) for side in sides], list(map(union.goal, sides))
        items = [(halves.take(run), known) for run in chunks(len(halves.low), CELLS_PER_TASK)]
        outcomes = workers.map(narrow.examine, items, f"{test.label} cells")
        for _, accepted, log in outcomes:
            found.log.absorb(log)
            for point in accepted:
                found.add(point)
        # The search missed a part of the set.
        refine(
            found,
            workers,
            {side: found.best[side] for side, goal in zip(sides, goals) if found.value(side) < goal},
        )
        left = Cells.joined([cells for cells, _, _ in outcomes])
        advance(len(halves.low))
        parts = [cell if widths.any() else None for cell, widths in zip(zip(*left), left.splittable)]
        return parts, left.bounds(sides)

    root = middle - frame.span / 2, middle + frame.span / 2, -unknown, unknown, np.inf
    with progress.bar(budget, f"{test.label} proof", workers.progress) as advance:
        bounds = branch_and_bound(
            root, split, lambda: np.array(list(map(union.goal, sides))), budget, LEAST_SPLITS
        )
    # A cell's centre that passed an end is seldom the farthest point near it.
    refine(found, workers, {side: found.best[side] for side in sides if found.value(side) < searched[side]})
    found.bounds |= {side: max(bound, found.bound(side)) for side, bound in zip(sides, bounds.tolist())}


class _Narrower:
    """It drops the cells that the test rejects whole, and shrinks and bounds the others."""

    def __init__(self, test: ConfidenceSet) -> None:
        self._test, self._method, self._frame = test, test.method, test.frame

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_enclosures"}

    def examine(self, item: tuple[Cells, list[tuple[Side, float]]]) -> tuple[Cells, list[Array], SolveLog]:
        """Narrow some cells, and test the centre of each that is left, if it would pass one of the known ends."""
        (cells, known), test, log = item, self._test, SolveLog()
        with np.errstate(all="ignore"):
            cells = self(cells, log)
        centres = self._frame.move(self._frame.origin, (cells.low + cells.high) / 2)
        better = [each for each in centres if any(test.value(side, each) < value for side, value in known)]
        return cells, [each for each in better if test.allows(each, log)], log

    @cached_property
    def _enclosures(self) -> tuple[EnclosedMoments, Any, Any]:
        test = self._test
        return EnclosedMoments(test.space.sample), _enclosed(test.targets), _enclosed(test.space.constraints)

    def __call__(self, cells: Cells, log: SolveLog) -> Cells:
        theta, box, (enclose, targets, constraints) = self._theta(cells), self._frame.box, self._enclosures
        moments, inside = enclose(theta), np.asarray((theta.low <= theta.high).all(axis=0))
        ceilings = np.array(
            [
                self._ceiling(moments, at, each, log) if inside[at] else np.nan
                for at, each in enumerate(cells.ceiling)
            ]
        )
        # What must be at least zero at an accepted theta.
        room = self._room(moments.t, ceilings)
        rows = [room, moments.t.affine(1, -self._floor(ceilings)), theta.affine(1, -box.lower[:, None])]
        rows += [
            theta.affine(-1, box.upper[:, None]),
            *([constraints(theta)] if constraints else []),
        ]
        aims, count = targets(theta) if targets else theta, len(box.free)
        least, most = cells.least.copy(), cells.most.copy()
        least[:, : len(aims.low)] = np.maximum(least[:, : len(aims.low)], -aims.affine(-1).most_where(room).T)
        most[:, : len(aims.low)] = np.minimum(most[:, : len(aims.low)], aims.most_where(room).T)
        cells = _shrunk(Cells(cells.low, cells.high, least, most, ceilings), Enclosure.stacked(rows))
        theta = self._theta(cells)
        cells.least[:, :count] = np.maximum(cells.least[:, :count], theta.low.T)
        cells.most[:, :count] = np.minimum(cells.most[:, :count], theta.high.T)
        return cells

    def _room(self, t: Enclosure, ceilings: Array) -> Enclosure:
        """The root of the ceiling, less the tangent plane in t of the statistic's root, which lies under it."""
        t = t.affine(1, self._method.offset)
        weights = np.maximum(-t.centre, 0.0)
        if not self._method.statistic.sums_squares:
            weights *= np.arange(len(weights))[:, None] == weights.argmax(axis=0)
        weights = np.nan_to_num(weights / np.linalg.norm(weights, axis=0))
        return t.weighted(weights[None]).affine(1, -self._method.offset - self._floor(ceilings))

    def _theta(self, cells: Cells) -> Enclosure:
        frame, box = self._frame, self._frame.box
        centre = frame.origin[:, None] + frame.axes @ (cells.low + cells.high).T / 2
        slopes = frame.axes[:, None] * (cells.high - cells.low) / 2
        rounding = np.spacing(np.abs(centre) + np.abs(slopes).sum(axis=2))
        return Enclosure.of(box.lower[:, None], box.upper[:, None], centre, slopes, rounding)

    def _floor(self, ceiling: Any) -> Any:
        """The least t that a moment can have where the statistic is within a ceiling."""
        statistic = self._method.statistic
        return -self._method.offset - (ceiling * (1 + statistic.ridge)) ** (1 / statistic.power)

    def _ceiling(self, moments: Enclosed, at: int, inherited: float, log: SolveLog) -> float:
        """What the critical value is at most, at the accepted thetas of a cell. NaN if it has none."""
        cell = moments.cell(at, self._floor(inherited))
        if cell.best.impossible or (statistic := self._method.score(cell.best, log)) > inherited:
            return np.nan
        ceiling = min(inherited, max(self._method.ceiling(cell, log), 0.0) * (1 + MARGIN))
        return np.nan if statistic > ceiling else ceiling


def _enclosed(scalars: Scalars | None) -> Callable[[Enclosure], Enclosure] | None:
    """None if they do not trace. Leaving out a constraint can only widen a bound."""
    if scalars is None or not isinstance(scalars.trace, Trace):
        return None
    basis, combinations = EnclosedBasis(scalars.trace.basis), Combinations(scalars.trace.stacked)
    return lambda theta: combinations @ basis(theta)


def _shrunk(cells: Cells, values: Enclosure) -> Cells:
    """Cut from each cell the part where some value is negative, whatever the other axes are."""
    highest = values.centre + np.abs(values.slopes).sum(axis=2) + values.radius
    width = highest[..., None] / np.abs(values.slopes) * (cells.high - cells.low) / 2  # from its highest face
    low = np.fmax(cells.low, cells.high - np.fmin.reduce(np.where(values.slopes > 0, width, np.inf)))
    high = np.fmin(cells.high, cells.low + np.fmin.reduce(np.where(values.slopes < 0, width, np.inf)))
    kept = ~np.isnan(cells.ceiling) & ~(values.high < 0).any(axis=0) & (low <= high).all(axis=1)
    return cells._replace(low=low, high=high).take(kept)
