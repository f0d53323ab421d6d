"""Finding the set, which may be a speck in the ranges: go down the statistic, and test where it is least."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.transport import geometry
from optmi.transport.oracle import TINY, Probe

_ROUNDS = 8
_BAND = 0.4  # of the statistic: a frame's unit is the distance over which it changes this much
_HALVINGS = 60


class Lowest:
    """The log of a function, which remembers where it was least."""

    def __init__(self, function: Callable[[Array], float], start: Array) -> None:
        self._function, self.at, self.value = function, start, np.inf
        self(start)

    def __call__(self, at: Array) -> float:
        value = float(np.log(np.clip(self._function(at), TINY, 1 / TINY)))
        if value < self.value:
            self.at, self.value = at, value
        return value


def descend(probe: Probe, start: Array, thorough: bool) -> None:
    """Look for an accepted point. Each round fits a frame to the statistic, and minimises in it.

    ``thorough`` is for a search that has found no accepted point yet.
    """
    lowest, frame = Lowest(probe.statistic, start), Frame.of_box(probe.oracle.box, start)
    tested, difference = None, 0.5 if probe.oracle.stepped else 1e-5
    for _ in range(_ROUNDS):
        before = lowest.value
        if thorough:
            _off_plateau(lowest, frame)
        frame = fitted_frame(lowest, replace(frame, origin=lowest.at), 0.0)
        for best in _minimise(lowest, frame, 60, difference):
            if best is not tested and probe.accepts(tested := best):
                return
        if before - lowest.value < (0.05 if thorough else 1.0):
            break
    if thorough and probe.oracle.ceiling is None and np.isfinite(probe.statistic(lowest.at)):
        level = probe.level(lowest.at)  # the critical value moves with theta too
        ratio = Lowest(lambda at: probe.statistic(at) / level(at), lowest.at)
        any(map(probe.accepts, _minimise(ratio, frame, 20, difference)))


def fitted_frame(log_statistic: Callable[[Array], float], frame: Frame, least: float) -> Frame:
    """The shape of the statistic's changes around the frame's origin. Changes below ``least`` do not count."""
    here = np.exp(log_statistic(frame.origin))
    band = max(_BAND * here, least)
    return geometry.shaped(lambda at: bool(abs(np.exp(log_statistic(at)) - here) <= band), frame)


def _minimise(lowest: Lowest, frame: Frame, budget: int, difference: float) -> Iterator[Array]:
    """The best point after a quasi-Newton run, which follows valleys, then after a simplex, which sees past steps."""
    geometry.slsqp(frame, lowest.at, lowest, None, difference, budget, 1e-4)
    yield (start := lowest.at)
    sides = [1 if geometry.wall(frame.box, start, axis) >= 0.5 else -1 for axis in frame.axes.T]
    simplex = np.vstack([np.zeros(len(start)), np.diag(sides)])
    options = {"initial_simplex": simplex, "maxfev": budget * len(start), "xatol": 1e-2, "fatol": 1e-2}
    minimize(lambda v: lowest(frame.move(start, v)), simplex[0], method="Nelder-Mead", options=options)
    yield lowest.at


def _off_plateau(lowest: Lowest, frame: Frame) -> None:
    """Where every probability is 0 or 1 the statistic is flat. It dips, if at all, between two different flats."""
    box = frame.box
    for direction in np.vstack([np.diag(box.width), -np.diag(box.width)]):
        near, flat = lowest.at, lowest.value
        far = geometry.along(box, near, geometry.wall(box, near, direction) * direction)
        other = lowest(far)
        for _ in range(_HALVINGS if other != flat else 0):
            middle = (near + far) / 2
            value = lowest(middle)
            if value == flat:
                near = middle
            elif value == other or value > flat:
                far = middle
            else:
                break
