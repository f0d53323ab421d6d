"""The five tests of ``LinearInequalities``, against closed forms and the plain versions of their definitions."""

import math

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.linear.geometry import rays
from tests.linear import plain_linear as plain

METHODS = ("hybrid", "conditional", "least-favorable", "cc", "rcc")
SEEDS = range(3)
Z = stats.norm.isf(0.05)


def independent(estimates, target, **options):
    variance = np.eye(len(estimates))
    return optmi.LinearInequalities(estimates=estimates, variance=variance, target=target, **options)


def ends(model, method):
    return model.project(method=method).conf_int().iloc[0].tolist()


@pytest.mark.parametrize(
    ("estimates", "eta", "conditional", "T", "cc", "rcc"),
    [
        ((-1.8, 3), 1.8, 1.645508, 3.24, 3.841459, 2.707698),
        ((-2, -1.9), 2, 2.981153, 7.61, 5.991465, 5.991465),
    ],
)
def test_two_independent_rows(estimates, eta, conditional, T, cc, rcc):
    model = independent(estimates, [0, 0])
    found = [model.test(0, method=method) for method in ("conditional", "cc", "rcc")]
    assert [each.statistic for each in found] == pytest.approx([eta, T, T], abs=1e-6)
    assert [each.critical_value for each in found] == pytest.approx([conditional, cc, rcc], abs=1e-6)


def test_with_clusters_the_laws_are_students_and_hotellings():
    """Of a variance whose divisor is the number of clusters."""
    one = independent([0], [1], clusters=9).test(3, method="least-favorable")
    assert one.critical_value == pytest.approx(stats.t.isf(0.05, 8), abs=0.02)
    assert one.pvalue == pytest.approx(stats.t.sf(math.sqrt(8), 8), rel=0.1)
    three = independent([-2, -2, -2], [0, 0, 0], clusters=9).test(0, method="cc")
    law = stats.f(3, 6, scale=3 * 8 / 6)
    assert (three.critical_value, three.pvalue) == pytest.approx((law.isf(0.05), law.sf(12 * 8 / 9)))


def test_the_least_favourable_critical_value_is_that_of_the_largest_normal():
    found = independent([0, 0, 0], [0, 0, 0]).test(0, method="least-favorable")
    assert found.critical_value == pytest.approx(stats.norm.ppf(0.95 ** (1 / 3)), abs=0.02)


