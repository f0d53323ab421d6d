"""Event studies from the fits of other packages, against differences in means that are taken by hand."""

import numpy as np
import pandas as pd
import pytest

import optmi
from optmi.models import event_study

pf = pytest.importorskip("pyfixest")
smf = pytest.importorskip("statsmodels.formula.api")
linearmodels = pytest.importorskip("linearmodels")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
from_fit = optmi.EventStudy.from_fit
BY_UNIT = {"CRV1": "unit"}


def panel_of(starts, seed=0, years=range(1, 8), drift=0.0):
    """A start of 0 is never. The effect is 1, and a tenth more for each later year of starting."""
    rows = pd.MultiIndex.from_product([range(len(starts)), years], names=["unit", "year"]).to_frame(
        index=False
    )
    rng, start = np.random.default_rng(seed), np.asarray(starts)[rows["unit"]]
    rows = rows.assign(
        start=start, treated=1 * (start > 0), time=rows["year"] - 5, x1=rng.normal(size=len(rows))
    )
    rows["event"] = np.where(start > 0, rows["year"] - start, -1)
    rows["on"] = 1 * (rows["event"] >= 0)
    trend = drift * rows["treated"] * rows["year"]
    return rows.assign(
        y=rows["on"] * (0.5 + start / 10) + trend + 0.3 * rng.normal(size=len(rows)), x2=rows["x1"] ** 2
    )


PANEL = panel_of([5, 0] * 30)
for _time in (-4, -3, -2, 0, 1, 2):
    PANEL[f"lead{-_time}" if _time < 0 else f"lag{_time}"] = 1 * (PANEL["event"] == _time)
    PANEL[f"before{-_time}" if _time < 0 else f"after{_time}"] = 1 * (PANEL["event"] == _time)
PANEL["coded"] = PANEL["event"].where(PANEL["start"] > 0, -1000)
LEADS = "lead4 + lead3 + lead2 + lag0 + lag1 + lag2"


def by_hand(panel=PANEL, start=5):
    wide = panel.pivot(index=["start", "unit"], columns="year", values="y")
    changes = (
        wide.sub(wide[start - 1], axis=0).drop(columns=start - 1).rename(columns=lambda year: year - start)
    )
    one, other = changes.loc[start], changes.loc[0]
    return one.mean() - other.mean(), one.cov(ddof=0) / len(one) + other.cov(ddof=0) / len(other)


def shown(study):
    return study.summary().parts[1].rename(int)


def ols(formula, panel=PANEL):
    return smf.ols(formula, panel).fit(cov_type="cluster", cov_kwds={"groups": panel["unit"]})


def feols(terms, panel=PANEL, **options):
    return pf.feols(f"y ~ {terms} | unit + year", panel, **{"vcov": BY_UNIT} | options)


def within(terms, **options):
    formula = f"y ~ 1 + {terms} + EntityEffects + TimeEffects"
    model = linearmodels.PanelOLS.from_formula(formula, PANEL.set_index(["unit", "year"]))
    return model.fit(**options or {"cov_type": "clustered", "cluster_entity": True})


def gmm(terms, **options):
    return optmi.GMM.from_formula(f"y ~ {terms}", PANEL, absorb=["unit", "year"], cluster="unit").fit(
        **options
    )


def saturated(panel):
    return pf.event_study(panel, "y", "unit", "year", "start", estimator="saturated")


@pytest.mark.parametrize(
    "study",
    [
        lambda: from_fit(feols("i(time, treated, ref=-1)")),
        lambda: from_fit(feols("i(time, treated, ref=-1)", lean=True)),
        lambda: from_fit(feols("i(event, ref=-1)")),
        lambda: from_fit(feols("i(coded, ref=-1)")),
        lambda: from_fit(feols("i(time, treated, ref=-3)")),
        lambda: from_fit(feols("i(time, treated, ref=-3)"), reference=-3),
        lambda: from_fit(feols("i(time, treated, ref=-4)"), reference=-4),
        lambda: from_fit(feols("i(year, treated, ref=4)"), reference=4),
        lambda: from_fit(feols("i(year, treated, ref=2)"), first_treated=5),
        lambda: from_fit(saturated(PANEL)),
        lambda: from_fit(ols("y ~ C(time, Treatment(-1)) * treated")),
        lambda: from_fit(ols("y ~ C(time, Treatment(-1)) * treated + C(unit)")),
        lambda: from_fit(ols("y ~ C(year) * treated"), reference=1, first_treated=5),
        lambda: from_fit(ols(f"y ~ {LEADS} + treated + C(year)")),
        lambda: from_fit(ols(f"y ~ {LEADS} + treated + C(time)")),
        lambda: from_fit(ols("y ~ C(event, Treatment(-1)) + C(year) + C(unit)")),
        lambda: from_fit(ols("y ~ C(time):treated + C(time) + C(unit)"), reference=-1),
        lambda: from_fit(
            ols(f"y ~ {LEADS} + treated + C(year)").get_robustcov_results("cluster", groups=PANEL["unit"])
        ),
        lambda: from_fit(within(LEADS)),
        lambda: from_fit(within("C(event, contr.treatment(-1))")),
        lambda: from_fit(
            linearmodels.IV2SLS.from_formula(f"y ~ 1 + {LEADS} + treated + C(year)", PANEL).fit(
                cov_type="clustered", clusters=PANEL["unit"]
            )
        ),
        lambda: from_fit(gmm("C(event, contr.treatment(-1))"), clusters=60),
        lambda: from_fit(gmm(LEADS, cov_type="conventional")),
    ],
)
def test_each_package_and_any_reference_gives_the_differences_in_means(study):
    study, (estimates, variance) = study(), by_hand()
    assert shown(study)["estimate"].tolist() == pytest.approx(estimates.tolist(), abs=1e-7)
    ratio = shown(study)["std. error"].to_numpy() / np.sqrt(np.diag(variance))
    assert np.ptp(ratio) < 1e-6 and 1 - 1e-9 <= ratio[0] < 1.12  # the package's own correction
    expected = event_study(estimates, ratio[0] ** 2 * variance, 3, clusters=60).project(method="conditional")
    found = study.project(method="conditional")
    assert found.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy(), abs=1e-5)


