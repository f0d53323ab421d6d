"""The level and the power of the test in the game of entry and prices, on the markets of examples/pricing.py.

    python replication/pricing_game.py [--samples 300] [--markets 400] [--draws 19] [--n-jobs 2]

The markets are solved by the example's own plain solver. Where there are several equilibria, the dearest is played.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

EXAMPLES = str(Path(__file__).parents[1] / "examples")
LEVELS = (0.05, 0.1, 0.5)
NESTINGS = (0.2, 0.8)
WRONG = {
    "rho = 0.5": {"rho": 0.5},
    "rho = 1": {"rho": 1.0},
    "rho = 2": {"rho": 2.0},
    "rho = 2.5": {"rho": 2.5},
    "cost constant 0.5 lower": {"cost constant": 4.66},
    "cost constant 0.5 higher": {"cost constant": 5.66},
    "lambda = 0.8": {"lambda": 0.8},
}
LEVEL_SAMPLES_PER_POWER_SAMPLE = 10


def pvalues(
    seed: int, nesting: float, changes: list[dict[str, float]], markets: int, draws: int
) -> list[float]:
    """Of the truth with each of some changes, in one sample."""
    if EXAMPLES not in sys.path:  # here, since a worker needs it too
        sys.path.append(EXAMPLES)
    import pricing

    truth = pricing.TRUTH | {"lambda": nesting}
    sample = pricing.simulate(markets, truth, seed, select=lambda price: price.max(axis=2))
    fit = pricing.game(sample).fit(draws=draws, seed=seed, progress=False)
    return [fit.test(truth | change).pvalue for change in changes]


def rejections(found: np.ndarray) -> dict[str, str]:
    shares = {level: np.mean(found <= level) for level in LEVELS}
    return {f"{at:.0%}": f"{p:.3f} ({np.sqrt(p * (1 - p) / len(found)):.3f})" for at, p in shares.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, default in (("samples", 300), ("markets", 400), ("draws", 19), ("n-jobs", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()

    def run(samples: int, nesting: float, changes: list[dict[str, float]]) -> np.ndarray:
        jobs = (
            delayed(pvalues)(seed, nesting, changes, options.markets, options.draws)
            for seed in range(samples)
        )
        return np.transpose(Parallel(options.n_jobs)(jobs))

    table = {
        f"the truth, lambda = {each}": rejections(run(options.samples, each, [{}])[0]) for each in NESTINGS
    }
    samples = max(options.samples // LEVEL_SAMPLES_PER_POWER_SAMPLE, 1)
    table |= zip(WRONG, map(rejections, run(samples, NESTINGS[0], list(WRONG.values()))))
    print(
        f"Rejections, with standard errors: {options.samples} samples for the truth, and {samples} for the rest."
    )
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
