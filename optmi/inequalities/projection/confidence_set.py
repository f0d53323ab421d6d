"""The search for one method's confidence set, with a solver's climbs as its steps."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optmi.inequalities.index.minimum import EVOLVED_PARAMETERS, NEAR
from optmi.inequalities.projection.climb import Outcome, Plan, climb
from optmi.inequalities.projection.far_moments import FarMoment, find_far_moments, toward_far_moments
from optmi.inequalities.projection.restarts import restart, starts_of_round
from optmi.inequalities.projection.test import InequalityTest
from optmi.inequalities.space.space import apart
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.search.inversion import Search
from optmi.search.moves import Leg, evolve_toward
from optmi.search.test import Budget, Side, Verdict
from optmi.search.trail import Probe

ANYWHERE = Side(0, 0)
SEEKS, SEEK_EVOLUTIONS = 6, 3  # of the index's local minima, the best ones from which a first point is sought
SEEK_COOLING = 1.0, 0.4, 0.15  # from a softer selection than a restart's, since the start is outside the set
ANCHOR_WEIGHT = 3  # a separate part of the set is this much likelier than a witness to be a restart's origin
# SPUR1 has many local ends, so two searches that agree are weak evidence. It gets at least so many rounds.
ROUNDS_FOR_SPUR1, FOR_SPUR1 = 3, Budget(confirmations=3)
NOISE_QUANTILE = 0.01  # of the draws, by which the moments are ranked as noisy


class ConfidenceSet(Search[InequalityTest]):
    """The free parameters' ends are always sought, since they show the set's size and give the other ends starts."""

    def __init__(self, test: InequalityTest, workers: Workers) -> None:
        super().__init__(test, workers, FOR_SPUR1 if test.method.relative else Budget())
        self._space, self._probe = test.space, Probe(test, log=self.trail.log)
        self._anchors: list[Array] = []  # accepted points that may lie in separate parts of the set
        self._failed: set[Side] = set()  # the ends toward which the solvers failed

    def seek(self, seeds: Array) -> None:
        """The test may accept points near a local minimum of the index that it rejects."""
        space, accepted = self._space, np.array([each.accepted for each in self.trail.judge(seeds)])
        self._anchors = apart(space.frame, seeds[accepted], 1.0)
        rejected, least = apart(space.frame, seeds[~accepted], space.step), -NEAR - self.test.method.offset
        near = (
            []
            if self.test.convex
            else [point for point in rejected if space.sample.at(point).t.min() > least]
        )
        starts = near if self.trail.found or len(near) > SEEKS else rejected[:SEEKS]
        plans = [Plan(), Plan(SEEK_COOLING)] if self.test.selects else [Plan()]
        legs = map(self._seeking, starts if self.dim <= 2 else starts[:SEEKS])
        for _, outcome in self._climb([(leg, plan) for leg in legs for plan in plans]):
            self._anchors += outcome.found[:1]
        if not self.trail.found and self._ragged(ANYWHERE):
            legs = map(self._seeking, near[:SEEK_EVOLUTIONS])
            items = [(leg, space.frame, leg.start[None], next(self.streams), True) for leg in legs]
            self.trail.add(
                point for found in self.trail.run(evolve_toward, items, "intervals") for point in found
            )

    def reach(self, wanted: Sequence[int]) -> None:
        sides = self.open({*range(self.dim), *wanted, *self.test.axes})
        self._climb([(self.leg(side), Plan()) for side in sides])
        self.evolve([side for side in sides if side in self._failed], self._evolutions)
        if not self.test.convex:
            self.leap(sides)

    def explore(self) -> None:
        if self.dim <= EVOLVED_PARAMETERS and (self._failed or not self.test.convex):
            self.map_out()
            self.scan.probe_near_misses()

    def map_out(self) -> None:
        """Put the witnesses on record, and with one or two parameters scan finely around them."""
        self.trail.record(Verdict(each.point, True, 0.0) for each in self.trail.found)
        if self.trail.found and self.dim <= 2:
            self.scan.refine()

    def rounds(self, wanted: Sequence[int], sides: list[Side], active: list[Side]) -> None:
        if active and self.test.selects:
            leg = self._seeking(self.trail.found[0].point)
            (far,) = self.trail.run(
                find_far_moments, [(leg,)], "intervals", lambda run: [FarMoment(*each) for each in run]
            )
            self._climb(
                [item for side in active for item in toward_far_moments(self._probe, self.leg(side), far)]
            )
        super().rounds(wanted, sides, active)

    def push(self, sides: list[Side], number: int) -> None:
        # For moments that do not trace, a grid and evolution do better than restarts.
        few = not self._space.sample.exact and self.dim <= 2
        starts, anchors = starts_of_round(number, self._noisiest, few), self._anchors[1:] * ANCHOR_WEIGHT
        items = [(leg, self.others(leg, anchors), next(self.streams), starts) for leg in map(self.leg, sides)]
        for side, outcome in self._climb(items, restart):
            if outcome.found:
                self.reached[side].append(max(self.test.gain(side, point) for point in outcome.found))
        self.evolve(
            [side for side in sides if self._ragged(side) and not self.trail.on_box(side)], self._evolutions
        )
        if not self.test.convex:
            self.leap(sides)

    def finish(self, sides: list[Side]) -> None:
        self._climb([(self.leg(side), Plan(polish=True)) for side in sides])

    def take_over(self, earlier: "ConfidenceSet", wanted: Sequence[int]) -> bool:
        """Go on from a search whose test was short of this one, at the ends where it was. Return whether it was."""
        self.trail.add(each.point for each in earlier.trail.found)
        self.trail.log.absorb(earlier.trail.log)
        self.reached, self.streams = earlier.reached, earlier.streams
        self._anchors, self._failed = earlier._anchors, earlier._failed

        def rose(side: Side) -> bool:
            at = self._space.sample.at(self.trail.best(side).point)
            now, before = (each.test.method.compare(at, self.trail.log)[1] for each in (self, earlier))
            return now > before

        risen = list(filter(rose, self.open(wanted)))
        self.rounds(wanted, risen, risen)
        self.finish([side for side in risen if not self.trail.on_box(side)])
        return bool(risen)

    def solved(self, side: Side) -> bool:
        return self.test.convex and side not in self._failed

    def in_doubt(self, side: Side, number: int) -> bool:
        return (self.test.method.relative and number + 1 < ROUNDS_FOR_SPUR1) or super().in_doubt(side, number)

    def confirmed(self, side: Side) -> bool:
        """Searches whose steps were blurred by rounding confirm nothing."""
        blurred = self.dim > 1 and not self.trail.on_box(side) and self._space.blurred(self._space.origin)
        return not blurred and super().confirmed(side)

    def width(self, side: Side) -> float:
        """The interval's width, but no more than suits this end if the other is far out."""
        unit = float(self._units[side.aim])
        distance = abs(self.trail.best(side).values[side.aim] - self.trail.found[0].values[side.aim])
        return float(np.clip(super().width(side), unit * self._least_width, max(2 * distance, FAR * unit)))

    def _climb(
        self, items: Sequence[tuple[Any, ...]], task: Callable[..., list[Outcome]] = climb
    ) -> list[tuple[Side, Outcome]]:
        """Run climbs, or runs of them. Each item begins with its leg."""
        runs = self.trail.run(task, items, "intervals", lambda run: [Outcome(*each) for each in run])
        outcomes = [(item[0].side, outcome) for item, run in zip(items, runs) for outcome in run]
        self.trail.add(point for _, outcome in outcomes for point in outcome.found)
        self._failed.update(side for side, outcome in outcomes if outcome.failed)
        return outcomes

    def _seeking(self, start: Array) -> Leg:
        return Leg(ANYWHERE, start, self.extent(start))

    def _ragged(self, side: Side) -> bool:
        """Whether a search with no derivative is worth its cost."""
        small = self.dim <= EVOLVED_PARAMETERS and not self.test.convex
        return small or side in self._failed or not self._space.sample.exact

    @property
    def _evolutions(self) -> tuple[bool, ...]:
        """With many parameters, only the one around the best point has a chance."""
        return (True, False) if self.dim <= EVOLVED_PARAMETERS else (False,)

    @property
    def _least_width(self) -> float:
        """In local units: about two standard errors."""
        return self.test.scale / 4

    @cached_property
    def _noisiest(self) -> list[int]:
        """For SPUR1, the moments by how far a resample can worsen them."""
        at = self._space.sample.at(self.trail.found[0].point)
        if not self.test.method.relative or at.impossible:
            return []
        return np.argsort(np.quantile(at.resampled_t, NOISE_QUANTILE, axis=1) - at.t, kind="stable").tolist()

    @cached_property
    def _units(self) -> Array:
        """How far one local unit moves each aim."""
        sizes = self.test.targets.sizes(self.test.frame, self.trail.found[0].point, self._least_width)
        return np.concatenate([sizes / self._least_width, np.ones(len(self.test.axes))])
