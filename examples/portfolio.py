"""Every test of moment inequalities, side by side on one model.

    python examples/portfolio.py [path/to/portfolio.csv] [--draws 1000] [--plot intervals.png]

A firm offers a product in a market only if the extra revenue covers the sunk cost theta, and withholds it only if
not. The file has a row for each market, and the columns a1..ak and b1..bk of the moments a + b * theta >= 0, as
computed from the product-portfolio data of Canay, Illanes and Velez. Without a file, markets are simulated.
"""

import argparse
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from reading import read_table, run

import optmi

METHODS = ("sn", "sn2s", "eb2s", "pa", "rms", "gms", "spur1", "spur2")
COST = 10.0  # the true theta of the simulated markets


def simulate(markets: int = 205, products: int = 5, seed: int = 0) -> pd.DataFrame:
    """The firm acts on its expected revenue, and we see that revenue with an error that it did not foresee."""
    random = np.random.default_rng(seed)
    expected = COST + random.normal(np.linspace(-8, 8, products), 8, (markets, products))
    offered, revenue = expected > COST, expected + random.normal(0, 60, expected.shape)
    b = np.hstack([~offered, offered]) * np.repeat([1.0, -1.0], products)
    a = -b * np.tile(revenue, 2)
    names = [f"{letter}{j}" for letter in "ab" for j in range(1, 2 * products + 1)]
    return pd.DataFrame(np.hstack([a, b]), columns=names)


def portfolio(data: pd.DataFrame) -> optmi.MomentInequalities:
    """The moments a + b * theta >= 0, one for each pair of columns."""
    numbers = sorted({int(name[1:]) for name in data.columns if re.fullmatch(r"[ab][1-9]\d*", name)})
    missing = [f"{letter}{j}" for j in numbers or [1] for letter in "ab" if f"{letter}{j}" not in data]
    if missing:
        raise optmi.InputError(
            f"The file needs the columns a1..ak and b1..bk, and has no {', '.join(missing)}."
        )
    return optmi.MomentInequalities(
        lambda w, theta: {f"moment {j}": w[f"a{j}"] + w[f"b{j}"] * theta["theta"] for j in numbers},
        data,
        parameters={"theta": (-40, 100)},
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", type=Path, help="a portfolio file; simulated if left out")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="save a picture of the intervals here")
    options = parser.parse_args()

    model = portfolio(read_table(options.path) if options.path else simulate())
    fit = model.fit(draws=options.draws, seed=options.seed)
    print(f"{model.n} markets and {len(model.moment_names)} inequalities.", end=" ")
    print("" if options.path else f"They are simulated, with theta = {COST:g}.")

    print("\n95% confidence intervals for theta\n")
    projections = {}
    for method in METHODS:
        try:
            projections[method] = found = fit.project(method=method)
        except optmi.InputError as refusal:  # such as a constant moment, which only some methods allow
            print(f"{method:>6}  refused: {refusal}")
            continue
        lower, upper = found.conf_int().loc["theta"]
        edge = "  (reaches the end of theta's range)" * bool({lower, upper} & set(model.parameters["theta"]))
        print(f"{method:>6}  {'empty' if found.empty else f'[{lower:8.3f}, {upper:8.3f}]'}{edge}", flush=True)
    if options.plot:
        optmi.plot_intervals(projections)
        plt.savefig(options.plot, dpi=150)
    print("\nAn empty set rejects the model. The SPUR intervals remain valid if the model is wrong.\n")
    print(fit.misspecification().summary())


if __name__ == "__main__":
    run(main)
