"""How far the estimate moves when one part of the sample is left out, through every step.

A step solves g - S a = 0 and G' a = 0, for theta and a = W g. Each part p adds its own F_p to those equations, and its
own J_p to their Jacobian J. So one Newton step without it is

    (J - J_p)^-1 F_p,      J = [[-S, G], [G', sum_j a_j Hessian_j]],

where the influence is J^-1 F_p. That is exact for a linear model's first step, and close for the rest. Only
parts with some leverage need the solve. It is done where S is the identity and G has orthonormal columns.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optmi.gmm.adjusted.partitions import LIGHT, Partition, Tile
from optmi.gmm.dependence.independent import Linked
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.variance import Condition, Influence, Parts
from optmi.gmm.geometry import Mask
from optmi.gmm.sample import smoothness
from optmi.gmm.sample.linear import LinearMoments
from optmi.gmm.unit_sums import combined
from optmi.inputs.checks import Array

REMOVED = (
    1 - 1e-9
)  # of a part. What stays holds a coefficient that rests on it, so that the others are solved


class Term(NamedTuple):
    """The block of each J_p at these rows and columns is ``left' right``, for (parts, rank, size) factors."""

    left: Array
    right: Array
    rows: slice
    columns: slice


class Jackknife:
    """Moves are (d, parts) arrays, in the metric's coordinates."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._moments, self._n = estimate, estimate.moments, estimate.moments.units.rows
        self._k, self._d = len(self._moments.names), len(estimate.point)
        self._known: dict[Partition, Array] = {}

    @property
    def left(self) -> Array:
        return self._influence.last.left[0]

    def moves(self, partition: Partition) -> Array:
        if partition not in self._known:
            self._known[partition] = self._moves(partition)
        return self._known[partition]

    @cached_property
    def _influence(self) -> Influence:
        estimate = self._estimate
        batch, step, metric = estimate.batch, estimate.path.steps[-1], estimate.metric
        steps, at, earlier = estimate.steps, None, None
        if estimate.kinked:
            at = smoothness.over_kinks(batch, step.points, metric)
            if steps == 2:
                earlier = smoothness.over_kinks(batch, estimate.path.steps[0].points, metric)
        if self._k == self._d:  # no weight matters
            step, steps = step._replace(root=metric.whitener[None]), 1
        last = Condition(batch, step, metric, at=at)
        return Influence(last, estimate.path, steps, estimate.two_stage and self._k > self._d, earlier)

    @cached_property
    def _by_unit(self) -> Array:
        return combined(self._influence.parts())[0] / self._n

    def _moves(self, partition: Partition) -> Array:
        found, heavy = partition.of_units(self._by_unit), self._heavy(partition)
        if not heavy.any():
            return found
        influence, k = self._influence, self._k
        first, last, earlier = influence.first, influence.last, None
        if influence.steps != "iterate":
            system = _System(first, partition, heavy, influence.first_step, self._jacobians(first))
            earlier = system.solve(system.own, self._two_stage_terms if influence.two_stage else None)
            change = earlier - system.first_order(system.own)
        if influence.steps != 1:
            system = _System(last, partition, heavy, influence.efficient_step, self._jacobians(last))
            slope = np.zeros((len(system.matrix), self._d))
            slope[:k] = last.step.root[0] @ influence.change.slope[0] @ last.metric.axes
            plain = through = system.own
            if earlier is None:
                system.matrix[:, k:] -= slope @ last.frame.directions[0]
            else:
                plain, through = plain + slope @ (earlier - change), through + slope @ earlier
            change = system.solve(through, self._efficient_terms) - system.first_order(plain)
        found = found.copy()
        found[:, heavy] += change
        return found

    @cached_property
    def slopes(self) -> Array:
        """A moment function's (d, k, units) Jacobians at the estimate, along the metric's axes and over n."""
        return self._dense(self._estimate.point)

    def _dense(self, point: Array) -> Array:
        return np.tensordot(self._estimate.metric.axes.T / self._n, self._moments.jacobians(point), 1)

    def _jacobians(self, condition: Condition) -> Array | None:
        if isinstance(self._moments, LinearMoments):
            return None
        same = condition is self._influence.last or self._moments.affine
        return self.slopes if same else self._dense(condition.step.points[0])

    def _heavy(self, partition: Partition) -> Mask:
        """The parts that have a share worth counting in the instruments or the Jacobian, or in the efficient weight."""
        if isinstance(self._moments, LinearMoments):
            leverage = partition.sums(self._moments.leverages())
        else:
            whitened = self._influence.last.metric.whitener @ partition.of_units(self.slopes)
            leverage = np.sqrt(np.einsum("ajp,ajp->p", whitened, whitened))
        if self._influence.steps != 1:
            leverage = np.maximum(
                leverage, partition.of_units(np.einsum("jn,jn->n", self._centred, self._centred))
            )
        return leverage > LIGHT

    @cached_property
    def _centred(self) -> Array:
        """The (k, units) moments whose products make the efficient step's S, scaled so that it is the identity."""
        root = self._influence.last.step.root[0] * np.sqrt(self._moments.inflation / self._n)
        return root @ self._influence.change.centred[0]

    @cached_property
    def _partners(self) -> Array | None:
        dependence = self._influence.last.batch.scheme.dependence
        return dependence.own(self._centred) if isinstance(dependence, Linked) else None

    def _two_stage_terms(self, tile: Tile, instruments: Array) -> list[tuple[Array, Array]]:
        return [(instruments, instruments)]

    def _efficient_terms(self, tile: Tile, instruments: Array) -> list[tuple[Array, Array]]:
        clustered = self._moments.units.codes is not None
        own = self._centred.T[tile.parts, None] if clustered else tile.of(self._centred)
        if self._partners is None:
            return [(own, own)]
        partners = tile.of(self._partners)
        return [(own, partners), (partners, own)]


