"""The methods by name, and the user's choice among them."""

from typing import Any

from optmi.errors import InputError
from optmi.inequalities.method import Method
from optmi.inequalities.methods.calibrated import Calibrated, CalibratedProcedure
from optmi.inequalities.methods.eb2s import EB2S
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.pa import PA
from optmi.inequalities.methods.procedure import Procedure, Request
from optmi.inequalities.methods.rcc import RCC
from optmi.inequalities.methods.rms import RMS
from optmi.inequalities.methods.rsw import RSW, RswProcedure
from optmi.inequalities.methods.set_estimate import SetEstimate, SetEstimateProcedure
from optmi.inequalities.methods.sn import SN
from optmi.inequalities.methods.sn2s import SN2S
from optmi.inequalities.methods.spur1 import SPUR1, Spur1Procedure
from optmi.inequalities.methods.spur2 import Spur2Procedure
from optmi.inequalities.rms import selection as rules
from optmi.inequalities.statistics.registry import statistic_named
from optmi.inputs import checks

METHODS: dict[str, tuple[type[Method], type[Procedure]]] = {
    "spur2": (SPUR1, Spur2Procedure),
    "spur1": (SPUR1, Spur1Procedure),
    "gms": (GMS, Procedure),
    "rms": (RMS, Procedure),
    "pa": (PA, Procedure),
    "sn": (SN, Procedure),
    "sn2s": (SN2S, Procedure),
    "eb2s": (EB2S, Procedure),
    "rcc": (RCC, Procedure),
    "rsw": (RSW, RswProcedure),
    "calibrated": (Calibrated, CalibratedProcedure),
}

SET_ESTIMATE = Request(
    "identified_set", SetEstimate, SetEstimateProcedure, statistic_named("max", 2), 0.5, "t", 0.0, None, None
)
SECOND = "gms", "pa", "rms", "sn", "sn2s", "eb2s"  # what SPUR2 may join with SPUR1


def request(
    method: Any = "spur2",
    statistic: Any = None,
    alpha: Any = 0.05,
    selection: Any = "t",
    alpha1: Any = None,
    rho: Any = None,
    terms: Any = 2,
    second: Any = "gms",
) -> Request:
    """The options of ``test`` or ``project``, checked as far as they can be without the data."""
    test, procedure = METHODS[checks.choice("method", method, METHODS)]
    alpha = checks.level(alpha)
    if alpha1 is not None and not procedure.takes_alpha1:
        raise InputError(
            f"alpha1 is the part of the level that spur2 and rsw spend on a first step. {method} has none."
        )
    alpha1 = alpha / 10 if alpha1 is None else checks.level(alpha1, "alpha1")
    if alpha1 >= alpha:
        raise InputError(f"alpha1={alpha1:g} must be below alpha={alpha:g}. A tenth of alpha is usual.")
    if rho is not None and not procedure.takes_rho:
        raise InputError(f"rho bounds the step in calibrated projection. {method} has none.")
    rho = None if rho is None else checks.non_negative("rho", rho)
    selection = rules.fixed(selection)
    statistic = statistic_named(test.usual_statistic if statistic is None else statistic, terms)
    if checks.choice("second", second, SECOND) != "gms" and procedure is not Spur2Procedure:
        raise InputError(f"second is the test that spur2 joins with spur1. {method} has none.")
    other = None if second == "gms" else request(second, alpha=alpha - alpha1)
    return Request(method, test, procedure, statistic, alpha, selection, alpha1, rho, other)
