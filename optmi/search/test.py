"""What a family supplies to have its test inverted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target, target_value
from optmi.search.ends import Aims as Aims
from optmi.search.ends import Side as Side
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog


class Verdict(NamedTuple):
    """``misfit`` falls toward the confidence set, so that a search can follow it down."""

    point: Array
    accepted: bool
    misfit: float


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
