"""The default variance, against refitting without each unit, dense matrices and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.signal import lfilter

import optmi
from optmi import GMM, InputError
from tests.gmm import plain_gmm
from tests.gmm.plain_gmm import FORMULA, START, Plain

NAMES = ["Intercept", "x", "e"]


def refitted(plain, steps):
    """The (units, d) moves of the estimate as each unit is left out."""
    centre = plain.fit(steps)[0]
    return np.array([plain.fit(steps, 1 - each, centre)[0] - centre for each in np.eye(len(plain.sizes))])


def dense(X, codes, slope):
    """Least squares' scaled moves, as a matrix times the outcome; and Satterthwaite's degrees of freedom."""
    basis, factor = np.linalg.qr(X)
    maker, members = np.eye(len(X)) - basis @ basis.T, [codes == each for each in np.unique(codes)]
    corrected = np.zeros((len(members), *X.shape))
    for each, rows in zip(corrected, members):
        each[rows] = np.linalg.solve(maker[np.ix_(rows, rows)], basis[rows])
    scale = np.linalg.inv(linalg.sqrtm(sum(each.T @ maker @ each for each in corrected)))
    loadings = corrected @ scale @ np.linalg.inv(factor).T @ slope
    square = loadings @ maker @ loadings.T
    return loadings @ maker, np.trace(square) ** 2 / np.vdot(square, square)


@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_linear_function_in_one_step_has_the_exact_jackknife(frame, cluster, weights):
    model = GMM(plain_gmm.linear, frame, dict.fromkeys(NAMES, 0.0), cluster=cluster, obs_weights=weights)
    moves = refitted(Plain(plain_gmm.linear, frame, NAMES, weights, cluster), 1)
    assert_allclose(model.fit(steps=1).cov, moves.T @ moves * (1 - 1 / len(moves)), rtol=1e-6)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
@pytest.mark.parametrize("kind", ["linear", "exponential", "opaque"])
@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
def test_one_newton_step_is_nearly_a_refit_of_every_step(kind, steps):
    """The moments hold. In a wrong model, where one cluster has most of the variance, it can be off by a quarter."""
    frame = plain_gmm.simulated(invalid=0)
    names, function = (NAMES, plain_gmm.linear) if kind == "linear" else (list(START), plain_gmm.exponential)
    model = GMM(getattr(plain_gmm, kind), frame, dict.fromkeys(names, 0.0), cluster="group")
    moves = refitted(Plain(function, frame, names, None, "group"), steps)
    exact = np.sqrt((moves**2).sum(axis=0) * (1 - 1 / len(moves)))
    found, limit = (model.fit(steps=steps, starts=1, cov_type=each).std_errors for each in ("adjusted", "mr"))
    assert_allclose(found, exact, rtol=0.03)
    assert np.abs(found / exact - 1).max() < np.abs(limit / exact - 1).max() / 2


@pytest.mark.parametrize("cluster", [None, "group"])
def test_2sls_has_the_exact_jackknife_on_the_scale_of_its_first_stage(frame, cluster):
    moves = refitted(Plain(plain_gmm.linear, frame, NAMES, None, cluster, two_stage=True), 1)
    Z, X = plain_gmm.instruments(frame), np.column_stack([np.ones(200), frame["x"], frame["e"]])
    basis, factor = np.linalg.qr(Z @ np.linalg.lstsq(Z, X)[0])
    codes = frame[cluster].to_numpy() if cluster else np.arange(200)
    shares = [basis[codes == each].T @ basis[codes == each] for each in np.unique(codes)]
    mean = sum(each @ np.linalg.inv(np.eye(3) - each) for each in shares)
    scaled = moves @ factor.T @ np.linalg.inv(factor.T @ linalg.sqrtm(mean))
    fit = GMM.from_formula(FORMULA, frame, cluster=cluster).fit(steps=1)
    assert_allclose(fit.cov, scaled.T @ scaled, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("clusters", [12, 60])
def test_least_squares_is_its_dense_definition(clusters):
    rng = np.random.default_rng(0)
    codes = np.arange(60) if clusters == 60 else np.r_[np.arange(12), rng.integers(4, size=48)]
    X, y = np.column_stack([np.ones(60), codes < 4, rng.normal(size=60)]), rng.uniform(size=60)
    y -= 0.5 * (np.bincount(codes, y) / np.bincount(codes))[codes]  # so that a cluster has nothing in common
    fit = GMM.from_formula("y ~ 1 + a + b", {"y": y, "a": X[:, 1], "b": X[:, 2]}, cluster=codes).fit()
    for name, slope in zip(fit.params.index, np.eye(3)):
        loadings, freedom = dense(X, codes, slope)
        error = np.linalg.norm(loadings @ y)
        assert [fit.std_errors[name], fit.degrees_of_freedom[name]] == pytest.approx([error, freedom])
        assert_allclose(fit.conf_int().loc[name], stats.t.interval(0.95, freedom, fit.params[name], error))
        assert fit.pvalues[name] == pytest.approx(2 * stats.t.sf(abs(fit.params[name]) / error, freedom))


@pytest.mark.parametrize("declare", ["formula", "function"])
def test_a_mean_of_equal_clusters_is_students_and_several_are_hotellings(declare):
    y, town = np.random.default_rng(0).normal(0.2, size=(3, 120)), np.arange(120) % 12
    means = np.array([np.bincount(town, each) / 10 for each in y])
    if declare == "formula":
        data = {"y": y.ravel(), "which": np.repeat(np.arange(3), 120), "town": np.tile(town, 3)}
        fit = GMM.from_formula("y ~ C(which)", data, cluster="town").fit()
    else:
        mean = optmi.Vector(3, start=0)
        fit = GMM(lambda w, theta: w["y"] - theta["m"], {"y": y.T}, {"m": mean}, cluster=town).fit()
    assert_allclose(fit.pvalues, stats.ttest_1samp(means, 0, axis=1).pvalue, rtol=1e-6)
    hotelling = 12 * means.mean(axis=1) @ np.linalg.solve(np.cov(means), means.mean(axis=1))
    assert fit.test([0, 0, 0]).pvalue == pytest.approx(stats.f.sf(hotelling * 9 / 33, 3, 9))


@pytest.mark.parametrize("center", [True, False])
def test_j_is_hotellings_test_of_the_differences(center):
    y, town = np.random.default_rng(1).normal(size=(120, 4)), np.arange(120) % 12
    model = GMM(lambda w, theta: w["y"] - theta["mu"], {"y": y}, {"mu": 0.0}, cluster=town)
    gaps = np.diff([np.bincount(town, each) for each in y.T], axis=0)
    hotelling = 12 * gaps.mean(axis=1) @ np.linalg.solve(np.cov(gaps), gaps.mean(axis=1))
    test = model.fit(center=center).j_test()
    assert test.pvalue == pytest.approx(stats.f.sf(hotelling * 9 / 33, 3, 9), abs=0.006)
    assert model.fit(center=center).j_test(test.pvalue).critical_value == pytest.approx(test.statistic)
    textbook = model.fit(center=center, cov_type="mr")
    assert textbook.j_test().pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    assert np.isinf(textbook.degrees_of_freedom).all()


@pytest.mark.parametrize("absorbed", [True, False])
def test_matched_pairs_have_the_error_of_their_differences(absorbed):
    rng, pair = np.random.default_rng(0), np.arange(100) % 50
    data = {"y": rng.normal(size=100) + rng.normal(size=50)[pair], "x": np.arange(100) < 50, "pair": pair}
    formula, absorb = ("y ~ x", "pair") if absorbed else ("y ~ 1 + x + C(pair)", None)
    fit = GMM.from_formula(formula, data, absorb=absorb).fit()
    assert fit.pvalues["x"] == pytest.approx(stats.ttest_rel(data["y"][:50], data["y"][50:]).pvalue)


@pytest.mark.parametrize("effects", ["none", "dummies", "absorbed", "unbalanced", "one large state"])
def test_a_law_in_one_state_has_no_interval(effects):
    rng, (state, year) = np.random.default_rng(0), np.divmod(np.arange(240), 12)
    data = pd.DataFrame({"state": state, "year": year, "x": rng.normal(size=240), "y": rng.normal(size=240)})
    data = data.assign(law=(state == 0) & (year > 5), w=np.where(state == 0, 80.0, 1.0))
    data = data.sample(frac=0.7, random_state=0) if effects == "unbalanced" else data
    formula = "y ~ 1 + law + x" + " + C(state) + C(year)" * (effects == "dummies")
    absorb = None if effects in ("none", "dummies") else ["state", "year"]
    weights = "w" if effects == "one large state" else None
    fit = GMM.from_formula(formula, data, cluster="state", absorb=absorb, obs_weights=weights).fit()
    for result in (fit, fit.bootstrap(draws=40)):
        table = result.summary_frame().drop(columns="estimate")
        assert table.loc["law"].isna().all() and table.loc["x"].notna().all()
        assert "no standard error for" in str(result.notes) and "'law'" in str(result.notes)
        with pytest.raises(InputError, match="'law' rests on one cluster"):
            result.test({"law": 0, "x": 0})
    assert fit.cov["law"].isna().all() and fit.cov.loc["x", "x"] == pytest.approx(fit.std_errors["x"] ** 2)


def test_a_function_loses_the_same_and_keeps_what_does_not_need_that_cluster():
    rng, town = np.random.default_rng(0), np.arange(200) % 20
    data = {"y": rng.poisson(3, size=200), "law": town == 0}

    def moments(w, theta):
        residual = w["y"] - np.exp(theta["a"] + theta["b"] * w["law"])
        return [residual, w["law"] * residual + 0.1 * (w["y"] - 3) * (1 - w["law"])]

    fit = GMM(moments, data, {"a": 1.0, "b": 0.0}, cluster=town).fit()
    assert np.isnan(fit.std_errors["b"]) and fit.std_errors["a"] > 0


def test_two_way_clusters_take_the_largest_error_and_the_fewest_clusters():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(240), 8)
    for shocks in (0.0, 1.0):
        y = rng.uniform(size=240) + shocks * (rng.uniform(size=30)[firm] + rng.uniform(size=8)[year])
        firms, years, cells = (
            stats.sem(np.bincount(c, y) / np.bincount(c)) ** 2 for c in (firm, year, np.arange(240))
        )
        fit = GMM.from_formula("y ~ 1", {"y": y}, cluster=[firm, year]).fit()
        assert fit.std_errors.item() ** 2 == pytest.approx(max(firms + years - cells, firms, years))
        assert fit.degrees_of_freedom.item() == pytest.approx(7)


def test_a_kernel_has_the_fixed_b_critical_value():
    """Kiefer and Vogelsang's (2005) polynomial for Bartlett's kernel, at 97.5%."""
    model = GMM.from_formula("y ~ 1", {"y": np.random.default_rng(0).uniform(size=400)})
    for b in (0.05, 0.1, 0.3):
        fit, textbook = (
            model.fit(kernel="bartlett", bandwidth=round(400 * b) - 1, cov_type=c) for c in ("adjusted", "mr")
        )
        critical = np.ptp(fit.conf_int()) / 2 / textbook.std_errors.item()
        assert critical == pytest.approx(1.96 + 2.9694 * b + 0.416 * b**2 - 0.5324 * b**3, rel=0.06)


def test_a_kernel_counts_absorbed_unit_effects_as_it_does_their_dummies():
    firm, year = np.divmod(np.arange(120), 40)
    x, y = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2, 3, 40))).reshape(2, -1)
    data, layout = {"y": y, "x": x, "firm": firm, "year": year}, {"unit": "firm", "time": "year"}
    models = (
        GMM.from_formula("y ~ x", data, absorb="firm", **layout),
        GMM.from_formula("y ~ x + C(firm)", data, **layout),
    )
    absorbed, dummies = (each.fit(kernel="bartlett", bandwidth=12).std_errors["x"] for each in models)
    assert absorbed == pytest.approx(dummies, rel=0.03)


def test_short_units_of_a_kernel_are_clusters():
    firm, year = np.divmod(np.arange(1000), 5)
    x, u = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2, 200, 5))).reshape(2, -1)
    data = pd.DataFrame({"y": x + u, "x": x, "firm": firm, "year": year}).sample(frac=1, random_state=0)
    fit = GMM.from_formula("y ~ 1 + x", data, unit="firm", time="year").fit(kernel="bartlett")
    assert_allclose(fit.conf_int(), GMM.from_formula("y ~ 1 + x", data, cluster="firm").fit().conf_int())
    assert "take each unit as a cluster" in str(fit.notes)


def test_a_cell_without_events_keeps_the_exact_binomial_bound():
    cell = np.arange(1030) < 30
    y = ~cell * (np.random.default_rng(0).random(1030) < 0.2)
    fit = GMM.from_formula("y ~ 1 + cell", {"y": y, "cell": cell}).fit()
    upper = fit.conf_int(targets={"rate": lambda theta: theta["Intercept"] + theta["cell"]}).iloc[0, 1]
    assert 1 < upper / stats.binomtest(0, 30).proportion_ci().high < 1.2


@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
def test_the_curvature_of_kinks_counts_in_a_wrong_model():
    """The reference is the limit: the influence of a moment that is smooth, with the same mean and variance."""
    y = np.random.default_rng(0).normal(size=20_000)

    def fit(bend, cov_type):
        return GMM(lambda w, t: [w["y"] - t["m"], bend(w["y"] - t["m"]) - 0.3], {"y": y}, {"m": 0.1}).fit(
            steps=1, starts=1, cov_type=cov_type
        )

    smooth = fit(lambda gap: np.sqrt(gap**2 + 0.05**2), "mr").std_errors.item()
    assert fit(np.abs, "adjusted").std_errors.item() == pytest.approx(smooth, rel=0.08)
    assert fit(np.abs, "mr").std_errors.item() > 1.25 * smooth


def test_an_interval_covers_equal_minima():
    data = {"y": np.random.default_rng(0).normal(0, 2, size=300)}
    with pytest.warns(optmi.OptmiWarning, match="cover every such minimum"):
        fit = GMM(lambda w, theta: [w["y"] ** 2 - theta["sd"] ** 2], data, {"sd": 1.0}).fit()
        lower, upper = fit.conf_int().loc["sd"]
    assert lower == pytest.approx(-upper) and 2 < upper < 2.3
    square = fit.conf_int(targets={"variance": lambda theta: theta["sd"] ** 2}).iloc[0]
    assert square.mean() == pytest.approx(np.mean(data["y"] ** 2))


@pytest.mark.parametrize("dependence", ["rows", "clusters", "two-way", "kernel", "absorbed"])
def test_units_and_origins_change_nothing(dependence):
    frame = plain_gmm.panel(25, 14)
    declared = {
        "clusters": {"cluster": "firm", "obs_weights": "w"},
        "two-way": {"cluster": ["firm", "year"]},
        "kernel": {"time": np.arange(len(frame))},
        "absorbed": {"absorb": ["firm", "year"]},
    }.get(dependence, {})
    moved = frame.assign(x=1e4 * frame["x"] + 1e7, z1=frame["z1"] / 1e5 + frame["z2"], e=frame["e"] + 2000)
    first, second = (
        GMM.from_formula(FORMULA, each, **declared).fit(kernel="qs" if dependence == "kernel" else None)
        for each in (frame, moved)
    )
    assert_allclose(
        first.conf_int().loc[["x", "e"]], second.conf_int().loc[["x", "e"]].mul([1e4, 1], axis=0), rtol=1e-5
    )
    assert first.test({"x": 0.5, "e": 1}).pvalue == pytest.approx(
        second.test({"x": 0.5e-4, "e": 1}).pvalue, rel=1e-4
    )
    assert first.j_test().pvalue == pytest.approx(second.j_test().pvalue, rel=1e-4)


@pytest.mark.parametrize("declared", ["rows", "clusters", "two periods", "two-way", "kernel", "function"])
def test_a_large_sample_has_the_textbook_interval(declared):
    frame = plain_gmm.simulated(40_000).assign(firm=np.arange(40_000) // 2, year=np.arange(40_000) % 199)
    frame["town"] = frame["firm"] // 50
    options = {
        "clusters": {"cluster": "town"},
        "two periods": {"absorb": "firm"},
        "kernel": {"time": np.arange(40_000)},
        "two-way": {"cluster": ["firm", "town"]},
    }.get(declared, {})
    model = GMM.from_formula(FORMULA, frame, **options)
    model = GMM(plain_gmm.exponential, frame, START) if declared == "function" else model
    kernel = "bartlett" if declared == "kernel" else None
    ours, textbook = (
        np.diff(model.fit(starts=1, kernel=kernel, cov_type=c).conf_int()) for c in ("adjusted", "mr")
    )
    assert_allclose(ours, textbook, rtol=0.03 if declared != "two-way" else 0.08)


def test_more_restrictions_than_degrees_of_freedom_are_refused():
    rng, town = np.random.default_rng(0), np.arange(200) % 20
    data = {"y": rng.normal(size=200), **{f"x{at}": (town < 3) * rng.normal(size=200) for at in range(4)}}
    fit = GMM.from_formula("y ~ 1 + x0 + x1 + x2 + x3", data, cluster=town).fit()
    with pytest.raises(InputError, match="too many to test at once"):
        fit.test({f"x{at}": 0 for at in range(4)})
