"""The airline job, the index with its bounds, and SPUR2 tests. Each job starts from the data."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, Case, main
from scipy.optimize import minimize

import optmi
from optmi.math import bivariate_normal_cdf, normal_cdf

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import airline

Run = Callable[[], object]


def markets() -> Any:
    """The airline file if it is at hand, and otherwise simulated markets."""
    path = DATA / "airline.csv"
    return airline.read_airline(str(path)) if path.exists() else airline.simulate()


def own_moments(w: Any, theta: Any) -> list[Any]:
    """The airline moments as a user might write them: each market's probabilities, then a loop over the cells."""
    lcc = -theta["LCC constant"] - theta["LCC size"] * w["size"] - theta["LCC presence"] * w["lcc_presence"]
    oa = -theta["OA constant"] - theta["OA size"] * w["size"] - theta["OA presence"] * w["oa_presence"]
    lcc_joins, oa_joins = lcc - theta["LCC rival"], oa - theta["OA rival"]
    cdf = partial(bivariate_normal_cdf, rho=theta["rho"])
    none = cdf(lcc, oa)
    both = 1 - normal_cdf(lcc_joins) - normal_cdf(oa_joins) + cdf(lcc_joins, oa_joins)
    most = normal_cdf(lcc_joins) - cdf(lcc_joins, oa)
    least = most - (cdf(lcc_joins, oa_joins) - cdf(lcc_joins, oa) - cdf(lcc, oa_joins) + none)
    outcome, cell = (
        2 * w["lcc_enters"] + w["oa_enters"],
        4 * w["size"] + 2 * w["lcc_presence"] + w["oa_presence"],
    )
    columns = []
    for inside in (cell == value for value in range(8)):
        row, share = np.argmax(inside), inside.mean()
        for value, low, high in ((0, none, none), (1, least, most), (3, both, both)):
            seen = inside & (outcome == value)
            columns += [seen - share * low[row], share * high[row] - seen]
    return columns


def whole_job(n_jobs: int = 2, own: bool = False, solver: str = "auto") -> Run:
    data = markets()

    def run() -> object:
        model = airline.declare(data)
        if own:
            model = optmi.MomentInequalities(own_moments, airline.discretise(data), airline.PARAMETERS)
        fit = model.fit(n_jobs=n_jobs, solver=solver)
        return fit.misspecification(), fit.project(method="gms"), fit.project()

    return run


def index_and_bounds(solver: Any = "auto") -> Run:
    data = markets()
    return lambda: airline.declare(data).fit(solver=solver).misspecification()


def bounds(n: int, k: int) -> Any:
    """Half the moments bound a mean from below and half from above. All are slightly violated."""
    return np.random.default_rng(0).normal(size=(n, k)) - 1.5 / np.sqrt(n), np.resize([1.0, -1.0], k)


def affine_test(n: int = 250, k: int = 4, draws: int = 1000) -> Run:
    def run(n: int, k: int, draws: int) -> object:
        x, signs = bounds(n, k)
        model = optmi.MomentInequalities(
            lambda w, theta: w["x"] + signs * theta["mu"], {"x": x}, {"mu": (-5, 5)}
        )
        result = model.fit(draws=draws).test([0.0])
        return result.critical_value, result.pvalue

    run(50, 2, 30)  # loads the library
    return partial(run, n, k, draws)


def affine_test_as_in_the_paper(n: int = 250, k: int = 4, draws: int = 1000) -> Run:
    """Only the searches for A* of (5.14): SLSQP on the non-smooth objective, with every standard deviation at 1."""
    (x, signs), kappa = bounds(n, k), np.sqrt(np.log(n))

    def t(rows: Any, mu: float) -> Any:
        return np.sqrt(n) * (rows.mean(axis=0) + signs * mu) / rows.std(axis=0)

    def objective(point: Any, resample: Any, least: float) -> float:
        gap, nu = -t(x, point[0]) - least, t(resample, point[0]) - t(x, point[0])
        terms = np.where(np.eye(k, dtype=bool), -nu, -nu + gap - kappa).max(axis=1)
        return float(np.where((gap <= kappa) & (gap >= gap.max() - kappa), terms, 1e3).min())

    def run() -> object:
        best, random = (
            minimize(lambda point: -t(x, point[0]).min(), [0.0], method="SLSQP"),
            np.random.default_rng(0),
        )
        near = {"type": "ineq", "fun": lambda point: t(x, point[0]) + best.fun + kappa}
        resamples = (x[random.integers(n, size=n)] for _ in range(draws))
        return [
            minimize(objective, best.x, (each, best.fun), "SLSQP", constraints=near).fun for each in resamples
        ]

    return run


def scaling(what: str, ratio: float) -> Case:
    small = {"n": 2500, "k": 4, "draws": 500}
    label = f"scaling: a SPUR2 test, ten times the {dict(n='rows', k='moments', draws='draws')[what]}"
    job = partial(affine_test, **small | {what: 10 * small[what]})
    return Case(label, job, partial(affine_test, **small), "the small job", ratio=ratio)


CASES = [
    Case(
        "the whole airline job",
        whole_job,
        partial(whole_job, 1),
        "one worker",
        seconds=25,
        megabytes=1000,
        cores=2,
    ),
    Case(
        "airline job, from a user's own NumPy moments",
        partial(whole_job, own=True),
        whole_job,
        "entry_game",
        ratio=1.1,
        cores=2,
    ),
    Case(
        "airline index and bounds",
        index_and_bounds,
        partial(index_and_bounds, {"index-upper": "slsqp", "index-lower": "slsqp"}),
        "with SLSQP in each draw",
        seconds=15,
    ),
    Case(
        "SPUR2 test, 4 affine moments, n = 250",
        affine_test,
        affine_test_as_in_the_paper,
        "SLSQP on one of its two A*",
        seconds=2,
        repeats=3,
    ),
    scaling("n", 12),
    scaling("k", 100),  # more branches to solve, each with more rows
    scaling("draws", 12),
    Case("airline job, Ipopt throughout", partial(whole_job, solver="ipopt"), seconds=600, cores=2),
]

if __name__ == "__main__":
    main(CASES)
