"""The programs behind a fit's numbers, as the user's own formulations.

Each is the paper's display, started at the point that the search found. With ``aids``, it is the search's own step from
there instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError
from optmi.formulations import index as index_formulations
from optmi.formulations.node import node
from optmi.formulations.projection import projection
from optmi.inequalities.index import INDEX, LargestViolation
from optmi.inequalities.intervals import Intervals
from optmi.inequalities.method import Setting
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.calibrated import Calibrated
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.methods.rcc import RCC
from optmi.inequalities.sample.base import Params
from optmi.inequalities.searches import Searches
from optmi.inequalities.space import Space
from optmi.inequalities.statistics.registry import STATISTICS
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.results.summary import assignment
from optmi.search.ends import Side
from optmi.search.trust_region import FLAT, RADIUS, Local, TrustRegion
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

SEARCHES = {"index-upper": "upper", "index-lower": "lower", "spur1": "robust"}
ANY_LEVEL = 0.5  # a program does not depend on it, and two draws suffice for this one
ENDS = {"projection": projection, "node": node}


def index(searches: Searches, name: str, aids: bool = False) -> Formulation:
    found = searches.index
    space, reported = found.space, found.value if name == INDEX else searches.relaxation
    if checks.flag("aids", aids):
        objective = LargestViolation(space, found.minima, searches.options.solvers)
        return _step(objective.region, objective.model(found.point), "the index's minimiser")
    among = f", at the best of {found.starts} starts" if found.starts > 1 else ""
    params = space.params(space.sample.at(found.point), np.array(space.step) if space.reason else None)
    build = partial(getattr(index_formulations, name), space)
    description = f"The {name} reported, scored by the exact definition{among}, is {reported:.10g}."
    return _export(searches, name, build, space, found.point, params, {"violation": reported}, description)


def infimum(
    searches: Searches, name: str, draw: int = 0, branch: Any = None, aids: bool = False
) -> Formulation:
    searches.refuse_without_theory(f"The formulation {name!r}")
    names, draws = searches.sample.names, searches.sample.units.draws
    if checks.integer("draw", draw, 0) >= draws:
        raise InputError(f"draw must be from 0 to {draws - 1}, not {draw}.")
    if branch is not None:
        if not isinstance(branch, str) and checks.integer("branch", branch, 0) < len(names):
            branch = names[branch]
        branch = names.index(checks.choice("branch", branch, names))
    problem = getattr(searches, SEARCHES[name])
    search, attained = problem.search, problem.where(lambda found: np.arange(draws) == draw).attained[draw]
    definition, space = search.definition, search.space
    branch = attained.branch if branch is None or definition.branches == 1 else branch
    at = space.sample.at(attained.point if branch == attained.branch else problem.survey.start(branch, draw))
    which = f"Draw {draw}" + ("" if name == "index-lower" else f", branch {names[branch]!r}")
    if checks.flag("aids", aids):
        local = search.model(draw, branch, definition.process(at), np.inf, at.point)
        return _step(search.region, local, f"the best point of {which.lower()}")
    params, start = search.params(draw, branch, at)
    params |= space.params(at, RADIUS * search.region.extent, draw, resample=True) if space.reason else {}
    closed = (
        ""
        if min(each[branch] for each in problem.survey.misses) == 0
        else " No theta found allows this branch."
    )
    description = (
        f"{which}. The simulated standard deviations are held at their values at the start. The draw's A*, the least "
        f"over all branches, is {attained.value:.10g}.{closed}{' Its search did not finish.' * attained.unfinished}"
    )
    return _export(searches, name, definition.model, space, at.point, params, start, description)


def end(name: str, intervals: Intervals, label: str, sign: int, aids: bool = False) -> Formulation:
    """(4.27), with the selection and the critical value at an end's witness. A node holds the other moments out."""
    side = Side(intervals.aims.numbers[label], sign)
    found = intervals.owner(side)
    test, space, witness = found.objective, found.objective.space, found.best[side]
    if not witness.size:
        raise InputError("No search lies behind this end: the model has no free parameter to move.")
    here = test.hold(witness, SolveLog())
    assert here
    sense, which = (pyo.maximize, "upper") if sign > 0 else (pyo.minimize, "lower")
    which = f"the {which} end of {label!r} under {test.label}"
    if checks.flag("aids", aids):
        limits = partial(here.keeping, kept=here.selected, value=here.critical_value)
        return _step(test.region, test.model(side, limits, witness), which)
    params, start = here.params(here.verdict[1])
    reason = space.reason or test.targets.reason
    params |= space.params(here.at, RADIUS * test.extent if reason else None)
    params |= test.targets.params(space.frame, witness, space.step)
    if name == "node":
        params["drop_above"] = np.where(here.selected | here.at.constant, -np.inf, here.guide.threshold)

    def build() -> Any:
        m = ENDS[name](space, test.targets.declare, test.test, side.aim, sense)
        m.scaling_factor[m.objective] = 1 / test.units[side.aim]
        return m

    description = (
        f"This is {which}, with the selection and the critical value at its witness. The end reported, whose witness "
        f"the exact test accepts, is {test.aims.value(side.aim, witness):.10g}."
    )
    return _export(
        intervals.procedure.searches, name, build, space, witness, params, start, description, reason
    )


def _export(
    searches: Searches,
    name: str,
    build: Callable[[], Any],
    space: Space,
    point: Array,
    params: Params,
    start: Params,
    description: str,
    reason: str = "",
) -> Formulation:
    """The programs are not convex, so their start matters."""
    problem = Problem(name, build, searches.options.solvers)
    return problem.formulation(params, start | space.start(point), description, reason or space.reason)


def _step(region: TrustRegion, local: Local | None, where: str) -> Formulation:
    if local is None or not local.point.size:
        raise InputError(
            "No step lies behind this number: the model has no free parameter to move. Leave aids out."
        )
    params = region.params(local, FLAT * np.eye(len(local.point)), RADIUS)
    description = (
        f"The search's step from {where}. Its objective is the change that the step promises, rescaled."
    )
    return region.steps.problem(len(local.terms), params).formulation(params, None, description)


def qlr(searches: Searches, point: Array, statistic: str) -> Formulation:
    """The program whose objective is a test's ``qlr`` or ``aqlr`` statistic."""
    checks.choice("statistic", statistic, [name for name, each in STATISTICS.items() if each.correlated])
    searches.refuse_constant()
    sample, at = searches.sample, searches.sample.at(point)
    method = GMS(Setting(sample, STATISTICS[statistic], np.nan, searches.options.solvers))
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
