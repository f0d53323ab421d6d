"""Reject a whole cell of theta when the least statistic there exceeds the greatest critical value."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from optmi.inequalities.projection.test import InequalityTest
from optmi.inequalities.proof.enclosed import Enclosed, EnclosedMoments
from optmi.inequalities.space.scalars import Scalars
from optmi.inputs.checks import Array
from optmi.moments.enclosure import Combinations, EnclosedBasis, Enclosure
from optmi.moments.trace import Trace
from optmi.search.proof import Cells
from optmi.search.trail import Probe
from optmi.solvers.log import SolveLog

MARGIN = 1e-6  # added to a critical value's bound, as a share of it: more than QLR's solvers can be off


def narrow(probe: Probe[InequalityTest], cells: Cells) -> Cells:
    """The task that ``search.proof`` runs."""
    if probe.test not in _PREPARED:
        _PREPARED[probe.test] = _Narrower(probe.test)
    with np.errstate(all="ignore"):
        return _PREPARED[probe.test](cells, probe.log)


class _Narrower:
    def __init__(self, test: InequalityTest) -> None:
        self._method, self._frame = test.method, test.frame
        self._moments = EnclosedMoments(test.space.sample)
        self._targets, self._constraints = _enclosed(test.targets), _enclosed(test.space.constraints)

    def __call__(self, cells: Cells, log: SolveLog) -> Cells:
        theta, box = self._theta(cells), self._frame.box
        moments, inside = self._moments(theta), np.asarray((theta.low <= theta.high).all(axis=0))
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
            *([self._constraints(theta)] if self._constraints else []),
        ]
        aims, count = self._targets(theta) if self._targets else theta, len(box.free)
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


_PREPARED: WeakKeyDictionary[InequalityTest, _Narrower] = WeakKeyDictionary()  # once in each process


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
