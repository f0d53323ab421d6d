"""Finite-sample inference in incomplete models by optimal transport (Li and Henry, 2026).

Start at ``model``, which declares a model, and ``fit``, which answers the questions. Each folder uses those above it:

- ``declaration``: the observations, the latent distribution and the user's functions, checked.
- ``solving``: a transport problem as arrays, and what solves it.
- ``outcomes``: the costs of a model at one theta, for continuous or finitely many outcomes.
- ``critical``: the Monte Carlo test, which compares the statistic with each draw's worst case.
"""

from optmi.transport.fit import IncompleteFit
from optmi.transport.model import IncompleteModel
from optmi.transport.plan import TransportPlan

__all__ = ["IncompleteFit", "IncompleteModel", "TransportPlan"]
