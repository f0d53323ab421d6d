"""From a real pyblp result, on Nevo's cereal data."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import optmi

pyblp = pytest.importorskip("pyblp")
pyblp.options.verbose = False
LOGIT = pyblp.Formulation("0 + prices", absorb="C(product_ids)")


@pytest.fixture(scope="module")
def products():
    return pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)


def no_doubt(analysis):
    return optmi.NormBall(analysis.invalid_instruments("demand_instruments0"), 0)


def random_coefficient(products, sigma, optimization):
    formulations = pyblp.Formulation("1 + prices + sugar + mushy"), pyblp.Formulation("0 + sugar")
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration("product", 5))
    return problem.solve(sigma=[[sigma]], optimization=optimization, method="1s")


@pytest.mark.parametrize("options", [{}, {"method": "1s"}, {"W_type": "clustered", "se_type": "clustered"}])
def test_with_no_doubt_it_gives_pyblps_own_numbers(products, options):
    results = pyblp.Problem(LOGIT, products.assign(clustering_ids=products["market_ids"])).solve(**options)
    analysis = optmi.Sensitivity.from_pyblp(results, "prices")
    found = analysis.evaluate(no_doubt(analysis), results.W)
    assert (found.estimate, found.std_error) == pytest.approx((results.beta.item(), results.beta_se.item()))
    assert found.weights.to_numpy() == pytest.approx(results.parameter_sensitivity[0], rel=1e-6)
    assert analysis.inputs.get("clusters") == (94 if "se_type" in options else None)


def test_long_doubles(products, monkeypatch):
    monkeypatch.setattr(pyblp.options, "dtype", np.longdouble)
    results = pyblp.Problem(LOGIT, products).solve()
    analysis = optmi.Sensitivity.from_pyblp(results, lambda theta: 2 * theta["prices"])
    found = analysis.evaluate(no_doubt(analysis), results.W)
    expected = 2 * float(results.beta.item()), 2 * float(results.beta_se.item())
    assert (found.estimate, found.std_error) == pytest.approx(expected)


def test_regressors_name_their_moments_beside_two_absorbed_effects():
    cars = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    cars = cars.drop(columns=cars.filter(regex="supply|instruments[4-7]").columns)
    formula = pyblp.Formulation("0 + prices + hpwt + air", absorb="C(firm_ids) + C(market_ids)")
    analysis = optmi.Sensitivity.from_pyblp(pyblp.Problem(formula, cars).solve(), "prices")
    assert list(analysis.inputs["moments"].index[3:]) == ["demand_instruments3", "hpwt", "air"]


def test_the_bias_is_what_an_instrument_in_mean_utility_does_to_the_estimate(products):
    results = pyblp.Problem(LOGIT, products).solve()
    analysis = optmi.Sensitivity.from_pyblp(results, "prices")
    ball = optmi.NormBall(analysis.invalid_instruments("demand_instruments0"), 1)
    z, x = results.problem.products.ZD, results.problem.products.X1[:, 0]
    shift = (x @ z @ results.W @ z.T @ z[:, 0]) / (x @ z @ results.W @ z.T @ x)
    assert analysis.evaluate(ball, results.W).bias == pytest.approx(abs(shift))


@pytest.mark.slow
def test_a_function_of_a_random_coefficient_model_with_named_moments(products):
    results = random_coefficient(products, 0.3, pyblp.Optimization("bfgs", {"gtol": 1e-7}))
    analysis = optmi.Sensitivity.from_pyblp(results, lambda theta: -theta["sugar"] / theta["prices"])
    found, (_, _, price, sugar, _) = (
        analysis.evaluate(no_doubt(analysis), results.W),
        results.parameters.ravel(),
    )
    slope = np.array([0, 0, sugar / price**2, -1 / price, 0])
    assert found.estimate == pytest.approx(-sugar / price, rel=1e-4)
    assert found.std_error == pytest.approx(
        np.sqrt(slope @ results.parameter_covariances @ slope / len(products))
    )
    assert list(found.weights.index[-4:]) == ["demand_instruments19", "1", "sugar", "mushy"]


@pytest.fixture(scope="module")
def cars():
    frame = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    return frame.drop(columns=frame.filter(like="supply").columns)


def assert_own_numbers(results, target, estimate, error):
    analysis = optmi.Sensitivity.from_pyblp(results, target)
    found = analysis.evaluate(no_doubt(analysis), results.W)
    assert (found.estimate, found.std_error) == pytest.approx((estimate.item(), error.item()), rel=1e-5)


def test_a_nest_may_have_the_intercepts_label(cars):
    problem = pyblp.Problem(pyblp.Formulation("1 + prices + hpwt + air"), cars.assign(nesting_ids=1))
    results = problem.solve(rho=0.5)
    assert_own_numbers(results, "prices", results.beta[1], results.beta_se[1])
    assert_own_numbers(results, "rho 1", results.rho, results.rho_se)
    assert_own_numbers(results, "beta 1", results.beta[0], results.beta_se[0])
    with pytest.raises(optmi.InputError, match="'rho 1', 'beta 1'"):
        optmi.Sensitivity.from_pyblp(results, "1")


@pytest.mark.parametrize("ends", [(-1, 0), (-0.1, -0.1)])
def test_a_coefficient_may_be_searched_for_or_fixed(cars, ends):
    beta, *bounds = ([np.nan, each, np.nan, np.nan] for each in (-0.1, *ends))
    problem = pyblp.Problem(pyblp.Formulation("1 + prices + hpwt + air"), cars)
    results = problem.solve(beta=beta, beta_bounds=tuple(bounds))
    assert_own_numbers(results, "hpwt", results.beta[2], results.beta_se[2])
    if ends[0] < ends[1]:
        assert_own_numbers(results, "prices", results.beta[1], results.beta_se[1])


@pytest.mark.slow
def test_moments_in_innovations_have_no_matrix_for_instruments_in_mean_utility(products):
    rows = pd.Series(range(len(products)))
    lags = rows.groupby([products["product_ids"], products["city_ids"]]).shift().fillna(rows).astype(int)
    problem = pyblp.Problem(pyblp.Formulation("1 + prices"), products.assign(lag_indices=lags))
    results = problem.solve(phi=0.5, demand_moment_types="innovations", method="1s")
    analysis = optmi.Sensitivity.from_pyblp(results, "prices")
    found = analysis.evaluate(optmi.CressieReadBall(0), results.W)
    assert found.std_error == pytest.approx(results.beta_se[1].item())
    with pytest.raises(optmi.InputError, match="in levels"):
        analysis.invalid_instruments("demand_instruments0")


def test_what_is_refused(products):
    with pytest.raises(optmi.InputError, match="does not reproduce"):
        optmi.Sensitivity.from_pyblp(
            random_coefficient(products, 0.3, pyblp.Optimization("return")), "prices"
        )
    problem = pyblp.Problem(LOGIT, products)
    with pytest.raises(optmi.InputError, match="solve returns"):
        optmi.Sensitivity.from_pyblp(problem, "prices")
    with pytest.raises(optmi.InputError, match="'prices'"):
        optmi.Sensitivity.from_pyblp(problem.solve(), "price")


def test_the_example(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cereal.py"), run_name="__main__")
    assert capsys.readouterr().out.count("-30.4588") >= 2  # pyblp's estimate, and the one that is evaluated
