"""Simulated data and models for every family but the moment inequalities, which ``ordinary`` has."""

from typing import Any

import numpy as np
import pandas as pd

import optmi


def counts(rows: int, size: int = 3, moments: int = 4) -> dict[str, Any]:
    """An exponential mean with a constant. The last regressor is endogenous, and instruments stand in for it."""
    random = np.random.default_rng(0)
    z = np.insert(random.normal(size=(rows, moments - 1)), 0, 1.0, axis=1)
    last = z[:, size - 1 :].sum(axis=1) / np.sqrt(2 * (moments - size + 1)) + random.normal(size=rows)
    x = np.column_stack([z[:, : size - 1], last])
    return {"x": x, "z": z, "y": random.poisson(np.exp(x.sum(axis=1) / 3 / np.sqrt(size)))}


def exponential(data: dict[str, Any], traces: bool = True) -> optmi.GMM:
    def moments(w: Any, theta: Any) -> list[Any]:
        b = theta["b"] if traces else np.array([float(each) for each in theta["b"]])
        residual = w["y"] - np.exp(w["x"] @ b)
        return [instrument * residual for instrument in w["z"].T]

    return optmi.GMM(moments, data, {"b": optmi.Vector(data["x"].shape[1], start=0.0)})


def firms(rows: int, controls: int = 1, instruments: int = 2, count: int = 50) -> tuple[str, pd.DataFrame]:
    """A formula with one endogenous regressor, and rows that fall at random on ``count`` firms and on 20 years."""
    random = np.random.default_rng(0)
    x, z = (
        pd.DataFrame(random.normal(size=(rows, k))).add_prefix(name)
        for name, k in (("x", controls), ("z", instruments))
    )
    error = random.normal(size=rows)
    e = z.sum(axis=1) + error + random.normal(size=rows)
    labels = {"firm": random.integers(count, size=rows), "year": random.integers(20, size=rows)}
    frame = pd.concat([x, z], axis=1).assign(e=e, y=x.sum(axis=1) + e + error, **labels)
    return f"y ~ 1 + {' + '.join(x)} + [e ~ {' + '.join(z)}]", frame


def panel(formula: str, frame: pd.DataFrame) -> optmi.GMM:
    return optmi.GMM.from_formula(
        formula.replace("1 + ", "", 1), frame, absorb=["firm", "year"], cluster="firm"
    )


def linear(rows: int, nuisance: int = 5, **options: Any) -> optmi.LinearInequalities:
    """Independent estimates, most of them slack by two standard errors."""
    random = np.random.default_rng(0)
    estimates, target, slopes = (random.normal(size=shape) for shape in (rows, rows, (rows, nuisance)))
    return optmi.LinearInequalities(
        estimates=(2 + estimates) / 10, variance=np.eye(rows) / 100, target=target, nuisance=slopes, **options
    )


def event_estimates(periods: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Estimates, their variance, and the periods before treatment, which are half."""
    variance, earlier = 0.02**2 * (np.eye(periods) + 1) / 2, periods // 2
    effects = np.where(np.arange(periods) < earlier, 0, 0.3)
    return np.random.default_rng(0).multivariate_normal(effects, variance), variance, earlier


def event_study(periods: int, **options: Any) -> optmi.EventStudy:
    return optmi.models.event_study(*event_estimates(periods), target="mean", **options)


def doubts(moments: int, size: int, directions: int, **options: Any) -> tuple[optmi.Sensitivity, np.ndarray]:
    """A random model, and the directions in which its moments may fail."""
    random = np.random.default_rng(0)
    root, jacobian = random.normal(size=(moments, 2 * moments)), random.normal(size=(moments, size))
    analysis = optmi.Sensitivity(
        jacobian=jacobian, variance=root @ root.T / moments, gradient=random.normal(size=size),
        moments=random.normal(size=moments) / 20, estimate=1.0, n=1000, **options,
    )  # fmt: skip
    return analysis, random.normal(size=(moments, directions))


def rounded_regressor(rows: int, **options: Any) -> optmi.IncompleteModel:
    """A regressor with a slope of 1 is rounded down to a half."""
    w, error = np.random.default_rng(0).normal(size=(2, rows))
    floor = np.floor(2 * w) / 2
    return optmi.models.interval_regressor(
        {"y": w + error, "lo": floor, "hi": floor + 0.5}, bounds=(-1, 4), **options
    )


def duopoly(markets: int, sizes: int = 2) -> optmi.IncompleteModel:
    """A market's size adds up to 1 to a profit, and a rival takes 1 away. Where either firm could be alone, A is."""
    random = np.random.default_rng(0)
    size = random.integers(sizes, size=markets) / (sizes - 1)
    profit_a, profit_b = size + random.normal(size=(2, markets))
    a = np.where(profit_b > 1, profit_a > 1, profit_a > 0)
    return optmi.models.incomplete_entry_game(
        {"a": a, "b": profit_b - a > 0, "size": size},
        entry={"A": "a", "B": "b"},
        covariates={firm: {"size": "size"} for firm in "AB"},
        parameters=dict.fromkeys(("rho", "A constant", "B constant"), (0, 0)),
    )
