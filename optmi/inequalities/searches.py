"""The searches of one fit, each run once and kept."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.formulations import index as index_formulation
from optmi.inequalities import cautions
from optmi.inequalities.index.level_set import LevelSet
from optmi.inequalities.index.minimum import NEAR, Index, find_index
from optmi.inequalities.index.starts import Starts, find_starts
from optmi.inequalities.method import Method, usual_tuning
from optmi.inequalities.projection.confidence_set import ConfidenceSet
from optmi.inequalities.projection.test import InequalityTest
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.preliminary import Preliminary
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import Space, frame_at
from optmi.inequalities.spur.branches import Robust, UpperBound
from optmi.inequalities.spur.fill import fill
from optmi.inequalities.spur.infimum import Infimum, Survey
from optmi.inequalities.spur.lower_bound import AT_MINIMUM, LowerInfimum
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_ROBUST_MOMENTS
from optmi.inputs.parameters import Target
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

# Standard errors in a solver's unit step: about a set's width, and for the A* problems.
STEP, LONG_STEP = 8, 80
RUN_OFF = FAR / 3  # local units from a good fit, beyond which the index's minimiser is no home for a search


class Searches:
    """Each is a property, and runs when it is first read."""

    def __init__(
        self,
        sample: Callable[..., Sample],
        constraints: Scalars | None,
        solvers: SolverChoice,
        workers: Workers,
        kappa: float | None,
        tau: float | None,
        eta: float | str | None,
    ) -> None:
        self._make_sample, self.constraints = sample, constraints
        self.solvers, self.workers = solvers, workers
        self.kappa, self._given_tau, self.eta = kappa, tau, eta  # None unless the user set them
        self._programs: dict[Any, Problem] = {}
        self._pools: dict[float, Survey] = {}

    @cached_property
    def sample(self) -> Sample:
        return self._make_sample()

    @property
    def tau(self) -> float:
        return self._given_tau or usual_tuning(self.sample)

    @cached_property
    def starts(self) -> Starts:
        return find_starts(self.sample)

    @cached_property
    def minimum(self) -> Index:
        """The least largest violation. Constant moments are allowed here, as the tests of many moments need."""
        return find_index(
            self.sample, self._make_sample, self.starts, self.constraints, self.solvers, self.workers
        )

    @cached_property
    def index(self) -> Index:
        self.refuse_constant()
        at = self.sample.at(self.minimum.point)
        if at.impossible:
            broken = checks.listing(cautions.failing(self.sample, at))
            raise InputError(
                f"At the best theta found, the moment {broken} is negative and the same in every "
                f"{self.sample.units.kind}, so its violation has no standard deviation to be measured in. Widen the "
                "parameters' ranges to where it varies, or remove it."
            )
        return self.minimum

    @property
    def relaxation(self) -> float:
        return max(self.index.value, 0.0)

    @cached_property
    def relaxation_problem(self) -> Problem:
        return Problem("relaxation", partial(index_formulation.relaxation, self.index.space), self.solvers)

    @cached_property
    def space(self) -> Space:
        """The space as seen from the index's minimiser or, if that has run off to where the moments are flat, from
        a good fit near the data."""
        sample, home = self.minimum.space.sample, self.minimum.point
        allowed = max(self.minimum.value, 0.0) + NEAR / sample.root_n
        for point in self.starts.fitted:
            plausible = -sample.means(point[None]).min() < allowed and not sample.box.excludes(point)
            if plausible and (frame_at(sample, point).distance(point, home) > RUN_OFF).any():
                sample, home = self._make_sample(point) if sample.cancels(point) else sample, point
                break
        return Space.around(sample, self.constraints, home, errors=STEP)

    @property
    def seeds(self) -> Array:
        """Where to look first for points of a set, in order of promise."""
        points = self.minimum.points
        return (
            points if self.space.origin is self.minimum.point else np.insert(points, 1, self.space.origin, 0)
        )

    @cached_property
    def _nearly_linear_space(self) -> Space:
        """The A* problems are close to linear programs, which SQP solves fastest in long steps."""
        return replace(self.space, zoom=min(LONG_STEP / self.sample.root_n, 1.0))

    @cached_property
    def upper(self) -> Infimum:
        """A* behind the index's upper bound, (5.14)."""
        return self._infimum(self._upper_branches)

    @cached_property
    def robust(self) -> Infimum:
        """A* of the SPUR1 test, (4.25)."""
        return self._infimum(Robust(self._nearly_linear_space, self.relaxation, self._kappa, self.tau))

    @property
    def set_extremes(self) -> Array:
        """The index's minimiser, and the ends of the set estimate (4.20)."""
        return self._pool(self.relaxation).extremes

    @cached_property
    def lower(self) -> LowerInfimum:
        """A* behind the index's lower bound, (5.15)."""
        minimisers, log = self._extremes(self.index.value, AT_MINIMUM / 2)
        search = LowerInfimum(self._upper_branches, minimisers, self.solvers, self.workers)
        search.log.absorb(log)
        return search

    def confidence_set(self, method: Method, extra: Mapping[str, Target], *question: Any) -> ConfidenceSet:
        """A search, not yet begun, whose targets are the free parameters and then the ``extra`` ones.

        ``question`` tells it from every other in a checkpoint.
        """
        return ConfidenceSet(
            InequalityTest(method, self.space, extra, self._programs), self.workers.within(*question)
        )

    def level_set(self, level: float, allowance: float) -> Method:
        return LevelSet(self.sample, self.solvers, level, allowance)

    def refuse_constant(self, search: bool = True) -> None:
        """Refuse a moment that is constant at every theta. One that is so only at some, as an indicator is beyond
        the data, holds or fails there for certain. Without ``search``, a few thetas must show it."""
        sample = self.sample
        constant = self._constant_wherever_searched if search else sample.always_constant()
        if names := [name for name, flat in zip(sample.names[: sample.declared], constant) if flat]:
            raise InputError(
                f"The moment {checks.listing(names)} is constant across {sample.units.kind}s at every theta tried, so "
                "it has no standard deviation. If it is of an outcome that no row shows, pass event_size=1. Otherwise "
                "remove it, move a restriction on theta alone to constraints=, or use method='sn', 'sn2s' or 'eb2s', "
                "which allow it."
            )

    @cached_property
    def _constant_wherever_searched(self) -> NDArray[np.bool_]:
        sample = self.sample
        constant = np.count_nonzero(sample.summaries(sample.box.probes(3))[1] > 0, axis=0) == 0
        return np.asarray(constant & ~self.starts.varies if constant.any() else constant)

    def refuse_without_theory(self, what: str) -> None:
        """Andrews and Kwon's theory is for the plain bootstrap of independent units."""
        sample, others = self.sample, "Use method='gms', 'rms' or 'pa'"
        if sample.units.kind == "block":
            raise InputError(
                f"{what} has no theory for time series: it needs independent rows or clusters. {others}."
            )
        if sample.units.normal:
            raise InputError(
                f"{what} resamples the standard deviations with the means, which normal draws cannot do. "
                f"{others}, or resampling='bootstrap'."
            )
        if isinstance(sample, Preliminary):
            raise InputError(f"{what} has no theory for moments with a preliminary estimate. {others}.")
        if len(sample.names) > MAX_ROBUST_MOMENTS:
            raise InputError(
                f"{what} takes at most {MAX_ROBUST_MOMENTS} moments, an equality counting twice, and this model has "
                f"{len(sample.names):,}. Use method='sn', 'sn2s' or 'eb2s'."
            )

    @property
    def _kappa(self) -> float:
        return self.kappa or usual_tuning(self.sample)

    @cached_property
    def _upper_branches(self) -> UpperBound:
        return UpperBound(self._nearly_linear_space, self.index.value, self._kappa, self.tau)

    def _infimum(self, branches: UpperBound | Robust) -> Infimum:
        return Infimum(branches, self._pool(branches.level), self.solvers, self.workers)

    def _extremes(self, level: float, allowance: float) -> tuple[Array, SolveLog]:
        trail = (
            self.confidence_set(self.level_set(level, allowance), {}, level, allowance)
            .outline(self.seeds)
            .trail
        )
        return np.array([each.point for each in trail.found]), trail.log

    def _pool(self, level: float) -> Survey:
        if not self.sample.box.free:
            return Survey(self.index.points[:1], self.index.points[:1], SolveLog())
        if level not in self._pools:
            (extremes, log), least = self._extremes(level, self.tau), -level - self.tau / self.sample.root_n
            known = np.array([self.index.point, *extremes])
            self._pools[level] = Survey(known, fill(self.space, least, known, self.seeds[1:]), log)
        return self._pools[level]
