"""Derivatives by finite differences that stay inside the box. The three kinds differ in what sets the step.

A ``Stencil`` serves a search, which chooses the step and the axes and can do with a rough slope. A ``Parabola`` serves
a variance, which needs second derivatives and eight digits, and finds its own step. ``central_slope`` is for one number
whose step is known, and unlike a stencil it lets NaN through.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame

Size = Callable[[Array], float]

CHANGE = 1e-4  # relative, over a parabola's step: first and second differences are then both good to 1e-8
ADAPTATIONS = 8  # of that step. Each can grow it a hundredfold, or shrink it a thousandfold


class Stencil:
    """Differences that stay inside the box, and within the constraints where they can.

    ``step`` is in local units. A wide one sees through the jumps of a simulator. One that is not ``central`` has a
    point for each axis, on the side that has more room.
    """

    def __init__(self, frame: Frame, centre: Array, step: float, central: bool = True) -> None:
        self.frame, self.centre, box, d = frame, centre, frame.box, len(centre)
        steps = np.eye(d) * step
        above, below = frame.move(centre, steps), frame.move(centre, -steps)
        if box.constraints is not None:
            over, under = (np.array([box.excludes(point) for point in side], bool) for side in (above, below))
            above[over & ~under], below[under & ~over] = centre, centre
        if not central:
            ahead, behind = (frame.distance(side, centre).diagonal() for side in (above, below))
            above, below = np.where((2 * ahead < behind)[:, None], below, above), centre[None][:0]
        self.points = np.concatenate([above, below])
        self._spans = (above - (below if central else centre)) @ frame.inverse.T

    def local_slope(self, values: Sequence[Any] | Array, centre: Array | float = np.nan) -> Array:
        """The (outputs, axes) Jacobian, from the values at ``points`` and, unless it is central, at the ``centre``.

        It is 0 where one is not finite.
        """
        values, d = np.asarray(values, dtype=float), len(self.centre)
        with np.errstate(all="ignore"):
            changes = values[:d] - (values[d:] if len(values) > d else centre)
            changes = changes if self.frame.turned else changes / self._spans.diagonal()[:, None]
        changes[~np.isfinite(changes)] = 0.0
        return np.asarray(np.linalg.lstsq(self._spans, changes)[0] if self.frame.turned else changes, float).T

    def slope(self, values: Sequence[Any] | Array) -> Array:
        """The same in theta."""
        return self.local_slope(values) @ self.frame.inverse

    def rows(self, function: Callable[[Array], Array]) -> Array:
        """Each output's value at the centre, and then its local slopes. ``function`` takes all the points at once."""
        values = function(np.concatenate([self.centre[None], self.points]))
        return np.concatenate([values[:1].T, self.local_slope(values[1:], values[0])], axis=1)


class Parabola(NamedTuple):
    """A function's changes over two offsets in one parameter, and the parabola through them."""

    offsets: Sequence[float]
    changes: Sequence[Array]

    @classmethod
    def fit(
        cls, change: Callable[[Array], Array], box: Box, point: Array, at: int, step: float, size: Size
    ) -> "Parabola":
        """Adapt ``step`` to the scale of parameter ``at``, which its value says nothing of, until the ``size`` of
        the function's ``change`` from ``point`` is near CHANGE. Beside a bound, both offsets go the other way."""
        unit = np.eye(len(point))[at]
        for _ in range(ADAPTATIONS):
            step = min(max(step, 64 * np.spacing(abs(point[at]))), box.width[at] / 4)
            signs = (-1, -2) if box.upper[at] - point[at] < step else (1, -1)
            if point[at] - box.lower[at] < step:
                signs = (1, 2)
            offsets = [point[at] + sign * step - point[at] for sign in signs]  # as rounding leaves them
            changes = [change(point + offset * unit) for offset in offsets]
            largest = float(np.max([size(each) for each in changes]))
            if CHANGE / 10 <= largest <= CHANGE * 10:
                break
            step *= np.clip(CHANGE / max(largest, 1e-300), 1e-3, 1e2) if np.isfinite(largest) else 1e-2
        return cls(offsets, changes)

    @property
    def slope(self) -> Array:
        (p, q), (up, down) = self
        return (up / p * q - down / q * p) / (q - p)

    @property
    def bend(self) -> Array:
        (p, q), (up, down) = self
        return 2 * (up / p - down / q) / (p - q)

    def jumps(self, size: Size) -> bool:
        """Whether no step was short enough, as one would be at a kink, and the slope changes by half over it."""
        stubborn = max(map(size, self.changes)) > CHANGE * 10
        return stubborn and size(self.bend) * abs(self.offsets[0]) > 0.5 * size(self.slope)


def central_slope(function: Callable[[Array], float], point: Array, steps: Array, box: Box) -> Array:
    """The gradient of one number, with a step for each parameter."""
    above, below = box.clip(point + np.diag(steps)), box.clip(point - np.diag(steps))
    return np.array([function(a) - function(b) for a, b in zip(above, below)]) / (above - below).diagonal()
