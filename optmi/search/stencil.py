"""Finite differences along a frame's axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optmi.inputs.checks import Array
from optmi.search.frame import Frame


class Stencil:
    """Central differences that stay inside the box, and one-sided ones beside a constraint.

    ``step`` is in local units. A wide one sees through the jumps of a simulator.
    """

    def __init__(self, frame: Frame, centre: Array, step: Array | float) -> None:
        self.frame, self.centre, box = frame, centre, frame.box
        steps = np.eye(len(centre)) * step
        above, below = frame.move(centre, steps), frame.move(centre, -steps)
        if box.constraints is not None:
            over, under = (np.array([box.excludes(point) for point in side], bool) for side in (above, below))
            above[over & ~under], below[under & ~over] = centre, centre
        self.points = np.concatenate([above, below])
        self._spans = (above - below) @ frame.inverse.T

    def local_slope(self, values: Sequence[Any] | Array) -> Array:
        """The (outputs, axes) Jacobian, from the values at ``points``. It is 0 where one is not finite."""
        above, below = np.split(np.asarray(values, dtype=float), 2)
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(above - below, nan=0.0, posinf=0.0, neginf=0.0)
        return np.linalg.lstsq(self._spans, changes)[0].T

    def slope(self, values: Sequence[Any] | Array) -> Array:
        """The same in theta."""
        return self.local_slope(values) @ self.frame.inverse
