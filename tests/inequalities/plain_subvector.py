"""RCC, RSW, calibrated projection and Andrews and Shi's tests, written slowly from their definitions."""

import itertools

import numpy as np
from scipy import optimize, stats


def t_values(x):
    return np.sqrt(len(x)) * x.mean(axis=0) / x.std(axis=0)


def upper_quantile(values, alpha):
    return np.sort(values)[int(np.ceil(len(values) * (1 - alpha) - 1e-9)) - 1]


def hotelling(level, rank, n):
    return n * rank / (n - rank) * stats.f.isf(level, rank, n - rank)


def rcc(x, alpha=0.05):
    """For moments with an invertible variance. Gives the statistic and the critical value."""
    t, omega = t_values(x), np.corrcoef(x.T)
    whiten = np.linalg.inv(np.linalg.cholesky(omega))
    nearest, distance = optimize.nnls(whiten, whiten @ t)
    binding = nearest < 1e-9
    level = alpha
    if binding.sum() == 1:
        tau = (nearest[~binding] / (1 - omega[binding][0, ~binding])).min()
        level = 2 * alpha * stats.norm.cdf(tau)
    return distance**2, hotelling(level, binding.sum(), len(x)) if binding.any() else 0.0


def rsw(x, resamples, statistic, alpha=0.05):
    n, beta, t = len(x), alpha / 10, t_values(x)
    score = {
        "max": lambda z: np.maximum(-z, 0).max(axis=-1),
        "mmm": lambda z: (np.minimum(z, 0) ** 2).sum(axis=-1),
    }
    sd = x[resamples].std(axis=1)
    z = np.sqrt(n) * (x[resamples].mean(axis=1) - x.mean(axis=0)) / sd
    slack = x.std(axis=0) * np.maximum(t - upper_quantile(z.max(axis=1), beta), 0)
    return score[statistic](t), upper_quantile(score[statistic](z + slack / sd), alpha - beta)


def calibrated(moments, theta, box, direction, resamples, rho, selection, alpha=0.05):
    """``moments(theta)`` is an (n, k) array with no opposite columns."""
    x, d = moments(theta), len(theta)
    n, t = len(x), t_values(x)
    steps = 1e-5 * np.eye(d)
    gradient = np.column_stack([t_values(moments(theta + h)) - t_values(moments(theta - h)) for h in steps])
    gradient /= 2e-5 * np.sqrt(n)
    draws = np.sqrt(n) * (x[resamples].mean(axis=1) - x.mean(axis=0)) / x[resamples].std(axis=1)
    kappa = np.sqrt(np.log(n))
    draws += np.maximum(t / kappa if selection == "shrink" else kappa * (t - kappa), 0)
    bounds = [*np.clip(np.sqrt(n) * (np.array(box) - theta[:, None]), -rho, rho), (0, None)]
    rows, cost = -np.column_stack([gradient, np.ones(len(t))]), np.eye(d + 1)[-1]
    levels = [optimize.linprog(cost, rows, each, [[*direction, 0]], [0], bounds).fun for each in draws]
    return max(-t.min(), 0.0), upper_quantile(levels, alpha)


def conditional(x, covariates, resamples, statistic, selects, alpha=0.05):
    n, d = covariates.shape
    places = stats.norm.cdf((covariates - covariates.mean(axis=0)) / covariates.std(axis=0))
    cubes, weights = [], []
    for r in range(1, int(np.ceil(n ** (1 / (2 * d)) / 2)) + 1):
        for corner in itertools.product(range(2 * r), repeat=d):
            cubes.append((np.floor(places * 2 * r) == corner).all(axis=1))
            weights.append((2 * r) ** -d / (r * r + 100))
    cubes, weights = np.array(cubes).T, np.array(weights) / np.sum(weights)

    def summaries(rows):
        inside = x[rows][:, :, None] * cubes[rows][:, None]
        return inside.mean(axis=0), np.sqrt(inside.var(axis=0) + 0.05 * x[rows].var(axis=0)[:, None])

    def score(t):
        violations = np.maximum(-t, 0)
        return (violations**2).sum(axis=0) @ weights if statistic == "mmm" else violations.max()

    mean, sd = summaries(np.arange(n))
    t, log_n = np.sqrt(n) * mean / sd, np.log(n)
    phi = selects * np.sqrt(0.4 * log_n / np.log(log_n)) * x.std(axis=0)[:, None] * (t > np.sqrt(0.3 * log_n))
    draws = [score((np.sqrt(n) * (again - mean) + phi) / own) for again, own in map(summaries, resamples)]
    return score(t), upper_quantile(draws, alpha)
