"""OTW with correlated normal latents: the Mahalanobis distance to a box."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import lsq_linear

import optmi
from tests.transport import plain


def boxed(low, high, latent, **options):
    """A model whose outcome is a row's number, and is explained by that row's box."""
    low, high = np.array(low, dtype=float), np.array(high, dtype=float)
    return optmi.IncompleteModel(
        {"y": np.arange(len(low))},
        options.pop("parameters", {}),
        outcome="y",
        latent=latent,
        latent_bounds=lambda y, x, theta: (low[y["y"].astype(int)], high[y["y"].astype(int)]),
        **{"discrepancy": "otw"} | options,
    )


def distance(point, low, high, covariance):
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    return 2 * lsq_linear(whiten, whiten @ point, (low, high), method="bvls", tol=1e-14).cost


@pytest.mark.parametrize(("second_at_most", "cost"), [(np.inf, 1), (0, 4 / 3)])
def test_the_cost_of_the_origin_at_correlation_one_half(second_at_most, cost):
    latent = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    model = boxed([[1, -np.inf]] * 2, [[np.inf, second_at_most]] * 2, latent)
    assert model.fit(points=np.zeros((2, 2))).plan().statistic == pytest.approx(cost)


@pytest.mark.parametrize("dim", [2, 3, 5])
@pytest.mark.parametrize("as_function", [False, True])
def test_the_statistic_and_the_parameter_free_bound(dim, as_function):
    rng, n = np.random.default_rng(dim), 12
    root = np.tril(rng.normal(size=(dim, dim)), -1) + np.diag(rng.uniform(0.5, 2, dim))
    mean, covariance = rng.normal(size=dim), root @ root.T
    low = rng.normal(size=(n, dim))
    high = np.where(rng.random((n, dim)) < 0.3, np.inf, low + rng.random((n, dim)))
    low[rng.random((n, dim)) < 0.3] = -np.inf
    normals, drawn = rng.normal(size=(n, dim)), rng.normal(size=(3, n, dim))
    law, points = stats.multivariate_normal(mean, covariance), mean + normals @ root.T
    if as_function:
        fit = boxed(low, high, lambda x, theta: law).fit(points=normals, latents=drawn)
    else:
        fit = boxed(low, high, law).fit(points=points, latents=mean + drawn @ root.T)
    cost = np.array([[distance(u, *box, covariance) for box in zip(low, high)] for u in points])
    assert fit.plan().statistic == pytest.approx(plain.by_assignment(cost))
    free = [plain.by_assignment(((normals[:, None] - z) ** 2).sum(axis=2)) for z in drawn]
    assert fit.critical == "parameter-free"
    assert fit.simulated() == pytest.approx(free)


def test_ote_stays_unweighted():
    model = boxed(
        [[1, -np.inf]] * 2,
        [[np.inf, -2]] * 2,
        stats.multivariate_normal([0, 0], [[4, 1], [1, 1]]),
        discrepancy="ote",
    )
    assert model.fit(points=np.zeros((2, 2))).plan().statistic == pytest.approx(1 + 4)


def test_the_entry_game_with_a_free_correlation():
    n, rho, rng = 6, 0.7, np.random.default_rng(2)
    data, normals, drawn = plain.game_data(n), rng.normal(size=(n, 2)), rng.normal(size=(5, n, 2))
    covariance, size = np.array([[1, rho], [rho, 1]]), data["size"].to_numpy()
    root = np.linalg.cholesky(covariance)

    def value(outcomes):
        boxes = plain.nash_bounds(dict(zip("ab", np.transpose(outcomes))), {"size": size}, {"rival": -2})
        cost = [[distance(u, *box, covariance) for box in zip(*boxes)] for u in normals @ root.T]
        return plain.by_assignment(cost + plain.covariate_cost(size))

    def worst(z):
        sets = [plain.equilibria(u, [0.5 + 0.5 * s] * 2, [-2] * 2) for u, s in zip(z @ root.T, size)]
        return max(map(value, itertools.product(*sets)))

    model, theta = plain.ready_game(data, {"rho": (0, 0.85)}, discrepancy="otw"), [-2, -2, rho]
    exact, relaxed, free = (
        model.fit(points=normals, latents=drawn, critical=each)
        for each in ("exact", "relaxation", "parameter-free")
    )
    assert exact.plan(theta).statistic == pytest.approx(value(data[["a", "b"]].to_numpy()))
    assert exact.simulated(theta) == pytest.approx([worst(z) for z in drawn])
    assert (exact.simulated(theta) <= relaxed.simulated(theta) + 1e-9).all()
    assert (relaxed.simulated(theta) <= free.simulated(theta) + 1e-9).all()


def test_correlated_latents_keep_oty_as_their_default():
    latent = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    assert "OTY" in repr(plain.game(plain.game_data(8), latent=latent, latent_bounds=plain.nash_bounds))


def test_a_covariance_that_is_not_positive_definite_is_refused():
    ends = [[0, 0]] * 2, [[1, 1]] * 2

    def latent(x, theta):
        return stats.multivariate_normal([0, 0], [[1, theta["r"]], [theta["r"], 1]])

    with pytest.raises(
        optmi.InputError, match="not positive definite, and the discrepancy needs its inverse"
    ):
        boxed(*ends, stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True))
    with pytest.raises(optmi.InputError, match="not positive definite with r = "):
        boxed(*ends, latent, parameters={"r": (2, 3)})
    with pytest.raises(optmi.InputError, match="not positive definite with r = 1"):
        boxed(*ends, latent, parameters={"r": (0, 1)}).fit().test(1)
    with pytest.raises(optmi.InputError, match="at most 8 correlated latents"):
        boxed(np.zeros((2, 9)), np.ones((2, 9)), stats.multivariate_normal(np.zeros(9), np.eye(9) + 1))
