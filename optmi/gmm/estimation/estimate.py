"""The estimate in the sample, with its variance, its J statistic and what a reader should know about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optmi import progress
from optmi.errors import InputError, warn
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.dependence.two_way import TwoWay
from optmi.gmm.estimation import weights
from optmi.gmm.estimation.first_stage import Strength, first_stage
from optmi.gmm.estimation.specification import Options, Specification
from optmi.gmm.estimation.steps import MAX_STEPS, InSample, Steps, take_steps
from optmi.gmm.estimation.variance import Variance, variance
from optmi.gmm.geometry import on_bounds
from optmi.gmm.minimisation.criterion import Criterion
from optmi.gmm.minimisation.objective import Objective
from optmi.gmm.minimisation.starts import start_values
from optmi.gmm.sample import smoothness
from optmi.gmm.sample.base import Batch, Moments, Scheme
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array, listing
from optmi.resampling.parallel import one_thread


class Estimate:
    """Building one takes every step in the sample.

    Attributes:
        batch: The sample, as a batch of one draw.
        steps: Those asked for, or 1 where the weight neither matters nor exists.
        two_stage: Whether the first step is 2SLS.
        on_bound: The parameters whose estimates lie on an end of their range.
    """

    def __init__(self, moments: Moments, options: Options) -> None:
        moments, starts = start_values(moments, options.starts)
        self.moments, self._options, plain = moments, options, Batch(moments)
        self._singular = _allowed_singular(plain, options.steps)
        self.two_stage = options.first_root is None and isinstance(moments, LinearMoments)
        root = moments.to_user if options.first_root is None else options.first_root @ moments.to_user
        self.stepper = InSample(Criterion(moments, options.solver), None if self.two_stage else root, starts)
        first = self.stepper.step(plain, 1, None, np.arange(1))
        self.batch = Batch(moments, _scheme(moments, options, first.points[0]))
        weightless = self._singular or _needs_no_linked_weight(self.batch, first.points[0])
        self.steps: Steps = 1 if weightless else options.steps
        self.path = take_steps(self.batch, self.steps, self.stepper, first)
        self.point, self.metric = self.path.steps[-1].points[0], self.stepper.metric
        self.on_bound = tuple(np.array(moments.box.free)[on_bounds(moments.box, self.point)].tolist())
        self._variances: dict[str, Variance] = {}
        if not self.path.settled[0]:
            raise self._unsettled()
        if not moments.affine:
            smoothness.require_no_jumps(moments, self.point, *self._surroundings)
        if self.steps == 1 and not isinstance(moments, LinearMoments):
            weights.of_independent_units(moments, self.point)  # refuses constant and collinear moments
        for caution in self._cautions():
            warn(caution)

    def variance(self, cov_type: str) -> Variance:
        """A textbook variance."""
        if cov_type not in self._variances:
            with one_thread():
                found = variance(self.batch, self.path, self.steps, cov_type, self.metric, self.two_stage)
            if not np.isfinite(found.cov).all():
                raise InputError(f"The {cov_type!r} variance overflows at the estimate. Rescale the moments.")
            self._variances[cov_type] = found
        return self._variances[cov_type]

    @cached_property
    def units(self) -> float:
        """How many independent units the moments' variance is worth."""
        return self.batch.scheme.dependence.independent(self.moments.units.count)

    @property
    def freedom(self) -> float:
        """The same, but infinite under a textbook ``cov_type``, which takes that variance as known."""
        return self.units if self._options.cov_type == "adjusted" else np.inf

    @cached_property
    def strengths(self) -> dict[str, Strength]:
        """The first stage of each endogenous regressor. A model without one, or without a formula, has none."""
        moments = self.moments
        if not isinstance(moments, LinearMoments) or set(moments.box.free) <= set(moments.names):
            return {}
        with one_thread():
            return first_stage(self.batch, self.point)

    @property
    def objective(self) -> float:
        return float(self.path.objectives(self.batch)[0])

    @property
    def notes(self) -> list[str]:
        found, moments = self._cautions(), self.moments
        several = [(at, each) for at, each in enumerate(self.stepper.minima, 1) if len(each.points) > 1]
        if several and not any(each.ties for _, each in several):
            number, minima = several[-1]
            best, second = (moments.units.rows * each.value for each in minima.searches[:2])
            found.append(
                f"The searches disagree: the criterion of step {number} has at least {len(minima.points)} local "
                f"minima. The lowest, {best:.6g}, is used; the next is {second:.6g} at "
                f"{moments.describe(minima.points[1])}. More starts= make a lower one less likely."
            )
        return found + moments.notes

    def _cautions(self) -> list[str]:
        """What makes the usual theory fail."""
        found, textbook = [], self._options.cov_type != "adjusted"
        if self.on_bound:
            found.append(
                f"The estimate of {listing(self.on_bound)} lies on its bound, where it is not normally distributed. "
                "Standard errors are those of an estimate without bounds, which errs on the safe side."
            )
        if self._singular and textbook:
            found.append(
                "The moments' variance is singular, which 2SLS allows. Ignore the standard error of a coefficient "
                f"that rests on one {self.moments.units.kind}, such as that of its own dummy: it is far too small."
            )
        dependence, center = self.batch.scheme
        overidentified = len(self.moments.names) > len(self.point)
        if isinstance(dependence, Serial) and not center and self.steps != 1 and overidentified:
            found.append(
                "The HAC weight is not centred. If the moments do not hold, it grows with the bandwidth: the estimand "
                "then depends on the bandwidth, and the J test loses its power. Use center=True."
            )
        if tied := [(at, each) for at, each in enumerate(self.stepper.minima, 1) if each.ties]:
            number, minima = tied[-1]
            found.append(
                f"The minimum is not unique: the criterion of step {number} is as low at "
                f"{self.moments.describe(minima.points[1])}. The intervals cover "
                f"{'only the one reported' if textbook else 'every such minimum'}. Bound the parameters to choose."
            )
        return found

    @property
    def _surroundings(self) -> tuple[Array, Array]:
        """A little way to each side of the estimate, for each parameter with the others held."""
        reach = smoothness.NEAR / self.metric.distance(np.eye(len(self.point)))
        return self.point - reach, self.point + reach

    @cached_property
    def kinked(self) -> bool:
        """Whether there are kinks near the estimate, in a model whose variance has a term in the Hessians."""
        if self.moments.affine or len(self.moments.names) == len(self.point):
            return False
        return smoothness.has_kinks(self.moments, self.point, *self._surroundings)

    def _unsettled(self) -> Exception:
        before, last = (self.moments.describe(step.points[0]) for step in self.path.steps[-2:])
        message = (
            f"Iterated GMM does not converge: after {MAX_STEPS} steps the estimate still moved from {before} to "
            f"{last}. The iteration can cycle when the model is badly misspecified. Use steps=2."
        )
        objective = Objective(self.moments, self.batch.mean(0), self.stepper.roots[-1])
        return self.stepper.criterion.error(message, objective, self.stepper.minima[-1].searches[0])


