"""The sentences that tell a reader how a result came about."""

from collections.abc import Mapping

from optmi.inequalities.index import Index
from optmi.inequalities.method import repairs as repairs
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.events import UNSEEN
from optmi.inputs import checks
from optmi.inputs.named import Named

MOST_NAMES = 40


def counts(found: Mapping[str, int], unfinished: int) -> Named[int]:
    """A result's ``counts``, with the number of draws whose search stopped before it had come to rest."""
    return Named(
        dict(found) | ({"draws with an unfinished search": unfinished} if unfinished else {}), "count"
    )


def notes(sample: Sample, counts: Mapping[str, int]) -> tuple[str, ...]:
    """The data behind a result, and what was dropped or repaired."""
    units, rows = sample.units, sample.function.n
    grouped = {"cluster": f" in {units.count:,} clusters", "block": f" in blocks of {round(rows / units.n)}"}
    moments = f"{sample.inequalities:,} inequalities" + (
        f" and {sample.equalities:,} equalities" if sample.equalities else ""
    )
    found = [f"Based on {rows:,} rows{grouped.get(units.kind, '')} and {moments}."]
    found += [f"{phrase[0].upper()}{phrase[1:]}: {count:,}." for phrase, count in counts.items() if count]
    if not sample.exact:
        found.append(f"The moments are solved numerically, because {sample.reason}.")
    rare = (
        f"These moments rest on few events: {checks.listing(sample.rare, MOST_NAMES)}. Each has the variance of up to "
        f"{UNSEEN} more events added, so that an outcome which was not seen is not taken to be impossible."
    )
    return (rare, " ".join(found)) if sample.rare else (" ".join(found),)


def unfinished_note(count: int, draws: int, what: str, consequence: str) -> tuple[str, ...]:
    """How far the draws whose search did not finish could move a result, if there are any."""
    note = (
        f"In {count:,} of the {draws:,} draws for {what}, the search spent its steps or its solvers failed. Those "
        f"draws are kept, with the least value found. If each were as low as a survey of theta allows, {consequence}. "
        "A higher effort= gives each draw more starts."
    )
    return (note,) if count else ()


def index_notes(index: Index) -> tuple[str, ...]:
    """A warning if the searches for the index disagree."""
    if index.confirmed:
        return ()
    if index.space.blurred(index.point):
        return (
            "The searches disagree: the parameters are so nearly collinear that rounding hides differences of fit. "
            "Centre the regressors, such as calendar years.",
        )
    if not index.complete:
        return (
            "The searches disagree: the moments have more separate minima than were searched, so a lower index or "
            "a wider interval may exist. Narrower ranges for the parameters help.",
        )
    return (
        f"The searches disagree: no two of {index.starts} starts confirmed the best fit, so a better one may exist. "
        "Narrower ranges for the parameters help, and so does fit(effort=4).",
    )
