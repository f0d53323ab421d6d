"""Many linear programs that differ only in their right-hand sides, by the dual simplex method on all at once.

Each minimises the last coordinate of x subject to ``rows @ x >= floors``. A basis is as many rows as coordinates.
"""

from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

CELLS = 1 << 20  # of the inverses handled together
MET = 1e-8  # a row that is violated by less is met
LEAST_PIVOT = 1e-9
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
    """Also gives the optimal basis of some program, if any finished."""
    count, size = len(floors), rows.shape[1]
    found = Vertices(np.full((count, size), np.nan), np.zeros(floors.shape))
    left: Rows = np.arange(count)
    basis, inverse, duals = (np.repeat(each[None], count, axis=0) for each in start)
    for _ in range(PIVOTS * size):
        x = np.einsum("bij,bj->bi", inverse, floors[np.arange(len(left))[:, None], basis])
        violations = floors - x @ rows.T
        entering = violations.argmax(axis=1)
        done = violations[np.arange(len(left)), entering] <= MET
        found.x[left[done]], found.multipliers[left[done, None], basis[done]] = x[done], duals[done]
        if done[:1].any():
            start = _Basis(basis[0].copy(), inverse[0].copy(), duals[0].copy())
        # The entering row as a sum of the basis. Only one with a positive share can make way for it.
        shares = np.einsum("bi,bij->bj", rows[entering], inverse)
        going = ~done & (shares.max(axis=1) > LEAST_PIVOT)
        if not going.all():
            left, floors, basis, inverse, duals, entering, shares = (
                each[going] for each in (left, floors, basis, inverse, duals, entering, shares)
            )
        if not left.size:
            break
        ratios = np.divide(duals, shares, np.full(shares.shape, np.inf), where=shares > LEAST_PIVOT)
        each, leaving = np.arange(len(left)), ratios.argmin(axis=1)
        gained, column = ratios[each, leaving], inverse[each, :, leaving] / shares[each, leaving, None]
        duals = np.maximum(duals - gained[:, None] * shares, 0.0)
        inverse -= column[:, :, None] * shares[:, None, :]
        duals[each, leaving], inverse[each, :, leaving], basis[each, leaving] = gained, column, entering
    return found, start
