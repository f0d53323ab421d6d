"""The rules for data and options, in every family that takes data and for every way of holding it."""

import datetime
import decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import optmi

N, RNG = 24, np.random.default_rng(0)
CLEAN = {
    "wage": np.round(8 * RNG.normal(size=N)) / 8,  # exact in float32
    "years": RNG.integers(0, 5, N).astype(float),
    "union": RNG.integers(0, 2, N).astype(float),
    "firm": np.arange(N) // 2 * 1.0,
}
LABELS = [f"row {at}" for at in range(N)]


def residual(w, theta):
    return w["wage"] - theta["slope"] * w["years"] - w["union"]


def inequalities(data, box=(-1, 1), at="slope", alpha=0.2, missing="raise", cluster=None, **fit):
    def moments(w, theta):
        return [residual(w, theta), -residual(w, theta) * w["years"]]

    model = optmi.MomentInequalities(moments, data, {"slope": box}, missing=missing, cluster=cluster)
    found = model.fit(**{"draws": 20} | fit).test({at: 0.1}, method="gms", alpha=alpha)
    return [found.statistic, found.critical_value], found


def _bootstrapped(model, at, alpha, solver="auto", **draws):
    found = model.fit(starts=1, solver=solver).bootstrap(**{"draws": 20} | draws)
    return found.conf_int(alpha, targets=[at]).to_numpy().ravel().tolist(), found


def gmm(data, box=(-1, 1), at="slope", alpha=0.2, missing="raise", cluster=None, **fit):
    def moments(w, theta):
        return [residual(w, theta), residual(w, theta) * w["years"]]

    model = optmi.GMM(moments, data, {"slope": box}, missing=missing, cluster=cluster)
    return _bootstrapped(model, at, alpha, **fit)


def formula(data, box=(None, None), at="slope", alpha=0.2, missing="raise", cluster=None, **fit):
    options = {"bounds": {"years": box}, "missing": missing, "cluster": cluster}
    model = optmi.GMM.from_formula("wage ~ 1 + years + union", data, **options)
    return _bootstrapped(model, {"slope": "years", "Slop": "Year"}[at], alpha, **fit)


def transport(data, box=(-1, 1), at="slope", alpha=0.2, missing="raise", cluster=None, **fit):
    def interval(u, x, theta):
        return theta["slope"] * x["years"] + u, theta["slope"] * x["years"] + u + x["union"]

    model = optmi.IncompleteModel(
        data,
        {"slope": box},
        outcome="wage",
        covariates=["years", "union"],
        latent=NORMAL,
        interval=interval,
        discrepancy="oty",
        missing=missing,
        groups=cluster,
    )
    found = model.fit(**{"draws": 4} | fit).test({at: 0.1}, alpha=alpha)
    return [found.statistic], found


def sensitivity(data, missing="raise"):
    B = optmi.omitted_variables(data, ["const", "years", "union"], "wage", missing=missing)
    return B.to_numpy().ravel().tolist(), None


NORMAL = stats.norm()
MODELS = [inequalities, gmm, formula, transport]
FAMILIES = [*MODELS, sensitivity]
HOLDERS = {
    "pandas": lambda columns: pd.DataFrame(columns, index=LABELS[: len(columns["years"])]),
    "polars": lambda columns: pl.DataFrame(columns, strict=False),
    "arrays": lambda columns: {name: np.array(values) for name, values in columns.items()},
    "lists": lambda columns: columns,
}


def changed(name=None, at=None, value=None, rows=N):
    columns = {each: values[:rows].tolist() for each, values in CLEAN.items()}
    if name:
        columns[name][at] = value
    return columns


