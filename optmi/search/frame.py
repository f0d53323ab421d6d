"""Coordinates for theta in which a search sees no units, no origin and no collinearity."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box

FAR = 30.0  # in local units: a frame tells nothing about a model this far from its origin
ON_EDGE = 1e-6  # in local units: solvers stop this close to a bound that binds


@dataclass(frozen=True, eq=False)
class Frame:
    """theta = origin + axes @ local. Each method takes one point, or a row for each of many.

    An *upright* frame only rescales each parameter. A *turned* one mixes them, so that the box is no longer a
    box in its coordinates.
    """

    box: Box
    origin: Array
    axes: Array

    @classmethod
    def of_box(cls, box: Box, origin: Array) -> "Frame":
        """The upright frame whose unit is a quarter of each range."""
        return cls(box, origin, np.diag(box.width / 4))

    @cached_property
    def turned(self) -> bool:
        return bool((self.axes != np.diag(self.axes.diagonal())).any())

    @cached_property
    def reach(self) -> Array:
        """How far one local unit can move each parameter."""
        return np.linalg.norm(self.axes, axis=1)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.axes / self.reach[:, None]) / self.reach

    @cached_property
    def span(self) -> Array:
        """The box's size along each axis."""
        return np.abs(self.inverse) @ self.box.width

    def local(self, points: Array) -> Array:
        return (points - self.origin) @ self.inverse.T

    def move(self, points: Array, steps: Array) -> Array:
        """Take steps that are in local units, and stay inside the box."""
        return self.clip(points + steps @ self.axes.T)

    def distance(self, points: Array, others: Array) -> Array:
        """How far apart points are along each axis."""
        return np.abs((points - others) @ self.inverse.T)

    def clip(self, points: Array) -> Array:
        """The nearest point of the box. In a turned frame, clipping one parameter alone would be a long move."""
        clipped = self.box.clip(points)
        if self.turned:
            rows, given = np.atleast_2d(clipped), np.atleast_2d(points)
            for at in np.flatnonzero((rows != given).any(axis=1)):
                rows[at] = self._nearest(given[at])
        return clipped

    def sizes(self, function: Callable[[Array], Array]) -> Array:
        """How far one local unit moves each of a function's outputs: the scale at which a solver should see it."""
        axes = np.eye(len(self.origin))
        level, *others = function(self.move(self.origin, np.vstack([0 * self.origin, axes, -axes])))
        largest = np.abs(np.nan_to_num(np.reshape(others, (-1, len(level))) - level)).max(axis=0, initial=0.0)
        return np.where(
            (largest > 0) & (largest < 1e300), largest, np.abs(np.nan_to_num(level)) + (level == 0)
        )

    def on_edge(self, point: Array) -> tuple[str, ...]:
        """The parameters that lie on an end of their range."""
        near = ON_EDGE * self.reach + 4 * np.spacing(np.abs(point))
        touching = (point - self.box.lower <= near) | (self.box.upper - point <= near)
        return tuple(name for name, touches in zip(self.box.free, touching) if touches)

    def rounding(self, point: Array) -> float:
        """How far, in local units, the last digit of each parameter moves a point."""
        return float((np.abs(self.inverse) @ np.spacing(np.abs(point))).max(initial=0.0))

    def _nearest(self, point: Array) -> Array:
        """Hold the parameter that is farthest out on its bound, by the least move, until none is out."""
        rows, moved = self.axes / self.reach[:, None], point
        held, bounds = np.zeros(len(point), dtype=bool), point.copy()
        for _ in point:
            outside = np.abs(self.box.clip(moved) - moved) / self.reach
            if not outside.any():
                break
            worst = outside.argmax()
            held[worst], bounds[worst] = True, self.box.clip(moved)[worst]
            step = np.linalg.lstsq(rows[held], ((bounds - point) / self.reach)[held])[0]
            moved = np.where(held, bounds, point + self.axes @ step)
        return self.box.clip(moved)
