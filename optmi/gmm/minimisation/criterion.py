"""The formulation "criterion" for one model: its Pyomo form, and one local search by the solver chosen."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError, SolverError
from optmi.formulations.criterion import criterion, linear_terms
from optmi.gmm.geometry import on_bounds
from optmi.gmm.minimisation.newton import Known, newton
from optmi.gmm.minimisation.objective import Objective, Search
from optmi.gmm.sample.base import Mean, Moments, TermMean
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_RETRIED, MAX_WRITTEN
from optmi.moments.expressions import Terms
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import Failure, SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Arrays, Solution, Special

NAME = "criterion"
AGREEMENT = 1e-4  # in standard errors, between another solver's point and the minimum next to it


def require_small(name: str, coefficients: int) -> None:
    """Refuse a Pyomo model that would take minutes and gigabytes to build."""
    if coefficients > MAX_WRITTEN:
        raise InputError(
            f"As a Pyomo model, {name!r} would have {coefficients:,} coefficients, past the limit of "
            f"{MAX_WRITTEN:,}. Use fewer rows. With solver='auto', the estimates need no such model."
        )


def record(log: SolveLog, solver: str, failure: str, where: str) -> None:
    """Count one search, with its failure unless that is empty."""
    log.record(NAME, solver, failure=Failure(NAME, solver, "failed", failure, where) if failure else None)


class Criterion:
    """Solves the criterion of a sample or a resample. Roots are of W, for the moments as they are held.

    Attributes:
        external: Whether the user chose a back end, which solves the Pyomo model.
        own: The name of optmi's own solver for this model. It also checks a back end's answer.
        closed_form: Whether a whole batch of draws is solved by a formula.
        in_lockstep: Whether Newton's method runs in a whole batch at once.
    """

    def __init__(self, moments: Moments, choice: SolverChoice) -> None:
        self.moments, chosen = moments, choice[NAME]
        self.external = not isinstance(chosen, str)
        self.own = "closed-form" if moments.affine and chosen != "newton" else "newton"
        self.closed_form = self.own == "closed-form" and not self.external
        self.in_lockstep = moments.in_lockstep and not self.external
        if chosen == "closed-form" and not moments.affine:
            raise SolverError(
                "'closed-form' takes only moments that are linear in theta. Use 'newton' or 'ipopt'."
            )
        if not isinstance(chosen, str) and moments.untraced:
            raise SolverError(
                f"{chosen.name!r} needs the criterion as a Pyomo model, but the moment function does not trace, "
                f"because {moments.untraced}. Use solver='auto' or 'newton'."
            )
        own = ("closed-form", "newton") if moments.basis.affine else ("newton",)
        specials = [Special(name, self._special) for name in own]
        backends = choice if self.external else SolverChoice("auto", catalogue.GMM)
        self._problem = Problem(NAME, self._build, backends, specials=specials)

    @property
    def small(self) -> bool:
        """Whether there is a Pyomo model that is cheap enough to build only because a search failed."""
        return not self.moments.untraced and len(self._entries[0]) <= MAX_RETRIED

    def searches(self, objective: Objective, starts: Sequence[Array], log: SolveLog) -> list[Search]:
        """A local search from each start. A failure is recorded and returned, to be weighed against the rest."""
        if self.external:
            return [self.by_backend(objective, start, log) for start in starts]
        found: list[Search] = []
        known = None
        for start in starts:
            if known is None and found and found[-1].regular:
                known = Known(found[-1], objective.metric(found[-1].point))
            rival = min((each.value for each in found if not each.failure), default=np.inf)
            found.append(newton(objective, start, rival, known))
            record(log, self.own, found[-1].failure, objective.where)
        return found

    def by_backend(self, objective: Objective, start: Array, log: SolveLog) -> Search:
        """Solve the Pyomo model, then check the point: a solver's tolerances know nothing of standard errors."""
        box, failures = self.moments.box, len(log.failures)
        noise = np.linalg.norm(objective.whitened_root(objective.whitener(self._origin)).T, 2)
        numbers = self._numbers(objective.mean, objective.root / noise, start, self.moments.units.rows)
        try:
            point = box.clip(self._problem.solve(log, *numbers, where=objective.where).arrays["theta"])
        except SolverError:
            if len(log.failures) == failures:  # the solver cannot take this model at all
                raise
            return Search(start, start, np.inf, log.failures["message"].iloc[-1])
        checked = newton(objective, point)._replace(start=start)
        if not checked.failure and objective.metric(point).distance(checked.point - point) <= AGREEMENT:
            # An interior-point method stops just short of a bound.
            return checked._replace(point=np.where(on_bounds(box, checked.point), checked.point, point))
        failure = checked.failure or "the point reported was not yet a minimum, and was refined"
        record(log, self.own, failure, objective.where)
        return checked

    def formulation(
        self, objective: Objective, start: Array, end: Array, rows: float, description: str
    ) -> Formulation:
        """The user's copy of one solve. Moments that do not trace are replaced by their tangent at its end."""
        mean, unwritable = objective.mean, ""
        if self.moments.untraced:
            at = mean.expansion(end)
            constant = at.mean - at.jacobian @ (end - self._origin)
            mean = TermMean(self.moments.basis, np.column_stack([constant, at.jacobian]))
            unwritable = f"the moment function does not trace, because {self.moments.untraced}."
            description += f" The moments are replaced by their tangent at the solution: {unwritable}"
        params, values = self._numbers(mean, objective.root, start, rows)
        return self._problem.formulation(params, values, description, unwritable)

    def error(self, message: str, objective: Objective, failed: Search) -> SolverError:
        """The error for a criterion without a minimum, with its formulation where one can be built."""
        if not self.small:
            return SolverError(message)
        rows = self.moments.units.rows
        formulation = self.formulation(objective, failed.start, failed.point, rows, "The solve that failed.")
        return SolverError(message, formulation)

    @property
    def _origin(self) -> Array:
        return self.moments.basis.origin

    @cached_property
    def _entries(self) -> tuple[Any, Any]:
        return self.moments.entries()

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """Axes in theta, each about a standard error long, and their inverse."""
        moments, rows = self.moments, self.moments.units.rows
        with np.errstate(all="ignore"):
            shares = np.full((1, moments.units.count), 1 / rows)
            jacobian = moments.slopes(self._origin[None]).total(shares)[0]
        if not np.isfinite(jacobian).all():
            return np.eye(len(self._origin)), np.eye(len(self._origin))
        metric = moments.metric(self._origin, jacobian)
        return metric.axes / np.sqrt(rows), metric.inverse * np.sqrt(rows)

    def _numbers(self, mean: Mean, root: Array, start: Array, rows: float) -> tuple[Arrays, Arrays]:
        """The Params and the start values, for the user's own moments."""
        assert isinstance(mean, TermMean)
        root, coefficients = np.sqrt(rows) * root, mean.coefficients.copy()
        with np.errstate(all="ignore"):
            residual = np.nan_to_num(root @ mean.value(start), posinf=0.0, neginf=0.0)
        values = {"theta": start, "residual": residual}
        if self.moments.basis.affine:
            coefficients[:, 1:] @= self._coordinates[0]
            values["coordinate"] = self._coordinates[1] @ (start - self._origin)
        coefficient = (self.moments.to_user @ coefficients)[self._entries]
        return {"coefficient": coefficient, "root": root @ self.moments.from_user, "start": start}, values

    def _build(self) -> Any:
        moments, box, (axes, inverse) = self.moments, self.moments.box, self._coordinates
        require_small(NAME, len(self._entries[0]) + len(moments.names) ** 2)
        entries: dict[str, list[int]] = {name: [] for name in moments.names}
        for moment, term in zip(*(each.tolist() for each in self._entries)):
            entries[moments.names[moment]].append(term)

        def terms(model: Any) -> Callable[[int], Any]:
            if moments.basis.affine:
                return linear_terms(model, self._origin.tolist(), axes.tolist())
            return Terms(moments.basis, model, list(model.theta.values())).term

        model = criterion({name: box.ranges[name] for name in box.free}, entries, terms)
        # One over a parameter's standard error; where it enters the moments itself, with the others held.
        factors = np.linalg.norm(inverse, axis=0)
        if moments.basis.affine:
            factors = 1 / np.linalg.norm(axes, axis=1)
        model.scaling_factor = pyo.Suffix()
        for name, origin, factor in zip(box.free, self._origin.tolist(), factors.tolist()):
            model.theta[name].value, model.scaling_factor[model.theta[name]] = origin, factor
        return model

    def _special(self, params: Mapping[str, Any]) -> Solution:
        """optmi's own solver, on the Params of a user's copy."""
        moments = self.moments
        coefficients = np.zeros((len(moments.names), moments.basis.size))
        coefficients[self._entries] = np.ravel(params["coefficient"])
        coefficients = moments.from_user @ coefficients
        if moments.basis.affine:
            coefficients[:, 1:] @= self._coordinates[1]
        mean = TermMean(moments.basis, coefficients)
        root = np.reshape(params["root"], moments.to_user.shape) @ moments.to_user
        found = newton(Objective(moments, mean, root), moments.box.clip(np.ravel(params["start"])))
        if not found.regular:
            return Solution("failed", message=found.failure or "the minimum is not unique")
        values = self._numbers(mean, root, found.point, 1.0)[1]
        return Solution("optimal", found.value, {name: np.asarray(each) for name, each in values.items()})
