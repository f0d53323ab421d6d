"""The test statistics, for one vector of t values or for many draws at once.

``t`` has the shape (k,) or (k, draws), with the last ``equalities`` rows equalities. An inequality at +inf has
been left out by moment selection.
"""

from collections.abc import Callable

import numpy as np

from optmi.inputs.checks import Array

NAMES = ("mmm", "qlr", "aqlr", "max", "summax")


def violations(t: Array, equalities: int = 0) -> Array:
    """How far each moment is from holding."""
    found = np.maximum(-t, 0.0)
    if equalities:
        found[-equalities:] = np.abs(t[-equalities:])
    return found


def mmm(t: Array, equalities: int = 0) -> Array:
    """S1: the sum of the squared violations."""
    found = violations(t, equalities)
    return np.einsum("j...,j...->...", found, found)


def largest(t: Array, equalities: int = 0) -> Array:
    """S4 of Andrews and Kwon: the largest violation, not squared."""
    return violations(t, equalities).max(axis=0, initial=0.0)


def summax(t: Array, equalities: int = 0) -> Array:
    """S3 of Andrews and Jia with p1 = 2: the two largest squared violations of inequalities, plus the equalities'."""
    squares, p = violations(t, equalities) ** 2, len(t) - equalities
    return np.sort(squares[:p], axis=0)[-2:].sum(axis=0) + squares[p:].sum(axis=0)


ELEMENTWISE: dict[str, Callable[[Array, int], Array]] = {"mmm": mmm, "max": largest, "summax": summax}
"""The statistics that do not use the correlations."""
