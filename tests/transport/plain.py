"""The definitions of Li and Henry (2026), written slowly and plainly, and the models that the tests share."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment, linprog

import optmi

PROFILES = [(0, 0), (0, 1), (1, 0), (1, 1)]


def by_permutation(cost):
    """(2.4) by trying every permutation."""
    n = len(cost)
    orders = np.array(list(itertools.permutations(range(n))))
    return cost[np.arange(n), orders].sum(axis=1).min() / n


def by_assignment(cost):
    return cost[linear_sum_assignment(cost)].mean()


def by_linprog(supply, cost):
    sources, sinks = cost.shape
    rows = np.vstack([np.kron(np.eye(sources), np.ones(sinks)), np.kron(np.ones(sources), np.eye(sinks))])
    return linprog(cost.ravel(), A_eq=rows, b_eq=np.append(supply, np.full(sinks, 1 / sinks))).fun


def relaxation(c0, c1):
    """max mean(a) + mean(b) subject to a[i] + b[j] <= (1 - w[j]) c0[i, j] + w[j] c1[i, j]."""
    n = len(c0)
    a, b = np.kron(np.eye(n), np.ones((n, 1))), np.kron(np.ones((n, 1)), np.eye(n))
    rows = np.hstack([a, b, b * (c0 - c1).reshape(-1, 1)])
    bounds = [(None, None)] * 2 * n + [(0, 1)] * n
    return -linprog(np.repeat([-1 / n, -1 / n, 0], n), A_ub=rows, b_ub=c0.ravel(), bounds=bounds).fun


def covariate_cost(x, weighted=True):
    x = np.reshape(np.asarray(x, dtype=float), (len(x), -1))
    weight = np.linalg.pinv(np.atleast_2d(np.cov(x.T)), rcond=1e-10) if weighted else np.eye(x.shape[1])
    gaps = x[:, None] - x
    return np.einsum("ijk,kl,ijl->ij", gaps, weight, gaps)


def interval_data(n, seed=0, slope=1.0, width=1.0):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(n, 2))
    lo, hi = w.min(axis=1) - width / 2, w.max(axis=1) + width / 2
    return pd.DataFrame({"y": slope * rng.uniform(lo, hi) + rng.normal(size=n), "lo": lo, "hi": hi})


def point_data(n, seed=0):
    """A regressor that is nearly observed, so that the confidence set is bounded."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    return pd.DataFrame({"y": w + rng.normal(size=n), "lo": w - 0.1, "hi": w + 0.1})


def interval_ends(data, slope):
    ends = slope * data[["lo", "hi"]].to_numpy()
    return ends.min(axis=1), ends.max(axis=1)


def latent_cost(y, least, greatest, points):
    u, low, high = points[:, None], np.asarray(y) - greatest, np.asarray(y) - least
    return np.where(u > high, (u - high) ** 2, np.where(u < low, (u - low) ** 2, 0))


def interval_cost(data, y, slope, points, weighted=True):
    """(2.8)."""
    return latent_cost(y, *interval_ends(data, slope), points) + covariate_cost(data[["lo", "hi"]], weighted)


def equilibria(u, index, rival):
    """The profiles from which no firm gains by changing its mind."""
    found = []
    for y in itertools.product((0, 1), repeat=len(u)):
        profit = [index[f] + rival[f] * (sum(y) - y[f]) + u[f] for f in range(len(u))]
        if all((profit[f] >= 0) == y[f] for f in range(len(u))):
            found.append(y)
    return found


def game_data(n, seed=0, firms=2, rival=-1.5, sizes=2):
    rng = np.random.default_rng(seed)
    size = np.arange(n) % sizes
    played = [equilibria(rng.normal(size=firms), [0.5 + 0.5 * s] * firms, [rival] * firms) for s in size]
    chosen = [each[rng.integers(len(each))] for each in played]
    return pd.DataFrame(chosen, columns=list("abcd")[:firms]).assign(size=size)


def nash(y, u, x, theta):
    a = 0.5 + 0.5 * x["size"] + theta["rival"] * y["b"] + u[:, 0] >= 0
    b = 0.5 + 0.5 * x["size"] + theta["rival"] * y["a"] + u[:, 1] >= 0
    return (a == y["a"]) & (b == y["b"])


def nash_bounds(y, x, theta):
    enters = np.column_stack([y["a"], y["b"]])
    even = -(0.5 + 0.5 * x["size"][:, None] + theta["rival"] * enters[:, ::-1])
    return np.where(enters, even, -np.inf), np.where(enters, np.inf, even)


def game(data, **options):
    declared = {"latent": [stats.norm(), stats.norm()], "support": PROFILES, "allowed": nash} | options
    return optmi.IncompleteModel(data, {"rival": (-4, 0)}, outcome=["a", "b"], covariates="size", **declared)


def ready_game(data, parameters=None, **options):
    """The same game from ``optmi.models``, in which only the rival effects are free."""
    firms = [name for name in data if name != "size"]
    fixed = {f"{firm} {label}": (0.5, 0.5) for firm in firms for label in ("constant", "size")}
    rivals = {f"{firm} rival": (-4, 0) for firm in firms}
    return optmi.models.incomplete_entry_game(
        data,
        entry={firm: firm for firm in firms},
        covariates={firm: {"size": "size"} for firm in firms},
        parameters=fixed | rivals | {"rho": (0, 0)} | (parameters or {}),
        **options,
    )


def shifted(data, **options):
    """The interval regressor, declared with no more than its interval."""

    def interval(u, x, theta):
        return theta["slope"] * x["lo"] + u, theta["slope"] * x["hi"] + u

    declared = {"latent": stats.norm(), "interval": interval} | options
    return optmi.IncompleteModel(data, {"slope": (0, 3)}, outcome="y", covariates=["lo", "hi"], **declared)
