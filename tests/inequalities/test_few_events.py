"""An outcome that a cell shows seldom or never. The variance of up to four more events is added, to ten in all."""

import numpy as np
import pytest
from scipy import special, stats

import optmi
from tests.inequalities.examples import untraceable

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
METHODS = "spur2", "gms", "rms", "pa", "sn", "sn2s", "eb2s", "rcc", "rsw", "calibrated"
CELL = np.arange(400) // 200
INSIDE = CELL == 0


def loans(events):
    """The first cell has this many events in 200 rows, and the second 60."""
    y = np.arange(400) % 200 < np.where(INSIDE, events, 60)
    return {"cell": CELL, "y": y, "x": np.random.default_rng(0).uniform(0.9, 1.1, 400)}


def within(w, theta):
    return {"rare": (w["cell"] == 0) * (w["y"] - theta["p"])}


def fitted(moments, data, **options):
    return optmi.MomentInequalities(moments, data, {"p": (0, 0.5)}, **options).fit(draws=400)


def violation(rows, added):
    return -rows.sum() / np.sqrt(len(rows) * rows.var() + added)


def largest(fit, p):
    return fit.test([p], method="gms", statistic="max").statistic


@pytest.mark.parametrize(("events", "added"), [(0, 4), (2, 4), (7, 3), (10, 0)])
@pytest.mark.parametrize(
    ("structure", "moment"),
    [
        ("separable", lambda w, t: (w["cell"] == 0) * (w["y"] - t["p"])),
        ("affine", lambda w, t: (w["cell"] == 0) * w["y"] - t["p"] / 2),
        ("row-wise", lambda w, t: (w["cell"] == 0) * (w["y"] - np.tanh(t["p"] * w["x"]))),
        ("numerical", lambda w, t: (w["cell"] == 0) * (w["y"] - float(t["p"]) * w["x"])),
    ],
)
def test_the_statistic_has_the_added_variance(events, added, structure, moment):
    data = loans(events)
    model = optmi.MomentInequalities(moment, data, {"p": (0, 0.5)})
    found = model.fit(draws=100).test([0.1], method="gms", statistic="max")
    assert model.structure == structure
    assert found.statistic == pytest.approx(violation(moment(data, {"p": 0.1}), added))
    assert found.counts.get("moments with few events", 0) == bool(added) == ("'moment 0'" in str(found))


@pytest.mark.parametrize("form", [within, lambda w, t: (w["cell"] == 0) * w["y"] - t["p"] / 2])
def test_the_exact_size_over_every_count_of_events(form):
    rates, fits = np.arange(1, 25) / 400, [fitted(form, loans(events)) for events in range(13)]
    rejects = np.array([[fit.test([p], method="gms").reject for p in rates] for fit in fits])
    assert (stats.binom.pmf(np.arange(13)[:, None], 200, rates) * rejects).sum(axis=0).max() < 0.08
    upper = fits[0].project(method="gms").conf_int().loc["p", "upper"]
    assert upper == pytest.approx(1 - 0.05 ** (1 / 200), rel=0.25)  # Clopper and Pearson's


@pytest.mark.parametrize("method", METHODS)
def test_each_method_accepts_a_small_rate_and_rejects_a_large_one(method):
    fit = fitted(within, loans(0))
    assert [fit.test([p], method=method).reject for p in (0.005, 0.2)] == [False, True]


@pytest.mark.parametrize(
    ("options", "drawn"),
    [
        ({"conditioning": "x"}, {}),
        ({"preliminary": lambda w: w["x"].mean()}, {}),
        ({}, {"resampling": "normal"}),
        ({}, {"resampling": "block", "block_length": 4}),
    ],
)
def test_other_kinds_of_model_and_of_draw(options, drawn):
    order = np.random.default_rng(1).permutation(400)
    data = {name: values[order] for name, values in loans(0).items()}
    moments = lambda w, t, scale=1.0: (w["cell"] == 0) * (w["y"] - scale * t["p"])  # noqa: E731
    fit = optmi.MomentInequalities(moments, data, {"p": (0, 0.5)}, **options).fit(draws=200, **drawn)
    assert [fit.test([p], method="gms").reject for p in (0.005, 0.2)] == [False, True]


