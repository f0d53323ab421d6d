"""Categories, lags and transforms in formulas, against columns made by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels.iv import IV2SLS
from linearmodels.iv.covariance import ClusteredCovariance
from numpy.testing import assert_allclose

import optmi
from optmi import GMM

LEVELS = ["low", "mid", "high"]


@pytest.fixture
def panel():
    """30 firms over 8 years, with gaps, in no order."""
    rng = np.random.default_rng(0)
    firm, year = np.indices((30, 8)).reshape(2, -1)
    x, z, u = rng.normal(size=(3, 240))
    a, b = rng.random((2, 240)) < 0.5
    columns = {"firm": firm, "year": 2000 + year, "g": rng.integers(3, size=240), "a": a, "b": b}
    return pd.DataFrame(columns | {"x": x, "z": z, "e": z + u, "y": x + z + 2 * u}).sample(
        200, random_state=0
    )


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]).astype(float), y)[0]


def params(formula, data, **options):
    return GMM.from_formula(formula, data, **options).fit(steps=1).params


@pytest.mark.parametrize("term", ["g", "C(g)", "Q('g')"])
@pytest.mark.parametrize(
    "labels",
    [
        LEVELS,
        [7, 2, 5],
        ["10", "02", "3"],
        pd.interval_range(0, 3)[::-1],
        pd.date_range("2001", periods=3)[::-1],
    ],
)
def test_any_categorical_is_dummies_in_its_own_order(panel, term, labels):
    found = params(f"y ~ 1 + {term}", panel.assign(g=pd.Categorical.from_codes(panel["g"], labels)))
    assert_allclose(found, least_squares(panel["y"], panel["g"] == 1, panel["g"] == 2))


@pytest.mark.parametrize(
    ("kind", "order"), [(pl.Enum(["unused", *LEVELS]), [1, 2]), (pl.Categorical, [0, 1])]
)
def test_polars_categories(panel, kind, order):
    labels = pl.Series([None] + [LEVELS[at] for at in panel["g"][1:]], dtype=kind)
    found, rest = (
        params("y ~ 1 + g", pl.DataFrame({"y": list(panel["y"]), "g": labels}), missing="drop"),
        panel[1:],
    )
    assert list(found.index[1:]) == [f"g[T.{LEVELS[at]}]" for at in order]
    assert_allclose(found, least_squares(rest["y"], *(rest["g"] == at for at in order)))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Lima"])
def test_polars_dates_keep_their_time_zone(zone):
    """In UTC, each of these falls in another month."""
    months, y = pd.date_range("2000", periods=48, freq="MS"), np.random.default_rng(0).normal(size=48)
    dates = months if zone == "Europe/Berlin" else months + pd.offsets.MonthEnd() + pd.Timedelta(hours=23)
    data = pl.DataFrame({"y": y, "t": pl.Series(dates.to_numpy()).dt.replace_time_zone(zone)})
    found = params("y ~ 1 + I(t.dt.month == 12) + lag(y)", data, time="t", missing="drop")
    assert_allclose(found, least_squares(y[1:], months.month[1:] == 12, y[:-1]))


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(a & ~b)", lambda d: d.a & ~d.b),
        ("I(~a + ~b)", lambda d: 2 - d.a - d.b),
        ("I(a + b)", lambda d: 1.0 * d.a + d.b),
        ("I(a | (x > 0))", lambda d: d.a | (d.x > 0)),
        ("I(rank > 'low')", lambda d: d.g > 0),
        ("I(code ** 2)", lambda d: d.g**2),
        ("I(date.dt.year)", lambda d: d.year),
        ("exp10(x)", lambda d: 10**d.x),
        ("exp2(x)", lambda d: 2**d.x),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("standardize(x)", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=0)),
        ("poly(x, 2, raw=True)", lambda d: np.c_[d.x, d.x**2]),
        ("C(g, Treatment(2))", lambda d: np.c_[d.g == 0, d.g == 1]),
        ("C(rank, Sum)", lambda d: np.array([[1, 0], [0, 1], [-1, -1]])[d.g]),
        ("C(rank, Helmert)", lambda d: np.array([[-1, -1], [1, -1], [0, 2]])[d.g]),
        ("C(rank, Diff)", lambda d: np.array([[-2, -1], [1, -1], [1, 2]])[d.g] / 3),
        ("C(rank, Poly)", lambda d: np.array([[-1, 1], [0, -2], [1, 1]])[d.g] / np.sqrt([2, 6])),
        ("pd.cut(x, [-99, -9, 0, 9])", lambda d: d.x > 0),
        ("np.where(a, 'yes', 'no')", lambda d: d.a),
    ],
)
def test_a_term_is_what_it_says(panel, term, by_hand):
    data = panel.assign(
        rank=pd.Categorical.from_codes(panel["g"], LEVELS, ordered=True),
        code=panel["g"].astype("category"),
        date=pd.to_datetime(panel["year"].astype(str), format="%Y"),
    )
    assert_allclose(params(f"y ~ 1 + {term}", data), least_squares(panel["y"], by_hand(panel)))


@pytest.mark.parametrize("term", ["bs(x, df=3)", "poly(x, 3)"])
def test_a_spline_without_knots_is_a_cubic(panel, term):
    expected = least_squares(panel["y"], panel["z"], np.vander(panel["x"], 4)[:, :3])[1]
    assert params(f"y ~ 1 + z + {term}", panel)["z"] == pytest.approx(expected)


@pytest.mark.parametrize("term", ["C({})", "{}", "C({}, levels=None)"])
def test_a_row_in_no_bin_is_missing(panel, term):
    formula = "y ~ 1 + center(z) + " + term.format(
        "pd.cut(x, np.quantile(x, [0, 0.5, 1]))"
    )  # without the least
    with pytest.raises(optmi.InputError, match=f"no category at row {panel['x'].idxmin()}"):
        params(formula, panel)
    rest = panel.drop(panel["x"].idxmin())
    expected = least_squares(rest["y"], rest["z"] - rest["z"].mean(), rest["x"] > panel["x"].median())
    assert_allclose(params(formula, panel, missing="drop"), expected)


@pytest.mark.parametrize("empty", [0, 2])
def test_an_empty_cell_is_left_out(panel, empty):
    data = panel.query(f"not (g == {empty} and a)")
    cells = pd.get_dummies(2 * data["g"] + data["a"], dtype=float)
    expected = IV2SLS(data["y"], cells, data["e"], data["z"]).fit().params["e"]
    fit = GMM.from_formula("y ~ 1 + C(g) * C(a) + [e ~ z]", data).fit()
    assert fit.params["e"] == pytest.approx(expected) and len(fit.params) == 6
    assert "C(g)[T.2]:C(a)[T.True]" in fit.notes[0]


@pytest.mark.parametrize("coding", ["contr.treatment(base=2003)", "Treatment(2003)", "contr.SAS(base=2003)"])
@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("y ~ C(year, {}):treated", ["firm", "year"]),
        ("y ~ treated:C(year, {}) + [e ~ z]", ["firm", "year"]),
        ("y ~ 1 + C(firm) + C(year) + C(year, {}):treated", None),
    ],
)
def test_a_named_base_is_the_cell_that_is_left_out(panel, coding, formula, absorb):
    data, years = panel.assign(treated=1.0 * (panel["firm"] < 15)), [2000, 2001, 2002, 2004, 2005, 2006, 2007]
    cells = np.column_stack([data["treated"] * (data["year"] == year) for year in years])
    effects = pd.get_dummies(data[["firm", "year"]].astype(str), drop_first=True, dtype=float)
    pair = (data["e"], data["z"]) if "[" in formula else (None, None)
    expected = IV2SLS(data["y"], np.column_stack([cells, effects, np.ones(200)]), *pair).fit().params[:7]
    assert_allclose(params(formula.format(coding), data, absorb=absorb).filter(like="treated"), expected)


def test_a_named_base_without_data_is_refused(panel):
    data = panel.assign(treated=1.0 * (panel["firm"] < 15)).query("not (treated == 1 and year == 2003)")
    with pytest.raises(optmi.InputError, match="Name another level"):
        params("y ~ C(year, Treatment(2003)):treated", data, absorb=["firm", "year"])


@pytest.mark.parametrize("C", [3, np.eye(2), np.sum])
def test_the_callers_variables_do_not_hide_a_transform(panel, C):
    I, scale = np.eye(2), 2  # noqa: E741, F841
    found = GMM.from_formula("y ~ 1 + C(g) + I(x * scale) + scale(z)", panel).fit().params
    z = (panel["z"] - panel["z"].mean()) / panel["z"].std()
    assert_allclose(found, least_squares(panel["y"], panel["g"] == 1, panel["g"] == 2, 2 * panel["x"], z))


def test_a_suspect_term_may_be_typed_in_any_way(panel):
    data = panel.assign(z=panel["z"] * (panel["g"] != 1))
    fit = GMM.from_formula("y ~ 1 + [e ~ C(g):z + I(x**2)]", data).fit()
    cells = np.column_stack([data["z"] * (data["g"] == at) for at in (0, 2)])
    for term, columns in (("C(g):z", cells), ("z : C( g )", cells), ("I(x**2)", data[["x"]] ** 2)):
        assert_allclose(
            fit.invalid_instruments(term).loc["Intercept"], np.sum(columns, axis=0) / np.sqrt(200)
        )


@pytest.mark.parametrize(("instruments", "steps"), [("z + b", 1), ("z", 2)])
def test_a_dummy_for_each_cluster(panel, instruments, steps):
    formula = f"y ~ 1 + x + C(firm) + [e ~ {instruments}]"
    # The peer's own clustered fit inverts this singular variance for its F test, which may raise.
    peer = IV2SLS.from_formula(formula, panel).fit()
    x, z = (
        np.column_stack([peer.model.exog.ndarray, each.ndarray])
        for each in (peer.model.endog, peer.model.instruments)
    )
    clusters = pd.factorize(panel["firm"])[0]
    variance = ClusteredCovariance(
        x, peer.model.dependent.ndarray, z, peer.params.to_numpy()[:, None], clusters
    ).cov
    errors = pd.Series(np.abs(np.diag(variance)) ** 0.5, peer.params.index)
    fit = GMM.from_formula(formula, panel, cluster="firm").fit(steps=steps, cov_type="conventional")
    with pytest.warns(optmi.OptmiWarning, match="rests on one cluster"):
        assert_allclose(fit.params[["x", "e"]], peer.params[["x", "e"]])
    assert_allclose(fit.std_errors[["x", "e"]], errors[["x", "e"]])


def shifted(data, column, years):
    earlier = data[["firm", "year", column]].assign(year=data["year"] + years)
    return data[["firm", "year"]].merge(earlier, how="left")[column].to_numpy()


@pytest.mark.parametrize(
    "time",
    [
        lambda year: year,
        lambda year: pd.to_datetime(year.astype(str), format="%Y"),
        lambda year: pd.PeriodIndex.from_ordinals(year, freq="Q"),
        lambda year: pd.PeriodIndex.from_ordinals(year, freq="M").to_timestamp(how="end").date,
    ],
)
def test_lags_stay_in_their_unit_and_respect_gaps(panel, time):
    panel.loc[panel.index[:9], "y"] = np.nan  # these rows still give their x to the next
    panel.loc[panel.index[9:15], "x"] = np.nan
    by_hand = panel[["y"]].assign(
        one=shifted(panel, "x", 1),
        two=shifted(panel, "z", 2),
        lead=np.sign(shifted(panel, "e", -1)) / 2 + 0.5,
    )
    by_hand = by_hand.dropna()
    formula = "y ~ 1 + lag(x) + lag(lag(z)) + I(lag(e, -1) > 0)"
    fit = GMM.from_formula(formula, panel, unit="firm", time=time(panel["year"]), missing="drop").fit()
    assert_allclose(fit.params, least_squares(by_hand["y"], by_hand.iloc[:, 1:]))
    assert fit.counts["rows dropped"] == 200 - len(by_hand) and "within each unit" in fit.notes[0]


@pytest.mark.parametrize(
    ("code", "freq"),
    [
        (lambda d: 100 * d.year + d.month, "MS"),
        (lambda d: 10 * d.year + d.quarter, "QS"),
        (lambda d: 100 * d.year + d.quarter, "QS"),
        (lambda d: 100 * d.isocalendar().year + d.isocalendar().week, "W-MON"),
        (lambda d: 1000 * d.year + d.day_of_year, "D"),
        (lambda d: 10_000 * d.year + 100 * d.month + d.day, "D"),
        (lambda d: 10_000 * d.year + 100 * d.month + d.day, "MS"),
    ],
)
def test_calendar_codes_are_refused_with_a_remedy_that_works(code, freq):
    t = pd.Series(np.array(code(pd.date_range("1989-12-01", periods=40, freq=freq)), dtype=int))
    y = np.random.default_rng(0).normal(size=40)
    with pytest.raises(optmi.InputError, match="looks like codes") as raised:
        params("y ~ 1 + lag(y)", {"y": y}, time=t, missing="drop")
    remedy = eval(str(raised.value).split("such as ")[1].split(" for the column")[0])
    assert_allclose(
        params("y ~ 1 + lag(y)", {"y": y}, time=remedy, missing="drop"), least_squares(y[1:], y[:-1])
    )


@pytest.mark.parametrize(
    ("week", "skipped"),
    [("1111100", "Saturday and Sunday"), ("1111110", "Sunday"), ("1111001", "Friday and Saturday")],
)
def test_trading_days_are_refused_until_the_user_chooses(week, skipped):
    t = pd.Series(pd.bdate_range("2001-01-01", periods=40, freq="C", weekmask=week))
    y = np.random.default_rng(0).normal(size=40)
    with pytest.raises(optmi.InputError, match=f"skips every {skipped},"):
        params("y ~ 1 + lag(y)", {"y": y}, time=t, missing="drop")
    for time, rows in (
        (t.rank(method="dense"), t.index[1:]),
        (t.dt.to_period("D"), t.index[t.diff().dt.days == 1]),
    ):
        found = params("y ~ 1 + lag(y)", {"y": y}, time=time, missing="drop")
        assert_allclose(found, least_squares(y[rows], y[rows - 1]))


def test_codes_with_years_of_two_digits_are_refused():
    t = (100 * np.arange(89, 93)[:, None] + np.arange(1, 13)).ravel()
    with pytest.raises(optmi.InputError, match="8912 is followed by 9001"):
        params("y ~ 1 + lag(y)", {"y": np.sin(t)}, time=t, missing="drop")


@pytest.mark.parametrize(
    "t",
    [
        np.r_[1:5, 11:15],
        np.r_[1901:1913, 2001:2013],
        np.r_[1991:1995, 2001:2005],
        np.r_[0:12, 100:112, 200:212],
    ],
)
def test_real_gaps_stay_gaps(t):
    y, follows = np.random.default_rng(0).normal(size=len(t)), np.diff(t) == 1
    found = params("y ~ 1 + lag(y)", {"y": y}, time=t, missing="drop")
    assert_allclose(found, least_squares(y[1:][follows], y[:-1][follows]))


@pytest.mark.parametrize("term", ["I(lag(x).fillna(0))", "np.nan_to_num(lag(x))"])
def test_a_lag_that_the_formula_fills_in_costs_no_rows(panel, term):
    found = params(f"y ~ 1 + {term}", panel, unit="firm", time="year")
    assert_allclose(found, least_squares(panel["y"], np.nan_to_num(shifted(panel, "x", 1))))


def test_the_unit_and_the_time_may_be_levels_of_the_index(panel):
    found = params(
        "y ~ 1 + lag(x)", panel.set_index(["firm", "year"]), unit="firm", time="year", missing="drop"
    )
    by_hand = panel.assign(x=shifted(panel, "x", 1)).dropna()
    assert_allclose(found, least_squares(by_hand["y"], by_hand["x"]))


def test_the_remedy_for_a_series_that_looks_like_a_panel(panel):
    found = params("y ~ 1 + lag(x)", panel, time=range(len(panel)), missing="drop")
    assert_allclose(found, least_squares(panel["y"][1:], panel["x"][:-1]))


def test_one_series_is_lagged_by_its_rows(panel):
    series = panel[["y", "x", "g"]].astype({"g": "category"}).reset_index(drop=True)
    series.loc[50, "x"] = np.nan
    by_hand = series.assign(x=(series["x"] - series["x"].mean()).shift(2), g=series["g"].shift()).dropna()
    found = params("y ~ 1 + lag(center(x), k=2) + lag(g)", series, missing="drop")
    assert_allclose(found, least_squares(by_hand["y"], by_hand["x"], by_hand["g"] == 1, by_hand["g"] == 2))


def test_the_callers_own_lag_is_still_theirs(panel):
    def lag(values):
        return 2 * values

    assert_allclose(
        GMM.from_formula("y ~ 1 + lag(x)", panel).fit().params, least_squares(panel["y"], 2 * panel["x"])
    )


@pytest.mark.parametrize(
    ("term", "change", "options", "message"),
    [
        (
            "lag(x)",
            lambda d: d.sort_values(["firm", "year"]),
            {},
            "'firm' and 'year' lay the rows out as a panel",
        ),
        ("lag(x)", lambda d: d.sort_values("year"), {}, "lay the rows out as a panel"),
        ("lag(x)", None, {}, "lay the rows out as a panel"),
        ("lag(x)", lambda d: d.sort_values("firm").drop(columns="year"), {}, "'firm' could name the units"),
        ("lag(x)", lambda d: d[["y", "x"]].assign(g=np.arange(200) % 5), {}, "'g' could name the units"),
        ("lag(x)", lambda d: d.set_index(["firm", "year"]), {}, "index has several levels"),
        ("lag(x)", None, {"cluster": "firm"}, "has clusters"),
        ("lag(x)", None, {"unit": "firm"}, "unit= needs time="),
        ("lag(x)", None, {"time": "year"}, "the same time. For a panel, pass unit="),
        ("lag(x)", None, {"time": "year", "unit": "g"}, "the same unit and time"),
        ("lag(x)", None, {"time": "x"}, "whole numbers"),
        ("lag(x)", None, {"time": "yaer"}, "Did you mean 'year'"),
        ("lag(x)", None, {"time": "year", "unit": "firm"}, 'no value at row .* Pass missing="drop"'),
        (
            "lag(x)",
            lambda d: d.assign(year=2 * d.year),
            {"time": "year", "unit": "firm"},
            "No row has a value",
        ),
        ("lag(x, 0.5)", None, {}, "whole number of periods"),
        ("x.shift()", None, {"missing": "drop"}, r"use lag\(x\)"),
        ("I(x ^ 2)", None, {}, r"a \*\* 2"),
        ("C(g)", lambda d: d.assign(g=np.array(["A", "__other", "b"])[d.g]), {}, "two underscores"),
        ("x + C(firm) + [e ~ z + b]", None, {"cluster": "firm"}, "too few clusters.*steps=1"),
    ],
)
def test_a_doubtful_term_is_refused(panel, term, change, options, message):
    with pytest.raises(optmi.InputError, match=message):
        GMM.from_formula(f"y ~ 1 + {term}", change(panel) if change else panel, **options).fit().params  # noqa: B018


@pytest.mark.parametrize("treated", ["C(d)", "group", "C(group)", "C(d, Treatment(0))"])
def test_beside_a_named_base_the_treated_cells_are_kept(treated):
    unit, t = np.divmod(np.arange(60), 3)
    d, y = unit % 2, np.random.default_rng(0).normal(size=60)
    data = pd.DataFrame(
        {"y": y, "unit": unit, "t": t, "d": d, "group": pd.Categorical(np.where(d, "yes", "no"))}
    )
    gaps = y[d == 1].reshape(-1, 3).mean(axis=0) - y[d == 0].reshape(-1, 3).mean(axis=0)
    found = params(f"y ~ C(t, Treatment(1)):{treated}", data, absorb=["unit", "t"])
    assert_allclose(found, gaps[[0, 2]] - gaps[1])
