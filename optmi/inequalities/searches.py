"""What the questions of one fit share: the index, and the A* problems. Each is found when first read, and kept."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inequalities import reports
from optmi.inequalities.a_star.definitions import AT_MINIMUM, Definition, LowerBound, Robust, UpperBound
from optmi.inequalities.a_star.draw import DrawSearch
from optmi.inequalities.a_star.infimum import Infimum
from optmi.inequalities.a_star.survey import spread, survey
from optmi.inequalities.index import NEAR, Index, Outline, find_index, outline
from optmi.inequalities.method import usual_tuning
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.preliminary import Preliminary
from optmi.inequalities.scalars import Scalars
from optmi.inequalities.space import Space, frame_at
from optmi.inequalities.starts import Starts, find_starts
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_ROBUST_MOMENTS
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.search.step import Steps
from optmi.solvers.choice import SolverChoice

ANCHORS = 24  # points of an A* problem's search set, its ends among them


@dataclass(frozen=True)
class Options:
    """Those of ``MomentInequalities.fit``. ``kappa``, ``tau`` and ``eta`` are None unless the user set them."""

    solvers: SolverChoice
    workers: Workers
    kappa: float | None
    tau: float | None
    eta: float | str | None
    effort: int


@dataclass(eq=False)
class Searches:
    """``make_sample`` takes a point to trace the moments around, if not the centre of the box."""

    make_sample: Callable[..., Sample]
    constraints: Scalars | None
    options: Options
    _outlines: dict[float, Outline] = field(default_factory=dict)

    @cached_property
    def sample(self) -> Sample:
        return self.make_sample()

    @property
    def tau(self) -> float:
        return self.options.tau or usual_tuning(self.sample)

    @cached_property
    def starts(self) -> Starts:
        return find_starts(self.sample, self.options.effort)

    @cached_property
    def minimum(self) -> Index:
        """The least largest violation. Constant moments are allowed here, as the tests of many moments need."""
        options = self.options
        return find_index(
            self.make_sample, self.sample, self.starts, self.constraints, options.solvers, options.workers
        )

    @cached_property
    def index(self) -> Index:
        self.refuse_constant()
        at = self.sample.at(self.minimum.point)
        if at.impossible:
            broken = checks.listing(reports.failing(self.sample, at))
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
    def space(self) -> Space:
        """The space as seen from the index's minimiser or, if that has run off to where the moments are flat, from
        a good fit near the data."""
        sample, home = self.minimum.space.sample, self.minimum.point
        allowed = max(self.minimum.value, 0.0) + NEAR / sample.root_n
        for point in self.starts.fitted:
            plausible = -sample.means(point[None]).min() < allowed and not sample.box.excludes(point)
            if plausible and (frame_at(sample, point).distance(point, home) > FAR / 3).any():
                sample, home = self.make_sample(point) if sample.cancels(point) else sample, point
                break
        return Space.around(sample, self.constraints, home)

    @property
    def minima(self) -> Array:
        """Where to look first for points of a set, from the space's origin on."""
        points, origin = self.minimum.minima, self.space.origin
        return points if (origin == points[0]).all() else np.insert(points, 0, origin, 0)

    @property
    def set_estimate(self) -> Outline:
        """(4.20)."""
        return self._outline(self.space.root_n * max(self.minimum.value, 0.0) + self.tau)

    @cached_property
    def upper(self) -> Infimum:
        """A* behind the index's upper bound, (5.14)."""
        return self._infimum(self.upper_definition)

    @cached_property
    def upper_definition(self) -> Definition:
        return self._define(UpperBound, self.index.value, self.tau)

    @cached_property
    def lower(self) -> Infimum:
        """A* behind the index's lower bound, (5.15). Missing a minimiser only lowers that bound."""
        return self._infimum(self._define(LowerBound, self.index.value, AT_MINIMUM))

    def cautious(self) -> Array:
        """The more cautious draws for that bound: their least over the ends of the set of minimisers."""
        definition = self.lower.search.definition
        assert isinstance(definition, LowerBound)
        points = self._outline(definition.least + definition.tau).points
        return np.min([definition.cautious(self.space.sample.at(point)) for point in points], axis=0)

    @cached_property
    def robust(self) -> Infimum:
        """A* of the SPUR1 test, (4.25)."""
        return self._infimum(self._define(Robust, self.relaxation, self.tau))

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

    def _outline(self, most: float) -> Outline:
        """Of the thetas at which no violation is above ``most`` standard errors."""
        if most not in self._outlines:
            self._outlines[most] = outline(
                self.space, self.minima, -most, Steps("projection", self.options.solvers)
            )
        return self._outlines[most]

    def _infimum(self, definition: Definition) -> Infimum:
        options, known = self.options, self._outline(definition.least + definition.tau)
        region = replace(known.region, steps=Steps(definition.name, options.solvers))
        search = DrawSearch(definition, region, options.solvers)
        found = survey(search, options.effort)
        found.log.absorb(known.log)
        return Infimum(found, search, options.workers)

    def _define(self, kind: type[Definition], level: float, tau: float) -> Definition:
        space, most = self.space, self.space.root_n * level + tau
        known, random = self._outline(most), generator(space.seed, "anchors")
        anchors = np.vstack([known.points, spread(space, known.region, -most, known.points, ANCHORS, random)])
        return kind(space, level, self.options.kappa or usual_tuning(self.sample), tau, anchors)
