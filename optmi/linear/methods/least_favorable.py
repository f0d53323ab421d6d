"""The least favourable test of Andrews, Roth and Pakes (2023): eta against its law when every row binds."""

import math
from functools import cached_property

import numpy as np

from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.clusters import least_level, stretch
from optmi.linear.geometry.lines import Lines, Span
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.methods.base import IMPOSSIBLE, Method, Verdict
from optmi.linear.system import NOISELESS
from optmi.resampling.draws import rank

_ALWAYS_SLACK = Verdict(
    -math.inf, 0.0, 1.0, False, "The nuisance can make every inequality with noise slack."
)


class ProfiledMax(Method):
    """A test whose statistic is eta, the largest t value that the nuisance cannot remove."""

    def verdict(self, value: float) -> Verdict:
        if self._domain is None or not self._domain[0] <= value <= self._domain[1]:
            return IMPOSSIBLE
        lines, stretches = self.pool.trace((value, value))
        return self.compare(value, lines, stretches[0].line) if stretches else _ALWAYS_SLACK

    def compare(self, value: float, lines: Lines, best: int) -> Verdict:
        """The test at a value where eta is finite, and is attained by the vertex ``best``."""
        raise NotImplementedError

    def quantile(self, tail: float) -> float:
        """The value that eta exceeds with this probability when every row binds. Infinite if past the draws."""
        if tail * len(self.draws) < 1 - 1e-9:
            return math.inf
        # An estimated variance matters more the further out in its tail each row is, which Bonferroni's share bounds.
        wider = stretch(self.system.freedom, tail / len(self.system.rows))
        return max(wider * float(self.draws[rank(len(self.draws), tail)]), NOISELESS)

    @cached_property
    def draws(self) -> Array:
        """The least favourable draws, in rising order."""
        checks.enough_draws(self.polyhedron.draws, self.tail)
        draws, solves = self.polyhedron.least_favorable
        self.pool.log.absorb(solves)
        self.notes.append(f"The least favourable critical value is from {len(draws):,} draws.")
        return draws

    @property
    def tail(self) -> float:
        """The probability beyond the quantile that the draws are for."""
        return self.alpha

    @cached_property
    def _domain(self) -> Span | None:
        return self.polyhedron.where_hard_rows_hold(self.pool.log)


class LeastFavorable(ProfiledMax):
    """Eta is convex in the value, so the accepted values are one interval."""

    label = "Least favourable"

    def compare(self, value: float, lines: Lines, best: int) -> Verdict:
        eta, critical = float(lines.at(value)[best]), self.quantile(self.alpha)
        pvalue = float(np.mean(self.draws >= eta)) if eta > NOISELESS else 1.0
        if eta > NOISELESS and self.system.freedom < math.inf:
            pvalue = least_level(lambda alpha: self.quantile(alpha) - eta)
        reject = lines.below(critical, (value, value)) is None  # rounded as the ends of the interval are
        return Verdict(eta, critical, pvalue, reject, draws=self.draws)

    def accepted(self) -> Pieces:
        span = self._domain and self.pool.trace(self._domain)[0].below(
            self.quantile(self.alpha), self._domain
        )
        return Pieces([span] if span else [])
