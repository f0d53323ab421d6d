"""The extreme rays of the cone of weights ``h >= 0`` with ``h'X = 0``, for an X with orthonormal columns."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_VERTICES
from optmi.resampling.draws import CHUNK_CELLS, chunks

_ZERO = 1e-10  # a weight this small beside a ray's largest is rounding
# That one step tests for adjacency: ties can make these far outnumber the rays.
_MOST_PAIRS = 40 * MAX_VERTICES


def listed(X: Array) -> Array | None:
    """Every extreme ray as a row, by Motzkin's double description, or None if a step has too many.

    It starts from a basis of the solutions of h'X = 0 in which only rank(X) weights can be negative, and imposes
    their signs one at a time.
    """
    rows, rank = X.shape
    order = linalg.qr(X.T, mode="r", pivoting=True)[1] if rank else np.arange(rows)
    basic, free = order[:rank], order[rank:]
    rays = np.zeros((len(free), rows))
    rays[np.arange(len(free)), free] = 1.0
    rays[:, basic] = -np.linalg.solve(X[basic].T, X[free].T).T
    rays, signed = _cleaned(rays), np.isin(np.arange(rows), free)
    for step in range(rank):
        growth = (rays > 0).sum(axis=0) * (rays < 0).sum(axis=0)
        row = int(np.where(signed, np.inf, growth).argmin())
        crossings = _crossings(rays, signed, row, step + 2)
        if crossings is None:
            return None
        rays, signed[row] = np.vstack([rays[rays[:, row] >= 0], crossings]), True
    return rays


def _crossings(rays: Array, signed: NDArray[np.bool_], row: int, widest: int) -> Array | None:
    """Where the cone's edges cross ``h[row] = 0``. An edge has at most ``widest`` of the signed weights positive."""
    above, below = np.flatnonzero(rays[:, row] > 0), np.flatnonzero(rays[:, row] < 0)
    support = (rays[:, signed] > 0).astype(np.float32)
    sizes = support.sum(axis=1)
    together = sizes[above, None] + sizes[below] - support[above] @ support[below].T
    first, second = np.nonzero(together <= widest)
    if len(first) > _MOST_PAIRS:
        return None
    found, count = [rays[:0]], len(rays) - len(below)
    for run in chunks(len(first), CHUNK_CELLS // max(len(rays), 1)):
        ones, others = above[first[run]], below[second[run]]
        # Two rays span an edge if no third uses only the rows that they use.
        edge = (np.maximum(support[ones], support[others]) @ support.T == sizes).sum(axis=1) == 2
        one, other = rays[ones[edge]], rays[others[edge]]
        found.append(_cleaned(other * one[:, [row]] - one * other[:, [row]]))
        count += len(one)
        if count > MAX_VERTICES:
            return None
    return np.vstack(found)


def _cleaned(rays: Array) -> Array:
    rays = rays / np.abs(rays).max(axis=1, keepdims=True, initial=0.0)
    return np.where(np.abs(rays) > _ZERO, rays, 0.0)


def vertex_from(weight: Array, X: Array, sd: Array, y: Array) -> Array:
    """An exact vertex of ``h'sd = 1`` in the cone, where ``h'y`` is no lower than at a solver's point.

    An interior-point solver stops near a vertex, or inside a face where several tie. Moving along a direction that
    keeps the equations takes one weight to zero, until no such direction is left.
    """
    equations, weight = np.column_stack([X, sd]), np.maximum(weight, 0.0)
    while True:
        used = np.flatnonzero(weight)
        exact, _, rank, _ = np.linalg.lstsq(equations[used].T, np.eye(equations.shape[1])[-1], rcond=_ZERO)
        if rank == len(used):
            break
        some = used[np.argsort(weight[used])[: equations.shape[1] + 1]]
        direction = np.linalg.svd(equations[some].T)[2][-1]
        direction = direction if direction @ y[some] >= 0 else -direction
        if direction.min() > -_ZERO:  # hard rows alone: that way has no end, and gains only rounding
            direction = -direction
        falling = direction < -_ZERO
        steps = weight[some[falling]] / -direction[falling]
        weight[some] = np.maximum(weight[some] + steps.min() * direction, 0.0)
        weight[some[falling][steps.argmin()]] = 0.0
    weight[used] = exact
    return np.where(weight > _ZERO * weight.max(), weight, 0.0)
