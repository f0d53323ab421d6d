"""The solves behind a fit's numbers, rebuilt as the user's own formulations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError
from optmi.formulations.node import node
from optmi.formulations.projection import projection
from optmi.inequalities.method import Setting
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.calibrated import Calibrated
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.methods.rcc import RCC
from optmi.inequalities.projection.climb import SPAN
from optmi.inequalities.projection.confidence_set import ConfidenceSet
from optmi.inequalities.searches import Searches
from optmi.inequalities.space.descent import LOCAL_RADIUS
from optmi.inequalities.space.space import WARM
from optmi.inequalities.statistics.registry import STATISTICS
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.results.summary import assignment
from optmi.search.test import Side
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

SEARCHES = {"index-upper": "upper", "index-lower": "lower", "spur1": "robust"}
ANY_LEVEL = 0.5  # a program does not depend on it, and two draws suffice for this one
ENDS = {"projection": projection, "node": node}


def index(searches: Searches, name: str) -> Formulation:
    found = searches.index
    space, solve = found.space, found.ends[0].solve
    reach = space.step if space.reason else None
    params = solve.params if solve else space.params(space.sample.at(found.point), reach)
    problem, reported = found.problem, found.value
    solved = solve.objective if solve else reported
    if name == "relaxation":  # the index's solve, with one bound more
        problem, reported, solved = searches.relaxation_problem, searches.relaxation, max(solved, 0.0)
    start = space.start(found.point) | {"violation": reported}  # the problem is not convex, so this matters
    among = f"The best of {found.starts} starts. " if found.starts > 1 else ""
    outcome = f"This solve gave {solved:.10g}" if solve else "A search without derivatives found its start"
    description = (
        f"{among}{outcome}; the {name} reported, scored by the exact definition, is {reported:.10g}."
    )
    return problem.formulation(params, start, description, found.space.reason)


def infimum(searches: Searches, name: str, draw: int = 0, branch: Any = None) -> Formulation:
    searches.refuse_without_theory(f"The formulation {name!r}")
    names, draws = searches.sample.names, searches.sample.units.draws
    if checks.integer("draw", draw, 0) >= draws:
        raise InputError(f"draw must be from 0 to {draws - 1}, not {draw}.")
    if branch is not None:
        if not isinstance(branch, str) and checks.integer("branch", branch, 0) < len(names):
            branch = names[branch]
        branch = names.index(checks.choice("branch", branch, names))
    search: Any = getattr(searches, SEARCHES[name])
    branch, solve, attained = search.solve_of(draw, branch)
    assert solve  # its start meets the constraints
    which = "This problem has no branches" if branch is None else f"Branch {names[branch]!r}"
    closed = " No theta found allows this branch, as the positive excess shows." if solve.breaks_rows else ""
    description = (
        f"Draw {draw}. {which}. {_outcome(solve.objective)}; the draw's A*, the least over all "
        f"branches scored by the exact definition, is {attained.value:.10g}.{closed}"
    )
    return search.problem.formulation(solve.params, solve.start, description, searches.space.reason)


def end(name: str, search: ConfidenceSet, side: Side, witness: Array, label: str) -> Formulation:
    """(4.27), with the selection and the critical value at an end's witness. A node holds the other moments out."""
    test, space, log = search.test, search.test.space, SolveLog()
    here = test.model_at(witness, log)
    assert here
    params, value = here.held(here.selected, 0.0)
    stated, start = here.statistic_params(value)
    params |= stated | space.params(here.at, LOCAL_RADIUS * search.extent(witness) if test.local else None)
    params |= test.targets.params(space.frame, witness, space.step)
    if name == "node":
        params["drop_above"] = np.where(here.selected | here.at.constant, -np.inf, here.guide.threshold)
    sense, which = (pyo.maximize, "upper") if side.sign > 0 else (pyo.minimize, "lower")

    def build() -> Any:
        m = ENDS[name](space, test.targets.declare, test.model, side.aim, sense)
        m.scaling_factor[m.objective] = SPAN / search.width(side)
        return m

    problem = Problem(name, build, test.method.setting.solvers, WARM)
    found = problem.attempt(log, params, start | space.start(witness), ("optimal",), "", np.inf, None)
    description = (
        f"The {which} end of {label!r} under {test.label}, with the selection and the critical value at its "
        f"witness. {_outcome(found.objective if found else np.nan)}. "
        f"The end reported, whose witness the exact test accepts, is {test.values(witness)[side.aim]:.10g}."
    )
    return problem.formulation(
        params, start | space.start(witness), description, space.reason or test.targets.reason
    )


def qlr(searches: Searches, point: Array, statistic: str) -> Formulation:
    """The program whose objective is a test's ``qlr`` or ``aqlr`` statistic."""
    checks.choice("statistic", statistic, [name for name, each in STATISTICS.items() if each.correlated])
    searches.refuse_constant()
    sample, at = searches.sample, searches.sample.at(point)
    method = GMS(Setting(sample, STATISTICS[statistic], np.nan, searches.solvers))
    method.refuse_collinear(at)
    description = f"The objective is the {statistic.upper()} statistic{_where(searches, point)}."
    return method.qlr.formulation(at.t[method.columns], method.correlation(at), description)


def profiled_qlr(searches: Searches, point: Array) -> Formulation:
    """The program whose objective is the statistic of ``rcc``."""
    method, at = _procedure(searches, "rcc").shared.parts[0], searches.sample.at(point)
    assert isinstance(method, RCC)
    return method.formulation(
        at, f"The objective is the RCC statistic{_where(searches, point)}. Here y is minus t."
    )


def calibration(
    searches: Searches, point: Array, target: Any = None, draw: int = 0, rho: Any = None
) -> Formulation:
    """One draw's program in the critical value of ``calibrated``."""
    box, draw = searches.sample.box, checks.integer("draw", draw, 0, searches.sample.units.draws - 1)
    label, _, targets = one_target(box, target)
    procedure = _procedure(searches, "calibrated", rho=rho).for_target(label, box.targets(targets)[label])
    method = procedure.shared.parts[0]
    assert isinstance(method, Calibrated)
    description = (
        f"Draw {draw} of the critical value for {label!r}{_where(searches, point)}. Each step is in units that move "
        "no t value by more than 1."
    )
    return method.program.formulation(method.lines(searches.sample.at(point)), draw, description)


AT_THETA: dict[str, Callable[..., Formulation]] = {"profiled-qlr": profiled_qlr, "calibration": calibration}


def one_target(box: Box, target: Any) -> tuple[str, Any, Any]:
    """Its label, the target, and the same as ``targets=`` takes it. By default the first free parameter."""
    if target is None and box.free:
        target = box.free[0]
    targets = {"target": target} if callable(target) else target
    label, *others = box.targets(targets)
    if others:
        raise InputError("target must be one parameter's name, or one function of theta.")
    return label, target, targets


def _procedure(searches: Searches, method: str, **options: Any) -> Procedure:
    request = registry.request(method, alpha=ANY_LEVEL, **options)
    return request.procedure(request, searches)


def _where(searches: Searches, point: Array) -> str:
    box = searches.sample.box
    return f" at {assignment(box.theta(point))}" if box.free else ""


def _outcome(objective: float) -> str:
    return "The solvers failed on it" if np.isnan(objective) else f"This solve gave {objective:.10g}"
