"""The record of a search: every verdict, and the witnesses of each end."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.search.test import Side, Test, Verdict
from optmi.solvers.log import SolveLog
from optmi.solvers.protocol import Curvature

T = TypeVar("T", bound=Test, covariant=True)


class Witness(NamedTuple):
    """A point that the test accepts, and each aim's value there."""

    point: Array
    values: Array


@dataclass(frozen=True)
class Probe(Generic[T]):
    """One task's tests and solves. It starts empty, so that its outcome does not depend on its worker."""

    test: T
    verdicts: list[Verdict] = field(default_factory=list)
    log: SolveLog = field(default_factory=SolveLog)
    curvature: Curvature = field(default_factory=Curvature)

    def accepts(self, point: Array) -> bool:
        """Test a point for the record."""
        self.verdicts.append(self.test.judge(self.test.box.clip(point), self.log))
        return self.verdicts[-1].accepted


class Trail:
    """Runs a search's tasks on the workers, and keeps what they find.

    Attributes:
        found: The accepted point nearest to the frame's origin, and then those that attain an end.
        bounds: What a proof has shown that the gain toward an end is at most. -inf if the set is empty.
    """

    def __init__(self, test: Test, workers: Workers, batch: int) -> None:
        self.test, self.frame, self.log = test, test.frame, SolveLog()
        self.found: list[Witness] = []
        self._workers, self._batch, self._verdicts = workers, batch, dict[bytes, Verdict]()
        self._job = partial(_run, test)
        self.bounds: dict[Side, float] = {}

    def run(
        self,
        task: Callable[..., Any],
        items: Sequence[tuple[Any, ...]],
        label: str,
        restore: Callable[[Any], Any] = lambda plain: plain,
    ) -> list[Any]:
        """``task(probe, *item)`` for each item. ``restore`` rebuilds an outcome from a checkpoint's plain values."""
        tasks = [(task, item) for item in items]
        done = self._workers.map(self._job, tasks, f"{self.test.label} {label}", partial(_restored, restore))
        for _, verdicts, log in done:
            self.record(verdicts)
            self.log.absorb(log)
        self.add(each.point for _, verdicts, _ in done for each in verdicts if each.accepted)
        return [outcome for outcome, _, _ in done]

    def judge(self, points: Array, label: str = "scan") -> list[Verdict]:
        """Test those of some points that have no verdict yet."""
        points = self.test.box.clip(points)
        new = list({key: each for each in points if (key := each.tobytes()) not in self._verdicts}.values())
        self.run(_judge, [(new[run.start : run.stop],) for run in chunks(len(new), self._batch)], label)
        return [self._verdicts[point.tobytes()] for point in points]

    def record(self, verdicts: Iterable[Verdict]) -> None:
        self._verdicts.update((each.point.tobytes(), each) for each in verdicts)

    def add(self, accepted: Iterable[Array]) -> None:
        """Take some accepted points as witnesses, where they are better than those in hand."""
        found = self.found + [Witness(point, self.test.values(point)) for point in accepted]
        if found:
            points, values = map(np.array, zip(*found))
            nearest = np.abs(self.frame.local(points)).sum(axis=1).argmin()
            kept = nearest, *values.argmin(axis=0), *values.argmax(axis=0)
            self.found = [found[at] for at in dict.fromkeys(kept)]

    def best(self, side: Side) -> Witness:
        return max(self.found, key=lambda witness: side.sign * witness.values[side.aim])

    def gain(self, side: Side) -> float:
        return side.sign * float(self.best(side).values[side.aim])

    def bound(self, side: Side, gain: float) -> None:
        self.bounds[side] = min(gain, self.outer(side))

    def outer(self, side: Side) -> float:
        """The best bound on the gain toward an end. With no proof, that is the end of a parameter's range."""
        box = self.test.box
        ends = box.upper if side.sign > 0 else -box.lower
        return float(self.bounds.get(side, ends[side.aim] if side.aim < len(ends) else np.inf))

    def on_box(self, side: Side) -> bool:
        """Whether a parameter has reached the end of its range."""
        box = self.test.box
        ends = box.upper if side.sign > 0 else box.lower
        return side.aim < len(ends) and bool(self.best(side).point[side.aim] == ends[side.aim])

    @property
    def verdicts(self) -> list[Verdict]:
        return list(self._verdicts.values())

    @property
    def accepted(self) -> Array:
        found = [each.point for each in self._verdicts.values() if each.accepted]
        return np.reshape(found, (len(found), len(self.frame.origin)))


def _run(test: Test, item: tuple[Callable[..., Any], tuple[Any, ...]]) -> tuple[Any, list[Verdict], SolveLog]:
    probe = Probe(test)
    return item[0](probe, *item[1]), probe.verdicts, probe.log


def _restored(restore: Callable[[Any], Any], plain: list[Any]) -> tuple[Any, list[Verdict], SolveLog]:
    outcome, verdicts, log = plain
    return restore(outcome), [Verdict(*each) for each in verdicts], log


def _judge(probe: Probe[Test], points: Sequence[Array]) -> None:
    for point in points:
        probe.accepts(point)
