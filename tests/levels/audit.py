"""What an audit of levels is made of: a design, the questions that it asks of each sample, and their tally.

Each file ``*_designs.py`` has a function ``design(rng)`` that draws one. ``replication/levels.py`` is the long run.
"""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import optmi

FAMILIES = sorted(path.stem.removesuffix("_designs") for path in Path(__file__).parent.glob("*_designs.py"))
TOLERATED = 0.10  # the size of a 5% test that counts as a fault


class Outcome(NamedTuple):
    """What a default 5% test or 95% interval did in one sample. NaN in ``wrong`` is a refusal to answer."""

    wrong: float  # whether it rejected the truth, or left it out
    power: float = np.nan  # whether it rejected a false value or model
    width: float = np.nan


class Design(NamedTuple):
    """``ask`` draws a sample, and gives each question's name and a function that answers it."""

    label: str
    ask: Callable[[np.random.Generator], dict[str, Callable[[], Outcome]]]
    samples: int  # in the long run


def covering(interval, truth, false=np.nan):
    """The outcome of an interval. Its power is against a false value, if there is one."""
    lower, upper = interval
    if np.isnan(lower) or np.isnan(upper):
        return Outcome(np.nan)
    power = np.nan if np.isnan(false) else not lower <= false <= upper
    return Outcome(not lower <= truth <= upper, power, upper - lower)


def cluster_sizes(rng, clusters, mean, unequal):
    """Equal sizes, or lognormal ones, as those of states are."""
    sizes = np.exp(rng.normal(size=clusters) - 0.5) if unequal else np.ones(clusters)
    return np.maximum(np.round(mean * sizes), 1).astype(int)


def draw(family, seed):
    return importlib.import_module(f"tests.levels.{family}_designs").design(np.random.default_rng([seed, 0]))


def tally(design, seed, samples):
    """A row for each question. A refused sample is no rejection, and does not count towards the size."""
    rng, rows = np.random.default_rng([seed, 1]), []
    for _ in range(samples):
        for question, answer in design.ask(rng).items():
            try:
                rows.append((question, *answer()))
            except optmi.InputError:
                rows.append((question, *Outcome(np.nan)))
    table = pd.DataFrame(rows, columns=["question", *Outcome._fields]).set_index("question").astype(float)
    found = table.groupby("question", sort=False).agg(
        answered=("wrong", "count"),
        rejections=("wrong", "sum"),
        power=("power", "mean"),
        width=("width", "median"),
    )
    too_many = stats.binom.sf(found["rejections"] - 1, found["answered"], TOLERATED) < 0.025
    size, refused = found["rejections"] / found["answered"], 1 - found["answered"] / samples
    return found.assign(size=size, refused=refused, fault=too_many, design=design.label).reset_index()
