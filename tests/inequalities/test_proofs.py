"""Proved ends, against enumeration, fine grids and the test itself."""

import itertools
import pickle

import numpy as np
import pytest

import optmi
from optmi.inequalities.methods import registry
from optmi.inequalities.proof.enclosed import EnclosedMoments
from optmi.moments.enclosure import Enclosure
from optmi.solvers.log import SolveLog
from tests.inequalities import examples
from tests.inequalities.plain_proofs import enumeration_error, linear_model, random_linear


def curved(w, theta):
    mean = np.exp(theta["a"] + theta["b"] * w["x"])
    return [(w["x"] == x) * gap for x in range(3) for gap in (mean - w["low"], w["high"] - mean)]


def curved_model(**options):
    return optmi.MomentInequalities(
        curved, examples.regression_data(), {"a": (-2, 2), "b": (-2, 2)}, **options
    )


def rowwise_model():
    rng = np.random.default_rng(1)
    x = rng.normal(size=60)
    y = np.tanh(0.7 * x) + rng.normal(size=60) / 3

    def moments(w, theta):
        gap = w["y"] - np.tanh(theta["a"] + theta["b"] * w["x"])
        return [side * gap * (sign * w["x"] > 0) + 0.03 for side in (-1, 1) for sign in (-1, 1)]

    return optmi.MomentInequalities(moments, {"x": x, "y": y}, {"a": (-2, 2), "b": (-2, 2)})


def said(result):
    return " ".join(str(result.summary()).split())


def accepted_on_a_grid(fit, lower, upper, count, **options):
    grid = itertools.product(*(np.linspace(low, high, count) for low, high in zip(lower, upper)))
    return np.array([theta for theta in grid if not fit.test(theta, **options).reject])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_linear_ends_are_those_of_trying_every_selection(seed):
    assert enumeration_error(seed) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "statistic"),
    [
        ("gms", "summax"),
        ("gms", "qlr"),
        ("rms", "qlr"),
        ("pa", None),
        ("sn", None),
        ("sn2s", None),
        ("eb2s", None),
    ],
)
def test_each_method_has_exact_ends_for_linear_moments(method, statistic):
    fit = linear_model(*random_linear(3, 2, 7)[:2]).fit(draws=200)
    options = {"method": method, "statistic": statistic}
    result = fit.project(**options)
    ends, searched = result.conf_int().to_numpy(), fit.project(**options, prove=False).conf_int().to_numpy()
    assert result.outer.to_numpy() == pytest.approx(ends, abs=1e-5)
    assert ((ends - searched) * [-1, 1] > -1e-5).all()
    assert not any(fit.test(end, **options).reject for pair in result.witnesses.values() for end in pair)
    assert "node" in set(result.solves.table["formulation"])


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
def test_a_node_exports_and_gives_its_end_on_each_solver(solver):
    model, options = linear_model(*random_linear(4, 2, 8)[:2]), {"method": "gms", "statistic": "max"}
    fit = model.fit(draws=100)
    ends = fit.project(**options).conf_int()
    node = fit.formulation("node", target="b1", side="upper", **options)
    assert node.solve(solver=solver).objective == pytest.approx(ends.loc["b1", "upper"], abs=1e-5)
    swapped = model.fit(draws=100, solver={"node": solver}).project(**options)
    assert swapped.conf_int().to_numpy() == pytest.approx(ends.to_numpy(), abs=1e-4)
    assert swapped.proved.all(axis=None)


CELLS = {
    "separable": (curved_model, {}, "gms", "mmm"),
    "max": (curved_model, {}, "gms", "max"),
    "normal draws": (curved_model, {"resampling": "normal"}, "gms", "mmm"),
    "equalities": (lambda: curved_model(equalities=lambda w, t: [w["x"] * t["b"] - 0.3]), {}, "gms", "mmm"),
    "row-wise": (rowwise_model, {}, "gms", "mmm"),
    "eb2s": (curved_model, {}, "eb2s", None),
    "sn2s": (curved_model, {}, "sn2s", None),
    "spur1": (curved_model, {}, "spur1", "mmm"),
}


@pytest.mark.parametrize("case", CELLS)
def test_a_cell_bounds_the_statistic_and_the_critical_value_at_each_of_its_points(case):
    declare, options, name, statistic = CELLS[case]
    fit, rng = declare().fit(draws=40, **options), np.random.default_rng(0)
    (method,) = fit._procedure(registry.request(name, statistic)).shared.parts
    centres, halves = rng.uniform(-0.2, 0.8, (2, 12)), 10 ** rng.uniform(-3, -0.3, (2, 12))
    cells = Enclosure.of(-np.inf, np.inf, centres, halves[:, :, None] * np.eye(2)[:, None], np.zeros((2, 12)))
    with np.errstate(all="ignore"):
        moments, tight = EnclosedMoments(method.sample)(cells), 0
        bounds = [moments.cell(at, -np.inf) for at in range(12)]
        bounds = [(method.score(cell.best, SolveLog()), method.ceiling(cell, SolveLog())) for cell in bounds]
    for (least, ceiling), centre, half in zip(bounds, centres.T, halves.T):
        for corner in [*itertools.product((-1, 1), repeat=2), *rng.uniform(-1, 1, (3, 2))]:
            test = fit.test(centre + half * corner, method=name, statistic=statistic)
            assert least <= test.statistic + 1e-9 and test.critical_value <= ceiling + 1e-9
        tight += ceiling < 1.5 * test.critical_value
    assert tight >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("declare", "method"), [(curved_model, "gms"), (rowwise_model, "gms"), (curved_model, "spur2")]
)
def test_a_proof_agrees_with_a_grid(declare, method):
    fit = declare().fit(draws=200 if method == "spur2" else 60)
    result = fit.project(method=method, prove=True)
    assert result.proved.all(axis=None) and "proved" in str(result.summary())
    (lower, upper), width = result.outer.to_numpy().T, np.ptp(result.outer.to_numpy(), axis=1)
    accepted = accepted_on_a_grid(fit, lower - 0.08 * width, upper + 0.08 * width, 36, method=method)
    assert (lower <= accepted).all() and (accepted <= upper).all()
    assert (np.ptp(accepted, axis=0) > 0.8 * width).all()


