"""Models on which a plain local search gives a wrong index or an interval that is too short."""

import math

import numpy as np
import pytest

import optmi
from optmi.math import normal_cdf
from tests.inequalities.examples import interval_data, untraceable

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")


def band(f, data, box, plain=False, **options):
    """E[low] <= f(theta) <= E[high]."""

    def moments(w, theta):
        return [f(theta) - w["low"], w["high"] - f(theta)]

    return optmi.MomentInequalities(untraceable(moments) if plain else moments, data, box, **options)


def interval_of_f(data):
    """The GMS interval for f itself, from the affine model."""
    model = band(lambda theta: theta["f"], data, {"f": (-50, 50)})
    return model.fit(draws=100).project(method="gms").conf_int().loc["f"].to_numpy()


@pytest.mark.parametrize("reach", [50, 2000])
def test_a_probit_that_is_flat_over_nearly_all_of_its_box(reach):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(600, 2))
    data = {"x": x, "y": 0.3 + x @ [0.5, -0.4] > rng.normal(size=600)}

    def moments(w, theta):
        gap = w["y"] - normal_cdf(theta["a"] - 30 + theta["b"] * w["x"][:, 0] + theta["c"] * w["x"][:, 1])
        cells = [(w["x"] == cell).all(axis=1) for cell in ((0, 0), (0, 1), (1, 0), (1, 1))]
        return [cell * (0.08 + sign * gap) for cell in cells for sign in (1, -1)]

    near = optmi.MomentInequalities(moments, data, {"a": (29, 32), "b": (-1, 2), "c": (-2, 1)})
    wide = optmi.MomentInequalities(moments, data, dict.fromkeys("abc", (-reach, reach)))
    expected, found = (model.fit(draws=40).formulation("index").solve().objective for model in (near, wide))
    assert expected < 0
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0, 1234])
def test_a_power_in_a_wide_box_keeps_its_digits(centre):
    x = np.random.default_rng(0).normal(size=300) + 3 + centre

    def fit(box):
        model = optmi.MomentInequalities(
            lambda w, theta: [4 - (w["x"] - theta["a"]) ** 4, theta["a"] - w["x"] + 1], {"x": x}, {"a": box}
        )
        return model.fit(draws=100)

    wide, near = fit((0, 1e5)), fit((centre, centre + 6))
    rows = 4 - (x - centre - 4) ** 4
    assert wide.test([centre + 4], method="gms").statistic == pytest.approx(
        300 * rows.mean() ** 2 / rows.var()
    )
    assert wide.misspecification().estimate == pytest.approx(near.misspecification().estimate, abs=1e-6)
    assert wide.project().conf_int().to_numpy() == pytest.approx(
        near.project().conf_int().to_numpy(), abs=2e-3
    )


