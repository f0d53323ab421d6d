"""Intervals against closed forms and dense scans."""

import numpy as np
import pytest
from scipy import special, stats

import optmi
from optmi.transport.inversion import Inversion
from tests.transport import plain

N = 12


def location(dim, reach=4.0, shift=lambda theta: theta, **options):
    """y = mean + u. The statistic is ``least + |mean - centre|^2``, so the confidence set is a known ball."""
    rng = np.random.default_rng(dim)
    y, points = rng.normal(size=(2, N, dim))
    names = list("abcd")[:dim]

    def bounds(y, x, theta):
        u = np.column_stack([y[name] for name in names]) - shift(np.array([theta[name] for name in names]))
        return u, u

    model = optmi.IncompleteModel(
        dict(zip(names, y.T)),
        dict.fromkeys(names, (-reach, 1.3 * reach)),
        outcome=names,
        latent=[stats.norm()] * dim,
        latent_bounds=bounds,
    )
    fit, centre = model.fit(draws=39, points=points, **options), (y - points).mean(axis=0)
    least = plain.by_assignment(((points[:, None] - y + centre) ** 2).sum(axis=2))
    return fit, centre, np.sqrt(fit.test([0] * dim).critical_value - least)


@pytest.mark.parametrize(("dim", "reach"), [(1, 4), (1, 1e6), (2, 1e4), (3, 1e3)])
def test_a_ball_is_found_however_small_a_part_of_the_ranges(dim, reach):
    fit, centre, radius = location(dim, reach)
    found = fit.project()
    expected = np.column_stack([centre - radius, centre + radius])
    assert found.conf_int().to_numpy() == pytest.approx(expected, abs=radius * (3e-4 if dim == 1 else 0.01))
    assert not found.on_boundary.to_numpy().any()
    assert not found.searches_disagree.to_numpy().any()
    for name, pair in found.witnesses.items():
        assert [theta[name] for theta in pair] == found.conf_int().loc[name].tolist()
        assert not any(fit.test(theta).reject for theta in pair)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tips_of_a_thin_slanted_set_are_reached(dim):
    mixing = np.eye(dim) + 30 * (np.ones((dim, dim)) - np.eye(dim)[0][:, None])
    fit, centre, radius = location(dim, 10, lambda theta: mixing @ theta)
    weights = np.array([np.eye(dim)[0], np.ones(dim)]) @ np.linalg.inv(mixing)
    half = radius * np.linalg.norm(weights, axis=1)
    found = fit.project(targets={"a": "a", "sum": lambda theta: sum(theta.values())}).conf_int()
    assert ((found["lower"] - weights @ centre) / half).tolist() == pytest.approx([-1, -1], abs=0.02)
    assert ((found["upper"] - weights @ centre) / half).tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "reach"), [(2, 1e9), (3, 1e6)])
def test_a_trend_in_years_in_very_wide_ranges_gives_the_ellipsoids_ends(dim, reach):
    mixing = np.diag([1, 1e3, 1e-3][:dim]) + 2005e3 * np.outer(np.eye(dim)[0], np.eye(dim)[1])
    fit, centre, radius = location(dim, reach, lambda theta: mixing @ theta)
    weights, found = np.linalg.inv(mixing), fit.project()
    half = radius * np.linalg.norm(weights, axis=1, keepdims=True)
    ends = (found.conf_int().to_numpy() - weights @ centre[:, None]) / half
    assert ends == pytest.approx(np.tile([-1, 1], (dim, 1)), abs=0.02)
    assert not found.searches_disagree.to_numpy().any()


@pytest.mark.slow
def test_a_set_between_two_flats_of_the_statistic_is_found_far_from_zero():
    def interval(origin, limits):
        def masses(x, theta):
            return {(0,): special.ndtr(origin - theta["a"]), (1,): special.ndtr(theta["a"] - origin)}

        model = optmi.IncompleteModel(
            {"y": [0] * 30 + [1] * 70}, {"a": limits}, outcome="y", support=[0, 1], masses=masses
        )
        return model.fit(draws=19).project().conf_int().to_numpy()[0] - origin

    expected = interval(0, (-3, 3))
    assert interval(1234567.0, (-1e9, 3e9)) == pytest.approx(expected, abs=0.01 * np.ptp(expected))


@pytest.mark.slow
def test_the_near_end_of_a_set_that_runs_far_does_not_move_with_the_ranges():
    def least_scale(wide):
        model = optmi.models.interval_regressor(
            plain.point_data(20), bounds=(-wide, wide), intercept=(-wide, 2 * wide), scale=(0.01, wide)
        )
        fit = model.fit(draws=19, critical="parameter-free")
        return fit.project(targets="scale").conf_int().loc["scale"].tolist()

    narrow, wide = least_scale(4), least_scale(1e8)
    assert wide[0] == pytest.approx(narrow[0], rel=0.02) and wide[1] > 100


def test_a_set_in_two_pieces_and_a_target_that_turns_inside_one():
    fit, (centre,), radius = location(1, 40, lambda theta: theta**2 - 100)
    near, far = np.sqrt(100 + centre + np.array([-radius, radius]))
    found = fit.project(targets={"a": "a", "gap": lambda theta: abs(theta["a"] - (near + far) / 2)})
    assert np.ravel(found.region.pieces) == pytest.approx([-far, -near, near, far], abs=3e-3)
    assert found.conf_int().loc["gap", "lower"] == pytest.approx(0, abs=1e-3)


