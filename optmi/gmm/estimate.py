"""The estimate in the sample, with its variance, its J statistic and what a reader should know about it."""

from functools import cached_property

import numpy as np

from optmi.errors import warn
from optmi.gmm import smoothness, weights
from optmi.gmm.criterion import Criterion
from optmi.gmm.estimator import MAX_STEPS, InSample, Path, Steps, estimate
from optmi.gmm.linear import LinearMoments
from optmi.gmm.moments import Moments, Sample
from optmi.gmm.newton import Search
from optmi.gmm.numerical import NumericalMoments
from optmi.gmm.starts import pilot, scatter
from optmi.gmm.variance import variance
from optmi.inputs.checks import Array, listing
from optmi.results.summary import assignment
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation

FEW_CLUSTERS = 20


class Estimate:
    """Building one takes every step in the sample.

    Args:
        moments: The model's moments.
        start: The user's start values.
        steps: 1, 2 or "iterate".
        first: The root of the first step's weight for the user's moments, or None for the default.
        starts: How many start values a non-linear criterion is searched from.
        choice: The user's ``solver=``.
    """

    def __init__(
        self,
        moments: Moments,
        start: Array,
        steps: Steps,
        first: Array | None,
        starts: int,
        choice: SolverChoice,
    ) -> None:
        moments, origin = pilot(moments, start, widely=starts > 1)
        self.moments, self.steps, self.choice, self.sample = moments, steps, choice, Sample(moments)
        self._singular = _allowed_singular(self.sample, steps)
        if self._singular:
            self.steps = steps = 1
        self.two_stage = first is None and isinstance(moments, LinearMoments)
        root = None if self.two_stage else moments.to_user if first is None else first @ moments.to_user
        points = [start] if origin is start else [start, origin]
        if starts > 1 and not moments.affine:
            points += scatter(moments.box, origin, starts - 1)
        self.stepper = InSample(Criterion(moments, choice), root, points)
        self.path = estimate(self.sample, steps, self.stepper)
        self.point, self.metric = self.path.steps[-1].points[0], self.stepper.metric
        if not self.path.settled[0]:
            raise self._unsettled()
        if not moments.affine:
            smoothness.require_no_jumps(moments, self.point, *self._surroundings)
        if steps == 1 and not isinstance(moments, LinearMoments):
            weights.efficient(self.sample, self.point)  # refuses constant and collinear moments
        for note in self.cautions:
            warn(note)

    def cov(self, cov_type: str) -> Array:
        """The covariance in the metric's coordinates."""
        return variance(self.sample, self.path, self.steps, cov_type, self.metric, self.two_stage).cov[0]

    @property
    def objective(self) -> float:
        return float(objectives(self.sample, self.path)[0])

    @property
    def _surroundings(self) -> tuple[Array, Array]:
        """Two standard errors to each side of the estimate, for each parameter with the others held."""
        reach = 2 / self.metric.distance(np.eye(len(self.point)))
        return self.point - reach, self.point + reach

    @cached_property
    def _kinked(self) -> bool:
        """Whether there are kinks near the estimate, in a model whose variance has a term in the Hessians."""
        moments = self.moments
        if moments.affine or len(moments.names) == len(self.point):
            return False
        return smoothness.has_kinks(moments, self.point, *self._surroundings)

    @cached_property
    def on_bound(self) -> tuple[str, ...]:
        box = self.moments.box
        return tuple(np.array(box.free)[(self.point <= box.lower) | (self.point >= box.upper)].tolist())

    @property
    def cautions(self) -> list[str]:
        """What makes the usual theory fail."""
        found, box = [], self.moments.box
        if self.on_bound:
            found.append(
                f"The estimate of {listing(self.on_bound)} lies on its bound, where it is not normally distributed. "
                "Standard errors are those of an estimate without bounds, and tests are only approximate."
            )
        if self._singular:
            found.append(
                "The moments' variance is singular, which 2SLS allows. Ignore the standard error of a coefficient "
                f"that rests on one {self.moments.units.kind}, such as that of its own dummy: it is far too small."
            )
        tied = [(at, each) for at, each in enumerate(self.stepper.minima, 1) if each.ties]
        if tied:
            number, minima = tied[-1]
            found.append(
                f"The minimum is not unique: the criterion of step {number} is as low at "
                f"{assignment(box.theta(minima.points[1]))}. The intervals cover only the one reported. Bound the "
                "parameters to choose between them."
            )
        return found

    @property
    def notes(self) -> list[str]:
        found, moments = self.cautions, self.moments
        several = [(at, each) for at, each in enumerate(self.stepper.minima, 1) if len(each.points) > 1]
        if several and not any(each.ties for _, each in several):
            number, minima = several[-1]
            best, second = (moments.units.rows * each.objective for each in minima.searches[:2])
            found.append(
                f"The searches disagree: the criterion of step {number} has at least {len(minima.points)} local "
                f"minima. The lowest, {best:.6g}, is used; the next is {second:.6g} at "
                f"{assignment(moments.box.theta(minima.points[1]))}. More starts= make a lower one less likely."
            )
        if moments.units.codes is not None and moments.units.count < FEW_CLUSTERS:
            found.append(f"With only {moments.units.count} clusters, the intervals may well be too short.")
        if self._kinked:
            found.append(
                "The moments have kinks, whose curvature the robust standard errors leave out. That matters if the "
                "model is misspecified: use the bootstrap, or smooth the kinks."
            )
        if isinstance(moments, NumericalMoments):
            found.append(moments.notice)
        if isinstance(moments, LinearMoments):
            found += moments.notes
        return found

    def formulation(self, sample: Sample, path: Path, number: int, whose: str) -> Formulation:
        """The criterion of one step of one sample, with the start values that led to its minimum."""
        step, mean, rows = path.steps[number - 1], sample.mean(0), float(sample.size[0])
        value = rows * float(np.sum((step.root[0] @ mean.value(step.points[0])) ** 2))
        description = (
            f"Step {number} of {len(path.steps)} in {whose}. The objective is n times the criterion: {value:.10g} "
            f"at the estimate{', which is the J statistic' if 1 < number == len(path.steps) else ''}."
        )
        found = Search(step.starts[0], step.points[0], value)
        return self.stepper.criterion.formulation(mean, step.root[0], found, rows, description)

    def _unsettled(self) -> Exception:
        box, last, before = (
            self.moments.box,
            self.stepper.minima[-1].searches[0],
            self.path.steps[-2].points[0],
        )
        message = (
            f"Iterated GMM does not converge: after {MAX_STEPS} steps the estimate still moved from "
            f"{assignment(box.theta(before))} to {assignment(box.theta(last.point))}. The iteration can cycle when "
            "the model is badly misspecified. Use steps=2."
        )
        mean, root = self.sample.mean(0), self.stepper.roots[-1]
        return self.stepper.criterion.error(message, mean, root, last, self.moments.units.rows)


def _allowed_singular(sample: Sample, steps: Steps) -> bool:
    """Whether a formula's moments have a singular variance, where the estimate does not need its inverse."""
    moments, box = sample.moments, sample.moments.box
    unbounded = np.isinf(np.r_[box.lower, box.upper]).all()
    same_under_any_weight = len(moments.names) == len(box.free) and unbounded
    if not isinstance(moments, LinearMoments) or not (steps == 1 or same_under_any_weight):
        return False
    return weights.is_singular(sample, moments.basis.origin)


def objectives(sample: Sample, path: Path) -> Array:
    """n times the last step's criterion at its minimum, which after an efficient step is the J statistic."""
    last = path.steps[-1]
    return sample.size * ((last.root @ sample.means(last.points)[:, :, None]) ** 2).sum(axis=(1, 2))
