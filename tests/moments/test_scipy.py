"""SciPy's functions on symbols, against SciPy on numbers: in arrays, in Pyomo, and in a solver's graph."""

import threading

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import special, stats

import optmi
from optmi.inputs.parameters import Box
from optmi.moments.expressions import Terms
from optmi.moments.tape import Untraceable
from optmi.moments.trace import trace_scalars
from optmi.solvers.reading.graph import Graph


def routes(function, point):
    """The values, Jacobian and first Hessian column of ``function(*point)``: from arrays, and from the Pyomo model."""
    point = np.array(point, dtype=float)
    box = Box.parse({f"p{at}": (value - 1, value + 1) for at, value in enumerate(point)})
    trace = trace_scalars(lambda t: list(function(*t.values())), box, point, [point])
    f, jacobian, hessian = trace.basis.derivatives(point, second=True)
    model = pyo.ConcreteModel()
    model.theta = pyo.Var(range(len(point)), initialize=dict(enumerate(point.tolist())))
    written = Terms(trace.basis, model, list(model.theta.values())).combinations(trace.stacked)
    x = casadi.SX.sym("x", len(point))
    whole, slopes = Graph(written, {id(var): at for at, var in model.theta.items()}, x).linearisation(x)
    graph = casadi.Function("f", [x], [whole, slopes, casadi.jacobian(slopes[:, 0], x)])
    values, *derivatives = (np.array(each) for each in graph(point))
    assert [pyo.value(each) for each in written] == pytest.approx(values[:, 0], rel=1e-11, abs=1e-300)
    return [trace.stacked @ each for each in (f, jacobian, hessian[:, 0])], [values[:, 0], *derivatives]


def assert_is_scipys(function, point):
    arrays, graph = routes(function, point)
    steps = 1e-6 * np.eye(len(point))
    slopes = np.transpose([(function(*(point + h)) - function(*(point - h))) / 2e-6 for h in steps])
    for values, jacobian, _ in (arrays, graph):
        assert values == pytest.approx(function(*point), rel=1e-9, abs=1e-12)
        assert jacobian == pytest.approx(slopes, rel=1e-5, abs=1e-7)
    assert arrays[2] == pytest.approx(graph[2], rel=1e-6, abs=1e-7)


SHAPES = dict.fromkeys(["norm", "logistic", "laplace", "cauchy", "gumbel_r", "gumbel_l", "expon"], 0)
SHAPES |= {"weibull_min": 1, "lognorm": 1}
METHODS = [(name, method) for name in SHAPES for method in ("cdf", "sf", "logcdf", "logsf", "ppf", "isf")]
METHODS += [("uniform", method) for method in ("cdf", "sf", "ppf")]


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_a_distribution_with_theta_in_every_argument(name, method):
    x = np.array([0.35, 0.5, 0.9] if method in ("ppf", "isf") or "log" in method else [-2, 0.35, 0.9, 4])
    call = getattr(getattr(stats, name), method)
    assert_is_scipys(
        lambda a, b, c, d: call(x * a, *[d][: SHAPES.get(name, 0)], loc=b, scale=c), [1.02, 0.2, 1.3, 1.7]
    )


@pytest.mark.parametrize("method", ["pdf", "logpdf"])
@pytest.mark.parametrize("name", [*SHAPES, "t", "gamma"])
def test_a_density_of_the_data(name, method):
    x = np.array([-1, 0.3, 2.5] if method == "pdf" else [0.3, 2.5])
    call = getattr(getattr(stats, name), method)
    assert_is_scipys(lambda c, d: call(x, *[d][: SHAPES.get(name, 1)], 0.1, c), [1.3, 1.7])


LINE = ["expit", "log_expit", "ndtr", "log_ndtr", "erf", "erfc", "erfcx", "exp10", "expm1", "softplus"]
UNIT = ["logit", "ndtri", "erfinv", "erfcinv", "entr", "log1p", "gammaln", "gamma"]


