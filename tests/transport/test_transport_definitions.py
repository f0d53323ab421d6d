"""The statistic and the three critical values against brute force."""

import itertools

import numpy as np
import pytest
from scipy import stats

import optmi
from tests.transport import plain


def randoms(n, draws, dim=(), seed=1):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, *dim)), rng.normal(size=(draws, n, *dim))


@pytest.mark.parametrize(("n", "slope", "discrepancy"), [(3, 1, "otw"), (6, -0.7, "ote"), (8, 0.4, "otw")])
def test_interval_statistic_and_bounds(n, slope, discrepancy):
    data, (points, latents) = plain.interval_data(n), randoms(n, 6)
    model = optmi.models.interval_regressor(data, discrepancy=discrepancy)

    least, greatest = plain.interval_ends(data, slope)
    apart = plain.covariate_cost(data[["lo", "hi"]], discrepancy == "otw")

    def cost(y):
        return plain.latent_cost(y, least, greatest, points) + apart

    fit = model.fit(points=points, latents=latents)
    assert fit.test(slope, alpha=0.2).statistic == pytest.approx(plain.by_permutation(cost(data["y"])))
    relaxed = fit.simulated(slope)
    free = model.fit(points=points, latents=latents, critical="parameter-free").simulated(slope)
    shares = np.vstack([list(itertools.product((0, 1), repeat=n)), np.random.default_rng(0).random((40, n))])
    for u, value, bound in zip(latents, relaxed, free):
        c0, c1 = cost(u + least), cost(u + greatest)
        assert value == pytest.approx(plain.relaxation(c0, c1), rel=1e-7)
        assert bound == pytest.approx(plain.by_assignment((points[:, None] - u) ** 2 + apart))
        selected = max(plain.by_assignment(cost(u + least + w * (greatest - least))) for w in shares)
        assert selected <= value + 1e-9 <= bound + 2e-9


def test_covariates_on_a_line_lose_their_redundant_direction():
    data, (points, _) = plain.point_data(7), randoms(7, 1)
    found = optmi.models.interval_regressor(data).fit(points=points).plan(1).statistic
    assert found == pytest.approx(plain.by_permutation(plain.interval_cost(data, data["y"], 1, points)))


def test_interval_in_outcome_space_is_the_quadratic_form_of_2_7():
    n = 400
    data, (points, _) = plain.interval_data(n), randoms(n, 1)
    lo, hi = data["lo"].to_numpy(), data["hi"].to_numpy()
    covariance = np.cov([(lo + hi) / 2, lo, hi])
    covariance[0, 0] += 1 + np.mean((hi - lo) ** 2) / 12
    weight = np.linalg.inv(covariance)
    gaps = np.stack([np.zeros((n, n)), lo[:, None] - lo, hi[:, None] - hi], axis=2)
    y = data["y"].to_numpy() + 2
    gaps[..., 0] = (
        np.clip(y - gaps @ weight[0] / weight[0, 0], (lo + points)[:, None], (hi + points)[:, None]) - y
    )
    expected = plain.by_assignment(np.einsum("ijk,kl,ijl->ij", gaps, weight, gaps))
    fit = optmi.models.interval_regressor(data.assign(y=y), discrepancy="oty").fit(points=points)
    assert fit.plan(1).statistic == pytest.approx(expected, rel=0.05)  # the covariance is simulated


def predicted(data, latents, rival):
    return [plain.equilibria(u, [0.5 + 0.5 * s] * 2, [rival] * 2) for u, s in zip(latents, data["size"])]


def check_against_every_selection(model, theta, data, value, latents, points=None):
    """``value`` gives the statistic of a list of outcomes."""
    exact = model.fit(points=points, latents=latents, critical="exact")
    worst = np.array([max(map(value, itertools.product(*predicted(data, u, -2)))) for u in latents])
    result = exact.test(theta, alpha=0.25)
    assert result.statistic == pytest.approx(value(list(zip(data["a"], data["b"]))), rel=1e-7)
    assert exact.simulated(theta) == pytest.approx(worst, rel=1e-6, abs=1e-9)
    assert result.critical_value == pytest.approx(np.sort(worst)[-2], rel=1e-6)
    assert result.pvalue == (1 + (worst >= result.statistic - 1e-9).sum()) / 8
    relaxed = model.fit(points=points, latents=latents).simulated(theta)
    assert (relaxed >= worst - 1e-9).all()
    return worst, relaxed