def test_interval_regressor_agrees_with_a_dense_scan():
    fit = optmi.models.interval_regressor(plain.point_data(25)).fit(draws=39)
    grid = np.linspace(-1, 3, 161)
    accepted = grid[[not fit.test(slope).reject for slope in grid]]
    found = fit.project()
    lower, upper = found.conf_int().loc["slope"]
    assert accepted[0] - 0.025 < lower <= accepted[0] and accepted[-1] <= upper < accepted[-1] + 0.025
    assert fit.test(lower - 1e-3).reject and fit.test(upper + 1e-3).reject
    assert fit.project() is found


@pytest.mark.slow
def test_a_game_reaches_past_every_point_of_a_scan():
    fit = plain.ready_game(plain.game_data(400)).fit(draws=9)
    grid = np.array([(a, b) for a in np.linspace(-2.4, -2, 5) for b in np.linspace(-1.2, -0.8, 5)])
    accepted = grid[[not fit.test(theta, alpha=0.1).reject for theta in grid]]
    found = fit.project(alpha=0.1, targets=["a rival", "rho"], grid=5)
    (lower, upper), fixed = found.conf_int().to_numpy().tolist()
    assert lower <= accepted[:, 0].min() < -1.5 < upper and fixed == [0, 0]
    assert found.region.plot().get_xlabel() == "a rival"


@pytest.mark.slow
def test_a_line_search_goes_on_past_a_gap_in_a_ragged_edge():
    fit = plain.game(plain.game_data(100)).fit(draws=19)
    assert [fit.test(rival).reject for rival in (-1.96, -1.88, -1.8)] == [False, True, False]
    found = fit.project()
    assert found.conf_int().loc["rival", "lower"] <= -1.96
    assert "ragged" in found.notes[-1]
    fit = plain.game(plain.game_data(100)).fit(draws=19, seed=1)
    assert [fit.test(rival).reject for rival in (-0.89, -0.6554)] == [True, False]
    assert fit.project().conf_int().loc["rival", "upper"] >= -0.6554


def test_a_plane_search_finds_a_speck_off_a_ragged_edge(monkeypatch):
    """The test accepts a disc, and a speck past its right end that the statistic gives no sign of.

    Each independent search looks past its own end. One that only the user's start shows is reached by none of them.
    """
    fit, speck = (
        plain.ready_game(plain.game_data(40), {"a rival": (0, 5), "b rival": (0, 5)}).fit(draws=19),
        np.array([4.21, 2.18]),
    )

    class Speckled(Inversion):
        def statistic(self, at, log):
            return float(np.hypot(*(at - 2)) / 1.84) ** 2

        def accepts(self, at, log):
            return self.statistic(at, log) <= 1 or np.hypot(*(at - speck)) < 0.11 or (at == [4.9, 4.0]).all()

        def level(self, near, log):
            return lambda at: 1.0

    monkeypatch.setattr("optmi.transport.fit.Inversion", Speckled)
    found = fit.project(targets="a rival")
    assert found.conf_int().loc["a rival", "upper"] > speck[0] - 0.11
    found = fit.project(targets="a rival", start=[4.9, 4.0])
    assert found.conf_int().loc["a rival", "upper"] == 4.9
    assert found.searches_disagree.loc["a rival"].tolist() == [False, True]
    assert "effort=4" in str(found)


@pytest.mark.slow
def test_an_end_on_the_boundary_an_empty_set_and_no_free_parameter():
    data = plain.interval_data(30)
    wide = optmi.models.interval_regressor(data).fit(draws=39).project()
    assert wide.conf_int().loc["slope", "upper"] == 3 and wide.on_boundary.loc["slope"].tolist() == [
        False,
        True,
    ]
    for free in ({}, {"intercept": (0, 1)}, {"intercept": (0, 1), "scale": (0.5, 1)}):
        empty = optmi.models.interval_regressor(data.assign(y=data["y"] + 50), **free).fit(draws=39).project()
        assert empty.empty and empty.conf_int().isna().all(axis=None)
    fixed = optmi.models.interval_regressor(data, bounds=(1, 1)).fit(draws=39).project()
    assert fixed.conf_int().to_numpy().tolist() == [[1, 1]]


@pytest.mark.slow
def test_two_workers_give_the_same_results():
    found = []
    for n_jobs in (1, 2):
        fit = optmi.models.interval_regressor(plain.point_data(115)).fit(draws=129, n_jobs=n_jobs)
        result, ball = fit.test(0), location(3, n_jobs=n_jobs)[0].project(targets="a", rays=4, rounds=1)
        numbers = result.statistic, result.critical_value, result.pvalue, result.solves.table.values.tolist()
        found.append((numbers, ball.witnesses, ball.solves.table.values.tolist()))
    assert found[0] == found[1]


def test_a_descent_finds_the_small_set_of_a_game_with_seven_parameters():
    model = optmi.models.incomplete_entry_game(
        plain.game_data(4000),
        entry={"A": "a", "B": "b"},
        covariates={firm: {"size": "size"} for firm in "AB"},
    )
    fit = model.fit(draws=19)
    start = fit._box.lower + fit._box.width * [0.55, 0.45, 0.7, 0.45, 0.55, 0.9, 0.5]
    point, *_ = Inversion.of(fit._procedure, fit._box, None, 1)._descend((start, False))
    assert not fit.test(fit._box.theta(point)).reject


def test_more_effort_makes_more_searches():
    fits = (location(3, effort=effort)[0] for effort in (1, 3))
    usual, more = (fit.project(targets="a") for fit in fits)
    assert more.counts["thetas tested"] > 2 * usual.counts["thetas tested"]
    assert more.conf_int().to_numpy() == pytest.approx(usual.conf_int().to_numpy(), abs=0.01)
    with pytest.raises(optmi.InputError, match="effort"):
        location(1, effort=0)
