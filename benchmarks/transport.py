"""Incomplete models with 999 draws. A baseline solves every draw to the end, or scans a grid, as the paper does."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import DATA, Case, Job, main

import optmi

sys.path.append(str(Path(__file__).parents[1] / "examples"))

Run = Callable[[], object]
AIRLINE = DATA / "airline.csv"
GAME_THETA = (0.5, 0.5, -1, 0.5, 0.5, -1, 0.3)
AIRLINE_THETA = (-0.996, 0.301, 1.844, -1.275, 0.459, 0.455, 0.513, -1.356, 0.85)


def regression(n: int, c: float = 1.0) -> optmi.IncompleteModel:
    """The design of section 4.1 with random selection: rho = 0 and c = 1, or a narrow bracket for a smaller c."""
    rng = np.random.default_rng(0)
    w = rng.normal(size=(n, 2 if c == 1 else 1))
    lo, hi = w.min(axis=1) - c / 2, w.max(axis=1) + c / 2
    return optmi.models.interval_regressor(
        {"y": rng.uniform(lo, hi) + rng.normal(size=n), "lo": lo, "hi": hi}
    )


def game(markets: int = 8000, cells: int = 8) -> optmi.IncompleteModel:
    """Two firms that enter at random, in markets whose size takes ``cells`` values."""
    a, b = np.random.default_rng(0).integers(0, 2, (2, markets))
    return optmi.models.incomplete_entry_game(
        {"a": a, "b": b, "size": np.arange(markets) % cells / cells},
        entry={"A": "a", "B": "b"},
        covariates={firm: {"size": "size"} for firm in "AB"},
    )


def airline() -> optmi.IncompleteModel:
    markets = pd.read_csv(AIRLINE)
    covariates = markets[["size", "lcc_presence", "oa_presence"]]
    return optmi.models.incomplete_entry_game(
        markets.assign(**(covariates >= covariates.median())),
        entry={"LCC": "lcc_enters", "OA": "oa_enters"},
        covariates={firm: {"size": "size", "presence": f"{firm.lower()}_presence"} for firm in ("LCC", "OA")},
    )


def pricing(markets: int, splits: int) -> optmi.IncompleteModel:
    """The example's game. Each of its four sets of potential entrants is split into ``splits`` groups."""
    import pricing as example

    return example.game(
        example.simulate(markets).assign(part=np.arange(markets) // 4 % splits), groups="part"
    )


def price_coefficient(rho: float) -> Callable[[Any], object]:
    def question(fit: Any) -> object:
        from pricing import TRUTH

        return fit.test(TRUTH | {"rho": rho}).reject

    return question


def pricing_example() -> Run:
    """As a user runs it, from the start of Python."""
    script = Path(__file__).parents[1] / "examples" / "pricing.py"
    return partial(subprocess.run, [sys.executable, script], check=True, stdout=subprocess.DEVNULL)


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


def project(fit: Any) -> object:
    return fit.project()


def plain_scan(fit: Any) -> list[bool]:
    return [fit.test(slope).reject for slope in np.linspace(-1, 3, 201)]


def job(*arguments: Any, **options: Any) -> Job:
    return partial(asking, *arguments, **options)


small, large, narrow = partial(regression, 100), partial(regression, 500), partial(regression, 100, 0.2)
few_markets, many_markets = partial(pricing, 400, 1), partial(pricing, 8163, 20)
LIMITS: dict[str, Any] = {"megabytes": 2000, "cores": 2}
SOLVED = "every draw solved"


def scaling(what: str, larger: Job, smaller: Job, label: str, ratio: float) -> Case:
    return Case(f"scaling: ten times the {what}", larger, smaller, label, megabytes=500, ratio=ratio)


CASES = [
    Case("first test, n = 100", job(small, decision(1)), seconds=1.5, **LIMITS),
    Case("first test near the boundary, n = 100", job(small, decision(0.2)), seconds=1.5, **LIMITS),
    Case("first test with its p-value and critical value, n = 100", job(small, pvalue(1)), **LIMITS),
    # Half of the 8.6 s that it takes to find every draw's parameter-free value first.
    Case("first test, n = 500", job(large, decision(1), n_jobs=2), seconds=4.3, **LIMITS),
    Case("first test that rejects, n = 500", job(large, decision(-1), n_jobs=2), seconds=30, **LIMITS),
    # The truth is accepted after a few draws. A rejection needs nearly all of them.
    *(
        Case(
            f"pricing game, {size}, {verdict}",
            job(model, price_coefficient(rho), **options),
            seconds=most,
            **LIMITS,
        )
        for size, model, options, most in (
            ("400 markets, 199 draws", few_markets, {"draws": 199}, 1),
            ("8,163 markets, 80 groups", many_markets, {"n_jobs": 2}, 60),
        )
        for verdict, rho in (("accepted", 1.52), ("rejected", 2.5))
    ),
    Case("pricing game, the example", pricing_example, seconds=90, **LIMITS),
    Case("interval, n = 100", job(small, project, n_jobs=2), seconds=15, **LIMITS),
    Case("interval with two ends, n = 100", job(narrow, project, n_jobs=2), seconds=15, **LIMITS),
    # The baselines are slow, so these two have fewer draws.
    Case(
        "test near the boundary, n = 100, 199 draws",
        job(small, decision(0.2), draws=199),
        job(small, every_draw(0.2), draws=199),
        SOLVED,
    ),
    Case(
        "interval, n = 100, 199 draws",
        job(small, project, draws=199),
        job(small, plain_scan, draws=199),
        "a grid of step 0.02",
    ),
    # An assignment takes at most cubic time in the rows. Equal markets merge, so only their cells count, and those
    # stand where other methods have moments: the costs are quadratic in them. No draw's costs are kept.
    scaling(
        "rows",
        job(large, decision(1), draws=99),
        job(partial(regression, 50), decision(1), draws=99),
        "n = 50",
        1000,
    ),
    scaling(
        "markets",
        job(partial(game, 80_000), decision(GAME_THETA)),
        job(game, decision(GAME_THETA)),
        "8,000 markets",
        2,
    ),
    scaling(
        "cells of the covariates",
        job(partial(game, cells=80), decision(GAME_THETA), draws=199),
        job(game, decision(GAME_THETA), draws=199),
        "8 cells",
        100,
    ),
    scaling("draws", job(small, decision(1), draws=9999), job(small, decision(1)), "999 draws", 12),
]
if AIRLINE.exists():
    CASES.append(
        Case(
            "airline test with its p-value",
            job(airline, pvalue(AIRLINE_THETA)),
            job(airline, every_draw(AIRLINE_THETA)),
            SOLVED,
            10,
            **LIMITS,
        )
    )

if __name__ == "__main__":
    if not AIRLINE.exists():
        print(f"airline test: skipped, as {AIRLINE} is absent")
    main(CASES)