def test_a_proof_finds_a_narrow_far_island():
    def moments(w, theta):
        mean = theta["mu"] * (1 - np.exp(-(((theta["mu"] - 77.77) / 0.01) ** 2)))
        return [mean - w["low"], w["high"] - mean]

    fit = optmi.MomentInequalities(moments, examples.interval_data(), {"mu": (-100, 100)}).fit(draws=100)
    assert not fit.test([77.77], method="gms").reject
    assert fit.project(method="gms", prove=False).conf_int().loc["mu", "upper"] < 1
    result = fit.project(method="gms", prove=True)
    assert result.conf_int().loc["mu", "upper"] == pytest.approx(77.771, abs=1e-3)
    assert result.proved.all(axis=None)


@pytest.mark.parametrize(
    "moments", [examples.between, lambda w, t: examples.between(w, {"mu": np.sinh(t["mu"])})]
)
def test_an_empty_set_says_whether_it_is_proved(moments):
    fit = optmi.MomentInequalities(moments, examples.interval_data(-1), {"mu": (-5, 5)}).fit(draws=100)
    proved, searched = fit.project(method="gms"), fit.project(method="gms", prove=False)
    assert proved.empty and proved.proved.all(axis=None) and proved.outer.isna().all(axis=None)
    assert "That is proved" in said(proved) and "That is not proved" in said(searched)
    assert searched.outer.loc["mu"].tolist() == [-5, 5] and not searched.proved.any(axis=None)


@pytest.mark.slow
def test_a_spent_budget_leaves_valid_open_ends():
    fit = curved_model().fit(draws=60)
    short, whole = fit.project(method="gms", prove=True, budget=20), fit.project(method="gms", prove=True)
    assert not short.proved.all(axis=None) and "larger budget" in said(short)
    assert ((short.outer - whole.conf_int()) * [-1, 1] >= 0).all(axis=None)
    assert "outer upper" in str(short.summary())
    assert len(short.plot().collections) == 3  # the interval, and the gap on each side
    assert pickle.loads(pickle.dumps(short)).outer.equals(short.outer)


@pytest.mark.slow
def test_functions_of_theta_and_constraints_are_proved_too():
    fit = curved_model(constraints=lambda theta: [0.3 - theta["b"] - theta["a"] ** 2]).fit(draws=60)
    result = fit.project(method="gms", targets={"at 2": lambda t: np.exp(t["a"] + 2 * t["b"])}, prove=True)
    assert result.proved.all(axis=None)
    grid = [(a, b) for a, b in itertools.product(np.linspace(-0.5, 0.6, 45), repeat=2) if b + a * a <= 0.3]
    values = [np.exp(a + 2 * b) for a, b in grid if not fit.test([a, b], method="gms").reject]
    lower, upper = result.outer.loc["at 2"]
    assert lower <= min(values) and max(values) <= upper and np.ptp(values) > 0.7 * (upper - lower)


@pytest.mark.slow
def test_workers_do_not_change_a_proof():
    one, two = (
        curved_model().fit(draws=60, n_jobs=jobs).project(method="gms", prove=True) for jobs in (1, 2)
    )
    assert one.outer.equals(two.outer) and one.conf_int().equals(two.conf_int())


@pytest.mark.slow
def test_a_test_with_no_proof_says_why():
    result = curved_model().fit(draws=60).project(method="gms", statistic="aqlr", targets=["a"], prove=True)
    assert result.outer.loc["a"].tolist() == [-2, 2] and not result.proved.any(axis=None)
    assert any("correlations" in note for note in result.notes)
    own = (
        examples.interval_model()
        .fit(draws=60)
        .project(method="gms", selection=lambda xi: np.maximum(xi, 0), prove=True)
    )
    assert not own.proved.any(axis=None) and "your selection rule" in said(own)


def test_bad_requests_for_a_proof():
    with pytest.warns(optmi.OptmiWarning):
        moments = examples.untraceable(examples.between)
        fit = optmi.MomentInequalities(moments, examples.interval_data(), {"mu": (-5, 5)}).fit(draws=40)
        with pytest.raises(optmi.InputError, match="solved numerically, because"):
            fit.project(method="gms", prove=True)
    for options, words in [
        ({"prove": "yes"}, "prove"),
        ({"budget": 10}, "prove=True"),
        ({"prove": True, "budget": 0}, "budget"),
    ]:
        with pytest.raises(optmi.InputError, match=words):
            fit.project(method="gms", **options)
