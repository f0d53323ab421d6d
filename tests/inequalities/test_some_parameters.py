"""Questions about some of the parameters, the plug-in set, curved targets and weights."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import optmi
from tests.inequalities.test_gcc import brackets, ends


def probit(size=2, gap=0.1, **options):
    rng = np.random.default_rng(0)
    x, names = rng.integers(2, size=(500, size - 1)), "abc"[:size]
    index = 0.2 + 0.5 * x.sum(axis=1) + rng.normal(size=500)

    def moments(w, theta):
        p = special.ndtr(theta["a"] + w["x"] @ np.array([theta[name] for name in names[1:]]))
        cells = [(w["x"] == cell).all(axis=1) for cell in itertools.product((0, 1), repeat=size - 1)]
        return [cell * each for cell in cells for each in (p - w["low"], w["high"] - p)]

    data = {"x": x, "low": index > gap, "high": index > -gap}
    return optmi.MomentInequalities(moments, data, dict.fromkeys(names, (-3, 3)), **options), data


def means(x, **options):
    """Each parameter is a column's mean."""
    parameters = {"m": optmi.Vector(x.shape[1], range=(-9, 9))}
    return optmi.MomentInequalities(
        None, {"x": x}, parameters, equalities=lambda w, theta: w["x"] - theta["m"], **options
    )


SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("spur2", "spur1", "rms", "pa", "calibrated")]


@pytest.mark.parametrize("method", ["gms", "rcc", "rsw", "sn2s", *SLOW])
def test_a_test_of_one_parameter_agrees_with_its_interval(method):
    fit = probit(3)[0].fit(draws=400)
    lower, upper = ends(fit.project(method=method, targets=["b"]))
    for end, way in ((lower, lower - upper), (upper, upper - lower)):
        inside, outside = (fit.test({"b": end + share * way}, method=method) for share in (-0.003, 0.02))
        assert outside.reject and not inside.reject and dict(inside.theta) == {"b": end - 0.003 * way}
        assert method == "rms" or 0.01 < outside.pvalue <= 0.05 <= inside.pvalue < 0.1


@pytest.mark.parametrize("method", ["gms", "rcc"])
@pytest.mark.parametrize("value", [-0.1, 0.1])
def test_its_p_value_is_the_largest_over_a_grid_of_the_other_parameter(method, value):
    fit = probit()[0].fit(draws=400)
    largest = max(fit.test([a, value], method=method).pvalue for a in np.linspace(0, 0.8, 161))
    assert fit.test({"b": value}, method=method).pvalue == pytest.approx(largest, rel=0.1, abs=0.003)


@pytest.mark.parametrize(("method", "law"), [("gcc", stats.chi2(2)), ("rcc", stats.chi2(4))])
def test_two_of_four_means_have_walds_statistic(method, law):
    x = np.random.default_rng(0).normal(size=(2000, 4)) @ np.triu(np.ones((4, 4)))
    gap = x.mean(axis=0)[[1, 3]] - [0.05, -0.03]
    wald = 2000 * gap @ np.linalg.solve(np.cov(x[:, [1, 3]].T), gap)
    found = means(x).fit().test({"m[1]": 0.05, "m[3]": -0.03}, method=method)
    assert [found.statistic, found.pvalue] == pytest.approx([wald, law.sf(wald)], rel=0.03)


@pytest.mark.parametrize("held", [1, 2, 3])
def test_calibrated_has_the_critical_value_of_the_means_that_are_held(held):
    fit = means(np.random.default_rng(0).normal(size=(1000, 3))).fit(draws=4000)
    found = fit.test({f"m[{at}]": 0.1 for at in range(held)}, method="calibrated")
    assert found.critical_value == pytest.approx(stats.norm.ppf((1 + 0.95 ** (1 / held)) / 2), abs=0.08)


