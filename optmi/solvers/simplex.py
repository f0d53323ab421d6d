"""Many linear programs that differ only in their right-hand sides, by the dual simplex method on all at once.

Each minimises the last coordinate of x subject to ``rows @ x >= floors``. A basis is as many rows as coordinates.
"""

from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

CELLS = 1 << 20  # of the inverses handled together
MET = 1e-8  # a row that is violated by less is met
LEAST_PIVOT = 1e-7  # gradients have 8 digits, so a smaller share may be noise
# A cost on the other coordinates, too small to matter, that breaks every tie. Ties could make the pivots cycle.
TIE_BREAK = 1e-11
PIVOTS = 30  # for each coordinate. About two are usual


class Vertices(NamedTuple):
    """A row for each program: its solution, and each constraint's multiplier. NaN where it did not finish."""

    x: Array
    multipliers: Array


class _Basis(NamedTuple):
    """Some rows, their inverse, and multipliers that are all at least zero."""

    rows: Rows
    inverse: Array
    duals: Array


def solve(rows: Array, floors: Array) -> Vertices:
    """``floors`` has a row for each program. The first of ``rows`` must be the identity: a floor under each x."""
    size, found = rows.shape[1], []
    step = max(CELLS // size**2, 1)
    cost = np.append(TIE_BREAK * np.sqrt(np.arange(2, size + 1)), 1.0)
    start = _Basis(np.arange(size), np.eye(size), cost)
    if len(floors) > 1:  # the basis of the average program suits them all, and is nearer to most
        start = _pivot(rows, floors.mean(axis=0, keepdims=True), start)[1]
    for first in range(0, max(len(floors), 1), step):
        found.append(_pivot(rows, floors[first : first + step], start)[0])
    return Vertices(*map(np.concatenate, zip(*found)))


def _pivot(rows: Array, floors: Array, start: _Basis) -> tuple[Vertices, _Basis]:
    """Also gives the optimal basis of some program, if any finished.

    The programs run along the last axis of the state, since NumPy is several times faster on long inner loops.
    """
    count, size = len(floors), rows.shape[1]
    found = Vertices(np.full((count, size), np.nan), np.zeros(floors.shape))
    left: Rows = np.arange(count)
    basis: Rows = np.repeat(start.rows[:, None], count, axis=-1)
    inverse, duals = (np.repeat(each[..., None], count, axis=-1) for each in (start.inverse, start.duals))
    tight = floors.T[start.rows]  # the floors of the basis
    for _ in range(PIVOTS * size):
        x = np.einsum("ijb,jb->bi", inverse, tight)  # afresh, or it would keep a small pivot's rounding
        violations = x @ rows.T
        np.subtract(floors, violations, out=violations)
        entering = violations.argmax(axis=1)
        violation = violations[np.arange(len(left)), entering]
        # The entering row as a sum of the basis. Only one with a positive share can make way for it.
        shares = np.einsum("ib,ijb->jb", rows.T.take(entering, axis=1), inverse)
        going = np.flatnonzero((violation > MET) & (shares > LEAST_PIVOT).any(axis=0))
        if len(going) < len(left):
            done = np.flatnonzero(violation <= MET)
            found.x[left[done]], found.multipliers[left[done], basis[:, done]] = x[done], duals[:, done]
            if done.size:
                start = _Basis(basis[:, done[0]], inverse[..., done[0]], duals[:, done[0]])
            left, floors, entering, basis = left[going], floors[going], entering[going], basis[:, going]
            tight, inverse, duals, shares = (each.take(going, -1) for each in (tight, inverse, duals, shares))
        if not left.size:
            break
        ratios = np.divide(duals, shares, np.full(shares.shape, np.inf), where=shares > LEAST_PIVOT)
        each, leaving = np.arange(len(left)), ratios.argmin(axis=0)
        gained, column = ratios[leaving, each], inverse[:, leaving, each] / shares[leaving, each]
        duals = np.maximum(duals - gained * shares, 0.0)
        inverse -= np.ascontiguousarray(column)[:, None] * shares
        duals[leaving, each], inverse[:, leaving, each], basis[leaving, each] = gained, column, entering
        tight[leaving, each] = floors[each, entering]
    return found, start
