"""Confidence intervals for an incomplete model. With many parameters it takes the rays of the paper's section 5.4."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import minimum_filter

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import evenly_spread
from optmi.results.projection import End, Projection
from optmi.results.region import Region
from optmi.results.summary import percent
from optmi.search import moves
from optmi.search.frame import Frame
from optmi.search.inversion import Search
from optmi.search.test import Aims, Budget, Side
from optmi.transport.critical import bounds
from optmi.transport.steps import descent, gauge
from optmi.transport.steps.test import TransportTest

# Of the set's size: the nearest and the farthest that a speck is sought past a ragged edge.
SPECKS = 0.004, 0.2
DESCENTS = 4  # from the best starts, and from the deepest hollows of a grid
STARTS = 40  # for each parameter: points at which the statistic is compared
SHRINK = (1, 1, 0.3, 0.1, 1, 1e-2, 1e-4, 1e-6)  # toward zero, of those points in turn
GROWN = 1.3  # a set that has grown by this factor along some parameter is explored again

# A smooth edge needs only a check. A ragged one needs steps of several sizes, which are shares of the set's.
CLIMBS = {False: (0.1,), True: (0.4, 0.15, 0.05)}
DIRECTIONS, DIRECTIONS_IN_A_RAGGED_PLANE = 6, 16
SPECK_CLIMBS = 1.0, 0.3
CHALLENGES = {False: 3, True: 20}  # tests in a last look past an end
# Random steps for each of those tests, and their sizes in turn.
CHALLENGERS, CHALLENGE_SIZES = 30, (0.15, 0.4)


def budget(test: TransportTest, grid: int | None, rays: int, rounds: int) -> Budget:
    """Few points, since a test takes up to a second."""
    line, plane = grid or 33, grid or 11
    return Budget(
        survey={1: line, 2: plane},
        spread=0,
        side={1: line // 2 + 1, 2: plane + 2},
        margin=0.15,
        grids=1,
        beyond=tuple(np.geomspace(*SPECKS, line // 3 + 1)) if test.ragged else (),
        precision=2e-4,
        rays=rays,
        ray_rounds=rounds,
        rounds=4,
        progress=0.005,
        agreement=0.01,
        confirmations=1,
        batch=1,
    )


class TransportSearch(Search[TransportTest]):
    """The independent searches start from the set's centre. All the others then try to beat them."""

    def seek(self, seeds: Array) -> None:
        """Descend from the user's start, from zero, and from where the statistic is least.

        In most of a wide box a model's probabilities are 0 or 1, and the statistic is flat. So starts crowd toward 0.
        """
        box = self.test.box
        zero, spread = box.clip(np.zeros(self.dim)), box.spread(STARTS * self.dim)
        spread = zero + np.resize(SHRINK, len(spread))[:, None] * (spread - zero)
        statistics = self.trail.run(descent.statistic, [(point,) for point in spread], "starts")
        count = DESCENTS if self.scan.grid is None else 1
        self._descend([*seeds, zero, *spread[np.argsort(statistics, kind="stable")[:count]]])

    def first_frame(self, centre: Array) -> Frame:
        return Frame(self.test.box, centre, self.trail.run(gauge.first_axes, [(centre,)], "shape")[0])

    def reach(self, wanted: Sequence[int]) -> None:
        super().reach(wanted)
        if self.dim > 1:
            self._extend_from_centre([Side(aim, sign) for aim in wanted for sign in (-1, 1)])

    def explore(self) -> None:
        super().explore()
        self._descend([])

    def push(self, sides: list[Side], number: int) -> None:
        trail, ragged = self.trail, self.test.ragged
        size, centre = np.ptp(trail.accepted, axis=0), self.centre()
        trail.run(
            gauge.extend, [(side, trail.best(side).point, centre, trail.frame) for side in sides], "ends"
        )
        count = DIRECTIONS_IN_A_RAGGED_PLANE if ragged and self.dim == 2 else DIRECTIONS
        self._climb(sides, self.directions("climb", number, count), CLIMBS[ragged])
        if (np.ptp(trail.accepted, axis=0) > GROWN * size).any():
            self.explore()

    def in_doubt(self, side: Side, number: int) -> bool:
        """``finish`` gives such an end one more search from the centre, which costs less than a round."""
        return False

    def finish(self, sides: list[Side]) -> None:
        if self.dim == 1:
            return super().finish(sides)
        self._extend_from_centre([side for side in sides if not self.confirmed(side)])
        self._challenge(sides)
        self._sharpen(sides)
        # Specks lie off the edge, in directions that no shape suggests.
        if self.test.ragged and self.dim == 2:
            steps = SPECKS[1] * (2 * evenly_spread(self.budget.survey[2] ** 2 // 2, 2) - 1)
            self._climb(sides, steps, SPECK_CLIMBS)

    def result(self, aims: Aims, alpha: float, notes: tuple[str, ...], counts: Named[int]) -> Projection:
        trail, method = self.trail, self.test.label
        points, accepted, statistics = map(np.array, zip(*trail.verdicts))
        if self.dim and np.isinf(statistics).all():
            self._refuse_unexplained(points[0])
        ends = {
            label: (self._end(Side(aim, -1)), self._end(Side(aim, 1))) if trail.found else None
            for label, aim in aims.numbers.items()
        }
        title = f"{method} {percent(alpha)}"
        region = Region(title, self.test.box.free, points, accepted) if self.dim in (1, 2) else None
        counts = Named({**counts, "thetas tested": len(points)}, "count")
        return Projection(method, alpha, ends, region, notes + self._notes(), counts, trail.log, aims.limits)

    def _descend(self, starts: list[Array]) -> None:
        """From ``starts``, and from the rejected points of the last grid where the statistic is locally least."""
        if self.scan.grid is not None:
            verdicts = self.trail.judge(self.scan.grid.reshape(-1, self.dim))
            statistics = np.reshape([each.misfit for each in verdicts], self.scan.grid.shape[:-1])
            lowest = (statistics <= minimum_filter(statistics, size=3, mode="nearest")) & np.isfinite(
                statistics
            )
            hollows = {
                v.point.tobytes(): v for v, low in zip(verdicts, lowest.flat) if low and not v.accepted
            }
            starts = starts + [v.point for v in sorted(hollows.values(), key=lambda v: v.misfit)[:DESCENTS]]
        for thorough in (False, True):
            self.trail.run(descent.descend, [(point, thorough) for point in starts], "search")
            if self.trail.found:
                break

    def _extend_from_centre(self, sides: list[Side]) -> None:
        centre = self.centre()
        items = [(side, centre, centre, self.trail.frame) for side in sides]
        for side, gain in zip(sides, self.trail.run(gauge.extend, items, "ends")):
            self.reached[side].append(gain)

    def _climb(self, sides: list[Side], steps: Array, sizes: Sequence[float]) -> None:
        frame = self.refit()
        items = [(side, self.trail.best(side).point, frame, steps, sizes) for side in sides]
        self.trail.run(moves.climb, items, "ends")

    def _challenge(self, sides: list[Side]) -> None:
        """A last look past each end. An end that this moves is not one that the searches agreed on."""
        trail, tests, frame = self.trail, CHALLENGES[self.test.ragged], self.refit()
        count = CHALLENGERS * tests
        for number in range(self.budget.rounds):
            before = {side: trail.gain(side) for side in sides}
            steps = self.directions("challenge", number, count) * np.resize(CHALLENGE_SIZES, (count, 1))
            margins = {side: self.budget.agreement * self.width(side) for side in sides}
            items = [(side, trail.best(side).point, frame, steps, margins[side], tests) for side in sides]
            trail.run(gauge.challenge, items, "beyond")
            sides = [side for side in sides if trail.gain(side) > before[side]]

    def _sharpen(self, sides: list[Side]) -> None:
        """Refine each end on its own scale. Nothing confirms one that is still moving."""
        centre = self.centre()
        items = [(side, self.trail.best(side).point, centre, self.trail.frame) for side in sides]
        for side, rests in zip(sides, self.trail.run(gauge.sharpen, items, "ends")):
            if not rests:
                self.reached[side].clear()

    def _end(self, side: Side) -> End:
        (point, values), box = self.trail.best(side), self.test.box
        on_boundary = bool((point == [box.lower, box.upper]).any() and self.width(side) > 0)
        return End(float(values[side.aim]), box.theta(point), on_boundary, not self.confirmed(side))

    def _notes(self) -> tuple[str, ...]:
        notes = []
        if self.dim > 2:
            notes.append("The ray search takes the set to be connected, and finds its ends from inside.")
        if self.dim and self.test.ragged:
            notes.append(
                "With finitely many outcomes the set's edge is ragged, and a speck beyond it can be missed."
            )
        if self.dim and not self.trail.found:
            notes.append(
                "A set that is a very small part of the ranges can be missed. If you have an estimate, pass start=."
            )
        return *notes, *bounds.caution(self.trail.log)

    def _refuse_unexplained(self, point: Array) -> None:
        procedure = self.test.procedure
        row = procedure.costs(self.test.box.theta(point)).unexplained()
        raise InputError(
            "At every theta tried, the data has an outcome that the model can never produce, such as that of row "
            f"{procedure.declared.sample.labels[row or 0]!r}. Correct the row, or pass start= with a "
            "theta that explains every row, within the ranges."
        )
