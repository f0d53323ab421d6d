"""The normal distribution functions in Pyomo's built-in functions, so that an exported file stands alone."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.formulations.functions import Share, horner, log1p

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
TAIL_NUMERATOR = (
    0.5,
    0.743047608967025,
    0.5424981125521117,
    0.24876946057783886,
    0.07769107419330587,
    0.016888498915900486,
    0.00250429323453276,
    0.0002338692588970687,
    1.0757143580701104e-05,
)
TAIL_DENOMINATOR = (
    1.0,
    2.28397977873837,
    2.407348427700818,
    1.5422966954660335,
    0.6647333876607658,
    0.20096604499240978,
    0.042919412230621456,
    0.006304296389608837,
    0.0005862232969193245,
    2.6964160253650273e-05,
)
QUANTILE_NUMERATOR = (
    1.4756646266356057,
    3.6733321255753335,
    3.7283661876407828,
    2.027395055883687,
    0.6467751560065697,
    0.12197123964633518,
    0.012842062068939161,
    0.0006726243480230007,
    1.4561549956244497e-05,
    9.017081267649765e-08,
)
QUANTILE_DENOMINATOR = (
    1.0,
    2.653317120215808,
    2.8678484063368224,
    1.653413432391665,
    0.5564783704658708,
    0.11038805430462392,
    0.01214504112947794,
    0.0006562250382379202,
    1.4455666245727964e-05,
    9.01704725517594e-08,
)
LARGEST_CORRELATION = 0.999999


def cdf(x: Any, share: Share) -> Any:
    """Phi(x), with a relative error of 2e-14 besides that of rounding x^2."""
    distance = share(pyo.Expr_if(x <= 0, -x, x))
    tail = share(pyo.exp(-0.5 * x * x) * _scaled_tail(distance))
    return pyo.Expr_if(x <= 0, tail, 1 - tail)


def log_cdf(x: Any, share: Share) -> Any:
    """log Phi(x), which stays finite where Phi(x) underflows."""
    log_tail = share(pyo.log(_scaled_tail(share(pyo.Expr_if(x <= 0, -x, x)))) - 0.5 * x * x)
    return pyo.Expr_if(x <= 0, log_tail, log1p(share(-pyo.exp(log_tail))))


def quantile(p: Any, share: Share) -> Any:
    """The inverse of Phi: u P(u) / Q(u) from the median, where u = sqrt(-2 log min(p, 1 - p)) - sqrt(log 4)."""
    u = share(pyo.sqrt(-2 * pyo.log(pyo.Expr_if(p <= 0.5, p, 1 - p))) - math.sqrt(math.log(4)))
    t = share(u * horner(QUANTILE_NUMERATOR, u) / horner(QUANTILE_DENOMINATOR, u))
    return pyo.Expr_if(p <= 0.5, -t, t)


def central(x: Any, share: Share) -> Any:
    """2 Phi(x) - 1 = tanh(x P(x^2) / Q(x^2)), with an absolute error of 6e-13. It is quicker than ``cdf``."""
    square = share(x * x)
    return pyo.tanh(x * horner(NUMERATOR, square) / horner(DENOMINATOR, square))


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


def _scaled_tail(t: Any) -> Any:
    """Phi(-t) exp(t^2 / 2), for t >= 0."""
    return horner(TAIL_NUMERATOR, t) / horner(TAIL_DENOMINATOR, t)
