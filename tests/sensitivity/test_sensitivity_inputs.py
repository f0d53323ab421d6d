"""Labels, bad input, and the helpers that build B."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

import optmi
from tests.sensitivity import problems
from tests.sensitivity.problems import NORMS, directions, inputs, sensitivity

MOMENTS, PARAMETERS = list("abcdefg"), ["price", "income"]


def labelled():
    given = inputs(0)
    return given | {
        "jacobian": pd.DataFrame(given["jacobian"], MOMENTS, PARAMETERS),
        "variance": pd.DataFrame(given["variance"], MOMENTS, MOMENTS).iloc[::-1, [3, 1, 2, 0, 6, 5, 4]],
        "gradient": pd.Series(given["gradient"], PARAMETERS, name="markup")[::-1],
        "moments": dict(reversed(list(zip(MOMENTS, given["moments"])))),
    }


def test_labelled_inputs_are_aligned_by_name_and_the_names_reach_the_output():
    plain, ball = sensitivity(inputs(0)), optmi.NormBall(directions(0), 1, 1)
    s, shuffled = sensitivity(labelled()), pd.DataFrame(directions(0), MOMENTS, list("wxyz")).iloc[::-1]
    found = s.optimal(optmi.NormBall(shuffled, 1, 1))
    assert found.interval == pytest.approx(plain.optimal(ball).interval)
    assert found.weights.to_dict() == pytest.approx(dict(zip(MOMENTS, plain.optimal(ball).weights)))
    assert found.weight_matrix.columns.tolist() == s.path(ball).weights.columns.tolist() == MOMENTS
    assert found.conf_int().index.tolist() == ["markup"]
    weight = pd.DataFrame(np.diag(np.arange(7.0)), MOMENTS, MOMENTS)
    expected = problems.gmm_weights(inputs(0), weight.to_numpy())
    assert s.evaluate(ball, weight.iloc[::-1]).weights.to_numpy() == pytest.approx(expected)


def test_polars_lists_and_shuffled_positions_agree_with_arrays():
    given, B = inputs(0), directions(0)
    expected = sensitivity(given).optimal(optmi.NormBall(B, 1)).interval
    others = [
        {"jacobian": pl.DataFrame(given["jacobian"], PARAMETERS), "moments": pl.Series(given["moments"])},
        {"variance": pl.DataFrame(given["variance"], MOMENTS), "gradient": given["gradient"][None, :]},
        {key: np.asarray(value).tolist() for key, value in given.items()},
        {
            "jacobian": pd.DataFrame(given["jacobian"]).iloc[::-1],
            "moments": pd.Series(given["moments"])[::-1],
        },
    ]
    for changes in others:
        found = sensitivity(given, **changes).optimal(optmi.NormBall(pl.DataFrame(B), 1))
        assert found.interval == pytest.approx(expected)


def test_later_edits_to_inputs_or_outputs_change_nothing():
    given, B = inputs(0), directions(0)
    s, ball = sensitivity(given), optmi.NormBall(B, 1)
    expected = sensitivity(given).optimal(optmi.NormBall(B, 1))
    given["jacobian"][:], B[:] = 0, 0
    copy, found = ball.B, s.optimal(ball)
    weights = found.weights
    copy.iloc[:], weights.iloc[:] = 1.0, 0.0
    assert found.weights.equals(expected.weights)
    assert sensitivity(inputs(0)).optimal(ball).interval == expected.interval


def collinear():
    root = np.random.default_rng(0).normal(size=(7, 9))
    root[4] = root[1] - root[2]
    return root @ root.T


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jacobian": np.ones((2, 7))}, "jacobian has 2 rows and 7 columns.*Transpose"),
        ({"jacobian": np.eye(7, 2)}, "jacobian has no labels for the moments.*different orders"),
        (
            {"jacobian": pd.DataFrame(1.0, MOMENTS, PARAMETERS)},
            "jacobian does not have full column rank.*'price', 'income'",
        ),
        (
            {"jacobian": pd.DataFrame(np.eye(7, 2) * [1, 0], MOMENTS, PARAMETERS)},
            "full column rank.*parameters 'income'",
        ),
        ({"jacobian": np.ones((7, 2, 2))}, "jacobian must be a matrix"),
        ({"jacobian": [[1, 2], [3]]}, "jacobian has rows or columns of different lengths"),
        ({"jacobian": None}, "jacobian must hold numbers"),
        ({"jacobian": np.ones((5001, 1))}, "limit of 5,000"),
        ({"variance": np.eye(6)}, "variance has 6 rows.*7 moments"),
        ({"variance": collinear()}, "variance is not positive definite.*'b', 'c', 'e'"),
        ({"variance": np.diag([1, 1, 0, 1, 1, 1, 1])}, "variance is not positive definite.*'c'"),
        ({"variance": np.eye(7) + np.eye(7, k=6)}, "variance is not symmetric.*'a', 'g'"),
        ({"gradient": [0, 0]}, "gradient is zero"),
        ({"gradient": [1, 2, 3]}, "gradient has 3 entries"),
        ({"gradient": {"Price": 1, "income": 0}}, "labels of gradient.*Did you mean 'price'"),
        ({"gradient": {"price": 1}}, "gradient has no entries for the parameters 'income'"),
        ({"moments": pd.Series([0, 0, np.nan, 0, 0, 0, 0], MOMENTS)}, "moments has a missing.*'c'"),
        ({"moments": pd.Series(0.0, list("abcdeff"))}, "moments has the label 'f' twice"),
        ({"moments": ["0"] * 7}, "moments holds text"),
        ({"estimate": math.nan}, "estimate must be a number"),
        ({"n": 0}, "n must be positive"),
    ],
)
def test_bad_inputs_are_named(changes, message):
    with pytest.raises(optmi.InputError, match=message):
        sensitivity(labelled(), **changes)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s, ball: optmi.NormBall(ball.B, -1), "bound must be zero or more"),
        (lambda s, ball: optmi.NormBall(ball.B, 1, 3), "p must be 1, 2 or math.inf"),
        (lambda s, ball: optmi.NormBall(np.ones((1, 2001)), 1), "limit of 2,000"),
        (lambda s, ball: optmi.ConvexSet(ball.B, lambda gamma: [], math.inf), "must be finite"),
        (lambda s, ball: s.optimal(ball.B), "ball must be an optmi.NormBall"),
        (lambda s, ball: s.optimal(optmi.NormBall(ball.B.to_numpy().T, 1)), "B has 4 rows"),
        (lambda s, ball: s.optimal(optmi.NormBall(pd.Series(1.0, list("abcdefG")), 1)), "labels of B.*'g'"),
        (lambda s, ball: s.optimal(ball, 0.95), "alpha must be below 0.5"),
        (lambda s, ball: s.optimal(ball, criterion="MSE"), "Did you mean 'mse'"),
        (lambda s, ball: s.optimal(ball, criterion="lower", beta=0.01), "beta must lie"),
        (lambda s, ball: s.evaluate(ball, -np.eye(7)), "weight is not positive semidefinite"),
        (lambda s, ball: s.evaluate(ball, np.diag([1.0] + [0] * 6)), "weight leaves the parameters"),
        (lambda s, ball: s.evaluate(ball, np.zeros((7, 7))), "weight leaves the parameters"),
        (lambda s, ball: s.modulus(ball, -1), "delta must be"),
        (lambda s, ball: s.curve(ball, []), "bounds must be"),
        (lambda s, ball: s.curve(ball, 3), "bounds must be"),
        (lambda s, ball: s.curve(ball, [1], criterium="mse"), "Did you mean 'criterion'"),
        (lambda s, ball: s.compare([ball]), "balls must be a mapping"),
        (lambda s, ball: s.j_test(ball, -1), "statistic must be"),
        (lambda s, ball: s.path(optmi.CressieReadBall(1)).at(0), "The least is"),
        (lambda s, ball: s.formulation("modulos", ball=ball), "Did you mean 'modulus'"),
        (lambda s, ball: s.formulation("modulus", ball=ball, delt=1), "Did you mean 'delta'"),
        (lambda s, ball: s.formulation("modulus"), "needs a set"),
    ],
)
def test_bad_questions_are_named(ask, message):
    with pytest.raises(optmi.InputError, match=message):
        ask(sensitivity(labelled()), optmi.NormBall(directions(0), 1))


def sample(seed):
    rng = np.random.default_rng(seed)
    z, w, u = 3 + 2 * rng.normal(size=(3, 300))
    x = z + w + u
    return pd.DataFrame({"y": x + 0.1 * w + u, "x": x, "z": z, "w": w, "Intercept": 1.0})


def linear(data, regressors, instruments):
    """The sensitivity of the last regressor's coefficient, from least squares or just-identified IV."""
    X, Z, n = data[regressors], data[instruments], len(data)
    used = Z.iloc[:, : len(regressors)]
    theta = np.linalg.solve(used.T @ X, used.T @ data["y"])
    residual = data["y"] - X @ theta
    return optmi.Sensitivity(
        jacobian=-Z.T @ X / n,
        variance=residual.var() * Z.T @ Z / n,
        gradient=np.eye(len(theta))[-1],
        moments=Z.T @ residual / n,
        estimate=theta[-1],
        n=n,
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("p", NORMS)
def test_in_a_just_identified_iv_model_the_worst_bias_is_the_direct_effect_over_the_first_stage(p, seed):
    data = sample(seed)
    s, first_stage = linear(data, ["Intercept", "x"], ["Intercept", "z"]), np.polyfit(data.z, data.x, 1)[0]
    B = optmi.invalid_instruments(data.drop(columns="Intercept"), ["z", "Intercept"])
    assert B.columns.tolist() == ["z"]
    assert s.optimal(optmi.NormBall(B, 0.2, p)).bias == pytest.approx(0.2 / abs(first_stage))
    B = optmi.invalid_instruments(data, ["Intercept", "z"], "z", standardize=True)
    assert s.evaluate(optmi.NormBall(B, 0.2, p)).bias == pytest.approx(
        0.2 / data.z.std(ddof=0) / abs(first_stage)
    )


def test_omitted_variables_give_the_textbook_bias_and_lead_from_the_short_regression_to_the_long():
    data, short, long = sample(0), ["Intercept", "x"], ["Intercept", "x", "w"]
    found = linear(data, short, short).optimal(optmi.NormBall(optmi.omitted_variables(data, short, "w"), 0.3))
    assert found.bias == pytest.approx(0.3 * np.polyfit(data.x, data.w, 1)[0])
    ball = optmi.NormBall(optmi.omitted_variables(data, long, ["w"]), math.inf)
    assert linear(data, short, long).optimal(ball).estimate == pytest.approx(
        np.linalg.lstsq(data[long], data.y)[0][1]
    )


def test_the_helpers_take_data_as_people_hold_it():
    data = sample(0)
    expected = math.sqrt(300) * data[["z", "w"]].T @ data[["w"]] / 300
    for held in (data, pl.DataFrame(data.to_dict("list")), data.to_dict("list")):
        pd.testing.assert_frame_equal(optmi.invalid_instruments(held, ["z", "w"], ["w"]), expected)
    renamed = optmi.invalid_instruments(data, {"m1": "z", "m2": "w"}, "m2")
    assert renamed.loc["m1", "m2"] == pytest.approx(expected.loc["z", "w"])
    assert optmi.omitted_variables(data, "z", "w", n=75).iloc[0, 0] == pytest.approx(expected.iloc[0, 0] / 2)
    weighted = optmi.omitted_variables(data, "z", "w", obs_weights=[1.0] * 100 + [0.0] * 200, n=100)
    pd.testing.assert_frame_equal(weighted, optmi.omitted_variables(data[:100], "z", "w"))
    gappy = data.assign(w=data.w.where(data.index > 0))
    with pytest.warns(optmi.OptmiWarning, match="Rows dropped for missing values"):
        dropped = optmi.omitted_variables(gappy, "z", "w", missing="drop")
    pd.testing.assert_frame_equal(dropped, optmi.omitted_variables(data[1:], "z", "w"))
    for arguments, message in [
        ((gappy, ["z", "w"]), "'w' has a missing value"),
        ((data, ["Z"]), "Did you mean 'z'"),
        ((data, ["z"], ["w"]), "Unknown instrument 'w'"),
        ((data, ["z", "z"]), "'z' twice"),
        ((data, data[["z"]]), "names of one or more columns"),
    ]:
        with pytest.raises(optmi.InputError, match=message):
            optmi.invalid_instruments(*arguments)


@pytest.mark.parametrize("bound", [0.05, math.inf])
def test_data_far_from_zero_changes_nothing(bound):
    def interval(data):
        instruments = ["Intercept", "z", "w"]
        B = optmi.invalid_instruments(data, instruments, ["w", "Intercept"])
        return (
            linear(data, ["Intercept", "x"], instruments).optimal(optmi.NormBall(B, bound, math.inf)).interval
        )

    data = sample(0)
    assert interval(data.assign(z=data.z + 1e3, w=data.w - 1e3, x=data.x + 1e3)) == pytest.approx(
        interval(data)
    )
