"""What a family supplies to have its test inverted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.fingerprint import fingerprint
from optmi.inputs.parameters import Box, Target, target_value
from optmi.moments.function import plain_scalars
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog


class Side(NamedTuple):
    """One end of one aim's interval. The ``sign`` is -1 for the lower end, and 1 for the upper."""

    aim: int
    sign: int


class Verdict(NamedTuple):
    """``misfit`` falls toward the confidence set, so that a search can follow it down."""

    point: Array
    accepted: bool
    misfit: float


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


class Test:
    """A test of a point, which is an array of the free parameters. It goes to the workers, so it must pickle.

    A subclass must write ``accepts``. A search is far faster if it also writes ``judge``.

    Attributes:
        frame: The coordinates in which the search begins.
        step: In local units, a distance over which the test's answer seldom changes much.
        scale: In local units, the least size that the set is likely to have.
        convex: Whether the set is known to be convex, so that one local step finds each end.
    """

    step, scale = 0.025, 0.1  # for a frame that is fitted to the set, whose unit is the set's size
    convex = False

    def __init__(self, label: str, frame: Frame, extra: Mapping[str, Target], seed: int) -> None:
        self.label, self.frame, self.box, self.extra, self.seed = label, frame, frame.box, extra, seed

    def accepts(self, point: Array, log: SolveLog) -> bool:
        raise NotImplementedError

    def judge(self, point: Array, log: SolveLog) -> Verdict:
        accepted = self.accepts(point, log)
        return Verdict(point, accepted, 0.0 if accepted else np.inf)

    def values(self, point: Array) -> Array:
        """Each aim's value."""
        theta = self.box.theta(point)
        return np.append(point, [target_value(label, each, theta) for label, each in self.extra.items()])

    def gain(self, side: Side, point: Array) -> float:
        """How far a point goes toward an end."""
        return side.sign * float(self.values(point)[side.aim])


@dataclass(frozen=True)
class Budget:
    """How hard to search, in counts. The defaults suit a test that takes about a millisecond.

    Attributes:
        survey: By the number of parameters, the points along each axis of the first grid, over the whole box.
        spread: In place of that grid, with more parameters.
        cloud: For each parameter, up to four: points at every distance from the data, if the box is very wide.
        side: Like ``survey``, for the finer grids around the accepted points.
        margin: How far those reach past the accepted points, as a share of their range.
        grids: The most such grids, if each finds points near its own edge.
        beyond: Where to look past the end of a line, as shares of the set's width.
        precision: Of an end on a line, as a share of its distance from the frame's origin.
        rays: In each of ``ray_rounds`` rounds, with more than two parameters.
        rounds: The most times that an end is pushed.
        progress: An end that gains more than this share of its interval's width is pushed again.
        agreement: A search that comes within this share of the width has reached the end.
        confirmations: How many independent searches must do so, or else the end is marked.
        batch: Tests in one worker's task.
    """

    survey: Mapping[int, int] = field(default_factory=lambda: {1: 201, 2: 31})
    spread: int = 256
    cloud: int = 128
    side: Mapping[int, int] = field(default_factory=lambda: {1: 201, 2: 31})
    margin: float = 0.25
    grids: int = 12
    beyond: tuple[float, ...] = tuple(np.linspace(0, 1 / 32, 49)[1:])
    precision: float = 2e-8
    rays: int = 16
    ray_rounds: int = 2
    rounds: int = 6
    progress: float = 0.003
    agreement: float = 0.02
    confirmations: int = 2
    batch: int = 64
