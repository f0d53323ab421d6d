"""The methods by name, and which options each has theory for."""

from typing import Any

from optmi.errors import InputError
from optmi.inequalities import statistics
from optmi.inequalities.methods.base import Method, Setting
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.many import EB2S, SN, SN2S
from optmi.inequalities.methods.rms import PA, RMS
from optmi.inequalities.rms import selection
from optmi.inequalities.sample.preliminary import Preliminary
from optmi.inputs import checks
from optmi.inputs.limits import MAX_CORRELATED

ROBUST = ("spur2", "spur1")  # the fit builds these itself, since they need its searches
MANY = ("sn", "sn2s", "eb2s")
CLASSES: dict[str, type[Method]] = {"gms": GMS, "rms": RMS, "pa": PA, "sn": SN, "sn2s": SN2S, "eb2s": EB2S}
NAMES = (*ROBUST, *CLASSES)


def statistic_for(method: str, statistic: Any) -> str:
    """The statistic that a method uses, given the user's choice or None."""
    if statistic is None:
        return "max" if method in MANY else "qlr" if method in ("rms", "pa") else "mmm"
    checks.choice("statistic", statistic, statistics.NAMES)
    if method in MANY and statistic != "max":
        raise InputError(
            f"The critical value of {method} is for the largest t value, not for {statistic!r}. "
            "Leave statistic out, or use method='gms'."
        )
    return str(statistic)


def check(method: str, setting: Setting) -> None:
    """Refuse a combination that has no theory behind it, with the reason."""
    sample = setting.sample
    if method in ("gms", "rms"):
        selection.check(setting.selection, sample.inequalities)
    elif setting.selection != "t":
        reason = "selects no moments" if method in ("pa", "sn") else "has theory for its own selection only"
        raise InputError(
            f"{method} {reason}. Leave selection out, or use method='gms' or 'rms' for another rule."
        )
    if method in MANY and sample.units.kind == "block":
        raise InputError(
            f"The theory of {method} is for independent rows or clusters, so it takes neither blocks nor a HAC "
            "variance. For a time series use method='gms', 'rms' or 'pa'."
        )
    if method in MANY and isinstance(sample, Preliminary):
        raise InputError(
            f"The theory of {method} does not allow for the error of a preliminary estimate. "
            "With preliminary=, use method='gms', 'rms' or 'pa'."
        )
    if method in ROBUST and setting.statistic == "qlr" and sample.equalities:
        raise InputError(
            f"{method} takes the equality {checks.listing(sample.function.names[sample.inequalities :])} as two "
            "inequalities, which are collinear, so 'qlr' cannot invert their correlations. Use statistic='aqlr'."
        )
    if (method == "rms" or setting.statistic in ("qlr", "aqlr")) and sample.declared > MAX_CORRELATED:
        raise InputError(
            f"{sample.declared:,} moments are past the limit of {MAX_CORRELATED} for a test that forms their "
            "correlation matrix. Use method='eb2s' or 'sn2s', or 'gms' with statistic='max' or 'mmm'."
        )
