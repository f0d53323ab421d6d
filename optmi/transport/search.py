"""Inverting the test: a scan with refinement for one or two parameters, and rays for more (section 5.4)."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box, Target, target_value
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.results.projection import End, Projection
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.solvers.log import SolveLog
from optmi.transport import moves
from optmi.transport.oracle import Oracle, Probe, Trail, Verdict

GRID = {1: 33, 2: 11}
PRECISION = 1e-4  # of the set's width, for one parameter
AGREEMENT = 0.02  # of an interval's width
_DESCENTS = 4

Reached = dict[tuple[str, float], float]  # by target and sign, what a search from the centre reached


@dataclass(frozen=True)
class Effort:
    """The options of ``project``."""

    grid: int | None
    rays: int
    rounds: int
    start: tuple[float, ...] | None


def check_targets(box: Box, targets: Named[Target]) -> None:
    """Find a faulty target before the search, not after it."""
    for label, target in targets.items():
        target_value(label, target, box.theta(box.spread(2)[1]))


def project(
    oracle: Oracle, effort: Effort, workers: Workers, alpha: float, notes: tuple[str, ...], counts: Named[int],
    log: SolveLog,
) -> Projection:  # fmt: skip
    trail, box = Trail(oracle, workers, log), oracle.box
    given = np.array([] if effort.start is None else [(effort.start - box.lower) / box.width])
    trail.test(given if trail.dim else np.empty((1, 0)), "start")
    reached: Reached = {}
    if trail.dim == 1:
        _scan_line(trail, effort.grid or GRID[1])
    elif trail.dim == 2:
        reached = _scan_plane(trail, effort.grid or GRID[2])
    elif trail.dim:
        reached = _rays(trail, effort, list(given))
        notes += ("The ray search takes the set to be connected, and finds its ends from inside.",)
    verdicts, method = trail.verdicts, oracle.procedure.declared.method
    if trail.dim and all(np.isinf(each.statistic) for each in verdicts):
        row = oracle.procedure.costs(oracle.theta(verdicts[0].at)).unexplained()
        raise InputError(
            "At every theta tried, the data has an outcome that the model can never produce, such as that of row "
            f"{oracle.procedure.declared.sample.labels[row or 0]!r}. Correct the row, or widen the ranges."
        )
    ends = {label: _ends(trail, label, reached) for label in oracle.targets}
    region = None
    if trail.dim in (1, 2):
        points, accepted = zip(*((oracle.point(each.at), each.accepted) for each in verdicts))
        region = Region(f"{method} {percent(alpha)}", box.free, np.array(points), np.array(accepted))
    counts = Named({**counts, "thetas tested": len(verdicts)}, "count")
    return Projection(method, alpha, ends, region, notes, counts, trail.log)


def _scan_line(trail: Trail, size: int) -> None:
    _scan(trail, np.zeros(1), np.ones(1), size)
    _bisect_changes(trail, 0.05)
    if len(trail.accepted) and 0 < np.ptp(trail.accepted) < 0.25:  # a small set gets a grid of its own
        _scan(trail, *_around(trail.accepted), size // 2 + 1)
    _bisect_changes(trail, PRECISION)
    if not len(trail.accepted):
        return
    # A target that is not monotone is extreme inside a piece of the set.
    line = sorted(trail.verdicts, key=lambda each: each.at[0])
    inner = [np.linspace(a.at, b.at, 65) for a, b in itertools.pairwise(line) if a.accepted and b.accepted]
    candidates = np.concatenate([trail.accepted, *(each[1:-1] for each in inner)])
    values = [[trail.oracle.target(label, at) for at in candidates] for label in trail.oracle.targets]
    trail.test(candidates[np.concatenate([np.argmin(values, axis=1), np.argmax(values, axis=1)])], "targets")


def _bisect_changes(trail: Trail, precision: float) -> None:
    line, items = sorted(trail.verdicts, key=lambda each: each.at[0]), []
    for left, right in itertools.pairwise(line):
        if left.accepted != right.accepted:
            inside, outside = (left.at, right.at) if left.accepted else (right.at, left.at)
            farthest = max(trail.accepted, key=lambda at: abs(at - inside)[0])
            items.append((inside, outside, farthest, precision))
    trail.run(moves.bisect, items, "ends")


def _scan_plane(trail: Trail, size: int) -> Reached:
    _scan(trail, np.zeros(2), np.ones(2), size)
    if not len(trail.accepted):
        return {}
    if len(trail.accepted) < 10:
        _axes(trail, _centre(trail), 1 / size)
    reached = _extend(trail, from_centre=True)
    _scan(trail, *_around(trail.accepted), size + 2)
    _extend(trail, from_centre=False)
    return reached


def _scan(trail: Trail, low: Array, high: Array, size: int) -> None:
    """Test a grid, then descend from the rejected points where the statistic has a local minimum."""
    axes = [np.linspace(a, b, size) for a, b in zip(low, high)]
    verdicts = trail.test(np.array(list(itertools.product(*axes))), "scan")
    statistics = np.reshape([each.statistic for each in verdicts], (size,) * trail.dim)
    lowest = (statistics <= minimum_filter(statistics, size=3, mode="nearest")).ravel()
    hollows = [each for each, least in zip(verdicts, lowest) if least and not each.accepted]
    step = max(float((high - low).max()) / size / 2, 1e-12)
    _descend(trail, [each.at for each in _least(hollows)], step)


def _least(verdicts: list[Verdict]) -> list[Verdict]:
    return sorted((v for v in verdicts if np.isfinite(v.statistic)), key=lambda v: v.statistic)[:_DESCENTS]


def _descend(trail: Trail, starts: list[Array], step: float) -> None:
    trail.run(moves.descend, [(at, step, not len(trail.accepted)) for at in starts], "search")


def _around(points: Array) -> tuple[Array, Array]:
    margin = 0.15 * np.ptp(points, axis=0)
    return np.maximum(points.min(axis=0) - margin, 0), np.minimum(points.max(axis=0) + margin, 1)


def _rays(trail: Trail, effort: Effort, given: list[Array]) -> Reached:
    box = trail.oracle.box
    spread = (box.spread(40 * trail.dim) - box.lower) / box.width
    statistics = trail.run(Probe.statistic, [(at,) for at in spread], "starts")
    _descend(trail, [*given, *spread[np.argsort(statistics, kind="stable")[:_DESCENTS]]], 0.1)
    if not len(trail.accepted):
        return {}
    _axes(trail, _centre(trail), 0.1)
    reached = _extend(trail, from_centre=True)
    for at in range(effort.rounds):
        stream, accepted = generator(trail.oracle.procedure.draws.seed, "rays", at), trail.accepted
        # Directions follow the shape of the set so far, so that a parameter's units do not matter.
        mixtures = stream.standard_normal((effort.rays, len(accepted))) / np.sqrt(len(accepted))
        noise = 0.1 * _scale(trail) * stream.standard_normal((effort.rays, trail.dim))
        origins = accepted[stream.integers(len(accepted), size=effort.rays)]
        throughs = origins + (mixtures @ (accepted - accepted.mean(axis=0)) + noise) / 2
        trail.run(moves.ray, list(zip(origins, throughs)), f"rays, round {at + 1}")
    _extend(trail, from_centre=False)
    return reached


def _centre(trail: Trail) -> Array:
    """An accepted point well inside the set."""
    accepted = trail.accepted
    mean = accepted.mean(axis=0)
    if trail.test(mean[None], "centre")[0].accepted:
        return mean
    return accepted[np.argmin((((accepted - mean) / _scale(trail)) ** 2).sum(axis=1))]


def _scale(trail: Trail) -> Array:
    return np.maximum(np.ptp(trail.accepted, axis=0), 1e-12)


def _axes(trail: Trail, centre: Array, step: float) -> None:
    """Learn the set's size along each axis, however small a part of the ranges it is."""
    steps = step * np.vstack([np.eye(trail.dim), -np.eye(trail.dim)])
    trail.run(moves.ray, [(centre, centre + each, 40, 1.0, 0.2) for each in steps], "axes")


def _extend(trail: Trail, from_centre: bool) -> Reached:
    centre, scale, accepted = _centre(trail), _scale(trail), trail.accepted
    items = []
    for label, sign in itertools.product(trail.oracle.targets, (-1.0, 1.0)):
        best = accepted[np.argmax([sign * trail.oracle.target(label, at) for at in accepted])]
        items.append((label, sign, centre if from_centre else best, centre, scale))
    return dict(zip((item[:2] for item in items), trail.run(moves.extend, items, "ends")))


def _ends(trail: Trail, label: str, reached: Reached) -> tuple[End, End] | None:
    oracle, accepted = trail.oracle, trail.accepted
    if not len(accepted):
        return None
    values = np.array([oracle.target(label, at) for at in accepted])
    limits = oracle.box.ranges.get(label, ())
    ends = []
    for sign in (-1.0, 1.0):
        at = int(np.argmax(sign * values))
        value = float(values[at])
        short = sign * value - reached.get((label, sign), np.inf) > AGREEMENT * np.ptp(values)
        edge = bool(np.isin(accepted[at], (0, 1)).any() and np.ptp(values) > 0)
        ends.append(End(value, oracle.theta(accepted[at]), edge, bool(short and value not in limits)))
    return ends[0], ends[1]
