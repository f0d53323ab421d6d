"""What a ``cov_type`` makes of an estimate: errors, laws and notes. The textbook's, and the adjusted ones."""

from functools import cached_property

import numpy as np

from optmi.errors import InputError
from optmi.gmm.adjusted import scores
from optmi.gmm.adjusted.anderson_rubin import AndersonRubin
from optmi.gmm.adjusted.partitions import Layout
from optmi.gmm.adjusted.variance import AdjustedVariance
from optmi.gmm.dependence.two_way import REPAIRED, TwoWay
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.first_stage import on_weakness
from optmi.gmm.geometry import Mask
from optmi.gmm.intervals.hull import Hull, Rivals
from optmi.gmm.intervals.laws import Law, Student, chi_square
from optmi.gmm.intervals.targets import Targets
from optmi.inputs.checks import Array, listing
from optmi.results.tests import Reference

FEW = 20  # with fewer independent units, the normal is a poor guide to a t statistic


class Textbook:
    """A large-sample variance, with the normal and the chi-square."""

    def __init__(self, estimate: Estimate, cov_type: str) -> None:
        self._estimate, self._cov_type = estimate, cov_type

    def errors(self, slopes: Array) -> Array:
        variances = ((slopes @ self._estimate.variance(self._cov_type).cov[0]) * slopes).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))

    def lost(self, slopes: Array) -> Mask:
        """Which targets get no standard error."""
        return np.zeros(len(slopes), dtype=bool)

    def covariance(self, slopes: Array) -> Array:
        return slopes @ self._estimate.variance(self._cov_type).cov[0] @ slopes.T

    def law(self, targets: Targets, errors: Array) -> Law:
        return Law(len(targets.labels))

    def j_reference(self, df: int, alpha: float) -> tuple[Reference, str]:
        """What an efficient estimate's J statistic is compared with, and that law's name."""
        return chi_square(self._estimate.objective, df, alpha), f"chi-square({df})"

    def notes(self, parameters: Targets) -> list[str]:
        estimate, found = self._estimate, []
        if estimate.units < FEW:
            found.append(
                f"These intervals assume many independent units, and there are about {estimate.units:.0f}."
            )
        if weak := on_weakness(estimate.strengths):
            found.append(f"{weak} These intervals assume strong ones.")
        if estimate.kinked:
            found.append("The moments have kinks, whose curvature these standard errors leave out.")
        if found:
            found[-1] += " A fit with the default cov_type allows for that."
        linked = isinstance(estimate.batch.scheme.dependence, TwoWay)
        return found + ([REPAIRED] if linked and estimate.variance(self._cov_type).repaired else [])

    def on_lost(self, parameters: Targets) -> list[str]:
        """A note on the parameters that get no standard error."""
        return []

    @cached_property
    def anderson_rubin(self) -> AndersonRubin:
        return AndersonRubin(self._estimate, self._layout)

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self._estimate.batch)


class Adjusted(Textbook):
    """The jackknife, with t and F laws. An interval also holds the values that the estimate is no guide to."""

    @cached_property
    def variance(self) -> AdjustedVariance:
        return AdjustedVariance(self._estimate, self._layout)

    @cached_property
    def overidentification(self) -> tuple[float, scores.Hotelling]:
        return scores.overidentification(self._estimate, self._layout)

    def lost(self, slopes: Array) -> Mask:
        return self.variance.lost(slopes)

    def errors(self, slopes: Array) -> Array:
        return self.variance.errors(slopes)

    def covariance(self, slopes: Array) -> Array:
        mix, principal = self.variance.principal(slopes)
        return mix * self.errors(principal) ** 2 @ mix.T

    def law(self, targets: Targets, errors: Array) -> Law:
        variance, minima = self.variance, self._estimate.stepper.minima[-1]

        def jointly() -> float:
            return float(1 / np.mean(1 / variance.freedom(variance.principal(targets.slopes)[1])))

        usual = Student(variance.freedom(targets.slopes), jointly)
        if minima.ties:
            points = np.array(minima.points[: minima.ties + 1])
            return Hull(
                usual, errors, lambda at, _, critical: targets.departures(at, points) + critical * errors[at]
            )
        return Hull(usual, errors, self._unrejected(targets)) if self._weakness else usual

    def j_reference(self, df: int, alpha: float) -> tuple[Reference, str]:
        """The law is that of a statistic near J, so its critical value is put on J's scale."""
        statistic, law = self.overidentification
        if law.spare <= 0:
            raise InputError(
                f"The J test has {law.size} restrictions, and the moments' variance only {max(law.freedom, 0):.3g} "
                "degrees of freedom. Use fewer moments or instruments, or more independent data."
            )
        whose = ""
        if self._weakness and not self._estimate.on_bound:
            least, other = self.anderson_rubin.least, self.anderson_rubin.law._replace(size=df)
            if other.tail(least) > law.tail(statistic):
                statistic, law, whose = least, other, " for the least Anderson-Rubin statistic"
        critical = law.critical(alpha) * (self._estimate.objective / statistic if statistic else 1.0)
        return Reference(critical, law.tail(statistic)), f"F({law.size}, {law.spare:.4g}){whose}"

    def notes(self, parameters: Targets) -> list[str]:
        found = [self._layout.note] if self._layout.note else []
        found += self.on_lost(parameters)
        return found + ([f"{self._weakness} {self._protection()}"] if self._weakness else [])

    def on_lost(self, parameters: Targets) -> list[str]:
        names = np.array(parameters.labels)[self.lost(parameters.slopes)].tolist()
        kind = " or one ".join(each.kind for each in self._layout.partitions[:2])
        note = (
            f"There is no standard error for {listing(names)}: without some one {kind} there is no estimate, so "
            "nothing measures its noise. A dummy for that alone does this."
        )
        return [note] if names else []

    @cached_property
    def _weakness(self) -> str:
        return on_weakness(self._estimate.strengths)

    def _protection(self) -> str:
        if self.anderson_rubin.least > self.anderson_rubin.law.critical(0.05):
            return "The 95% Anderson-Rubin set is empty, as it is when the moments do not hold, so it widens nothing."
        return "So each interval is widened to hold the Anderson-Rubin set."

    def _unrejected(self, targets: Targets) -> Rivals:
        """Over the Anderson-Rubin set, a target has the error that it would if those coefficients were known."""
        test = self.anderson_rubin
        held = self.errors(test.held(targets.gradients) @ self._estimate.metric.axes)

        def rivals(at: int, alpha: float, critical: float) -> Array:
            def reach(thetas: Array, sizes: Array) -> Array:
                return targets.departures(at, thetas) + critical * held[at] * sizes

            values = test.points(alpha, reach)
            return np.full((2, 1), np.inf) if values is None else reach(*test.along(values))

        return rivals
