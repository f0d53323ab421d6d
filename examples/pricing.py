"""Six airlines that choose entry and then prices: the application of Li and Henry (2026), on simulated markets.

    python examples/pricing.py

It tests the true parameters, tests a wrong price coefficient, and finds that coefficient's interval with the other
parameters held at the truth. The truth is the middle of column (2) of the paper's Table 3. The covariates are made up.
"""

import argparse
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from reading import run

import optmi

FIRMS = ("AA", "DL", "UA", "US", "WN", "LCC")
CANNOT_ENTER = ((), ("WN",), ("LCC",), ("AA", "WN", "LCC"))  # in four equal groups of markets
TRUTH = {
    "demand constant": -4.64,
    "demand distance": 0.76,
    "demand presence": 1.72,
    "demand WN": 0.05,
    "demand LCC": 0.18,
    "cost constant": 5.16,
    "cost distance": 0.09,
    "cost WN": -0.05,
    "cost LCC": 0.01,
    "fixed cost constant": 1.27,
    "fixed cost origin": -0.36,
    "fixed cost destination": -1.51,
    "rho": 1.52,
    "lambda": 0.2,
    # The variances are 1.81, 0.34 and 15.1, and the covariances 0.49, 0.75 and -0.68.
    "sd xi": 1.3454,
    "sd eta": 0.5831,
    "sd nu": 3.8859,
    "corr xi eta": 0.6246,
    "corr xi nu": 0.1435,
    "partial corr eta nu": -0.5043,
}
DUMMY = {firm: {firm: 1} if firm in ("WN", "LCC") else {} for firm in FIRMS}
COVARIATES = {
    "demand": {f: {"distance": "distance", "presence": f"{f} presence", **DUMMY[f]} for f in FIRMS},
    "cost": {f: {"distance": "distance", **DUMMY[f]} for f in FIRMS},
    "fixed_cost": {f: {"origin": f"{f} origin", "destination": f"{f} destination"} for f in FIRMS},
}
PROFILES = np.array(list(itertools.product((False, True), repeat=len(FIRMS))))


def game(markets: pd.DataFrame, **options: Any) -> optmi.IncompleteModel:
    columns = {kind: {f: f"{f} {kind}" for f in FIRMS} for kind in ("entry", "price", "share", "potential")}
    return optmi.models.entry_pricing_game(markets, size="size", **columns, **COVARIATES, **options)


def simulate(
    n: int = 400, theta: Mapping[str, float] = TRUTH, seed: int = 0, select: Any = None
) -> pd.DataFrame:
    """Markets that play an equilibrium at random, or the one that is highest in ``select(prices)``."""
    rng = np.random.default_rng(seed)
    markets = {"size": 100 * np.exp(rng.normal(size=n) / 2), "distance": rng.uniform(0.2, 2.6, n)}
    for firm in FIRMS:
        can = np.resize([firm not in each for each in CANNOT_ENTER], n)
        markets[f"{firm} potential"] = can
        for name, most in (("presence", 1.2), ("origin", 0.5), ("destination", 0.5)):
            markets[f"{firm} {name}"] = can * rng.uniform(0, most, n)
    xi, eta, nu = rng.multivariate_normal(
        np.zeros(3), covariance(theta), (n, len(FIRMS)), method="cholesky"
    ).transpose(2, 0, 1)
    utility = _index("demand", markets, theta) + xi
    cost = np.exp(_index("cost", markets, theta) + eta) / 100
    fixed = np.exp(_index("fixed_cost", markets, theta) + nu + rng.normal(size=(n, 1)))

    # By market, profile and firm.
    enters = PROFILES & np.column_stack([markets[f"{firm} potential"] for firm in FIRMS])[:, None]
    price, share = _prices(enters, utility, cost, theta)
    profit = 100 * (price - cost[:, None]) * markets["size"][:, None, None] * share - fixed[:, None]
    joined = np.arange(len(PROFILES))[:, None] | 2 ** np.arange(len(FIRMS))[::-1]
    stable = ((profit[:, joined, np.arange(len(FIRMS))] >= 0) == PROFILES).all(axis=2)
    liking = rng.random(stable.shape) if select is None else select(price)
    played = np.arange(n), np.where(stable, liking, -np.inf).argmax(axis=1)
    for kind, values in (("entry", enters), ("price", price), ("share", share)):
        markets |= {f"{firm} {kind}": column for firm, column in zip(FIRMS, values[played].T)}
    return pd.DataFrame(markets)


def covariance(theta: Mapping[str, float]) -> np.ndarray:
    """Of one firm's (xi, eta, nu)."""
    first, second = theta["corr xi eta"], theta["corr xi nu"]
    third = first * second + theta["partial corr eta nu"] * np.sqrt((1 - first**2) * (1 - second**2))
    sd = np.array([theta["sd xi"], theta["sd eta"], theta["sd nu"]])
    return np.outer(sd, sd) * np.array([[1, first, second], [first, 1, third], [second, third, 1]])


def _index(part: str, markets: Mapping[str, Any], theta: Mapping[str, float]) -> np.ndarray:
    name = part.replace("_", " ")
    index = np.full((len(markets["size"]), len(FIRMS)), theta[f"{name} constant"])
    for at, firm in enumerate(FIRMS):
        for label, column in COVARIATES[part][firm].items():
            index[:, at] += theta[f"{name} {label}"] * markets.get(column, column)
    return index


def _prices(enters: np.ndarray, utility: np.ndarray, cost: np.ndarray, theta: Mapping[str, float]) -> Any:
    """Iterate (5.1) and (5.2) under every profile. This is slow and plain, and shares nothing with optmi's solver."""
    rho, nesting = theta["rho"], theta["lambda"]
    margin, share = np.zeros((2, *enters.shape))
    left = np.nonzero((enters == PROFILES).all(axis=2) & PROFILES.any(axis=1))
    while len(left[0]):
        old, market = margin[left], left[0]
        mean = np.where(enters[left], utility[market] - rho * (cost[market] + old), -np.inf) / (1 - nesting)
        top = mean.max(axis=1, keepdims=True)
        weight = np.exp(mean - top)
        total = weight.sum(axis=1, keepdims=True)
        odds = np.exp((1 - nesting) * top) * total ** (1 - nesting)
        within, inside = weight / total, odds / (1 + odds)
        new = (1 - nesting) / rho + old * within * (nesting + (1 - nesting) * inside)
        margin[left], share[left] = new, within * inside
        left = tuple(each[np.abs(new - old).max(axis=1) > 1e-10] for each in left)
    return enters * (cost[:, None] + margin), share


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--markets", type=int, default=400)
    parser.add_argument("--draws", type=int, default=199)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=2, help="worker processes, or -1 for every core")
    options = parser.parse_args()
    markets = simulate(options.markets, seed=options.seed)
    entrants = markets.filter(like="entry").sum(axis=1).mean()
    print(f"{len(markets):,} simulated markets, with {entrants:.2f} entrants on average.\n")

    known = {name: (value, value) for name, value in TRUTH.items()}
    model = game(markets, parameters=known | {"rho": (0.25, 4)})
    fit = model.fit(draws=options.draws, seed=options.seed, n_jobs=options.n_jobs)
    for rho in (TRUTH["rho"], 2.5):
        test = fit.test({"rho": rho})
        verdict = "rejected" if test.reject else "not rejected"
        print(f"rho = {rho} is {verdict}: statistic {test.statistic:.4g}, p-value {test.pvalue:.3f}.")
    print(f"\n{fit.project(targets=['rho'])}")


if __name__ == "__main__":
    run(main)