def test_values_that_no_theta_within_the_constraints_has_are_rejected():
    fit = probit(constraints=lambda theta: 1 - theta["a"] ** 2 - theta["b"] ** 2)[0].fit(draws=100)
    assert fit.test({"b": 1.1}, method="gms").pvalue == 0 and not fit.test({"b": 0.5}, method="gms").reject


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda fit: fit.test({"d": 0}), "Unknown parameter 'd'"),
        (lambda fit: fit.test({"b": 0, "d": 0}, method="gcc"), "Unknown parameter 'd'"),
        (lambda fit: fit.test({"b": 4}), "outside its range"),
        (lambda fit: fit.test({}), "needs a value"),
        (lambda fit: fit.test({"f": 0}, targets={"f": "a"}), "Only gcc"),
        (lambda fit: fit.test({"g": 0}, targets={"f": "a"}, method="gcc"), "must map 'f'"),
        (lambda fit: fit.project(method="gcc", statistic="max"), "no option 'statistic'"),
        (lambda fit: fit.region(["a", "d"]), "Unknown parameter 'd'"),
        (lambda fit: fit.region(["a", "a"]), "two different free parameters"),
        (lambda fit: fit.region(["a", "b"], draws=5), "Unknown option 'draws'"),
        (lambda fit: fit.identified_set(slack=-1), "zero or more"),
    ],
)
def test_a_bad_question_is_refused(ask, said):
    with pytest.raises(optmi.InputError, match=said):
        ask(probit(3)[0].fit())


@pytest.mark.parametrize("lean", [0, 1000])
@pytest.mark.parametrize(("method", "rank"), [("gcc", 2), pytest.param("rcc", 3, marks=pytest.mark.slow)])
def test_the_region_of_two_means_is_hotellings_ellipse(method, rank, lean):
    """However thin it is. A cell is a twelfth of the way to the edge, and a search may miss by half of one."""
    x = np.random.default_rng(0).normal(size=(500, 3)) @ [
        [1, 0.5, 0.8],
        [0, 1, 0.5 / (1 + lean)],
        [0, 0, 1 / (1 + lean)],
    ]
    points = means(x).fit().region(["m[2]", "m[0]"], method=method).points
    gaps = points[["m[2]", "m[0]"]].to_numpy() - x.mean(axis=0)[[2, 0]]
    distances = 500 * np.vecdot(gaps, gaps @ np.linalg.inv(np.cov(x[:, [2, 0]].T)))
    shares = distances / (499 * rank / (500 - rank) * stats.f.isf(0.05, rank, 500 - rank))
    assert shares[points["accepted"]].max() < 1.01 and shares[~points["accepted"]].min() > 0.92
    assert 400 < points["accepted"].sum() < 900 and (~points["accepted"]).sum() > 80


@pytest.mark.slow
def test_a_region_spans_the_intervals_and_agrees_with_the_test():
    fit = probit(3)[0].fit(draws=200)
    region, intervals = fit.region(["b", "c"], method="gms"), fit.project(method="gms", targets=["b", "c"])
    inside = region.points.query("accepted")[["b", "c"]]
    assert np.c_[inside.min(), inside.max()] == pytest.approx(intervals.conf_int().to_numpy(), abs=0.02)
    tried = region.points.groupby("accepted").sample(20, random_state=0)
    tests = [
        fit.test({"b": b, "c": c}, method="gms").reject != accepted for b, c, accepted in tried.to_numpy()
    ]
    assert sum(tests) >= 39 and region.plot().get_xlabel() == "b"


def test_an_empty_set_has_an_empty_region():
    region = probit(gap=-1)[0].fit(draws=100).region(["a", "b"], method="gms")
    assert region.points.empty and region.plot().get_ylabel() == "b"


@pytest.mark.parametrize("gap", [0.1, 0])
def test_the_plug_in_set_of_a_probit_inverts_the_cells_means(gap):
    model, data = probit(gap=gap)
    low, high = (
        special.ndtri(pd.Series(data[name]).groupby(data["x"][:, 0]).mean()) for name in ("low", "high")
    )
    found = model.fit().identified_set(slack=0).conf_int().to_numpy()
    assert found == pytest.approx(
        np.array([[low[0], high[0]], [low[1] - high[0], high[1] - low[0]]]), abs=1e-3
    )


def test_with_means_that_contradict_each_other_the_plug_in_set_is_the_best_fit():
    x = np.random.default_rng(0).normal(size=(300, 2)) * [1, 3] + [1, 0]
    model = optmi.MomentInequalities(
        lambda w, theta: (theta["a"] - w["x"]) * [1, -1], {"x": x}, {"a": (-5, 5)}
    )
    expected = np.average(x.mean(axis=0), weights=1 / x.std(axis=0))
    assert ends(model.fit().identified_set(slack=0)) == pytest.approx([expected] * 2, abs=1e-3)
    assert ends(model.fit().identified_set(slack=2)) == pytest.approx(
        expected + 2 * x.std(axis=0) * [-1, 1] / 300**0.5, abs=1e-3
    )


