"""Tables 1 and 2 and a power curve of Li and Henry (2026), with each cell that differs from the paper.

    python replication/li_henry_2026.py [table1] [table2] [competitor] [power] [--scale 10] [--draws 999]

The paper has 5,000 replications of 1,000 draws. A cell differs when it is more
than two standard errors, ours and the paper's together, from the printed value.
"""

import argparse
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm, qmc

import optmi

Array = NDArray[np.float64]

LEVELS = (0.90, 0.95, 0.99)
DISCREPANCIES = ("ote", "otw", "oty")
TABLE_1 = {  # by n, rho and c: OTE, OTW and OTY at each level in turn
    (10, 0.0, 1): (0.909, 0.908, 0.894, 0.954, 0.954, 0.943, 0.988, 0.991, 0.987),
    (10, 0.5, 1): (0.908, 0.905, 0.889, 0.951, 0.948, 0.944, 0.989, 0.990, 0.989),
    (10, 1.0, 0): (0.895, 0.901, 0.901, 0.947, 0.949, 0.948, 0.990, 0.991, 0.991),
    (50, 0.0, 1): (0.919, 0.919, 0.903, 0.959, 0.961, 0.954, 0.992, 0.993, 0.991),
    (50, 0.5, 1): (0.914, 0.914, 0.907, 0.960, 0.958, 0.955, 0.993, 0.991, 0.992),
    (50, 1.0, 0): (0.898, 0.897, 0.897, 0.952, 0.951, 0.951, 0.990, 0.989, 0.989),
    (100, 0.0, 1): (0.920, 0.919, 0.919, 0.959, 0.962, 0.961, 0.993, 0.992, 0.991),
    (100, 0.5, 1): (0.918, 0.918, 0.926, 0.961, 0.960, 0.965, 0.994, 0.991, 0.993),
    (100, 1.0, 0): (0.900, 0.903, 0.904, 0.953, 0.956, 0.956, 0.992, 0.994, 0.993),
}
TABLE_2 = {"OTW": 0.956, "CCK": 0.980}
SLOPES = (-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5)
SHARING = (
    25  # samples that share their covariates, and so their critical value, which is free of the outcomes
)


def covariates(n: int, rho: float, c: float, rng: np.random.Generator) -> dict[str, Array]:
    """Section 4.1."""
    first = rng.normal(size=n)
    second = rho * first + np.sqrt(1 - rho**2) * rng.normal(size=n)
    return {"lo": np.minimum(first, second) - c / 2, "hi": np.maximum(first, second) + c / 2}


def at_random(x: Mapping[str, Array], slope: float, rng: np.random.Generator) -> dict[str, Array]:
    return {**x, "y": slope * rng.uniform(x["lo"], x["hi"]) + rng.normal(size=len(x["lo"]))}


def cost_of_outcomes(x: Mapping[str, Array], points: Array, discrepancy: str) -> Callable[[Array], Array]:
    """The cost matrix at slope 1 as the adversary computes it. The statistic itself comes from optmi."""
    lo, hi = x["lo"], x["hi"]
    gaps = np.stack([lo[:, None] - lo, hi[:, None] - hi], axis=2)
    weight = np.eye(2) if discrepancy == "ote" else np.linalg.pinv(np.cov(lo, hi), rcond=1e-10)
    apart = np.einsum("ijk,kl,ijl->ij", gaps, weight, gaps)
    if discrepancy != "oty":
        return lambda y: apart + (np.clip(points[:, None], y - hi, y - lo) - points[:, None]) ** 2
    half, variance = (hi - lo)[:, None] / 2, 1 + np.mean((hi - lo) ** 2) / 12
    return lambda y: apart + np.maximum(np.abs(y - (lo + hi) / 2 - points[:, None]) - half, 0) ** 2 / variance


