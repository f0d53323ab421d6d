"""A variance that is estimated from few clusters."""

import math

import numpy as np
import pytest
from scipy import stats

import optmi
from tests.sensitivity.problems import directions, inputs

G, Q = 15, 5  # the inputs have five overidentifying moments


def factor(tail):
    quantiles = stats.t.isf(tail, G - 1 - Q) / stats.norm.isf(tail)
    return quantiles**2 * G * (G - 2) / ((G - 1 - Q) * (G - 2 - Q))


@pytest.mark.parametrize(
    ("criterion", "tail"), [("length", 0.05), ("mse", 0.05), ("lower", 0.1), ("upper", 0.1)]
)
@pytest.mark.parametrize(
    "ball",
    [
        optmi.NormBall(directions(0), 0.5, 1),
        optmi.CressieReadBall(1),
        optmi.ConvexSet(directions(0, columns=1), lambda gamma: [gamma[0] >= 0, gamma[0] <= 1]),
    ],
)
def test_an_interval_is_that_of_a_larger_variance(ball, criterion, tail):
    given = inputs(0)
    larger = optmi.Sensitivity(**given | {"variance": factor(tail) * given["variance"]})
    noisy = optmi.Sensitivity(**optmi.Sensitivity(**given, clusters=G).inputs)
    expected = larger.optimal(ball, 0.1, criterion).interval
    assert noisy.optimal(ball, 0.1, criterion).interval == pytest.approx(expected, rel=1e-5)


def test_the_j_test_is_hotellings():
    s, ball = optmi.Sensitivity(**inputs(0), clusters=G), optmi.NormBall(directions(0), 0, 2)
    assert s.j_test(ball, 30).pvalue == pytest.approx(stats.f.sf(30 * (G - Q) / (G * Q), Q, G - Q))
    found = s.j_test(ball.with_bound(1), 30)
    rng = np.random.default_rng(0)
    draws = G * rng.noncentral_chisquare(Q, found.noncentrality, 10**6) / rng.chisquare(G - Q, 10**6)
    assert found.critical_value == pytest.approx(np.quantile(draws, 0.95), rel=0.01)
    assert s.j_test(ball.with_bound(math.inf), 30).pvalue == 1


@pytest.mark.parametrize("statistic", [100, 1e4, 1e12])
def test_the_least_bound_has_a_pvalue_of_alpha(statistic):
    s, ball = optmi.Sensitivity(**inputs(0), clusters=G), optmi.NormBall(directions(0), 1, 1)
    at_least = s.j_test(ball.with_bound(s.j_test(ball, statistic).min_bound), statistic)
    assert (at_least.pvalue, at_least.critical_value) == pytest.approx((0.05, statistic), rel=1e-5)


def test_too_few_clusters_are_refused():
    ball = optmi.NormBall(directions(0), 1)
    with pytest.raises(optmi.InputError, match="too few clusters"):
        optmi.Sensitivity(**inputs(0), clusters=Q + 2).optimal(ball)
    with pytest.raises(optmi.InputError, match="too few clusters"):
        optmi.Sensitivity(**inputs(0), clusters=Q).j_test(ball)
