"""The solves behind the index and the A* values, rebuilt as the user's own formulations."""

from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.base import Setting
from optmi.inequalities.searches import Searches
from optmi.inequalities.statistics import program as qlr_statistic
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.solvers.formulation import Formulation


def index(searches: Searches, name: str) -> Formulation:
    found = searches.index
    space, solve = found.space, found.ends[0].solve
    params = (
        solve.params
        if solve
        else space.params(space.sample.at(found.point), space.step if space.reason else None)
    )
    problem, reported = found.problem, found.value
    solved = solve.objective if solve else reported
    if name == "relaxation":  # the index's solve, with one bound more
        problem, reported, solved = searches.relaxation_problem, searches.relaxation, max(solved, 0.0)
    start = space.start(found.point) | {
        "violation": reported
    }  # the problem is not convex, so the start is part of it
    outcome = f"This solve gave {solved:.10g}" if solve else "A search without derivatives found its start"
    description = (
        f"{f'The best of {found.starts} starts. ' * (found.starts > 1)}{outcome}; "
        f"the {name} reported, scored by the exact definition, is {reported:.10g}."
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
    search: Any = getattr(
        searches, {"index-upper": "upper", "index-lower": "lower", "spur1": "robust"}[name]
    )[0]
    branch, solve, attained = search.solve_of(draw, branch)
    assert solve  # its start meets the constraints
    which = "This problem has no branches" if branch is None else f"Branch {names[branch]!r}"
    closed = (
        " No theta found allows this branch, as the positive excess shows." if solve.excess > 1e-6 else ""
    )
    outcome = (
        "The solvers failed on it" if np.isnan(solve.objective) else f"This solve gave {solve.objective:.10g}"
    )
    description = (
        f"Draw {draw}. {which}. {outcome}; the draw's A*, the least over all "
        f"branches scored by the exact definition, is {attained.value:.10g}.{closed}"
    )
    return search.problem.formulation(solve.params, solve.start, description, searches.space.reason)


def qlr(searches: Searches, point: Array, statistic: str) -> Formulation:
    checks.choice("statistic", statistic, ("qlr", "aqlr"))
    sample = searches.sample
    method = registry.CLASSES["gms"](Setting(sample, statistic, 0.05, searches.solvers))
    searches.refuse_constant()
    return qlr_statistic.formulation(method, sample.at(point))