def worst_selection(cost: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Outcomes that make the statistic large: fictitious play against the plan, then swaps of doubtful ends."""
    if np.array_equal(low, high):
        return low
    at_low, at_high, share = cost(low), cost(high), np.full(len(low), 0.5)
    for step in range(14):
        sinks, sources = linear_sum_assignment((at_low + share * (at_high - at_low)).T)
        share += ((at_high[sources, sinks] > at_low[sources, sinks]) - share) / (step + 3)

    def value(upper: NDArray[np.bool_]) -> float:
        chosen = np.where(upper, at_high, at_low)
        return float(chosen[linear_sum_assignment(chosen)].sum())

    upper = share > 0.5
    best = value(upper)
    for row in np.argsort(np.abs(share - 0.5))[:25]:
        swapped = upper ^ (np.arange(len(low)) == row)
        if (found := value(swapped)) > best:
            best, upper = found, swapped
    return np.where(upper, high, low)


def covered(design: tuple[int, float, int], discrepancy: str, draws: int, seed: int) -> Array:
    """Coverage at each level, over samples with one set of covariates."""
    rng, n = np.random.default_rng([1, seed]), design[0]
    x = covariates(*design, rng)
    points = rng.permutation(norm.ppf(qmc.Sobol(1, rng=rng).random_base2(7)[:n, 0]))
    cost, fits = cost_of_outcomes(x, points, discrepancy), []
    for u in rng.normal(size=(SHARING, n)):
        data = x | {"y": worst_selection(cost, x["lo"] + u, x["hi"] + u)}
        model = optmi.models.interval_regressor(data, discrepancy=discrepancy)
        fits.append(model.fit(draws=draws, seed=seed, points=points, progress=False))
    statistics = np.array([fit.plan(1).statistic for fit in fits])
    cheapest = fits[int(np.argmax(statistics))]  # a large statistic leaves few draws to solve for the p-value
    return np.array([(statistics <= cheapest.test(1, alpha=1 - at).critical_value).mean() for at in LEVELS])


def otw_covers(draws: int, seed: int) -> bool:
    rng = np.random.default_rng([2, seed])
    model = optmi.models.interval_regressor(at_random(covariates(100, 1, 0, rng), 1, rng))
    return not model.fit(draws=draws, seed=seed, progress=False).test(1).reject


def many_inequalities(w: Mapping[str, Array], theta: Mapping[str, float]) -> Array:
    """(4.1) at 101 values of y and slope 1, times the 56 cubes of section 4.2: 11,312 inequalities."""
    y = np.linspace(-2, 2, 101)
    below = w["y"][:, None] <= y
    conditional = np.hstack([below - norm.cdf(y - w["hi"][:, None]), norm.cdf(y - w["lo"][:, None]) - below])
    unit = [norm.cdf((w[end] - w[end].mean()) / w[end].std()) for end in ("lo", "hi")]
    cubes = [
        (np.ceil(unit[0] * 2 * r) == a) & (np.ceil(unit[1] * 2 * r) == b)
        for r in (1, 2, 3)
        for a, b in itertools.product(range(1, 2 * r + 1), repeat=2)
    ]
    return np.hstack([conditional * cube[:, None] for cube in cubes])


def cck_covers(seed: int) -> bool:
    rng = np.random.default_rng([2, seed])
    model = optmi.MomentInequalities(many_inequalities, at_random(covariates(100, 1, 0, rng), 1, rng), {})
    return not model.fit(seed=seed, progress=False).test(method="eb2s").reject


def rejected(draws: int, seed: int) -> Array:
    """By critical value and true slope, how often slope 1 is rejected."""
    rng, found = np.random.default_rng([3, seed]), []
    x = covariates(100, 0, 1, rng)

    def fit(slope: float, critical: str = "relaxation") -> Any:
        model = optmi.models.interval_regressor(at_random(x, slope, rng))
        return model.fit(draws=draws, seed=seed, critical=critical, progress=False)

    statistics = np.array([[fit(slope).plan(1).statistic for _ in range(SHARING)] for slope in SLOPES])
    for critical in ("relaxation", "parameter-free"):
        found.append((statistics > fit(-1, critical).test(1).critical_value).mean(axis=1))
    return np.array(found)


def compare(name: str, samples: Any, paper: float) -> dict[str, Any]:
    """A cell from independent estimates of one probability."""
    mean, error = np.mean(samples), np.std(samples, ddof=1) / np.sqrt(len(samples))
    return {"cell": name, "optmi": mean, "error": error, "paper": paper}


def report(title: str, cells: list[dict[str, Any]], replications: int) -> None:
    table = pd.DataFrame(cells).set_index("cell")
    variance = table["paper"] * (1 - table["paper"])
    # A cell in which every sample is covered has no spread of its own, so it takes the binomial one.
    table["error"] = np.maximum(table["error"], np.sqrt(variance / replications))
    differs = (table["optmi"] - table["paper"]).abs() > 2 * np.sqrt(table["error"] ** 2 + variance / 5000)
    print(f"\n{title}, {replications:,} replications\n{table.round(3).to_string()}")
    print(
        f"{differs.sum()} of {len(table)} cells differ: {'; '.join(table.index[differs]) or 'none'}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts = ["table1", "table2", "competitor", "power"]
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replications")
    parser.add_argument("--draws", type=int, default=199)
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--plot", help="where to save the power curve")
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    parts, draws = options.parts or parts, options.draws

    def repeat(count: int, job: Callable[..., Any], *arguments: Any) -> Array:
        seeds = range(max(round(count * options.scale), 2))
        return np.array(Parallel(options.n_jobs)(delayed(job)(*arguments, seed) for seed in seeds))

    if "table1" in parts:
        cells = []
        for (design, paper), (at, discrepancy) in itertools.product(
            TABLE_1.items(), enumerate(DISCREPANCIES)
        ):
            found = repeat(20, covered, design, discrepancy, draws)
            name = "n={} rho={:g} c={} {}".format(*design, discrepancy.upper())
            cells += [
                compare(f"{name} {v:.2f}", found[:, k], paper[3 * k + at]) for k, v in enumerate(LEVELS)
            ]
        report("Table 1: coverage under the worst selection", cells, len(found) * SHARING)
    if "table2" in parts:
        found = repeat(600, otw_covers, draws)
        report("Table 2: coverage of OTW", [compare("n=100 OTW", found, TABLE_2["OTW"])], len(found))
    if "competitor" in parts:
        found = repeat(100, cck_covers)
        report("Table 2: coverage of CCK", [compare("n=100 CCK", found, TABLE_2["CCK"])], len(found))
    if "power" in parts:
        found = repeat(12, rejected, draws)
        power = pd.DataFrame(
            found.mean(axis=0).T, pd.Index(SLOPES, name="true slope"), ["OTW", "parameter-free"]
        )
        error = (found.std(axis=0, ddof=1) / np.sqrt(len(found))).max()
        print(
            f"\nPower against slope 1 at n = 100, {len(found) * SHARING:,} replications, error at most {error:.3f}"
        )
        print(
            f"{power.round(3).to_string()}\nThe paper draws its curves and prints no values to compare with."
        )
        if options.plot:
            ax = power.plot(marker="o", ylabel="rejections of slope = 1", figsize=(5.6, 3.4))
            ax.axhline(0.05, color="0.6", linewidth=0.8)
            ax.figure.savefig(options.plot, dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main()
