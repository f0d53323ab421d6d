"""Inference in econometric models that may be partially identified, incomplete or misspecified.

Declare a model, call its ``fit``, and ask the fit questions. ``help`` on each of these has an example.

- ``MomentInequalities``: tests and intervals from moment inequalities, which may be misspecified.
- ``LinearInequalities``: the same for one parameter among many that enter linearly. It needs no ``fit``.
- ``GMM``: estimates, standard errors and a bootstrap that hold though the J test rejects.
- ``Sensitivity``: the best interval when moment conditions hold only approximately. It needs no ``fit``.
- ``IncompleteModel``: finite-sample tests of a model that predicts a set of outcomes.

``optmi.models`` has ready-made models, such as ``event_study``. ``optmi.math`` has normal probabilities for moment
functions.
"""

import importlib
from typing import TYPE_CHECKING, Any

from optmi.errors import InputError, OptmiError, OptmiWarning, SolverError

if TYPE_CHECKING:
    from optmi import math as math
    from optmi import models as models
    from optmi.gmm import GMM as GMM
    from optmi.gmm import GMMBootstrap as GMMBootstrap
    from optmi.gmm import GMMFit as GMMFit
    from optmi.gmm import GMMTest as GMMTest
    from optmi.gmm.table import compare_fits as compare_fits
    from optmi.inequalities import InequalityFit as InequalityFit
    from optmi.inequalities import Misspecification as Misspecification
    from optmi.inequalities import MomentInequalities as MomentInequalities
    from optmi.inequalities.rms.asymptotic import AsymptoticTest as AsymptoticTest
    from optmi.inputs.vectors import Vector as Vector
    from optmi.linear.events.curve import EventStudyCurve as EventStudyCurve
    from optmi.linear.events.study import EventStudy as EventStudy
    from optmi.linear.model import LinearInequalities as LinearInequalities
    from optmi.results.projection import Projection as Projection
    from optmi.results.projection import plot_intervals as plot_intervals
    from optmi.results.region import Region as Region
    from optmi.results.summary import Summary as Summary
    from optmi.results.tests import TestResult as TestResult
    from optmi.sensitivity import BiasVariancePath as BiasVariancePath
    from optmi.sensitivity import BoundCurve as BoundCurve
    from optmi.sensitivity import BoundTest as BoundTest
    from optmi.sensitivity import ConvexSet as ConvexSet
    from optmi.sensitivity import CressieReadBall as CressieReadBall
    from optmi.sensitivity import Efficiency as Efficiency
    from optmi.sensitivity import NormBall as NormBall
    from optmi.sensitivity import RobustInterval as RobustInterval
    from optmi.sensitivity import Sensitivity as Sensitivity
    from optmi.sensitivity import SetComparison as SetComparison
    from optmi.sensitivity import invalid_instruments as invalid_instruments
    from optmi.sensitivity import omitted_variables as omitted_variables
    from optmi.solvers.choice import Solver as Solver
    from optmi.solvers.formulation import Formulation as Formulation
    from optmi.solvers.formulation import compare_solvers as compare_solvers
    from optmi.solvers.log import SolveLog as SolveLog
    from optmi.solvers.protocol import Backend as Backend
    from optmi.solvers.protocol import Solution as Solution
    from optmi.transport import IncompleteFit as IncompleteFit
    from optmi.transport import IncompleteModel as IncompleteModel
    from optmi.transport import TransportPlan as TransportPlan

__version__ = "0.1.0"

# Each name is imported on first use: Pyomo, SciPy and pandas together take over a second to load.
_HOMES = {
    "GMM": "gmm",
    "GMMBootstrap": "gmm",
    "GMMFit": "gmm",
    "GMMTest": "gmm",
    "compare_fits": "gmm.table",
    "Vector": "inputs.vectors",
    "InequalityFit": "inequalities",
    "Misspecification": "inequalities",
    "MomentInequalities": "inequalities",
    "AsymptoticTest": "inequalities.rms.asymptotic",
    "LinearInequalities": "linear.model",
    "EventStudy": "linear.events.study",
    "EventStudyCurve": "linear.events.curve",
    "Projection": "results.projection",
    "plot_intervals": "results.projection",
    "Region": "results.region",
    "Summary": "results.summary",
    "TestResult": "results.tests",
    "BiasVariancePath": "sensitivity",
    "BoundCurve": "sensitivity",
    "BoundTest": "sensitivity",
    "ConvexSet": "sensitivity",
    "CressieReadBall": "sensitivity",
    "Efficiency": "sensitivity",
    "NormBall": "sensitivity",
    "RobustInterval": "sensitivity",
    "Sensitivity": "sensitivity",
    "SetComparison": "sensitivity",
    "invalid_instruments": "sensitivity",
    "omitted_variables": "sensitivity",
    "Solver": "solvers.choice",
    "Formulation": "solvers.formulation",
    "compare_solvers": "solvers.formulation",
    "SolveLog": "solvers.log",
    "Backend": "solvers.protocol",
    "Solution": "solvers.protocol",
    "IncompleteFit": "transport",
    "IncompleteModel": "transport",
    "TransportPlan": "transport",
}
__all__ = ["InputError", "OptmiError", "OptmiWarning", "SolverError", "math", "models"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("math", "models"):
        return _load(name)
    if name in _HOMES:
        return getattr(_load(_HOMES[name]), name)
    raise AttributeError(f"module 'optmi' has no attribute {name!r}")


def _load(module: str) -> Any:
    """Import a module. Pyomo's import settles multiprocessing's start method, which is the user's to choose."""
    import multiprocessing

    undecided = multiprocessing.get_start_method(allow_none=True) is None
    loaded = importlib.import_module(f"optmi.{module}")
    if undecided:
        multiprocessing.set_start_method(None, force=True)
    return loaded


def __dir__() -> list[str]:
    return sorted(__all__)
