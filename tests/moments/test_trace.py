"""The tracer against plain evaluation, and its derivatives against differences."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from scipy.special import softmax

import optmi
from optmi.inputs.data import Data
from optmi.inputs.parameters import Box
from optmi.math import bivariate_normal_cdf, normal_cdf
from optmi.moments.expressions import Terms
from optmi.moments.function import MomentFunction
from optmi.moments.trace import trace_moments, trace_scalars

RNG = np.random.default_rng(0)
DATA = Data({"x": RNG.normal(size=30), "y": RNG.normal(size=30), "d": RNG.integers(2, size=30)})
BOX = Box.parse({"a": (-1, 2), "b": (0.1, 0.9), "c": (3, 3)})
POINT = np.array([0.37, 0.62])


def traced(moments, probes=()):
    function = MomentFunction({"moment": moments}, DATA, BOX, BOX.centre)
    return function, trace_moments(function, BOX.centre, probes)


def in_pyomo(trace, box, point):
    model = pyo.ConcreteModel()
    model.theta = pyo.Var(
        box.free, bounds=lambda _, name: box.ranges[name], initialize=dict(zip(box.free, point))
    )
    terms = Terms(trace.basis, model, list(model.theta.values()))
    return np.array([[pyo.value(each) for each in terms.combinations(c)] for c in trace.coefficients]).T


def design(w):
    return np.column_stack([np.ones(30), w["x"]])


def accumulate(w, t):
    total = np.zeros(30)
    total += t["a"] * w["x"]
    total -= t["b"]
    total[w["d"] == 1] = 2.0
    return total


IDIOMS = {
    "matmul with an array": lambda w, t: (
        design(w) * (w["y"] - design(w) @ np.array([t["a"], t["b"]]))[:, None]
    ),
    "matmul with a list": lambda w, t: np.exp(design(w) @ [t["a"], t["b"]]) - w["y"],
    "dot": lambda w, t: normal_cdf(np.dot(design(w), np.array(list(t.values()))[:2])),
    "stack": lambda w, t: np.stack([t["a"] - w["x"], w["y"]], axis=1) @ np.array([[1.0, 2], [3, 4]]),
    "transpose": lambda w, t: np.array([t["a"] - w["x"], w["y"] * t["b"]]).T,
    "vstack": lambda w, t: np.vstack([t["a"] - w["x"], w["y"] * t["b"]]).T,
    "c_": lambda w, t: np.c_[t["a"] - w["x"], w["y"] * t["b"]],
    "where": lambda w, t: {"m": np.where(w["d"] == 1, np.log(t["b"] + w["d"]), w["x"] / t["b"])},
    "mean": lambda w, t: [(u := np.exp(t["a"] * w["x"])) - u.mean(), u / np.sum(u)],
    "powers": lambda w, t: [
        (w["x"] - t["a"]) ** 2,
        np.sqrt(t["b"]) + w["x"],
        w["d"] ** t["b"],
        t["b"] ** w["d"],
    ],
    "lookup": lambda w, t: np.array([t["a"], t["b"]])[w["d"].astype(int)] - w["y"],
    "scipy": lambda w, t: [
        special.expit(t["a"] * w["x"]),
        special.erf(t["b"] - w["d"]),
        np.log1p(t["b"]) + w["x"],
    ],
    "bivariate": lambda w, t: bivariate_normal_cdf(t["a"] * w["d"], w["x"] - t["a"], t["b"]) - w["y"],
    "einsum": lambda w, t: np.einsum("ij,i->ij", design(w), w["y"] - t["a"]),
    "outer": lambda w, t: np.outer(w["x"], [t["a"], t["b"]]) + np.tan(t["b"]) * np.arccos(t["b"]),
    "in place": accumulate,
    "builtin sum": lambda w, t: sum(t[name] * w[column] for name, column in zip("abc", "xyd")),
    "full": lambda w, t: np.full(30, t["a"]) - w["x"],
    "a ufunc of X @ b": lambda w, t: special.expit(design(w) @ np.array([t["a"], t["b"]])),
    "asarray of floats": lambda w, t: special.ndtr(design(w) @ np.asarray([t["a"], t["b"]], dtype=float)),
    "a frame times b": lambda w, t: special.ndtr(pd.DataFrame(design(w)).to_numpy() @ np.array([t["a"], 1])),
    "a method of objects": lambda w, t: np.array([t["a"], t["b"]]).tolist()[1] * w["x"],
    "batched matmul": lambda w, t: np.stack([design(w), design(w) ** 2], axis=1) @ np.array([t["a"], t["b"]]),
    "kinks": lambda w, t: [
        abs(w["x"] - t["a"]),
        np.maximum(w["x"] * t["b"], t["a"]),
        np.minimum(0, w["x"] + t["a"]) ** 2,
        np.clip(w["x"], -t["a"], t["b"]),
        (w["x"] * t["a"]).clip(min=0.1),
        w["x"].clip(None, t["b"]),
        np.clip(t["a"] + w["x"], np.where(w["d"] > 0, -np.inf, 0), np.inf),
        np.max(design(w) * t["a"] - t["b"], axis=1),
        np.min(w["x"] * t["a"] + w["y"]) + w["x"],
    ],
    "a root of a kink": lambda w, t: [
        np.sqrt(np.maximum(w["x"] - t["a"], 0)),
        np.maximum(w["x"] - t["a"], 0) ** t["b"],
        (t["a"] * w["d"]) ** t["b"],
    ],
    "logits by hand": lambda w, t: [
        1 / (2 + 3 * np.exp(t["a"] * w["x"])),
        np.log(2 + 3 * np.exp(t["a"] * w["x"])),
        np.log1p(np.exp(t["a"] - w["x"])),
        np.log(3 * special.expit(t["a"] - w["x"])),
        np.log(special.erfc(t["a"] - w["x"])),
        np.logaddexp(t["a"] * w["x"], t["b"]),
    ],
    "hyperbolic": lambda w, t: [
        np.arccosh(1 + t["a"] + w["d"]) + np.arctanh(t["b"]) + np.arcsinh(t["a"] * w["x"]),
        np.sinh(t["b"]) + np.hypot(t["a"], w["x"]) + special.boxcox(t["b"], w["d"] / 2),
    ],
    "softmax": lambda w, t: softmax(np.outer(w["x"], [t["a"], t["b"], 0]), axis=1),
    "logsumexp": lambda w, t: [
        special.logsumexp([t["a"] * w["x"], w["y"], t["b"] + w["d"]], axis=0),
        special.logsumexp(t["a"] * w["x"][:5], b=[1, 0, 2, 1, 3]) + w["y"],
        np.logaddexp.reduce(design(w) * t["a"], axis=1),
    ],
    "ordered probit": lambda w, t: special.ndtr(np.where(w["d"] > 0, np.inf, 1.0) - t["a"] * w["x"]),
    "order statistics": lambda w, t: special.betainc(
        1 + w["d"], 3 - 2 * w["d"], special.ndtr(t["a"] + w["x"])
    ),
    "a frozen distribution": lambda w, t: stats.norm(t["a"], scale=t["b"]).sf(w["x"]),
    "infinite limits": lambda w, t: stats.norm.cdf(np.where(w["d"] > 0, np.inf, w["x"]), t["a"], t["b"]),
    "counts": lambda w, t: [
        stats.poisson.pmf(3 * w["d"], np.exp(t["a"] * w["x"])),
        stats.binom.logpmf(2 * w["d"], n=2, p=t["b"]),
        stats.bernoulli(t["b"]).pmf(w["d"]),
    ],
}


@pytest.mark.parametrize("name", IDIOMS)
def test_ordinary_numpy_traces_with_exact_derivatives(name):
    function, trace = traced(IDIOMS[name])
    assert trace.rows(POINT) == pytest.approx(function.rows(POINT), abs=1e-12)
    assert in_pyomo(trace, BOX, POINT) == pytest.approx(function.rows(POINT), abs=1e-9)
    _, jacobian, hessian = trace.basis.derivatives(POINT, second=True)
    for at, step in enumerate(1e-6 * np.eye(2)):
        slope = (function.rows(POINT + step) - function.rows(POINT - step)).T.ravel() / 2e-6
        assert trace.stacked @ jacobian[:, at] == pytest.approx(slope, abs=1e-6)
        curve = (trace.basis.derivatives(POINT + step)[1] - trace.basis.derivatives(POINT - step)[1]) / 2e-6
        assert hessian[:, at] == pytest.approx(curve, abs=1e-5, rel=1e-6)


@pytest.mark.parametrize("name", IDIOMS)
def test_terms_that_are_recorded_in_blocks_are_those_recorded_one_by_one(name, monkeypatch):
    function, singly = traced(IDIOMS[name])
    monkeypatch.setattr("optmi.moments.symbolic.identities.BLOCK", 10)
    _, trace = traced(IDIOMS[name])
    assert trace.rows(POINT) == pytest.approx(function.rows(POINT), abs=1e-12)
    assert [each.operation for each in trace.basis.layers] == [each.operation for each in singly.basis.layers]


def test_a_block_reuses_the_terms_of_an_earlier_one(monkeypatch):
    monkeypatch.setattr("optmi.moments.symbolic.identities.BLOCK", 10)
    _, trace = traced(lambda w, t: [np.exp(t["a"] * w["x"]), np.exp(t["a"] * w["x"][::-1])])
    assert trace.basis.size == 3 + 30


@pytest.mark.parametrize("power", [lambda w, t: w["d"] ** t["a"], lambda w, t: (t["b"] * w["d"]) ** t["a"]])
def test_zero_to_the_power_zero_is_one(power):
    _, trace = traced(lambda w, t: [power(w, t)], [np.array([0.0, 0.5])])
    assert trace.rows(np.array([0.0, 0.5])) == pytest.approx(np.ones((30, 1)))
    assert ((trace.rows(POINT)[:, 0] == 0) == (DATA["d"] == 0)).all()


UNARY = [np.tanh, np.sin, np.cos, np.arctan, np.square, np.negative, normal_cdf, lambda x: np.exp(np.tanh(x))]
UNARY += [lambda x: np.log(1 + x * x), lambda x: np.sqrt(2 + np.sin(x)), lambda x: np.mean(x), lambda x: x**3]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    lambda x, y: x / (1 + y**2),
    lambda x, y: np.where(DATA["d"] > 0, x, y),
]
LEAVES = (
    [lambda w, t, c=c: w[c] for c in "xyd"] + [lambda w, t, p=p: t[p] for p in "abc"] + [lambda w, t: 0.5]
)
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(lambda f, x: lambda w, t: f(x(w, t)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, x, y: lambda w, t: f(x(w, t), y(w, t)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(EXPRESSIONS, st.floats(-1, 2), st.floats(0.1, 0.9))
def test_random_expressions_equal_plain_evaluation(expression, a, b):
    _, trace = traced(lambda w, t: [expression(w, t) + w["y"]])
    plain = np.broadcast_to(expression(DATA, {"a": a, "b": b, "c": 3.0}) + DATA["y"], 30)[:, None]
    assume(np.abs(plain).max() < 1e4)
    assert trace.rows(np.array([a, b])) == pytest.approx(plain, abs=1e-8)
    assert in_pyomo(trace, BOX, [a, b]) == pytest.approx(plain, abs=1e-7)


def test_equal_rows_share_one_term():
    assert traced(lambda w, t: np.exp(t["a"] * w["d"] + t["b"]))[1].basis.size == 3 + 2
    assert traced(lambda w, t: (w["x"] - t["a"]) ** 2)[1].basis.size == 3 + 1
    assert traced(lambda w, t: np.exp(t["a"] * w["x"]))[1].basis.size == 3 + 30


def test_normal_cdf_in_pyomo_is_accurate_on_the_whole_line():
    x, box = np.concatenate([np.linspace(-12, 12, 481), [-1e6, 1e6]]), Box.parse({"a": (-1, 1)})
    trace = trace_scalars(lambda t: list(normal_cdf(t["a"] + x)), box, box.centre, [])
    assert in_pyomo(trace, box, [0.0])[0] == pytest.approx(stats.norm.cdf(x), abs=1e-12)


@pytest.mark.parametrize("rho", [-0.999999, -0.95, 0.0, 0.3, 0.85, 0.99, 0.9999, 0.999999])
def test_bivariate_normal_cdf_against_quadrature(rho):
    def plain(x, y):
        root = np.sqrt(1 - rho**2)
        edges = [edge for k in (-8, 0, 8) if rho and -9 < (edge := (y + k * root) / rho) < x]
        density = lambda u: np.exp(-u * u / 2) * special.ndtr((y - rho * u) / root) / np.sqrt(2 * np.pi)  # noqa: E731
        return integrate.quad(density, -9, x, points=edges or None, epsabs=1e-13)[0]

    pairs = [(x, y) for x in (-3, -0.4, 0, 0.7, 2) for y in (x, -x, x + 0.003, x - 0.05, 0, 1.5)]
    expected = [plain(x, y) for x, y in pairs]
    assert bivariate_normal_cdf(*np.transpose(pairs), rho) == pytest.approx(expected, abs=1e-11)
    box = Box.parse({"rho": (-abs(rho) - 1e-12, abs(rho) + 1e-12)})
    trace = trace_scalars(
        lambda t: [bivariate_normal_cdf(x, y, t["rho"]) for x, y in pairs], box, box.centre, []
    )
    assert in_pyomo(trace, box, [rho])[0] == pytest.approx(expected, abs=1e-9)


def test_bivariate_normal_cdf_at_its_limits():
    assert bivariate_normal_cdf(0.3, [1.0, np.inf, -np.inf], [1.0, 0.5, 0.5]) == pytest.approx(
        [0.6179114222] * 2 + [0]
    )
    with pytest.raises(optmi.InputError, match="rho"):
        bivariate_normal_cdf(0, 0, 1.2)
