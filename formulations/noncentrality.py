"""The J test's largest noncentrality: Armstrong and Kolesár (2019), appendix B.

    max  gamma' K gamma   subject to   ||gamma||_p <= bound,   with   K = B' Sigma^(-1/2) R Sigma^(-1/2) B

That maximises a convex function, where a local solver can stop too low. So each norm is written as a linear
program with the same value, whose optimum is global.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.formulations.whitened import Array, combination, scaled


def noncentrality(K: Array, directions: Sequence[str], p: float, bound: float) -> Any:
    """An LP for p of 1 or 2, and a MILP for the maximum norm."""
    m = pyo.ConcreteModel("noncentrality")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.bound = pyo.Param(initialize=bound, mutable=True)
    unit = float(K.diagonal().max()) or 1.0
    if p == math.inf:
        value = _over_corners(m, K / unit, directions)
    else:
        # The l1 ball's maximum lies at a vertex. The l2 ball's is linear in gamma's squared principal components.
        m.axes = pyo.Set(initialize=directions if p == 1 else range(len(K)))
        m.share = pyo.Var(m.axes, bounds=(0, 1), initialize=0.0)
        m.ball = pyo.Constraint(expr=sum(m.share.values()) == 1)
        value = combination((K.diagonal() if p == 1 else np.linalg.eigvalsh(K)) / unit, m.share)
    m.noncentrality = pyo.Objective(expr=m.bound**2 * unit * value, sense=pyo.maximize)
    return scaled(m, m.noncentrality, bound**2 * unit or 1.0)


def _over_corners(m: Any, K: Array, directions: Sequence[str]) -> Any:
    """Each gamma is plus or minus the bound, so gamma_i gamma_j is bound^2 (1 - 2 differ[i, j])."""
    m.pairs = pyo.Set(initialize=list(itertools.combinations(directions, 2)), dimen=2)
    m.triples = pyo.Set(initialize=list(itertools.combinations(directions, 3)), dimen=3)
    m.differ = pyo.Var(m.pairs, domain=pyo.Binary, initialize=0)

    def signs_exist(m: Any, i: str, j: str, k: str, odd: int) -> Any:
        """Among three signs, either no pair differs or exactly two do."""
        sides = [m.differ[i, j], m.differ[i, k], m.differ[j, k]]
        return sum(sides) <= 2 if odd == 3 else 2 * sides[odd] <= sum(sides)

    m.triangle = pyo.Constraint(m.triples, range(4), rule=signs_exist)
    return float(K.sum()) - 4 * combination(K[np.triu_indices(len(K), 1)], m.differ)
