"""The normal distribution functions in Pyomo's built-in functions, so that an exported file stands alone."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

# From scripts/fit_normal_cdf.py. Every coefficient is positive, so the fit has no pole and is monotone.
NUMERATOR = (
    0.7978845608079047,
    0.14753983390060704,
    0.015622289971444102,
    0.0009214462068327672,
    2.9969621937108765e-05,
    3.958594025620692e-07,
    7.153788348853176e-10,
)
DENOMINATOR = (
    1.0,
    0.13937383561249286,
    0.013278911101509699,
    0.0006219742171621858,
    1.538920559054216e-05,
    9.786597368668202e-08,
)
LARGEST_CORRELATION = 0.999999

Share = Callable[[Any], Any]  # puts an expression that is used more than once under a named Expression


def cdf(x: Any, share: Share) -> Any:
    """Phi(x) = (1 + tanh(x P(x^2) / Q(x^2))) / 2, with an absolute error of 3e-13 on the whole line."""
    square = share(x * x)
    return 0.5 + 0.5 * pyo.tanh(x * _horner(NUMERATOR, square) / _horner(DENOMINATOR, square))


def correlation_nodes(rho: Any, largest: float, share: Share) -> list[tuple[Any, Any, Any]]:
    """Gauss-Legendre nodes over t from 0 to asin(rho), as (weight, sin t, 1 / cos^2 t).

    The integrand of ``dependence`` steepens as cos t nears 0, so the nodes crowd toward that end and their
    number grows with ``largest``, the bound on |rho|. The error is below 1e-9 up to LARGEST_CORRELATION.
    """
    largest = min(max(largest, 0.1), LARGEST_CORRELATION)
    gap = math.acos(largest) / math.asin(largest)
    length = math.log1p(1 / gap)
    angle = share(pyo.asin(rho))
    nodes = []
    for node, weight in zip(*np.polynomial.legendre.leggauss(math.ceil(4 + 5.5 * length))):
        distance = gap * math.exp(length * (node + 1) / 2)
        sine = share(pyo.sin((1 + gap - distance) * angle))
        nodes.append(
            (float(weight) * distance * length / (4 * math.pi) * angle, sine, share(1 / (1 - sine**2)))
        )
    return nodes


def dependence(x: Any, y: Any, nodes: list[tuple[Any, Any, Any]], share: Share) -> Any:
    """Phi2(x, y, rho) - Phi(x) Phi(y): the integral of exp((x y sin t - (x^2 + y^2) / 2) / cos^2 t) / 2 pi."""
    product, squares = share(x * y), share(0.5 * (x * x + y * y))
    return sum(weight * pyo.exp((product * sine - squares) * secant) for weight, sine, secant in nodes)


def _horner(coefficients: tuple[float, ...], x: Any) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total