@pytest.mark.parametrize("name", LINE + UNIT)
def test_a_special_function(name):
    x = np.array([-3, -0.2, 0, 0.4, 2] if name in LINE else [0.01, 0.3, 0.5, 0.97])
    assert_is_scipys(lambda a: getattr(special, name)(a + x), [0.0])


@pytest.mark.parametrize("name", ["xlogy", "xlog1py", "betaln", "beta"])
def test_a_special_function_of_two_arguments(name):
    assert_is_scipys(lambda a, b: getattr(special, name)(a * np.array([0.3, 40]), b), [1.0, 0.6])


TAILS = {
    "ndtr": (special.ndtr, np.linspace(-37, 9, 93)),
    "odds": (lambda x: special.ndtr(-x) / special.ndtr(x), np.linspace(-12, 12, 13)),
    "inverse Mills ratio": (lambda x: stats.norm.pdf(x) / stats.norm.cdf(x), np.linspace(-12, 12, 13)),
    "log_ndtr": (special.log_ndtr, [-1e6, -300, -40, 9, 30]),
    "log of ndtr": (lambda x: np.log(special.ndtr(x)), [-37, -9]),
    "ndtri": (special.ndtri, [1e-100, 1e-20, 1e-3, 0.4999, 1 - 1e-12]),
    "expit": (special.expit, [-2000, -700, -40, 40, 2000]),
    "log of expit": (lambda x: np.log(special.expit(x)), [-700, -50]),
    "logit by hand": (lambda x: 1 / (1 + np.exp(-x)), [-2000, -50, 2000]),
    "logaddexp": (lambda x: np.logaddexp(1, x), [-1e12, -1000, 1000, 1e12]),
    "log1p": (np.log1p, [-1e-30, 1e-12, 1e30]),
    "expm1": (np.expm1, [-800, -1e-30, 1e-12, 300]),
    "erf": (special.erf, [-1e-20, 1e-5, 30]),
    "gammaln": (special.gammaln, [1e-30, 7, 1e9]),
    "minimum": (lambda x: np.minimum(x, 1e-3), [1e-30, 1e30]),
}


@pytest.mark.parametrize("name", TAILS)
def test_tails_keep_their_digits_and_have_finite_derivatives(name):
    function, x = TAILS[name][0], np.array(TAILS[name][1], dtype=float)
    with np.errstate(over="ignore"):
        expected = function(x)
    for values, *derivatives in routes(lambda a: function(a * x), [1.0]):
        assert values == pytest.approx(expected, rel=1e-10, abs=0)
        assert np.isfinite(derivatives).all()


def test_a_tail_beside_a_bivariate_probability_keeps_its_digits():
    both = lambda a: [optmi.math.bivariate_normal_cdf(a, 0, 0.3), 1 / special.ndtr(a)]  # noqa: E731
    assert routes(both, [-9])[1][0][1] == pytest.approx(1 / special.ndtr(-9), rel=1e-10)


def test_a_root_of_a_kink_has_no_slope_on_its_flat_side():
    assert_is_scipys(
        lambda a, b: np.maximum(np.array([-1, 2]) - a, 0) ** np.array([[b], [0.5]])[:, 0], [0.1, 0.7]
    )
    assert_is_scipys(lambda a: np.sqrt(np.maximum(np.array([-1, 2]) - a, 0)), [0.1])


@pytest.mark.parametrize("fails", [False, True])
def test_numpy_and_scipy_are_as_they_were_afterwards_and_for_other_threads(fails):
    def state():
        return np.array, np.asarray, stats.rv_continuous.cdf.__code__, special.logsumexp.__code__

    before, seen, box = state(), [], Box.parse({"a": (-1, 1)})

    def other():
        seen.append((stats.gamma.cdf(1.0, 1), special.logsumexp([0.0, 0.0]), np.array([1, 2], ndmin=2).sum()))

    def function(t):
        thread = threading.Thread(target=other)
        thread.start()
        thread.join()
        return [stats.norm.cdf(float(t["a"]) if fails else t["a"])]

    try:
        trace_scalars(function, box, box.centre, [])
    except Untraceable:
        assert fails
    assert state() == before
    assert seen[0] == pytest.approx((1 - np.exp(-1), np.log(2), 3))