def test_a_default_gmm_fit_counts_its_own_degrees_of_freedom():
    fit = gmm(LEADS)
    assert f"clusters is {fit.degrees_of_freedom.min() + 2:.4g}." in from_fit(fit).summary().parts[-1]


def test_controls_and_the_periods_outside_a_window_are_left_out():
    fit = feols("x1 + i(time, treated, ref=-1) + x2")
    table = shown(from_fit(fit, window=(-3, 1), target="mean"))
    assert table["estimate"].to_dict() == {at: fit.coef()[f"time::{at}:treated"] for at in (-3, -2, 0, 1)}
    assert table["weight"].tolist() == ["", "", 0.5, 0.5]
    far = shown(from_fit(feols("i(time, treated, ref=-4)"), reference=-4, window=(-2, 0)))
    assert far["estimate"].tolist() == pytest.approx(by_hand()[0][[-2, 0]].tolist())


def test_cohorts_are_weighted_by_their_sizes():
    panel = panel_of([4] * 40 + [6] * 20 + [0] * 40)
    early, late = by_hand(panel, 4)[0], by_hand(panel, 6)[0]
    expected = ((2 * early + late) / 3).fillna(early).fillna(late)
    fit = saturated(panel)
    assert shown(from_fit(fit))["estimate"].to_dict() == pytest.approx(expected.to_dict())
    cells = {name: name.replace(":first_treated_period", "").split("::")[1:] for name in fit.coef().index}
    periods = {name: (float(time), {"4": 40, "6": 20}[start]) for name, (time, start) in cells.items()}
    own = shown(
        from_fit(
            feols(
                "i(rel_time, first_treated_period, ref=-1, ref2=0)",
                fit._data.astype({"first_treated_period": "category"}),
            ),
            periods,
        )
    )
    assert own["estimate"].to_dict() == pytest.approx(expected.to_dict())
    theirs = fit.aggregate()["Std. Error"].astype(float)
    assert shown(from_fit(fit, clusters=100))["std. error"].to_dict() == pytest.approx(theirs.to_dict())


def absorbing(panel):
    dummies = pd.get_dummies(panel["event"], dtype=float).drop(columns=-1).add_prefix("t")
    model = linearmodels.iv.AbsorbingLS(
        panel["y"], dummies, absorb=panel[["unit", "year"]].astype("category")
    )
    return model.fit(cov_type="clustered", clusters=panel["unit"])


@pytest.mark.parametrize(
    "fit",
    [
        lambda panel: feols("i(event, ref=-1)", panel),
        lambda panel: pf.feols("y ~ i(event, ref=-1) | unit + year | x1 ~ z", panel, vcov=BY_UNIT),
        lambda panel: smf.gee("y ~ C(event, Treatment(-1)) + treated + C(year)", "unit", panel).fit(),
        lambda panel: linearmodels.IV2SLS.from_formula(
            "y ~ 1 + C(event, contr.treatment(-1)) + treated + C(year) + [x1 ~ z]", panel
        ).fit(cov_type="clustered", clusters=panel["unit"]),
        absorbing,
    ],
)
def test_few_treated_clusters_count_as_few(fit):
    """Each of 5 treated clusters has a weight of 1/5 in an estimate, and each of 45 controls 1/45."""
    study = from_fit(fit(panel_of([5] * 5 + [0] * 45).eval("z = x1 + x2 / 10")))
    found = float(study.summary().parts[-1].split("clusters is ")[1].split()[0].rstrip("."))
    assert found == pytest.approx((1 / 5 + 1 / 45) ** 2 / (1 / 5**3 + 1 / 45**3), rel=0.05)


def test_one_treated_cluster_is_refused():
    with pytest.raises(optmi.InputError, match=r"rests on about 1\.04 clusters"):
        from_fit(feols("i(event, ref=-1)", panel_of([5] + [0] * 49)))