@pytest.mark.parametrize("n", [2, 5, 8])
def test_game_in_latent_space(n):
    data, (points, latents) = plain.game_data(n), randoms(n, 7, (2,))

    def value(outcomes):
        y = dict(zip("ab", np.transpose(outcomes)))
        low, high = plain.nash_bounds(y, {"size": data["size"].to_numpy()}, {"rival": -2})
        gaps = points[:, None] - np.clip(points[:, None], low, high)
        return plain.by_assignment((gaps**2).sum(axis=2) + plain.covariate_cost(data["size"]))

    model = plain.game(data, latent_bounds=plain.nash_bounds)
    _, relaxed = check_against_every_selection(model, -2, data, value, latents, points)
    free = model.fit(points=points, latents=latents, critical="parameter-free").simulated(-2)
    assert (free >= relaxed - 1e-9).all()
    ready = plain.ready_game(data, discrepancy="otw").fit(points=points, latents=latents)
    assert ready.simulated([-2, -2]) == pytest.approx(relaxed)


def test_game_with_its_own_discrepancy():
    def regret(u, x, y, other, theta):
        low, high = plain.nash_bounds(y, other, theta)
        return np.abs(u - np.clip(u, low, high)).sum(axis=1) + 0.3 * (x["size"] > other["size"])

    data, (points, latents) = plain.game_data(8, 3), randoms(8, 7, (2,), 5)
    size = data["size"].to_numpy(dtype=float)

    def value(outcomes):
        y = dict(zip("ab", np.transpose(outcomes)))
        cost = [regret(u, {"size": s}, y, {"size": size}, {"rival": -2}) for u, s in zip(points, size)]
        return plain.by_assignment(np.array(cost))

    model = plain.game(data, allowed=None, discrepancy=regret)
    worst, relaxed = check_against_every_selection(model, -2, data, value, latents, points)
    assert (relaxed > worst + 1e-6).any()


def example_4(size, rival):
    """The five predicted sets, and their masses for independent shocks."""
    out, alone = stats.norm.cdf(-0.5 - 0.5 * size), stats.norm.cdf(-0.5 - 0.5 * size - rival)
    either = (alone - out) ** 2
    one = (1 - out) * alone - either
    sets = [[(0, 0)], [(0, 1)], [(0, 1), (1, 0)], [(1, 0)], [(1, 1)]]
    return sets, [out**2, one, either, one, (1 - alone) ** 2]


def test_exact_masses():
    n = 7
    data, (_, latents) = plain.game_data(n, 2), randoms(n, 7, (2,))
    size = data["size"].to_numpy(dtype=float)
    sources = [(s, members, q) for s in size for members, q in zip(*example_4(s, -2))]
    pool = np.array([(*y, s, q / len(members)) for s, members, q in sources for y in members])
    chances = np.array([[q / len(m) for m, q in zip(*example_4(s, -2)) for _ in m] for s in size])
    means = np.column_stack([chances @ pool[:6, :2], size])
    # The covariance of the rows' means has divisor n - 1, like that of the covariates.
    covariance = np.cov(pool[:, :3].T, aweights=pool[:, 3], ddof=0) + np.cov(means.T) / n
    weight = np.linalg.inv(covariance + np.diag([1e-5, 1e-5, 0]))

    def value(outcomes):
        seen = np.column_stack([outcomes, size])
        cost = [
            np.min(
                [np.einsum("jk,kl,jl->j", seen - (*y, s), weight, seen - (*y, s)) for y in members], axis=0
            )
            for s, members, _ in sources
        ]
        return plain.by_linprog([q / n for _, _, q in sources], np.array(cost))

    check_against_every_selection(plain.ready_game(data), [-2, -2], data, value, latents)


@pytest.mark.parametrize("rival", [(-1.5, -0.5), (0.0, 1.0), (0.8, 0.4)])
def test_draws_from_the_masses_match_draws_of_the_shocks(rival):
    ranges = {"a rival": (rival[0],) * 2, "b rival": (rival[1],) * 2, "rho": (0.6, 0.6)}
    model = plain.ready_game(plain.game_data(300), ranges)
    latents = np.random.default_rng(0).normal(size=(120, 300, 2))
    assert (
        stats.ks_2samp(model.fit(draws=120).simulated(), model.fit(latents=latents).simulated()).pvalue > 0.01
    )


