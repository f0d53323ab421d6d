"""Data as people hold it, bad input, and what results print."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import optmi
from optmi import GMM
from tests.gmm.plain_gmm import FORMULA, START, exponential, simulated

REGIONS = "y ~ 1 + x + C(region) + [e ~ z1 + z2 + z3]"


@pytest.fixture
def data(frame):
    return frame.assign(region=np.arange(200) % 3 + 1, z2=frame["z2"] > 0, z3=frame["z3"].round(), note="a")


def forms(data):
    yield pl.DataFrame({name: data[name].tolist() for name in data})
    yield {name: data[name].to_numpy() for name in data}
    yield {name: data[name].tolist() for name in data}
    yield data.astype({"z2": "boolean", "z3": "Int64", "x": object, "region": float, "group": str}).set_axis(
        [7] * 200
    )
    yield data.astype({"z3": "int8", "z2": "float32", "region": pd.CategoricalDtype([0, 1, 2, 3])})


@pytest.mark.parametrize(
    "build",
    [lambda d, **k: GMM.from_formula(REGIONS, d, **k), lambda d, **k: GMM(exponential, d, START, **k)],
)
def test_every_form_of_the_data_gives_the_same_fit(data, build):
    expected = (
        build(data.astype({"z2": float}), cluster="group", obs_weights="w").fit(starts=1).summary_frame()
    )
    for each in forms(data):
        found = build(each, cluster="group", obs_weights="w").fit(starts=1).summary_frame()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_text_labels_and_categorical_instruments(data):
    named = data.assign(region=np.array(["east", "north", "south"])[data["region"] - 1])
    expected = GMM.from_formula(REGIONS, data).fit().params.to_numpy()
    for each in (named, pl.DataFrame({name: named[name].tolist() for name in named})):
        assert_allclose(GMM.from_formula(REGIONS, each).fit().params, expected)
    bare = REGIONS.replace("C(region)", "region")
    assert_allclose(GMM.from_formula(bare, named.astype({"region": "category"})).fit().params, expected)
    compared = REGIONS.replace("C(region)", "I(region == 'north') + I(region == 'south')")
    assert_allclose(GMM.from_formula(compared, named).fit().params, expected)
    with pytest.raises(optmi.InputError, match=r"write C\(region\)"):
        GMM.from_formula(bare, named)
    model = GMM.from_formula("y ~ 1 + [e ~ z1 + C(region)]", named)
    assert model.moment_names == ("Intercept", "z1", "C(region)[T.north]", "C(region)[T.south]")


def test_a_formula_may_use_quoted_names_and_the_callers_functions(data):
    def halved(values):
        return values / two

    two, renamed = 2, data.rename(columns={"x": "años ~ [x]"})
    fit = GMM.from_formula(
        "y ~ 1 + center(`años ~ [x]`) + [halved(e) ~ z1 + z2 + I(z3 * two)]", renamed
    ).fit()
    assert_allclose(fit.params[1:], GMM.from_formula(FORMULA, data).fit().params[1:] * [1, 2])
    reordered = GMM.from_formula("y ~ [e ~ z1 + z2 + z3] + x + 1", data).fit()
    assert_allclose(reordered.params, GMM.from_formula(FORMULA, data).fit().params)
    outside = data["x"][::-1]  # noqa: F841  (it would be aligned by position, whatever its index)
    with pytest.raises(optmi.InputError, match="'outside', which is not in the data"):
        GMM.from_formula("y ~ 1 + I(e - outside)", data)
    assert "no intercept" in GMM.from_formula("y ~ x", data).fit().notes[0]


@pytest.mark.parametrize("column", ["y", "z1", "region", "group", "w"])
def test_missing_values(data, column):
    data.loc[5, "region"] = 9  # a level that only a dropped row has
    holed = data.assign(**{column: data[column].mask(data.index.isin([5, 8]))}, unused=np.nan)
    holed.index, options = [f"row {at}" for at in range(200)], {"cluster": "group", "obs_weights": "w"}
    with pytest.raises(optmi.InputError, match=f"'{column}' has a missing value .* 'row 5'"):
        GMM.from_formula(REGIONS, holed, **options)
    fit = GMM.from_formula(REGIONS, holed, missing="drop", **options).fit()
    pd.testing.assert_frame_equal(fit.cov, GMM.from_formula(REGIONS, data.drop([5, 8]), **options).fit().cov)
    assert fit.counts["rows dropped"] == 2 and "Rows dropped: 2" in fit.summary().replace("\n", " ")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 + [e + x ~ z1]", {}, r"too few instruments: 1 excluded \('z1'\) for 2"),
        ("y ~ 1 + [e ~ z1 + z2 + I(z1 - z2)]", {}, "instruments 'z1', 'z2', .* are collinear"),
        ("y ~ 1 + x + I(2 * x) + [e ~ z1]", {}, "regressors 'x', .* are collinear"),
        ("y ~ 1 + [e ~ z1 + I(0 * z2)]", {}, "zero in every row"),
        ("y ~ 1 + x + [e ~ x + z1]", {}, "'x' as both"),
        ("y ~ 1 + e + [e ~ z1]", {}, "exogenous and endogenous"),
        ("y ~ 1 + [odd ~ half]", {}, "'odd' are not identified"),
        ("I(1 + 2 * x) ~ 1 + x", {}, "exactly"),
        ("y ~ 1 + single + [e ~ z1 + z2]", {}, "'single' are constant .* steps=1"),
        ("y ~ 1 + [E ~ z1]", {}, "Did you mean 'e'"),
        ("y ~ 1 + np.log(cuont)", {}, "Did you mean 'count'"),
        ("y ~ 1 + np.log(x)", {}, r"'np.log\(x\)' is nan at row 1"),
        ("y ~ 1 + typo", {}, "'typo' holds text, 'n/a', at row 3"),
        ("y ~ 1 + huge", {}, "'huge' has an infinite value .* row 4"),
        ("y ~ 1 + nothing(x)", {}, "nothing"),
        ("C(region) ~ 1 + x", {}, "one column of numbers"),
        ("y ~ 1 + C(x):C(region):C(z3)", {}, "limits are 1,000 columns"),
        *(
            (each, {}, "Write it as")
            for each in ("", "y", "y ~", "y ~ x + [e ~ z1", "y ~ x [e ~ z1]", "y ~ (x", "y ~ x | z1", 3)
        ),
        (FORMULA, {"cluster": "region"}, "too few clusters: 3 for 5 moments"),
        (FORMULA, {"cluster": "grup"}, "Did you mean 'group'"),
        (FORMULA, {"cluster": [1, 2]}, "cluster has 2 values"),
        (FORMULA, {"obs_weights": "x"}, "negative, .* at row 1"),
        (FORMULA, {"obs_weights": np.zeros(200)}, "too few rows"),
        (FORMULA, {"bounds": {"E": (0, 1)}}, "Did you mean 'e'"),
        (FORMULA, {"bounds": {"e": (1, 0)}}, "reversed"),
        (FORMULA, {"missing": "skip"}, "Unknown missing"),
    ],
)
def test_a_bad_formula_model_names_the_cause(data, formula, options, message):
    rows = np.arange(200)
    data = data.assign(odd=rows % 2, half=rows < 100, single=rows == 0, huge=np.where(rows == 4, np.inf, 1))
    data["typo"] = data["x"].astype(object).mask(rows == 3, "n/a")
    with pytest.raises(optmi.InputError, match=message):
        GMM.from_formula(formula, data, **options).fit().params  # noqa: B018


def test_2sls_stands_where_the_efficient_step_does_not(data):
    fit = GMM.from_formula("y ~ 1 + single + [e ~ z1 + z2]", data.assign(single=data.index == 0)).fit(
        steps=1, cov_type="mr"
    )
    without = GMM.from_formula("y ~ 1 + [e ~ z1 + z2]", data[1:]).fit(steps=1, cov_type="mr")
    with pytest.warns(optmi.OptmiWarning, match="rests on one row"):
        assert fit.std_errors["e"] == pytest.approx(without.std_errors["e"])
    assert "There is no J test" in fit.summary()


@pytest.mark.parametrize(
    ("moments", "parameters", "options", "message"),
    [
        (lambda w, t: [w["x"] - t["a"] - t["b"]], START, {}, "too few moments: 1 for 2"),
        (lambda w, t: {"g": w["x"] - t["a"], "c": t["a"] - 1}, {"a": 0}, {}, "'c' are constant"),
        (
            lambda w, t: {"g": w["x"] - t["a"], "h": 2 * (w["x"] - t["a"])},
            {"a": 0},
            {},
            "'g', 'h' are collinear",
        ),
        (lambda w, t: [w["x"] - np.log(t["a"])], {"a": 0}, {}, "other start values"),
        (lambda w, t: [w["x"] - t["A"]], {"a": 0}, {}, "Did you mean 'a'"),
        (
            lambda w, t: [np.random.default_rng().random(200) - t["a"]],
            {"a": 0},
            {},
            "different values at the same",
        ),
        (exponential, ["a", "b"], {}, "parameters must map"),
        (exponential, {"a": 0, "b": "1"}, {}, "'b' needs a range"),
        (exponential, {"a": np.nan, "b": 0}, {}, "start value of 'a'"),
        (exponential, {"a": (1, 1), "b": (0, 0)}, {}, "no free parameter"),
        (exponential, {"a": 0, "b": (0, 1)}, {"start": {"b": 2}}, "outside its range"),
        (exponential, START, {"start": {"B": 2}}, "Did you mean 'b'"),
        (FORMULA, START, {}, "from_formula"),
    ],
)
def test_a_bad_function_model_names_the_cause(frame, moments, parameters, options, message):
    with pytest.raises(optmi.InputError, match=message):
        GMM(moments, frame, parameters, **options).fit(steps=1).params  # noqa: B018


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: m.fit(steps=3), "Unknown steps"),
        (lambda m: m.fit(cov_type="hall_inoue"), "Did you mean 'hall-inoue'"),
        (lambda m: m.fit(weight=np.eye(4)), r"shape \(5, 5\)"),
        (lambda m: m.fit(weight="2sls"), "weight must be a matrix"),
        (lambda m: m.fit(weight=np.ones((5, 5))), "not positive definite"),
        (lambda m: m.fit(weight=np.tri(5)), "not symmetric"),
        (lambda m: m.fit().conf_int(95), "use 0.05"),
        (
            lambda m: GMM.from_formula("y ~ 1 + C(group)", simulated()).fit().bootstrap(draws=10**5),
            "draws=20000",
        ),
        (lambda m: m.fit().conf_int(kind="equal"), "Did you mean 'equal-tailed'"),
        (lambda m: m.fit().conf_int(targets={"one": lambda theta: 1.0}), "no standard error"),
        (lambda m: m.fit().test({"E": 0}), "Did you mean 'e'"),
        (lambda m: m.fit().test(0), "by name"),
        (lambda m: m.fit().bootstrap(method="hall"), "Unknown method"),
        (lambda m: m.fit().bootstrap(draws=10).conf_int(), "too few"),
        (lambda m: m.fit().bootstrap(n_jobs=0), "n_jobs"),
    ],
)
def test_a_bad_option_names_the_cause(frame, use, message):
    with pytest.raises(optmi.InputError, match=message):
        use(GMM.from_formula(FORMULA, frame))


def test_results_print_plot_pickle_and_cannot_be_changed(frame):
    data = frame.rename(columns={"e": "<b>_$%"})
    fit = GMM.from_formula("y ~ 1 + [`<b>_$%` ~ z1 + z2 + z3]", data).fit()
    data["y"], before = 0.0, fit.params.copy()
    handed = fit.params
    handed.iloc[:] = 0
    assert fit.params.equals(before) and before.iloc[1] > 0.5
    with pytest.raises(AttributeError):
        fit.steps = 1
    bootstrap = fit.bootstrap(draws=50)
    for result in (fit, bootstrap):
        assert f"{before.iloc[1]:.4f}" in repr(result) and "pseudo-true" in repr(result)
        assert "&lt;b&gt;_$%" in result._repr_html_() and "<b>" not in result._repr_html_()
        assert r"\textless{}b\textgreater{}\_\$\% &" in result.summary().as_latex()
        assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())
    for result in (fit, bootstrap, fit.j_test(), fit.test([1, 1]), bootstrap.test({"Intercept": 1})):
        ax = result.plot()
        ax.figure.canvas.draw()
        assert ax.has_data() and result.summary()
    critical = bootstrap.test({"<b>_$%": 0}).critical_value
    assert f"Bootstrap 95%: {critical:.2f}" in bootstrap.plot().get_legend_handles_labels()[1]


def test_a_confidence_level_passed_as_alpha_is_pointed_out(frame):
    with pytest.warns(optmi.OptmiWarning, match="For 95%, use 0.05"):
        GMM.from_formula(FORMULA, frame).fit().conf_int(0.95)


def test_few_clusters_are_noted(frame):
    assert (
        "there are about 10"
        in GMM.from_formula(FORMULA, frame, cluster=np.arange(200) % 10).fit(cov_type="mr").notes[0]
    )
