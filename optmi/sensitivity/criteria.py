"""The critical value cv(bias / sd), and what each criterion would pay in standard error for less bias."""

import math
from collections.abc import Callable

from scipy.special import ndtri

from optmi.errors import InputError
from optmi.inputs import checks

USUAL_BETA = 0.8  # the quantile of excess length that the paper reports

Rate = Callable[[float], float]
"""From bias / sd to the standard error that a criterion would give for one unit less of bias.

Each criterion is convex and increasing in both, so its optimum is the one point of the frontier with that slope.
"""


def level(alpha: float) -> float:
    """From one half on, more noise can shorten an interval, and the frontier no longer holds the best one."""
    if checks.level(alpha) >= 0.5:
        raise InputError(f"alpha must be below 0.5, not {alpha!r}. For 95%, use 0.05.")
    return float(alpha)


def upper_quantile(tail: float) -> float:
    """z(1 - tail)."""
    return -float(ndtri(tail))


def critical_value(ratio: float, alpha: float) -> float:
    """The 1 - alpha quantile of |N(ratio, 1)|."""
    return ratio + _margin(ratio, alpha)


def _margin(ratio: float, alpha: float) -> float:
    """cv less the ratio. The tails' sum is convex, so Newton's method climbs to it from any lower bound."""
    margin = max(upper_quantile(alpha), upper_quantile(alpha / 2) - ratio)
    for _ in range(50):
        far = min(margin + 2 * ratio, 40.0)  # past 40 the far tail is zero as a float
        tails = (math.erfc(margin / math.sqrt(2)) + math.erfc(far / math.sqrt(2))) / 2
        heights = math.exp(-(margin**2) / 2) + math.exp(-(far**2) / 2)
        step = (tails - alpha) * math.sqrt(2 * math.pi) / heights
        margin += step
        if abs(step) < 1e-9:
            break
    return margin


def for_length(alpha: float) -> Rate:
    """The rate of sd * cv(bias / sd), equation (9). The derivative of cv(t) is tanh(t cv(t))."""

    def rate(ratio: float) -> float:
        margin = _margin(ratio, alpha)
        slope = math.tanh(ratio * (ratio + margin))
        return slope / (margin + ratio * (1 - slope))

    return rate


def for_mse(ratio: float) -> float:
    """The rate of bias^2 + sd^2."""
    return ratio


def for_modulus(delta: float) -> Rate:
    """The rate of 2 bias + delta sd, whose least value is omega(delta)."""
    return lambda ratio: 2 / delta


def one_sided_delta(alpha: float, beta: float) -> float:
    """The delta at which the modulus is the beta quantile of a one-sided interval's excess length."""
    if not alpha < checks.number("beta", beta) < 1:
        raise InputError(f"beta must lie strictly between alpha and 1, not {beta!r}. The paper uses 0.8.")
    return upper_quantile(alpha) - upper_quantile(beta)
