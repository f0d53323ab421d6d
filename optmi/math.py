"""Distribution functions that work on numbers, on arrays, and on theta while a model is traced."""

from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.moments import symbols

__all__ = ["bivariate_normal_cdf", "normal_cdf"]


def normal_cdf(x: Any) -> Any:
    """The standard normal distribution function.

    In a Pyomo model it is written with built-in functions, to a relative error of 1e-12 in either tail.
    """
    return symbols.apply("normal_cdf", x)


def bivariate_normal_cdf(x: Any, y: Any, rho: Any) -> Any:
    """P(X <= x, Y <= y) for standard normal X and Y with correlation ``rho``.

    On numbers it is exact to rounding. In a Pyomo model it is a Gauss-Legendre sum, with an absolute error
    below 1e-9 for ``abs(rho) <= 0.999999``.
    """
    rho = symbols.lift(rho)
    if not isinstance(rho, symbols.Traced) and (np.abs(rho) > 1).any():
        raise InputError(
            f"rho must lie in [-1, 1], but reaches {rho.flat[np.abs(rho).argmax()]:g}. Narrow its range."
        )
    return symbols.apply("bivariate_normal_cdf", x, y, rho)[()]
