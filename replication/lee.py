"""Tables 3 and 4 of Lee (2013) at n = 200: coverage of five intervals, and how often two J tests reject.

    python replication/lee.py [--repetitions 1000] [--draws 1000] [--jobs 1]

A cell differs if it lies more than three standard errors from the paper's, counting both simulations' errors.
"""

import argparse
import math
from collections.abc import Mapping
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import optmi

N, PAPER_REPETITIONS, ALPHAS = 200, 5000, (0.10, 0.05)
INTERVALS = ("MR bootstrap", "MR", "conventional", "Hall-Horowitz", "Brown-Newey")
CELLS = [*(f"{name} {1 - alpha:.0%}" for name in INTERVALS for alpha in ALPHAS), "J", "J bootstrap"]
PAPER = {  # by table and delta, in the order of CELLS
    (3, 0.0): (0.848, 0.896, 0.824, 0.868, 0.823, 0.868, 0.851, 0.898, 0.850, 0.898, 0.052, 0.055),
    (3, -0.3): (0.834, 0.893, 0.801, 0.852, 0.692, 0.764, 0.757, 0.825, 0.744, 0.816, 0.991, 0.990),
    (3, -0.6): (0.824, 0.877, 0.788, 0.836, 0.561, 0.636, 0.656, 0.750, 0.614, 0.716, 1.000, 1.000),
    (3, 0.6): (0.915, 0.957, 0.900, 0.949, 0.972, 0.989, 0.982, 0.994, 0.941, 0.950, 1.000, 1.000),
    (4, 0.0): (0.786, 0.852, 0.728, 0.781, 0.647, 0.701, 0.750, 0.809, 0.727, 0.790, 0.208, 0.120),
    (4, 0.25): (0.850, 0.901, 0.807, 0.845, 0.663, 0.694, 0.742, 0.785, 0.706, 0.752, 0.436, 0.284),
    (4, 0.5): (0.904, 0.934, 0.839, 0.868, 0.687, 0.713, 0.783, 0.815, 0.738, 0.778, 0.507, 0.293),
}


def auxiliary_mean(w: Mapping[str, Any], theta: Mapping[str, Any]) -> dict[str, Any]:
    return {"y": w["y"], "z": w["z"] - theta["b"]}


def example_1(rng: np.random.Generator, delta: float) -> tuple[dict[str, Any], float]:
    """The data of (7.10), and the pseudo-true value."""
    rho, sigma = 0.5, 1.5
    y, z = rng.multivariate_normal([delta, 0], [[1, rho], [rho, 1]], N).T
    mean = math.exp(sigma**2 / 2)
    return {"y": y, "z": np.exp(sigma * z) - mean}, -rho * sigma * mean * delta


def example_2(rng: np.random.Generator, delta: float) -> tuple[dict[str, Any], float]:
    """The data of (7.12) with (7.14), under which the pseudo-true value is zero."""
    variance, covariance = (math.e - 1) * math.e, math.e * (math.exp(0.99) - 1)
    error, u = (np.exp(rng.multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], N)) - math.exp(0.5)).T
    z1, z2 = rng.standard_normal(N), rng.standard_normal(N) + delta / variance * error
    x = 0.25 * z1 - delta * covariance / (variance + delta**2) * z2 + u
    return {"y": error, "b": x, "z1": z1, "z2": z2}, 0.0


def one_step_j(data: dict[str, Any], rows: Any, estimates: Any, shift: Any = 0.0) -> Any:
    """Table 4's J, which is taken at the one-step estimate and so is not the statistic of ``j_test``."""
    residual = data["y"][rows] - data["b"][rows] * estimates[:, None]
    g = np.stack([data["z1"][rows] * residual, data["z2"][rows] * residual], axis=1)
    mean = g.mean(axis=2, keepdims=True)
    variance = g @ g.copy().mT / N - mean * mean.mT
    return N * ((mean - shift).mT @ np.linalg.solve(variance, mean - shift))[:, 0, 0], mean


def repetition(table: int, delta: float, number: int, draws: int) -> list[bool]:
    """Whether each interval covers and each test rejects, and then whether Brown-Newey failed."""
    rng = np.random.default_rng([table, round(100 * delta) + 100, number])
    data, truth = (example_1 if table == 3 else example_2)(rng, delta)
    if table == 3:
        model, steps = optmi.GMM(auxiliary_mean, data, {"b": 0.0}), 2
    else:
        model, steps = optmi.GMM.from_formula("y ~ [b ~ z1 + z2]", data), 1
    robust, usual = (model.fit(steps=steps, cov_type=each) for each in ("hall-inoue", "conventional"))
    rows = rng.integers(N, size=(draws, N))
    recentred = robust.bootstrap(method="hall-horowitz", resamples=rows)
    tilted = robust.bootstrap(method="brown-newey", draws=draws, seed=number)
    found, failed = [], False
    for result in (robust.bootstrap(resamples=rows), robust, usual, recentred, tilted):
        try:
            found += [not result.test({"b": truth}, alpha=alpha).reject for alpha in ALPHAS]
        except optmi.SolverError:
            if result is not tilted:
                raise
            found, failed = [*found, False, False], True  # as in the paper's footnote 13
    if table == 3:
        return [*found, robust.j_test().reject, recentred.j_test().reject, failed]
    statistic, mean = one_step_j(data, np.arange(N)[None], robust.params.to_numpy())
    simulated, _ = one_step_j(data, rows, recentred.estimates["b"].to_numpy(), mean)
    critical = stats.chi2.isf(0.05, 1), np.quantile(simulated, 0.95, method="inverted_cdf")
    return [*found, *(statistic[0] > each for each in critical), failed]


def design(table: int, delta: float, repetitions: int, draws: int) -> pd.DataFrame:
    outcomes = np.array([repetition(table, delta, number, draws) for number in range(repetitions)])
    ours, paper = outcomes[:, :-1].mean(axis=0), np.array(PAPER[table, delta])
    pooled = (repetitions * ours + PAPER_REPETITIONS * paper) / (repetitions + PAPER_REPETITIONS)
    error = np.sqrt(pooled * (1 - pooled) * (1 / repetitions + 1 / PAPER_REPETITIONS))
    gap = (ours - paper) / np.maximum(error, 0.0005)  # the paper rounds to three places
    found = pd.DataFrame({"optmi": ours, "paper": paper, "error": error, "z": gap}, index=CELLS)
    failures = (
        f"Brown-Newey's probabilities did not exist in {outcomes[:, -1].sum()} of {repetitions} samples"
    )
    print(f"\nTable {table}, delta = {delta}. {failures}.\n{found.round(3)}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    if given.repetitions < 1 or given.draws < 20 or given.jobs == 0:
        parser.error("use at least 1 repetition, 20 draws and 1 job")
    calls = (joblib.delayed(design)(*key, given.repetitions, given.draws) for key in PAPER)
    cells = pd.concat(dict(zip(PAPER, joblib.Parallel(given.jobs)(calls))), names=["table", "delta", "cell"])
    differ = cells[cells["z"].abs() > 3]
    print(f"\n{len(cells) - len(differ)} of {len(cells)} cells agree within three standard errors.")
    if len(differ):
        print(f"These differ:\n{differ.round(3)}")


if __name__ == "__main__":
    main()
