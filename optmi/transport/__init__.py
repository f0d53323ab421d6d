"""Finite-sample inference in incomplete models by optimal transport (Li and Henry, 2026)."""

from optmi.transport.fit import IncompleteFit
from optmi.transport.model import IncompleteModel
from optmi.transport.plan import TransportPlan

__all__ = ["IncompleteFit", "IncompleteModel", "TransportPlan"]
