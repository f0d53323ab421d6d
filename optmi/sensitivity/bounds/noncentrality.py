"""The largest noncentrality of the J statistic over a set, found globally: appendix B."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.formulations.noncentrality import noncentrality
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_EXACT_DIRECTIONS
from optmi.sensitivity.paths.ball import Ball
from optmi.sensitivity.paths.convex import Convex
from optmi.sensitivity.paths.frontier import Frontier
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

_CONSERVATIVE = "The test is valid but conservative: the p-value may be too high and the least bound too low."
_ASCENTS = 300  # steps on the relaxation; stopping early only loosens the bound


class Noncentrality:
    """The program for a bound of 1. The value grows with the square of the bound."""

    def __init__(self, frontier: Frontier, log: SolveLog) -> None:
        directions, self._frontier = frontier.directions, frontier
        self.notes: tuple[str, ...] = ()
        self._A, self._names = directions.reduced, list(directions.data.directions)
        self._unbounded, self._p = False, frontier.p if isinstance(frontier, Ball) else math.inf
        if isinstance(frontier, Convex):
            self._enclose(frontier, log)
        if len(self._names) == 1 and self._p == math.inf:
            self._p = 1  # the same interval, and the MILP would have no variable
        self._algorithm = "closed-form" if self._p == 2 else "enumeration"
        self._exact = self._p != math.inf or len(self._names) <= MAX_EXACT_DIRECTIONS
        if not self._exact:
            self.notes += (
                f"With more than {MAX_EXACT_DIRECTIONS} directions under the maximum norm, the noncentrality is "
                f"an upper bound from a semidefinite relaxation. {_CONSERVATIVE}",
            )

    def value(self, log: SolveLog) -> float:
        """The largest noncentrality, or an upper bound on it, which ``notes`` then says."""
        if self._unbounded or not self._A.any():
            return math.inf if self._unbounded else 0.0
        if not self._exact:
            log.record("noncentrality", "semidefinite bound")
            return upper_bound(self._A.T @ self._A)
        self._frontier.require_special("noncentrality", self._algorithm, f"p={self._p:g}")
        return self._problem(1.0).solve(log).objective

    def formulation(self, bound: float, description: str) -> Formulation:
        """The user's own copy."""
        if self._unbounded or bound == math.inf:
            raise InputError("'noncentrality' needs a bounded set. Give a finite bound.")
        if not self._exact:
            raise InputError(
                f"'noncentrality' has {len(self._names)} directions, past the limit of {MAX_EXACT_DIRECTIONS} "
                "for the maximum norm. j_test reports an upper bound there. Use fewer directions, or p=1 or p=2."
            )
        return self._problem(bound).formulation(None, None, " ".join([description, *self.notes]))

    def _problem(self, bound: float) -> Problem:
        K = self._A.T @ self._A
        build = functools.partial(noncentrality, K, self._names, self._p, bound)
        special = Special(self._algorithm, functools.partial(_solve, K, self._p))
        # A driver gives no Params, so the special solver falls back on a bound of 1.
        return Problem("noncentrality", build, self._frontier.choice, self._algorithm, [special])

    def _enclose(self, frontier: Convex, log: SolveLog) -> None:
        """Put the least box in place of a user's set. Its centre is one more direction, whose sign is immaterial."""
        used, axes = np.flatnonzero(self._A.any(axis=0)), np.eye(len(self._names))
        low = np.array([-frontier.support(-axes[j], log) for j in used])
        high = np.array([frontier.support(axes[j], log) for j in used])
        self._unbounded = bool(np.isinf([low, high]).any())
        if self._unbounded:
            self.notes = ("The set is unbounded, so the test cannot reject it.",)
            return
        self._A = np.column_stack([self._A[:, used] * (high - low) / 2, self._A[:, used] @ (high + low) / 2])
        self._names = [self._names[j] for j in used]
        centre = "_centre"
        while centre in self._names:
            centre = "_" + centre
        self._names.append(centre)
        self.notes = (
            "The noncentrality is the largest over the least box that holds the set, which is exact if the set is "
            f"a box. Otherwise it is an upper bound. {_CONSERVATIVE}",
        )


def _solve(K: Array, p: float, params: Mapping[str, Any]) -> Solution:
    if p == math.inf:
        value, signs = _best_corner(K)
        arrays = {"differ": (signs[:, None] != signs)[np.triu_indices(len(K), 1)].astype(float)}
    else:
        values = K.diagonal() if p == 1 else np.linalg.eigvalsh(K)
        value, arrays = float(values.max()), {"share": (np.arange(len(K)) == values.argmax()).astype(float)}
    return Solution("optimal", float(params.get("bound", 1.0)) ** 2 * value, arrays, message="exact")


def _best_corner(K: Array) -> tuple[float, Array]:
    """Try every corner. The signs are split in two halves, so that one matrix product covers all their pairs."""
    half = len(K) // 2
    left, right = _corners(half), _corners(len(K) - half)
    right = right[: len(right) // 2]  # a corner and its opposite are equal
    own_left = ((left @ K[:half, :half]) * left).sum(axis=1)
    own_right = ((right @ K[half:, half:]) * right).sum(axis=1)
    first = np.column_stack([2 * left @ K[:half, half:], own_left, np.ones(len(left))])
    second = np.column_stack([right, np.ones(len(right)), own_right]).T.copy()
    # 64 rows at a time keep the product in the cache.
    best = np.concatenate([(first[at : at + 64] @ second).max(axis=1) for at in range(0, len(first), 64)])
    row = int(best.argmax())
    return float(best[row]), np.concatenate([left[row], right[(first[row] @ second).argmax()]])


def _corners(size: int) -> Array:
    return 1.0 - 2 * ((np.arange(2**size)[:, None] >> np.arange(size)) & 1)


def upper_bound(K: Array) -> float:
    """A bound on the largest s'Ks over signs s, within about pi / 2 of it.

    For any positive y, s'Ks is at most sum(y) times the largest eigenvalue of K scaled by y. So the search for a
    good y, an ascent on the semidefinite relaxation, need not converge for the bound to hold.
    """
    K = K[np.ix_(K.diagonal() > 0, K.diagonal() > 0)]
    vectors = np.random.default_rng(0).normal(size=(len(K), math.isqrt(2 * len(K)) + 1))
    for _ in range(_ASCENTS):
        vectors = K @ vectors
        y = np.linalg.norm(vectors, axis=1)
        vectors /= y[:, None]
    largest = np.linalg.eigvalsh(K / np.sqrt(np.outer(y, y)))[-1]
    return float(min(y.sum() * largest, np.abs(K).sum()))
