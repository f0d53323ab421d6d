"""An event study, from its estimates and their variance."""

from typing import Any

from optmi.inputs import checks
from optmi.linear.events.periods import Periods
from optmi.linear.events.restrictions import RESTRICTIONS
from optmi.linear.events.study import EventStudy
from optmi.linear.polyhedron import Normals


def event_study(
    estimates: Any,
    variance: Any,
    pre_periods: int,
    *,
    periods: Any = None,
    clusters: float | None = None,
    restriction: str = "relative-magnitudes",
    bound: float = 1,
    target: Any = None,
    name: str = "effect",
    draws: int | None = None,
    seed: int = 0,
    solver: Any = "auto",
) -> EventStudy:
    """Inference on a treatment effect when trends may not be parallel: Rambachan and Roth (2023).

    Each estimate is a difference in trends, plus the effect if its period follows treatment. The restriction says how
    far the trend after treatment can depart from what the earlier periods show.

    Args:
        estimates: The event-study coefficients of evenly spaced periods, in order of time. The reference period, the
            last before treatment, is 0 and is left out. Labels must show those periods, unless ``periods`` does. An
            array, or a Series with the default index, is taken as given.
        variance: Their variance matrix. A DataFrame is aligned with a Series of estimates by label.
        pre_periods: How many of the estimates come before the reference period.
        periods: Each label's period, as a number, a date or a pandas period: a mapping, or a list with one for each
            estimate. The estimates are sorted by it, and labels that it does not name are left out.
        clusters: How many clusters the variance was estimated from, so that the tests allow for its noise. If few of
            them are treated, or few are controls, count only those. By default the variance is taken as known.
        restriction: "relative-magnitudes": from the reference period on, no change in the trend exceeds ``bound``
            times the largest before it. "smoothness": the trend's slope changes by at most ``bound`` each period.
        bound: A ratio for relative magnitudes. For smoothness it is in the units of the estimates, and 0 is a linear
            trend.
        target: A weight for each period after the reference. By default the first has it all.
        name: The target's name in results.
        draws: How many the least favourable critical value has. By default 100,000, or 5,000 where each takes a solve.
        seed: Fixes those draws.
        solver: A solver, or a mapping from formulation to solver.

    Returns:
        The study, with ``test``, ``project``, ``curve`` and ``breakdown``. It needs no ``fit``.

    Raises:
        InputError: If shapes or labels disagree, a number is missing, the variance is not symmetric or has a clearly
            negative eigenvalue, the labels do not show evenly spaced periods round one reference, the periods or
            the clusters are too few, or the bound is negative.
        SolverError: If a solver is unknown or not installed.

    Examples:
        Two periods come before the reference and two after. The trend has moved by up to 0.1 a period.

        >>> import numpy as np
        >>> import optmi
        >>> study = optmi.models.event_study([0.05, 0.1, 0.5, 0.6], 0.03**2 * np.eye(4), pre_periods=2, bound=1)
        >>> study.project().conf_int().round(2)
                lower  upper
        effect   0.33   0.67
        >>> round(study.breakdown(), 1)
        3.3
    """
    kind = RESTRICTIONS[checks.choice("restriction", restriction, RESTRICTIONS)]
    bound = checks.non_negative("bound", bound)
    checked = Periods.read(estimates, variance, pre_periods, target, periods, clusters)
    return EventStudy(kind(checked), bound, str(name), Normals(draws, seed), solver)
