"""The simulated standard deviations, from sums of products, against the differences written out."""

import numpy as np
import pytest

from optmi.formulations.aids.tangents import FACTORS
from optmi.inequalities.spreads import Gaps, drift_params


def test_a_row_that_nearly_equals_the_common_one_keeps_its_digits():
    rng = np.random.default_rng(0)
    common = 1e4 + 100 * rng.normal(size=300)
    draws = np.array([rng.normal(size=300), common + 1e-3 * rng.normal(size=300), 1e7 + rng.normal(size=300)])
    assert Gaps(draws, common).sd == pytest.approx((draws - common).std(axis=1), rel=1e-7)


@pytest.mark.parametrize(("rows", "rank"), [(0, 9), (2, 9), (7, 9), (7, 2), (7, 0)])
def test_the_drift_is_the_nearest_matrix_of_low_rank_in_its_rows(rows, rank):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 9))
    found = drift_params(slopes, np.arange(rows))
    left_out = np.linalg.svd(slopes[:rows], compute_uv=False)[FACTORS:]
    missed = (slopes - found["effect"] @ found["cause"])[:rows]
    assert np.linalg.norm(missed) == pytest.approx(np.linalg.norm(left_out), abs=1e-9)
