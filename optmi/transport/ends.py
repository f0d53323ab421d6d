"""The ends of the confidence region (2.2) of Li and Henry (2026), as an objective for the search.

The trust region proposes an end, with a smooth stand-in for the critical value. The test then finds the edge of the set
on the ray through that proposal, and the stand-in is renewed there.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from optmi.inputs.checks import Array
from optmi.results.projection import GAP
from optmi.search import sampling
from optmi.search.ends import Aims, Ends, Side
from optmi.search.frame import Frame
from optmi.search.minimise import Search
from optmi.search.stencil import Stencil
from optmi.search.trust_region import COARSE, Local, TrustRegion
from optmi.solvers.log import SolveLog
from optmi.transport.inversion import NARROW, TINY, WIDE, Function, Inversion, slopes

NEAR = 0.4  # of the set's radius: how far starts lie from a minimum, and specks are sought from an end
RENEWALS = 4
STRIDES = 0.02 * 3.0 ** np.arange(8)  # logarithms of the factors by which a ray is lengthened or shortened


class ConfidenceSet(Ends):
    """``minima`` are those of the statistic. The frame's unit is about the set's radius.

    ``rays`` points are tested past each end. ``side`` is that of a grid around a ragged end, or 0 for none.
    """

    agreement = GAP

    def __init__(
        self, test: Inversion, aims: Aims, frame: Frame, minima: Array, rays: int, side: int
    ) -> None:
        declared, extent = test.procedure.declared, np.ones(len(frame.origin))
        super().__init__(declared.method, frame, extent, test.procedure.draws.seed, aims, 1 / 2)
        self.test, self.minima = test, sampling.distinct(frame, minima, 1.0)
        self._rays, self._side = rays, side

    def violation(self, point: Array, log: SolveLog) -> float:
        return 0.0 if self.test.accepts(point, log) else np.inf

    def promise(self, points: Array) -> Array:
        return np.array([self.test.statistic(point, SolveLog()) for point in points])

    def start(self, side: Side, number: int, random: np.random.Generator) -> Array:
        """Each minimum in turn, twice, from the one that lies farthest out."""
        return sorted(self.minima, key=partial(self.value, side))[number // 2 % len(self.minima)]

    def descend(self, search: Search, start: Array) -> bool:
        """Each search begins at an accepted point of its own, near the minimum."""
        step = NEAR * search.random.standard_normal(len(start)) / np.sqrt(len(start))
        inside = next(filter(search.allows, self.frame.move(start, step / np.exp(STRIDES[3:, None]))), None)
        if inside is not None:
            self._advance(search, inside, False)
        return True

    def neighbours(self, search: Search, start: Array) -> bool:
        """Look for specks past a ragged end, on a grid if there is one. Go on in a frame that is fitted there."""
        if self._side:
            around = self.frame.move(
                start, sampling.grid(-NEAR * self.extent, NEAR * self.extent, self._side)
            )
            for point in sorted(around, key=partial(self.value, search.goal)):
                if self.value(search.goal, point) < search.value:
                    search.allows(point)
        elif self.test.procedure.declared.finite:
            self.look_beyond(search, RENEWALS * self._rays)
        if len(start) == 1 and not self.aims.extra:
            return True  # the edges of a line are bisected last
        frame = fitted_frame(self.test, start, search.log)
        inside = min(self.minima, key=lambda at: self.frame.distance(at, start).max())
        ConfidenceSet(self.test, self.aims, frame, self.minima, self._rays, 0)._advance(search, inside, True)
        return True

    def _advance(self, search: Search, inside: Array, on_edge: bool) -> None:
        """Go from the best point toward the end, along rays from a point well ``inside``. Then look past it."""
        assert search.best is not None
        at, level = search.best, self.test.level(search.best, search.log)
        base, line = self.value(search.goal, inside), len(inside) == 1  # a line has one ray, and its own grid
        for _ in range(1 if line else RENEWALS):
            gain, excess = base - search.value, self._excess(level, at, on_edge, search.log)
            at = _edge(
                search.allows, self.frame, inside, self._propose(search, excess), GAP if line else GAP / 3
            )
            if on_edge and base - search.value <= gain * (1 + GAP):
                break
            on_edge = True
        for _ in range(2 * RENEWALS if self.test.procedure.declared.finite else not line):
            before = search.value
            self.look_beyond(search, self._rays)
            if search.value == before:
                break

    def _propose(self, search: Search, excess: Function) -> Array:
        """Where the target is most extreme, among the points with no excess."""
        assert search.best is not None
        side, region = search.goal, TrustRegion(self.frame, 2 * self.extent, self.test.steps)
        within, value = [search.best], partial(self.value, side)

        def model(step: float, point: Array) -> Local | None:
            limit = 2 * slopes(excess, self.frame, step, point)
            if limit[0, 0] <= COARSE:
                within.append(point)
            return Local(point, self.row(side, point)[None], limit) if np.isfinite(limit[0, 0]) else None

        for step in (WIDE, NARROW):
            region.descend(partial(model, step), min(within, key=value), GAP, search.log)
        return min(within, key=value)

    def _excess(self, level: Function, near: Array, on_edge: bool, log: SolveLog) -> Function:
        """By what share the statistic's root passes that of a log-linear fit to the critical value around a point.

        The more the critical value varies there, the more the fit is bent down, which keeps a proposal near.
        """
        stencil = Stencil(self.frame, near, WIDE)
        logs = np.log([[level(point)] for point in stencil.points])
        (tilt,), doubt = stencil.local_slope(logs), np.ptp(logs) / 2
        here = max(self.test.statistic(near, log), TINY if on_edge else float(np.exp(logs.mean())))

        def excess(point: Array) -> float:
            step = self.frame.inverse @ (point - near)
            there = max(here * np.exp(tilt @ step - doubt * step @ step), TINY)
            return float(np.sqrt(self.test.statistic(point, log) / there) - 1)

        return excess


def fitted_frame(test: Inversion, centre: Array, log: SolveLog) -> Frame:
    """The test's frame, with each axis as long as the statistic stays below the critical value along it."""
    frame, level = test.frame(centre), max(test.level(centre, log)(centre), 2 * test.statistic(centre, log))

    def radius(axis: Array) -> float:
        guesses = frame.move(centre, np.array([axis, -axis]))
        ends = [_edge(lambda at: test.statistic(at, log) <= level, frame, centre, at, WIDE) for at in guesses]
        lengths = np.linalg.norm(frame.local(np.array(ends)), axis=1)
        inner = [length for length, end in zip(lengths, ends) if length and not frame.on_edge(end)]
        return float(min(inner, default=min(lengths.max(), 1.0))) or 1.0

    return replace(frame, axes=frame.axes * [radius(axis) for axis in np.eye(len(centre))])


def _edge(
    accepts: Callable[[Array], bool], frame: Frame, inside: Array, guess: Array, precision: float
) -> Array:
    """The last accepted point near ``guess`` on the ray from ``inside``, to a relative ``precision``."""

    def point(stretch: Array) -> Array:
        return frame.clip(guess + np.expm1(stretch) * (guess - inside))

    outward, near = accepts(guess), np.zeros(1)
    for far in (STRIDES if outward else -STRIDES)[precision < STRIDES, None]:
        if np.array_equal(point(far), point(near)):  # a corner of the box
            break
        if accepts(point(far)) != outward:
            halvings = int(np.ceil(np.log2(abs(far - near).item() / precision)))
            low, high = np.sort([near, far], axis=0)
            return point(sampling.bisect(lambda at: accepts(point(at)), low, high, halvings))
        near = far
    return point(near) if outward else inside
