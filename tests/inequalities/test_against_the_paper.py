"""The index, A*, statistics, critical values and intervals against the plain algorithms on a grid."""

import functools

import numpy as np
import pandas as pd
import pytest

import optmi
from optmi.resampling.draws import generator
from tests.inequalities.plain_spur import Plain, quantile

DRAWS = 200


def bounds(means):
    x = np.random.default_rng(1).normal(size=(250, 4)) + means
    return x, lambda x, mu: [mu - x[:, 0], mu - x[:, 1], x[:, 2] - mu, x[:, 3] - mu], (-3, 3), "affine"


def curved():
    x = np.random.default_rng(2).exponential(size=(200, 3))
    return (
        x,
        lambda x, mu: [mu**2 - x[:, 0], x[:, 1] - 0.2 - mu**2, x[:, 2] + np.sin(mu)],
        (-2.5, 2),
        "additive",
    )


def slopes():
    x = np.random.default_rng(3).normal(size=(150, 3)) + np.array([1.2, 1, 0.9])
    return (
        x,
        lambda x, mu: [mu * x[:, 1] - x[:, 0], x[:, 2] - mu * x[:, 1], 2 * x[:, 0] - mu],
        (-1, 4),
        "separable",
    )


def mixed():
    x = np.random.default_rng(4).random((60, 3))
    return (
        x,
        lambda x, mu: [np.exp(mu * x[:, 0]) - 1 - x[:, 1], 0.9 + x[:, 2] - np.exp(mu * x[:, 0])],
        (-2, 3),
        "row-wise",
    )


def portfolio(path):
    x = pd.read_csv(path).to_numpy()
    return x, lambda x, mu: list((x[:, :40] + x[:, 40:] * mu).T), (-40, 100), "separable"


CASES = {
    "misspecified": functools.partial(bounds, [0.3, 0.2, 0, 0.1]),
    "correct": functools.partial(bounds, [-0.5, -0.4, 0.4, 0.6]),
    "two pieces": curved,
    "separable": slopes,
    "row-wise": mixed,
    "portfolio": portfolio,
}


@pytest.fixture(scope="module", params=CASES)
def case(request, shared):
    arguments = [shared("portfolio_firm1_v0.csv")] if request.param == "portfolio" else []
    x, moments, box, structure = CASES[request.param](*arguments)
    resamples = np.random.default_rng(0).integers(len(x), size=(DRAWS, len(x)))
    model = optmi.MomentInequalities(lambda w, theta: moments(w["x"], theta["mu"]), {"x": x}, {"mu": box})
    assert model.structure == structure
    normals = generator(0, "standard deviations").standard_normal((DRAWS, 2 * len(model.moment_names)))
    plain = Plain(lambda mu: np.column_stack(moments(x, mu)), *box, resamples, normals, points=500)
    return model.fit(resamples=resamples), plain, box


def assert_infima(found, on_grid):
    """A search over the line can only be lower than one over a grid, and not by much."""
    assert (found - on_grid).max() < 0.02
    assert abs((found - on_grid).mean()) < 0.02
    assert (found - on_grid).min() > -0.15


@pytest.mark.slow
def test_the_index_and_its_bounds(case):
    fit, plain, _ = case
    found, upper = fit.misspecification(), plain.upper()
    assert found.estimate == pytest.approx(plain.index, abs=1e-7)
    assert_infima(found.draws["upper"].to_numpy(), upper)
    assert found.draws["lower"].to_numpy() == pytest.approx(plain.lower(), abs=2e-3)
    assert found.upper_bound == pytest.approx(plain.index + quantile(-upper, 0.05) / plain.root_n, abs=2e-3)
    assert found.interval[0] == pytest.approx(
        plain.index - plain.lower_quantile(0.025) / plain.root_n, abs=1e-4, rel=1e-3
    )


@pytest.mark.parametrize("statistic", ["mmm", "max"])
def test_statistics_and_critical_values(case, statistic):
    fit, plain, _ = case
    infima = fit._searches.robust.every.values
    if statistic == "mmm":
        assert_infima(infima, plain.robust())
    for theta in plain.grid[1::83]:
        gms, spur1 = (fit.test([theta], method=method, statistic=statistic) for method in ("gms", "spur1"))
        assert (gms.statistic, gms.critical_value) == pytest.approx(
            plain.gms(theta, statistic, 0.05), rel=1e-7
        )
        expected = plain.spur1(theta, statistic, 0.05, infima)
        assert (spur1.statistic, spur1.critical_value) == pytest.approx(expected, rel=1e-6, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "statistic"), [("gms", "mmm"), ("spur2", "mmm"), ("spur1", "max")])
def test_intervals_hold_every_accepted_point_of_a_grid(case, method, statistic):
    fit, plain, box = case
    infima, in_play = fit._searches.robust.every.values, fit.misspecification(0.01).interval[1] > 0

    def accepts(theta):
        alpha = 0.045 if method == "spur2" else 0.05
        tests = [] if method == "spur1" else [plain.gms(theta, statistic, alpha)]
        if method == "spur1" or (method == "spur2" and in_play):
            tests.append(plain.spur1(theta, statistic, alpha, infima))
        return any(value <= critical for value, critical in tests)

    found = fit.project(method=method, statistic=statistic)
    accepted = [theta for theta in np.linspace(*box, 601) if accepts(theta)]
    assert found.empty == (not accepted)
    if accepted:
        lower, upper = found.conf_int().loc["mu"]
        assert lower <= min(accepted) + 1e-6 and upper >= max(accepted) - 1e-6
        for end, witness in zip((lower + 1e-7, upper - 1e-7), found.witnesses["mu"]):
            assert not fit.test(witness, method=method, statistic=statistic).reject
            assert accepts(end)
