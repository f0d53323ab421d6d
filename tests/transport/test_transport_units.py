"""Costs of very different sizes, latents with atoms, and draws that no solver finishes."""

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.solvers import problem
from tests import elsewhere
from tests.transport import plain

N = 18
RNG = np.random.default_rng(3)
CELL, POINTS, LATENTS = np.arange(N) % 3, RNG.normal(size=N), RNG.normal(size=(9, N))
Y = np.round(0.5 + CELL + RNG.normal(size=N))


def brackets(unit, groups=None, **options):
    """An outcome within 0.2 of the cell's number plus the latent. OTE sees the covariate in its own units."""

    def interval(u, x, theta):
        middle = theta["b"] * x["x"] / unit + u
        return middle - 0.2, middle + 0.2

    def latent_bounds(y, x, theta):
        return interval(y["y"], x, {"b": -theta["b"]})

    model = optmi.IncompleteModel(
        {"y": Y, "x": CELL * unit}, {"b": (0, 2)}, outcome="y", covariates="x", latent=stats.norm(),
        interval=interval, latent_bounds=latent_bounds, discrepancy="ote", convex=True, groups=groups,
    )  # fmt: skip
    return model.fit(points=POINTS, latents=LATENTS, **options)


def within_cells(solve, *centres):
    """No mass crosses cells, so each is a problem of its own."""
    costs = [np.maximum(np.abs(POINTS[:, None] - centre) - 0.2, 0) ** 2 for centre in centres]
    return sum(solve(*(cost[np.ix_(c == CELL, c == CELL)] for cost in costs)) for c in range(3)) / 3


STATISTIC = within_cells(plain.by_assignment, Y - CELL)
DRAWS = np.array([within_cells(plain.relaxation, u - 0.2, u + 0.2) for u in LATENTS])


@pytest.mark.parametrize("solver", ["auto", "highs", {"transport": "network-simplex"}])
@pytest.mark.parametrize("unit", [1e3, 1e6, 1e12])
def test_a_covariate_in_large_units_gives_the_definitions_values(unit, solver):
    fit = brackets(unit, solver=solver)
    result = fit.test(1, alpha=0.2)
    assert result.statistic == pytest.approx(STATISTIC, rel=1e-8)
    assert fit.simulated(1) == pytest.approx(DRAWS, rel=1e-6)
    assert result.pvalue == (1 + (DRAWS >= STATISTIC).sum()) / 10
    assert not len(result.solves.failures)


@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_so_does_an_exported_program(unit, tmp_path, need):
    need("glpk")
    fit = brackets(unit)
    for name, value in (("transport", STATISTIC), ("worst-case", DRAWS[0])):
        program = fit.formulation(name, theta=1)
        assert "capped" in program.description
        assert program.solve().objective == pytest.approx(value, rel=1e-6)
        program.write(tmp_path / "model.lp")
        for solve in (elsewhere.highs, elsewhere.glpk):
            assert solve(tmp_path / "model.lp") == pytest.approx(value, rel=1e-6)
    assert "capped" not in brackets(1).formulation("transport", theta=1).description


@pytest.mark.parametrize("critical", ["relaxation", "exact"])
def test_merged_rows_with_a_covariate_in_large_units_are_like_separate_groups(critical):
    def fit(unit, groups):
        def bounds(y, x, theta):
            cut = -theta["b"] * x["x"] / unit
            return np.where(y["y"] == 1, cut - 0.3, -np.inf), np.where(y["y"] == 1, np.inf, cut + 0.3)

        model = optmi.IncompleteModel(
            {"y": Y > 1, "x": CELL * unit}, {"b": (0, 2)}, outcome="y", covariates="x", latent=stats.norm(),
            support=[0, 1], latent_bounds=bounds, discrepancy="ote", groups=groups,
        )  # fmt: skip
        return model.fit(points=POINTS, latents=LATENTS, critical=critical)

    found, expected = fit(1e9, None), fit(1.0, CELL)
    assert found.plan(1).statistic == pytest.approx(expected.plan(1).statistic, rel=1e-9)
    assert found.simulated(1) == pytest.approx(expected.simulated(1), rel=1e-6, abs=1e-12)


def test_a_draw_that_no_solver_finishes_takes_an_upper_bound(monkeypatch):
    monkeypatch.setitem(problem.RETRIES, "LP", ())
    fit = brackets(1e3, solver={"worst-case": optmi.Solver("highs", simplex_iteration_limit=1)})
    result = fit.test(1, alpha=(DRAWS >= STATISTIC).sum() / 10)  # the decision turns on every such draw
    assert "upper bound" in result.notes[-1] and len(result.solves.failures)
    assert (fit.simulated(1) >= DRAWS * (1 - 1e-9)).all()


def test_an_outcome_so_large_that_it_rounds_its_latent_away_is_rejected():
    assert (
        optmi.models.interval_regressor(plain.point_data(12), bounds=(0, 1e15))
        .fit(draws=19)
        .test(1e15)
        .reject
    )


ATOMS = np.array([0.0, 1, 2, 3])
MASSES = stats.binom(3, 0.4).pmf(ATOMS)
LAWS = {
    "shifted": (lambda: stats.binom(3, 0.4, loc=-7), ATOMS - 7),
    "shifted by a fraction": (lambda: stats.binom(3, 0.4, loc=0.3), ATOMS + 0.3),
    "newer": (lambda: stats.Binomial(n=3, p=0.4), ATOMS),
    "listed": (lambda: stats.rv_discrete(values=(ATOMS**2 / 10, MASSES))(loc=-0.7), ATOMS**2 / 10 - 0.7),
}


@pytest.mark.parametrize("name", LAWS)
def test_an_atom_is_explained_by_every_normal_that_maps_to_it(name):
    law, atoms = LAWS[name]
    which = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3])
    model = optmi.IncompleteModel(
        {"y": atoms[which]}, {}, outcome="y", latent=lambda x, theta: law(),
        latent_bounds=lambda y, x, theta: (y["y"], y["y"]),
    )  # fmt: skip
    cuts = np.concatenate([[-np.inf], stats.norm.ppf(np.cumsum(MASSES[:-1])), [np.inf]])
    cost = (np.clip(POINTS[:, None], cuts[which], cuts[which + 1]) - POINTS[:, None]) ** 2
    assert model.fit(draws=19, points=POINTS).test().statistic == pytest.approx(plain.by_assignment(cost))