class _System:
    """One step's J, and ``own``, the heavy parts' F. With as many moments as parameters, a = 0 and J is G alone."""

    def __init__(
        self,
        condition: Condition,
        partition: Partition,
        heavy: Mask,
        parts: Callable[[Array, Array], Parts],
        jacobians: Array | None,
    ) -> None:
        self._condition, self._partition, self._heavy = condition, partition, heavy
        root, image, axes = condition.step.root[0], condition.frame.image[0], condition.axes[0]
        (k, d), units = image.shape, condition.batch.moments.units
        self._jacobians = None if jacobians is None else partition.of_units(jacobians)
        self.matrix, left, right = image, root, np.zeros((d, d))
        if k > d:
            curvature = condition.hessian.reshape(d, d) - image.T @ image  # 1 for a parameter that is held
            self.matrix = np.block([[-np.eye(k), image], [image.T, curvature]])
            left, right = np.vstack([root, np.zeros((d, k))]), np.vstack([np.zeros((k, d)), axes.T])
        self._k, self._theta = k, slice(len(self.matrix) - d, None)
        owners = partition.codes if units.codes is None else np.arange(units.count)
        members = np.flatnonzero(heavy[owners])
        places = (np.cumsum(heavy) - 1)[owners[members]]
        self.own = np.zeros((len(self.matrix), heavy.sum()))
        for matrix, (basis, scale) in parts(left[None], right[None]):
            factors = np.ones(len(members)) if scale is None else scale[0, members]
            collector = sparse.csr_array((factors, (members, places)), (units.count, heavy.sum()))
            self.own += matrix[0] @ (basis.reshape(-1, units.count) @ collector) / units.rows

    def first_order(self, forces: Array) -> Array:
        return self._condition.frame.directions[0] @ np.linalg.solve(self.matrix, forces)[self._theta]

    def solve(
        self, forces: Array, weight: Callable[[Tile, Array], list[tuple[Array, Array]]] | None
    ) -> Array:
        """The moves for these right-hand sides. ``weight`` gives the factors of the parts' shares in S."""
        found, inverse = np.empty(forces.shape), np.linalg.inv(self.matrix)
        places, moments, theta = np.cumsum(self._heavy) - 1, slice(0, self._k), self._theta
        for tile, z, x in self._factors():
            terms = [Term(z, x, moments, theta)]
            if theta.start:
                terms.append(Term(x, z, theta, moments))
                terms += [Term(-a, b, moments, moments) for a, b in (weight(tile, z) if weight else [])]
            at = places[tile.parts]
            found[:, at] = _without(self.matrix, inverse, terms, forces[:, at].T).T
        return self._condition.frame.directions[0] @ found[theta]

    def _factors(self) -> Iterator[tuple[Tile, Array, Array]]:
        """For each tile, z and x such that a part's share in G is z' x."""
        condition, size = self._condition, len(self.matrix)
        root, moments = condition.step.root[0], condition.batch.moments
        if isinstance(moments, LinearMoments):
            instruments, regressors = moments.scaled()
            for tile in self._partition.tiles(self._heavy, size):
                yield tile, tile.of(instruments) @ root.T, tile.of(regressors) @ -condition.axes[0]
            return
        assert self._jacobians is not None
        directions = condition.frame.directions[0]
        for tile in self._partition.tiles(self._heavy, size * len(directions)):
            z = np.moveaxis(self._jacobians[:, :, tile.parts], 2, 0) @ root.T
            yield tile, z, np.broadcast_to(directions, (len(z), *directions.shape))


def _without(matrix: Array, inverse: Array, terms: list[Term], forces: Array) -> Array:
    """Each part's (J - J_p)^-1 times its row of ``forces``: directly, or by Woodbury's formula if J_p has low rank."""
    rank, (parts, size) = sum(term.left.shape[1] for term in terms), forces.shape
    if rank >= size:
        reduced = np.tile(matrix, (parts, 1, 1))
        for term in terms:
            reduced[:, term.rows, term.columns] -= REMOVED * (term.left.mT @ term.right)
        return np.asarray(np.linalg.solve(reduced, forces[:, :, None])[:, :, 0], dtype=float)
    plain = forces @ inverse.T
    lefts = np.concatenate([np.tensordot(t.left, REMOVED * inverse[:, t.rows].T, 1) for t in terms], axis=1)
    inner = np.concatenate([t.right @ lefts[:, :, t.columns].mT for t in terms], axis=1)
    wanted = np.concatenate([t.right @ plain[:, t.columns, None] for t in terms], axis=1)
    return plain + (lefts.mT @ np.linalg.solve(np.eye(rank) - inner, wanted))[:, :, 0]
