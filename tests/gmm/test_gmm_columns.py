"""The batched sums over units, against sums written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optmi.gmm.unit_sums import Columns, gram


@pytest.mark.parametrize("rows", [1, 3, 7, 8, 11])
@pytest.mark.parametrize("units", [50, 30_000])
def test_gram_is_the_weighted_sum_of_outer_products(rows, units):
    rng = np.random.default_rng(0)
    bases = [rng.normal(size=shape) for shape in ((6, units), (1, units), (3, 4, units))]
    scales, weights = rng.normal(size=(3, 3, units)), rng.poisson(1.0, (3, units)) / units
    matrices = [rng.normal(size=(3, rows, basis.shape[-2])) for basis in bases]
    whole = sum(m @ basis * scale[:, None] for m, basis, scale in zip(matrices, bases, scales))
    found = gram([(m, Columns(basis, scale)) for m, basis, scale in zip(matrices, bases, scales)], weights)
    assert_allclose(found, np.einsum("bi,bji,bki->bjk", weights, whole, whole), atol=1e-10)
