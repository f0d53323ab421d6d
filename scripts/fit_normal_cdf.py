"""Fit the coefficients of the normal distribution function in ``formulations/normal.py``.

The quick form is (1 + tanh(x P(x^2) / Q(x^2))) / 2, with P of degree 6 and Q of degree 5. The fit is linearised
least squares, reweighted toward the least maximum absolute error of the distribution function.

The tail is Phi(-t) = exp(-t^2 / 2) P(t) / Q(t), with degrees 8 and 9, fitted likewise to the relative error.
So is the quantile, t = u P(u) / Q(u) with u = sqrt(-2 log Phi(-t)) - sqrt(log 4), with degrees 9 and 9.
"""

import numpy as np
from scipy.special import erf, erfcx, log_ndtr, ndtr


def fit() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(1e-3, 8.0, 4000)
    target = (log_ndtr(x) - log_ndtr(-x)) / (2 * x)
    slope = 2 * ndtr(x) * ndtr(-x) * x  # of the distribution function in P / Q
    powers = (x[:, None] ** 2) ** np.arange(7)
    design = np.hstack([powers, -target[:, None] * powers[:, 1:6]])
    emphasis, denominator = np.ones_like(x), np.ones_like(x)
    best = (np.inf, np.empty(0), np.empty(0))
    for step in range(200):
        weighted = (weight := slope * np.sqrt(emphasis) / denominator)[:, None] * design
        norms = np.linalg.norm(weighted, axis=0)
        solution = np.linalg.lstsq(weighted / norms, weight * target, rcond=1e-18)[0] / norms
        p, q = solution[:7], np.concatenate([[1.0], solution[7:]])
        denominator = np.abs(powers[:, :6] @ q)
        error = np.abs((1 + np.tanh(x * (powers @ p) / denominator)) / 2 - ndtr(x))
        if error.max() < best[0] and solution.min() > 0:
            best = (error.max(), p, q)
        if step >= 10:
            emphasis *= error / error.max() + 1e-2
            emphasis /= emphasis.max()
    print(f"largest error: {best[0]:.1e}")
    return best[1], best[2]


def fit_ratio(
    x: np.ndarray, target: np.ndarray, at_zero: float, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """P of this degree and Q of degree 9, with P(0) / Q(0) exactly ``at_zero``."""
    powers = x[:, None] ** np.arange(10)
    design = np.hstack([powers[:, 1 : degree + 1], -target[:, None] * powers[:, 1:]])
    solution, denominator = np.zeros(degree + 9), (1 + x / 3) ** 9
    for _ in range(30):
        weighted = design / (target * denominator)[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        residual = (target - at_zero - design @ solution) / (target * denominator)
        solution += np.linalg.lstsq(weighted / norms, residual, rcond=1e-18)[0] / norms
        p, q = np.append(at_zero, solution[:degree]), np.append(1.0, solution[degree:])
        denominator = np.abs(powers @ q)
    print(
        f"largest relative error: {np.abs(powers[:, : degree + 1] @ p / denominator / target - 1).max():.1e}"
    )
    return p, q


def fit_tail() -> tuple[np.ndarray, np.ndarray]:
    t = 4 * np.tan(np.linspace(0, np.pi / 2, 4002)[1:-1]) ** 2
    return fit_ratio(t, erfcx(t / np.sqrt(2)) / 2, 0.5, 8)


def fit_quantile() -> tuple[np.ndarray, np.ndarray]:
    t, median = 39 * np.linspace(0, 1, 4001)[1:] ** 3, np.sqrt(np.log(4))
    log_twice = np.where(t < 1, np.log1p(-erf(np.minimum(t, 1) / np.sqrt(2))), log_ndtr(-t) + np.log(2))
    u = -2 * log_twice / (np.sqrt(median**2 - 2 * log_twice) + median)
    return fit_ratio(u, t / u, median * np.sqrt(np.pi / 2), 9)


if __name__ == "__main__":
    for prefix, fitted in {"": fit, "TAIL_": fit_tail, "QUANTILE_": fit_quantile}.items():
        for name, coefficients in zip(("NUMERATOR", "DENOMINATOR"), fitted()):
            print(prefix + name, "=", tuple(coefficients.tolist()))
