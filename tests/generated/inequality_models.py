"""Seeded small moment inequality models, each in plain coordinates and as a stranger might write it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

import optmi

REACH = 4.0  # each plain parameter's range is (-REACH, REACH), and its true value is within 1 of zero


@dataclass(frozen=True)
class Design:
    """``moments(w, b)`` takes the plain parameters as a list. ``polynomial`` says that they multiply powers of x."""

    data: dict
    moments: Callable
    size: int
    polynomial: bool = False


@dataclass(frozen=True)
class Case:
    """A model whose parameters give the plain ones as ``matrix @ (theta - origin)``."""

    label: str
    model: optmi.MomentInequalities
    matrix: np.ndarray
    origin: np.ndarray

    def plain(self, theta):
        return (theta - self.origin) @ self.matrix.T

    def theta(self, plain):
        return self.origin + np.linalg.solve(self.matrix, np.transpose(plain)).T


def noise(rng, n):
    """Normal, heavy-tailed or skewed."""
    return [rng.normal(size=n), rng.standard_t(2.5, n), rng.lognormal(size=n) - 1.6][rng.integers(3)]


def cells(rng, n, count):
    """Labels, of which one is often rare. Each has three rows at least."""
    shares = rng.dirichlet(np.full(count, rng.choice([1.0, 10.0])))
    return rng.permutation(
        np.concatenate([np.arange(3 * count) % count, rng.choice(count, n - 3 * count, p=shares)])
    )


def power_sum(b, x):
    return sum(coefficient * x**power for power, coefficient in enumerate(b))


def brackets(rng, n, wrong):
    """A polynomial for an outcome that is seen only in brackets, and so has ties."""
    size = rng.integers(1, 5)
    count = size + rng.integers(1, 3)
    cell, width = cells(rng, n, count), rng.choice([0.1, 0.5, 1.0])
    x = cell - count // 2
    y = (
        power_sum(rng.uniform(-1, 1, size) / 3.0 ** np.arange(size), x)
        + noise(rng, n)
        + wrong * (-1.0) ** cell
    )
    low = np.floor(y / width) * width

    def moments(w, b):
        line = power_sum(b, w["x"])
        return [(w["cell"] == k) * gap for k in range(count) for gap in (line - w["low"], w["high"] - line)]

    return Design({"cell": cell, "x": x, "low": low, "high": low + width}, moments, size, polynomial=True)


def instruments(rng, n, wrong):
    """An interval regression on continuous, correlated regressors, with instruments that may be weak."""
    size = rng.integers(1, 5)
    z = rng.normal(size=(n, size))
    x = (
        0.5
        + rng.choice([0.3, 1.0, 1.0]) * z
        + 0.5 * noise(rng, n)[:, None]
        + 0.3 * rng.normal(size=(n, size))
    )
    y = x @ rng.uniform(-1, 1, size) + noise(rng, n) + wrong * 2 * (np.abs(z[:, 0]) - 0.8)
    on = np.column_stack([z > 0.3, z < -0.3])[:, : size + 2].tolist()
    on = np.column_stack([on, np.abs(z[:, 0]) < 0.3]) * 1.0

    def moments(w, b):
        line = sum(each * w["x"][:, at] for at, each in enumerate(b))
        return [column * gap for column in w["on"].T for gap in (line - w["low"], w["high"] - line)]

    return Design({"x": x, "on": on, "low": y - 0.3 * rng.random(n), "high": y + 0.3}, moments, size)


def binary(rng, n, wrong):
    """Worst-case bounds on a rare outcome with nonresponse, under a logit or a probit."""
    size, link = rng.integers(1, 4), [special.expit, special.ndtr][rng.integers(2)]
    count = size + rng.integers(1, 3)
    cell, seen = cells(rng, n, count), rng.random(n) < rng.uniform(0.8, 0.98)
    x = cell - count // 2
    index = power_sum(rng.uniform(-1, 1, size) / 2.0 ** np.arange(size), x) - 1.5 + 2 * wrong * (-1.0) ** cell

    def moments(w, b):
        p = link(power_sum(b, w["x"]) - 1.5)
        return [
            (w["cell"] == k) * gap for k in range(count) for gap in (p - w["y"], w["y"] + 1 - w["seen"] - p)
        ]

    data = {"cell": cell, "x": x, "seen": seen * 1.0, "y": (rng.random(n) < link(index)) * seen * 1.0}
    return Design(data, moments, size, polynomial=True)


def sparse(rng, n, wrong):
    """Revealed preference: each moment is zero but in the rows that made one choice, which may be very few."""
    size, count = rng.integers(1, 3), rng.integers(4, 11)
    chose = np.array([rng.permutation(n) < rng.choice([3, 5, 12, n // 4, n // 2]) for _ in range(count)]).T
    slopes = rng.lognormal(sigma=0.4, size=(n, count, size)) * rng.normal(size=(count, size))
    slopes[:, 1 : 2 * size : 2] *= -np.sign(slopes[:, : 2 * size : 2] * slopes[:, 1 : 2 * size : 2])
    level = noise(rng, n * count).reshape(n, count) - slopes @ rng.uniform(-1, 1, size) + 0.3 - 1.5 * wrong

    def moments(w, b):
        return [
            w["level"][:, j] + sum(each * w[f"slope {at}"][:, j] for at, each in enumerate(b))
            for j in range(count)
        ]

    data = {f"slope {at}": slopes[:, :, at] * chose for at in range(size)} | {"level": level * chose}
    return Design(data, moments, size)


def additive(rng, n, wrong):
    """Means of the data, bounded by linear or curved functions of theta."""
    size = rng.integers(1, 5)
    count, bend = 2 * size + rng.integers(0, 6), rng.choice([0.0, 0.3, 1.0])
    slopes = np.vstack([np.eye(size), -np.eye(size), np.zeros((count - 2 * size, size))])
    slopes, curves = slopes + 0.5 * rng.normal(size=(count, size)), rng.normal(size=(count, size))
    truth, slack = rng.uniform(-1, 1, size), rng.exponential(0.2, count) - 0.6 * wrong

    def bounds(b):
        return [
            sum(s * each for s, each in zip(slope, b))
            + (bend and bend * np.tanh(sum(c * each for c, each in zip(curve, b))))
            for slope, curve in zip(slopes, curves)
        ]

    z = noise(rng, n * count).reshape(n, count) + 0.5 * rng.normal(size=(n, 1)) + slack - bounds(truth)
    return Design({"z": z}, lambda w, b: [w["z"][:, j] + bound for j, bound in enumerate(bounds(b))], size)


def kinks(rng, n, wrong):
    """Brackets around a line that is censored, or folded, at zero."""
    size, kink = rng.integers(1, 4), [lambda x: np.maximum(x, 0), np.abs][rng.integers(2)]
    count = size + 2
    cell = cells(rng, n, count)
    x = cell - count // 2
    y = kink(0.5 + power_sum(rng.uniform(-1, 1, size) / 2.0 ** np.arange(size), x)) + 0.7 * noise(rng, n)
    low = np.floor(2 * (y + wrong * (-1.0) ** cell)) / 2

    def moments(w, b):
        line = kink(0.5 + power_sum(b, w["x"]))
        return [
            (w["cell"] == k) * gap for k in range(count) for gap in (line - w["low"], w["low"] + 0.5 - line)
        ]

    return Design({"cell": cell, "x": x, "low": low}, moments, size, polynomial=True)


def quantiles(rng, n, wrong):
    """A median of a bracketed outcome. The moments are steps in theta, so they do not trace."""
    size = rng.integers(1, 3)
    x = rng.integers(-1, 2, n) if size > 1 else rng.integers(2, size=n)
    low = power_sum(rng.uniform(-1, 1, size), x) + noise(rng, n) + wrong * (-1.0) ** x
    low, levels = np.round(low, rng.choice([1, 6])), np.unique(x)

    def moments(w, b):
        line = power_sum(b, w["x"])
        gaps = (w["low"] <= line) - 0.5, 0.5 - (w["low"] + 0.4 <= line)
        return [(w["x"] == k) * gap for k in levels for gap in gaps]

    return Design({"x": x, "low": low + 0.0123}, moments, size, polynomial=True)


FAMILIES = brackets, instruments, binary, sparse, additive, kinks, quantiles
DISGUISES = "units", "wide", "collinear"


def generate(seed):
    """The model in plain coordinates, and in disguise. Under "units" the two have the same parameter space."""
    rng = np.random.default_rng([seed, 1])
    family, disguise = FAMILIES[seed % len(FAMILIES)], DISGUISES[seed % len(DISGUISES)]
    n, wrong = int(rng.choice([80, 200, 500])), rng.choice([0.0, 0.0, 0.3, 0.6])
    design = family(rng, n, wrong)
    cluster = np.arange(n) // rng.integers(2, 5) if rng.random() < 0.25 else None
    size, label = design.size, f"{family.__name__}, {design.size} parameters, n={n}, misspecified by {wrong}"
    label += ", clustered" * (cluster is not None)

    def case(name, matrix, origin, reach, scale):
        def moments(w, theta):
            moves = [value - at for value, at in zip(theta.values(), origin)]
            b = [sum(x * move for x, move in zip(row, moves) if x) for row in matrix]
            return [scale ** (-1.0) ** j * column for j, column in enumerate(design.moments(w, b))]

        half = reach * np.abs(np.linalg.inv(matrix)).sum(axis=1)
        ranges = {f"b{at}": (origin[at] - half[at], origin[at] + half[at]) for at in range(size)}
        return Case(
            f"{label}, {name}",
            optmi.MomentInequalities(moments, design.data, ranges, cluster=cluster),
            matrix,
            origin,
        )

    units = 10.0 ** rng.integers(-6, 7, size) * rng.choice([-1, 1], size)
    matrix, origin, reach = np.diag(units), rng.choice([0.0, 30.0, 2000.0], size) / units, REACH
    if disguise == "wide":
        reach = 10.0 ** rng.choice([2, 4, 8])
    if disguise == "collinear":
        matrix, origin = _collinear(rng, design), np.zeros(size)
    plain = case("plain", np.eye(size), np.zeros(size), REACH, 1.0)
    return plain, case(disguise, matrix, origin, reach, 10.0 ** rng.integers(0, 7))


def _collinear(rng, design):
    """A polynomial in raw years or ages, or else regressors that differ only in their fourth digit."""
    size = design.size
    if not design.polynomial:
        return np.triu(np.ones((size, size))) * 1e-3 ** (np.arange(size)[:, None] > 0)
    centre = 1992.0 if size < 4 and rng.random() < 0.7 else 40.0
    return np.array([[math.comb(j, i) * centre ** (j - i) for j in range(size)] for i in range(size)])
