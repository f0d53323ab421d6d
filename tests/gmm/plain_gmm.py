"""GMM as it is defined, slowly, with nothing from optmi; and the simulated models that the tests share."""

import numpy as np
import pandas as pd

FORMULA = "y ~ 1 + x + [e ~ z1 + z2 + z3]"
CARD = "lwage ~ 1 + exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]"
START = {"a": 0.0, "b": 0.0}


def simulated(n=200, seed=0, invalid=0.4):
    """An IV model and an exponential one. In both, the last instrument enters the outcome."""
    rng = np.random.default_rng(seed)
    x, z1, z2, z3, u, v = rng.standard_normal((6, n))
    e = 0.9 * z1 + 0.7 * z2 + 0.6 * z3 + 0.5 * u + 0.5 * v
    return pd.DataFrame(
        {
            "y": 1 + 0.5 * x + e + invalid * z3 + u * (0.5 + 0.3 * np.abs(z1)),
            "count": np.exp(0.3 + 0.3 * e) + invalid * z3 + 0.5 * u,
            **{"x": x, "e": e, "z1": z1, "z2": z2, "z3": z3},
            "w": rng.uniform(0.3, 3, n),
            "group": rng.permutation(np.r_[np.arange(n // 4), rng.integers(n // 4, size=n - n // 4)]),
        }
    )


def instruments(w):
    return np.column_stack([np.ones(len(w["x"])), w["x"], w["z1"], w["z2"], w["z3"]])


def linear(w, theta):
    return instruments(w) * (w["y"] - theta["Intercept"] - theta["x"] * w["x"] - theta["e"] * w["e"])[:, None]


def exponential(w, theta):
    residual = w["count"] - np.exp(theta["a"] + theta["b"] * w["e"])
    return {"1": residual, **{name: w[name] * residual for name in ("z1", "z2", "z3")}}


def opaque(w, theta):
    """The exponential model, written so that it cannot be traced."""
    return exponential(w, {name: float(value) for name, value in theta.items()})


class Plain:
    """``counts`` says how often each row or cluster is counted, and need not be whole."""

    def __init__(self, function, frame, names, weights=None, clusters=None, two_stage=False):
        self.function, self.names, n = function, names, len(frame)
        self.w = {name: frame[name].to_numpy() for name in frame}
        self.weights = np.ones(n) if weights is None else self.w[weights] / self.w[weights].mean()
        codes = np.arange(n) if clusters is None else np.unique(self.w[clusters], return_inverse=True)[1]
        self.member = np.eye(codes.max() + 1)[codes].T
        self.sizes, self.z = self.member.sum(axis=1), instruments(self.w) if two_stage else None
        self.shift = 0.0

    def units(self, theta):
        g = self.function(self.w, dict(zip(self.names, theta)))
        g = np.column_stack(list(g.values())) if isinstance(g, dict) else g
        return self.member @ (self.weights[:, None] * g - self.shift)

    def mean(self, theta, counts):
        return counts @ self.units(theta) / (counts @ self.sizes)

    def jacobian(self, theta, counts):
        return np.column_stack(
            [self.mean(theta + 1e-30j * e, counts).imag * 1e30 for e in np.eye(len(theta))]
        )

    def omega(self, theta, counts):
        centred = self.units(theta) - np.outer(self.sizes, self.mean(theta, counts))
        return centred.T * counts @ centred / (counts @ self.sizes)

    def minimum(self, theta, weight, counts):
        for _ in range(500):
            G = self.jacobian(theta, counts)
            step = np.linalg.solve(G.T @ weight @ G, G.T @ weight @ self.mean(theta, counts))
            theta = theta - step
            if np.abs(step).max() < 1e-12:
                return theta
        raise AssertionError("the plain estimator did not converge")

    def fit(self, steps, counts=None, start=None):
        """The estimate, and the last weight."""
        counts = np.ones(len(self.sizes)) if counts is None else counts
        theta = np.full(len(self.names), 0.3) if start is None else start
        if self.z is None:
            weight = np.eye(len(self.mean(theta, counts)))
        else:
            weight = np.linalg.inv(self.z.T * (counts @ self.member * self.weights) @ self.z)
        if steps != "iterate" or start is None:
            theta = self.minimum(theta, weight, counts)
        for _ in range({1: 0, 2: 1, "iterate": 500}[steps]):
            weight, before = np.linalg.inv(self.omega(theta, counts)), theta
            theta = self.minimum(theta, weight, counts)
            if np.abs(theta - before).max() < 1e-11:
                break
        return theta, weight

    def influence(self, steps, counts):
        """The derivative of the estimate in the count of each unit that is counted."""
        centre, nudges = self.fit(steps, counts)[0], 1e-3 * np.eye(len(counts))[counts > 0]
        changes = [
            self.fit(steps, counts + e, centre)[0] - self.fit(steps, counts - e, centre)[0] for e in nudges
        ]
        return np.array(changes) / 2e-3

    def perturbed_cov(self, steps, counts=None):
        """The sum over units of the squared derivative of the estimate in the unit's count."""
        counts = np.ones(len(self.sizes)) if counts is None else counts
        slopes = self.influence(steps, counts)
        return slopes.T * counts[counts > 0] @ slopes


class Paired(Plain):
    """With a weight that sums over pairs of units. Row i of ``own`` has the pairs that are counted as unit i is."""

    def __init__(self, *args, own=None, center=True, **options):
        super().__init__(*args, **options)
        self.own, self.center = np.eye(len(self.sizes)) / 2 if own is None else own, center

    def omega(self, theta, counts):
        u = self.units(theta) - self.center * np.outer(self.sizes, self.mean(theta, counts))
        half = u.T * counts @ self.own @ u / (counts @ self.sizes)
        return half + half.T

    def perturbed_cov(self, steps):
        slopes = self.influence(steps, np.ones(len(self.sizes)))
        return slopes.T @ (self.own + self.own.T) @ slopes


def bartlett(time, unit, bandwidth):
    """Each row's pairs: with itself, and with the earlier rows of its unit."""
    lag = np.subtract.outer(np.asarray(time), np.asarray(time))
    weights = np.where(lag > 0, np.maximum(1 - lag / (bandwidth + 1), 0), (lag == 0) / 2)
    return weights * np.equal.outer(np.asarray(unit), np.asarray(unit))


def two_way(first, second):
    """Half of each pair of rows that share a cluster."""
    first, second = np.asarray(first), np.asarray(second)
    return (np.equal.outer(first, first) | np.equal.outer(second, second)) / 2


class Absorbed(Paired):
    """FORMULA without its intercept. Each fit first regresses every column on the dummies, under its own counts."""

    def __init__(self, frame, effects, **options):
        super().__init__(
            lambda w, theta: linear(w, {"Intercept": 0, **theta})[:, 1:], frame, ["x", "e"], **options
        )
        self.raw = frame[["y", "x", "e", "z1", "z2", "z3"]]
        self.dummies = pd.get_dummies(frame[effects].astype(str), dtype=float).to_numpy()

    def fit(self, steps, counts=None, start=None):
        counts = np.ones(len(self.sizes)) if counts is None else counts
        root, raw = np.sqrt(counts @ self.member * self.weights)[:, None], self.raw.to_numpy()
        residuals = raw - self.dummies @ np.linalg.lstsq(self.dummies * root, raw * root, rcond=1e-10)[0]
        self.w |= dict(zip(self.raw, residuals.T))
        self.z = instruments(self.w)[:, 1:]
        return super().fit(steps, counts, start)


def panel(firms=12, years=8, seed=0, kept=0.85):
    """``simulated`` as an unbalanced panel in no order, with shocks to each firm and each year."""
    rng, frame = np.random.default_rng(seed), simulated(firms * years, seed)
    firm, year = np.divmod(np.arange(len(frame)), years)
    for name in ("y", "x", "z1", "z3"):
        frame[name] += 0.5 * (rng.standard_normal(firms)[firm] + rng.standard_normal(years)[year])
    return frame.assign(firm=firm, year=2000 + year).sample(frac=kept, random_state=seed)
