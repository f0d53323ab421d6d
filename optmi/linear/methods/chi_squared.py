"""The conditional chi-squared test of Cox and Shi (2023), and its refinement.

With the nuisance eliminated, each vertex is one inequality on the whitened noise. T is the squared distance to their
polyhedron, and the degrees of freedom are the rank of those that bind at the nearest point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.clusters import hotelling_quantile, hotelling_tail
from optmi.inputs.limits import MAX_VERTICES
from optmi.linear.geometry import pieces
from optmi.linear.geometry.distance import SILENT
from optmi.linear.geometry.lines import Span, inside
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.geometry.vertices import Pool
from optmi.linear.methods.base import IMPOSSIBLE, Method, Verdict
from optmi.linear.polyhedron import Polyhedron
from optmi.linear.system import NOISELESS
from optmi.resampling.draws import generator
from optmi.results.summary import figure
from optmi.solvers.log import SolveLog

BINDING = 1e-6  # in standard deviations: a vertex with less slack binds
_ABOUT_TO_BIND = 30 * BINDING
_RANK = 1e-7  # the least singular value that counts, among directions of length 1
_PARALLEL = 1e-9  # one less the cosine, below which a vertex points the same way as the binding one
_MAGNIFIED = 1e3  # lifts a difference the size of BINDING clear of a solver's tolerances
_NO_RIVALS = np.zeros(1)  # as if another inequality bound too, which leaves the level at alpha


@dataclass(frozen=True)
class Nearest:
    """The nearest point of the null to y, and the test there.

    Attributes:
        taus: With one degree of freedom, how far each other vertex is from binding too.
        variance_freedom: If it is finite, Hotelling's law stands for the chi-squared.
    """

    value: float
    mean: Array
    residual: Array
    freedom: int
    taus: Array
    alpha: float
    variance_freedom: float

    @cached_property
    def statistic(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def accepted(self) -> bool:
        return self.statistic <= self.critical_value(self.taus.min())

    def critical_value(self, tau: float) -> float:
        return (
            hotelling_quantile(self.freedom, self.variance_freedom, 2 * self.alpha * ndtr(tau))
            if self.freedom
            else 0.0
        )


class ChiSquared(Method):
    """Rejects if T is above the quantile of chi-squared with that rank."""

    label = "CC"
    _lowest = math.inf  # the least T so far

    def __init__(self, polyhedron: Polyhedron, alpha: float, log: SolveLog) -> None:
        super().__init__(polyhedron, alpha, log)
        if (rank := self.system.root.shape[1]) >= self.system.freedom:
            raise InputError(
                f"There are too few clusters for {self.label}: the variance has rank {rank} and only "
                f"{self.system.freedom:g} degrees of freedom, so some combinations of the rows seem to have no noise. "
                "Use method='hybrid'."
            )

    def verdict(self, value: float) -> Verdict:
        domain = self._noiseless[1]
        if domain is None or not domain[0] <= value <= domain[1]:
            return IMPOSSIBLE
        return self.verdict_at(self._nearest(value))

    def nearest_to(self, y: Array) -> Nearest | None:
        """For any y in place of the system's own. None if a combination of rows with no noise is violated."""
        reachable = self.polyhedron.reachable_from(y, self.pool.log)
        return None if reachable is None else self._project(reachable, math.nan)

    def verdict_at(self, near: Nearest | None) -> Verdict:
        """The test, given the nearest point of the null."""
        if near is None:
            return IMPOSSIBLE
        if not near.freedom:
            return Verdict(0.0, 0.0, 1.0, False, "The estimates meet every inequality.")
        tau = float(near.taus.min())
        pvalue = hotelling_tail(near.freedom, near.variance_freedom, near.statistic) / float(2 * ndtr(tau))
        note = f"Degrees of freedom: {near.freedom}."
        if tau > BINDING:
            note += (
                f" Slack in the other inequalities raises the level to {figure(2 * self.alpha * ndtr(tau))}."
            )
        return Verdict(near.statistic, near.critical_value(tau), pvalue, not near.accepted, note)

    def accepted(self) -> Pieces:
        domain = self._noiseless[1]
        if domain is None:
            return Pieces()
        # T is at least any vertex's squared t value.
        lines, root = self.pool.trace(domain)[0], self.system.root
        reach = math.sqrt(self._ceiling) * np.linalg.norm(self.pool.known @ root, axis=1)
        span = lines.below(reach + NOISELESS, domain)
        if span is None:
            return Pieces()
        found = pieces.accepted(
            span, partial(self._at, span=span), self._settled, self.system.unit, self._jumps
        )
        return Pieces.union([found], self.system.unit)

    def rivals(self, mean: Array, direction: Array) -> Array:
        """Each vertex's tau, when only inequalities with this direction bind."""
        return _NO_RIVALS

    def _at(self, value: float, span: Span) -> Nearest:
        """At an infinite end no vertex rises. Once the falling ones are slack, the nearest point stays where it is."""
        if math.isfinite(value):
            return self._nearest(value)
        far = inside(span, self.system.unit)
        while True:
            near = self._nearest(far)
            if not near.freedom or not self.pool.lines().slopes[self._binding(near.mean)].any():
                break
            far = inside((min(far, value), max(far, value)), self.system.unit)
        if near.taus is _NO_RIVALS:
            return near
        slopes = self.pool.lines(self.polyhedron.polytope.vertices).slopes
        return replace(near, taus=np.where(slopes == 0, near.taus, math.inf))

    def _nearest(self, value: float) -> Nearest:
        return self._project(self.polyhedron.reachable(value, self._noiseless[0]), value)

    def _project(self, y: Array, value: float) -> Nearest:
        pool, root = self.pool, self.system.root
        if (pool.known @ y).max(initial=0.0) <= 0:
            pool.extend(y)
        if (pool.known @ y).max(initial=0.0) <= 0:
            self._lowest = 0.0
            return Nearest(value, y, np.zeros(root.shape[1]), 0, _NO_RIVALS, self.alpha, self.system.freedom)
        residual = self.polyhedron.residual(y, pool)
        mean = y - root @ residual
        span = self._binding_span(mean)
        taus = self.rivals(mean, span[0] * np.sign(span[0] @ residual)) if len(span) == 1 else _NO_RIVALS
        self._lowest = min(self._lowest, float(residual @ residual))
        return Nearest(value, mean, residual, max(len(span), 1), taus, self.alpha, self.system.freedom)

    def _settled(self, one: Nearest, other: Nearest) -> bool:
        """T is convex. If the same vertices bind at two values they do between, where u and each tau are linear."""
        highest = max(one.statistic, other.statistic)
        if highest <= hotelling_quantile(1, self.system.freedom, 2 * self.alpha):
            return True
        if min(one.statistic, other.statistic) > max(self._ceiling, self._lowest):
            return True  # T is lower somewhere outside the cell, so it is monotone within
        if not self._bind_alike(one, other):
            return False
        fewer, more = sorted((one, other), key=lambda each: each.freedom)
        if one.accepted:
            return highest <= fewer.critical_value(np.maximum(one.taus, other.taus).min())
        change = other.residual - one.residual
        share = np.clip(-(one.residual @ change) / (change @ change or 1.0), 0, 1)
        lowest = float(np.sum((one.residual + share * change) ** 2))
        return lowest > more.critical_value(min(one.taus.min(), other.taus.min()))

    def _bind_alike(self, one: Nearest, other: Nearest) -> bool:
        """Whether the same vertices bind, but for some that are about to at one of the two values.

        Several come to bind at one value, and each passes BINDING at its own distance from it. The rank there lies
        between those at the two values.
        """
        first, second = self._binding(one.mean), self._binding(other.mean)
        if (first == second).all():
            return one.freedom == other.freedom
        slack = -self.pool.known[first != second] @ np.transpose([one.mean, other.mean])
        nested = (first <= second).all() or (second <= first).all()
        return bool(nested and min(one.freedom, other.freedom) > 1 and slack.max() < _ABOUT_TO_BIND)

    def _jumps(self, left: Nearest, right: Nearest) -> Iterator[float]:
        """Where another vertex would come to bind, if those that bind at each end went on doing so."""
        known, root, target = self.pool.known, self.system.root, self.system.target
        for near, way in ((left, 1), (right, -1)):
            binding = known[self._binding(near.mean)]
            turn = np.linalg.lstsq(binding @ root, binding @ target, _RANK)[0]
            slack, closing = -known @ near.mean - BINDING, way * known @ (target - root @ turn)
            coming = (slack > 0) & (closing * self.system.unit > _PARALLEL)
            if coming.any():
                yield near.value + way * float((slack[coming] / closing[coming]).min())

    def _binding(self, mean: Array) -> NDArray[np.bool_]:
        """Which of the known vertices bind, and have noise."""
        binding = self.pool.known @ mean >= -BINDING
        binding[binding] = np.linalg.norm(self.pool.known[binding] @ self.system.root, axis=1) > SILENT
        return binding

    def _binding_span(self, mean: Array) -> Array:
        """An orthonormal basis of the binding vertices' noise.

        Where they are not all known, a small move of the mean in a direction outside the span so far makes any
        binding vertex that leaves the span the best one.
        """
        pool, root = self.pool, self.system.root
        pool.extend(_MAGNIFIED * mean)
        while True:
            loadings = pool.known[self._binding(mean)] @ root
            directions = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
            _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
            span = axes[sizes > _RANK]
            if pool.complete or len(span) == root.shape[1]:
                return span
            outside = self._any_direction - span.T @ (span @ self._any_direction)
            move = BINDING / 2 * root @ outside / np.linalg.norm(outside)
            if not any(pool.extend(_MAGNIFIED * (mean + sign * move)) for sign in (1, -1)):
                return span

    @cached_property
    def _ceiling(self) -> float:
        """No critical value is above that of the largest rank."""
        rows, columns = self.system.nuisance.shape
        rank = max(min(self.system.root.shape[1], rows - columns), 1)
        return hotelling_quantile(rank, self.system.freedom, self.alpha)

    @cached_property
    def _any_direction(self) -> Array:
        """One that no vertex is orthogonal to."""
        return generator(0, "any direction").standard_normal(self.system.root.shape[1:2])

    @cached_property
    def _noiseless(self) -> tuple[Pool, Span | None]:
        return self.polyhedron.noiseless(self.pool.log)


class RefinedChiSquared(ChiSquared):
    """With one degree of freedom the level is 2 alpha Phi(tau), for the least tau. That needs every vertex."""

    label = "RCC"

    def rivals(self, mean: Array, direction: Array) -> Array:
        vertices = self.polyhedron.polytope.vertices
        if vertices is None:
            self.notes.append(
                f"The refinement needs every vertex, and listing them passes the limit of {MAX_VERTICES:,}. "
                "So this is the CC test, which is valid and a little less powerful."
            )
            return _NO_RIVALS
        loadings = vertices @ self.system.root
        noise = np.linalg.norm(loadings, axis=1)
        turn = noise - loadings @ direction
        rival = (noise > SILENT) & (turn > _PARALLEL * noise)
        return np.divide(np.maximum(-vertices @ mean, 0.0), turn, np.full(len(turn), math.inf), where=rival)
