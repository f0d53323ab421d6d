"""The program "profiled-qlr" with the nuisance eliminated: the shortest u with ``h'(y - R u) <= 0`` at each vertex."""

import numpy as np
from scipy.optimize import nnls

from optmi.inputs.checks import Array
from optmi.linear.geometry.vertices import Pool

SILENT = 1e-7
"""In standard deviations of the rows: a vertex with less noise than this has none."""
_MET = 1e-11  # a violation this small, relative to the distance, is rounding
_BELIEVED = 1e-7  # the same, for a vertex that the solve was meant to meet


def least_distance(pool: Pool, root: Array, y: Array) -> Array | None:
    """The residual u, or None if the algorithm fails. Few vertices bind, so the most violated are taken in by turns."""
    residual, used = np.zeros(root.shape[1]), np.zeros(0, int)
    while True:
        mean, size = y - root @ residual, max(float(np.linalg.norm(residual)), 1.0)
        violations = pool.known @ mean
        if violations[used].max(initial=0.0) > _BELIEVED * size:
            return None
        violations[used] = 0.0
        violated = np.flatnonzero(violations > _MET * size)
        if not violated.size:
            if pool.extend(mean):
                continue
            return residual
        used = np.concatenate([used, violated[np.argsort(-violations[violated])[: len(residual)]]])
        try:
            residual = shortest(pool.known[used] @ root, pool.known[used] @ y)
        except RuntimeError:  # too many iterations
            return None


def shortest(normals: Array, floors: Array) -> Array:
    """The shortest u with ``normals @ u >= floors``, by Lawson and Hanson's reduction to least squares."""
    noise = np.linalg.norm(normals, axis=1)
    noisy = noise > SILENT
    normals, floors = normals[noisy] / noise[noisy, None], floors[noisy] / noise[noisy]
    size = floors.max(initial=0.0)
    if size == 0:
        return np.zeros(normals.shape[1])
    stacked, goal = np.vstack([normals.T, floors / size]), np.eye(normals.shape[1] + 1)[-1]
    binding = nnls(stacked / np.linalg.norm(stacked, axis=0), goal)[0] > 0
    return np.linalg.lstsq(normals[binding], floors[binding])[0]