@dataclass(frozen=True, eq=False)
class LazyEstimate:
    """An estimate that is made when it is first needed, and that a fit and its bootstraps share."""

    model: Specification
    options: Options

    @cached_property
    def estimate(self) -> Estimate:
        self.model.functions.check()
        with progress.bar(None, "GMM estimate"):
            moments = self.model.moments
            with one_thread():
                return Estimate(moments, self.options)

    @cached_property
    def efficient(self) -> "LazyEstimate":
        """The two-step estimate, which a one-step fit needs for its J test."""
        return LazyEstimate(self.model, self.options._replace(steps=2))


def _scheme(moments: Moments, options: Options, first: Array) -> Scheme:
    """An automatic bandwidth is chosen at the ``first`` step's estimate, and then held in every step and draw."""
    dependence = options.dependence
    if isinstance(dependence, Serial) and dependence.automatic:
        dependence = dependence.settled(weights.centred(moments, moments.at(first)))
    return Scheme(dependence, options.center)


def _needs_no_linked_weight(batch: Batch, first: Array) -> bool:
    """Whether there is no two-way weight, where the ``first`` step's estimate would be the same under any."""
    moments = batch.moments
    solved = len(moments.names) == len(first) and not on_bounds(moments.box, first).any()
    return solved and isinstance(batch.scheme.dependence, TwoWay) and weights.is_singular(batch, first)


def _allowed_singular(batch: Batch, steps: Steps) -> bool:
    """Whether a formula's moments have a singular variance, where the estimate does not need its inverse."""
    moments, box = batch.moments, batch.moments.box
    unbounded = np.isinf(np.r_[box.lower, box.upper]).all()
    same_under_any_weight = len(moments.names) == len(box.free) and unbounded
    if not isinstance(moments, LinearMoments) or not (steps == 1 or same_under_any_weight):
        return False
    return weights.is_singular(batch, moments.basis.origin)
