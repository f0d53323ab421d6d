"""Slow and plain versions of the tests' definitions, which share no code with optmi."""

import math

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear
from scipy.stats import norm

import optmi


def correlated(n, means, rho=-0.5, seed=0):
    """Rows whose t values are exactly ``means``."""
    k = len(means)
    rows = (
        np.random.default_rng(seed).standard_normal((n, k))
        @ np.linalg.cholesky(toeplitz(rho ** np.arange(k))).T
    )
    return rows - rows.mean(axis=0) + np.array(means) * rows.std(axis=0) / np.sqrt(n)


def picks(n, draws=100, seed=1):
    return np.random.default_rng(seed).integers(n, size=(draws, n))


def model(rows, equalities=0, **options):
    """Plain inequalities m0, m1, ..., the last few being equalities."""
    names, p = [f"m{j}" for j in range(rows.shape[1])], rows.shape[1] - equalities
    return optmi.MomentInequalities(
        (lambda w, theta: {name: w[name] for name in names[:p]}) if p else None,
        dict(zip(names, rows.T)),
        {},
        equalities=(lambda w, theta: {name: w[name] for name in names[p:]}) if equalities else None,
        **options,
    )


def t_values(rows):
    return np.sqrt(len(rows)) * rows.mean(axis=0) / rows.std(axis=0)


def order_statistic(values, alpha):
    return sorted(values)[math.ceil(round(len(values) * (1 - alpha), 6)) - 1]


def adjusted(matrix):
    return matrix + max(0.012 - np.linalg.det(matrix), 0) * np.eye(len(matrix))


def statistic(name, t, matrix, equalities=0):
    p = len(t) - equalities
    squares = np.concatenate([np.minimum(t[:p], 0), t[p:]]) ** 2
    if name == "mmm" or not len(t):
        return squares.sum()
    if name == "max":
        return np.sqrt(squares.max())
    if name == "summax":
        return sum(sorted(squares[:p])[-2:]) + squares[p:].sum()
    whiten = np.linalg.inv(np.linalg.cholesky(adjusted(matrix) if name == "aqlr" else matrix))
    if not p:
        return np.sum((whiten @ t) ** 2)
    return 2 * lsq_linear(whiten[:, :p], whiten @ t, (0, np.inf), "bvls", tol=1e-14).cost


def bootstrap(name, rows, resamples, phi, equalities=0, own=True):
    """Each resample's statistic, with its own correlations or with the sample's, and how many were singular."""
    kept, whole, values, singular = np.isfinite(phi), np.atleast_2d(np.corrcoef(rows.T)), [], 0
    if name == "aqlr" and not own:
        name, whole = "qlr", adjusted(whole)
    rows, whole = rows[:, kept], whole[np.ix_(kept, kept)]
    for picked in resamples:
        resample = rows[picked]
        constant = np.ptp(resample, axis=0) == 0
        sd = np.where(constant, rows.std(axis=0), resample.std(axis=0))
        scores = (resample - resample.mean(axis=0)) / sd
        matrix = scores.T @ scores / len(rows) + np.diag(constant) if own else whole
        if name == "qlr" and kept.any() and np.linalg.eigvalsh(matrix)[0] < 1e-10:
            matrix, singular = whole, singular + 1
        t = np.sqrt(len(rows)) * (resample.mean(axis=0) - rows.mean(axis=0)) / sd
        values.append(statistic(name, t + phi[kept], matrix, equalities))
    return np.array(values), singular


def many(method, rows, resamples, alpha):
    """The statistic and critical value of Chernozhukov, Chetverikov and Kato."""
    t, (n, k), beta = -t_values(rows), rows.shape, alpha / 50

    def c(count, level):
        return norm.isf(level / count) / np.sqrt(1 - norm.isf(level / count) ** 2 / n) if count else 0.0

    if method == "sn":
        return t.max(), c(k, alpha)
    if method == "sn2s":
        return t.max(), c(np.sum(t > -2 * c(k, beta)), alpha - 2 * beta)
    draws = np.array(
        [np.sqrt(n) * (rows.mean(0) - rows[picked].mean(0)) / rows.std(0) for picked in resamples]
    )
    kept = t > -2 * order_statistic(draws.max(axis=1), beta)
    return t.max(), order_statistic(draws[:, kept].max(axis=1), alpha - 2 * beta) if kept.any() else 0.0