def test_every_piece_of_a_periodic_set_is_found():
    data = interval_data(0.0, n=20_000) + 0.3
    low, high = interval_of_f(data)
    found = band(lambda theta: np.sin(theta["a"]), data, {"a": (0, 100)}).fit(draws=100).project(method="gms")
    expected = np.arcsin(low), 31 * np.pi - np.arcsin(low)
    assert 0 < low < high < 1
    assert tuple(found.conf_int().loc["a"]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_more_pieces_than_starts_is_marked():
    data = interval_data(0.0, n=20_000) + 0.3
    fit = band(lambda theta: np.sin(theta["a"]), data, {"a": (0, 3000)}).fit(draws=100)
    assert "searches disagree" in str(fit.project(method="gms", prove=False).summary()).lower()
    assert fit.project(method="gms").proved.all(axis=None)


@pytest.mark.slow
def test_a_thin_hyperbola_in_a_huge_box():
    data = interval_data(0.2) + 2
    model = band(lambda theta: theta["a"] * theta["b"], data, dict.fromkeys("ab", (0, 1e8)))
    found = model.fit(draws=100).project(method="gms", targets={"product": lambda t: t["a"] * t["b"]})
    assert list(found.conf_int().loc["product"]) == pytest.approx(interval_of_f(data), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("plain", [False, True])
def test_moments_and_targets_that_exist_only_where_the_constraints_hold(plain):
    data, log = interval_data(0.3), math.log if plain else np.log
    model = band(
        lambda theta: log(theta["a"] - theta["b"]),
        data,
        dict.fromkeys("ab", (0, 3)),
        plain,
        constraints=lambda theta: theta["a"] - theta["b"],
    )
    found = model.fit(draws=100).project(
        method="gms", targets={"b": "b", "log": lambda t: log(t["a"] - t["b"])}
    )
    low, high = interval_of_f(data)
    assert found.conf_int().to_numpy() == pytest.approx(
        np.array([[0, 3 - np.exp(low)], [low, high]]), abs=2e-3
    )


def test_a_constraint_that_raises_outside_its_domain():
    data = interval_data(0.3) + 0.5
    model = band(
        lambda theta: theta["b"],
        data,
        dict.fromkeys("ab", (-3, 2)),
        constraints=lambda theta: math.sqrt(1 - theta["a"] ** 2) - theta["b"],
    )
    reach = math.sqrt(1 - interval_of_f(data)[0] ** 2)
    found = model.fit(draws=100).project(method="gms", targets=["a"])
    assert list(found.conf_int().loc["a"]) == pytest.approx([-reach, reach], abs=5e-3)


@pytest.mark.slow
def test_a_frequency_simulator_with_three_parameters():
    rng = np.random.default_rng(2)
    cells = np.array([(1, 0, 0), (1, 0, 1), (1, 1, 0), (1, 1, 1)])
    cell, shocks = rng.integers(4, size=1000), np.sort(rng.normal(size=50))
    data = {"cell": cell, "y": cells[cell] @ [0.3, 0.5, -0.4] > rng.normal(size=1000)}

    def moments(w, theta):
        chance = np.searchsorted(shocks, cells @ [float(theta[name]) for name in "abc"]) / len(shocks)
        gaps = (w["cell"][:, None] == range(4)) * (w["y"][:, None] - chance)
        return np.hstack([gaps + 0.002, 0.002 - gaps])

    fit = optmi.MomentInequalities(moments, data, dict.fromkeys("abc", (-2, 2))).fit(draws=100)
    low, high = fit.project(method="gms", targets=["c"]).conf_int().loc["c"]
    far = [-0.13, 0.877, -0.102]  # the best of a random search, on a sliver of the set
    assert not fit.test(far, method="gms").reject
    assert high >= far[2] - 0.02 * (high - low)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["upper", "robust"])
def test_each_draw_finds_its_least_value_on_a_thin_ring(which):
    """A moment that binds on the whole ring has a different worst direction in each draw."""
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(300, 2)), "u": rng.normal(size=(300, 2))}

    def moments(w, theta):
        point = np.array(list(theta.values()))
        gap = 8 * (point @ point - 1)
        return [w["x"] @ point + gap, (w["x"] ** 2 - 1) @ point**3 - gap + w["u"][:, 0] / 4]

    fit = optmi.MomentInequalities(moments, data, dict.fromkeys("ab", (-2, 2))).fit(draws=40)
    search = getattr(fit._searches, which)
    directions = rng.normal(size=(3000, 2))
    on_grid = np.full(40, np.inf)
    for point in directions * (rng.uniform(0.97, 1.03, 3000) / np.linalg.norm(directions, axis=1))[:, None]:
        on_grid = np.minimum(on_grid, search.search.definition.attained(point))
    assert np.isfinite(on_grid).all()
    above = search.every.values - on_grid
    assert above.max() < 0.1 and above.mean() < 0


@pytest.mark.parametrize("method", ["sn2s", "eb2s", "gms"])
def test_an_end_is_found_where_far_moments_raise_the_critical_value(method):
    """Thirty moments are selected only in the corner where three other parameters are all high."""
    z = np.random.default_rng(7).standard_normal((400, 32))
    z = (z - z.mean(axis=0)) / z.std(axis=0)

    def moments(w, theta):
        a, rest = theta["a"], theta["b"] + theta["c"] + theta["d"]
        return [w["z"][:, 0] + a - 0.002 * rest, w["z"][:, 1] + 1 - a, *(w["z"][:, 2:].T + 2.9 - rest)]

    fit = optmi.MomentInequalities(moments, {"z": z}, dict.fromkeys("abcd", (-1, 1))).fit(draws=200)

    def least(rest):
        return next(
            a for a in np.linspace(-0.4, 0, 201) if not fit.test([a, *[rest / 3] * 3], method=method).reject
        )

    assert least(2.85) < least(-3) - 0.02
    assert fit.project(method=method, targets=["a"]).conf_int().loc["a", "lower"] <= least(2.85)


@pytest.mark.slow
@pytest.mark.parametrize("second, reach", [(30, 100), (30, 1e6), (2000, 1e4)])
def test_a_second_root_far_from_the_first_is_in_the_interval(second, reach):
    """With three parameters no scan or default proof covers the box, so a start must reach the second piece."""
    data = {"x": np.random.default_rng(3).normal(size=(400, 3))}

    def moments(w, theta):
        levels = [(theta["a"] - 2) * (theta["a"] - second) * 3 / second, theta["b"] - 1, theta["c"] - 1]
        return [0.3 + sign * (w["x"][:, at] - level) for at, level in enumerate(levels) for sign in (1, -1)]

    def interval(ranges):
        fit = optmi.MomentInequalities(moments, data, ranges).fit(draws=100)
        return fit.project(method="gms", prove=False).conf_int().loc["a"].to_numpy()

    low, high = (interval({"a": (root - 1, root + 1), "b": (0, 2), "c": (0, 2)}) for root in (2, second))
    found = interval(dict.fromkeys("abc", (-reach, reach)))
    assert found == pytest.approx([low[0], high[1]], abs=0.005 * second)
