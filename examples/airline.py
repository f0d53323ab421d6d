"""Airline entry: is the model misspecified, and what can still be said about its parameters?

    python examples/airline.py [path/to/airline.csv]

The application of Andrews and Kwon (2022), on the 7,882 US markets of Kline and Tamer (2016). Low-cost carriers
(LCC) and other airlines (OA) each decide whether to serve a market. Without a path, markets are simulated.
"""

import argparse
import time

import numpy as np
import pandas as pd
from reading import read_airline, run

import optmi

RANGES = {"constant": (-8, 2), "size": (-2, 3), "presence": (-2, 10), "rival": (-4, 0)}
PARAMETERS = {f"{firm} {label}": ends for firm in ("LCC", "OA") for label, ends in RANGES.items()} | {
    "rho": (0, 0.85)
}


def simulate(n: int = 7882, seed: int = 0) -> pd.DataFrame:
    """Markets like the real ones. Where either firm could be the only entrant, a coin decides."""
    rng = np.random.default_rng(seed)
    size, lcc_presence, oa_presence = rng.random((3, n))
    shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n).T
    lcc = -1.0 + 0.3 * (size > 0.5) + 1.8 * (lcc_presence > 0.5) + shocks[0]
    oa = 0.45 + 0.45 * (size > 0.5) + 0.5 * (oa_presence > 0.5) + shocks[1]
    both, only_lcc, only_oa = (lcc > 1.0) & (oa > 1.1), (lcc > 0) & (oa <= 1.1), (oa > 0) & (lcc <= 1.0)
    heads = rng.random(n) < 0.5
    entry = {
        "lcc_enters": both | only_lcc & (~only_oa | heads),
        "oa_enters": both | only_oa & (~only_lcc | ~heads),
    }
    return pd.DataFrame({"lcc_presence": lcc_presence, "oa_presence": oa_presence, "size": size} | entry)


def discretise(markets: pd.DataFrame) -> pd.DataFrame:
    """Each covariate becomes 1 at or above its median."""
    covariates = markets[["size", "lcc_presence", "oa_presence"]]
    return markets.assign(**(covariates >= covariates.median()))


def declare(markets: pd.DataFrame, rho: tuple[float, float] = (0, 0.85)) -> optmi.MomentInequalities:
    return optmi.models.entry_game(
        discretise(markets),
        entry={"LCC": "lcc_enters", "OA": "oa_enters"},
        covariates={
            "LCC": {"size": "size", "presence": "lcc_presence"},
            "OA": {"size": "size", "presence": "oa_presence"},
        },
        parameters=PARAMETERS | {"rho": rho},
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", help="the airline file, with or without its header line")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=-1, help="worker processes; every core by default")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--plot", default="airline.png", help="where to save the plot")
    options = parser.parse_args()

    began = time.perf_counter()
    if options.path is None:
        print("No path was given, so these markets are simulated to look like the airline data.\n")
    model = declare(simulate() if options.path is None else read_airline(options.path))
    fit = model.fit(draws=options.draws, seed=options.seed, solver=options.solver, n_jobs=options.n_jobs)
    print(fit.misspecification(), end="\n\n", flush=True)
    intervals = []
    for method in ("gms", "spur2"):
        intervals.append(fit.project(method=method))
        print(intervals[-1], end="\n\n", flush=True)

    ax = optmi.plot_intervals(intervals)
    ax.set_title("Airline entry" + (" (simulated markets)" if options.path is None else ""))
    ax.figure.savefig(options.plot, dpi=130)
    print(f"Saved the plot as {options.plot}. The job took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    run(main)
