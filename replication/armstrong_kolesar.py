"""Armstrong and Kolesár (2019): list each cell of Tables 1 and 2 that differs, and compare with their R package.

python replication/armstrong_kolesar.py path/to/blp.json [path/to/blp_intervals.csv]
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import optmi

NORMS = (1, 2, math.inf)
# For each norm: Table 1's least bound, then Table 2's two-sided and one-sided efficiency.
PRINTED = {
    "D/F: # cars": ((9.77, 85.9, 100.0), (9.77, 85.9, 100.0), (9.77, 85.9, 100.0)),
    "S/F: # cars": ((15.32, 90.1, 99.8), (15.32, 90.1, 99.8), (15.32, 90.1, 99.8)),
    "Supply: Miles/dollar": ((17.00, 85.0, 100.0), (17.00, 85.0, 100.0), (17.00, 85.0, 100.0)),
    "All D/F": ((2.38, 85.4, 100.0), (2.59, 85.5, 100.0), (2.59, 85.7, 100.0)),
    "All D/R": ((4.08, 94.3, 95.3), (5.22, 94.8, 93.9), (5.40, 95.3, 95.3)),
    "All S/F": ((2.04, 88.0, 99.9), (2.61, 88.6, 99.7), (2.62, 89.1, 99.7)),
    "All S/R": ((2.47, 89.5, 99.1), (4.16, 89.4, 98.5), (6.99, 89.2, 99.5)),
    "All excluded demand": ((1.19, 95.0, 97.7), (1.72, 95.4, 95.0), (1.88, 96.4, 97.3)),
    "All excluded supply": ((1.02, 89.8, 98.8), (1.64, 90.3, 98.2), (1.78, 90.1, 99.6)),
    "All excluded": ((0.48, 96.3, 99.0), (1.08, 97.0, 99.5), (2.54, 97.5, 98.2)),
}


def analysis(blp: dict[str, Any], solver: str = "auto") -> optmi.Sensitivity:
    inputs = {key: blp[key] for key in ("jacobian", "variance", "gradient", "moments", "estimate", "n")}
    return optmi.Sensitivity(**inputs, solver=solver)


def ball(blp: dict[str, Any], name: str, p: float) -> optmi.NormBall:
    names = blp["sets"][name]
    return optmi.NormBall({each: blp["directions"][each] for each in names}, len(names) ** (1 / p), p)


def tables(blp: dict[str, Any]) -> None:
    s, g, differ = analysis(blp), np.array(blp["moments"]), 0
    statistic = blp["n"] * g @ np.linalg.solve(blp["variance"], g)
    for name, row in PRINTED.items():
        for p, printed in zip(NORMS, row):
            each = ball(blp, name, p)
            bounds = s.efficiency(each)
            cells = {
                "Table 1": (s.j_test(each, statistic).min_bound / each.bound, 2),
                "Table 2, two-sided": (100 * bounds.two_sided, 1),
                "Table 2, one-sided": (100 * bounds.one_sided, 1),
            }
            for (table, (found, digits)), paper in zip(cells.items(), printed):
                if round(found, digits) != paper:
                    differ += 1
                    print(f"{table}, {name}, p = {p:g}: {found:.4f}, printed as {paper}")
    print(f"{differ} of {9 * len(PRINTED)} cells differ.")


def intervals(blp: dict[str, Any], reference: pd.DataFrame) -> None:
    for solver in ("auto", "highs", "ipopt"):
        s, rows = analysis(blp, solver), []
        for name, p in zip(reference["set"], reference["p"]):
            each = ball(blp, name, p)
            best, initial = s.optimal(each), s.evaluate(each, blp["weight"])
            halves = [result.interval[1] - result.estimate for result in (best, initial)]
            rows.append(
                [best.estimate, best.bias, best.std_error, *halves, s.optimal(each, 0.05, "mse").estimate]
            )
        worst = np.abs(reference.iloc[:, 2:].to_numpy() - rows).max()
        print(f"{len(rows)} intervals by {solver}: at most {worst:.2g} from the R package.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimates", type=Path, help="blp.json")
    parser.add_argument("intervals", type=Path, nargs="?", help="blp_intervals.csv")
    arguments = parser.parse_args()
    estimates = json.loads(arguments.estimates.read_bytes())
    tables(estimates)
    if arguments.intervals:
        intervals(estimates, pd.read_csv(arguments.intervals))
