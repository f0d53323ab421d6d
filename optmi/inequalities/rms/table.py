"""Table I of Andrews and Jia (2008): kappa and eta for the recommended test."""

import bisect

import numpy as np

from optmi.inputs.checks import Array

ALPHA = 0.05
MAX_INEQUALITIES = 50

# Where each interval of delta begins, with its kappa and eta1.
_ROWS = (
    (-1, 2.9, 0.000), (-0.975, 2.9, 0.001), (-0.95, 2.9, 0.002), (-0.9, 2.9, 0.013), (-0.85, 2.8, 0.043),
    (-0.8, 2.7, 0.076), (-0.75, 2.7, 0.077), (-0.7, 2.7, 0.075), (-0.65, 2.6, 0.086), (-0.6, 2.4, 0.139),
    (-0.55, 2.4, 0.113), (-0.5, 2.4, 0.106), (-0.45, 2.4, 0.094), (-0.4, 2.2, 0.131), (-0.35, 2.1, 0.131),
    (-0.3, 1.9, 0.113), (-0.25, 1.9, 0.151), (-0.2, 1.9, 0.144), (-0.15, 1.9, 0.122), (-0.1, 1.8, 0.112),
    (-0.05, 1.7, 0.094), (0, 1.5, 0.131), (0.05, 1.5, 0.103), (0.1, 1.4, 0.108), (0.15, 1.3, 0.093),
    (0.2, 1.3, 0.102), (0.25, 1.2, 0.099), (0.3, 1.1, 0.089), (0.35, 0.8, 0.113), (0.4, 0.8, 0.091),
    (0.45, 0.8, 0.072), (0.5, 0.8, 0.043), (0.55, 0.6, 0.067), (0.6, 0.6, 0.041), (0.65, 0.4, 0.021),
    (0.7, 0.4, 0.023), (0.75, 0.001, 0.030), (0.8, 0.001, 0.011), (0.85, 0.001, 0.002), (0.9, 0.001, 0.000),
    (0.95, 0.001, 0.000), (0.975, 0.001, 0.000), (0.99, 0.001, 0.000),
)  # fmt: skip
_ETA2 = {2: 0.0, 3: 0.05, 4: 0.09, 5: 0.14, 6: 0.18, 7: 0.23, 8: 0.27, 9: 0.31, 10: 0.35}


def delta(correlation: Array, inequalities: int) -> float:
    """(2.11): the least correlation between two inequalities."""
    return float(np.min(correlation[:inequalities, :inequalities]))


def kappa(delta: float) -> float:
    return _row(delta)[1]


def eta(delta: float, inequalities: int) -> float:
    """(2.12), for 2 to 50 inequalities."""
    beyond = inequalities - 2
    return _row(delta)[2] + _ETA2.get(inequalities, 0.04743 * beyond - 0.00040 * beyond**2)


def _row(delta: float) -> tuple[float, float, float]:
    # A correlation that is exactly on a boundary, such as 0, must not change rows by its rounding.
    return _ROWS[max(bisect.bisect_right(_ROWS, delta + 1e-12, key=lambda row: row[0]) - 1, 0)]
