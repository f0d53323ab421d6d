"""Inverting the test: a scan with refinement for one or two parameters, and rays for more (section 5.4)."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box, Target, evenly_spread, target_value
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.results.projection import End, Projection
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog
from optmi.transport import descent, geometry, moves
from optmi.transport.critical import bounds
from optmi.transport.oracle import Oracle, Probe, Trail

GRID = {1: 33, 2: 11}
PRECISION = 1e-4  # of the set's width, for one parameter
AGREEMENT = 0.01  # of an interval's width
_BEYOND = (0.004, 0.2)  # of the set's width: the nearest and the farthest look past a ragged end
_CHALLENGES = {False: 3, True: 20}  # tests in a last look past an end, by whether the edge is ragged
_DESCENTS = 4
_PASSES = 4
_SHRINK = (1, 1, 0.3, 0.1, 1, 1e-2, 1e-4, 1e-6)  # toward zero, of points spread over the ranges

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
    given = np.array([] if effort.start is None else [effort.start]).reshape(-1, trail.dim or 1)
    trail.test(given if trail.dim else np.empty((1, 0)), "start")
    reached: Reached = {}
    if trail.dim == 1:
        _scan_line(trail, effort)
    elif trail.dim == 2:
        reached = _scan_plane(trail, effort)
    elif trail.dim:
        reached = _rays(trail, effort)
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
            f"{oracle.procedure.declared.sample.labels[row or 0]!r}. Correct the row, or pass start= with a "
            "theta that explains every row, within the ranges."
        )
    if trail.dim and not len(trail.accepted):
        notes += (
            "A set that is a very small part of the ranges can be missed. If you have an estimate, pass start=.",
        )
    notes += bounds.caution(trail.log)
    ends = {label: _ends(trail, label, reached) for label in oracle.targets}
    region = None
    if trail.dim in (1, 2):
        points, accepted = zip(*((each.at, each.accepted) for each in verdicts))
        region = Region(f"{method} {percent(alpha)}", box.free, np.array(points), np.array(accepted))
    counts = Named({**counts, "thetas tested": len(verdicts)}, "count")
    return Projection(method, alpha, ends, region, notes, counts, trail.log)


def _scan_line(trail: Trail, effort: Effort) -> None:
    box, size = trail.oracle.box, effort.grid or GRID[1]
    _scan(trail, _grid(box.lower, box.upper, size), _starts(trail, effort, 1))
    _bisect_changes(trail, 0.05)
    if len(trail.accepted) and 0 < np.ptp(trail.accepted) < box.width[0] / 4:  # a small set gets its own grid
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
    box = trail.oracle.box
    offsets, done = np.geomspace(*_BEYOND, count), set[tuple[float, float]]()
    while ends := sorted({(-1.0, trail.accepted.min()), (1.0, trail.accepted.max())} - done):
        done.update(ends)
        points = np.concatenate([end + sign * np.ptp(trail.accepted) * offsets for sign, end in ends])
        if any(
            each.accepted
            for each in trail.test(points[(points > box.lower) & (points < box.upper), None], "beyond")
        ):
            _bisect_changes(trail, PRECISION)


def _bisect_changes(trail: Trail, precision: float) -> None:
    line, items = sorted(trail.verdicts, key=lambda each: each.at[0]), []
    for left, right in itertools.pairwise(line):
        if left.accepted != right.accepted:
            inside, outside = (left.at, right.at) if left.accepted else (right.at, left.at)
            farthest = max(trail.accepted, key=lambda at: abs(at - inside)[0])
            items.append((inside, outside, farthest, precision))
    trail.run(moves.bisect, items, "ends")


def _scan_plane(trail: Trail, effort: Effort) -> Reached:
    box, size = trail.oracle.box, effort.grid or GRID[2]
    _scan(trail, _grid(box.lower, box.upper, size), _starts(trail, effort, 1))
    if not len(trail.accepted):
        return {}
    _measure(trail)
    reached = _refine(trail, lambda: _scan(trail, _around(trail, size + 2)))
    if trail.oracle.ragged:  # specks lie off the set's edge, in directions that its shape does not suggest
        steps = _BEYOND[1] * (2 * evenly_spread(size**2 // 2, 2) - 1)
        _climb(trail, list(reached), steps, (1.0, 0.3))
    return reached


def _rays(trail: Trail, effort: Effort) -> Reached:
    _descend(trail, _starts(trail, effort, _DESCENTS))
    if not len(trail.accepted):
        return {}
    _measure(trail)
    rounds = itertools.count()

    def explore() -> None:
        for at in itertools.islice(rounds, effort.rounds):
            stream, accepted = generator(trail.oracle.procedure.draws.seed, "origins", at), trail.accepted
            origins = accepted[stream.integers(len(accepted), size=effort.rays)]
            throughs = origins + _directions(trail, "rays", at, effort.rays) @ _refit(trail).axes.T / 2
            trail.run(moves.ray, list(zip(origins, throughs)), f"rays, round {at + 1}")

    return _refine(trail, explore)


def _refine(trail: Trail, explore: Callable[[], None]) -> Reached:
    """Reach for each end from the centre, explore the whole set, and go on from the best points while they move."""
    ends = list(itertools.product(trail.oracle.targets, (-1.0, 1.0)))
    reached = _extend(trail, ends, from_centre=True)
    explore()
    moving, ragged = ends, trail.oracle.ragged
    for attempt in range(_PASSES):
        before, size = {end: _best(trail, *end)[1] for end in ends}, np.ptp(trail.accepted, axis=0)
        _extend(trail, moving, from_centre=False)
        steps = _directions(trail, "climb", attempt, 16 if ragged and trail.dim == 2 else 6)
        _climb(trail, moving, steps, (0.4, 0.15, 0.05) if ragged else (0.1,))
        now = {end: _best(trail, *end)[1] for end in ends}
        widths = {end: now[end] + now[end[0], -end[1]] for end in ends}
        if (np.ptp(trail.accepted, axis=0) > 1.3 * size).any():  # the set is larger than it looked
            explore()
        elif not (moving := [end for end in ends if now[end] - before[end] > AGREEMENT / 2 * widths[end]]):
            break
    doubted = [end for end in ends if now[end] - reached[end] > AGREEMENT * widths[end]]
    reached |= {end: max(value, reached[end]) for end, value in _extend(trail, doubted, True).items()}
    _challenge(trail, ends)
    return reached | dict.fromkeys(_sharpen(trail, ends), -np.inf)


def _sharpen(trail: Trail, ends: list[tuple[str, float]]) -> list[tuple[str, float]]:
    """Refine each end on its own scale, and return those that are still moving."""
    box = trail.oracle.box
    inner = [end for end in ends if end[1] * _best(trail, *end)[1] not in box.ranges.get(end[0], ())]
    centre = _centre(trail)
    items = [(*end, _best(trail, *end)[0], centre, trail.frame) for end in inner]
    return [end for end, rests in zip(inner, trail.run(moves.sharpen, items, "ends")) if not rests]


def _challenge(trail: Trail, ends: list[tuple[str, float]]) -> None:
    """A last look past each end. An end that this moves is not one that the searches agreed on."""
    tests, frame = _CHALLENGES[trail.oracle.ragged], _refit(trail)
    for attempt in range(_PASSES):
        best = {end: _best(trail, *end) for end in itertools.product(trail.oracle.targets, (-1.0, 1.0))}
        margins = [AGREEMENT * (best[end][1] + best[end[0], -end[1]][1]) for end in ends]
        steps = _directions(trail, "challenge", attempt, 30 * tests) * np.resize([0.15, 0.4], (30 * tests, 1))
        items = [(*end, best[end][0], frame, steps, margin, tests) for end, margin in zip(ends, margins)]
        trail.run(moves.challenge, items, "beyond")
        ends = [end for end in ends if _best(trail, *end)[1] > best[end][1]]


def _starts(trail: Trail, effort: Effort, count: int) -> list[Array]:
    """The user's start, the point nearest to zero, and the ``count`` of many where the statistic is least.

    In most of a wide box a model's probabilities are 0 or 1, and the statistic is flat. So starts crowd toward 0.
    """
    box = trail.oracle.box
    zero, spread = box.clip(np.zeros(trail.dim)), box.spread(40 * trail.dim)
    spread = zero + np.resize(_SHRINK, len(spread))[:, None] * (spread - zero)
    statistics = trail.run(Probe.statistic, [(at,) for at in spread], "starts")
    given = [] if effort.start is None else [np.array(effort.start)]
    return [*given, zero, *spread[np.argsort(statistics, kind="stable")[:count]]]


def _scan(trail: Trail, grid: Array, starts: Sequence[Array] = ()) -> None:
    """Test a grid, then descend from ``starts`` and from the rejected points where the statistic is locally least."""
    verdicts = trail.test(grid.reshape(-1, trail.dim), "scan")
    statistics = np.reshape([each.statistic for each in verdicts], grid.shape[:-1])
    lowest = (statistics <= minimum_filter(statistics, size=3, mode="nearest")).ravel()
    hollows = {v.at.tobytes(): v for v, least in zip(verdicts, lowest) if least and not v.accepted}
    finite = sorted((v for v in hollows.values() if np.isfinite(v.statistic)), key=lambda v: v.statistic)
    _descend(trail, [*starts, *(each.at for each in finite[:_DESCENTS])])


def _descend(trail: Trail, starts: list[Array]) -> None:
    for thorough in (False, True):
        trail.run(descent.descend, [(at, thorough) for at in starts], "search")
        if len(trail.accepted):
            break


def _grid(low: Array, high: Array, size: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(low, high, size).T, indexing="ij"), axis=-1)


def _around(trail: Trail, size: int) -> Array:
    """A grid along the set so far, and a margin around it."""
    frame = _refit(trail)
    local = frame.local(trail.accepted)
    margin = 0.15 * np.maximum(np.ptp(local, axis=0), 0.1)
    grid = _grid(local.min(axis=0) - margin, local.max(axis=0) + margin, size)
    return frame.move(frame.origin, grid.reshape(-1, trail.dim)).reshape(grid.shape)


def _measure(trail: Trail) -> None:
    """Learn the set's size and slant, however small a part of the ranges it is."""
    centre = min((each for each in trail.verdicts if each.accepted), key=lambda each: each.statistic).at
    trail.frame = trail.run(moves.first_frame, [(centre,)], "shape")[0]
    for _ in range(_PASSES):
        steps = np.vstack([trail.frame.axes.T, -trail.frame.axes.T]) / 2
        if max(trail.run(moves.span, [(centre, step) for step in steps], "axes")) < 4:
            break
        centre = _centre(trail)


