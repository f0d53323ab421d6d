"""Fits side by side, and a GMM model's misspecification index."""

import numpy as np
import pytest

import optmi


@pytest.fixture(scope="module")
def data():
    z1, z2, u, v = np.random.default_rng(0).standard_normal((4, 300))
    e = z1 + z2 + u + v
    return {"y": e + 0.5 * z2 + u, "e": e, "z1": z1, "z2": z2, "noise": v[::-1], "g": np.arange(300) // 5}


def test_a_table_has_each_fits_own_numbers_and_notes(data):
    fits = {
        "OLS & <co>": optmi.GMM.from_formula("y ~ 1 + e + z1", data).fit(),
        "weak": optmi.GMM.from_formula("y ~ 1 + [e ~ noise]", data, cluster="g").fit(),
    }
    summary = optmi.compare_fits(fits)
    table, ols = summary.parts[0], fits["OLS & <co>"]
    assert table.iloc[2:6, 0].tolist() == [
        each.format(series[name])
        for name in ("e", "z1")
        for each, series in (("{:.4f}", ols.params), ("({:.4f})", ols.std_errors))
    ]
    assert table.loc["z1", "weak"] == "" and table.loc["Clusters"].tolist() == ["", "60"]
    assert table.loc["Method"].tolist() == ["OLS", "2SLS"] and ols.summary().heading == "OLS"
    assert any(part.startswith("weak: ") and "weak" in part[6:] for part in summary.parts[1:])
    assert (
        r"OLS \& \textless{}co\textgreater{}" in summary.as_latex()
        and "OLS &amp; &lt;co&gt;" in summary.as_html()
    )
    bootstrap = ols.bootstrap(draws=99)
    shown = optmi.compare_fits([ols, bootstrap], parameters="e", intervals=True, alpha=0.1).parts[0]
    assert (
        shown.iloc[1, 1] == "[{:.4f}, {:.4f}]".format(*bootstrap.conf_int(0.1).loc["e"]) != shown.iloc[1, 0]
    )


def test_bad_tables(data):
    model = optmi.GMM.from_formula("y ~ 1 + e", data)
    for fits, options, words in [
        ([], {}, "at least one"),
        ([model], {}, "is a GMM"),
        ([model.fit()], {"parameters": ["E"]}, "'e'"),
    ]:
        with pytest.raises(optmi.InputError, match=words):
            optmi.compare_fits(fits, **options)


@pytest.mark.slow
def test_as_inequalities_is_the_model_declared_by_hand(data):
    def moments(w, theta):
        residual = w["y"] - theta["Intercept"] - theta["e"] * w["e"]
        return {"Intercept": residual, "z1": w["z1"] * residual, "z2": w["z2"] * residual}

    ranges = dict.fromkeys(("Intercept", "e"), (-3, 3))
    expected = (
        optmi.MomentInequalities(None, data, ranges, equalities=moments, cluster="g")
        .fit(draws=40)
        .misspecification()
    )
    formula = optmi.GMM.from_formula("y ~ 1 + [e ~ z1 + z2]", data, cluster="g").as_inequalities(ranges)
    for model in (formula, optmi.GMM(moments, data, ranges, cluster="g").as_inequalities()):
        found = model.fit(draws=40).misspecification()
        assert model.moment_names == ("Intercept", "z1", "z2") and found.estimate > 0.1
        assert (found.estimate, *found.interval) == pytest.approx(
            (expected.estimate, *expected.interval), abs=1e-3
        )
    exact = optmi.GMM.from_formula("y ~ 1 + [e ~ z1]", data).as_inequalities(ranges)
    assert exact.fit(draws=40).misspecification().estimate == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "ranges", "words"),
    [
        ({}, None, "finite range for 'e'"),
        ({}, {"E": (0, 1)}, "'e'"),
        ({"obs_weights": np.arange(1, 301)}, {"e": (0, 1)}, "obs_weights"),
        ({"absorb": "g"}, {"e": (0, 1)}, "absorbed"),
    ],
)
def test_what_as_inequalities_refuses(data, options, ranges, words):
    with pytest.raises(optmi.InputError, match=words):
        optmi.GMM.from_formula("y ~ e", data, **options).as_inequalities(ranges)


def test_as_inequalities_takes_one_range_for_a_vector():
    x = np.random.default_rng(0).standard_normal((30, 2))
    model = optmi.GMM(lambda w, theta: w["x"] - theta["mean"], {"x": x}, {"mean": optmi.Vector(2)})
    assert dict(model.as_inequalities({"mean": (-3, 4)}).parameters) == {
        "mean[0]": (-3, 4),
        "mean[1]": (-3, 4),
    }
