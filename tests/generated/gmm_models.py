"""Small GMM models from a seed, each written twice: in tidy coordinates, and as a user's raw data would have it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, special

import optmi
from optmi.math import normal_cdf

# For each kind of single-index model, the residual of an outcome y at an index, both in the outcome's tidy units.
RESIDUALS = {
    "formula": lambda y, index: y - index,
    "linear": lambda y, index: y - index,
    "poisson": lambda y, index: y - np.exp(index),
    "multiplicative": lambda y, index: y * np.exp(-index) - 1,
    "logit": lambda y, index: y - 1 / (1 + np.exp(-index)),
    "probit": lambda y, index: y - normal_cdf(index),
    "huber": lambda y, index: np.clip(y - index, -1.345, 1.345),
    "expectile": lambda y, index: 0.5 * (y - index) + 0.2 * np.abs(y - index),
    "smoothed median": lambda y, index: normal_cdf((index - y) / 0.5) - 0.5,
    "median": lambda y, index: (y <= index) - 0.5,
}
LOCATIONS = ("formula", "linear", "huber", "expectile", "smoothed median", "median")
KINKED = ("huber", "expectile", "broken line")


@dataclass(frozen=True)
class Version:
    """One way to write a model. ``moments(w, values)`` takes the parameters as a list, and gives a list of columns."""

    moments: Callable
    data: dict
    declared: list  # each parameter's start value or range
    to_tidy: np.ndarray  # the tidy parameters are to_tidy @ (1, *these)
    formula: str | None = None
    mixing: np.ndarray | None = None  # takes the tidy moments to these, if they differ


@dataclass(frozen=True)
class Case:
    kind: str
    truth: np.ndarray  # in tidy coordinates; near the pseudo-true value if the model is misspecified
    tidy: Version
    raw: Version
    invariant: bool  # whether the two versions define the same estimator
    traits: list = field(default_factory=list)
    clusters: np.ndarray | None = None
    opaque: bool = False

    def model(self, version, start=None):
        if version.formula:
            return optmi.GMM.from_formula(version.formula, version.data, cluster=self.clusters)
        names, number = [f"b{at}" for at in range(len(self.truth))], float if self.opaque else lambda t: t

        def moments(w, theta):
            return version.moments(w, [number(theta[name]) for name in names])

        return optmi.GMM(
            moments, version.data, dict(zip(names, version.declared)), start=start, cluster=self.clusters
        )

    def __str__(self):
        return f"{self.kind}, {len(self.truth)} parameters: {', '.join(self.traits)}"


def generate(seed):
    rng = np.random.default_rng(seed)
    n, traits = int(rng.choice([60, 150, 400])), []
    kind = str(rng.choice([*RESIDUALS, *CURVES, "formula", "poisson", "logit"]))
    clusters = rng.integers(n // 5, size=n) if rng.random() < 0.25 else None
    noise = rng.normal(size=n)
    if rng.random() < 0.3:
        noise = rng.standard_t(2.5, n)
        traits.append("heavy tails")
    if clusters is not None:
        noise = 0.8 * noise + 0.6 * rng.normal(size=n)[clusters]
        traits.append("clusters")
    case = (_single_index if kind in RESIDUALS else _curve)(rng, kind, noise, traits)
    opaque = kind != "formula" and n < 400 and rng.random() < 0.1
    traits += [f"{n} rows", *["untraced"] * opaque]
    return replace(case, traits=traits, clusters=clusters, opaque=opaque)


def _regressors(rng, n, count, traits):
    """Raw columns, with a constant first."""
    columns, unused = [np.ones(n)], ["years", "age", "rare cell", "collinear", "odd units", "ties", "skewed"]
    while len(columns) < count:
        trait, room = unused.pop(rng.integers(len(unused))), count - len(columns)
        x, age = rng.normal(size=n), rng.integers(18, 66, n)
        columns += {
            "years": [rng.integers(1995, 2021, n)],
            "age": [age, age**2, age**3],
            "rare cell": [rng.permutation(n) < rng.integers(2, 8)],
            "collinear": [x, x + 10 ** rng.uniform(-4, -1) * rng.normal(size=n)],
            "odd units": [10 ** rng.uniform(-6, 6) * (x + rng.choice([0, 5, 1000]))],
            "ties": [rng.integers(3, size=n)],
            "skewed": [5e4 * np.exp(x)],
        }[trait][:room]
        traits.append(trait)
    return np.column_stack(columns).astype(float)


def _tidied(raw):
    """Uncorrelated columns of unit size that span the same, and the triangle that takes them back."""
    tidy, triangle = np.linalg.qr(raw)
    signs = np.sign(triangle.diagonal())
    return tidy * signs * np.sqrt(len(raw)), triangle * signs[:, None] / np.sqrt(len(raw))


def _outcome(rng, kind, index, noise, traits):
    if kind in LOCATIONS:
        rounded = rng.random() < 0.25
        traits += ["rounded outcome"] * rounded
        return np.round(index + noise) if rounded else index + noise
    if kind == "poisson":
        return rng.poisson(np.exp(index + 0.3 * np.clip(noise, -8, 8))).astype(float)
    if kind == "multiplicative":
        return np.exp(index + 0.5 * np.clip(noise, -8, 8))
    return 1.0 * (rng.random(len(index)) < (special.expit if kind == "logit" else special.ndtr)(index))


def _single_index(rng, kind, noise, traits):
    n, d, extra = len(noise), int(rng.integers(1, 5)), int(rng.integers(3))
    raw_x = _regressors(rng, n, d, traits)
    x, triangle = _tidied(raw_x)
    truth, others = rng.uniform(-0.5, 0.5, d), rng.normal(size=(n, extra))
    if kind in ("poisson", "logit", "probit") and rng.random() < 0.25:
        truth[0] -= 1.5
        traits.append("rare outcome")
    direct = 0.4 * (extra > 0 and rng.random() < 0.5)
    traits += [f"{extra} extra moments", *["misspecified"] * bool(direct)]
    y = _outcome(rng, kind, x @ truth + direct * others.sum(axis=1), noise, traits)
    unit, origin = (10 ** rng.uniform(-4, 6), rng.choice([0, 1000])) if kind in LOCATIONS else (1.0, 0.0)
    raw_z = kind == "formula" or rng.random() < 0.6
    traits += ["raw instruments"] * raw_z

    def version(x, z, unit, origin, triangle):
        data = {"y": unit * (y + origin)} | {f"x{at}": each for at, each in enumerate(x.T)}
        data |= {f"z{at}": each for at, each in enumerate(np.c_[z, others].T)}

        def moments(w, values):
            index = sum(value * w[f"x{at}"] for at, value in enumerate(values))
            residual = RESIDUALS[kind](w["y"] / unit, index / unit)
            return [w[f"z{at}"] * residual for at in range(d + extra)]

        to_tidy = np.c_[-origin * np.eye(d)[0], triangle / unit]
        formula = None
        if kind == "formula":
            excluded = " + ".join(f"z{at}" for at in range(d - 1, d + extra))
            formula = "y ~ " + " + ".join([*(f"x{at}" for at in range(d - 1)), f"[x{d - 1} ~ {excluded}]"])
        mixing = linalg.block_diag(triangle.T, np.eye(extra)) if raw_z else None
        return Version(moments, data, [0.0] * d, to_tidy, formula, mixing)

    tidy, raw = (
        version(x, x, 1.0, 0.0, np.eye(d)),
        version(raw_x, raw_x if raw_z else x, unit, origin, triangle),
    )
    raw = replace(raw, declared=[float(raw.data["y"].mean()) * (kind in LOCATIONS), *raw.declared[1:]])
    if kind != "formula":
        raw = _with_ranges(rng, raw, truth, traits)
    return Case(kind, truth, tidy, raw, kind == "formula" or not extra or not raw_z)


def _with_ranges(rng, version, truth, traits):
    """Leave the start values, or put ranges that hold the truth with room to spare in their place."""
    style = rng.choice(["start values", "ranges", "wide ranges", "lopsided ranges"], p=[0.4, 0.2, 0.25, 0.15])
    traits.append(str(style))
    if style == "start values":
        return version
    back = np.linalg.inv(version.to_tidy[:, 1:])
    reach = np.abs(back @ (truth - version.to_tidy[:, 0])) + 100 * np.abs(back).sum(axis=1)
    reach *= 1 if style == "ranges" else 10 ** rng.uniform(1, 8)
    declared = [(-each, each * (3 if style == "lopsided ranges" else 1)) for each in reach]
    positive = [isinstance(each, tuple) for each in version.declared]
    return replace(version, declared=[(0, d[1]) if p else d for d, p in zip(declared, positive)])


def _spread(rng, noise):
    """A mean and a standard deviation, with the third moment of a symmetric law."""
    unit, origin = 10 ** rng.uniform(-4, 6), rng.choice([0, 5, 1000])

    def moments(w, values, unit):
        gap, sd = (w["y"] - values[0]) / unit, values[1] / unit
        return [gap, gap**2 - sd**2, gap**3]

    to_tidy = [[-origin, 1 / unit, 0], [0, 0, 1 / unit]]
    return moments, {"y": noise}, {"y": unit * (noise + origin)}, unit, [0, 1], [0.0, (0, None)], to_tidy


def _euler(rng, noise):
    """A discount factor and a risk aversion, from gross returns and growth."""
    z, shock = rng.normal(size=(2, len(noise)))
    growth, unit = 0.02 + 0.03 * z + 0.02 * shock, 10 ** rng.uniform(-3, 3)
    data = {"z": z, "growth": growth, "gross": np.exp(2 * growth + 0.02 * noise) / 0.97}

    def moments(w, values, unit):
        error = values[0] * w["gross"] * np.exp(-values[1] / unit * w["growth"]) - 1
        return [error, w["z"] * error, w["z"] ** 2 * error]

    return moments, data, data, unit, [0.97, 2], [1.0, 1.0], [[0, 1, 0], [0, 0, 1 / unit]]


def _decay(rng, noise):
    """A floor, and a height that decays at some rate."""
    t, unit = rng.uniform(0, 4, len(noise)), 10 ** rng.uniform(-4, 4)
    data = {"t": t, "y": 1 + 3 * np.exp(-t) + 0.3 * noise}

    def moments(w, values, unit):
        residual = w["y"] - values[0] - values[1] * np.exp(-values[2] * unit * w["t"])
        return [residual * (w["t"] - 2) ** power for power in range(4)]

    return (
        moments,
        data,
        data,
        unit,
        [1, 3, 1],
        [0.0, 1.0, (0, None)],
        np.c_[np.zeros(3), np.diag([1, 1, unit])],
    )


def _broken_line(rng, noise):
    """A line that bends in an unknown year. Years are tied, so the criterion has a kink at each."""
    t = rng.integers(-12, 13, len(noise)) / 6
    y = 1 + 2 * np.maximum(t - 0.25, 0) + 0.5 * noise

    def moments(w, values, unit):
        residual = w["y"] - values[0] - values[1] * np.maximum(w["t"] - values[2], 0) / unit
        return [residual * w["z"] ** power for power in range(4)]

    tidy, raw = ({"y": y, "z": t, "t": each} for each in (t, 2008 + 6 * t))
    return (
        moments,
        tidy,
        raw,
        6,
        [1, 2, 0.25],
        [0.0, 1.0, 0.1],
        np.c_[[0, 0, -2008 / 6], np.diag([1, 1, 1 / 6])],
    )


CURVES = {"spread": _spread, "euler": _euler, "decay": _decay, "broken line": _broken_line}


def _curve(rng, kind, noise, traits):
    moments, tidy_data, raw_data, unit, truth, declared, to_tidy = CURVES[kind](rng, noise)
    truth, to_tidy = np.array(truth, float), np.array(to_tidy, float)
    moved = [
        each if isinstance(each, tuple) else float((each - row[0]) / row[1 + at])
        for at, (each, row) in enumerate(zip(declared, to_tidy))
    ]
    tidy = Version(lambda w, values: moments(w, values, 1.0), tidy_data, declared, np.eye(len(truth) + 1)[1:])
    raw = Version(lambda w, values: moments(w, values, unit), raw_data, moved, to_tidy)
    return Case(kind, truth, tidy, _with_ranges(rng, raw, truth, traits), True)
