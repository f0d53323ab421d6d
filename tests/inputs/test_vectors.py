"""A vector parameter gives the results of its elements declared one by one, in every family."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import optmi
from tests.inequalities import examples


def logit(w, theta):
    return w["x"] * (w["y"] - special.expit(w["x"] @ theta["beta"]))[:, None]


def test_gmm():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(size=(400, 2))])
    data = {"x": x, "y": x @ [0.2, 1, -1] > rng.logistic(size=400)}
    beta = optmi.Vector(["const", "age", "kids"], start=0, range=(-10, 10))
    fit, peer = (
        optmi.GMM(logit, data, {"beta": beta}).fit(cov_type="mr"),
        sm.Logit(data["y"], x).fit(disp=0, cov_type="HC0"),
    )
    assert list(fit.params.index) == ["beta[const]", "beta[age]", "beta[kids]"]
    assert np.r_[fit.params, fit.std_errors] == pytest.approx(np.r_[peer.params, peer.bse], rel=1e-6)
    assert fit.test({"beta": [0, 1, -1]}).statistic == pytest.approx(
        peer.wald_test((np.eye(3), [0, 1, -1]), scalar=True).statistic, rel=1e-5
    )
    total = fit.summary_frame(targets={"sum": lambda theta: theta["beta"].sum()})
    assert total.loc["sum", "std_error"] == pytest.approx(np.sqrt(peer.cov_params().sum()), rel=1e-5)
    by_label = pd.Series({"kids": -1, "age": 1, "const": 0})
    fixed = optmi.GMM(
        logit,
        data,
        {"beta": optmi.Vector(by_label.index[::-1], range=([0, None, None], [0, 5, 5]))},
        start={"beta": by_label},
    )
    assert fixed.fit().params["beta[const]"] == 0


@pytest.mark.slow
def test_inequalities():
    def moments(w, theta):
        return examples.regression(w, dict(zip("ab", theta["line"])))

    data, ends = examples.regression_data(), np.transpose(list(examples.REGRESSION_BOX.values()))
    model = optmi.MomentInequalities(
        moments, data, {"line": optmi.Vector(2, range=ends)}, constraints=lambda t: [9 - t["line"].sum()]
    )
    fit, plain = (
        model.fit(draws=60),
        optmi.MomentInequalities(examples.regression, data, examples.REGRESSION_BOX).fit(draws=60),
    )
    found = fit.project(method="gms", targets=["line"])
    assert model.structure == "separable" and list(found.conf_int().index) == ["line[0]", "line[1]"]
    assert found.conf_int().to_numpy() == pytest.approx(
        plain.project(method="gms").conf_int().to_numpy(), abs=5e-3
    )
    assert fit.test({"line": [1, 0.9]}, method="gms").pvalue == plain.test([1, 0.9], method="gms").pvalue
    witness = pickle.loads(pickle.dumps(found.witnesses["line[1]"][0]))
    assert witness["line"][1] == witness.get("line")[1] == found.conf_int().loc["line[1]", "lower"]


def test_incomplete_models():
    w, u = np.random.default_rng(0).normal(size=(2, 30))

    def fit(line, parameters):
        def interval(u, x, theta):
            mean = line(theta)[0] + line(theta)[1] * x["w"] + u
            return mean - 0.5, mean + 0.5

        options = {"outcome": "y", "covariates": "w", "latent": stats.norm(), "convex": True}
        return optmi.IncompleteModel({"y": w + u, "w": w}, parameters, interval=interval, **options).fit(
            draws=19
        )

    found = fit(lambda t: t["b"], {"b": optmi.Vector(2, range=(-3, 3))}).test({"b": [2, -1]})
    expected = fit(lambda t: (t["a"], t["b"]), dict.fromkeys("ab", (-3, 3))).test([2, -1])
    assert found.statistic == expected.statistic > 0 and list(found.theta) == ["b[0]", "b[1]"]


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: {"mu": optmi.Vector(0)}, "size"),
        (lambda: {"mu": optmi.Vector(["a", "a"])}, "each different"),
        (lambda: {"mu": optmi.Vector(2, start=[1, 2, 3])}, "one for each of 2"),
        (lambda: {"mu": optmi.Vector(2, range=(0, 1, 2))}, r"\(low, high\)"),
        (lambda: {"mu": optmi.Vector(2)}, r"'mu\[0\]' needs a finite range"),
        (lambda: {"mu": optmi.Vector(2, range=(0, 1)), "mu[7]": (0, 1)}, "Rename"),
    ],
)
def test_bad_input(declare, words):
    with pytest.raises(optmi.InputError, match=words):
        optmi.MomentInequalities(examples.between, examples.interval_data(), declare())
