"""The bootstrap's driver: resample, take every step again, and keep each draw's estimate and variance."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optmi.gmm.bootstrap.blocks import Blocks
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.steps import InResamples, Path, take_steps
from optmi.gmm.estimation.variance import variance
from optmi.gmm.geometry import Mask, on_bounds
from optmi.gmm.sample.base import Batch
from optmi.inputs.checks import Array
from optmi.resampling.draws import Resampler, chunks, tallies
from optmi.resampling.parallel import Workers
from optmi.solvers.log import SolveLog

METHODS = {"mr": "Misspecification-robust", "hall-horowitz": "Hall-Horowitz", "brown-newey": "Brown-Newey"}
BATCH_CELLS = 1 << 21  # numbers that the draws of one task hold at a time, which bounds its memory
DENSE_COPIES = 4  # of the moments, that a kernel holds at a time
SEARCHED_BATCH = (
    10  # draws in one task when each needs searches of its own, or calls of a function that may be slow
)
LOCKSTEP_BATCH = 50  # and when they are searched together, though any of them may need its own after all


class Draws(NamedTuple):
    """The outcome of each draw. Covariances and lost directions are in the coordinates of the sample's metric."""

    points: Array
    cov: Array
    lost: Array
    objectives: Array
    constant: Mask
    replaced: Mask
    on_bound: Mask
    settled: Mask
    unsolved: Mask

    @classmethod
    def joined(cls, parts: Iterable["Draws"]) -> "Draws":
        return cls._make(np.concatenate(field) for field in zip(*parts))

    @property
    def failed(self) -> Mask:
        """Which draws have no estimate that any statistic could use."""
        return self.unsolved | ~self.settled


@dataclass(frozen=True, eq=False)
class Job:
    """Section 5 for ``mr``. Hall-Horowitz shifts the moments, and Brown-Newey comes with a tilted resampler."""

    original: Estimate
    method: str
    cov_type: str
    resampler: Resampler
    blocks: Blocks | None

    def run(self, workers: Workers) -> tuple[Draws, SolveLog]:
        moments, criterion = self.original.moments, self.original.stepper.criterion
        cells = moments.cells + (DENSE_COPIES * moments.units.rows * len(moments.names) if self.blocks else 0)
        size = max(BATCH_CELLS // (cells + 4 * len(moments.names) ** 2), 1)
        if not criterion.closed_form or moments.moves_with_draws:
            size = min(
                size, LOCKSTEP_BATCH if criterion.in_lockstep and not moments.untraced else SEARCHED_BATCH
            )
        parts, logs = zip(*workers.map(self, chunks(self.resampler.draws, size), "bootstrap"))
        log = SolveLog()
        for each in logs:
            log.absorb(each)
        return Draws.joined(parts), log

    def __call__(self, draws: range) -> tuple[Draws, SolveLog]:
        # Freeing one large block, never touched, makes glibc keep the memory of the temporary arrays below.
        # Otherwise it hands each back to the system, and half the time goes to page faults.
        np.empty(30 << 20, dtype=np.uint8)
        log, alone = SolveLog(), self.original.moments.moves_with_draws
        runs = [range(draw, draw + 1) for draw in draws] if alone else [draws]
        return Draws.joined([self._outcome(each, log) for each in runs]), log

    def _outcome(self, draws: range, log: SolveLog) -> Draws:
        original = self.original
        batch, path = self.steps(draws, log, history=False)
        cov, lost, *_ = variance(
            batch, path, original.steps, self.cov_type, original.metric, original.two_stage
        )
        last, objectives = path.steps[-1], path.objectives(batch)
        constant = np.any(last.constant, axis=1)
        replaced = np.any([step.replaced for step in path.steps], axis=0)
        bound = np.any(on_bounds(original.moments.box, last.points), axis=1)
        flags = constant, replaced, bound, path.settled, last.unsolved
        return Draws(last.points, cov, lost, objectives, *flags)

    def steps(self, draws: range, log: SolveLog, history: bool = True) -> tuple[Batch, Path]:
        """These resamples, and the estimator's steps in them: (5.1) to (5.3)."""
        original = self.original
        shift = original.batch.means(original.point[None])[0] if self.method == "hall-horowitz" else None
        picks = None if self.blocks is None else self.blocks.picks(self.resampler, draws)
        counts = self.resampler.counts(draws) if picks is None else tallies(picks, self.resampler.units)
        batch = Batch(original.moments.in_draw(counts), original.batch.scheme, counts, shift, picks)
        stepper = InResamples(original.stepper, self.method != "mr", draws.start, log)
        first = stepper.step(batch, 1, None, np.arange(len(batch)))
        return batch, take_steps(batch, original.steps, stepper, first, history)