def test_masses_alone_give_the_binomial_test():
    def masses(x, theta):
        return {(0,): 0.8 - theta["p"], (1,): theta["p"], (0, 1): 0.2}

    model = optmi.IncompleteModel(
        {"y": [1] * 14 + [0] * 26}, {"p": (0, 0.8)}, outcome="y", support=[0, 1], masses=masses
    )
    # 14 ones are 6 too few for p = 0.5. A draw is as bad if it forces at most 14 ones, or at most 6 zeros.
    counts = np.array([(k, z, 40 - k - z) for k in range(41) for z in range(41 - k)])
    bad = (counts[:, 0] <= 14) | (counts[:, 1] <= 6)
    chance = stats.multinomial(40, [0.5, 0.3, 0.2]).pmf(counts[bad]).sum()
    assert model.fit(draws=1500).test(0.5).pvalue == pytest.approx(chance, abs=3 * np.sqrt(chance / 1500))


def test_groups_add_up_and_nothing_crosses_them():
    data, (points, latents) = plain.interval_data(12), randoms(12, 4)
    label = np.array(list("abb") * 4)
    fit = optmi.models.interval_regressor(data.assign(g=label), groups="g").fit(
        points=points, latents=latents
    )
    statistic, simulated = 0, 0
    for rows in (label == "a", label == "b"):
        part, (least, greatest) = data[rows], plain.interval_ends(data[rows], 0.5)
        statistic += rows.mean() * plain.by_permutation(
            plain.interval_cost(part, part["y"], 0.5, points[rows])
        )
        costs = [
            [plain.interval_cost(part, u + e, 0.5, points[rows]) for e in (least, greatest)]
            for u in latents[:, rows]
        ]
        simulated += rows.mean() * np.array([plain.relaxation(*pair) for pair in costs])
    plan = fit.plan(0.5)
    assert plan.statistic == pytest.approx(statistic)
    assert fit.simulated(0.5) == pytest.approx(simulated)
    assert (label[plan.table["row"]] == label[plan.table["source"]]).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interval": lambda u, x, t: (t["slope"] * x["lo"] - u, t["slope"] * x["hi"] - u)},
        {
            "latent": stats.norm(0, 5),
            "interval": lambda u, x, t: (t["slope"] * x["lo"] + u / 5, t["slope"] * x["hi"] + u / 5),
        },
        {
            "latent": lambda x, t: stats.norm(x["lo"], 2),
            "interval": lambda u, x, t: (
                (u - x["lo"]) / 2 + t["slope"] * x["lo"],
                (u - x["lo"]) / 2 + t["slope"] * x["hi"],
            ),
        },
        {
            "latent": lambda x, t: stats.lognorm(1),
            "interval": lambda u, x, t: (np.log(u) + t["slope"] * x["lo"], np.log(u) + t["slope"] * x["hi"]),
        },
    ],
)
def test_the_same_model_in_other_words_is_inverted_to_the_same_costs(options):
    data, (points, latents) = plain.interval_data(9), randoms(9, 3)
    unit = 5 if hasattr(options.get("latent"), "std") else -1 if list(options) == ["interval"] else 1
    fit = plain.shifted(data, convex=True, **options).fit(points=unit * points, latents=unit * latents)
    assert fit.plan(0.6).statistic == pytest.approx(
        plain.by_assignment(plain.interval_cost(data, data["y"], 0.6, points))
    )
    expected = optmi.models.interval_regressor(data).fit(points=points, latents=latents).simulated(0.6)
    assert fit.simulated(0.6) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["sobol", "halton", "golden", "random"])
@pytest.mark.parametrize("latent", [stats.norm(), stats.logistic(), stats.Normal()])
def test_points_stand_for_the_latent_whatever_the_order_of_the_rows(kind, latent):
    n = 128
    quantile = latent.ppf if hasattr(latent, "ppf") else latent.icdf
    y = np.random.default_rng(0).permutation(quantile((np.arange(n) + 0.5) / n))
    model = optmi.IncompleteModel({"y": y}, {}, outcome="y", latent=latent, interval=lambda u, x, t: (u, u))
    assert 0 < model.fit(points=kind).plan().statistic < (0.15 if kind == "random" else 0.03)
    # Points in order, beside sorted covariates, would explain an outcome that follows the covariate.
    lined_up = optmi.IncompleteModel(
        {"y": np.sort(y), "x": np.arange(n)},
        {},
        outcome="y",
        covariates="x",
        latent=latent,
        interval=lambda u, x, t: (u, u),
    )
    assert lined_up.fit(points=kind).plan().statistic > 0.4
