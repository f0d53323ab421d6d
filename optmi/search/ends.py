"""The least and greatest value of some targets over the thetas that a test accepts, as an objective for the search."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.fingerprint import fingerprint
from optmi.inputs.parameters import Box, Target, target_value
from optmi.moments.function import plain_scalars
from optmi.results.projection import GAP, End, allowed_gap
from optmi.results.region import Region
from optmi.search import sampling
from optmi.search.frame import FAR, Frame
from optmi.search.minimise import Archive, Objective, Search
from optmi.search.stencil import Stencil

CANDIDATES = 16  # points beyond an end, for each one that is tested
MARGIN = 0.25  # of a set's size: how far past it a picture reaches
HALVINGS = 20  # of a step of the grid, at the edge of a gap
INWARD = 1e-3  # of the way to the box's centre: a step that shows whether a target uses a parameter


class Side(NamedTuple):
    """One end of one aim's interval. The ``sign`` is -1 for the lower end, and 1 for the upper."""

    aim: int
    sign: int

    @property
    def opposite(self) -> "Side":
        return Side(self.aim, -self.sign)


class Aims:
    """The user's ``targets=``, numbered. The free parameters come first, whether or not they are wanted.

    Attributes:
        sources: By label, the parameter's name or the function that the user passed.
        numbers: By label, the aim's number.
        limits: By label, a parameter's range. A function has no known limits.
        extra: The functions behind the aims that are not free parameters.
    """

    def __init__(self, box: Box, targets: Any) -> None:
        functions, free, self._box = box.targets(targets), box.free, box
        self.sources = dict(targets) if isinstance(targets, Mapping) else {name: name for name in functions}
        self.numbers: dict[str, int] = {}
        self.extra: dict[str, Target] = {}
        for label, source in self.sources.items():
            if isinstance(source, str) and source in free:
                self.numbers[label] = free.index(source)
            else:
                self.numbers[label] = len(free) + len(self.extra)
                self.extra[f"{label} (target)" if label in free else label] = functions[label]
        self.wanted = sorted(set(self.numbers.values()))
        self.limits = {
            label: box.ranges[source] if isinstance(source, str) else (-np.inf, np.inf)
            for label, source in self.sources.items()
        }

    @property
    def sides(self) -> list[Side]:
        return [Side(aim, sign) for aim in self.wanted for sign in (-1, 1)]

    def value(self, aim: int, point: Array) -> float:
        """NaN if it has none at a point that is outside the model."""
        if aim < len(point):
            return float(point[aim])
        try:
            return target_value(*list(self.extra.items())[aim - len(point)], self._box.theta(point))
        except ValueError:
            if not self._box.excludes(point):
                raise
            return np.nan

    @property
    def key(self) -> tuple[Any, ...] | None:
        """Identifies a search for these. None if one is a function, which may read a variable that changes."""
        named = all(isinstance(source, str) for source in self.sources.values())
        return tuple(self.sources.items()) if named else None

    def outline(self) -> list[Any]:
        """What tells these from any others in a checkpoint. A function counts by its code and some values."""
        box = self._box
        values = [
            [f"{plain_scalars(each, box, at).item():.10g}" for at in box.landmarks()]
            for each in self.extra.values()
        ]
        return [self.numbers, fingerprint(self.extra), values]


