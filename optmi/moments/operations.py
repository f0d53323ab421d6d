"""The functions that tracing understands, with their values and exact derivatives on arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from optmi.inputs.checks import Array


@dataclass(frozen=True)
class Operation:
    """A function of one to three arrays. ``first`` gives a list by argument, and ``second`` a list of lists."""

    value: Callable[..., Any]
    first: Callable[..., list[Any]]
    second: Callable[..., list[list[Any]]]
    smooth: bool = True


def normal_density(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


def bivariate_cdf(x: Any, y: Any, rho: Any) -> Array:
    """The standard bivariate normal distribution function, by Owen's T. Exact to rounding on [-1, 1]."""
    # Beyond 40 the tails are zero in double precision. Moving 0 aside keeps Owen's ratios finite.
    x, y = (np.where(np.abs(v) < 1e-150, 1e-150, np.minimum(np.maximum(v, -40.0), 40.0)) for v in (x, y))
    left, right = special.ndtr(x), special.ndtr(y)
    with np.errstate(all="ignore"):
        root = np.sqrt((1 - rho) * (1 + rho))
        owen = special.owens_t(x, (y - rho * x) / (x * root)) + special.owens_t(y, (x - rho * y) / (y * root))
    least, most = np.maximum(left + right - 1, 0.0), np.minimum(left, right)
    inside = np.minimum(np.maximum((left + right) / 2 - owen - 0.5 * ((x < 0) != (y < 0)), least), most)
    return np.where(rho == 1, most, np.where(rho == -1, least, inside))


def _bivariate_first(x: Any, y: Any, rho: Any) -> list[Any]:
    root = np.sqrt(1 - rho**2)
    return [
        normal_density(x) * special.ndtr((y - rho * x) / root),
        normal_density(y) * special.ndtr((x - rho * y) / root),
        normal_density(x) * normal_density((y - rho * x) / root) / root,
    ]


def _bivariate_second(x: Any, y: Any, rho: Any) -> list[list[Any]]:
    in_x, in_y, density = _bivariate_first(x, y, rho)
    rest = 1 - rho**2
    u, v = (x - rho * y) / rest, (y - rho * x) / rest
    return [
        [-x * in_x - rho * density, density, -u * density],
        [density, -y * in_y - rho * density, -v * density],
        [-u * density, -v * density, (u * v + rho / rest) * density],
    ]


def _unary(value: Callable[..., Any], first: Callable[..., Any], second: Callable[..., Any]) -> Operation:
    return Operation(value, lambda x: [first(x)], lambda x: [[second(x)]])


def _inverse_mills(x: Any) -> Any:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


def _logistic_density(x: Any) -> Any:
    return special.expit(x) * special.expit(-x)


def _quantile_slope(p: Any) -> Any:
    return 1 / normal_density(special.ndtri(p))


def _logaddexp_second(a: Any, b: Any) -> list[list[Any]]:
    density = _logistic_density(a - b)
    return [[density, -density], [-density, density]]


def _power_second(x: Any, p: Any) -> list[list[Any]]:
    mixed = x ** (p - 1) + p * special.xlogy(x ** (p - 1), x)
    return [[p * (p - 1) * x ** (p - 2), mixed], [mixed, special.xlogy(special.xlogy(x**p, x), x)]]


OPERATIONS = {
    "expm1": _unary(np.expm1, np.exp, np.exp),
    "log1p": _unary(np.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2),
    "asinh": _unary(np.arcsinh, lambda x: (1 + x**2) ** -0.5, lambda x: -x * (1 + x**2) ** -1.5),
    "expit": _unary(special.expit, _logistic_density, lambda x: -np.tanh(x / 2) * _logistic_density(x)),
    "logaddexp": Operation(
        np.logaddexp, lambda a, b: [special.expit(a - b), special.expit(b - a)], _logaddexp_second
    ),
    "erf": _unary(
        special.erf,
        lambda x: 2 * np.exp(-x * x) / np.sqrt(np.pi),
        lambda x: -4 * x * np.exp(-x * x) / np.sqrt(np.pi),
    ),
    "log_normal_cdf": _unary(
        special.log_ndtr, _inverse_mills, lambda x: -_inverse_mills(x) * (x + _inverse_mills(x))
    ),
    "normal_quantile": _unary(
        special.ndtri, _quantile_slope, lambda p: special.ndtri(p) * _quantile_slope(p) ** 2
    ),
    "log_gamma": _unary(special.loggamma, special.digamma, lambda x: special.polygamma(1, x)),
    # At a kink the slope is not 0, so that a search can leave a start that lies on one.
    "abs": Operation(np.abs, lambda x: [np.where(x < 0, -1.0, 1.0)], lambda x: [[0.0]], smooth=False),
    "maximum": Operation(
        np.maximum,
        lambda a, b: [np.heaviside(a - b, 0.5), np.heaviside(b - a, 0.5)],
        lambda a, b: [[0.0, 0.0], [0.0, 0.0]],
        smooth=False,
    ),
    "exp": _unary(np.exp, np.exp, np.exp),
    "log": _unary(np.log, lambda x: 1 / x, lambda x: -1 / x**2),
    "sin": _unary(np.sin, np.cos, lambda x: -np.sin(x)),
    "cos": _unary(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x)),
    "tanh": _unary(np.tanh, lambda x: 1 - np.tanh(x) ** 2, lambda x: 2 * (np.tanh(x) ** 3 - np.tanh(x))),
    "atan": _unary(np.arctan, lambda x: 1 / (1 + x**2), lambda x: -2 * x / (1 + x**2) ** 2),
    "asin": _unary(np.arcsin, lambda x: (1 - x**2) ** -0.5, lambda x: x * (1 - x**2) ** -1.5),
    "normal_cdf": _unary(special.ndtr, normal_density, lambda x: -x * normal_density(x)),
    "product": Operation(np.multiply, lambda x, y: [y, x], lambda x, y: [[0.0, 1.0], [1.0, 0.0]]),
    # The exponent is always a number, so its own derivatives are never needed.
    "power": Operation(
        np.power,
        lambda x, p: [p * x ** (p - 1), 0.0],
        lambda x, p: [[p * (p - 1) * x ** (p - 2), 0.0], [0.0, 0.0]],
    ),
    "variable_power": Operation(
        np.power, lambda x, p: [p * x ** (p - 1), special.xlogy(x**p, x)], _power_second
    ),
    # 0 ** x is 1 at x = 0, and flat wherever else it is finite.
    "power_of_zero": _unary(lambda x: np.power(0.0, x), np.zeros_like, np.zeros_like),
    "bivariate_normal_cdf": Operation(bivariate_cdf, _bivariate_first, _bivariate_second),
}
