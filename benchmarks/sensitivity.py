"""Sensitivity analysis: the paper's application, and a large path. Without blp.json, a random model of its size."""

import functools
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import DATA, Case, Job, main

import optmi

INPUTS = ("jacobian", "variance", "gradient", "moments", "estimate", "n")
NORMS = (1, 2, math.inf)
SOURCE = "BLP" if (DATA / "blp.json").exists() else "simulated"


def random_model(moments: int, parameters: int, directions: int) -> tuple[dict[str, Any], Any]:
    rng = np.random.default_rng(0)
    root = rng.normal(size=(moments, 2 * moments))
    given = {
        "jacobian": rng.normal(size=(moments, parameters)),
        "variance": root @ root.T / moments,
        "n": 1000,
    }
    given |= {
        "gradient": rng.normal(size=parameters),
        "moments": rng.normal(size=moments) / 30,
        "estimate": 1.0,
    }
    return given, rng.normal(size=(moments, directions))


def thirty(question: str, solver: str = "auto") -> Callable[[], object]:
    """One question for 10 sets and 3 norms. Each run starts from the arrays, so nothing is remembered."""
    if SOURCE == "BLP":
        blp = json.loads((DATA / "blp.json").read_text())
        given = {key: np.array(blp[key]) for key in INPUTS}
        sets = [np.array([blp["directions"][name] for name in names]).T for names in blp["sets"].values()]
    else:
        given, B = random_model(31, 17, 20)
        sets = [B[:, :size] for size in (1, 1, 1, 4, 4, 6, 5, 8, 12, 20)]
    analysis = optmi.Sensitivity

    def run() -> object:
        ask = getattr(analysis(**given, solver=solver), question)
        return [ask(optmi.NormBall(B, B.shape[1] ** (1 / p), p)) for B in sets for p in NORMS]

    return run


def path(moments: int, directions: int, p: float, solver: str = "auto") -> Callable[[], object]:
    (given, B), analysis = random_model(moments, 10, directions), optmi.Sensitivity

    def run() -> object:
        found = analysis(**given, solver=solver).path(optmi.NormBall(B, 1, p))
        assert found.solves.failures.empty
        return found.table, found.weights

    return run


def from_rows(rows: int) -> Callable[[], object]:
    """The rows enter only through the helpers that build B."""
    data = dict(zip((f"z{at}" for at in range(20)), np.random.default_rng(0).normal(size=(20, rows))))
    helper = optmi.invalid_instruments
    return lambda: helper(data, list(data))


def curve(bounds: int) -> Callable[[], object]:
    (given, B), analysis = random_model(31, 17, 12), optmi.Sensitivity
    return lambda: analysis(**given).curve(optmi.NormBall(B, 1, math.inf), np.linspace(0, 2, bounds)).table


def scaling(what: str, larger: Job, smaller: Job, label: str, ratio: float, megabytes: float = 500) -> Case:
    name = f"scaling: ten times the {what}"
    return Case(name, larger, smaller, label, megabytes=megabytes, ratio=ratio, repeats=3)


job = functools.partial
CASES = [
    Case(
        f"30 intervals, {SOURCE}",
        job(thirty, "optimal"),
        job(thirty, "optimal", "highs"),
        "every solve by HiGHS",
        seconds=0.2,
        repeats=3,
    ),
    Case(
        f"30 efficiency bounds, {SOURCE}",
        job(thirty, "efficiency"),
        job(thirty, "efficiency", "ipopt"),
        "every solve by Ipopt",
        seconds=2,
    ),
    *(
        Case(
            f"whole path, 500 moments, 100 directions, p={p:g}",
            job(path, 500, 100, p),
            job(path, 500, 100, p, "highs"),
            "61 points of it by HiGHS",
            seconds=5,
            megabytes=1000,
        )
        for p in NORMS
    ),
    # Whitening is cubic in the moments. A path has about one knot for each direction, each quadratic in them.
    scaling("moments", job(path, 1000, 50, math.inf), job(path, 100, 50, math.inf), "100 moments", 1000),
    scaling("directions", job(path, 500, 400, math.inf), job(path, 500, 40, math.inf), "40 directions", 1000),
    # There are no draws. The work is linear in the bounds of a curve, and in the rows, which are held in a few copies.
    scaling("bounds of a curve", job(curve, 1000), job(curve, 100), "100 bounds", 12),
    scaling("rows behind B", job(from_rows, 500_000), job(from_rows, 50_000), "50,000 rows", 20, 1000),
]

if __name__ == "__main__":
    if SOURCE != "BLP":
        print(f"BLP: skipped, as {DATA / 'blp.json'} is absent. A random model of its size takes its place.")
    main(CASES)
