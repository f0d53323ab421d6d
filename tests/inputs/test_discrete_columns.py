"""Boolean and integer columns as masks and indices, with the arithmetic of floats."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optmi
from optmi.inputs.data import read

RNG = np.random.default_rng(0)
A, B = RNG.random((2, 120)) < 0.5
K, X = RNG.integers(1, 4, 120).astype(np.int8), RNG.normal(size=120)
COLUMNS = {"a": A, "b": B, "k": K, "x": X}
TABLE = np.array([0.5, 1.5, 4.0, 8.0])


def shifted_in_place(w):
    found = w["k"] - 1
    found += 0.5
    return found


ARITHMETIC = [
    lambda w: w["a"] + w["b"],
    lambda w: -w["a"] - w["b"],
    lambda w: (100 * w["k"]) ** 12 + w["k"] ** -1,
    lambda w: w["k"] * 10**9 * 10**9 * 10**9,
    lambda w: w["k"] / 2 + np.exp(w["a"]),
    lambda w: np.full_like(w["k"], 0.5) + np.diff(w["a"], prepend=0),
    lambda w: w["a"] @ w["b"] + w["a"].dot(w["b"]) + w["a"].sum() + w["k"].mean() + w["a"].std(),
    lambda w: np.column_stack([w["a"], w["b"]]).T @ np.column_stack([w["a"], w["b"]]),
    lambda w: np.where(w["x"] > 0, w["a"], w["b"]) + w["a"],
    lambda w: np.cumprod(w["k"]) + w["k"].cumprod(),
    shifted_in_place,
]


def with_masks_and_indices(w):
    return ~w["a"], ~w["b"], TABLE[w["k"]]


@pytest.mark.parametrize("function", ARITHMETIC)
@pytest.mark.parametrize("use", [lambda w: None, with_masks_and_indices])
def test_arithmetic_is_that_of_floats(function, use):
    floats = {name: values.astype(float) for name, values in COLUMNS.items()}
    assert_array_equal(np.asarray(function(read(COLUMNS, "raise", use))), function(floats))


@pytest.mark.parametrize(
    "function",
    [
        lambda w: ~w["a"] | (w["b"] & (w["x"] > 0)),
        lambda w: w["x"][w["a"] * w["b"]],
        lambda w: TABLE[w["k"] - 1] + TABLE[2 * w["a"] + w["b"]],
        lambda w: np.bincount(w["k"], w["x"])[w["k"]] + np.take(TABLE, np.clip(w["k"], 0, 2)),
    ],
)
def test_masks_and_indices_are_numpys(function):
    frame = pd.DataFrame(COLUMNS)
    for data in (
        COLUMNS,
        pl.DataFrame(COLUMNS),
        frame.astype({"a": "boolean", "b": object, "k": "category"}),
    ):
        w = pickle.loads(pickle.dumps(read(data, "raise", function)))
        assert_array_equal(np.asarray(function(w)), function(COLUMNS))


def test_only_the_columns_that_need_it_stop_being_floats():
    w = read(COLUMNS, "raise", lambda w: ~w["a"] * w["b"] * w["k"])
    assert [w[name].dtype for name in "abk"] == [bool, float, float]
    assert_array_equal(np.asarray(~w["a"] + ~w["a"]), 2.0 * ~A)


def test_what_would_be_silently_wrong_is_refused():
    def rounds(w):
        found = w["k"].copy()
        found[TABLE[w["k"]] > 1] = 0.5

    with pytest.raises(optmi.InputError, match=r"column == 0"):
        read(COLUMNS, "raise", lambda w: ~w["k"])
    with pytest.raises(optmi.InputError, match=r"astype\(float\)"):
        read(COLUMNS, "raise", rounds)


def test_group_means_trace_and_survive_missing_values():
    def moments(w, theta):
        residual = (w["x"] - np.array([theta["p"], theta["q"], theta["r"]])[w["k"] - 1]) * (w["a"] | ~w["b"])
        return [residual * (w["k"] == level) for level in (1, 2, 3)]

    frame = pd.DataFrame(COLUMNS)
    holed = frame.assign(
        k=frame["k"].mask(frame.index == 0), a=frame["a"].astype(object).mask(frame.index == 1)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = optmi.GMM(moments, holed, dict.fromkeys("pqr", 0.0), missing="drop", obs_weights="k").fit()
        assert_allclose(fit.params, frame[2:].query("a or not b").groupby("k")["x"].mean())


def test_inequalities_with_a_preliminary_estimate():
    def interval(seen):
        model = optmi.MomentInequalities(
            lambda w, theta, share: [theta["p"] - share * w["x"] * seen(w), 1 + w["x"] - theta["p"]],
            COLUMNS,
            {"p": (-3, 3)},
            preliminary=lambda w: seen(w).mean(),
        )
        return model.fit(draws=50).test({"p": -0.2}, method="gms")

    found, expected = interval(lambda w: ~w["a"]), interval(lambda w: 1 - w["a"])
    assert (found.statistic, found.critical_value) == (expected.statistic, expected.critical_value)
