"""The simulated standard deviations, from sums of products, against the differences written out."""

import numpy as np
import pytest

from optmi.inequalities.spreads import Process

WRITTEN_OUT = {
    "sd": lambda draws: draws,
    "sd_above_least": lambda draws: draws - draws.min(axis=0),
    "sd_of_violations": lambda draws: np.minimum(draws, 0) - np.minimum(draws, 0).min(axis=0),
}


def test_a_row_that_nearly_equals_the_least_keeps_its_digits():
    rng = np.random.default_rng(0)
    least = 1e4 + 100 * rng.normal(size=300)
    draws = np.array([least, least + 1 + 1e-3 * rng.normal(size=300), 1e7 + rng.normal(size=300)])
    found = Process(0 * draws, draws).sd_above_least(np.zeros((3, 1)))
    assert found[1:, 0] == pytest.approx((draws - least).std(axis=1)[1:], rel=1e-7)


@pytest.mark.parametrize("which", WRITTEN_OUT)
def test_the_standard_deviations_and_their_slopes(which):
    rng = np.random.default_rng(0)
    process, t = Process(1 + 0.1 * rng.normal(size=(5, 300)), rng.normal(size=(5, 300))), rng.normal(size=5)

    def plain(t):
        return WRITTEN_OUT[which](process.level + process.rate * t[:, None]).std(axis=1)

    found = getattr(process, which)(np.column_stack([t, np.eye(5)]))
    assert found[:, 0] == pytest.approx(plain(t))
    slopes = [(plain(t + step) - plain(t - step)) / 2e-7 for step in 1e-7 * np.eye(5)]
    assert found[:, 1:] == pytest.approx(np.transpose(slopes), abs=1e-6)
