"""Distribution functions that work on numbers, on arrays, and on theta while a model is traced."""

from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.moments.symbolic import symbols

__all__ = ["bivariate_normal_cdf", "normal_cdf"]


def normal_cdf(x: Any) -> Any:
    """The probability that a standard normal variable is at most ``x``.

    In a Pyomo model it is written with built-in functions, to a relative error of 1e-12 in either tail.

    Args:
        x: A number, an array, or an expression in theta inside a moment function.

    Returns:
        The probabilities, in the shape of ``x``.

    Examples:
        >>> from optmi.math import normal_cdf
        >>> print(normal_cdf([0, 1.96]).round(3))
        [0.5   0.975]
    """
    return symbols.apply("normal_cdf", x)


def bivariate_normal_cdf(x: Any, y: Any, rho: Any) -> Any:
    """P(X <= x, Y <= y) for standard normal X and Y with correlation ``rho``.

    On numbers it is exact to rounding. In a Pyomo model it is a Gauss-Legendre sum, with an absolute error
    below 1e-9 for ``abs(rho) <= 0.999999``.

    Args:
        x: The upper limit of X: a number, an array, or an expression in theta inside a moment function.
        y: The upper limit of Y, likewise.
        rho: The correlation, likewise.

    Returns:
        The probabilities, in the shape that the three arguments broadcast to.

    Raises:
        InputError: If ``rho`` lies outside [-1, 1].

    Examples:
        >>> from optmi.math import bivariate_normal_cdf
        >>> print(f"{bivariate_normal_cdf(0, 0, 0.5):.4f}")  # exactly a third
        0.3333
    """
    rho = symbols.lift(rho)
    if not isinstance(rho, symbols.Traced) and (np.abs(rho) > 1).any():
        raise InputError(
            f"rho must lie in [-1, 1], but reaches {rho.flat[np.abs(rho).argmax()]:g}. Narrow its range."
        )
    return symbols.apply("bivariate_normal_cdf", x, y, rho)[()]
