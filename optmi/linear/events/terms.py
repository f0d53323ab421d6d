"""From a regression's coefficients to one estimate for each period, less that of the last one before treatment."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.linear.events import fits
from optmi.linear.events.fits import Regression

# A number that stands as a level, as in "t::-2" or "C(t)[T.-2]:d", or ends a name such as "t-2".
_LEVEL = re.compile(r"[-+]?\d+(?:\.\d+)?(?=$|[\]:])")
_CONTRAST = re.compile(r"\[[SDH]\.")  # a formula's sum, difference and Helmert codings
_STATE = (
    "Name them with periods=, as in periods={'before': -2, 'after': 0}. Where cohorts share a period, give each its "
    "period and its weight, as in periods={'early cohort after': (0, 30), ...}."
)
_SHORTFALL = 0.95  # a variance that is expected to show less than this share of the truth is scaled up


def arguments(
    fit: Any, periods: Any, reference: Any, window: Any, first_treated: Any, count_clusters: bool
) -> tuple[dict[str, Any], list[str]]:
    """Those of ``event_study``, and notes on how they were read."""
    found = fits.read(fit)
    reference = None if reference is None else checks.number("reference", reference)
    periods = found.periods if periods is None else periods
    if periods is None or isinstance(periods, str):
        periods = _recognised(found, periods, reference)
    means = _means(periods, found.coefficients.index)
    rows, before = _differences(means, reference, _window(window), first_treated)
    used = rows.any().to_numpy()
    weights, names = rows.loc[:, used], found.coefficients.index[used]
    if coded := [name for name in names if _CONTRAST.search(str(name))]:
        raise InputError(
            f"{checks.listing(coded, 3)} are contrasts, and not differences from one reference period. Refit with "
            "treatment coding, as in C(time, Treatment(-1))."
        )
    variance = np.asarray(found.variance, dtype=float)[np.ix_(used, used)]
    if (lacking := ~(variance.diagonal() > 0)).any():
        raise InputError(
            f"The fit has no standard error for {checks.listing(names[lacking], 4)}, as when a term is collinear or "
            "rests on one cluster. Refit, or leave its period out with window=."
        )
    read = {
        "estimates": weights @ found.coefficients[names],
        "variance": weights.to_numpy() @ variance @ weights.T.to_numpy(),
    }
    notes = [f"The estimates are from {len(names)} coefficients, {names[0]!r} to {names[-1]!r}."]
    clusters, kept = found.noise(rows.to_numpy())
    if not count_clusters:
        clusters, kept = np.inf, 1.0
    if clusters < 4:
        raise InputError(
            f"Some period's estimate rests on about {clusters:.3g} clusters, too few to estimate its variance. "
            "Cluster by unit and not by time, or leave out the periods that few clusters reach with window=."
        )
    if clusters < np.inf:
        notes.append(f"The effective number of clusters is {clusters:.4g}.")
    elif count_clusters:
        notes.append("The fit shows no clusters, so its variance is taken as known.")
    if (share := kept / (1 - 2 / clusters)) < _SHORTFALL:  # the tests allow for two groups' means themselves
        read["variance"] /= share
        notes.append(
            f"The variance is the fit's times {1 / share:.2f}, as residuals understate it where cohorts are small."
        )
    return read | {"pre_periods": before, "clusters": clusters}, notes


def _families(names: Iterable[Any]) -> dict[str, dict[str, float]]:
    """The names that differ in one number, by their pattern. Leads count back from the event, and lags on."""
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for name in names:
        text = re.sub(r"^lag_?(?=\d)", "lead or lag ", re.sub(r"^lead_?(?=\d)", "lead or lag -", str(name)))
        for level in _LEVEL.finditer(text):
            found[f"{text[: level.start()]}{{}}{text[level.end() :]}"][name] = float(level[0])
    return found


def _recognised(fit: Regression, pattern: str | None, reference: float | None) -> dict[str, float]:
    """The one family of names that runs through an event."""
    families = {key: times for key, times in _families(fit.coefficients.index).items() if len(times) > 1}
    if pattern is None:
        spans = {key: (min(times.values()), max(times.values())) for key, times in families.items()}
        likely = [key for key, (low, high) in spans.items() if low < 0 <= high]
        likely = likely or [key for key in families if ":" in key or _gaps(families[key].values())]
        if not fit.absorbs:
            likely = [key for key in likely if not _time_effects(key, families)]
        if len(likely) == 1 and ":" in likely[0]:  # an interaction with time may be a control
            likely += [key for key in families if key != likely[0] and _may_be_events(key, families[key])]
        if len(likely) != 1:
            cause = "can be read in several ways" if likely else "show no event-time terms"
            names = checks.listing(likely or fit.coefficients.index, 6)
            also = f" Or choose a pattern, as in periods={(likely or [*families])[0]!r}." if families else ""
            raise InputError(f"The fit's names {cause}: {names}. {_STATE}{also}")
        pattern = likely[0]
    times = families[checks.choice("pattern of names", pattern, families)]
    low, high = min(times.values()), max(times.values())
    # A level far from all the others, such as -1000, is a code for the units that are never treated.
    near = {
        name: at
        for name, at in _families(fit.dropped)[pattern].items()
        if 2 * low - high <= at <= 2 * high - low
    }
    if lost := [name for name, time in near.items() if time != reference]:
        raise fits.dropped(lost)
    return times


def _may_be_events(pattern: str, times: Mapping[str, float]) -> bool:
    """Whether these are an interaction that skips one period, or the user's dummies that do not count from 0 or 1."""
    if ":" in pattern:
        return len(times) > 2 and len(_gaps(times.values())) == 1
    return not pattern.endswith("]") and (min(times.values()) > 1 or bool(_gaps(times.values())))


