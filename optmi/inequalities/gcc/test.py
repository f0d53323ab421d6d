"""The generalised conditional chi-squared test, and the intervals that invert it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize_scalar

from optmi import progress
from optmi.errors import InputError
from optmi.formulations.linear_moments import Affine, LinearModel, linear_bound
from optmi.inequalities.gcc.form import LinearForm
from optmi.inequalities.gcc.program import Nearest, Program
from optmi.inputs.checks import Array
from optmi.inputs.clusters import hotelling_quantile, hotelling_tail
from optmi.inputs.named import Named
from optmi.inputs.parameters import Target
from optmi.results.projection import SIDES, End, Projection
from optmi.results.tests import Reference, TestResult
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

FLOOR = 1e-6  # stands for the eigenvalues that are zero in the first step's weight, which must be positive definite
NOISELESS = 1e-13  # an eigenvalue of the correlations that is this small beside the largest is rounding
MET = 1e-8  # a statistic this small is zero
UPDATES, GAIN = 6, 0.02  # steps of continuous updating, and the share of the statistic that one must promise
HOPELESS = 1e-12  # a step that promises no higher p-value, even if every moment binds, is not taken
RESOLUTION = 1e-3  # of an end, in standard errors


@dataclass(frozen=True, eq=False)
class TestOfTargets:
    """The test of some values of the targets. ``nearest`` is None if rows that have no noise cannot hold."""

    value: Array
    program: Program
    root: Array
    nearest: Nearest | None = None
    statistic: float = math.inf
    freedom: int = 0
    pvalue: float = 0.0


class GCC:
    """The questions that a linear model answers with no search."""

    def __init__(self, form: LinearForm, solvers: SolverChoice, shown: bool) -> None:
        self.form, self._solvers, self._box, self._shown = form, solvers, form.box, shown
        self._auto = SolverChoice("auto", catalogue.INEQUALITIES)

    def tester(self, targets: Affine, log: SolveLog) -> Callable[[Array], TestOfTargets]:
        """The test, as a function of the targets' values."""
        return partial(self._verdict, Program(self._best_fit[0], targets, self._auto), targets, log)

    def test(self, targets: Mapping[str, Target], held: Named[float], alpha: float) -> TestResult:
        """The test that some targets have these values."""
        log = SolveLog()
        found = self.tester(self.form.targets(targets), log)(np.array([*held.values()]))
        note = (
            f"Degrees of freedom: {found.freedom}."
            if found.nearest
            else "Rows that have no noise cannot hold there."
        )
        reference = Reference(self._critical(found.freedom, alpha), found.pvalue)
        return TestResult(
            held, "GCC", alpha, found.statistic, found.pvalue < alpha, reference, (note,), solves=log
        )

    def look(self, held: Sequence[str], alpha: float) -> Callable[[Array, Array], Array | None]:
        """From some parameters' values to a theta at which they are accepted, or None. It needs no start."""
        test = self.tester(self.form.targets(self._box.targets(held)), SolveLog())

        def accepted(value: Array, start: Array) -> Array | None:
            found = test(value)
            return found.nearest.point if found.nearest and found.pvalue >= alpha else None

        return accepted

    def project(self, targets: Mapping[str, Target], alpha: float) -> Projection:
        """Each target's own interval."""
        log, forms = SolveLog(), {label: self.form.targets({label: each}) for label, each in targets.items()}
        ends = {}
        with progress.bar(len(forms), "GCC", self._shown) as advance:
            for label, target in forms.items():
                ends[label] = self._interval(target, alpha, log)
                advance()
        notes = ["Each interval covers its own target: they do not hold jointly."] * (len(ends) > 1)
        if None in ends.values():
            ends = dict.fromkeys(ends)
            notes = ["An empty set is evidence that the model is misspecified."]
        elif self.tester(self.form.targets({}), log)(np.zeros(0)).pvalue < alpha:
            notes.append(
                "The test rejects the model as a whole, which is evidence that it is misspecified. An interval is "
                "then short because little fits, and not because the data are precise."
            )
        return Projection("GCC", alpha, ends, None, tuple(notes), solves=log)

    def plug_in(self, targets: Mapping[str, Target]) -> Projection | None:
        """Each target's range where the sample's means hold exactly. None if they cannot."""
        log, ends, outer = SolveLog(), {}, {}
        for label, each in targets.items():
            target = self.form.targets({label: each})
            if (points := _extremes(self.form.model, target, self._solvers, log)) is None:
                return None
            lower, upper = (self._end(target(point).item(), point) for point in points)
            ends[label], outer[label] = (lower, upper), (lower.value, upper.value)
        return Projection("Plug-in set", None, ends, solves=log, _outer=outer, _bounded=True)

    def formulation(
        self, name: str, targets: Mapping[str, Target], value: float | None, side: str
    ) -> Formulation:
        """The program "linear-bound" of one target, or "gcc" at a value of it, which is by default an end."""
        target = self.form.targets(targets)
        if name == "linear-bound":
            said = f"The {side} end of {target.names[0]} where the sample's means hold exactly."
            return _bound(self.form.model, target, side, self._solvers).formulation(description=said)
        if value is None:
            ends = self._interval(target, 0.05, SolveLog())
            value = ends[SIDES.index(side)].value if ends else target(self._best_fit[0].centre).item()
        found = self.tester(target, SolveLog())(np.array([value]))
        said = f"The statistic T at {target.names[0]} = {value:.10g}, reported as {found.statistic:.10g}."
        return found.program.problem.formulation({"value": found.value, "root": found.root}, description=said)

    @cached_property
    def _best_fit(self) -> tuple[LinearModel, Array]:
        """The model, centred where it fits best, and the root of the first step's weight: the variance there."""
        form, model = self.form, self.form.model
        anywhere = np.sqrt(form.variance(self._box.spread(2)[1]).diagonal())
        weight, nothing = np.diag(model.errors * (anywhere > 0)), form.targets({})
        for _ in range(3):  # from far away, and then the two steps of efficient GMM
            if (found := Program(model, nothing, self._auto).solve(np.zeros(0), weight, SolveLog())) is None:
                break
            variance = form.variance(found.point)
            variance += np.diag(np.where(variance.diagonal() > (1e-12 * anywhere) ** 2, 0.0, anywhere**2))
            errors, weight = np.sqrt(variance.diagonal()), self._root(variance, FLOOR)
            model = replace(model, centre=found.point, errors=np.where(errors > 0, errors, model.errors))
        return model, weight

    def _verdict(self, first: Program, targets: Affine, log: SolveLog, value: Array) -> TestOfTargets:
        """The first step picks the theta at which the variance is taken, and the second gives the statistic.

        The first must break ties in the same way at every value, so it does not go to a solver that the user names.
        """
        if (start := first.solve(value, self._best_fit[1], log)) is None:
            return TestOfTargets(value, first, self._best_fit[1])
        # HiGHS fails on a row whose limit is nearly zero, so the centre has the targets' values exactly.
        units, missed = self._best_fit[0].units, value - targets(start.point)
        model, root = self._at(
            self._box.clip(start.point + units * (np.linalg.pinv(targets.slope * units) @ missed))
        )
        second = Program(model, targets, self._solvers)
        # With noise in every direction it has a solution, as the first step had.
        found = TestOfTargets(value, second, root, second.solve(value, root, log, root.any(axis=0).all()))
        if found.nearest is None:
            return found
        if found.nearest.distance < MET:
            return replace(found, statistic=0.0, pvalue=1.0)
        found = self._updated(replace(found, statistic=found.nearest.distance), model, targets, log)
        assert found.nearest
        freedom = max(found.nearest.freedom(found.nearest.binding), 1)
        return replace(found, freedom=freedom, pvalue=self._tail(freedom, found.statistic))

    def _updated(
        self, best: TestOfTargets, model: LinearModel, targets: Affine, log: SolveLog
    ) -> TestOfTargets:
        """Lower the statistic to the continuously updated one, where Gauss-Newton steps find that to be less.

        Two steps bias a weakly identified parameter toward too small a variance, as two-stage least squares does.
        """
        value, root, last, before = best.value, best.root, model.centre, math.inf
        for update in range(UPDATES):
            point, moments = model.centre, model.moments
            held = replace(moments, level=moments(point), slope=0 * moments.slope)
            program = Program(replace(model, moments=held), targets, self._auto)
            if (here := program.solve(value, root, log)) is None:
                break
            onward = (point + last) / 2  # if the step overshot
            if here.distance < before:
                prices = np.linalg.lstsq(root.T / model.errors, here.residual)[0] / model.errors
                tilted = replace(model, moments=self.form.tilted(point, prices))
                if (step := Program(tilted, targets, self._auto).solve(value, root, log)) is None:
                    break
                if here.distance < best.statistic:
                    nearest = replace(step, distance=here.distance, point=point)
                    best = TestOfTargets(value, program, root, nearest, here.distance)
                if (
                    step.distance > (1 - GAIN) * best.statistic
                    or self._tail(len(root), step.distance) < HOPELESS
                ):
                    break
                onward, last, before = step.point, point, here.distance
            if update < UPDATES - 1:
                model, root = self._at(onward)
        return best

    def _at(self, point: Array) -> tuple[LinearModel, Array]:
        """The model, centred at a theta, and a root of the variance there."""
        model, root = self._best_fit[0], self._root(self.form.variance(point))
        return replace(model, centre=point, errors=np.hypot(model.errors, np.linalg.norm(root, axis=1))), root

    def _root(self, variance: Array, floor: float = 0.0) -> Array:
        errors = np.sqrt(variance.diagonal())
        scale = np.where(errors > 0, errors, 1.0)
        values, axes = np.linalg.eigh(variance / scale / scale[:, None])
        noisy = values > NOISELESS * values[-1]
        if noisy.sum() >= self.form.freedom:
            units, few = self.form.units, f"{self.form.freedom + 1:,.0f}"
            few += f" {units.kind}s" if self.form.freedom == units.n - 1 else " draws"
            raise InputError(
                f"{few} are too few for gcc with {len(values):,} moments: some combinations of the moments would seem "
                "to have no noise. Use fewer moments, or method='gms' with statistic='max'."
            )
        return np.asarray(errors[:, None] * axes * np.sqrt(np.where(noisy, values, floor)))

    def _tail(self, freedom: int, statistic: float) -> float:
        return hotelling_tail(freedom, self.form.freedom, statistic)

    def _critical(self, freedom: int, alpha: float) -> float:
        return hotelling_quantile(freedom, self.form.freedom, alpha) if freedom else 0.0

    def _interval(self, target: Affine, alpha: float, log: SolveLog) -> tuple[End, End] | None:
        model, tester = self._best_fit[0], self.tester(target, log)
        unmeasured = replace(model, moments=self.form.targets({}), errors=np.zeros(0))
        if (points := _extremes(unmeasured, target, self._auto, log)) is None:
            return None
        (low, high), unit = (target(point).item() for point in points), target.sizes(model.units).item()

        def test(value: float) -> TestOfTargets:
            return tester(np.clip([value], low, high))

        best = test(centre := target(model.centre).item())
        if best.pvalue < alpha and best.nearest:
            steps = minimize_scalar(
                lambda x: min(test(centre + unit * x).statistic, 1e12), (0, 1), tol=RESOLUTION
            )
            best = min(best, test(centre + unit * steps.x), key=lambda each: each.statistic)

        def outermost(inner: TestOfTargets, outer: TestOfTargets) -> TestOfTargets | None:
            """The accepted value that is nearest ``outer``. A rejected stretch may hide one, where more rows bind.

            The statistic need not rise all the way, so a value is tested at least wherever the distance doubles.
            """
            if outer.pvalue >= alpha:
                return outer
            (start,), (stop,) = inner.value, outer.value
            length, distance = abs(stop - start), np.abs([start, stop] - best.value).max()
            if length <= RESOLUTION * min(unit, distance) + 1e-12 * max(abs(stop), unit):
                return inner if inner.pvalue >= alpha else None
            short = length <= (distance + unit) / 2
            if short and inner.pvalue < alpha and self._all_rejected(inner, outer, alpha):
                return None
            middle = test(start + (stop - start) * (self._crossing(inner, outer, alpha) if short else 0.5))
            return outermost(middle, outer) or outermost(inner, middle)

        limits = test(low), test(high)
        lower, upper = (outermost(best, limit) for limit in limits)
        if (found := lower or upper) is None:
            return None
        # If the best fit is rejected, what is accepted may all lie to one side of it.
        ends = [each or outermost(found, best) or found for each in (lower, upper)]
        first, last = (self._end(each.value.item(), each.nearest.point) for each in ends if each.nearest)
        return first, last

    def _crossing(self, inner: TestOfTargets, outer: TestOfTargets, alpha: float) -> float:
        """The share of the way at which the test comes to reject. While the same rows bind, root T is near linear."""
        if inner.pvalue < alpha or inner.freedom != outer.freedom or not inner.freedom:
            return 0.5
        roots = np.sqrt([inner.statistic, outer.statistic])
        return float(np.interp(self._critical(inner.freedom, alpha) ** 0.5, roots, [0, 1]).clip(0.1, 0.9))

    def _all_rejected(self, one: TestOfTargets, other: TestOfTargets, alpha: float) -> bool:
        """Between two values on one side of the best fit, if every row that binds at either did so throughout."""
        solved = [each.nearest for each in (one, other) if each.nearest]
        if not solved:
            return True
        nearer = min(solved, key=lambda each: each.distance)
        freedom = max(nearer.freedom(solved[0].binding | solved[-1].binding), 1)
        return self._tail(freedom, nearer.distance) < alpha

    def _end(self, value: float, point: Array) -> End:
        box = self._box
        on_edge = np.minimum(point - box.lower, box.upper - point) <= RESOLUTION**2 * self.form.model.units
        return End(value + 0.0, box.theta(box.clip(point)), bool(on_edge.any()))


def _bound(model: LinearModel, target: Affine, side: str, solvers: SolverChoice) -> Problem:
    return Problem("linear-bound", partial(linear_bound, model, target, side), solvers)


def _extremes(model: LinearModel, target: Affine, solvers: SolverChoice, log: SolveLog) -> list[Array] | None:
    """The thetas at which a target is least and greatest. None if there is no theta."""
    found = [
        _bound(model, target, side, solvers).solve(log, accept=("optimal", "infeasible")) for side in SIDES
    ]
    return [each.arrays["theta"] for each in found] if all(each.arrays for each in found) else None
