"""Event studies, conditional moments and calibrated projection. Each job starts from the data or the estimates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import Case, main
from spur import airline, markets

import optmi

Run = Callable[[], object]
MEGABYTES = 500


def study(periods: int, **options: Any) -> optmi.EventStudy:
    """Half of the periods follow treatment, and the target is their mean."""
    later = periods // 2
    variance = 0.02**2 * (np.eye(periods) + 1) / 2
    estimates = np.random.default_rng(0).multivariate_normal(np.repeat([0, 0.3], later), variance)
    return optmi.models.event_study(estimates, variance, later, target=np.ones(later) / later, **options)


def interval(periods: int, method: str = "hybrid", **options: Any) -> Run:
    study(2, **options).project(method=method)  # loads the library
    return lambda: study(periods, **options).project(method=method)


def curve(periods: int) -> Run:
    study(2).project()
    return lambda: study(periods).curve(np.linspace(0.2, 2, 10))


def conditional_test(n: int = 1000) -> Run:
    def run(n: int = n) -> object:
        x, z, noise = np.random.default_rng(0).normal(size=(3, n))
        model = optmi.MomentInequalities(
            lambda w, theta: [theta["b"] * w["x"] - w["y"] + 0.3, w["y"] + 0.3 - theta["b"] * w["x"]],
            {"x": x, "z": z, "y": x + noise},
            {"b": (-3, 3)},
            conditioning=["x", "z"],
        )
        return model.fit().test([0.7], method="gms").pvalue

    run(50)
    return run


def calibrated_airline() -> Run:
    data = markets()
    return lambda: airline.declare(data).fit(n_jobs=2).project(method="calibrated")


CASES = [
    Case(
        "event study, an interval, 8 periods",
        partial(interval, 8),
        partial(interval, 8, solver="highs", draws=1000),
        "solver='highs' with 1,000 draws",
        seconds=0.3,
        megabytes=MEGABYTES,
        repeats=3,
    ),
    Case("event study, a curve of 10 bounds, 8 periods", partial(curve, 8), seconds=2, megabytes=MEGABYTES),
    Case("event study, an interval, 32 periods", partial(interval, 32), seconds=5, megabytes=MEGABYTES),
    Case("event study, an rcc interval, 32 periods", partial(interval, 32, "rcc"), megabytes=MEGABYTES),
    Case("a conditional test, n = 1,000, 2 covariates", conditional_test, seconds=1, megabytes=MEGABYTES),
    Case("all 9 calibrated airline intervals", calibrated_airline, seconds=60, cores=2),
]

if __name__ == "__main__":
    main(CASES)
