"""The search for the ends of a confidence set. Approximations may propose points, and only the test accepts them."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Generic, Self

import numpy as np

from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.search import moves, shape
from optmi.search.frame import Frame
from optmi.search.scan import Scan
from optmi.search.test import Budget, Side
from optmi.search.trail import T, Trail

MEASURES = 4  # times that the set's frame is fitted anew, while the set runs on past it
OUTGROWN = 4.0  # half units of that frame: a set that reaches farther is measured again
SPREAD = 0.3  # the standard deviation of points that fill a range of 1
LEAPS = 4.0 ** np.arange(-2, 25)  # in units of an end's distance from the frame's origin: out to any box


class Search(Generic[T]):
    """``outline`` and then ``deepen`` invert a test. As it stands, this needs nothing of the test but ``accepts``.

    A family whose test allows better steps, such as a solver's, puts them in place of ``seek``, ``reach``,
    ``explore``, ``push`` or ``finish``.

    Attributes:
        trail: The verdicts and the witnesses.
        reached: For each end, how far each independent search got.
    """

    def __init__(self, test: T, workers: Workers, budget: Budget) -> None:
        self.test, self.budget, self.dim = test, budget, len(test.box.free)
        self.trail = Trail(test, workers, budget.batch)
        self.scan = Scan(self.trail, budget)
        self.reached: dict[Side, list[float]] = defaultdict(list)
        self.streams, self._ray_streams = itertools.count(), itertools.count()

    def outline(self, seeds: Array, wanted: Sequence[int] = ()) -> Self:
        """Find a first point, from ``seeds`` in order of promise, and go once toward each ``wanted`` aim's ends."""
        self.trail.judge(seeds)
        if self.dim and not self.test.convex:
            self.scan.survey()
        if self.dim:
            self.seek(seeds)
        if self.dim and self.trail.found:
            self.reach(wanted)
        return self

    def deepen(self, wanted: Sequence[int], rival: Self | None = None) -> Self:
        """Search until no end moves. An end far inside the ``rival`` set, which this will be joined with, is left."""
        if self.dim and self.trail.found:
            self.explore()
            sides = [side for side in self.open(wanted) if not rival or self.contends(side, rival)]
            self.rounds(wanted, sides, [side for side in sides if self.dim > 1 and not self.solved(side)])
            self.finish([side for side in sides if not self.trail.on_box(side)])
        return self

    def rounds(self, wanted: Sequence[int], sides: list[Side], active: list[Side]) -> None:
        """Push the ``active`` ends, and then those that moved or are in doubt. Each borrows the others' witnesses."""
        for number in range(self.budget.rounds):
            if not active:
                break
            before = {side: self.trail.gain(side) for side in sides}
            self.push(active, number)
            again = {side for side in active if self.in_doubt(side, number)}
            for side in sides:
                if self.trail.gain(side) > before[side] + self.budget.progress * self.width(side):
                    again.add(side)
            active = [side for side in self.open(wanted) if side in again]

    def confirmed(self, side: Side) -> bool:
        """Whether a scan, the box or enough independent searches vouch for an end."""
        if self.dim <= 1 or self.trail.on_box(side):
            return True
        enough = self.trail.gain(side) - self.budget.agreement * self.width(side)
        return (
            self.solved(side)
            or sum(each >= enough for each in self.reached[side]) >= self.budget.confirmations
        )

    def contends(self, side: Side, rival: Self, share: float = 0.5) -> bool:
        """Whether an end would pass that of the ``rival`` set if it gained this share of its width."""
        gain = self.trail.gain(side) + share * self.width(side)
        return not rival.trail.found or gain >= rival.trail.gain(side)

    # The steps, which a family may replace

    def seek(self, seeds: Array) -> None:
        """Look for accepted points that the survey missed."""

    def reach(self, wanted: Sequence[int]) -> None:
        """Learn the set's size and slant, however small a part of the box it is."""
        trail = self.trail
        centre = min((each for each in trail.verdicts if each.accepted), key=lambda each: each.misfit).point
        trail.frame = self.first_frame(centre)
        for _ in range(MEASURES):
            steps = np.vstack([trail.frame.axes.T, -trail.frame.axes.T]) / 2
            if max(trail.run(moves.span, [(centre, step) for step in steps], "axes")) < OUTGROWN:
                break
            centre = self.centre()

    def explore(self) -> None:
        """Cover the whole set: by grids, or with more parameters by rays from its points."""
        if self.dim in self.budget.side:
            self.refit()
            self.scan.refine()
            return
        for number in itertools.islice(self._ray_streams, self.budget.ray_rounds):
            accepted, count = self.trail.accepted, self.budget.rays
            origins = accepted[
                generator(self.test.seed, "origins", number).integers(len(accepted), size=count)
            ]
            throughs = origins + self.directions("rays", number, count) @ self.refit().axes.T / 2
            self.trail.run(moves.ray, list(zip(origins, throughs)), f"rays, round {number + 1}")

    def push(self, sides: list[Side], number: int) -> None:
        """One round of searches toward some ends."""
        raise NotImplementedError

    def finish(self, sides: list[Side]) -> None:
        if self.dim == 1:
            self.scan.try_targets()

    def first_frame(self, centre: Array) -> Frame:
        """A guess at the set's shape around an accepted point."""
        return Frame.of_box(self.test.box, centre)

    def solved(self, side: Side) -> bool:
        """Whether ``reach`` has found an end for certain."""
        return False

    def in_doubt(self, side: Side, number: int) -> bool:
        """Whether an end needs another round after round ``number``, though it did not move."""
        return not self.confirmed(side)

    def width(self, side: Side) -> float:
        """The scale on which an end's moves are judged."""
        return self.trail.gain(side) + self.trail.gain(Side(side.aim, -side.sign))

    # What the steps are made of

    def open(self, aims: Iterable[int]) -> list[Side]:
        """The ends that could still move."""
        sides = (Side(aim, sign) for aim in sorted(aims) for sign in (-1, 1))
        return [side for side in sides if not self.trail.on_box(side)]

    def refit(self) -> Frame:
        """Fit the frame to the accepted points so far."""
        self.trail.frame = shape.around(self.trail.accepted, self.trail.frame)
        return self.trail.frame

    def centre(self) -> Array:
        """An accepted point well inside the set."""
        frame = self.refit()
        (middle,), accepted = self.trail.judge(frame.origin[None], "centre"), self.trail.accepted
        return (
            middle.point if middle.accepted else accepted[np.argmin((frame.local(accepted) ** 2).sum(axis=1))]
        )

    def directions(self, purpose: str, number: int, count: int) -> Array:
        """Random steps in the set's frame, spread about as its points are."""
        return SPREAD * generator(self.test.seed, purpose, number).standard_normal((count, self.dim))
