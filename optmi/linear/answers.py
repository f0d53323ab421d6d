"""Results for a union of polyhedra. A value is rejected only if each of them rejects it, at the full level."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmi import progress
from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.limits import MAX_VERTICES
from optmi.inputs.named import Named
from optmi.linear.geometry.lines import Span
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.methods.base import Method
from optmi.linear.methods.registry import METHODS
from optmi.linear.polyhedron import Polyhedron
from optmi.results.projection import End, Projection
from optmi.results.region import Region
from optmi.results.summary import Summary, figure
from optmi.results.tests import Reference, TestResult
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

_STATISTICS = {"profiled-max": ("conditional", "eta"), "profiled-qlr": ("cc", "T")}
_ANY_LEVEL = 0.05  # a statistic does not depend on it


@dataclass(frozen=True, repr=False, eq=False)
class WholeRegion(Region):
    """A set that is known on the whole line. Its points are the ends of its pieces, and one inside each gap."""

    def summary(self) -> Summary:
        """The set's pieces."""
        said = (
            "The test accepts these values, and no others."
            if self.pieces
            else "The test rejects every value."
        )
        return Summary(f"Confidence set, {self.label}", [said, self._table(self.pieces)])


def level(alpha: Any) -> float:
    """Check a level. From one half on, these tests would have to reject estimates that meet the null."""
    if checks.level(alpha) >= 0.5:
        raise InputError(f"alpha must be below 0.5, not {alpha!r}. For 95%, use 0.05.")
    return float(alpha)


def value_of(given: Any, name: str) -> float:
    """Check a tested value: a number, or one by name or in a list, as the other families take theta."""
    if isinstance(given, Mapping) and len(given) == 1:
        given = given[checks.choice("parameter", next(iter(given)), [name])]
    elif isinstance(given, list | tuple | np.ndarray) and np.shape(given) == (1,):
        given = given[0]
    return checks.number("value", given)


def test(polyhedra: Sequence[Polyhedron], name: str, value: float, method: str, alpha: float) -> TestResult:
    """The test of the polyhedron that is furthest from rejecting."""
    log = SolveLog()
    methods = [METHODS[method](each, alpha, log) for each in polyhedra]
    verdicts = progress.mapped(lambda each: (each.verdict(value), each.polyhedron.label), methods, "test")
    found, label = max(verdicts, key=lambda pair: (not pair[0].reject, pair[0].pvalue, -pair[0].statistic))
    which = f"The null is a union of {len(polyhedra)} cases. Shown is the one that fits best: {label}."
    notes = (which if len(polyhedra) > 1 else "", found.note, *_notes(methods))
    reference = Reference(found.critical_value, found.pvalue, found.draws)
    theta, said = Named({name: value}), tuple(filter(None, notes))
    return TestResult(
        theta, methods[0].label, alpha, found.statistic, found.reject, reference, said, solves=log
    )


def project(polyhedra: Sequence[Polyhedron], name: str, method: str, alpha: float) -> Projection:
    """The values that any polyhedron accepts."""
    log = SolveLog()
    methods = [METHODS[method](each, alpha, log) for each in polyhedra]
    parts = progress.mapped(lambda each: each.accepted(), methods, "interval")
    found = Pieces.union(parts, min(each.system.unit for each in polyhedra))
    notes = _notes(methods)
    if method == "conditional" and len(found.spans) > 1:
        notes.append(
            "The conditional test accepts slivers however bad the fit. The hybrid drops those that fit worst."
        )
    if found.unsettled:
        notes.append(
            "The test is so near its critical value over some stretches that they were taken in untested."
        )
    return projection(found.spans, name, methods[0].label, alpha, notes, log)


def projection(
    spans: Sequence[Span], name: str, label: str, alpha: float | None, notes: Iterable[str], log: SolveLog
) -> Projection:
    """The result for a set that is known exactly, with notes on its shape."""
    gaps = [(left[1], right[0]) for left, right in itertools.pairwise(spans)]
    points = np.array([*itertools.chain(*spans), *map(np.mean, gaps)]).reshape(-1, 1)
    ends = None
    if spans:
        ends = End(spans[0][0], Named({name: spans[0][0]})), End(spans[-1][1], Named({name: spans[-1][1]}))
    title = Projection(label, alpha, {}).label
    region = WholeRegion(title, (name,), points, np.arange(len(points)) < 2 * len(spans))
    outer = {name: (spans[0][0], spans[-1][1]) if spans else (math.inf, -math.inf)}
    said = (*_shape(spans, gaps), *notes)
    return Projection(label, alpha, {name: ends}, region, said, solves=log, _outer=outer)


def formulation(polyhedron: Polyhedron, program: str, name: str, value: float) -> Formulation:
    """One polyhedron's program at a value, with the statistic that optmi reports for it."""
    method, symbol = _STATISTICS[program]
    statistic = METHODS[method](polyhedron, _ANY_LEVEL, SolveLog()).verdict(value).statistic
    case = f", where {polyhedron.label}" if polyhedron.label else ""
    said = f"The statistic {symbol} at {name} = {value:.10g}{case}, reported as {statistic:.10g}."
    return polyhedron.formulation(program, value, said)


def bracket(span: Span) -> str:
    """An interval in a sentence."""
    return f"[{figure(span[0])}, {figure(span[1])}]"


def _shape(spans: Sequence[Span], gaps: Sequence[Span]) -> list[str]:
    if not spans:
        return ["Every value on the line is rejected, so the estimates contradict the inequalities."]
    notes = []
    open_sides = [side for side, end in (("below", spans[0][0]), ("above", spans[-1][1])) if math.isinf(end)]
    if open_sides:
        notes.append(f"The set is unbounded {' and '.join(open_sides)}.")
    if gaps:
        count = "a gap" if len(gaps) == 1 else f"{len(gaps):,} gaps, the widest"
        start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
        notes.append(
            f"The set has {count} from {figure(start)} to {figure(stop)}. The interval spans it: see .region.pieces."
        )
    return notes


def _notes(methods: Sequence[Method]) -> list[str]:
    notes = [note for each in methods for note in each.notes]
    if (freedom := methods[0].system.freedom) < math.inf:
        notes.append(f"The critical value allows for a variance with {freedom:g} degrees of freedom.")
    if any(each.polyhedron.polytope.gave_up for each in methods):
        notes.append(
            f"Listing the vertices passes the limit of {MAX_VERTICES:,}, so linear programs found them."
        )
    return list(dict.fromkeys(notes))
