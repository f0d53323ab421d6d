"""Finding the set, which may be a speck in the ranges: go down the statistic, and test where it is least."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.search import shape
from optmi.search.frame import Frame
from optmi.search.trail import Probe
from optmi.transport.steps.slsqp import slsqp
from optmi.transport.steps.test import TINY, TransportTest

_ROUNDS = 8  # each fits a finer frame, so this crosses a range far wider than the set
_ITERATIONS, _LAST_ITERATIONS = 60, 20  # of a solver in a round, and on the statistic over the critical value
_DIFFERENCE = {False: 1e-5, True: 0.5}  # in the frame's units, by whether the statistic moves in steps
# A round's fall in the log statistic, by whether the search is thorough.
_WORTHWHILE = {False: 1.0, True: 0.05}
_BAND = 0.4  # of the statistic: a frame's unit is the distance over which it changes this much
_HALVINGS = 60  # of a range, which leaves rounding error


def statistic(probe: Probe[TransportTest], point: Array) -> float:
    return probe.test.statistic(point, probe.log)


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


def descend(probe: Probe[TransportTest], start: Array, thorough: bool) -> None:
    """Look for an accepted point. Each round fits a frame to the statistic, and minimises in it.

    ``thorough`` is for a search that has found no accepted point yet.
    """
    lowest, frame = Lowest(partial(statistic, probe), start), Frame.of_box(probe.test.box, start)
    tested, difference = None, _DIFFERENCE[probe.test.stepped]
    for _ in range(_ROUNDS):
        before = lowest.value
        if thorough:
            _off_plateau(lowest, frame)
        frame = fitted_frame(lowest, replace(frame, origin=lowest.at), 0.0)
        for best in _minimise(lowest, frame, _ITERATIONS, difference):
            if best is not tested and probe.accepts(best):
                return
            tested = best
        if before - lowest.value < _WORTHWHILE[thorough]:
            break
    if thorough and probe.test.ceiling is None and np.isfinite(statistic(probe, lowest.at)):
        level = probe.test.level(lowest.at, probe.log)  # the critical value moves with theta too
        ratio = Lowest(lambda at: statistic(probe, at) / level(at), lowest.at)
        any(map(probe.accepts, _minimise(ratio, frame, _LAST_ITERATIONS, difference)))


def fitted_frame(log_statistic: Callable[[Array], float], frame: Frame, least: float) -> Frame:
    """The shape of the statistic's changes around the frame's origin. Changes below ``least`` do not count."""
    here = np.exp(log_statistic(frame.origin))
    band = max(_BAND * here, least)
    return shape.shaped(lambda at: bool(abs(np.exp(log_statistic(at)) - here) <= band), frame)


def _minimise(lowest: Lowest, frame: Frame, budget: int, difference: float) -> Iterator[Array]:
    """The best point after a quasi-Newton run, which follows valleys, then after a simplex, which sees past steps."""
    slsqp(frame, lowest.at, lowest, None, difference, budget, 1e-4)
    start = lowest.at
    yield start
    sides = [1 if shape.wall(frame.box, start, axis) >= 0.5 else -1 for axis in frame.axes.T]
    simplex = np.vstack([np.zeros(len(start)), np.diag(sides)])
    options = {"initial_simplex": simplex, "maxfev": budget * len(start), "xatol": 1e-2, "fatol": 1e-2}
    minimize(lambda v: lowest(frame.move(start, v)), simplex[0], method="Nelder-Mead", options=options)
    yield lowest.at


def _off_plateau(lowest: Lowest, frame: Frame) -> None:
    """Where every probability is 0 or 1 the statistic is flat. It dips, if at all, between two different flats."""
    box = frame.box
    for direction in np.vstack([np.diag(box.width), -np.diag(box.width)]):
        near, flat = lowest.at, lowest.value
        far = shape.along(box, near, shape.wall(box, near, direction) * direction)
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
