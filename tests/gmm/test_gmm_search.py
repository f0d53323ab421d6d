"""Bounds, several minima, and criteria without a minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmi
from optmi import GMM
from tests.gmm.plain_gmm import FORMULA, START, Plain, exponential, linear, opaque

NOISE = np.random.default_rng(0).standard_normal((3, 150))
NORMAL = dict(zip("xyz", NOISE - NOISE.mean(axis=1, keepdims=True)))


def wells(w, theta):
    """Minima near -1 and 1, of which the one at 1 is a little lower."""
    return [theta["t"] ** 2 - 1 + w["x"], 0.3 * (theta["t"] - 0.2) + w["y"]]


def test_the_lowest_of_several_minima_is_found_and_noted():
    grid = np.linspace(-2, 2, 400_001)
    best = grid[np.argmin((grid**2 - 1) ** 2 + 0.09 * (grid - 0.2) ** 2)]
    for parameters in ({"t": -1.0}, {"t": (-3, 2)}):
        fit = GMM(wells, NORMAL, parameters).fit(steps=1)
        assert fit.params["t"] == pytest.approx(best, abs=1e-5)
        assert "2 local minima" in " ".join(fit.notes)
    assert GMM(wells, NORMAL, {"t": -1.0}).fit(steps=1, starts=1).params["t"] < 0


def test_a_draw_moves_to_the_other_minimum_when_that_is_lower():
    rows = np.random.default_rng(1).integers(150, size=(40, 150))
    found = GMM(wells, NORMAL, {"t": 1.0}).fit(steps=1).bootstrap(resamples=rows).estimates["t"]
    grid, (x, y) = np.linspace(-2, 2, 40_001), (NORMAL[name][rows].mean(axis=1)[:, None] for name in "xy")
    expected = grid[np.argmin((grid**2 - 1 + x) ** 2 + (0.3 * (grid - 0.2) + y) ** 2, axis=1)]
    assert (expected < 0).any()
    assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("start", [-2.0, 2.0])
def test_between_mirror_images_the_start_decides_with_a_warning(start):
    fit = GMM(lambda w, theta: [theta["s"] ** 2 - w["x"] ** 2], NORMAL, {"s": start}).fit()
    with pytest.warns(optmi.OptmiWarning, match="not unique"):
        assert fit.params["s"] == pytest.approx(np.sign(start) * NORMAL["x"].std())
    assert (np.sign(fit.bootstrap(draws=10).estimates["s"]) == np.sign(start)).all()


def test_a_start_on_a_maximum_is_not_an_estimate():
    def moments(w, theta):
        return [theta["t"] ** 2 - 1 + w["x"], 0.1 * theta["t"] + w["y"]]

    with pytest.warns(optmi.OptmiWarning, match="not unique"):
        found = GMM(moments, NORMAL, {"t": 0.0}).fit(steps=1).params["t"]
    assert abs(found) == pytest.approx(np.sqrt(1 - 0.005))


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
@pytest.mark.parametrize("number", [lambda t: t, float])
@pytest.mark.parametrize(
    "moments",
    [
        lambda w, t: [np.exp(t) + 1 + w["x"], np.exp(t) + 2 + w["y"]],  # falls towards a plateau
        lambda w, t: [np.exp(-t) * (1 + w["x"]), np.exp(-t) * (1 + w["y"])],  # vanishes at infinity
        lambda w, t: [t**2 + 1 + w["x"]],  # has no root, and no slope where it comes nearest
    ],
)
def test_a_criterion_without_a_regular_minimum_is_an_error(moments, number):
    fit = GMM(lambda w, theta: moments(w, number(theta["t"])), NORMAL, {"t": 0.5}).fit(starts=2)
    with pytest.raises(optmi.OptmiError, match=r"does not converge|not identified"):
        fit.params  # noqa: B018


def test_the_error_carries_the_formulation():
    fit = GMM(lambda w, theta: [np.exp(theta["t"]) + 1 + w["x"]], NORMAL, {"t": 0.5}).fit(starts=1)
    with pytest.raises(optmi.SolverError, match="does not converge") as caught:
        fit.summary()
    assert caught.value.formulation.name == "criterion"


@pytest.mark.parametrize(
    "moments",
    [
        lambda w, theta: [w[c] - theta["a"] - theta["b"] for c in "xyz"],
        lambda w, theta: [1 + w[c] - np.exp(theta["a"] + theta["b"]) for c in "xyz"],
        lambda w, theta: [w[c] - theta["a"] for c in "xyz"],
    ],
)
def test_an_unidentified_parameter_is_named(moments):
    with pytest.raises(optmi.InputError, match="'b' are not identified"):
        GMM(moments, NORMAL, {"a": 0.3, "b": 0.1}).fit().params  # noqa: B018


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
def test_moments_that_jump_are_refused():
    fit = GMM(lambda w, theta: [(w["x"] <= theta["median"]) - 0.5], NORMAL, {"median": 0.7}).fit(starts=3)
    with pytest.raises(optmi.OptmiError, match="jump"):
        fit.params  # noqa: B018


def test_a_cycling_iteration_is_an_error(monkeypatch, frame):
    monkeypatch.setattr("optmi.gmm.estimation.steps.MAX_STEPS", 4)
    with pytest.raises(optmi.SolverError, match="Iterated GMM does not converge"):
        GMM.from_formula(FORMULA, frame).fit(steps="iterate").params  # noqa: B018


@pytest.mark.parametrize("start", [{"a": 30, "b": -5}, {"a": -8, "b": 0}])
def test_a_poor_start_still_reaches_the_minimum(frame, start):
    expected = Plain(exponential, frame, tuple(START)).fit(2)[0]
    assert_allclose(GMM(exponential, frame, start).fit().params, expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
@pytest.mark.parametrize("kind", ["formula", "highs", "exponential", "opaque"])
def test_a_bound_that_binds(frame, kind):
    seen = []

    def guarded(w, theta):
        seen.append(float(theta["b"]))
        return opaque(w, theta)

    if kind in ("formula", "highs"):
        plain, name, upper = Plain(linear, frame, ("Intercept", "x", "e")), "e", [np.inf, np.inf, 0.9]
        model = GMM.from_formula(FORMULA, frame, bounds={"e": (None, 0.9)})
    else:
        plain, name, upper = Plain(exponential, frame, ("a", "b")), "b", [np.inf, 0.25]
        model = GMM(exponential if kind == "exponential" else guarded, frame, {"a": 0, "b": (-1, 0.25)})
    weight = np.eye(len(model.moment_names))
    fit = model.fit(
        steps=1, weight=weight, solver="highs" if kind == "highs" else "auto", starts=2, cov_type="mr"
    )
    with pytest.warns(optmi.OptmiWarning, match="lies on its bound"):
        assert fit.on_boundary == (name,)
    expected = optimize.least_squares(
        plain.mean,
        np.zeros(len(upper)),
        bounds=(-np.inf, upper),
        args=(np.ones(200),),
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
    )
    assert_allclose(fit.params, expected.x, rtol=1e-6)
    assert fit.params[name] == upper[-1] and fit.std_errors[name] > 0.01
    bootstrap = fit.bootstrap(draws=20)
    assert bootstrap.estimates[name].max() == upper[-1] and bootstrap.counts["resamples on a bound"] > 10
    assert max(seen, default=0) <= 0.25
    ours, normal = bootstrap.conf_int(), fit.conf_int()
    assert (ours["lower"] <= normal["lower"] + 1e-12).all() and (
        ours["upper"] >= normal["upper"] - 1e-12
    ).all()


def test_a_fixed_parameter_is_a_known_offset(frame):
    fit = GMM.from_formula(FORMULA, frame, bounds={"e": (1, 1)}).fit(steps=1)
    z, x = frame[["x", "z1", "z2", "z3"]].assign(one=1).to_numpy(), frame[["x"]].assign(one=1).to_numpy()
    expected = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], frame["y"] - frame["e"])[0]
    assert_allclose(fit.params, [expected[1], expected[0], 1], rtol=1e-10)
    assert fit.std_errors["e"] == 0 and fit.j_test().df == 3
    assert fit.bootstrap(draws=20).conf_int().loc["e"].tolist() == [1, 1]
    with pytest.raises(optmi.InputError, match="'e' is fixed"):
        fit.test({"e": 1})


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
def test_a_function_that_raises_outside_its_domain():
    def moments(w, theta):
        if abs(theta["t"]) > 1:
            raise RuntimeError("no fixed point")
        return [w["x"] - theta["t"]]

    assert GMM(moments, {"x": NORMAL["x"] + 0.9}, {"t": 0}).fit().params["t"] == pytest.approx(0.9)
    fit, above = GMM(moments, NORMAL, {"t": 0}).fit(starts=1), np.resize(np.argsort(NORMAL["x"])[-9:], 150)
    bootstrap = fit.bootstrap(resamples=[np.arange(150), above, np.arange(150)])
    with pytest.warns(optmi.OptmiWarning, match="1 for 't'"):
        assert bootstrap.statistics["t"].isna().tolist() == [False, True, False]
    assert bootstrap.estimates["t"].isna().tolist() == [False, True, False]
    assert "In 1 of 3 resamples no search found a minimum" in " ".join(bootstrap.notes)
    assert set(bootstrap.solves.failures["where"]) == {"step 1 of draw 1"}
    with pytest.raises(optmi.SolverError, match="RuntimeError: no fixed point"):
        GMM(moments, {"x": NORMAL["x"] + 2}, {"t": 0}).fit(starts=1).params  # noqa: B018


def test_a_bound_where_the_slope_is_infinite():
    x, rows = NORMAL["x"] + 0.1, np.random.default_rng(0).integers(150, size=(20, 150))
    fit = GMM(lambda w, theta: [np.sqrt(theta["v"]) - w["x"]], {"x": x}, {"v": (0, None)}).fit(steps=1)
    assert fit.params["v"] == pytest.approx(0.01) and fit.solves.failures.empty
    assert (x[rows].mean(axis=1) < 0).any()
    assert_allclose(
        fit.bootstrap(resamples=rows).estimates["v"], np.maximum(x[rows].mean(axis=1), 0) ** 2, atol=1e-8
    )


def test_a_draw_that_runs_off_to_a_plateau_counts_as_extreme():
    y = np.r_[np.ones(3), np.zeros(147)]
    fit = GMM(lambda w, theta: [w["y"] - np.exp(theta["t"])], {"y": y}, {"t": 0}).fit(steps=1)
    bootstrap = fit.bootstrap(resamples=[np.arange(150), np.r_[3:150, 3:6]])
    with pytest.warns(optmi.OptmiWarning, match="1 for 't'"):
        assert bootstrap.statistics["t"].isna().tolist() == [False, True]
    assert bootstrap.counts["resamples with an unidentified parameter"] == 1
