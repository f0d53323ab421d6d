"""Algorithms 1 and 2 of Andrews and Kwon (2022), written slowly and plainly, with theta on a grid."""

import math

import numpy as np

IOTA = 1e-6


def minus(x):
    return np.maximum(-x, 0)


def quantile(values, alpha):
    return np.sort(values)[math.ceil(round(len(values) * (1 - alpha), 9)) - 1]


def score(t, statistic):
    return (minus(t) ** 2).sum(axis=-1) if statistic == "mmm" else minus(t).max(axis=-1)


class Plain:
    """``rows(theta)`` is the (n, k) matrix of moments, and ``normals`` the (draws, 2k) matrix Z of (5.9)."""

    def __init__(self, rows, low, high, resamples, normals, points=300):
        self.rows, self.resamples, self.normals = rows, resamples, normals
        self.root_n = math.sqrt(resamples.shape[1])
        self.kappa = self.tau = math.sqrt(math.log(resamples.shape[1]))
        self.counts = (
            np.array([np.bincount(each, minlength=len(each)) for each in resamples]) / resamples.shape[1]
        )
        grid = coarse = np.linspace(low, high, 2001)
        for _ in range(5):
            at = np.argmin([self.worst(theta) for theta in grid])
            self.minimiser, grid = (
                grid[at],
                np.linspace(grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)], 101),
            )
        self.index = self.worst(self.minimiser)
        self.relaxation = max(self.index, 0)
        near = coarse[[self.worst(theta) <= self.relaxation + self.tau / self.root_n for theta in coarse]]
        step = coarse[1] - coarse[0]
        self.grid = [
            self.minimiser,
            *np.linspace(max(near[0] - step, low), min(near[-1] + step, high), points),
        ]

    def mean(self, theta):
        rows = self.rows(theta)
        return rows.mean(axis=0) / rows.std(axis=0)

    def worst(self, theta):
        return -self.mean(theta).min()

    def resampled(self, theta):
        """Each resample's means and standard deviations. A constant moment takes the sample's."""
        rows = self.rows(theta)
        means, centred = self.counts @ rows, rows - rows.mean(axis=0)
        sds = np.sqrt(np.maximum(self.counts @ centred**2 - (self.counts @ centred) ** 2, 0))
        return means, np.where(sds < 1e-6 * rows.std(axis=0), rows.std(axis=0), sds)

    def resampled_t(self, theta):
        means, sds = self.resampled(theta)
        return self.root_n * means / sds

    def nu(self, theta):
        return self.resampled_t(theta) - self.root_n * self.mean(theta)

    def simulated_sd(self, theta):
        rows, k = self.rows(theta), len(self.mean(theta))
        scores = (rows - rows.mean(axis=0)) / rows.std(axis=0)
        both = np.hstack([scores, scores**2 - 1])
        values, vectors = np.linalg.eigh(both.T @ both / len(rows))
        drawn = self.normals @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
        g = drawn[:, :k] - self.mean(theta) / 2 * drawn[:, k:]
        return np.maximum((g - g.max(axis=1, keepdims=True)).std(axis=0), IOTA)

    def upper(self):
        """(5.14)."""
        best = np.full(len(self.resamples), np.inf)
        for theta in self.grid:
            if self.worst(theta) > self.index + self.tau / self.root_n:
                continue
            gap, sd, nu = (
                self.root_n * (-self.mean(theta) - self.index),
                self.simulated_sd(theta),
                self.nu(theta),
            )
            for j in np.flatnonzero(gap >= gap.max() - sd * self.kappa):
                terms = -nu + gap - sd * self.kappa
                terms[:, j] = -nu[:, j] + (np.inf if gap[j] / (sd[j] * self.kappa) > 1 else 0)
                best = np.minimum(best, terms.max(axis=1))
        return best

    def lower(self):
        """(5.15), for a unique minimiser."""
        theta = self.minimiser
        xi = self.root_n * (-self.mean(theta) - self.index) / (self.simulated_sd(theta) * self.kappa)
        return (-self.nu(theta) - np.where(-xi > 1, np.inf, 0)).max(axis=1)

    def lower_quantile(self, alpha):
        """The highest of that one's, that over the moments within 3 kappa of the worst, and that of the means."""
        theta = self.minimiser
        t, (means, sds) = self.root_n * self.mean(theta), self.resampled(theta)
        centred = self.root_n * (means - self.rows(theta).mean(axis=0)) / sds
        others = [(self.nu(theta), 3), (centred, 1)][: 1 + (self.index > 0)]
        others = [(-each[:, t <= t.min() + width * self.kappa]).max(axis=1) for each, width in others]
        return max(quantile(each, alpha) for each in (self.lower(), *others))

    def robust(self):
        """(4.25)."""
        best, least = np.full(len(self.resamples), np.inf), self.root_n * self.relaxation
        for theta in self.grid:
            t, drawn, nu = self.root_n * self.mean(theta), self.resampled_t(theta), self.nu(theta)
            if minus(t + least).max() > self.tau:
                continue
            sd2 = np.maximum(drawn.std(axis=0), IOTA)
            sd3 = np.maximum((minus(drawn) - minus(drawn).max(axis=1, keepdims=True)).std(axis=0), IOTA)
            c = np.where(nu >= 0, t - sd2 * self.kappa, t + sd2 * self.kappa)
            chi = minus(nu + c) - minus(c)
            for j in np.flatnonzero(minus(t) >= minus(t).max() - sd3 * self.kappa):
                terms = chi + minus(t) - least - sd3 * self.kappa
                terms[:, j] = chi[:, j] + (np.inf if (minus(t[j]) - least) / (sd3[j] * self.kappa) > 1 else 0)
                best = np.minimum(best, terms.max(axis=1))
        return best

    def gms(self, theta, statistic, alpha):
        t, (means, sds) = self.root_n * self.mean(theta), self.resampled(theta)
        drawn = self.root_n * (means - self.rows(theta).mean(axis=0)) / sds + np.where(
            t / self.kappa > 1, np.inf, 0
        )
        return score(t, statistic), quantile(score(drawn, statistic), alpha)

    def spur1(self, theta, statistic, alpha, infima):
        t, drawn = self.root_n * self.mean(theta), self.resampled_t(theta)
        sd1 = np.maximum((drawn + minus(drawn).max(axis=1, keepdims=True)).std(axis=0), IOTA)
        phi = np.where((t + minus(t).max()) / (sd1 * self.kappa) > 1, np.inf, 0)
        draws = score(self.nu(theta) + phi + infima[:, None], statistic)
        return score(t + self.root_n * self.relaxation, statistic), quantile(draws, alpha) + IOTA
