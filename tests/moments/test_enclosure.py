"""Every point of a cell lies in its enclosure, and a small cell's enclosure is tight."""

import numpy as np
import pytest

from optmi.moments.enclosure import Enclosure, apply
from optmi.moments.operations import OPERATIONS

CELLS = 400
ARGUMENTS = {"product": 2, "maximum": 2, "logaddexp": 2, "variable_power": 2, "bivariate_normal_cdf": 3}
CASES = [(name, None) for name in OPERATIONS if name != "power"]
CASES += [("power", exponent) for exponent in (-2.0, -1.0, -0.5, 0.5, 1.5, 2.0, 3.0, 4.0)]


def arguments(name, exponent, rng, size):
    """Planes in two coordinates, at places that cover each function's turns, poles and domain."""
    found = []
    for at in range(ARGUMENTS.get(name, 1)):
        centre = rng.normal(size=(1, CELLS)) * (0.5 if at == 2 else rng.choice([0.5, 4.0], (1, CELLS)))
        slopes = rng.normal(size=(1, CELLS, 2)) * size[:, None]
        found.append(Enclosure.of(-np.inf, np.inf, centre, slopes, np.zeros((1, CELLS))))
    if exponent is not None:
        found.append(Enclosure.between(*np.full((2, 1, CELLS), exponent), 2))
    return found


@pytest.mark.parametrize(("name", "exponent"), CASES)
def test_an_operation_stays_within_its_enclosure(name, exponent):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        given = arguments(name, exponent, rng, 10 ** rng.uniform(-3, 1, CELLS))
        found = apply(name, *given)
        for e in np.clip(rng.uniform(-1.3, 1.3, (60, 2)), -1, 1):
            value = OPERATIONS[name].value(*(each.centre + each.slopes @ e for each in given))
            slack = 1e-12 * (1 + np.abs(value))
            assert np.isfinite(value).sum() > CELLS / 10
            assert not (value < found.low - slack).any() and not (value > found.high + slack).any()
            assert not (np.abs(value - found.centre - found.slopes @ e) > found.radius + slack).any()


@pytest.mark.parametrize(("name", "exponent"), CASES)
def test_the_remainder_shrinks_as_the_square_of_the_cell(name, exponent):
    with np.errstate(all="ignore"):
        large, small = (
            apply(name, *arguments(name, exponent, np.random.default_rng(0), np.full(CELLS, size))).radius
            for size in (1e-2, 1e-3)
        )
    exists = np.isfinite(large)
    assert exists.sum() > CELLS / 10
    assert np.mean(small[exists] <= large[exists] / 50 + 1e-14) > 0.8
