"""Inference in econometric models that may be partially identified, incomplete or misspecified."""

import importlib
from typing import TYPE_CHECKING, Any

from optmi.errors import InputError, OptmiError, OptmiWarning, SolverError

if TYPE_CHECKING:
    from optmi import math as math
    from optmi import models as models
    from optmi.results.projection import Projection as Projection
    from optmi.results.projection import plot_intervals as plot_intervals
    from optmi.results.tests import TestResult as TestResult
    from optmi.solvers.choice import Solver as Solver
    from optmi.solvers.formulation import Formulation as Formulation
    from optmi.solvers.formulation import compare_solvers as compare_solvers
    from optmi.solvers.protocol import Backend as Backend
    from optmi.solvers.protocol import Solution as Solution

__version__ = "0.1.0"

# Each name is imported on first use: Pyomo, SciPy and pandas together take over a second to load.
_HOMES = {
    "GMM": "gmm",
    "IncompleteFit": "transport",
    "IncompleteModel": "transport",
    "TransportPlan": "transport",
    "MomentInequalities": "inequalities",
    "AsymptoticTest": "inequalities.asymptotic",
    "NormBall": "sensitivity",
    "Sensitivity": "sensitivity",
    "BiasVariancePath": "sensitivity",
    "BoundCurve": "sensitivity",
    "BoundTest": "sensitivity",
    "ConvexSet": "sensitivity",
    "CressieReadBall": "sensitivity",
    "Efficiency": "sensitivity",
    "RobustInterval": "sensitivity",
    "SetComparison": "sensitivity",
    "invalid_instruments": "sensitivity",
    "omitted_variables": "sensitivity",
    "Backend": "solvers.protocol",
    "Formulation": "solvers.formulation",
    "Projection": "results.projection",
    "Solution": "solvers.protocol",
    "Solver": "solvers.choice",
    "TestResult": "results.tests",
    "compare_solvers": "solvers.formulation",
    "plot_intervals": "results.projection",
}
__all__ = ["InputError", "OptmiError", "OptmiWarning", "SolverError", "math", "models"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("math", "models"):
        return importlib.import_module(f"optmi.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"optmi.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'optmi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