RANDOM = np.random.default_rng(2)
CODES, NORMAL = (
    np.where(INSIDE, RANDOM.integers(2, size=400), RANDOM.integers(3, size=400)),
    RANDOM.normal(size=400),
)
BOTH = ~INSIDE & (RANDOM.random((2, 400)) < 0.5)


@pytest.mark.parametrize(
    ("data", "event", "size"),
    [
        ({"o": CODES}, lambda w: w["o"] == 2, 1),
        ({"o": CODES}, lambda w: w["o"] == 4, 1),  # a code that no row has
        ({"o": CODES}, lambda w: np.array([0, 0, 7.0])[w["o"]], 7),
        ({"o": CODES}, lambda w: w["o"] == np.unique(w["o"])[2], 1),
        ({"o": CODES[:, None] == np.arange(3)}, lambda w: w["o"][:, 2], 1),
        ({"o": np.zeros(400)}, lambda w: w["o"], 1),
        ({"o": NORMAL + 9 * CELL}, lambda w: w["o"] > 5, 1),
        ({"o": CELL * (NORMAL > 0) * (50 + NORMAL)}, lambda w: w["o"], 50.8),
        ({"a": BOTH[0], "b": BOTH[1]}, lambda w: w["a"] & w["b"], 1),
    ],
)
def test_the_size_of_an_event_is_found(data, event, size):
    fit = fitted(lambda w, t: (w["cell"] == 0) * (event(w) - t["p"]), data | {"cell": CELL})
    assert largest(fit, 0.1) == pytest.approx(violation(-0.1 * INSIDE, 4 * size**2), rel=0.01)


def test_a_rare_column_beside_a_common_outcome_adds_nothing():
    data = loans(60) | {"other": np.arange(400) % 100 == 99}
    neither = lambda w, t: (w["cell"] == 0) * ((1 - w["y"]) * (1 - w["other"]) - 2 * t["p"])  # noqa: E731
    assert largest(fitted(neither, data), 0.4) == pytest.approx(violation(neither(data, {"p": 0.4}), 0))


def test_an_outcome_that_every_row_shows():
    fit = fitted(lambda w, t: (w["cell"] == 0) * (1 - t["p"] - w["y"]), loans(200))
    assert largest(fit, 0.1) == pytest.approx(violation(-0.1 * INSIDE, 4))


def test_a_low_quantile_in_a_small_cell():
    """No row of 20 is below the 5% quantile in 36% of samples."""
    data = {"y": NORMAL, "cell": np.arange(400) < 20}
    fit = optmi.MomentInequalities(
        lambda w, t: w["cell"] * ((w["y"] <= t["q"]) - 0.05), data, {"q": (-9, 9)}
    ).fit()
    assert largest(fit, NORMAL[:20].min() - 0.1) == pytest.approx(violation(-0.05 * data["cell"], 4))


def test_an_event_of_unknown_size_is_refused_until_that_is_given():
    outside = loans(0)["y"]
    moments = lambda w, t: (w["cell"] == 0) * (outside - t["p"])  # noqa: E731
    for each in (moments, untraceable(moments)):
        with pytest.raises(optmi.InputError, match=r"'moment 0' is zero in some rows.*event_size="):
            largest(fitted(each, {"cell": CELL}), 0.1)
    for size in (0, 3):
        fit = fitted(moments, {"cell": CELL}, event_size=size)
        assert largest(fit, 0.1) == pytest.approx(violation(-0.1 * INSIDE, 4 * size**2))


