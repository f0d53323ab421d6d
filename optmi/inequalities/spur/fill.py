"""Points spread through the search set of an A* problem, (5.7) or (4.20) of Andrews and Kwon (2022)."""

import numpy as np

from optmi.inequalities.space.space import Space
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.parameters import evenly_spread
from optmi.resampling.draws import generator
from optmi.search.frame import FAR, Frame

COUNT = {1: 200, 2: 800, 3: 800}  # by the number of parameters: about 200, 30 and 10 along each axis
COUNT_OTHERWISE = 120  # no affordable number fills more dimensions, so these only give starts
COUNT_AFFINE = 200  # at most: each branch is then convex, and any start will do
STEPS, COSTLY_STEPS = 40, 10  # of the random walk, by what the moments cost to evaluate
NOISE = 0.2  # of the set's size, so that the walk can leave the span of the points in hand


def fill(space: Space, least: float, known: Array, minima: Array) -> Array:
    """``known`` and then more points at which no standardised mean is below ``least``.

    Args:
        space: The moments and the constraints.
        least: The edge of the set.
        known: The index's minimiser, and the set's extremes.
        minima: Where the other searches for the index ended.
    """
    box, sample, frame = space.box, space.sample, space.frame
    count = COUNT.get(len(box.free), COUNT_OTHERWISE)
    count = min(count, COUNT_AFFINE) if space.affine else count
    rng = generator(sample.units.resampler.seed, "pool")

    def inside(points: Array) -> Array:
        points = space.allowed(frame.clip(points))
        return points[sample.means(points).min(axis=1, initial=np.inf) >= least]

    between = rng.dirichlet(np.full(len(known), 1 / len(known)), count) @ known
    low, high = frame.local(known).min(axis=0), frame.local(known).max(axis=0)
    spread = frame.move(frame.origin, low + (high - low) * evenly_spread(2 * count, len(low)))
    if (high - low).max() > FAR:  # even steps would pass over the neighbourhood of the data
        known = np.concatenate([known, inside(space.cloud(frame.origin, count))])
    found = inside(np.concatenate([minima, spread[:count], between, spread[count:]]))
    if len(found) >= count:
        return np.concatenate([known, found[:count]])
    # The set is thin or curved. Walk along it in steps of every size, and keep the points that lie far apart.
    found, extent = np.concatenate([known, found]), np.maximum(high - low, space.step)
    for _ in range(STEPS if sample.cheap else COSTLY_STEPS):
        start, a, b = found[rng.integers(len(found), size=(3, count))]
        found = np.concatenate([found, inside(wander(frame, start, a, b, NOISE * extent, rng))])
        found = found[far_apart(frame.local(found) / extent, count)] if len(found) > 2 * count else found
    return np.concatenate([known, found[far_apart(frame.local(found) / extent, count)[1:]]])


def wander(frame: Frame, starts: Array, a: Array, b: Array, noise: Array, rng: np.random.Generator) -> Array:
    """Step from each start along a difference of two points of a set, by a hundredth of it up to the whole."""
    steps = frame.local(a) - frame.local(b) + noise * rng.standard_normal(a.shape)
    return frame.move(starts, 10 ** rng.uniform(-2, 0, (len(starts), 1)) * steps)


def far_apart(points: Array, count: int) -> Rows:
    """The first point, and then each time the one farthest from those chosen."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if not distance.any():
            break
        chosen.append(int(distance.argmax()))
    return np.array(chosen)
