"""The Pyomo models: they are what named solvers solve, and other software gets our numbers from their files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmi
from optmi import GMM
from tests import elsewhere
from tests.gmm.plain_gmm import CARD, FORMULA, START, Plain, exponential, linear, opaque, simulated


@pytest.fixture(scope="module")
def curved():
    return GMM(exponential, simulated(60), START, obs_weights="w")


@pytest.mark.parametrize("step", [1, 2])
def test_the_criterion_on_card_solves_elsewhere(card, step, tmp_path):
    model = GMM.from_formula(CARD, card)
    formulation, expected = model.fit().formulation("criterion", step=step), model.fit(steps=step).objective
    assert formulation.kind == "QP" and f"{expected:.10g}" in formulation.description
    assert elsewhere.objective(formulation, tmp_path) == pytest.approx(expected, rel=1e-6)
    formulation.write(tmp_path / "criterion.nl")
    assert elsewhere.pounce(tmp_path / "criterion.nl") == pytest.approx(expected, rel=1e-6)
    table = optmi.compare_solvers(formulation, ["highs", "ipopt", "closed-form", "newton"])
    assert_allclose(table["objective"], expected, rtol=1e-7)


def test_a_non_linear_criterion_solves_elsewhere(curved, tmp_path):
    fit = curved.fit()
    formulation = fit.formulation("criterion")
    assert elsewhere.objective(formulation, tmp_path) == pytest.approx(fit.j_test().statistic, rel=1e-6)
    for solver in ("ipopt", "newton"):
        assert formulation.solve(solver).values["theta[b]"] == pytest.approx(fit.params["b"], rel=1e-6)


def test_the_criterion_of_a_draw(frame, tmp_path):
    fit = GMM.from_formula(FORMULA, frame).fit()
    found = fit.formulation("criterion", draw=3).solve("highs").values["theta[e]"]
    assert found == pytest.approx(fit.bootstrap(draws=5).estimates.loc[3, "e"], rel=1e-7)
    rows, plain = (
        np.random.default_rng(0).integers(200, size=(2, 200)),
        Plain(linear, frame, ("Intercept", "x", "e"), two_stage=True),
    )
    plain.shift, counts = plain.mean(plain.fit(2)[0], np.ones(200)), np.bincount(rows[1], minlength=200)
    theta, W = plain.fit(2, counts)
    formulation = fit.bootstrap(method="hall-horowitz", resamples=rows).formulation("criterion", draw=1)
    expected = 200 * plain.mean(theta, counts) @ W @ plain.mean(theta, counts)
    assert elsewhere.objective(formulation, tmp_path) == pytest.approx(expected, rel=1e-6)


def test_empirical_likelihood_solves_elsewhere(curved, tmp_path):
    fit = curved.fit()
    mass = 60 * fit.bootstrap(method="brown-newey").probabilities
    formulation = fit.formulation("empirical-likelihood")
    assert elsewhere.objective(formulation, tmp_path) == pytest.approx(-np.log(mass).sum(), rel=1e-6)
    for solver in ("ipopt", "newton"):
        assert_allclose(formulation.solve(solver).arrays["mass"], mass, rtol=1e-6)


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
def test_a_named_solver_gets_every_linear_solve(card, solver):
    model = GMM.from_formula(CARD, card)
    named, usual = (model.fit(solver=each).bootstrap(draws=5) for each in (solver, "auto"))
    assert_allclose(named.statistics, usual.statistics, atol=1e-5)
    assert named.solves.table.to_numpy().tolist() == [["criterion", solver, 12, 0]]
    assert usual.solves.table.to_numpy().tolist() == [["criterion", "closed-form", 12, 0]]


def test_ipopt_gets_every_non_linear_solve(curved):
    named, usual = (
        curved.fit(solver=s, starts=1).bootstrap(method="brown-newey", draws=4) for s in ("ipopt", "auto")
    )
    assert_allclose(named.statistics, usual.statistics, atol=1e-5)
    assert set(named.solves.table["solver"]) == {"ipopt"} and named.solves.failures.empty
    assert set(usual.solves.table["solver"]) == {"newton"}


def test_a_solver_that_stops_early_is_caught(curved):
    fit = curved.fit(solver=optmi.Solver("slsqp", ftol=10.0), starts=1)
    assert_allclose(fit.params, curved.fit().params, rtol=1e-5)
    assert len(fit.solves.failures)


def test_an_edit_is_obeyed_and_leaves_the_fit_alone(frame):
    model = GMM.from_formula(FORMULA, frame)
    fit = model.fit(steps=1)
    formulation = fit.formulation("criterion")
    formulation.model.theta["e"].fix(1.0)
    restricted = GMM.from_formula(FORMULA, frame, bounds={"e": (1, 1)}).fit(steps=1)
    assert formulation.solve().objective == pytest.approx(restricted.objective, rel=1e-7)
    with pytest.raises(optmi.SolverError, match="edited"):
        formulation.solve("closed-form")
    assert fit.formulation("criterion").solve("closed-form").objective == pytest.approx(fit.objective)


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
def test_unsuitable_solvers_and_unknown_names(curved, frame):
    for model, solver in ((curved, "highs"), (curved, "closed-form"), (GMM(opaque, frame, START), "ipopt")):
        with pytest.raises(optmi.SolverError, match=r"Use .*'(ipopt|newton)'"):
            model.fit(solver=solver).params  # noqa: B018
    fit = curved.fit(starts=1)
    assert fit.formulations == ("criterion", "empirical-likelihood")
    for name, keywords, message in (
        ("criteria", {}, "Did you mean 'criterion'"),
        ("criterion", {"steps": 1}, "Did you mean 'step'"),
        ("criterion", {"step": 3}, "from 1 to 2"),
        ("criterion", {"draw": -1}, "draw must be"),
        ("empirical-likelihood", {"draw": 1}, "Unknown keyword"),
    ):
        with pytest.raises(optmi.InputError, match=message):
            fit.formulation(name, **keywords)


@pytest.mark.parametrize("change", [lambda x: x + 1e5, lambda x: x * 1e6, lambda x: x * 1e-6])
def test_the_linear_model_does_not_show_solvers_the_units_of_the_data(frame, change, tmp_path):
    expected = GMM.from_formula(FORMULA, frame).fit().objective
    model = GMM.from_formula(FORMULA, frame.assign(x=change(frame["x"]), z1=change(frame["z1"])))
    formulation = model.fit().formulation("criterion")
    table = optmi.compare_solvers(formulation, ["highs", "ipopt", "closed-form"])
    assert_allclose(table["objective"], expected, rtol=1e-7)
    formulation.write(tmp_path / "criterion.nl")
    assert elsewhere.pounce(tmp_path / "criterion.nl") == pytest.approx(expected, rel=1e-6)
    assert model.fit(solver="highs").solves.failures.empty
