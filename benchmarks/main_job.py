"""The main job and its proofs, beside the same jobs on an earlier release. Each starts from the data."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, Case, main
from spur import affine_test, index_and_bounds, whole_job

import optmi

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import portfolio
from reading import read_table

Run = Callable[[], object]
RELEASE, LAST = "b1ce385", "9b9e8ab"


def portfolio_interval() -> Run:
    path = DATA / "portfolio_firm1_v500.csv"
    data = read_table(path) if path.exists() else portfolio.simulate(products=20)
    portfolio.portfolio(portfolio.simulate(products=1)).fit(draws=200).project()  # loads the solvers
    return lambda: portfolio.portfolio(data).fit().project().conf_int()


def ends(moments: Callable[..., Any], data: Any, size: int, draws: int, **options: Any) -> Run:
    """Every ``gms`` end. It fails unless each is proved, where the library can prove."""

    def run(size: int = size) -> None:
        ranges = {f"b{at}": (-3, 3) for at in range(size)}
        result = (
            optmi.MomentInequalities(moments, data, ranges).fit(draws=draws).project(method="gms", **options)
        )
        assert not result.empty and (not hasattr(result, "proved") or result.proved.all(axis=None))

    run(1)  # loads the solvers
    return run


def linear_ends(size: int = 6, k: int = 60, n: int = 400) -> Run:
    """Slopes of length 1, and correlated, skewed noise."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(k, size))
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    noise = (rng.exponential(size=(n, k)) - 1) @ (np.eye(k) + rng.normal(size=(k, k)) / (2 * np.sqrt(k)))

    def moments(w: Any, theta: Any) -> list[Any]:
        return [
            w["x"][:, j] + sum(a * b for a, b in zip(row, theta.values())) for j, row in enumerate(slopes)
        ]

    return ends(
        moments, {"x": rng.uniform(0.02, 0.25, k) + noise / noise.std(axis=0)}, size, 500, statistic="max"
    )


def curved_ends(cells: int = 10, n: int = 1000) -> Run:
    """An exponential mean lies in a bracket, in each of some cells."""
    rng = np.random.default_rng(0)
    cell = rng.integers(cells, size=n)
    y = np.exp(0.2 + 0.5 * cell / cells) + rng.normal(size=n)

    def moments(w: Any, theta: Any) -> list[Any]:
        means = [np.exp(theta["b0"] + theta.get("b1", 0.5) * at / cells) for at in range(cells)]
        gaps = [(mean - w["y"] + 0.2, w["y"] + 0.2 - mean) for mean in means]
        return [(w["cell"] == at) * gap for at, pair in enumerate(gaps) for gap in pair]

    return ends(moments, {"cell": cell, "y": y}, 2, 1000, prove=True)


def beside_the_release(
    label: str, job: Callable[[], Run], then: float, target: float, rounds: int = 5, **more: Any
) -> Case:
    """``then`` and ``target`` are seconds on one machine. Their ratio is what counts."""
    return Case(
        label, job, job, RELEASE, ratio=round(target / then, 3), release=RELEASE, rounds=rounds, **more
    )


CASES = [
    Case("the airline job", whole_job, whole_job, LAST, megabytes=1000, cores=2, rounds=5, release=LAST),
    beside_the_release("the airline index and bounds", index_and_bounds, 9, 5, rounds=15),
    beside_the_release("a SPUR2 test, 4 linear moments", affine_test, 1.8, 0.3, repeats=3),
    beside_the_release("a SPUR2 interval on the portfolio data", portfolio_interval, 5.2, 2),
    beside_the_release("12 proved ends, 60 linear moments", linear_ends, 4.2, 1.5, repeats=3),
    Case("4 proved ends, 20 non-linear moments", curved_ends, seconds=10),
]

if __name__ == "__main__":
    main(CASES)