@pytest.mark.parametrize(
    ("starts", "drift"),
    [([4, 5, 6, 0] * 20, 0.1), ([4, 5, 6, 7, 8, 9, 10, 11] * 2 + [0] * 60, 0.0)],
    ids=["large cohorts", "cohorts of two"],
)
def test_the_interval_of_a_staggered_panel_covers(starts, drift):
    """With a linear trend and a bound of 1, or none and a bound of 0, the truth is on the edge of the set."""
    truth, covered, usual = 0.5 + np.mean([each for each in starts if each]) / 10, [], []
    for seed in range(150):
        fit = saturated(panel_of(starts, seed, range(1, max(starts) + 2), drift))
        study = from_fit(fit, window=(-3, 1), bound=float(drift > 0), draws=2000)
        covered.append(not study.test(truth).reject)
        usual.append(
            abs(truth - fit.aggregate().loc[0, "Estimate"]) < 1.96 * fit.aggregate().loc[0, "Std. Error"]
        )
    assert np.mean(covered) >= 0.92 > np.mean(usual)


@pytest.mark.parametrize(
    ("study", "said"),
    [
        (lambda: from_fit(PANEL), "not a DataFrame"),
        (lambda: from_fit(smf.ols("y ~ x1", PANEL)), "one fitted regression"),
        (lambda: from_fit(pf.feols("y + x1 ~ on", PANEL)), "not a FixestMulti"),
        (lambda: from_fit(feols("on + x1 + x2")), "no event-time terms.*periods="),
        (lambda: from_fit(ols("y ~ on + C(year)")), "no event-time terms"),
        (lambda: from_fit(ols("y ~ on + treated + C(time, Treatment(-1))")), "no event-time terms"),
        (lambda: from_fit(feols("i(event, ref=-1) + i(event, x1, ref=-1)")), "several ways.*periods="),
        (lambda: from_fit(ols("y ~ C(event, Treatment(-1)) * x1 + C(year) + C(unit)")), "several ways"),
        (lambda: from_fit(within("C(event, contr.treatment(-1)) * x1")), "several ways"),
        (lambda: from_fit(feols("i(year, treated, ref=4) + i(time, x1, ref=-1)")), "several ways"),
        (
            lambda: from_fit(feols("before3 + before2 + after0 + after1 + i(time, x1, ref=-1)")),
            "several ways",
        ),
        (lambda: from_fit(ols("y ~ C(event, Sum(-1)) + C(year) + C(unit)")), "are contrasts"),
        (lambda: from_fit(ols("y ~ C(event, Helmert) + C(year) + C(unit)"), reference=-4), "are contrasts"),
        (
            lambda: from_fit(
                feols(
                    "i(event, start, ref=-1, ref2=0)", panel_of([4, 6, 0] * 9).astype({"start": "category"})
                )
            ),
            "several ways",
        ),
        (
            lambda: from_fit(pf.did2s(PANEL, "y", "~ 0 | unit + year", "~ i(event, ref=-1)", "on", "unit")),
            "did2s",
        ),
        (
            lambda: from_fit(feols("i(event, ref=-1)", panel_of([4, 5, 6] * 9))),
            "dropped 'event::3' as collinear",
        ),
        (
            lambda: from_fit(ols("y ~ C(event, Treatment(-1)) + C(year) + C(unit)", panel_of([4, 5, 6] * 9))),
            "collinear",
        ),
        (lambda: from_fit(feols("i(time, treated, ref=-4)")), "reference="),
        (lambda: from_fit(feols("i(year, treated, ref=2)")), "first_treated="),
        (lambda: from_fit(ols("y ~ C(year) * treated"), reference=1), "first_treated="),
        (lambda: from_fit(feols("i(time, treated, ref=1)"), first_treated=0), "a period of treatment"),
        (lambda: from_fit(within(LEADS, cov_type="kernel")), "Driscoll"),
        (
            lambda: from_fit(
                feols(LEADS, vcov="DK", vcov_kwargs={"time_id": "year", "panel_id": "unit", "lag": 1})
            ),
            "Driscoll",
        ),
        (lambda: from_fit(feols(LEADS), reference=-2), "has a coefficient"),
        (lambda: from_fit(feols(LEADS), window=(-1, 2)), "too few periods"),
        (lambda: from_fit(feols(LEADS), window=3), "first and the last"),
        (lambda: from_fit(feols(LEADS), {"lead2": -2, "lag0": 0, "lag1": 0}), "share the period 0"),
        (lambda: from_fit(feols(LEADS), {"lead2": -2, "lag0": 0, "lag2": 2}, -1), "not evenly spaced"),
        (lambda: from_fit(feols(LEADS), {"led2": -2}), "Did you mean 'lead2'"),
        (lambda: from_fit(feols(LEADS), [1, 2]), "must map"),
        (lambda: from_fit(feols(LEADS), bonud=2), "Did you mean 'bound'"),
    ],
)
def test_what_is_refused(study, said):
    with pytest.raises(optmi.InputError, match=said):
        study()


def test_a_pattern_chooses_among_families():
    fit = feols("i(event, ref=-1) + i(event, x1, ref=-1)")
    assert shown(from_fit(fit, "event::{}"))["estimate"][0] == fit.coef()["event::0"]
