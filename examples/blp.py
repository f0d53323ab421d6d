"""How far can the instruments of a car-demand model be wrong? The tables and figures of Armstrong and Kolesár (2019).

    python examples/blp.py path/to/blp.json --figures out
    python examples/blp.py                                   # a simulated IV model in place of the file

The file holds the estimates of Berry, Levinsohn and Pakes's model by Andrews, Gentzkow and Shapiro (2017).
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from reading import read_json, run

import optmi

NORMS = {"p = 1": 1, "p = 2": 2, "p = inf": math.inf}
INPUTS = ("jacobian", "variance", "gradient", "moments", "estimate", "n")


@dataclass(frozen=True)
class Study:
    """An estimate, the weight matrix behind it, and the sets of instruments to doubt, with their columns of B."""

    sensitivity: optmi.Sensitivity
    weight: Any
    sets: dict[str, pd.DataFrame]
    statistic: float

    def ball(self, name: str, p: float) -> optmi.NormBall:
        """The paper's set at M = 1, scaled so that each of its instruments can have a direct effect of 1."""
        return optmi.NormBall(self.sets[name], self.sets[name].shape[1] ** (1 / p), p)


def study_of(given: dict[str, Any], target: str) -> Study:
    s = optmi.Sensitivity(**{key: given[key] for key in INPUTS}, target=target)
    B = optmi.NormBall(given["directions"], 1).B
    for name, columns in given["sets"].items():
        if not isinstance(columns, list) or not all(isinstance(c, str) and c in B for c in columns):
            raise optmi.InputError(
                f"The set {name!r} must be a list of names from 'directions', not {columns!r}."
            )
    g = np.ravel(given["moments"])
    statistic = given["n"] * g @ np.linalg.solve(given["variance"], g)  # the J statistic that Table 1 uses
    return Study(s, given["weight"], {name: B[columns] for name, columns in given["sets"].items()}, statistic)


def read(path: Path) -> Study:
    given = read_json(path, (*INPUTS, "weight", "directions", "sets"))
    if not isinstance(given["sets"], dict) or not given["sets"]:
        raise optmi.InputError(f"In {path}, 'sets' must map each set's name to a list of directions.")
    return study_of(given, "average markup")


def simulate(n: int = 2000) -> Study:
    """Demand with a price coefficient of -1. The rivals' instruments each have a direct effect of 0.05."""
    rng = np.random.default_rng(0)
    groups = {"cost": ["cost 1", "cost 2"], "own firm": ["own 1", "own 2"], "rivals": ["rival 1", "rival 2"]}
    names = [name for group in groups.values() for name in group]
    Z = pd.DataFrame(rng.normal(size=(n, 6)), columns=names).assign(const=1.0)
    quality = rng.normal(size=n)
    X = Z[["const"]].assign(
        price=Z[names] @ [0.3, 0.2, 0.4, 0.3, 0.6, 0.5] + quality / 2 + rng.normal(size=n)
    )
    y = 2 - X["price"] + 0.05 * Z[groups["rivals"]].sum(axis=1) + quality

    jacobian, weight = -Z.T @ X / n, np.linalg.inv(Z.T @ Z / n)
    theta = np.linalg.solve(
        jacobian.T @ weight @ jacobian.to_numpy(), -jacobian.T @ weight @ (y @ Z / n).to_numpy()
    )
    g = Z.mul(y - X @ theta, axis=0)
    given = {"jacobian": jacobian, "variance": g.cov(), "gradient": [0, 1], "moments": g.mean(), "n": n}
    given |= {"estimate": theta[1], "weight": weight, "sets": groups | {"All excluded": names}}
    # M = 1 is then a direct effect of 0.05.
    given["directions"] = 0.05 * optmi.invalid_instruments(Z, list(Z), names)
    return study_of(given, "price coefficient")


def tables(study: Study) -> None:
    s = study.sensitivity
    balls = pd.DataFrame(
        {norm: {name: study.ball(name, p) for name in study.sets} for norm, p in NORMS.items()}
    )
    print(s, end="\n\n")
    print(f"Table 1: the least M that the J test does not reject (J = {study.statistic:.2f})")
    print(balls.map(lambda ball: s.j_test(ball, study.statistic).min_bound / ball.bound).round(2), end="\n\n")
    print("Table 2: efficiency at c = 0, in percent")
    found = balls.map(s.efficiency)
    sides = {"two-sided": found.map(lambda e: e.two_sided), "one-sided": found.map(lambda e: e.one_sided)}
    print((100 * pd.concat(sides, axis=1)).round(1).to_string(), end="\n\n")


def figures(study: Study, folder: Path | None) -> None:
    s, widest = study.sensitivity, max(study.sets, key=lambda name: study.sets[name].shape[1])
    ball = study.ball(widest, 2)
    by_set = {"None": ball.with_bound(0)} | {name: study.ball(name, 2) for name in study.sets}
    by_norm = {(name, norm): study.ball(name, p) for name in study.sets for norm, p in NORMS.items()}
    # With root s inside B, the curve's bound is the paper's M.
    per_m = optmi.NormBall(ball.bound * ball.B, 1, 2)
    results = {
        "figure1": s.compare(by_set, weight=study.weight),
        "figure2": s.compare(by_norm),
        "figure3": s.curve(per_m, np.linspace(0, 2, 101)),
        "path": s.path(study.ball(widest, math.inf)),
    }
    print("Figure 1: p = 2 and M = 1", results["figure1"], "Figure 2: M = 1", results["figure2"], sep="\n\n")
    print(f"\nFigure 3: {widest}, p = 2, by M", s.curve(per_m, np.linspace(0, 2, 11)), sep="\n\n")
    print(f"\nZero enters that interval at M = {s.breakdown(per_m, null=0):.3g}.")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        for name, result in results.items():
            result.plot().figure.savefig(folder / f"{name}.png", dpi=120)
        print(f"The pictures are in {folder}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", type=Path, help="blp.json; without it, a simulated model")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="save the pictures there")
    arguments = parser.parse_args()
    study = read(arguments.path) if arguments.path else simulate()
    tables(study)
    figures(study, arguments.figures)


if __name__ == "__main__":
    run(main)
