"""What the functions of ``scipy.special`` do to symbols."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from optmi.inputs.limits import MAX_TRIALS
from optmi.moments.symbolic.symbols import Traced, apply, fold, lift, power
from optmi.moments.tape import Untraceable


def betainc(a: Any, b: Any, x: Any) -> Any:
    """For whole a and b, the chance of at least a successes in a + b - 1 trials."""
    if any(isinstance(shape, Traced) or (shape % 1).any() or (shape < 1).any() for shape in (a, b)):
        raise Untraceable(
            "it applies betainc with shapes that depend on theta or are not whole numbers",
            "Only positive whole shapes trace, as for an order statistic.",
        )
    trials = a + b - 1
    if trials.max() > MAX_TRIALS:
        raise Untraceable(f"it applies betainc with shapes that sum to more than {MAX_TRIALS + 1}")
    total = 0.0
    for successes in range(int(a.min()), int(trials.max()) + 1):
        ways = special.comb(trials, successes) * (successes >= a)
        failures = np.maximum(trials - successes, 0)
        total += ways * apply("product", apply("power", x, successes), apply("power", 1 - x, failures))
    return total


def times_log(x: Any, log: Callable[[Any], Any], y: Any) -> Any:
    """x log(y), which is 0 wherever x is."""
    return x * log(y if isinstance(x, Traced) else np.where(x == 0, 1.0, y))


def boxcox(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Traced):
        raise Untraceable(
            "it applies boxcox with an exponent that depends on theta, which is 0 / 0 at zero",
            "If the exponent's range leaves out zero, write np.expm1(exponent * np.log(x)) / exponent.",
        )
    return np.where(exponent == 0, np.log(x), np.expm1(exponent * np.log(x)) / exponent)


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    return fold(np.logaddexp, a if b is None else a + np.log(b), axis, keepdims)


def log_softmax(x: Any, axis: Any = None) -> Any:
    return x - logsumexp(x, axis, keepdims=True)


def log_gamma(x: Any) -> Any:
    return apply("log_gamma", x)


def log_beta(a: Any, b: Any) -> Any:
    return log_gamma(a) + log_gamma(b) - log_gamma(a + b)


UFUNCS: dict[str, Callable[..., Any]] = {
    "expit": lambda x: apply("expit", x),
    "log_expit": lambda x: -np.logaddexp(0.0, -x),
    "logit": lambda x: np.log(x) - np.log(1 - x),
    "ndtr": lambda x: apply("normal_cdf", x),
    "log_ndtr": lambda x: apply("log_normal_cdf", x),
    "ndtri": lambda p: apply("normal_quantile", p),
    "erf": lambda x: apply("erf", x),
    "erfc": lambda x: 2 * special.ndtr(-math.sqrt(2) * x),
    "erfcx": lambda x: 2 * np.exp(x * x + special.log_ndtr(-math.sqrt(2) * x)),
    "erfinv": lambda x: special.ndtri((1 + x) / 2) / math.sqrt(2),
    "erfcinv": lambda x: -special.ndtri(x / 2) / math.sqrt(2),
    "exp10": lambda x: power(10.0, x),
    "xlogy": lambda x, y: times_log(x, np.log, y),
    "xlog1py": lambda x, y: times_log(x, np.log1p, y),
    "entr": lambda x: -x * np.log(x),
    "boxcox": boxcox,
    "gammaln": log_gamma,
    "loggamma": log_gamma,
    "gamma": lambda x: np.exp(log_gamma(x)),
    "betaln": log_beta,
    "beta": lambda a, b: np.exp(log_beta(a, b)),
    "betainc": betainc,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "logsumexp": lambda a, *args, **options: logsumexp(lift(a), *args, **options),
    "log_softmax": lambda x, axis=None: log_softmax(lift(x), axis),
    "softmax": lambda x, axis=None: np.exp(log_softmax(lift(x), axis)),
}
"""These are not ufuncs, so they reach their rules by ``diversion``."""
