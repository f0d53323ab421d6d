"""The test as a search sees it: a verdict at each point, which is an array of the free parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box, Target, target_value
from optmi.resampling.parallel import Workers
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog
from optmi.transport.critical.decision import Comparison, Procedure

TINY = 1e-100
_PILOT, _GUIDES = 60, 8  # draws to look at, and the largest of them that stand for the critical value


class Verdict(NamedTuple):
    at: Array
    statistic: float
    accepted: bool


@dataclass(frozen=True, eq=False)
class Oracle:
    """What every task of a search shares."""

    procedure: Procedure
    box: Box
    ceiling: Array | None
    need: int
    targets: Named[Target]

    @property
    def ragged(self) -> bool:
        """Whether the draws move in steps with theta, as they do for finitely many outcomes."""
        return self.procedure.outcomes is not None

    @property
    def stepped(self) -> bool:
        """Whether the statistic does too, as it sees each latent point only through the outcomes that it allows."""
        procedure = self.procedure
        return self.ragged and procedure.draws.points is not None and procedure.declared.discrepancy == "oty"

    def theta(self, at: Array) -> Named[float]:
        return self.box.theta(self.box.clip(at))

    def target(self, label: str, at: Array) -> float:
        return target_value(label, self.targets[label], self.theta(at))


@dataclass
class Probe:
    """One task's tests and solves. It starts empty, so that its outcome does not depend on its worker."""

    oracle: Oracle
    verdicts: list[Verdict] = field(default_factory=list)
    log: SolveLog = field(default_factory=SolveLog)

    def accepts(self, at: Array) -> bool:
        at = self.oracle.box.clip(at)
        comparison = self._compare(at)
        accepted = not comparison.rejects(self.oracle.need)
        self.log.absorb(comparison.log)
        self.verdicts.append(Verdict(at, comparison.statistic, accepted))
        return accepted

    def statistic(self, at: Array) -> float:
        comparison = self._compare(at)
        self.log.absorb(comparison.log)
        return comparison.statistic

    def level(self, near: Array) -> Callable[[Array], float]:
        """Roughly the critical value at any point, from a few draws that are large at ``near``."""
        if (ceiling := self.oracle.ceiling) is not None:
            value = max(float(np.sort(ceiling)[-self.oracle.need]), TINY)
            return lambda at: value
        pilot = np.arange(min(_PILOT, self.oracle.procedure.draws.count))
        guides = np.argsort(self._rough(near, pilot))[-_GUIDES:]
        return lambda at: max(float(self._rough(at, guides).mean()), TINY)

    def _rough(self, at: Array, draws: Rows) -> Array:
        comparison = self._compare(at)
        values = comparison.rough(draws)
        self.log.absorb(comparison.log)
        return values

    def _compare(self, at: Array) -> Comparison:
        return Comparison(self.oracle.procedure, self.oracle.theta(at), self.oracle.ceiling, None)


class Trail:
    """Runs a search's tasks on the workers, and keeps every verdict. A unit of ``frame`` spans the set so far."""

    def __init__(self, oracle: Oracle, workers: Workers, log: SolveLog) -> None:
        self.oracle, self.log, self.dim = oracle, log + SolveLog(), len(oracle.box.free)
        self._workers, self.frame = workers, Frame.of_box(oracle.box, oracle.box.centre)
        self._verdicts: dict[bytes, Verdict] = {}

    def run(self, task: Callable[..., Any], items: Sequence[tuple[Any, ...]], label: str) -> list[Any]:
        """``task(probe, *item)`` for each item."""
        done = self._workers.map(partial(_run, self.oracle, task), items, label)
        for _, verdicts, log in done:
            self._verdicts.update((each.at.tobytes(), each) for each in verdicts)
            self.log.absorb(log)
        return [outcome for outcome, _, _ in done]

    def test(self, points: Array, label: str) -> list[Verdict]:
        points = self.oracle.box.clip(points)
        self.run(Probe.accepts, [(at,) for at in points if at.tobytes() not in self._verdicts], label)
        return [self._verdicts[at.tobytes()] for at in points]

    @property
    def verdicts(self) -> list[Verdict]:
        return list(self._verdicts.values())

    @property
    def accepted(self) -> Array:
        found = [each.at for each in self.verdicts if each.accepted]
        return np.reshape(found, (len(found), self.dim))


def _run(
    oracle: Oracle, task: Callable[..., Any], item: tuple[Any, ...]
) -> tuple[Any, list[Verdict], SolveLog]:
    probe = Probe(oracle)
    return task(probe, *item), probe.verdicts, probe.log
