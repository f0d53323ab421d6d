"""Inverting the test: a scan with refinement for one or two parameters, and rays for more (section 5.4)."""

import itertools
from collections.abc import Callable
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
_BEYOND = (0.004, 0.2)  # of the set's width: the nearest and the farthest look past a ragged end
_DESCENTS = 4
_PASSES = 4
_SQUARE = Box.parse({"across": (0, 1), "up": (0, 1)})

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
    if trail.dim and oracle.ragged:
        notes += (
            "With finitely many outcomes the set's edge is ragged, and a speck beyond it can be missed.",
        )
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
    _scan(trail, _grid(np.zeros(1), np.ones(1), size))
    _bisect_changes(trail, 0.05)
    if len(trail.accepted) and 0 < np.ptp(trail.accepted) < 0.25:  # a small set gets a grid of its own
        _scan(trail, _around(trail, size // 2 + 1))
    _bisect_changes(trail, PRECISION)
    if not len(trail.accepted):
        return
    if trail.oracle.ragged:
        _look_beyond(trail, size // 3 + 1)
    # A target that is not monotone is extreme inside a piece of the set.
    line = sorted(trail.verdicts, key=lambda each: each.at[0])
    inner = [np.linspace(a.at, b.at, 65) for a, b in itertools.pairwise(line) if a.accepted and b.accepted]
    candidates = np.concatenate([trail.accepted, *(each[1:-1] for each in inner)])
    values = [[trail.oracle.target(label, at) for at in candidates] for label in trail.oracle.targets]
    trail.test(candidates[np.concatenate([np.argmin(values, axis=1), np.argmax(values, axis=1)])], "targets")


def _look_beyond(trail: Trail, count: int) -> None:
    """Bisection stops at any change of verdict, and past a ragged edge the test may accept again."""
    offsets, done = np.geomspace(*_BEYOND, count), set[tuple[float, float]]()
    while ends := sorted({(-1.0, trail.accepted.min()), (1.0, trail.accepted.max())} - done):
        done.update(ends)
        points = np.concatenate([end + sign * _scale(trail) * offsets for sign, end in ends])
        if any(each.accepted for each in trail.test(points[(points > 0) & (points < 1), None], "beyond")):
            _bisect_changes(trail, PRECISION)


def _bisect_changes(trail: Trail, precision: float) -> None:
    line, items = sorted(trail.verdicts, key=lambda each: each.at[0]), []
    for left, right in itertools.pairwise(line):
        if left.accepted != right.accepted:
            inside, outside = (left.at, right.at) if left.accepted else (right.at, left.at)
            farthest = max(trail.accepted, key=lambda at: abs(at - inside)[0])
            items.append((inside, outside, farthest, precision))
    trail.run(moves.bisect, items, "ends")


def _scan_plane(trail: Trail, size: int) -> Reached:
    _scan(trail, _grid(np.zeros(2), np.ones(2), size))
    if not len(trail.accepted):
        return {}
    if len(trail.accepted) < 10:
        _axes(trail, _centre(trail), 1 / size)
    reached = _refine(trail, lambda: _scan(trail, _around(trail, size + 2)))
    if (
        trail.oracle.ragged
    ):  # specks of the set lie off its edge, in directions that its shape does not suggest
        steps = _BEYOND[1] * _scale(trail) * (2 * _SQUARE.spread(size**2 // 2) - 1)
        trail.run(
            moves.climb, [(*end, _best(trail, *end)[0], steps, (1.0, 0.3)) for end in reached], "beyond"
        )
    return reached


def _refine(trail: Trail, explore: Callable[[], None]) -> Reached:
    """Reach for each end from the centre, explore the whole set, and go on from the best points while they move."""
    ends = list(itertools.product(trail.oracle.targets, (-1.0, 1.0)))
    reached = _extend(trail, ends, from_centre=True)
    explore()
    moving, ragged = ends, trail.oracle.ragged
    for attempt in range(_PASSES):
        before, size = {end: _best(trail, *end)[1] for end in ends}, _scale(trail)
        _extend(trail, moving, from_centre=False)
        steps = _directions(trail, "climb", attempt, 16 if ragged and trail.dim == 2 else 6)
        sizes = (0.4, 0.15, 0.05) if ragged else (0.1,)
        trail.run(moves.climb, [(*end, _best(trail, *end)[0], steps, sizes) for end in moving], "ends")
        now = {end: _best(trail, *end)[1] for end in ends}
        widths = {end: now[end] + now[end[0], -end[1]] for end in ends}
        if (_scale(trail) > 1.3 * size).any():  # the set is larger than it looked when it was explored
            explore()
        elif not (moving := [end for end in ends if now[end] - before[end] > AGREEMENT / 4 * widths[end]]):
            break
    doubted = [end for end in ends if now[end] - reached[end] > AGREEMENT * widths[end]]
    return reached | {end: max(value, reached[end]) for end, value in _extend(trail, doubted, True).items()}


def _scan(trail: Trail, grid: Array) -> None:
    """Test a grid, then descend from the rejected points where the statistic has a local minimum."""
    points = grid.reshape(-1, trail.dim)
    verdicts = trail.test(points, "scan")
    statistics = np.reshape([each.statistic for each in verdicts], grid.shape[:-1])
    lowest = (statistics <= minimum_filter(statistics, size=3, mode="nearest")).ravel()
    hollows = {v.at.tobytes(): v for v, least in zip(verdicts, lowest) if least and not v.accepted}
    step = max(float(np.ptp(points, axis=0).max()) / len(grid) / 2, 1e-12)
    _descend(trail, [each.at for each in _least(list(hollows.values()))], min(step, 0.5))


def _least(verdicts: list[Verdict]) -> list[Verdict]:
    return sorted((v for v in verdicts if np.isfinite(v.statistic)), key=lambda v: v.statistic)[:_DESCENTS]


def _descend(trail: Trail, starts: list[Array], step: float) -> None:
    trail.run(moves.descend, [(at, step, not len(trail.accepted)) for at in starts], "search")


def _grid(low: Array, high: Array, size: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(low, high, size).T, indexing="ij"), axis=-1)


def _around(trail: Trail, size: int) -> Array:
    """A grid on the set so far and a margin around it, turned to lie along the set if that is thin."""
    mean, scale = trail.accepted.mean(axis=0), _scale(trail)
    centred = (trail.accepted - mean) / scale
    spread, axes = np.linalg.eigh(centred.T @ centred)
    axes = axes if spread[0] < 0.2 * spread[-1] else np.eye(trail.dim)
    along = centred @ axes
    margin = 0.15 * np.ptp(along, axis=0)
    return mean + scale * (_grid(along.min(axis=0) - margin, along.max(axis=0) + margin, size) @ axes.T)


def _rays(trail: Trail, effort: Effort, given: list[Array]) -> Reached:
    box = trail.oracle.box
    # In most of a wide box a model's probabilities are 0 or 1, and the statistic is flat. So starts crowd toward 0.
    zero = np.clip(-box.lower / box.width, 0, 1)
    spread = (box.spread(40 * trail.dim) - box.lower) / box.width
    spread = zero + np.resize([1, 1, 0.3, 0.1], len(spread))[:, None] * (spread - zero)
    statistics = trail.run(Probe.statistic, [(at,) for at in spread], "starts")
    _descend(trail, [*given, *spread[np.argsort(statistics, kind="stable")[:_DESCENTS]]], 0.1)
    if not len(trail.accepted):
        return {}
    _axes(trail, _centre(trail), 0.1)
    rounds = itertools.count()

    def explore() -> None:
        for at in itertools.islice(rounds, effort.rounds):
            stream, accepted = generator(trail.oracle.procedure.draws.seed, "origins", at), trail.accepted
            origins = accepted[stream.integers(len(accepted), size=effort.rays)]
            throughs = origins + _directions(trail, "rays", at, effort.rays) / 2
            trail.run(moves.ray, list(zip(origins, throughs)), f"rays, round {at + 1}")

    return _refine(trail, explore)


def _directions(trail: Trail, purpose: str, at: int, count: int) -> Array:
    """Random steps with the shape of the set so far, so that a parameter's units do not matter."""
    stream, accepted = generator(trail.oracle.procedure.draws.seed, purpose, at), trail.accepted
    root = np.linalg.qr((accepted - accepted.mean(axis=0)) / np.sqrt(len(accepted)), mode="r")
    noise = 0.04 * _scale(trail) * stream.standard_normal((count, trail.dim))
    return stream.standard_normal((count, len(root))) @ root + noise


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


def _best(trail: Trail, label: str, sign: float) -> tuple[Array, float]:
    """The accepted point at which ``sign`` times a target is greatest, and that value."""
    accepted = trail.accepted
    gains = [sign * trail.oracle.target(label, at) for at in accepted]
    return accepted[np.argmax(gains)], max(gains)


def _extend(trail: Trail, ends: list[tuple[str, float]], from_centre: bool) -> Reached:
    centre, scale = _centre(trail), _scale(trail)
    items = [(*end, centre if from_centre else _best(trail, *end)[0], centre, scale) for end in ends]
    return dict(zip(ends, trail.run(moves.extend, items, "ends")))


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
