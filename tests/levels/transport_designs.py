"""Incomplete models: the three that are ready-made, and a user's own of each kind.

The test is exact for a complete model, so the least favourable designs are complete or nearly so. Outcomes are selected
at an end, at random, or by one coin for the whole sample. There are fewer draws than by default.
"""

import itertools
import runpy
import sys
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import stats

import optmi
from tests.levels.audit import Design, Outcome

EXAMPLES = Path(__file__).parents[2] / "examples"
DRAWS = 19  # the fewest that a 5% test can have
SELECTIONS = {
    "lowest": lambda rng, n: np.zeros(n),
    "highest": lambda rng, n: np.ones(n),
    "random": lambda rng, n: rng.random(n),
    "one coin": lambda rng, n: np.full(n, rng.integers(2), dtype=float),
}


def design(rng):
    kind, selection = (
        rng.choice([_regressor, _entry, _pricing, _auction, _choice]),
        rng.choice(list(SELECTIONS)),
    )
    question, label, sample, truth, change, samples = kind(rng, SELECTIONS[selection])

    def answer(model, seed):
        fit = model.fit(draws=DRAWS, seed=seed, progress=False)
        asks_power = seed % 4 == 0  # a rejection costs a solve of every draw
        return Outcome(fit.test(truth).reject, fit.test(truth | change).reject if asks_power else np.nan)

    def ask(rng):
        return {question: partial(answer, sample(rng), int(rng.integers(2**31)))}

    return Design(f"{label}; selection {selection}", ask, samples)


def _regressor(rng, select):
    n, width, skewed = int(rng.choice([10, 30, 80])), rng.choice([0, 0.1, 1]), rng.random() < 0.5

    def sample(rng):
        lo = rng.lognormal(size=n) if skewed else rng.normal(size=n)
        data = {"y": lo + width * select(rng, n) + rng.normal(size=n), "lo": lo, "hi": lo + width}
        return optmi.models.interval_regressor(data)

    label = f"{n} rows, brackets of {width}{', skewed' * skewed}"
    return "interval regressor", label, sample, {"slope": 1}, {"slope": -0.5}, 500


def _entry(rng, select):
    firms, n = "ABC"[: rng.choice([2, 2, 3])], int(rng.choice([20, 100, 400]))
    constant, rival, rho = rng.choice([0.5, -2]), rng.choice([0, -0.3, -1.5]), rng.choice([0, 0.6])
    profiles = np.array(list(itertools.product((0, 1), repeat=len(firms))))
    rivals = profiles.sum(axis=1, keepdims=True) - profiles

    def sample(rng):
        size = (rng.random(n) < 0.2) * 1.0
        shocks = np.sqrt(1 - rho) * rng.normal(size=(n, len(firms))) + np.sqrt(rho) * rng.normal(size=(n, 1))
        profit = (constant + size[:, None] + shocks)[:, None] + rival * rivals
        stable = ((profit >= 0) == profiles).all(axis=2).cumsum(axis=1)
        played = profiles[(stable > 0.999 * select(rng, n)[:, None] * stable[:, -1:]).argmax(axis=1)]
        return optmi.models.incomplete_entry_game(
            dict(zip(firms, played.T), size=size),
            entry={firm: firm for firm in firms},
            covariates={firm: {"size": "size"} for firm in firms},
        )

    own = {"constant": constant, "size": 1, "rival": rival}
    truth = {f"{firm} {name}": value for firm in firms for name, value in own.items()} | {"rho": rho}
    label = f"{len(firms)} firms, {n} markets, constant {constant}, rival {rival}, rho {rho}"
    return "entry game", label, sample, truth, {"A constant": constant + 1}, 400


@cache
def _example():
    """Its markets are solved by a plain solver, which shares nothing with optmi's."""
    with mock.patch.object(sys, "path", [*sys.path, str(EXAMPLES)]):
        return runpy.run_path(str(EXAMPLES / "pricing.py"))


def _pricing(rng, select):
    n, nesting = int(rng.choice([20, 60])), rng.choice([0.2, 0.8])
    truth = _example()["TRUTH"] | {"lambda": nesting}

    def sample(rng):
        liking = 2 * select(rng, n)[:, None] - 1
        markets = _example()["simulate"](n, truth, rng, lambda price: liking * price.max(axis=2))
        return _example()["game"](markets)

    label = f"six firms, {n} markets, lambda {nesting}"
    return "entry and prices", label, sample, truth, {"cost constant": truth["cost constant"] + 1}, 250


def _auction(rng, select):
    n, least = int(rng.choice([10, 30, 80])), rng.choice([1, 0.9, 0.5])

    def price(u, x, theta):
        value = np.exp(theta["mean"] + u)
        return least * value, value

    def sample(rng):
        sales = {"price": (least + (1 - least) * select(rng, n)) * rng.lognormal(size=n)}
        return optmi.IncompleteModel(
            sales, {"mean": (-3, 3)}, outcome="price", latent=stats.norm(), interval=price
        )

    return (
        "own interval",
        f"{n} lognormal sales, at {least} of the value or more",
        sample,
        {"mean": 0},
        {"mean": 1.5},
        400,
    )


def _choice(rng, select):
    n, band, gain = int(rng.choice([20, 100, 1000])), rng.choice([0, 0.05, 0.5]), rng.choice([0, -2.5])

    def allowed(y, u, x, theta):
        return (2 * y["buys"] - 1) * (theta["gain"] + x["offer"] + u) >= -band

    def sample(rng):
        offer = (np.arange(n) < n / 10) * 1.0
        data = {
            "buys": gain + offer + rng.logistic(size=n) >= band * (1 - 2 * select(rng, n)),
            "offer": offer,
        }
        options = {"outcome": "buys", "covariates": "offer", "support": [0, 1], "allowed": allowed}
        return optmi.IncompleteModel(data, {"gain": (-5, 5)}, latent=stats.logistic(), **options)

    return (
        "own support",
        f"{n} choices, gain {gain}, band {band}",
        sample,
        {"gain": gain},
        {"gain": gain + 1.5},
        500,
    )
