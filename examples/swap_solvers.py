"""Answer one question with several solvers, and add a solver of your own.

python examples/swap_solvers.py
"""

import time
from typing import Any

import numpy as np
import pandas as pd

import optmi


def declare() -> optmi.MomentInequalities:
    """A mean lies above two lower bounds and below two upper ones. The bounds cross a little."""
    columns = np.random.default_rng(0).normal([[0.1], [-0.3], [0.0], [0.4]], size=(4, 250))
    data = dict(zip(["low1", "low2", "high1", "high2"], columns))

    def moments(w: Any, theta: Any) -> dict[str, Any]:
        return {name: (theta["mu"] - w[name]) * (1 if "low" in name else -1) for name in data}

    return optmi.MomentInequalities(moments, data, {"mu": (-5, 5)})


class Counting:
    """A back end from outside the package. This one passes each solve on to HiGHS, and counts the models."""

    name = "counting"

    def __init__(self) -> None:
        self.models = 0

    def compile(self, model: Any) -> Any:
        self.models += 1
        return optmi.Solver("highs").compile(model)


def main() -> None:
    model = declare()
    print("One formulation, every solver. One that is not installed is a row too.\n")
    print(optmi.compare_solvers(model.fit().formulation("index")).drop(columns="message"), end="\n\n")

    mine, rows = Counting(), {}
    choices = {
        "auto": "auto",
        "ipopt": "ipopt",
        "ipopt, with an option": optmi.Solver("ipopt", tol=1e-10),
        "a solver per formulation": {"index": "ipopt", "index-upper": "sqp"},
        "your own": mine,
    }
    for label, solver in choices.items():
        began = time.perf_counter()
        found = model.fit(draws=100, solver=solver).misspecification()
        rows[label] = {
            "index": found.estimate,
            "upper bound": found.upper_bound,
            "solvers that ran": ", ".join(sorted(set(found.solves.table["solver"]))),
            "seconds": round(time.perf_counter() - began, 2),
        }
    print(f"A whole fit, with each choice of solver.\n\n{pd.DataFrame(rows).T.to_string()}")
    print(f"\nYour back end compiled {mine.models} models.")


if __name__ == "__main__":
    main()