def test_a_checkpoint_keeps_each_slack_apart(tmp_path):
    kept, plain = (probit()[0].fit(checkpoint=folder) for folder in (tmp_path, None))
    for slack in (0, 1, None):
        assert ends(kept.identified_set(slack=slack)) == pytest.approx(
            ends(plain.identified_set(slack=slack))
        )


@pytest.mark.slow
def test_a_curved_target_under_calibrated_has_the_delta_methods_interval():
    x = np.random.default_rng(0).normal(size=(2000, 2)) + np.array([2, 1])
    found = (
        means(x)
        .fit(draws=2000)
        .project(method="calibrated", targets={"ratio": lambda theta: theta["m"][0] / theta["m"][1]})
    )
    ratio = x[:, 0].mean() / x[:, 1].mean()
    error = (x[:, 0] - ratio * x[:, 1]).std() / x[:, 1].mean() / 2000**0.5
    assert (ends(found) - ratio) / error == pytest.approx([-1.96, 1.96], abs=0.17)


def test_a_rising_function_of_a_parameter_has_that_parameters_calibrated_interval():
    fit = probit()[0].fit(draws=200)
    found = fit.project(
        method="calibrated", targets={"b": "b", "odds": lambda theta: np.exp(theta["b"])}
    ).conf_int()
    assert np.log(found.loc["odds"]).tolist() == pytest.approx(found.loc["b"].tolist(), abs=0.01)


@pytest.mark.slow
def test_the_default_points_to_gcc_only_for_one_of_many_linear_parameters():
    x = np.random.default_rng(0).normal(size=(100, 5))
    many, few = (means(each).fit(draws=200) for each in (x, x[:, :2]))
    assert "method='gcc'" in str(many.project(targets=["m[0]"]).notes)
    assert "gcc" not in str(few.project(targets=["m[0]"]).notes) + str(
        many.project(targets=["m[0]", "m[1]"]).notes
    )


@pytest.mark.parametrize("method", ["gcc", "gms", "calibrated"])
@pytest.mark.parametrize("cluster", [None, np.arange(1000) // 2])
def test_weights_give_the_weighted_mean_and_its_error(method, cluster):
    rng = np.random.default_rng(0)
    weights = 1e3 * rng.random(1000) * (np.arange(1000) >= 10)
    x = rng.normal(size=1000) + weights / 500
    mean = np.average(x, weights=weights)
    error = (
        np.linalg.norm(np.bincount(np.arange(1000) if cluster is None else cluster, weights * (x - mean)))
        / weights.sum()
    )
    fit = means(x[:, None], obs_weights=weights, cluster=cluster).fit(draws=2000)
    found = fit.project(method=method)
    assert (ends(found) - mean) / error == pytest.approx([-1.96, 1.96], abs=0.1)
    assert (
        ends(fit.identified_set(slack=0)) == pytest.approx([mean] * 2)
        and found.counts["rows of zero weight"] == 10
    )


def test_equal_weights_change_nothing_and_a_negative_one_is_refused():
    usual, weighted = (brackets(0, obs_weights=each)[0].fit(draws=100) for each in (None, np.full(300, 7)))
    for method in ("gms", "gcc"):
        tests = [fit.test([1, 1.3, 1, 1], method=method) for fit in (usual, weighted)]
        assert [tests[0].statistic, tests[0].critical_value] == pytest.approx(
            [tests[1].statistic, tests[1].critical_value]
        )
    with pytest.raises(optmi.InputError, match="obs_weights is negative, -1, at row 0"):
        brackets(0, obs_weights=np.arange(300) - 1)


def test_an_outcome_that_a_cell_never_shows_has_the_cells_weight():
    """Weights that are constant within the cell leave its test as it is."""
    cell = np.arange(400) < 100
    data = {"cell": cell, "y": ~cell & (np.arange(400) % 2 == 0)}

    def statistic(weights):
        model = optmi.MomentInequalities(
            lambda w, theta: w["cell"] * (w["y"] - theta["p"]), data, {"p": (0, 1)}, obs_weights=weights
        )
        return model.fit(draws=100).test([0.02], method="gms").statistic

    assert statistic(1 + 9 * cell) == pytest.approx(statistic(None), rel=0.02)
    assert statistic(10 - 9 * cell) == pytest.approx(statistic(None), rel=0.02)