def _refit(trail: Trail) -> Frame:
    """The frame of the accepted points so far."""
    trail.frame = geometry.around(trail.accepted, trail.frame)
    return trail.frame


def _directions(trail: Trail, purpose: str, at: int, count: int) -> Array:
    """Random steps in the set's frame, spread about as its points are."""
    return 0.3 * generator(trail.oracle.procedure.draws.seed, purpose, at).standard_normal((count, trail.dim))


def _centre(trail: Trail) -> Array:
    """An accepted point well inside the set."""
    frame = _refit(trail)
    middle = trail.test(frame.origin[None], "centre")[0]
    accepted = trail.accepted
    return middle.at if middle.accepted else accepted[np.argmin((frame.local(accepted) ** 2).sum(axis=1))]


def _best(trail: Trail, label: str, sign: float) -> tuple[Array, float]:
    """The accepted point at which ``sign`` times a target is greatest, and that value."""
    accepted = trail.accepted
    gains = [sign * trail.oracle.target(label, at) for at in accepted]
    return accepted[np.argmax(gains)], max(gains)


def _extend(trail: Trail, ends: list[tuple[str, float]], from_centre: bool) -> Reached:
    centre = _centre(trail)
    items = [(*end, centre if from_centre else _best(trail, *end)[0], centre, trail.frame) for end in ends]
    return dict(zip(ends, trail.run(moves.extend, items, "ends")))


def _climb(trail: Trail, ends: list[tuple[str, float]], steps: Array, sizes: Sequence[float]) -> None:
    frame = _refit(trail)
    trail.run(moves.climb, [(*end, _best(trail, *end)[0], frame, steps, sizes) for end in ends], "ends")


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
        edge = bool((accepted[at] == [oracle.box.lower, oracle.box.upper]).any() and np.ptp(values) > 0)
        ends.append(End(value, oracle.theta(accepted[at]), edge, bool(short and value not in limits)))
    return ends[0], ends[1]
