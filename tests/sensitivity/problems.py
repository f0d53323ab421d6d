"""Random problems, and the paper's definitions written slowly and plainly in the original coordinates."""

import math

import numpy as np
from scipy import linalg, optimize, stats

import optmi

NORMS = [1, 2, math.inf]


def inputs(seed, moments=7, parameters=2):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(moments, moments + 3))
    return {
        "jacobian": rng.normal(size=(moments, parameters)),
        "variance": root @ root.T / moments,
        "gradient": rng.normal(size=parameters),
        "moments": rng.normal(size=moments) / 10,
        "estimate": 1.0,
        "n": 400,
    }


def directions(seed, moments=7, columns=4):
    return np.random.default_rng(1000 + seed).normal(size=(moments, columns))


def sensitivity(given, **changes):
    return optmi.Sensitivity(**given | changes)


def gmm_weights(given, weight):
    G = given["jacobian"]
    return -given["gradient"] @ np.linalg.solve(G.T @ weight @ G, G.T @ weight)


def std_error(given, k):
    return math.sqrt(k @ given["variance"] @ k / given["n"])


def cv(ratio, alpha=0.05):
    return float(stats.foldnorm.ppf(1 - alpha, ratio))


def bias(given, B, bound, p, k):
    return bound * np.linalg.norm(B.T @ k, {1: math.inf, 2: 2, math.inf: 1}[p]) / math.sqrt(given["n"])


def least(given, loss):
    """The least loss over all regular weights, by a search that knows nothing of the frontier."""
    start = gmm_weights(given, np.linalg.inv(given["variance"]))
    free = linalg.null_space(given["jacobian"].T)
    x = np.zeros(free.shape[1])
    for _ in range(3):
        found = optimize.minimize(
            lambda x: loss(start + free @ x),
            x,
            method="Nelder-Mead",
            options={"xatol": 1e-8, "fatol": 1e-11, "initial_simplex": x + 0.1 * np.eye(len(x) + 1, len(x))},
        )
        x = found.x
    return found.fun


def length(result):
    return result.interval[1] - result.interval[0]
