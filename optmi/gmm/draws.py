"""The bootstrap's driver: resample, take every step again, and keep each draw's estimate and variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optmi.gmm.estimate import Estimate, objectives
from optmi.gmm.estimator import InResamples, Path, estimate
from optmi.gmm.geometry import Mask
from optmi.gmm.moments import Sample
from optmi.gmm.variance import variance
from optmi.inputs.checks import Array
from optmi.resampling.draws import Resampler, chunks
from optmi.resampling.parallel import Workers
from optmi.solvers.log import SolveLog

METHODS = ("mr", "hall-horowitz", "brown-newey")
BATCH_CELLS = 1 << 21
SEARCHED_BATCH = 10  # draws in one task when each needs searches of its own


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

    def run(self, workers: Workers) -> tuple[Draws, SolveLog]:
        moments, criterion = self.original.moments, self.original.stepper.criterion
        size = max(BATCH_CELLS // (moments.cells + 4 * len(moments.names) ** 2), 1)
        if criterion.own != "closed-form" or criterion.external:
            size = min(size, SEARCHED_BATCH)
        outcomes = workers.map(self, chunks(self.resampler.draws, size), "bootstrap")
        log = SolveLog()
        for _, each in outcomes:
            log.absorb(each)
        return Draws(*(np.concatenate(part) for part in zip(*(found for found, _ in outcomes)))), log

    def __call__(self, draws: range) -> tuple[Draws, SolveLog]:
        # Freeing one large block, never touched, makes glibc keep the memory of the temporary arrays below.
        # Otherwise it hands each back to the system, and half the time goes to page faults.
        np.empty(30 << 20, dtype=np.uint8)
        original, box, log = self.original, self.original.moments.box, SolveLog()
        sample, path = self.steps(draws, log, history=False)
        spread = variance(sample, path, original.steps, self.cov_type, original.metric, original.two_stage)
        points = path.steps[-1].points
        found = Draws(
            points,
            *spread,
            objectives(sample, path),
            np.any(path.steps[-1].constant, axis=1),
            np.any([step.replaced for step in path.steps], axis=0),
            np.any((points <= box.lower) | (points >= box.upper), axis=1),
            path.settled,
            path.steps[-1].unsolved,
        )
        return found, log

    def steps(self, draws: range, log: SolveLog, history: bool = True) -> tuple[Sample, Path]:
        original = self.original
        shift = original.sample.means(original.point[None])[0] if self.method == "hall-horowitz" else None
        sample = Sample(original.moments, self.resampler.counts(draws), shift)
        stepper = InResamples(original.stepper, self.method != "mr", draws.start, log)
        return sample, estimate(sample, original.steps, stepper, history)
