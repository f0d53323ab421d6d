"""Small incomplete models from a seed, each in plain coordinates and in a disguise that leaves its test unchanged.

Every model has an index ``X @ b``, whose first column is 1. The plain ranges are within REACH of zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import optmi

REACH = 3.0
DISGUISES = "units", "origins", "years", "wide", "years and wide"


@dataclass(frozen=True)
class Case:
    """A model whose parameters are ``shift + mixing @ b``."""

    label: str
    model: optmi.IncompleteModel
    mixing: np.ndarray
    shift: np.ndarray
    truth: np.ndarray

    def theta(self, plain):
        return self.shift + plain @ self.mixing.T

    def plain(self, theta):
        return np.linalg.solve(self.mixing, (theta - self.shift).T).T


def generate(seed):
    """The plain case and the disguised one."""
    rng = np.random.default_rng([seed, 0])
    kind, disguise = str(rng.choice(list(KINDS))), str(rng.choice(DISGUISES))
    size = int(rng.choice([1, 2, 3, 4], p=[0.3, 0.35, 0.2, 0.15]))
    size = min(size, 3) if kind in ("interval", "masses", "choice") else size  # a test by OTY is slow
    n = int(rng.integers(150, 400) if kind in ("masses", "choice") else rng.integers(20, 40))
    columns = {f"x{at}": _covariate(rng, n, kind in ("masses", "choice")) for at in range(1, size)}
    truth, wrong = rng.uniform(-0.8, 0.8, size), rng.random() < 0.3
    index = truth[0] + sum(b * x for b, x in zip(truth[1:], columns.values())) + np.zeros(n)
    noise = rng.standard_t(4, n) + 0.4 * index**2 if wrong else rng.normal(size=n)
    declare = KINDS[kind](rng, index, noise)
    label = f"{kind}, {size} parameters, {n} rows, {'mis' if wrong else 'well '}specified"

    def case(name, mixing, shift, reach):
        names, unmix = [f"b{at}" for at in range(size)], np.linalg.inv(mixing)

        def linear(x, theta):
            b = unmix @ (np.array([theta[each] for each in names]) - shift)
            return b[0] + sum(slope * x[column] for slope, column in zip(b[1:], columns))

        y, options = declare(linear)
        half = np.abs(mixing) @ np.full(size, REACH)
        ranges = dict(zip(names, zip(shift - half * reach[0], shift + half * reach[1])))
        model = optmi.IncompleteModel(
            {"y": y, **columns}, ranges, outcome="y", covariates=list(columns), **options
        )
        return Case(f"{label}, {name}", model, mixing, shift, truth)

    plain = case("plain", np.eye(size), np.zeros(size), (1, 1))
    return plain, case(disguise, *_disguise(np.random.default_rng([seed, 1]), disguise, size))


def _disguise(rng, name, size):
    """The mixing, the shift, and how many times wider each side of each range is."""
    mixing, shift, reach = np.eye(size), np.zeros(size), np.ones((2, size))
    if name in ("units", "origins"):
        mixing = np.diag(10 ** rng.uniform(-6, 6, size))
    if name == "origins":
        shift = mixing.diagonal() * rng.choice([-1, 1], size) * 10 ** rng.uniform(1, 6, size)
    if "years" in name and size > 1:  # the first covariate is (year - 2005) / 8
        mixing[:2, 1] = -2005 / 8, 1 / 8
    if "wide" in name:
        reach = 10 ** (rng.uniform(2, 9) + rng.uniform(-0.5, 0.5, (2, size)))
    return mixing, shift, reach


def _covariate(rng, n, discrete):
    """Continuous, tied, or with a rare cell."""
    shape = rng.choice(["binary", "three", "rare"] if discrete else ["normal", "normal", "three", "rare"])
    if shape == "rare":
        return rng.permutation(np.arange(n) < max(2, n // 30)) * 1.0
    if shape == "normal":
        return rng.normal(size=n)
    return rng.permutation(np.arange(n) % 2 if shape == "binary" else np.arange(n) % 3 - 1) * 1.0


def _point(rng, index, noise):
    """A complete regression, by OTW or OTE."""
    latent, discrepancy = (
        (stats.norm(), stats.logistic(0, 0.6), stats.t(5))[rng.integers(3)],
        rng.choice(["otw", "ote"]),
    )

    def declare(linear):
        bounds = lambda y, x, theta: (y["y"] - linear(x, theta),) * 2  # noqa: E731
        return index + noise, {"latent": latent, "latent_bounds": bounds, "discrepancy": str(discrepancy)}

    return declare


def _rounded(rng, index, noise):
    """An outcome that is rounded to whole numbers, so that many rows tie."""

    def declare(linear):
        bounds = lambda y, x, theta: tuple(y["y"] + end - linear(x, theta) for end in (-0.5, 0.5))  # noqa: E731
        return np.round(index + noise), {"latent": stats.norm(), "latent_bounds": bounds}

    return declare


def _brackets(rng, index, noise, discrepancy="otw"):
    """An outcome that may lie anywhere in a band, with the relaxation's critical value."""
    half = rng.uniform(0.05, 0.4)
    y = index + noise + half * rng.uniform(-1, 1, len(index))

    def declare(linear):
        return y, {
            "latent": stats.norm(),
            "interval": lambda u, x, theta: tuple(linear(x, theta) + u + end for end in (-half, half)),
            "latent_bounds": lambda y, x, theta: tuple(
                y["y"] - linear(x, theta) + end for end in (-half, half)
            ),
            "convex": True,
            "discrepancy": discrepancy,
        }

    return declare


def _interval(rng, index, noise):
    """The same, measured among the outcomes."""
    return _brackets(rng, index, noise, "oty")


def _masses(rng, index, noise):
    """A binary choice with a zone of indifference, from its exact probabilities."""
    half, y = _chosen(rng, index, noise)

    def declare(linear):
        def masses(x, theta):
            no, yes = special.ndtr(-half - linear(x, theta)), special.ndtr(linear(x, theta) - half)
            return {(0,): no, (1,): yes, (0, 1): 1 - no - yes}

        return y, {"support": [0, 1], "masses": masses}

    return declare


def _choice(rng, index, noise):
    """The same, from latent points, so that the statistic moves in steps."""
    half, y = _chosen(rng, index, noise)

    def declare(linear):
        allowed = lambda y, u, x, theta: (2 * y["y"] - 1) * (linear(x, theta) + u) >= -half  # noqa: E731
        return y, {"latent": stats.norm(), "support": [0, 1], "allowed": allowed}

    return declare


def _chosen(rng, index, noise):
    half = rng.uniform(0.05, 0.3)
    return half, 1.0 * (index + noise > half * rng.uniform(-1, 1, len(index)))


def _counts(rng, index, noise):
    """An ordered choice among three outcomes, with the parameter-free critical value."""
    cuts = np.array([-np.inf, -0.6, 0.6, np.inf])

    def declare(linear):
        def bounds(y, x, theta):
            return tuple(cuts[y["y"].astype(int) + end] - linear(x, theta) for end in (0, 1))

        return np.digitize(index + noise, cuts[1:-1]), {"latent": stats.norm(), "latent_bounds": bounds}

    return declare


KINDS = {
    "point": _point,
    "brackets": _brackets,
    "rounded": _rounded,
    "interval": _interval,
    "masses": _masses,
    "choice": _choice,
    "counts": _counts,
}
