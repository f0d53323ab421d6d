"""What the distributions of ``scipy.stats`` do to symbols."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from optmi.moments.symbolic.symbols import Traced, lift
from optmi.moments.tape import Untraceable

CONTINUOUS_METHODS = ("cdf", "sf", "logcdf", "logsf", "pdf", "logpdf", "ppf", "isf")
DISCRETE_METHODS = ("cdf", "sf", "logcdf", "logsf", "pmf", "logpmf", "ppf", "isf")

_BELOW = {"cdf": 0.0, "sf": 1.0, "logcdf": -np.inf, "logsf": 0.0, "pdf": 0.0, "logpdf": -np.inf}
_ABOVE = {"cdf": 1.0, "sf": 0.0, "logcdf": 0.0, "logsf": -np.inf, "pdf": 0.0, "logpdf": -np.inf}
_JUST_POSITIVE = 1e-150  # its log, and one over its square, are finite


class Family:
    """A distribution with location 0 and scale 1. Its shapes are the arguments of ``__init__``, by SciPy's names."""

    positive = False  # whether it lives on the positive half line
    from_zero = False  # and whether its formulas then hold at 0 too

    def cdf(self, z: Any) -> Any:
        raise NotImplementedError

    def sf(self, z: Any) -> Any:
        raise NotImplementedError

    def logpdf(self, z: Any) -> Any:
        raise NotImplementedError

    def ppf(self, q: Any) -> Any:
        raise NotImplementedError

    def logcdf(self, z: Any) -> Any:
        return np.log(self.cdf(z))

    def logsf(self, z: Any) -> Any:
        return np.log(self.sf(z))

    def pdf(self, z: Any) -> Any:
        return np.exp(self.logpdf(z))

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - q)


class Symmetric(Family):
    def sf(self, z: Any) -> Any:
        return self.cdf(-z)

    def logsf(self, z: Any) -> Any:
        return self.logcdf(-z)

    def isf(self, q: Any) -> Any:
        return -self.ppf(q)


class Normal(Symmetric):
    cdf, logcdf, ppf = special.ndtr, special.log_ndtr, special.ndtri

    def logpdf(self, z: Any) -> Any:
        return -(np.power(z, 2) + math.log(2 * math.pi)) / 2


class Logistic(Symmetric):
    cdf, logcdf, ppf = special.expit, special.log_expit, special.logit

    def logpdf(self, z: Any) -> Any:
        return special.log_expit(z) + special.log_expit(-z)


class Laplace(Symmetric):
    def cdf(self, z: Any) -> Any:
        return (np.exp(np.minimum(z, 0)) - np.expm1(-np.maximum(z, 0))) / 2

    def logpdf(self, z: Any) -> Any:
        return -abs(z) - math.log(2)

    def ppf(self, q: Any) -> Any:
        return np.log(2 * np.minimum(q, 0.5)) - np.log(2 * np.minimum(1 - q, 0.5))


class Cauchy(Symmetric):
    def cdf(self, z: Any) -> Any:
        return 0.5 + np.arctan(z) / math.pi

    def logpdf(self, z: Any) -> Any:
        return -np.log(math.pi * (1 + z * z))

    def ppf(self, q: Any) -> Any:
        return np.tan(math.pi * (q - 0.5))


class Student(Symmetric):
    def __init__(self, df: Any) -> None:
        self.df = df

    def logpdf(self, z: Any) -> Any:
        df = self.df
        return -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(z * z / df)


class Gumbel(Family):
    def cdf(self, z: Any) -> Any:
        return np.exp(self.logcdf(z))

    def logcdf(self, z: Any) -> Any:
        return -np.exp(-z)

    def sf(self, z: Any) -> Any:
        return -np.expm1(self.logcdf(z))

    def logpdf(self, z: Any) -> Any:
        return -z - np.exp(-z)

    def ppf(self, q: Any) -> Any:
        return -np.log(-np.log(q))


class Hazard(Family):
    """A distribution given by ``logsf``, which is minus its cumulative hazard."""

    def cdf(self, z: Any) -> Any:
        return -np.expm1(self.logsf(z))

    def sf(self, z: Any) -> Any:
        return np.exp(self.logsf(z))


class LeftGumbel(Hazard):
    def logsf(self, z: Any) -> Any:
        return -np.exp(z)

    def logpdf(self, z: Any) -> Any:
        return z - np.exp(z)

    def ppf(self, q: Any) -> Any:
        return np.log(-np.log1p(-q))


class Exponential(Hazard):
    positive = from_zero = True

    def logsf(self, z: Any) -> Any:
        return -z

    def logpdf(self, z: Any) -> Any:
        return -z

    def ppf(self, q: Any) -> Any:
        return -np.log1p(-q)


class Weibull(Hazard):
    positive = True

    def __init__(self, c: Any) -> None:
        self.c = c

    def logsf(self, z: Any) -> Any:
        return -(z**self.c)

    def logpdf(self, z: Any) -> Any:
        return np.log(self.c) + (self.c - 1) * np.log(z) - z**self.c

    def ppf(self, q: Any) -> Any:
        return (-np.log1p(-q)) ** (1 / self.c)