class Ends(Objective):
    """A goal is a ``Side``. Its value is the target's at the lower end, and minus that at the upper.

    A subclass must write ``violation`` and ``start``. The frame's origin should lie in or near the set, and ``error``
    is about a standard error, in local units.
    """

    agreement = 2 * GAP

    def __init__(self, label: str, frame: Frame, extent: Array, seed: int, aims: Aims, error: float) -> None:
        self.label, self.frame, self.extent, self.seed, self.aims = label, frame, extent, seed, aims
        self._error = error

    def value(self, side: Side, point: Array) -> float:
        return -side.sign * self.aims.value(side.aim, point)

    def least(self, side: Side) -> float:
        box = self.frame.box
        return (
            float((-box.upper if side.sign > 0 else box.lower)[side.aim])
            if side.aim < len(box.free)
            else -np.inf
        )

    def scale(self, side: Side, archive: Archive[Any]) -> float:
        """The interval's width, but no more than suits this end if the other is far out."""
        unit, width = self.units[side.aim], -archive.value(side) - archive.value(side.opposite)
        distance = abs(self.scaled(side, archive.value(side)))
        return float(np.clip(width, 2 * unit, unit * max(2 * distance, FAR / self._error)))

    @cached_property
    def units(self) -> dict[int, float]:
        """How far a standard error can move each aim."""
        origin, stencil = self.frame.origin, Stencil(self.frame, self.frame.origin, self._error)
        moves = {
            aim: np.abs(
                [self.aims.value(aim, each) - self._centres[aim] for each in (origin, *stencil.points)]
            )
            for aim in self.aims.wanted
        }
        return {
            aim: float(np.nanmax(moved)) or abs(self._centres[aim]) or 1.0 for aim, moved in moves.items()
        }

    def scaled(self, side: Side, value: float) -> float:
        """A value in those units, from the frame's origin."""
        return (value + side.sign * self._centres[side.aim]) / self.units[side.aim]

    def row(self, side: Side, point: Array) -> Array:
        """The scaled value at a point, and its slopes."""
        if side.aim < len(point):
            row = np.append(point[side.aim], self.frame.axes[side.aim])
        else:
            stencil = Stencil(self.frame, point, self._error / 100)
            (row,) = stencil.rows(
                lambda points: np.array([[self.aims.value(side.aim, each)] for each in points])
            )
        row[0] -= self._centres[side.aim]
        return row * (-side.sign / self.units[side.aim])

    def promise(self, points: Array) -> Array:
        """Something cheap that is lower where the test is likelier to accept."""
        return np.zeros(len(points))

    def look_beyond(self, search: Search, count: int) -> None:
        """Test points past an end: straight on, as far as the box, and the ``count`` most promising all around it.

        Far from the data a model is flat, and steps stop. Where the critical value jumps, the set can have islands.
        """
        best, frame = search.best, self.frame
        assert best is not None
        outward = frame.local(best)
        lengths = 4.0 ** np.arange(
            -2, np.log(frame.span.max() / (np.abs(outward).max() or 1.0)) / np.log(4) + 1
        )
        around = np.tile(best, (CANDIDATES * count, 1))
        around = sampling.mutations(
            frame, around, np.array([best, frame.origin]), 2 * self.extent, search.random
        )
        points = np.unique(np.concatenate([frame.move(best, lengths[:, None] * outward), around]), axis=0)
        beyond = search.value - self.agreement * search.scale / 2
        points = points[np.array(list(map(partial(self.value, search.goal), points))) < beyond]
        for point in points[np.argsort(self.promise(points), kind="stable")[:count]] if len(points) else ():
            if self.value(search.goal, point) < search.value:
                search.allows(point)

    def end(self, side: Side, archive: Archive[Any], confirmed: bool) -> End:
        """An end with its witness, which is first moved onto the end of its range if a step stopped a hair inside."""
        box, best, aim = self.frame.box, archive.best[side], side.aim
        if aim < len(best) and box.free[aim] in self.frame.on_edge(best):
            edge = np.where(np.arange(len(best)) == aim, -side.sign * self.least(side), best)
            if 0 < abs(edge[aim] - best[aim]) < box.width[aim] / 2:  # and not at the other end
                archive.score(edge[None])
        point = archive.best[side]
        value = self.aims.value(aim, point)
        inward = (
            INWARD * (box.centre - point) * np.equal(box.free, name) for name in self.frame.on_edge(point)
        )
        on_boundary = any(self.aims.value(aim, point + step) != value for step in inward)
        return End(value, box.theta(point), on_boundary, not (confirmed or archive.confirmed(side, np.inf)))

    @cached_property
    def _centres(self) -> dict[int, float]:
        return {
            aim: float(np.nan_to_num(self.aims.value(aim, self.frame.origin))) for aim in self.aims.wanted
        }


class Union:
    """The intervals of a union of sets, from their witnesses and their outer bounds."""

    def __init__(self, archives: Sequence[Archive[Ends]]) -> None:
        self.archives = archives

    def value(self, side: Side) -> float:
        return min(each.value(side) for each in self.archives)

    def bound(self, side: Side) -> float:
        """inf if every set is proved empty."""
        return min(self.value(side), *(each.bound(side) for each in self.archives))

    def goal(self, side: Side, gap: float = GAP) -> float:
        """The outer bound that would prove an end."""
        value, other = self.value(side), self.value(side.opposite)
        return value - allowed_gap(value, -value - other, gap) if value < np.inf else value

    def proved(self, side: Side, gap: float = GAP) -> bool:
        return self.bound(side) >= self.goal(side, gap)

    def region(self, title: str, side: int, known: Array, halvings: int = HALVINGS) -> Region:
        """For one or two parameters: the set on a grid around it, and at some ``known`` points."""
        frame = self.archives[0].objective.frame
        found = [point for each in self.archives for point, violation in each.scored if not violation]
        found += [point for each in self.archives for point in each.best.values()]
        verdicts = {tuple(point): True for point in found}

        def accepts(point: Array) -> bool:
            if tuple(point) not in verdicts:
                verdicts[tuple(point)] = any(each.score(point[None])[0] for each in self.archives)
            return verdicts[tuple(point)]

        local = frame.local(np.array(found) if found else known)
        margin = MARGIN * (np.ptp(local, axis=0) if found else self.archives[0].objective.extent)
        grid = sampling.grid(local.min(axis=0) - margin, local.max(axis=0) + margin, side)
        for point in (*known, *frame.move(frame.origin, grid)):
            accepts(point)
        for pair in pairwise(np.array(sorted(verdicts))) if len(frame.origin) == 1 else ():
            outside, inside = sorted(pair, key=accepts)
            if accepts(inside) and not accepts(outside):
                sampling.bisect(accepts, inside, outside, halvings)
        return Region(title, frame.box.free, np.array(list(verdicts)), np.array(list(verdicts.values())))
