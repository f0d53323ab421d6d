"""Solve a formulation again and again, renewing what it holds fixed, until the exact objective stops falling."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.space import Space
from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Curvature

# Back ends for one solve of smooth moments. Where two fail, evolution does better. At a kink Ipopt spends thousands
# of iterations on failing too, so there is no second try.
ATTEMPTS = 2
LOCAL_RADIUS = 0.25  # of the region searched: how far a model that holds only nearby is trusted at first
POOR, GOOD = 0.1, 0.5  # shares of its promise that a step achieves, as in any trust-region method
CUT_SHORT = 0.99  # of the radius: a step this long was stopped by it
LEAST_RADIUS = 1e-9  # so that a solve's bounds stay apart
NO_EXCESS = 1e-6  # a solver's tolerance


@dataclass(frozen=True, eq=False)
class Solve:
    """One solve: what it was given, which is enough to rebuild it, and what it found."""

    params: dict[str, Any]
    start: dict[str, Any]
    objective: float
    point: Array
    excess: float

    @property
    def breaks_rows(self) -> bool:
        """Whether it paid for an excess that is more than a solver's tolerance."""
        return self.excess > NO_EXCESS


class Unsolved(Exception):
    """The solvers failed. ``posed`` is the problem that they were given, with no objective."""

    def __init__(self, posed: Solve) -> None:
        self.posed = posed


class Trial(Protocol):
    """A point scored by the exact definition. ``merit`` is its objective plus a price for what it violates."""

    @property
    def at(self) -> Snapshot: ...

    @property
    def merit(self) -> float: ...


T = TypeVar("T", bound=Trial)


def solve(
    problem: Problem,
    space: Space,
    log: SolveLog,
    params: dict[str, Any],
    point: Array,
    start: dict[str, Any],
    where: str,
    at_most: float = np.inf,
    curvature: Curvature | None = None,
) -> Solve | None:
    """Solve from a point, with ``start`` for the other variables.

    None only if the point breaks the user's constraints and the solver finds no way back.

    Raises:
        Unsolved: If the solvers fail.
    """
    start, accept = start | space.start(point), space.statuses(point)
    attempts = ATTEMPTS if space.sample.smooth else 1
    found = problem.attempt(log, params, start, accept, where, at_most, attempts, curvature)
    if found is None:
        raise Unsolved(Solve(params, start, np.nan, point, 0.0))
    if found.status != "optimal":
        return None
    excess = float(found.arrays["excess"][0]) if "excess" in found.arrays else 0.0
    return Solve(params, start, found.objective, space.point_of(found.arrays), excess)


def descend(
    here: T,
    step: Callable[[T, float], Solve | None],
    score: Callable[[Solve], T],
    done: Callable[[T, Solve, T], bool],
    frame: Frame,
    extent: Array,
    radius: float,
    tolerance: tuple[float, float],
    rounds: int,
    resolution: float = 1e-10,
) -> T:
    """A trust-region method whose model is the formulation.

    Args:
        here: The start.
        step: Solves from a trial, moving at most ``radius * extent``.
        score: Scores a solve's point exactly.
        done: Whether a solve from the first trial, scored as the second, needs no renewal.
        frame: The coordinates.
        extent: The size of the region searched, in local units.
        radius: The first radius. Infinity leaves theta free until a step disappoints.
        tolerance: The least gain worth another solve, and the least once a step has disappointed.
        rounds: The most solves, not counting corrections.
        resolution: The shortest step worth trying, in local units.

    Raises:
        Unsolved: If a step fails. ``score`` has seen every point so far.
    """
    least = tolerance[0]
    for _ in range(rounds):
        found = step(here, radius)
        if found is None or found.objective > here.merit - least:
            break
        there, promised = score(found), here.merit - found.objective
        moved = float((frame.distance(found.point, here.at.point) / extent).max(initial=0.0))
        if moved < CUT_SHORT * radius and done(here, found, there):
            return there
        if not here.merit - there.merit > POOR * promised and np.isfinite(there.merit):
            again = _step_back_in(step, there, moved, radius)
            if again is not None:
                before, there = there, score(again)
                if there.merit < here.merit and np.isinf(radius) and done(before, again, there):
                    return there
        achieved = here.merit - there.merit
        if achieved > GOOD * promised:
            radius = max(radius, 2 * moved)
        else:
            least, radius = tolerance[1], moved / (2 if achieved > 0 else 4)
        if achieved > 0:
            here = there
        if radius * extent.max(initial=0.0) < resolution:
            break
    return here


def _step_back_in(
    step: Callable[[T, float], Solve | None], there: T, moved: float, radius: float
) -> Solve | None:
    """A step along a curved boundary lands just outside it. One solve from there comes back in."""
    with contextlib.suppress(Unsolved):  # the radius then shrinks, and the next solve starts from before
        return step(there, min(radius, max(moved, LEAST_RADIUS)) if np.isfinite(radius) else radius)
    return None
