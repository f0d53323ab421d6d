"""Refined moment selection, the tests for many inequalities, and the portfolio intervals.

Each job starts from the data, so declaring the model and making the draws are timed too.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, Case, main
from scipy.linalg import cho_factor, solve_triangular, toeplitz
from scipy.optimize import nnls

import optmi
from optmi.inputs.checks import Array

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import portfolio
from reading import read_table

Run = Callable[[], object]


def sample(n: int, k: int, rho: float = 0.0) -> Array:
    """Every inequality binds, so that selection keeps nearly all of them. That is the slowest case."""
    rows = np.random.default_rng(0).standard_normal((n, k))
    return rows @ np.linalg.cholesky(toeplitz(rho ** np.arange(k))).T if rho else rows


def one_test(method: str, n: int, k: int, draws: int, rho: float = 0.0, **options: Any) -> Run:
    def run(rows: Array, draws: int) -> object:
        model = optmi.MomentInequalities(
            lambda w, theta: rows[w["row"].astype(int)], {"row": range(len(rows))}, {}
        )
        result = model.fit(draws=draws, **options).test(method=method)
        return result.critical_value, result.pvalue

    run(sample(30, 2), 100)  # loads the library
    return partial(run, sample(n, k, rho), draws)


def rms_by_loop(n: int, k: int, draws: int, rho: float = 0.0) -> Run:
    """A resample at a time, with SciPy's non-negative least squares."""
    rows = sample(n, k, rho)

    def run() -> object:
        kept = rows[:, np.sqrt(n) * rows.mean(axis=0) / rows.std(axis=0) <= 1.9]
        random, values = np.random.default_rng(0), []
        for _ in range(draws):
            resample = kept[random.integers(n, size=n)]
            t = np.sqrt(n) * (resample.mean(axis=0) - kept.mean(axis=0)) / resample.std(axis=0)
            whiten = solve_triangular(
                cho_factor(np.corrcoef(resample.T), lower=True)[0], np.eye(len(t)), lower=True
            )
            values.append(nnls(whiten, whiten @ t)[1] ** 2)
        return np.quantile(values, 0.95)

    return run


def eb2s_by_loop(n: int, k: int, draws: int) -> Run:
    rows = sample(n, k)

    def run() -> object:
        random, mean, sd = np.random.default_rng(0), rows.mean(axis=0), rows.std(axis=0)
        shifts = np.array([mean - rows[random.integers(n, size=n)].mean(axis=0) for _ in range(draws)]) / sd
        return np.quantile(
            shifts[:, mean / sd < 2 * np.quantile(shifts.max(axis=1), 0.999)].max(axis=1), 0.952
        )

    return run


def interval(method: str, grid: bool = False) -> Run:
    """On the portfolio data with 40 moments if it is at hand, and otherwise on 40 simulated ones."""
    path = DATA / "portfolio_firm1_v500.csv"
    data = read_table(path) if path.exists() else portfolio.simulate(products=20)
    portfolio.portfolio(portfolio.simulate(products=1)).fit(draws=100).project(
        method="gms"
    )  # loads the solvers

    def run() -> object:
        fit = portfolio.portfolio(data).fit()
        if grid:
            return [fit.test([theta], method=method).reject for theta in np.linspace(-40, 100, 1401)]
        return fit.project(method=method).conf_int()

    return run


def rms(k: int, seconds: float | None, rho: float = 0.0) -> Case:
    label = f"rms, {k} moments{f' with neighbours correlated {rho}' if rho else ''}, n = 250, 10,000 draws"
    job, loop = partial(one_test, "rms", 250, k, 10_000, rho), partial(rms_by_loop, 250, k, 10_000, rho)
    return Case(label, job, loop, "a loop over SciPy's nnls", seconds=seconds, repeats=3)


def scaling(method: str, what: str, ratio: float, **small: int) -> Case:
    large = small | {what: 10 * small[what]}
    label = f"scaling: {method}, ten times the {dict(n='rows', k='moments', draws='draws')[what]}"
    job, baseline = partial(one_test, method, **large), partial(one_test, method, **small)
    return Case(label, job, baseline, "the small job", ratio=ratio, repeats=3)


CASES = [
    rms(10, 0.2),
    rms(50, 1),
    rms(50, None, -0.9),
    Case(
        "rms, 10 moments, pivoting against HiGHS",
        partial(one_test, "rms", 250, 10, 10_000),
        partial(one_test, "rms", 250, 10, 10_000, solver="highs"),
        "solver='highs'",
    ),
    Case(
        "eb2s, 11,312 inequalities, n = 500, 1,000 draws",
        partial(one_test, "eb2s", 500, 11_312, 1000),
        partial(eb2s_by_loop, 500, 11_312, 1000),
        "a loop over resamples",
        seconds=2,
        megabytes=1000,
    ),
    *(
        Case(
            f"portfolio interval, {method}",
            partial(interval, method),
            partial(interval, method, grid=True),
            "fit.test on a grid of step 0.1",
            seconds=10,
        )
        for method in portfolio.METHODS
    ),
    *(scaling("rms", what, 12, n=250, k=10, draws=10_000) for what in ("n", "draws")),
    scaling("rms", "k", 100, n=250, k=5, draws=10_000),  # each resample has a k by k matrix
    *(scaling("eb2s", what, 12, n=500, k=1200, draws=1000) for what in ("n", "k", "draws")),
]

if __name__ == "__main__":
    main(CASES)
