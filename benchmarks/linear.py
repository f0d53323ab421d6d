"""Event studies. Each job starts from the estimates, so listing the vertices and making the draws are timed too."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import Case, main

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
]

if __name__ == "__main__":
    main(CASES)
