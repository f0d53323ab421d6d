"""A test near one theta, as rows for a step. The t values are exact, and the bootstrap process is held.

The critical value jumps when a moment enters or leaves the selection. So the rows come in two forms. At a
*temperature*, each moment has a weight that fades as it comes near to being dropped, which draws a search toward the
thetas where many are selected. At none, some moments are *kept* selected, and the critical value is theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from optmi.inequalities.method import NUDGE, Guide, Method, around_quantile
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space import Lines, Space, plus
from optmi.inequalities.statistics import pivoting
from optmi.inequalities.statistics.base import violations
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.search.stencil import Stencil
from optmi.solvers.log import SolveLog

Selection = NDArray[np.bool_]
Forced = Sequence[tuple[int, str]]
"""Moments that a descent must make "selected", "dropped" or "worst"."""

LEAD = 1.5  # temperatures: a moment right at its threshold is selected, so its weight is already near 1
LEADERS = 3  # moments that may come to be the worst within one descent
DRIFT = 0.5  # standard errors: how far a critical value's tangent is trusted to move it


@dataclass(frozen=True, eq=False)
class HeldTest:
    """Statistics and critical values are on the scale of t. With ``drifts``, what is held follows its tangent."""

    method: Method
    space: Space
    at: Snapshot
    log: SolveLog
    drifts: bool = True

    @cached_property
    def verdict(self) -> tuple[float, float]:
        """The exact statistic and critical value here, on their own scale."""
        return self.method.compare(self.at, self.log)

    @cached_property
    def critical_value(self) -> float:
        return self._root(self.verdict[1])

    @cached_property
    def violation(self) -> float:
        """By how many standard errors the exact test rejects here."""
        if self.space.shortfall(self.at.point) or not self.method.has_verdict(self.at):
            return np.inf
        rejects = self.verdict[0] > self.verdict[1]
        return max(self._root(self.verdict[0]) - self.critical_value, np.finfo(float).eps) if rejects else 0.0

    @cached_property
    def guide(self) -> Guide:
        return self.method.guide(self.at)

    @cached_property
    def room(self) -> Array:
        """How far each moment is from being dropped. Negative if it is."""
        worst = max(-float(self.at.t.min()), 0.0) if self.method.relative else 0.0
        return self.guide.threshold - self.at.t - worst

    @property
    def selected(self) -> Selection:
        return self.room >= 0

    def softened(self, lines: Lines, temperature: float, forced: Forced = ()) -> tuple[Array, Array | None]:
        """The limits at a temperature, and the curvature of the first."""
        t = lines.t * self._rescaling
        room = self._thresholds(t) - t
        if self.method.relative:  # a smooth stand-in for the worst violation
            violated, softness = np.concatenate([-t, 0 * t[:1]]), temperature / LEADERS
            shares = np.exp((violated[:, 0] - violated[:, 0].max()) / softness)
            largest = shares @ violated / shares.sum()
            largest[0] = violated[:, 0].max() + softness * np.log(shares.sum())
            room -= largest
        weights = expit(room[:, 0] / temperature + LEAD)
        value, gains = self._stand_in(weights)
        slopes = (gains * weights * (1 - weights) / temperature) @ room[:, 1:]
        rows = {
            "selected": lambda j: -room[[j]],
            "dropped": lambda j: plus(room[[j]], 2 * LEAD * temperature),
            "worst": lambda j: t[j] - np.delete(t, j, axis=0),
        }
        others = np.concatenate([*(rows[state](moment) for moment, state in forced), lines.limits])
        return self._limits(lines, t, self._calibration * np.append(value, slopes), others)

    def keeping(self, lines: Lines, kept: Selection, value: float) -> tuple[Array, Array | None]:
        """The same with some moments kept selected, whose critical value is ``value``."""
        t, held = lines.t * self._rescaling, np.flatnonzero(kept & np.isfinite(self.room))
        slackness = (t - self._thresholds(t))[held]
        if self.method.relative:  # a row for each moment that may be the worst, and one for none
            leaders = np.argsort(self.at.t, kind="stable")[:LEADERS]
            relative = slackness - t[leaders, None]
            relative[leaders[:, None] == held] = plus(0 * t[0], -1.0)
            slackness = np.concatenate([slackness, *relative])
        return self._limits(lines, t, plus(0 * t[0], value), np.concatenate([slackness, lines.limits]))

    def value_of(self, kept: Selection) -> float:
        """The critical value of a selection. It is exact for the one here."""
        if not self.guide.selects or (kept == self.selected).all():
            return self.critical_value
        now = self._quantile(self.selected)
        return self._quantile(kept) * (self.critical_value / now if now > 0 else 1.0)

    def missed(self, kept: Selection) -> float:
        """By how much the rows that keep these moments are broken here. Negative if they have room."""
        t = self.at.t[:, None] / self._rescaling
        values = Lines(self.at.point, t, 0 * t, -self.space.restrictions(self.at.point[None]).T)
        return float(self.keeping(values, kept, self.value_of(kept))[0].max())

    def params(self, value: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """The Params of ``projection`` with the selection here and this critical value, and its start values."""
        method = self.method
        params: dict[str, Any] = {"critical_level": value, "norm": self.norm(value)}
        params["keep_below"] = np.where(self.selected, self.guide.threshold, np.inf)
        if method.statistic.correlated:
            params["root"] = np.linalg.cholesky(
                method.correlation(self.at) + 1e-12 * np.eye(len(method.columns))
            )
        return params, {"worst_violation": max(-self.at.t.min(), 0.0)} if method.relative else {}

    def norm(self, value: float) -> float:
        """The derivative of t in the statistic, near this critical value."""
        return 1.0 if self.method.statistic.power == 1 else 0.5 / max(value, 0.25) ** 0.5

    def _limits(self, lines: Lines, t: Array, critical: Array, others: Array) -> tuple[Array, Array | None]:
        """The statistic less the critical value; the same for each moment alone, which it implies; and ``others``."""
        method = self.method
        if t.shape[1] > 1 and self._tangent is not None:
            moved = self._tangent @ np.append(
                t[:, 0] - self.at.t, self.space.frame.inverse @ (lines.point - self.at.point)
            )
            slopes, share = (
                self._tangent[: len(t)] @ t[:, 1:] + self._tangent[len(t) :],
                np.tanh(moved / DRIFT),
            )
            critical = critical + np.append(DRIFT * share, (1 - share**2) * slopes)
        t = plus(t[: len(method.columns)], method.offset) * method.statistic.weights
        alone = np.concatenate([-t, t[len(t) - method.equalities :]]) / np.sqrt(1 + method.statistic.ridge)
        if method.statistic.linear:
            return np.concatenate([alone - critical, others]), None
        statistic, curvature = self._statistic(t, self._matrix)
        return np.concatenate([statistic[None] - critical, alone - critical, others]), curvature

    def _statistic(self, t: Array, matrix: Array | None) -> tuple[Array, Array]:
        """Its row and its second derivatives. Near here it is the length of the t values that count, whitened."""
        equalities = self.method.equalities
        if matrix is None:
            counted = t[self.method.statistic.counted(t[:, 0], equalities)]
        else:
            binds = pivoting.multipliers(t[None, :, 0], matrix[None], equalities)[0] != 0
            counted = np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(binds, binds)]), t[binds])
        length = np.sqrt(counted[:, 0] @ counted[:, 0])
        direction = counted[:, :1] / (length or 1.0)
        row = direction.T @ counted
        across = counted[:, 1:] - direction * row[:, 1:]
        return row[0], across.T @ across / max(length, 1.0)

    def _matrix_at(self, at: Snapshot) -> Array | None:
        statistic, k = self.method.statistic, len(self.method.columns)
        return statistic.matrix(at.correlation[:k, :k]) + NUDGE * np.eye(k) if statistic.correlated else None

    @cached_property
    def _matrix(self) -> Array | None:
        return self._matrix_at(self.at)

    @cached_property
    def _rescaling(self) -> Array:
        """From the t values of the plain rows to the test's, which differ if there is a preliminary estimate."""
        sd = self.space.sample.summaries(self.at.point[None])[1][0]
        return np.where(self.at.constant | (sd == 0), 1.0, sd / self.at.sd)[:, None]

    def _thresholds(self, t: Array) -> Array:
        return self.guide.moving(t) if self.guide.moving else plus(0 * t, self.guide.threshold)

    def _root(self, value: float) -> float:
        return float(max(value, 0.0) ** (1 / self.method.statistic.power))

    def _quantile(self, kept: Selection) -> float:
        """The critical value of a selection, but for correlations and corrections."""
        method, guide = self.method, self.guide
        if guide.draws is None:
            return self._stand_in(kept.astype(float))[0]
        draws = guide.draws[method.columns[kept[method.columns]]]
        return self._root(quantile(method.statistic.value(draws, method.equalities), method.alpha))

    def _stand_in(self, weights: Array) -> tuple[float, Array]:
        """A smooth critical value under fractional selection, and its derivative in each weight."""
        if by_count := self.guide.by_count:
            value, more = (self._root(by_count(max(weights.sum(), 1.0) + each)) for each in (0, 0.5))
            return value, np.full(len(weights), 2 * (more - value))
        k, power, gains = len(self._powers), self.method.statistic.stand_in, np.zeros(len(weights))
        tail = around_quantile(weights[:k] @ self._powers, self.method.alpha)
        means = self._powers[:, tail].sum(axis=1) / len(tail)
        total = max(float(weights[:k] @ means), NUDGE)
        gains[:k] = total ** (1 / power - 1) / power * means
        return total ** (1 / power), gains

    def _powers_of(self, guide: Guide) -> Array:
        assert guide.draws is not None
        method = self.method
        found = violations(guide.draws[: len(method.columns)], method.equalities) * method.statistic.weights
        return np.asarray((found * found) ** (method.statistic.stand_in // 2))

    @cached_property
    def _powers(self) -> Array:
        return self._powers_of(self.guide)

    @cached_property
    def _calibration(self) -> float:
        """What makes the stand-in equal the test's critical value here."""
        value = self._stand_in(self.selected.astype(float))[0]
        return self.critical_value / value if self.selected.any() and self.critical_value > 0 else 1.0

    @cached_property
    def _tangent(self) -> Array | None:
        """How the critical value less the statistic moves with each t and then each axis, through what is held.

        The differences are about a standard error wide, so that they see past the quantile's kinks.
        """
        method, space, at = self.method, self.space, self.at
        stencil = Stencil(
            space.frame, at.point, 1 / space.root_n, central=method.continuous or not space.sample.smooth
        )
        if method.continuous:
            in_t, in_theta = method.slopes(at, stencil)
            return np.append(in_t, in_theta @ space.frame.axes) * self.norm(self.verdict[1])
        if not self.drifts or (space.sample.additive and method.stepwise):
            return None
        weights, drawn = self.selected[: len(method.columns)], self.guide.draws is not None
        tail = around_quantile(weights @ self._powers, method.alpha) if drawn else np.zeros(1, dtype=int)
        t = (at.t + method.offset)[method.columns, None]

        def slack(there: Snapshot | None) -> list[float]:
            if there is None or there.impossible:
                return [np.nan]
            total = (weights @ self._powers_of(method.guide(there.only(tail)))).mean() if drawn else 0.0
            statistic = (
                self._statistic(t, self._matrix_at(there))[0][0] if method.statistic.correlated else 0.0
            )
            return [
                self._calibration * total ** (1 / method.statistic.stand_in) - statistic
                if drawn
                else -statistic
            ]

        values = [slack(space.sample.look(point)) for point in stencil.points]
        return np.append(np.zeros(len(at.t)), stencil.local_slope(values, np.array(slack(at)))[0])
