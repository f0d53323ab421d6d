"""Fit the coefficients of the normal distribution function in ``formulations/normal.py``.

The form is (1 + tanh(x P(x^2) / Q(x^2))) / 2, with P of degree 6 and Q of degree 5. The fit is linearised
least squares, reweighted toward the least maximum absolute error of the distribution function.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr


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


if __name__ == "__main__":
    for name, coefficients in zip(("NUMERATOR", "DENOMINATOR"), fit()):
        print(name, "=", tuple(coefficients.tolist()))
