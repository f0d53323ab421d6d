"""Switch off each heuristic of the searches in turn, and see what the bank loses.

From the top of the repository, for all of them or for some:

    python -m benchmarks.heuristics
    python -m benchmarks.heuristics "far moments" leaps

A heuristic earns its place once an end falls short by 0.5% of its width without it, so the quickest models go first
and the run stops there. One that the bank does not need may still save time, or serve a rare kind of model. It then
names a test, which must fail without it.
"""

import argparse
import contextlib
import functools
import io
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pytest

from benchmarks.bank import JOBS, NOTICEABLE, measure, outward


class Heuristic(NamedTuple):
    """``off`` stands in for the function or the constant at ``place``. ``test`` is part of a test's name."""

    place: str
    off: Any
    test: str = ""


def nothing(*given: Any) -> None:
    return None


def none(*given: Any) -> list[Any]:
    return []


SHARED, TRANSPORT = "optmi.search.", "optmi.transport.steps."
ENDS, DRAWS, INDEX = (f"optmi.inequalities.{room}." for room in ("projection", "spur", "index"))

HEURISTICS = {
    "restarts": Heuristic(ENDS + "confidence_set.restart", none),
    "evolution": Heuristic(ENDS + "confidence_set.ConfidenceSet.evolve", nothing),
    "far moments": Heuristic(ENDS + "confidence_set.find_far_moments", none),
    "noisy moments": Heuristic(ENDS + "confidence_set.ConfidenceSet._noisiest", []),
    "switching moments": Heuristic(ENDS + "climb.Climber.switch_moments", nothing),
    "drifting thresholds": Heuristic(ENDS + "critical_model.CriticalModel.drift", {}),
    "near misses": Heuristic(SHARED + "scan.Scan.probe_near_misses", nothing),
    "leaps": Heuristic(SHARED + "inversion.Search.leap", nothing),
    "a look past a line's end": Heuristic(SHARED + "scan.Scan._look_beyond", nothing, "goes_on_past_a_gap"),
    "breeding": Heuristic(DRAWS + "pool.Pool.breed", nothing),
    "a far start": Heuristic(DRAWS + "infimum.CONTENDERS", 0),
    "pilot draws": Heuristic(DRAWS + "infimum.PILOT_DRAWS", 0),
    "idle rows": Heuristic(DRAWS + "branches.IDLE_BY", np.inf),
    "sweeps": Heuristic(INDEX + "starts._sweep", lambda probe, point: point),
    "valleys": Heuristic(
        INDEX + "starts._valleys", none, "every_piece_of_a_periodic or more_pieces_than_starts"
    ),
    "near starts": Heuristic(INDEX + "starts._nearby", none),
    "far starts": Heuristic(INDEX + "starts._farther", none, "a_second_root_far"),
    "evolution of the index": Heuristic(INDEX + "minimum.EVOLUTIONS", (), "no_working_solver_at_all"),
    "climbs": Heuristic(TRANSPORT + "search.TransportSearch._climb", nothing),
    "challenges": Heuristic(TRANSPORT + "search.TransportSearch._challenge", nothing),
    "sharpening": Heuristic(TRANSPORT + "search.TransportSearch._sharpen", nothing, "near_end_of_a_set"),
    "profiles": Heuristic(TRANSPORT + "gauge._profile", lambda probe, gain, best, *rest: best),
    "leaving a plateau": Heuristic(TRANSPORT + "descent._off_plateau", nothing, "between_two_flats"),
}


class Baseline(NamedTuple):
    """A job with every heuristic on: its results, its fit, and the heuristics' functions that it called."""

    found: dict[str, Any]
    fit: Any
    questions: list[dict[str, Any]]
    called: set[str]


@functools.cache
def baseline(job: str) -> Baseline:
    called: set[str] = set()

    def watched(place: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given: called.add(place) or function(*given)

    with contextlib.ExitStack() as stack:
        for place, off, _ in HEURISTICS.values():
            if callable(off):
                stack.enter_context(mock.patch(place, watched(place, pkgutil.resolve_name(place))))
        fit, questions = JOBS[job]()
        if not job.startswith("transport"):  # a proof would make up for what a search loses
            questions = [each | {"prove": False} for each in questions]
        return Baseline(measure(fit, questions), fit, questions, called)


def without(heuristic: Heuristic, job: str) -> dict[str, Any]:
    """The search for the ends is repeated on the draws' infima in hand, unless the heuristic is behind those."""
    _, fit, questions, _ = baseline(job)
    if heuristic.place.startswith((ENDS, SHARED)) and hasattr(fit, "_projections"):
        fit._projections.clear()
    else:
        fit = JOBS[job]()[0]
    with mock.patch(heuristic.place, heuristic.off):
        return measure(fit, questions)


def on_the_bank(heuristic: Heuristic) -> tuple[bool, str]:
    """Whether the bank needs a heuristic, and the evidence."""
    family = [job for job in JOBS if job.startswith("transport") == heuristic.place.startswith(TRANSPORT)]
    jobs = [job for job in family if not callable(heuristic.off) or heuristic.place in baseline(job).called]
    seconds, most = np.zeros(2), 0.0
    for job in sorted(jobs, key=lambda job: baseline(job).found["seconds"]):
        before, after = baseline(job).found, without(heuristic, job)
        most = max(most, -outward(before, after).min())
        if most > NOTICEABLE:
            return True, f"an end of {job} falls short by {most:.1%}"
        seconds += before["seconds"], after["seconds"]
    evidence = f"{len(jobs)} models lose {most:.2%} at most"
    if heuristic.place.startswith((ENDS, SHARED)):  # these were timed on draws already solved
        return False, evidence
    return False, f"{evidence}; {seconds[0]:.0f} s with it, {seconds[1]:.0f} s without"


def in_a_test(heuristic: Heuristic) -> str:
    with mock.patch(heuristic.place, heuristic.off), contextlib.redirect_stdout(io.StringIO()):
        outcome = pytest.main(["-x", "tests/inequalities", "tests/transport", "-k", heuristic.test])
    return f"{heuristic.test} {'fails' if outcome == pytest.ExitCode.TESTS_FAILED else 'does not fail'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=", ".join(HEURISTICS))
    for name in parser.parse_args().names or HEURISTICS:
        heuristic = HEURISTICS[name]
        needed, evidence = on_the_bank(heuristic)
        test = f"; {in_a_test(heuristic)}" if heuristic.test and not needed else ""
        print(f"{name}: {evidence}{test}", flush=True)


if __name__ == "__main__":
    main()
