"""The size of the linear, subvector and conditional tests where every inequality binds, and their power beside GMS.

python replication/newer_tests.py [samples]
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

import optmi

N, DRAWS = 250, 400
SLOPES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])  # of four moments, in a target and a nuisance
ROOT = np.linalg.cholesky(toeplitz(0.3 ** np.arange(4)))

Design = Callable[[int, float], dict[str, bool]]
"""Whether each test rejects in one sample, at a value that is so many standard errors from the truth."""


def noise(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((N, 4)) @ ROOT.T


def whole_theta(seed: int, distance: float) -> dict[str, bool]:
    """Two lower and two upper bounds meet at a mean of zero."""
    x = noise(seed)
    model = optmi.MomentInequalities(
        lambda w, theta: w["x"] + SLOPES[:, 0] * theta["a"], {"x": x}, {"a": (-1, 1)}
    )
    fit = model.fit(draws=DRAWS, seed=seed)
    return {each: fit.test([distance / N**0.5], method=each).reject for each in ("gms", "rcc", "rsw")}


def linear(seed: int, distance: float) -> dict[str, bool]:
    """Four lines meet where the target and the nuisance are both zero."""
    x = noise(seed)
    model = optmi.LinearInequalities(
        estimates=x.mean(axis=0),
        variance=np.cov(x.T) / N,
        target=-SLOPES[:, 0],
        nuisance=-SLOPES[:, 1:],
        draws=5000,
    )
    methods = ("hybrid", "conditional", "least-favorable", "cc", "rcc")
    return {each: model.test(distance / N**0.5, method=each).reject for each in methods}


def projected(seed: int, distance: float) -> dict[str, bool]:
    """The same lines. A projection rejects a value of the target that its interval leaves out."""
    x, value, found = noise(seed), distance / N**0.5, {}

    def moments(w: dict, theta: dict) -> list:
        return [w["x"][:, j] + a * theta["a"] + b * theta["b"] for j, (a, b) in enumerate(SLOPES)]

    fit = optmi.MomentInequalities(moments, {"x": x}, dict.fromkeys("ab", (-1, 1))).fit(
        draws=DRAWS, seed=seed
    )
    for method in ("gms", "calibrated"):
        lower, upper = fit.project(method=method, statistic="max", targets=["a"]).conf_int().loc["a"]
        found[method] = not lower <= value <= upper
    return found


def conditional(seed: int, distance: float) -> dict[str, bool]:
    """A slope is zero given x. Without the covariate the moments say nothing of it."""
    x, y = np.random.default_rng(seed).standard_normal((2, N))

    def moments(w: dict, theta: dict) -> list:
        return [w["y"] - theta["b"] * w["x"]]

    data, ranges = {"x": x, "y": y}, {"b": (-1, 1)}
    given = optmi.MomentInequalities(moments, data, ranges, conditioning=["x"]).fit(draws=DRAWS, seed=seed)
    plain = optmi.MomentInequalities(moments, data, ranges).fit(draws=DRAWS, seed=seed)
    value = [2 * distance / N**0.5]
    return {"cubes": given.test(value, method="gms").reject, "gms": plain.test(value, method="gms").reject}


def rates(design: Design, samples: int) -> pd.DataFrame:
    """The share of samples that each 5% test rejects."""
    columns = {"size": 0.0, "power": 2.0}
    return pd.DataFrame(
        {
            name: pd.DataFrame(design(seed, at) for seed in range(samples)).mean()
            for name, at in columns.items()
        }
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for each, samples in (
        (whole_theta, count),
        (conditional, count),
        (linear, count),
        (projected, count // 8),
    ):
        print(f"{each.__name__}, {samples} samples\n{rates(each, samples).round(3)}", flush=True)