@pytest.mark.parametrize("kind", plain.KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_each_test_is_its_definition(seed, kind):
    given = plain.model(seed, kind)
    model = optmi.LinearInequalities(**given, draws=2000)
    for value in (-3, -0.7, 0.4, 2.5):
        parts = plain.parts(given, value)
        found = {method: model.test(value, method=method) for method in METHODS}
        cap = model.test(value, method="least-favorable", alpha=0.005).critical_value
        T, cc, rcc = plain.chi_squared(*parts)
        expected = {"conditional": plain.conditional(*parts), "cc": (T, cc), "rcc": (T, rcc)}
        expected["hybrid"] = plain.conditional(*parts, alpha=0.045 / 0.995, cap=cap)
        for method, (statistic, critical_value) in expected.items():
            assert found[method].statistic == pytest.approx(statistic, rel=1e-5, abs=1e-6), method
            assert found[method].reject == (statistic > critical_value + 1e-8), method
            if 1e-4 < statistic < math.inf:
                assert found[method].critical_value == pytest.approx(critical_value, abs=1e-4), method
        assert all(each.reject == (each.pvalue < 0.05) for each in found.values())


@pytest.mark.parametrize("kind", plain.KINDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_the_set_is_what_the_test_accepts(seed, method, kind):
    model = optmi.LinearInequalities(**plain.model(seed, kind), draws=2000)
    pieces = model.project(method=method).region.pieces
    beside = [end + step for piece in pieces for end in piece if math.isfinite(end) for step in (-1e-5, 1e-5)]
    for value in [*np.linspace(-6, 6, 13), -1e4, 1e4, *beside]:
        inside = any(start <= value <= stop for start, stop in pieces)
        assert model.test(value, method=method).reject != inside, value


@pytest.mark.parametrize("kind", plain.KINDS)
@pytest.mark.parametrize("method", ["conditional", "cc"])
def test_the_pyomo_models_give_the_same_set(method, kind):
    given = plain.model(1, kind)
    own, other = (
        optmi.LinearInequalities(**given, solver=solver).project(method=method)
        for solver in ("auto", "highs")
    )
    assert np.ravel(other.region.pieces) == pytest.approx(np.ravel(own.region.pieces), abs=1e-4)
    assert "highs" in str(other.solves) and "highs" not in str(own.solves)


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
@pytest.mark.parametrize("method", ["least-favorable", "conditional", "rcc"])
def test_a_named_solver_gives_the_same_test(method, solver):
    given = plain.model(3, "singular")
    own, other = (
        optmi.LinearInequalities(**given, draws=40, solver=each).test(4, method=method)
        for each in ("auto", solver)
    )
    assert own.statistic > 0
    assert other.statistic == pytest.approx(own.statistic, abs=1e-5)
    assert other.critical_value == pytest.approx(own.critical_value, abs=1e-5)


def test_the_exported_programs_have_the_statistics_as_their_values():
    given = plain.model(3, "singular")
    model, parts = optmi.LinearInequalities(**given), plain.parts(given, 4)
    found = [model.formulation(name, value=4).solve(solver="highs").objective for name in model.formulations]
    assert found == pytest.approx([plain.eta(*parts)[0], plain.chi_squared(*parts)[0]], rel=1e-6)


@pytest.mark.parametrize("kind", plain.KINDS[1:])
def test_the_listed_rays_are_those_of_a_search_over_subsets(kind):
    X = np.linalg.qr(plain.model(0, kind)["nuisance"])[0]
    supports = [sorted(map(tuple, each > 0)) for each in (rays.listed(X), plain.rays(X))]
    assert supports[0] == supports[1]


def test_past_the_limit_on_vertices_linear_programs_take_over():
    rng = np.random.default_rng(0)
    given = {"estimates": rng.normal(size=60), "variance": np.eye(60), "target": rng.normal(size=60)}
    given["nuisance"] = rng.normal(size=(60, 5))
    model = optmi.LinearInequalities(**given)
    found = model.test(0.5, method="conditional")
    assert (found.statistic, found.critical_value) == pytest.approx(
        plain.conditional(*plain.parts(given, 0.5))
    )
    assert any("linear programs found them" in note for note in found.notes)


@pytest.mark.parametrize("kind", plain.KINDS)
def test_units_never_matter(kind):
    given, rng = plain.model(2, kind), np.random.default_rng(0)
    rows = 10.0 ** rng.integers(-6, 7, len(given["estimates"]))
    scaled = {
        "estimates": rows * given["estimates"],
        "variance": np.outer(rows, rows) * given["variance"],
        "target": 1e6 * rows * given["target"],
        "nuisance": None if kind == "plain" else 1e-6 * rows[:, None] * given["nuisance"],
    }
    for method in METHODS:
        one, other = (ends(optmi.LinearInequalities(**each, draws=2000), method) for each in (given, scaled))
        assert 1e6 * np.array(other) == pytest.approx(one, rel=1e-5, nan_ok=True), method


@pytest.mark.parametrize("method", ["conditional", "rcc"])
def test_one_inequality_is_the_one_sided_z_test_and_unbounded(method):
    found = independent([1], [1]).project(method=method)
    assert found.conf_int().iloc[0].tolist() == pytest.approx([-math.inf, 1 + Z])
    assert "unbounded below" in str(found)
    assert np.isfinite(found.plot().get_xlim()).all()


@pytest.mark.parametrize("method", ["conditional", "cc", "rcc"])
def test_an_equality_is_the_two_sided_z_test(method):
    model = optmi.LinearInequalities(estimates=[1, -1], variance=[[4, -4], [-4, 4]], target=[1, -1])
    assert ends(model, method) == pytest.approx(stats.norm.interval(0.95, 1, 2), abs=1e-6)


def test_contradicting_rows_leave_an_empty_set_or_the_conditional_sliver():
    model = independent([-5, -5], [1, -1])
    assert ends(model, "conditional") == pytest.approx([-0.288792, 0.288792], abs=1e-6)
    for method in ("hybrid", "least-favorable", "cc", "rcc"):
        found = model.project(method=method)
        assert found.empty and "contradict" in str(found)


def test_a_gap_is_reported():
    """The second degree of freedom raises the critical value as soon as the second row binds."""
    found = independent([0, 2.1], [1, 1]).project(method="cc")
    last = (2.1 + math.sqrt(2 * stats.chi2.isf(0.05, 2) - 2.1**2)) / 2
    assert np.ravel(found.region.pieces) == pytest.approx(
        [-math.inf, stats.norm.isf(0.025), 2.1, last], abs=1e-5
    )
    assert "a gap" in str(found)


@pytest.mark.parametrize("method", METHODS)
def test_a_nuisance_that_can_slacken_every_row_leaves_the_whole_line(method):
    assert ends(independent([-9, -9], [1, -1], nuisance=[[1], [2]]), method) == [-math.inf, math.inf]


@pytest.mark.parametrize("method", METHODS)
def test_a_row_with_no_noise_holds_for_certain(method):
    model = optmi.LinearInequalities(estimates=[9, 0.5], variance=np.diag([1.0, 0]), target=[1, -1])
    assert ends(model, method)[0] == pytest.approx(-0.5, abs=1e-9)
    assert model.test(-0.501, method=method).reject


def test_a_violation_far_in_the_tail_is_rejected():
    found = independent([-60, -59], [0, 0]).test(0, method="conditional")
    assert found.reject and 0 < found.pvalue < 1e-20


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_draws_past_the_limit_of_vertices_are_those_of_one_solve_each(shift):
    """With the shift, the nuisance can come near to making every row slack."""
    random = np.random.default_rng(0)
    given = {
        "estimates": random.normal(size=60),
        "variance": np.eye(60),
        "target": random.normal(size=60),
        "nuisance": random.normal(size=(60, 6)) + shift * np.eye(6)[0],
        "draws": 200,
    }
    together, singly = (
        optmi.LinearInequalities(**given, solver=solver).test(0, method="least-favorable")
        for solver in ("auto", "highs")
    )
    assert "200 by dual-simplex" in str(together)
    assert together.critical_value == pytest.approx(singly.critical_value, abs=1e-7)
    assert together.pvalue == singly.pvalue
