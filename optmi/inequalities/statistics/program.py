"""The QLR statistic of each draw, by the solver that the user chose for the formulation ``qlr``."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optmi.formulations.qlr import qlr
from optmi.inequalities.statistics import pivoting
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

NAME, SPECIAL = "qlr", "pivoting"


class QLRProgram:
    """One model serves every selection of the moments: those left out have t = inf, which drops their rows."""

    def __init__(self, names: Sequence[str], equalities: int, solvers: SolverChoice | None = None) -> None:
        self._size, self._equalities, split = len(names), equalities, len(names) - equalities
        self._problem = Problem(
            NAME,
            functools.partial(qlr, names[:split], names[split:]),
            solvers or SolverChoice("auto", catalogue.INEQUALITIES),
            auto=SPECIAL,
            specials=[Special(SPECIAL, functools.partial(_by_pivoting, equalities))],
        )

    def __call__(
        self, t: Array, matrices: Array, columns: Rows, log: SolveLog, draws: Rows | None = None
    ) -> Array:
        """The statistic of each column of ``t``, (len(columns), draws).

        Args:
            t: Finite t values.
            matrices: (draws, c, c) positive definite matrices, or (1, c, c) for one that all draws share.
            columns: The moments' positions among the names, with every equality.
            log: Takes the solves.
            draws: The draws' numbers, for a failure's record. By default they count from 0.
        """
        if not t.size:
            return np.zeros(t.shape[1])
        values = np.full(t.shape[1], np.nan)
        if self._problem.special:
            values = np.abs(np.einsum("bj,jb->b", pivoting.multipliers(t.T, matrices, self._equalities), t))
            log.record(NAME, SPECIAL, int(np.isfinite(values).sum()))
        for draw in np.flatnonzero(~np.isfinite(values)):
            params = self._params(t[:, draw], matrices[draw % len(matrices)], columns)
            alone = draws is None and len(values) == 1
            where = "the sample" if alone else f"draw {draw if draws is None else draws[draw]}"
            objective = self._problem.solve(log, params, where=where).objective
            # An interior-point solver stops just short of 0, which would reject against a critical value of 0.
            values[draw] = objective if self._equalities or t[:, draw].min() < 0 else 0.0
        return values

    def formulation(self, t: Array, matrix: Array, description: str) -> Formulation:
        return self._problem.formulation(self._params(t, matrix, np.arange(self._size)), None, description)

    def _params(self, t: Array, matrix: Array, columns: Rows) -> dict[str, Array]:
        padded, root = np.full(self._size, np.inf), np.eye(self._size)
        padded[columns], root[np.ix_(columns, columns)] = t, np.linalg.cholesky(matrix)
        return {"t": padded, "root": root[np.tril_indices(self._size)]}


def _by_pivoting(equalities: int, params: Mapping[str, Any]) -> Solution:
    t = np.ravel(params["t"]).astype(float)
    root = np.zeros((len(t), len(t)))
    root[np.tril_indices(len(t))] = np.ravel(params["root"])
    kept = ~np.isposinf(t)
    kept[len(t) - equalities :] = True
    found = pivoting.multipliers(t[None, kept], (root[kept] @ root[kept].T)[None], equalities)[0]
    if not np.isfinite(found).all():
        return Solution("limit", message="the pivots did not finish")
    residual = -found @ root[kept]
    return Solution("optimal", float(residual @ residual), {"residual": residual}, violation=0.0)
