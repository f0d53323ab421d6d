"""Incomplete models with 999 draws. A baseline solves every draw to the end, or scans a grid, as the paper does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from harness import DATA, Case, main

import optmi

Run = Callable[[], object]
AIRLINE_THETA = (-0.996, 0.301, 1.844, -1.275, 0.459, 0.455, 0.513, -1.356, 0.85)


def regression(n: int, c: float = 1.0) -> optmi.IncompleteModel:
    """The design of section 4.1 with random selection: rho = 0 and c = 1, or a narrow bracket for a smaller c."""
    rng = np.random.default_rng(0)
    w = rng.normal(size=(n, 2 if c == 1 else 1))
    lo, hi = w.min(axis=1) - c / 2, w.max(axis=1) + c / 2
    return optmi.models.interval_regressor(
        {"y": rng.uniform(lo, hi) + rng.normal(size=n), "lo": lo, "hi": hi}
    )


def airline(copies: int = 1) -> optmi.IncompleteModel:
    markets = pd.concat([pd.read_csv(DATA / "airline.csv")] * copies)
    covariates = markets[["size", "lcc_presence", "oa_presence"]]
    return optmi.models.incomplete_entry_game(
        markets.assign(**(covariates >= covariates.median())),
        entry={"LCC": "lcc_enters", "OA": "oa_enters"},
        covariates={firm: {"size": "size", "presence": f"{firm.lower()}_presence"} for firm in ("LCC", "OA")},
    )


def asking(
    build: Callable[[], optmi.IncompleteModel], question: Callable[[Any], object], **options: Any
) -> Run:
    """The model is declared beforehand. The fit, its draws and its workers' start are timed."""
    model = build()
    return lambda: question(model.fit(progress=False, **options))


def decision(theta: Any) -> Callable[[Any], object]:
    return lambda fit: fit.test(theta).reject


def pvalue(theta: Any) -> Callable[[Any], object]:
    return lambda fit: fit.test(theta).pvalue


def every_draw(theta: Any) -> Callable[[Any], object]:
    return lambda fit: fit.simulated(theta)


def plain_scan(fit: Any) -> list[bool]:
    return [fit.test(slope).reject for slope in np.linspace(-1, 3, 401)]


def job(*arguments: Any, **options: Any) -> Callable[[], Run]:
    return partial(asking, *arguments, **options)


small, large, narrow = partial(regression, 100), partial(regression, 500), partial(regression, 100, 0.2)
LIMITS: dict[str, Any] = {"megabytes": 2000, "cores": 2}
SOLVED = "every draw solved"

CASES = [
    Case("first test, n = 100", job(small, decision(1)), job(small, every_draw(1)), SOLVED, 1.5, **LIMITS),
    Case("first test near the boundary, n = 100", job(small, decision(0.2)), seconds=1.5, **LIMITS),
    Case("first test with its p-value and critical value, n = 100", job(small, pvalue(1)), **LIMITS),
    Case(
        "first test, n = 500",
        job(large, decision(1), n_jobs=2),
        job(large, every_draw(1), n_jobs=2),
        SOLVED,
        30,
        **LIMITS,
    ),
    Case(
        "first test with its p-value and critical value, n = 500", job(large, pvalue(1), n_jobs=2), **LIMITS
    ),
    Case(
        "interval, n = 100",
        job(small, optmi.IncompleteFit.project, n_jobs=2),
        job(small, plain_scan),
        "a grid of step 0.01",
        15,
        **LIMITS,
    ),
    Case(
        "interval with two ends, n = 100",
        job(narrow, optmi.IncompleteFit.project, n_jobs=2),
        seconds=15,
        **LIMITS,
    ),
    Case(
        "airline test with its p-value",
        job(airline, pvalue(AIRLINE_THETA)),
        job(airline, every_draw(AIRLINE_THETA)),
        SOLVED,
        10,
        **LIMITS,
    ),
    # An assignment takes at most cubic time, and merged rows and draws cost what they number.
    Case(
        "scaling: 10 times the rows",
        job(large, decision(1), draws=99),
        job(partial(regression, 50), decision(1), draws=99),
        "n = 50",
        ratio=1000,
    ),
    Case(
        "scaling: 10 times the markets",
        job(partial(airline, 10), decision(AIRLINE_THETA)),
        job(airline, decision(AIRLINE_THETA)),
        "7,882 markets",
        ratio=2,
    ),
    Case(
        "scaling: 10 times the draws",
        job(small, decision(1), draws=9999),
        job(small, decision(1)),
        "999 draws",
        ratio=12,
    ),
]

if __name__ == "__main__":
    main(CASES)
