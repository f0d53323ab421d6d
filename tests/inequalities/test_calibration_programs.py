"""The draws' programs of calibrated projection, against SciPy's solution of the definition."""

import numpy as np
import pytest
from scipy.optimize import linprog

from optmi.inequalities.calibration.ceilings import ceilings
from optmi.inequalities.calibration.linearised import Lines
from optmi.inequalities.calibration.program import inequalities
from optmi.solvers import simplex

DRAWS = np.arange(25)


def random_lines(seed):
    """Some have a parameter on its bound, a binding constraint, collinear slopes or opposite moments."""
    rng = np.random.default_rng(seed)
    d, k, constraints = 1 + seed % 5, rng.integers(2, 16), rng.integers(3)
    gradient = rng.normal(size=(k, d))
    if seed % 3 == 0:
        gradient[1], gradient[:, -1] = -gradient[0], gradient[:, 0]
    direction = rng.normal(size=d) if seed % 2 else np.eye(d)[0]
    low, high = rng.choice([0, 0.3, 5, 5], size=(2, d))
    room, slope = rng.choice([0, 0.5], size=constraints), rng.normal(size=(constraints, d))
    return Lines(rng.normal(size=(k, len(DRAWS))), gradient, direction, -low, high, room, slope)


def least_level(lines, draw):
    rows = np.block(
        [[lines.gradient, np.ones((len(lines.gradient), 1))], [lines.slope, np.zeros((len(lines.room), 1))]]
    )
    cost, bounds = np.eye(rows.shape[1])[-1], [*zip(lines.low, lines.high), (0, None)]
    return linprog(
        cost, -rows, [*lines.draws[:, draw], *lines.room], [[*lines.direction, 0]], [0], bounds
    ).fun


@pytest.mark.parametrize("seed", range(40))
def test_pivoting_finds_each_level_and_no_ceiling_is_below_it(seed):
    lines = random_lines(seed)
    expected = np.array([least_level(lines, draw) for draw in DRAWS])
    assert simplex.solve(*inequalities(lines, DRAWS)).x[:, -1] == pytest.approx(expected, abs=1e-6)
    assert (ceilings(lines, DRAWS) >= expected - 1e-9).all()
