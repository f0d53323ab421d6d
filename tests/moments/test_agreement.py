"""Which traces are accepted, and what is said of the rest."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from optmi.inputs.data import Data
from optmi.inputs.parameters import Box
from optmi.moments.function import MomentFunction
from optmi.moments.tape import Untraceable
from optmi.moments.trace import trace_moments

RNG = np.random.default_rng(0)
DATA = Data({"x": RNG.normal(size=40), "y": RNG.normal(size=40), "year": RNG.integers(1990, 2020, 40)})
RANGES = [(-1, 2), (-1e4, 1e4), (0, 1e8), (-1e10, 1e10), (1e9, 1e9 + 1), (-1e-9, 3e-9)]


def traced(moments, limits=(0.1, 2)):
    box = Box.parse({"a": limits, "b": limits})
    function = MomentFunction({"moment": moments}, DATA, box, box.centre)
    return trace_moments(function, box.centre, box.probes(4))


HONEST = {
    "a trend in years": lambda w, t: (w["y"] - t["a"] - t["b"] * w["year"]) * w["year"],
    "a quartic in years": lambda w, t: (w["year"] - t["a"]) ** 4 - t["b"],
    "a squared residual": lambda w, t: (w["y"] - t["a"] + t["b"]) ** 2,
    "a probit in years": lambda w, t: stats.norm.cdf(t["a"] + t["b"] * w["year"]) - 0.5,
    "a log logit": lambda w, t: np.log(special.expit(t["a"] + t["b"] * w["x"])),
    "a log probit": lambda w, t: np.log(special.ndtr(t["a"] + t["b"] * w["x"])),
    "an exponential": lambda w, t: w["y"] * np.exp(t["a"] - t["b"] * w["year"]),
    "time stamps": lambda w, t: (1.7e9 + w["x"] + t["a"]) - (1.7e9 + w["y"]),
    "tiny units": lambda w, t: 1e-30 * special.expit(t["a"] * w["x"]),
    "a product of differences": lambda w, t: (
        (1e6 + w["x"] - np.exp(t["a"])) * (1 - np.tanh(t["b"] + 9 + w["y"] * 0))
    ),
    "a wave": lambda w, t: np.sin(t["a"] * w["year"] + t["b"]),
}


@pytest.mark.parametrize("limits", RANGES)
@pytest.mark.parametrize("name", HONEST)
def test_rounding_is_not_taken_for_disagreement(name, limits):
    assert traced(HONEST[name], limits).basis.smooth


@pytest.mark.parametrize("limits", RANGES[:4])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_wrong_trace_is_found_in_any_units_and_range(unit, limits):
    def moments(w, t):
        return unit * special.ndtr(t["a"] + (1.0 if isinstance(t["a"], float) else 1.001) * w["x"])

    with pytest.raises(Untraceable, match="differs from plain evaluation"):
        traced(moments, limits)


def test_a_power_that_would_cancel_is_left_as_a_product():
    moments = lambda w, t: (1e4 + w["x"] - 1e4 * np.exp(1e-5 * t["a"])) ** 4  # noqa: E731
    assert traced(moments).rows(np.ones(2))[:, 0] == pytest.approx(moments(DATA, {"a": 1.0}), rel=1e-6)


@pytest.mark.parametrize("kink", [abs, lambda x: np.clip(x, 0, 1), stats.laplace.pdf, stats.uniform.cdf])
def test_a_kink_in_theta_is_not_smooth_but_one_in_the_data_is(kink):
    assert not traced(lambda w, t: kink(w["x"] - t["a"])).basis.smooth
    assert traced(lambda w, t: kink(w["x"]) - t["a"]).basis.smooth


def filled(w, t):
    out = np.empty((40, 1))
    out[:, 0] = w["x"] - t["a"]
    return out


def one_entry(w, t):
    out = np.zeros(40)
    out[0] = t["a"]
    return out


def listed(w, t):
    return np.column_stack([w["x"], w["y"]]) @ [t["a"], t["b"]]


@pytest.mark.parametrize(
    ("moments", "cause", "remedy"),
    [
        (lambda w, t: w["x"] + max(t["a"], 1), "branches", "np.maximum"),
        (lambda w, t: (w["x"] <= t["a"]) - 0.5, "branches", "smoothed"),
        (lambda w, t: np.floor(w["x"] + t["a"]), "floor to theta, which jumps", "smoothed"),
        (lambda w, t: w["x"] + math.exp(t["a"]), "plain number", "math module"),
        (filled, "stores theta", "column_stack"),
        (one_entry, "stores theta", "column_stack"),
        (lambda w, t: special.expit(listed(w, t)), "expit to an array of objects", "np.array"),
        (lambda w, t: np.maximum(listed(w, t), 0), "branches", "np.array"),
        (lambda w, t: special.j0(w["x"] * t["a"]), "applies j0", "manual"),
        (lambda w, t: stats.gamma.cdf(w["x"], t["b"]), "cdf of scipy.stats' gamma", "formula"),
        (lambda w, t: stats.poisson.cdf(w["x"], t["b"]), "cdf of scipy.stats' poisson", "formula"),
        (lambda w, t: stats.expon.pdf(w["x"], t["b"]), "edge of its support", "formula"),
        (
            lambda w, t: w["x"] + stats.multivariate_normal.cdf([t["a"], 0], [0, 0]),
            "scipy.stats",
            "bivariate",
        ),
        (lambda w, t: stats.Normal(mu=t["a"]).cdf(w["x"]), "scipy.stats", "scipy.stats.norm"),
        (lambda w, t: w["x"] + integrate.quad(lambda u: u * t["a"], 0, 1)[0], "scipy.integrate", "nodes"),
        (lambda w, t: special.gammaln(w["x"] - t["a"]), "has no value", "positive"),
        (
            lambda w, t: special.ndtr((np.where(w["x"] > 0, np.inf, 0) - t["a"]) / t["b"]),
            "infinite",
            "finite",
        ),
        (lambda w, t: w["x"] + t["a"] * np.random.default_rng().normal(), "random numbers", "once"),
        (lambda w, t: w["x"] + (t["a"] if isinstance(t["a"], float) else 0), "differs", "type"),
    ],
)
def test_what_does_not_trace_has_its_cause_and_a_remedy(moments, cause, remedy):
    with pytest.raises(Untraceable, match=cause) as caught:
        traced(moments)
    assert remedy in caught.value.remedy


def test_the_notice_names_the_line_and_its_remedy_works():
    with pytest.raises(Untraceable) as caught:
        traced(filled)
    assert f"(line {filled.__code__.co_firstlineno + 2}, in filled)" in caught.value.notice("It", "")
    assert not traced(lambda w, t: special.expit(np.array(listed(w, t)))).basis.affine
