"""Small models that several test files use."""

import numpy as np
import pandas as pd

import optmi


def interval_data(gap=0.5, n=200, seed=0):
    """E[high] - E[low] is ``gap``. A negative gap is misspecification."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"low": rng.normal(size=n), "high": rng.normal(size=n) + gap})


def between(w, theta):
    return {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]}


def interval_model(gap=0.5, n=200, seed=0, **options):
    return optmi.MomentInequalities(between, interval_data(gap, n, seed), {"mu": (-5, 5)}, **options)


def regression_data(n=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(3, size=n)
    y = 1 + 0.5 * x + rng.normal(size=n)
    return pd.DataFrame({"x": x, "low": y - 0.2, "high": y + 0.2})


def regression(w, theta):
    fitted = theta["a"] + theta["b"] * w["x"]
    return [(w["x"] == x) * gap for x in range(3) for gap in (fitted - w["low"], w["high"] - fitted)]


REGRESSION_BOX = {"a": (-3, 4), "b": (-2, 3)}


def untraceable(moments):
    return lambda w, theta: moments(w, {name: float(value) for name, value in theta.items()})