def typed():
    frame, when = pd.DataFrame(CLEAN), datetime.date(2020, 1, 1)
    unused = {"note": ["a", None] * (N // 2), "day": [when] * N, "gap": [np.nan] * N, "top": [np.inf] * N}
    ragged = [[0] * at for at in range(N)]
    yield frame.astype({"wage": "float32", "years": "int8", "union": bool}).assign(**unused, ragged=ragged)
    yield frame.astype({"wage": "Float64", "years": "UInt8", "union": "boolean"}).set_axis([7] * N)
    yield frame.astype({"wage": object, "years": pd.SparseDtype(float, 0)}).set_axis(
        pd.MultiIndex.from_product([range(N // 2), ["b", "a"]])
    )
    yield frame.astype({"wage": "category"}).set_axis(range(N, 0, -1))
    yield pl.DataFrame(CLEAN | unused | {"ragged": ragged, "id": pl.Series(range(N), dtype=pl.Int128)}).cast(
        {"wage": pl.Float32, "years": pl.UInt8, "union": pl.Boolean}
    )
    yield pl.DataFrame(CLEAN).cast({"wage": pl.Decimal(10, 3)})
    yield {
        "wage": [decimal.Decimal(each) for each in CLEAN["wage"]],
        "years": tuple(map(int, CLEAN["years"])),
        "union": np.ma.array(CLEAN["union"] > 0),
        "title": "Wages",
        "panels": [np.ones((2, at)) for at in range(N)],
    }
    yield {
        "wage": pd.Series(CLEAN["wage"], LABELS),
        "years": pl.Series(CLEAN["years"]),
        "union": CLEAN["union"],
    }


@pytest.mark.parametrize("family", FAMILIES)
def test_any_type_index_and_unused_column_gives_the_result_of_clean_floats(family):
    expected = family(CLEAN)[0]
    assert np.isfinite(expected).all() and all(expected)
    for at, data in enumerate(typed()):
        if family is not formula or at != 3:  # in a formula, a categorical column means dummies
            assert family(data)[0] == expected, at


BAD_DATA = {
    "NaN": (
        changed("wage", 5, np.nan),
        r"'wage' has a missing value \(NaN\) at row {row}\..*missing=\"drop\"",
    ),
    "None": (changed("years", 5, None), r"'years' has a missing value \(NaN\) at row {row}\."),
    "inf": (changed("union", 5, -np.inf), r"'union' has an infinite value \(inf\) at row {row}\."),
    "text": (changed("wage", 5, "n/a"), r"'wage' holds text, 'n/a', at row {row}\."),
    "dates": (changed() | {"wage": [datetime.datetime(2020, 1, 1)] * N}, r"'wage' holds .*datetime"),
    "misspelt": ({name.replace("wage", "WAGES"): v for name, v in changed().items()}, "Did you mean 'WAGES'"),
    "one row": (changed(rows=1), "too few rows: 1"),
    "no rows": (changed(rows=0), "too few rows: 0"),
}


@pytest.mark.parametrize("fault", BAD_DATA)
@pytest.mark.parametrize("family", FAMILIES)
def test_bad_data_is_refused_by_column_and_row(family, fault):
    columns, message = BAD_DATA[fault]
    for name, hold in HOLDERS.items():
        with pytest.raises(optmi.InputError, match=message.format(row="'row 5'" if name == "pandas" else 5)):
            family(hold(columns))


NOT_DATA = {
    r"not str\. Read the file first": "wages.csv",
    r"Path\. Read the file first": Path("wages.csv"),
    r"must be a pandas or Polars DataFrame.*not ndarray": np.ones((N, 3)),
    r"not LazyFrame.*collect": pl.LazyFrame(CLEAN),
    r"'union' has 23 rows, but 'wage'.* has 24": CLEAN | {"union": CLEAN["union"][1:]},
    r"'union' is a single value": CLEAN | {"union": 1.0},
    r"'wage' holds complex": CLEAN | {"wage": CLEAN["wage"] + 1j},
    r"'wage' holds a number too large": changed("wage", 0, 10**400),
    r"Two columns are named 'wage'": pd.DataFrame(CLEAN).rename(columns={"firm": "wage"}),
    r"different indexes": CLEAN
    | {"wage": pd.Series(CLEAN["wage"]), "years": pd.Series(CLEAN["years"])[::-1]},
    r"at row \(2, 1\)": pd.DataFrame(BAD_DATA["NaN"][0], pd.MultiIndex.from_product([range(12), [0, 1]])),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_what_is_not_a_table_of_numbers_is_refused(family):
    for message, data in NOT_DATA.items():
        with pytest.raises(optmi.InputError, match=message):
            family(data)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:Rows dropped")
def test_dropping_missing_rows_equals_removing_them_and_is_counted(family):
    expected = family({name: np.delete(values, [2, 5, 9]) for name, values in CLEAN.items()})[0]
    holed = changed("wage", 5, np.nan)
    holed["years"][9] = holed["years"][5] = holed["union"][2] = holed["firm"][0] = None
    for hold in HOLDERS.values():
        numbers, result = family(hold(holed), missing="drop")
        assert numbers == expected
        if result is not None:
            assert result.counts["rows dropped"] == 3 and "dropped" in result.summary()
    for message, columns in {
        "'union' has an infinite value .* row 7": holed | {"union": changed("union", 7, np.inf)["union"]},
        "too few rows: 0 after 24": holed | {"union": [None] * N},
    }.items():
        with pytest.raises(optmi.InputError, match=message):
            family(columns, missing="drop")


BAD_OPTIONS = [
    ({"box": (1, -1)}, "bounds of '(slope|years)' are reversed"),
    ({"box": (0, np.nan)}, "upper bound of '(slope|years)' must be a number"),
    ({"box": (0, 1, 2)}, "'(slope|years)' needs a range"),
    ({"at": "Slop"}, "Did you mean '(slope|years)'"),
    ({"alpha": 5}, "alpha must lie strictly between 0 and 1"),
    ({"alpha": 0.001}, r"draws are too few.*Use draws="),
    ({"missing": "Drop"}, "Did you mean 'drop'"),
    ({"cluster": "Firms"}, "Did you mean 'firm'"),
    ({"cluster": np.arange(5)}, "has 5 values, but the data has 24 rows"),
    ({"draws": 10.5}, "draws must be a whole number"),
    ({"draws": 1_000_001}, "past the limit of 1,000,000"),
    ({"seed": -1}, "seed must be a whole number of at least 0"),
    ({"n_jobs": 0}, "n_jobs must be"),
    ({"progress": "no"}, "progress must be True or False"),
]


@pytest.mark.parametrize("family", MODELS)
def test_a_bad_option_is_refused_by_name(family):
    for options, message in BAD_OPTIONS:
        with pytest.raises(optmi.InputError, match=message):
            family(CLEAN, **options)
    with pytest.raises(optmi.OptmiError, match="Did you mean 'highs'"):
        family(CLEAN, solver="HIGS")


@pytest.mark.parametrize("family", [inequalities, gmm, formula])
def test_too_few_clusters_and_bad_resamples_are_refused(family):
    for options, message in [
        ({"cluster": np.zeros(N) if family is formula else "union"}, "too few clusters"),
        ({"resamples": np.zeros((20, 23), int)}, r"shape \(draws, 24\)"),
        ({"resamples": np.zeros((20, 24), int), "cluster": "firm"}, r"shape \(draws, 12\)"),
        ({"resamples": np.full((20, 24), 24)}, "from 0 to 23"),
        ({"resamples": np.full((20, 24), 0.5)}, "whole row indices"),
    ]:
        with pytest.raises(optmi.InputError, match=message):
            family(CLEAN, **options)


@pytest.mark.parametrize("family", MODELS)
def test_cluster_labels_stay_with_their_rows(family):
    expected, order = family(CLEAN, cluster="firm")[0], np.random.default_rng(1).permutation(N)
    assert expected != family(CLEAN)[0]
    frame = pd.DataFrame(CLEAN, index=order)
    assert family(frame, cluster=frame["firm"].sort_index())[0] == expected  # by label
    assert family(CLEAN, cluster=frame["firm"])[0] == expected  # by position, where the data has no labels
    with pytest.raises(optmi.InputError, match="index does not match"):
        family(frame, cluster=frame["firm"].sort_index().set_axis(range(1, N + 1)))

    # Beside a missing label, long identifiers must not be rounded to floats, which would merge them.
    columns = {name: [*values, 0.0] for name, values in changed().items()}
    long = [2**60 + int(firm) for firm in CLEAN["firm"]]
    for data in (columns | {"firm": [*long, np.nan]}, pl.DataFrame(columns | {"firm": [*long, None]})):
        assert family(data, cluster="firm", missing="drop")[0] == expected


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_function_cannot_change_the_data(missing):
    def moments(w, theta):
        wage, _ = w["wage"], w["years"]
        wage -= theta["slope"]
        return wage

    data = changed("years", 3, np.nan if missing == "drop" else 1.0)
    with pytest.raises(ValueError, match="read-only"):
        optmi.MomentInequalities(moments, data, {"slope": (0, 1)}, missing=missing)


def test_later_changes_to_the_data_do_not_reach_a_model():
    for data in (pd.DataFrame(CLEAN), {name: values.copy() for name, values in CLEAN.items()}, changed()):
        model = optmi.GMM(lambda w, theta: w["wage"] - theta["mean"], data, {"mean": 0})
        if isinstance(data, pd.DataFrame):
            data.loc[0, "wage"] = 99
        else:
            data["wage"][0] = 99
        assert model.fit().params["mean"] == pytest.approx(CLEAN["wage"].mean())
