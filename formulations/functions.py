"""Functions that Pyomo lacks, in its built-in ones, written so that no step overflows or loses a tail."""

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

Share = Callable[[Any], Any]  # puts an expression that is used more than once under a named Expression

STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)  # B_2k / (2k (2k - 1))
STIRLING_FROM = 10  # from here on, the series has an error below 2e-14


def maximum(a: Any, b: Any) -> Any:
    return pyo.Expr_if(a >= b, a, b)


def log1p(x: Any) -> Any:
    """log(1 + x), from sinh(log(1 + x) / 2) = x / (2 sqrt(1 + x))."""
    return 2 * pyo.asinh(x / (2 * pyo.sqrt(1 + x)))


def expm1(x: Any) -> Any:
    """exp(x) - 1, from tanh(x / 2) = (exp(x) - 1) / (exp(x) + 1)."""
    return pyo.tanh(x / 2) * (pyo.exp(x) + 1)


def expit(x: Any, share: Share) -> Any:
    """exp(x - m) / (exp(x - m) + exp(-m)) for m = max(x, 0). Any m gives the same function, so it has no kink."""
    shift = share((x + abs(x)) / 2)
    odds = share(pyo.exp(x - shift))
    return odds / (odds + pyo.exp(-shift))


def logaddexp(a: Any, b: Any, share: Share) -> Any:
    """m + log(exp(a - m) + exp(b - m)) for m = max(a, b), which again has no kink."""
    shift = share((a + b + abs(a - b)) / 2)
    return shift + pyo.log(pyo.exp(a - shift) + pyo.exp(b - shift))


def power_from_zero(base: Any, exponent: Any) -> Any:
    """A positive power of a base that may rest at 0, as max(x, 0) does. The slope there is 0, not 0 times infinity."""
    return pyo.Expr_if(base == 0, 0.0, pyo.Expr_if(base == 0, 1.0, base) ** exponent)


def log_gamma(x: Any, share: Share) -> Any:
    """For x > 0: Stirling's series at x + 10, brought back by Gamma(x + 1) = x Gamma(x)."""
    far = share(x + STIRLING_FROM)
    series = horner(STIRLING, share(1 / (far * far))) / far
    steps = sum(pyo.log(x + step) for step in range(STIRLING_FROM))
    return (far - 0.5) * pyo.log(far) - far + math.log(2 * math.pi) / 2 + series - steps


def horner(coefficients: tuple[float, ...], x: Any) -> Any:
    """The polynomial with these coefficients, the constant first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total