class Lognormal(Family):
    positive = True

    def __init__(self, s: Any) -> None:
        self.s = s

    def cdf(self, z: Any) -> Any:
        return special.ndtr(np.log(z) / self.s)

    def sf(self, z: Any) -> Any:
        return special.ndtr(-np.log(z) / self.s)

    def logpdf(self, z: Any) -> Any:
        return Normal().logpdf(np.log(z) / self.s) - np.log(z) - np.log(self.s)

    def ppf(self, q: Any) -> Any:
        return np.exp(self.s * special.ndtri(q))


class Gamma(Family):
    positive = True

    def __init__(self, a: Any) -> None:
        self.a = a

    def logpdf(self, z: Any) -> Any:
        return (self.a - 1) * np.log(z) - z - special.gammaln(self.a)


class Uniform(Family):
    def cdf(self, z: Any) -> Any:
        return np.clip(z, 0, 1)

    def sf(self, z: Any) -> Any:
        return np.clip(1 - z, 0, 1)

    def ppf(self, q: Any) -> Any:
        return q


FAMILIES: dict[str, type[Family]] = {
    "norm": Normal,
    "logistic": Logistic,
    "laplace": Laplace,
    "cauchy": Cauchy,
    "t": Student,
    "gumbel_r": Gumbel,
    "gumbel_l": LeftGumbel,
    "expon": Exponential,
    "weibull_min": Weibull,
    "lognorm": Lognormal,
    "gamma": Gamma,
    "uniform": Uniform,
}
MASSES: dict[str, Callable[..., Any]] = {
    "poisson": lambda k, mu: special.xlogy(k, mu) - mu - special.gammaln(k + 1),
    "bernoulli": lambda k, p: MASSES["binom"](k, 1.0, p),
    "binom": lambda k, n, p: np.log(special.comb(n, k)) + special.xlogy(k, p) + special.xlog1py(n - k, -p),
}
"""The log of each discrete distribution's mass at a count k."""


def continuous(method: str, distribution: Any, *args: Any, **options: Any) -> Any:
    """``distribution.method(x, *shapes, loc, scale)``."""
    x, shapes, loc, scale = _arguments(distribution, args, options)
    try:
        if _name(distribution) not in FAMILIES:
            raise NotImplementedError
        family = FAMILIES[distribution.name](*shapes)
        if method in ("ppf", "isf"):
            return loc + scale * getattr(family, method)(x)
        return _at(family, method, x, loc, scale)
    except NotImplementedError:
        raise _no_rule(distribution, method) from None


def discrete(method: str, distribution: Any, *args: Any, **options: Any) -> Any:
    """``distribution.method(k, *shapes, loc)``."""
    k, shapes, loc, _ = _arguments(distribution, args, options)
    if _name(distribution) not in MASSES or method not in ("pmf", "logpmf") or isinstance(k - loc, Traced):
        raise _no_rule(distribution, method)
    found = MASSES[distribution.name](k - loc, *shapes)
    return found if method == "logpmf" else np.exp(found)


def _at(family: Family, method: str, x: Any, loc: Any, scale: Any) -> Any:
    """A method at (x - loc) / scale. Where the data alone put x outside the support, it is a constant."""
    below = above = np.False_
    if not isinstance(x, Traced):
        below, above = x == -np.inf, x == np.inf
        if family.positive and not isinstance(loc, Traced):
            below = x < loc if family.from_zero else x <= loc
    gap = np.where(below | above, 1.0, x - loc)
    z = gap / scale
    if family.positive and isinstance(gap, Traced):
        if method in ("pdf", "logpdf"):
            raise Untraceable(
                "theta may carry a density's argument across the edge of its support, where it can jump",
                "If the argument stays inside the support, write out the density's formula.",
            )
        z = np.maximum(z, _JUST_POSITIVE)
    found = getattr(family, method)(z)
    if method == "pdf":
        found = found / scale
    elif method == "logpdf":
        found = found - np.log(scale)
    return np.where(below, _BELOW[method], np.where(above, _ABOVE[method], found))


def _arguments(distribution: Any, args: Any, options: dict[str, Any]) -> tuple[Any, list[Any], Any, Any]:
    """The point, shapes, location and scale, however they were passed."""
    shapes = (distribution.shapes or "").replace(",", " ").split()
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(["x", *shapes, "loc", "scale"], args))}
    given |= {"x" if name in ("k", "q") and name not in shapes else name: v for name, v in options.items()}
    return lift(given["x"]), [lift(given[name]) for name in shapes], lift(given["loc"]), lift(given["scale"])


def _name(distribution: Any) -> str | None:
    """Its name in SciPy. A user's own class may take any name, so it has none."""
    return distribution.name if type(distribution).__module__.startswith("scipy.") else None


def _no_rule(distribution: Any, method: str) -> Untraceable:
    return Untraceable(
        f"it applies the {method} of scipy.stats' {distribution.name} to theta, which has no expression here",
        "Write out its formula, if it has one. The manual's page on moment functions lists what traces.",
    )
