"""Finite-sample inference in two incomplete models, by the optimal transport of Li and Henry (2026).

    python examples/incomplete.py [path/to/airline.csv]

First a regression whose regressor is seen only as an interval. Then an entry game between low-cost carriers (LCC)
and other airlines (OA), on the markets of Kline and Tamer (2016). Without a path, markets are simulated.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from airline import PARAMETERS, discretise, simulate
from reading import read_airline, run

import optmi

NAMES = [f"{firm} {label}" for firm in ("LCC", "OA") for label in ("constant", "size", "presence", "rival")]
SIMULATED = dict(zip(NAMES, (-1.0, 0.3, 1.8, -1.0, 0.45, 0.45, 0.5, -1.1)), rho=0.6)
# Where the moment inequalities of examples/airline.py come closest to holding on the real markets.
CLOSEST = dict(zip(NAMES, (-0.996, 0.301, 1.844, -1.275, 0.459, 0.455, 0.513, -1.356)), rho=0.85)


def bracketed(n: int = 100, seed: int = 0) -> pd.DataFrame:
    """y = w + u, where w is reported only as the bracket of width 0.5 that holds it."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    lo = np.floor(2 * w) / 2
    return pd.DataFrame({"y": w + rng.normal(size=n), "lo": lo, "hi": lo + 0.5})


def entry_game(markets: pd.DataFrame) -> optmi.IncompleteModel:
    return optmi.models.incomplete_entry_game(
        discretise(markets),
        entry={"LCC": "lcc_enters", "OA": "oa_enters"},
        covariates={
            "LCC": {"size": "size", "presence": "lcc_presence"},
            "OA": {"size": "size", "presence": "oa_presence"},
        },
        parameters=PARAMETERS,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", help="the airline file, with or without its header line")
    parser.add_argument("--draws", type=int, default=999)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=1, help="worker processes, or -1 for every core")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--project", action="store_true", help="also search the game's nine intervals (slow)")
    parser.add_argument("--plot", default="incomplete.png", help="where to save the plot")
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("draws", "seed", "n_jobs", "solver")}
    markets, theta = (read_airline(options.path), CLOSEST) if options.path else (simulate(), SIMULATED)
    game = entry_game(markets).fit(**settings)

    regression = optmi.models.interval_regressor(bracketed(), bounds=(-1, 3)).fit(**settings)
    print(regression.test({"slope": 0}), regression.project(), sep="\n\n", end="\n\n")

    if options.path is None:
        print("No path was given, so these markets are simulated to look like the airline data.\n")
    print(game.test(theta), game.plan(theta), sep="\n\n", end="\n\n")
    if options.project:
        print(game.project(start=theta), end="\n\n")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    regression.plan({"slope": 0}).plot(left).set_title("Interval regressor at slope = 0")
    game.plan(theta).plot(right).set_title("Entry game")
    figure.savefig(options.plot, dpi=100)
    print(f"The transport plans are in {options.plot}.")


if __name__ == "__main__":
    run(main)