def test_an_outcome_that_no_row_shows_needs_its_size():
    moments, data = lambda w, t: w["y"] - t["p"], {"y": np.zeros(400)}
    for each in (moments, untraceable(moments)):
        with pytest.raises(optmi.InputError, match=r"is constant.*event_size=1"):
            largest(fitted(each, data), 0.1)
    assert largest(fitted(moments, data, event_size=1), 0.1) == pytest.approx(0.1 * 400 / 2)


def test_events_that_come_in_whole_clusters_count_once():
    data = loans(2)
    copies = {name: np.repeat(values, 5) for name, values in data.items()}
    clustered = fitted(within, copies, cluster=np.repeat(np.arange(400), 5))
    assert largest(clustered, 0.1) == pytest.approx(largest(fitted(within, data), 0.1))


def test_an_equality_is_the_same_as_its_two_halves():
    halves = fitted(lambda w, t: [within(w, t)["rare"], -within(w, t)["rare"]], loans(0))
    whole = fitted(None, loans(0), equalities=within)
    one, other = (fit.test([0.03], method="rcc") for fit in (halves, whole))
    assert one.critical_value == pytest.approx(other.critical_value) == stats.f.isf(0.05, 1, 399) * 400 / 399


@pytest.mark.parametrize("link", [lambda p, w: p, lambda p, w: np.tanh(p * w["x"].round(2))])
def test_the_programs_and_the_proof_are_those_of_the_test(link):
    def moments(w, theta):
        error = w["y"] - link(theta["p"], w)
        return [(w["cell"] == 0) * error, (w["cell"] == 1) * (0.28 - error)]

    data = loans(0)
    fit, grid = fitted(moments, data), np.linspace(0, 0.06, 601)
    worst = [max(map(violation, moments(data, {"p": p}), (4, 0))) / 20 for p in grid]
    assert fit.misspecification().estimate == pytest.approx(min(worst), abs=2e-4)
    assert fit.formulation("index").solve("ipopt").objective == pytest.approx(min(worst), abs=2e-4)
    found = fit.project(method="gms", prove=True)
    accepted = grid[[not fit.test([p], method="gms").reject for p in grid]]
    assert found.conf_int().loc["p", "upper"] == pytest.approx(accepted[-1], abs=1e-4)
    assert found.proved.all(axis=None) and found.outer.loc["p", "upper"] >= accepted[-1]


@pytest.mark.parametrize("large", [0, 200])
def test_an_entry_game_in_which_a_firm_never_enters_the_small_markets(large):
    """Its chance there is 0.001. With no large markets it never enters at all."""
    rng, size = np.random.default_rng(0), np.arange(200 + large) >= 200
    alone = np.array([[0], [-3]]) + np.outer([0, 3], size) + rng.normal(size=(2, len(size)))
    a = (alone[0] > 1) | (alone[0] > 0) & (alone[1] <= 1)
    markets = {"a": a, "b": alone[1] > a, "size": size}
    assert not markets["b"][:200].any()
    truth = {"A constant": 0, "A rival": -1, "B size": 3, "B rival": -1, "rho": 0}

    def fit(low, high):
        ranges = {name: (value, value) for name, value in truth.items()} | {"B constant": (low, high)}
        options = {"entry": {"A": "a", "B": "b"}, "covariates": {"B": {"size": "size"}}, "parameters": ranges}
        return optmi.models.entry_game(markets, **options).fit(draws=200)

    for method in ("gms", "sn"):
        assert [fit(-9, 9).test({"B constant": c}, method=method).reject for c in (-3, 0)] == [False, True]
    assert [fit(c, c).misspecification().reject_correct for c in (-3, 0)] == [False, True]


def test_one_test_does_not_search_for_a_theta_at_which_a_moment_varies():
    calls = []

    def moments(w, theta):
        calls.append(theta)
        return [w["y"] - theta["a"], (w["y"] > theta["b"]) - 0.5]

    model = optmi.MomentInequalities(moments, {"y": special.ndtr(NORMAL)}, dict.fromkeys("ab", (-1e3, 1e3)))
    assert not model.fit(draws=100).test([0, -5], method="gms").reject
    assert len(calls) < 60