def _time_effects(pattern: str, families: Mapping[str, Mapping[str, float]]) -> bool:
    """Whether these are plain dummies, as in "C(time) * treated", and no others could be the time effects.

    Calendar periods are at least half as many as event times. One larger family is that of the units.
    """
    plain = {key: len(each) for key, each in families.items() if key.endswith("]") and ":" not in key}
    if pattern not in plain:
        return False
    own = plain.pop(pattern)
    others = [size for size in plain.values() if 2 * size >= own]
    return len(others) <= any(size > own for size in others)


def _gaps(times: Iterable[float]) -> list[float]:
    """The periods that lie halfway across a step of twice the shortest. Two times alone are two steps apart."""
    known = np.unique(list(times))
    steps = np.diff(known)
    doubled = np.isclose(steps, 2 * steps.min()) if len(steps) > 1 else steps % 2 == 0
    return (known[:-1] + steps / 2)[doubled].tolist()


def _means(periods: Any, names: pd.Index) -> pd.DataFrame:
    """Each period's weights on the coefficients, a row each."""
    if not isinstance(periods, Mapping | pd.Series) or not len(periods):
        raise InputError(
            f"periods must map the names of the event-time coefficients to their periods. {_STATE}"
        )
    cells: dict[float, dict[Any, float]] = defaultdict(dict)
    for name, given in periods.items():
        if name not in names:
            raise checks.unknown("coefficient", name, names)
        time, weight = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
        time = checks.number(f"The period of {name!r}", time)
        cells[time][name] = np.nan if weight is None else checks.positive(f"The weight of {name!r}", weight)
    for time, weights in cells.items():
        if len(weights) > 1 and np.isnan(list(weights.values())).any():
            raise InputError(
                f"{checks.listing(weights, 4)} share the period {time:g}, and lack weights. {_STATE}"
            )
    rows = {time: pd.Series(weights).fillna(1.0) for time, weights in sorted(cells.items())}
    return (
        pd.DataFrame({time: row / row.sum() for time, row in rows.items()})
        .T.reindex(columns=names)
        .fillna(0.0)
    )


def _window(window: Any) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(
            f"window must be the first and the last period to keep, as in (-4, 3), not {window!r}."
        )
    first, last = (checks.number("Each end of window", end, infinite=True) for end in window)
    return first, last


def _differences(
    means: pd.DataFrame, reference: float | None, window: tuple[float, float], first_treated: Any
) -> tuple[pd.DataFrame, int]:
    """Each period's row less that of the last before treatment, and how many come before that one."""
    shown = checks.listing(map(_label, means.index), 20)
    inside = [gap for gap in _gaps(means.index) if window[0] <= gap <= window[1]] or _gaps(means.index)
    if reference is None and len(inside) != 1:
        raise InputError(
            f"The periods do not skip exactly one, as they would the regression's reference: {shown}. If it omitted "
            "its first period, name that with reference=. If it omitted none, name the last before treatment. "
            "If it omitted several, refit."
        )
    omitted = inside[0] if reference is None else reference
    if omitted in means.index and inside:
        raise InputError(
            f"reference={omitted:g} has a coefficient. Name the period that the regression omitted."
        )
    if first_treated is not None:
        start = checks.number("first_treated", first_treated)
    elif omitted < 0 <= means.index[-1]:
        start = 0.0
    elif reference is not None and means.index[0] < reference:
        start = np.nextafter(reference, np.inf)
    else:
        raise InputError(
            f"The periods do not show when treatment began: {shown}, without {omitted:g}. Name the first period of "
            "treatment with first_treated=, or count periods= from it."
        )
    if omitted >= start:
        raise InputError(f"The reference, {omitted:g}, is a period of treatment. Refit with an earlier one.")
    rows = means.reindex(sorted({*means.index, omitted}), fill_value=0.0).loc[window[0] : window[1]]
    before, steps = int((rows.index < start).sum()) - 1, np.diff(rows.index)
    if not 0 < before < len(rows) - 1:
        raise InputError(
            f"There are too few periods: {checks.listing(map(_label, rows.index))}. An event study needs two before "
            "treatment, counting the reference, and one after."
        )
    if not np.allclose(steps, steps[0]):
        raise InputError(
            f"The periods are not evenly spaced: {shown}, without {omitted:g}. Leave out binned ends, and any periods "
            "beyond a gap, with window=."
        )
    return (rows - rows.iloc[before]).drop(rows.index[before]).rename(_label), before


def _label(time: float) -> float:
    return int(time) if float(time).is_integer() else time
