"""A test that can only say yes or no gets intervals from the shared search."""

import numpy as np
import pytest

from optmi.inputs.parameters import Box
from optmi.resampling.parallel import Workers
from optmi.search import test as offered
from optmi.search.frame import Frame
from optmi.search.inversion import Search


class Membership(offered.Test):
    def __init__(self, inside, dim, extra):
        box = Box.parse({f"x{i}": (-10, 10) for i in range(dim)})
        super().__init__("membership", Frame.of_box(box, box.centre), extra, seed=0)
        self.inside = inside

    def accepts(self, point, log):
        return bool(self.inside(point))


def ends(inside, dim, extra=None):
    test = Membership(inside, dim, extra or {})
    aims = range(dim + len(test.extra))
    search = Search(test, Workers(1, False), offered.Budget())
    search.outline(np.zeros((1, dim)), aims).deepen(aims)
    if not search.trail.found:
        return None
    return np.array([[sign * search.trail.gain(offered.Side(aim, sign)) for sign in (-1, 1)] for aim in aims])


def test_a_line_in_two_pieces():
    found = ends(lambda x: -3 <= x[0] <= -2.5 or 1 <= x[0] <= np.pi, 1)
    assert found[0] == pytest.approx([-3, np.pi], abs=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slanted_ellipsoid_and_a_sum_of_its_parameters(dim):
    variance, centre = 0.8 + 0.2 * np.eye(dim), np.full(dim, 0.5)
    precision, weights = np.linalg.inv(variance), np.vstack([np.eye(dim), np.ones(dim)])
    found = ends(
        lambda x: (x - centre) @ precision @ (x - centre) <= 4, dim, {"sum": lambda t: sum(t.values())}
    )
    radius = 2 * np.sqrt(np.diag(weights @ variance @ weights.T))
    reached = (found - (weights @ centre)[:, None]) / np.outer(radius, [-1, 1])
    assert (reached <= 1 + 1e-12).all() and (reached > 0.99).all()


def test_an_empty_set():
    assert ends(lambda x: False, 2) is None
