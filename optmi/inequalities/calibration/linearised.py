"""The moments, the ranges and the constraints as straight lines around one theta."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from optmi.inequalities.sample.opposites import Opposites
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inequalities.space import Space
from optmi.inputs.checks import Array
from optmi.search.sampling import cloud
from optmi.search.stencil import Stencil

CONSERVATISM = 0.01  # the extra coverage that the box on the step may cost, which sets rho
# Thetas near the best fit, and all over the ranges, at which opposite moments must agree.
NEARBY, PROBES = 4, 3
NARROW = 1e-4  # local units: a difference that gives a smooth moment's derivative to 8 digits
# Steps of the space, so about three standard errors. Over less, the slope of a moment with jumps is mostly noise.
WIDE = 10
# Standard errors: a longer step would lose the programs their precision. A limit is conservative.
FARTHEST = 1e5


@dataclass(frozen=True, eq=False)
class Lines:
    """The Params of ``calibration``, but for ``draws``, which has a column for each resample."""

    draws: Array
    gradient: Array
    direction: Array
    low: Array
    high: Array
    room: Array
    slope: Array

    def params(self, draw: int) -> dict[str, Array]:
        shared = {name: each for name, each in vars(self).items() if name != "draws" and each.size}
        return shared | {"draw": self.draws[:, draw]}


class Linearisation:
    """What every theta and every target share. ``rho`` bounds each parameter's step: in its own units if the user gave
    it, and otherwise in those of the frame, so that rescaling a parameter changes nothing."""

    def __init__(self, space: Space, kappa: float, rho: float | None, shrink: bool) -> None:
        self.space, sample = space, space.sample
        self._threshold, self.rate = (0.0, 1 / kappa) if shrink else (kappa, kappa)
        near = cloud(space.frame, space.origin, NEARBY, space.step, 1.0) if space.box.free else ()
        points = map(sample.look, [space.origin, *near, *space.box.probes(PROBES)])
        self.opposites = Opposites.at([at for at in points if at is not None])
        self.rho = usual_rho(len(space.origin), self.opposites.distinct) if rho is None else rho
        self._scale = space.frame.reach if rho is None else np.ones(len(space.origin))
        self._width = NARROW if sample.smooth else WIDE * space.step

    def slackness(self, t: Array) -> Array:
        """phi. By default 0 up to kappa, as in GMS, and then steep but continuous, so that a search can follow."""
        return np.where(self.opposites.equalities, 0.0, self.rate * np.maximum(t - self._threshold, 0.0))

    def units(self, gradient: Array) -> Array:
        """For each parameter, a step that moves no t value by more than 1."""
        return 1 / np.maximum(np.abs(gradient).max(axis=0), 1 / ((self.rho or 1.0) * self._scale))

    def gradients(self, points: Array) -> list[Array]:
        """(moments, parameters) at each point: of the standardised means. It is 0 where a moment is constant."""
        if not points.size:
            return [np.zeros((len(self.space.sample.names), 0))] * len(points)
        return self._everywhere * len(points) if self.space.sample.affine else self._differences(points)

    def lines(
        self,
        at: Snapshot,
        direction: Array,
        longest: Array | float,
        slackness: Array,
        gradient: Array,
        units: Array,
    ) -> Lines:
        """The step is at most ``longest``, in ``units``. Two bounds on one mean that both bind are an equality."""
        space, gradient, brackets = self.space, gradient * units, self.opposites.brackets
        first, second = brackets[(slackness[brackets] == 0).all(axis=1)].T
        gradient[second] = -gradient[first]
        direction = direction * units
        reach = self.rho * self._scale if direction.any() else 0.0
        longest = np.minimum(longest, FARTHEST)
        low, high = (
            np.clip(np.clip(at.root_n * (end - at.point), -reach, reach) / units, -longest, longest)
            for end in (space.box.lower, space.box.upper)
        )
        direction = direction / (np.abs(direction).max(initial=0.0) or 1.0)
        draws = at.studentized + slackness[:, None]
        return Lines(draws, gradient, direction, low, high, *self._constraints(at, units))

    @cached_property
    def _everywhere(self) -> list[Array]:
        return self._differences(self.space.origin[None])

    def _differences(self, points: Array) -> list[Array]:
        stencils = [Stencil(self.space.frame, point, self._width) for point in points]
        means = self.space.sample.means(np.concatenate([stencil.points for stencil in stencils]))
        varying = np.split(np.where(np.abs(means) < CERTAIN, means, np.nan), len(points))
        return [stencil.slope(values) for stencil, values in zip(stencils, varying)]

    def _constraints(self, at: Snapshot, units: Array) -> tuple[Array, Array]:
        """Each one's room and slope, on the scale of the step."""
        constraints = self.space.constraints
        if constraints is None or not at.point.size:
            return np.zeros(0), np.zeros((0, len(units)))
        stencil = Stencil(self.space.frame, at.point, NARROW)
        slope = stencil.slope([constraints(point) for point in stencil.points]) * units
        size = np.abs(slope).max(axis=1)
        size[size == 0] = 1.0
        room = np.clip(np.nan_to_num(at.root_n * constraints(at.point) / size), 0.0, FARTHEST)
        return room, slope / size[:, None]


def usual_rho(parameters: int, moments: int) -> float:
    """It solves (2 Phi(rho) - 1)^d = 1 - 0.01 / choose(J, d). With fewer moments than parameters, that count is 1."""
    share = CONSERVATISM / max(math.comb(moments, parameters), 1)
    return float(-special.ndtri(-math.expm1(math.log1p(-share) / max(parameters, 1)) / 2))
