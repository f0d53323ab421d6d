"""A test that can only say yes or no gets intervals from the shared search."""

import numpy as np
import pytest

from optmi.inputs.parameters import Box
from optmi.resampling.parallel import Workers
from optmi.search import sampling
from optmi.search.ends import Aims, Ends, Side, Union
from optmi.search.frame import Frame
from optmi.search.minimise import Archive, Effort, minimise


class Membership(Ends):
    def __init__(self, inside, box, aims):
        super().__init__("membership", Frame.of_box(box, box.centre), np.ones(len(box.free)), 0, aims, 0.1)
        self.inside = inside

    def violation(self, point, log):
        return 0.0 if self.inside(point) else np.inf

    def start(self, side, number, random):
        return self.frame.move(self.frame.origin, 0.05 * random.standard_normal(len(self.extent)))


def ends(inside, dim, extra=None):
    box = Box.parse({f"x{i}": (-10, 10) for i in range(dim)})
    aims = Aims(box, {name: name for name in box.free} | (extra or {}))
    found = minimise(Archive(Membership(inside, box, aims), aims.sides), Effort(2, 3), Workers(1, False))
    if dim == 1:
        Union([found]).region("", 41, sampling.grid(box.lower, box.upper, 41))
    if not found.best:
        return None
    return np.array([[-sign * found.value(Side(aim, sign)) for sign in (-1, 1)] for aim in aims.wanted])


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
