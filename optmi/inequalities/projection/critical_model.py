"""The local model of a critical value that the ``projection`` formulation takes as Params."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from optmi.inequalities.method import Guide, Method, Slopes, Verdict, around_quantile
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inequalities.space.space import Space
from optmi.inequalities.spreads import drift_params
from optmi.inequalities.statistics.base import violations
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.search.stencil import Stencil
from optmi.solvers.log import SolveLog

LEAD = 1.5  # temperatures: a moment right at its threshold is selected, so its sigmoid is already near 1
# Standard errors by which a moment is made the worst, so that it is so in most resamples too.
LEADING_BY = 1.5
LEAST_THRESHOLD = 1.0  # standard errors, since the worst moment's own threshold would be zero
DRIFTING = -3.0  # standard errors of room: a moment that is slacker does not come to be selected in one solve
# The width of a difference, about a standard error, so that it sees past the quantile's kinks.
SLOPE_STEPS = 3
LEAST_SQUARE = 0.25  # of a critical value, below which a squared statistic is too flat to set a row's scale
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class CriticalModel:
    """A test at one theta, and how its critical value would change if other moments were selected."""

    method: Method
    space: Space
    at: Snapshot
    log: SolveLog

    @cached_property
    def verdict(self) -> Verdict:
        return Verdict(*self.method.compare(self.at, self.log), pvalue=np.nan)

    @cached_property
    def guide(self) -> Guide:
        return self.method.guide(self.at)

    @cached_property
    def worst(self) -> float:
        return max(-float(self.at.t.min()), 0.0) if self.method.relative else 0.0

    @cached_property
    def room(self) -> Array:
        """How far each moment is from being dropped. Negative if it is."""
        return self.guide.threshold - np.minimum(self.at.t, 1e9) - self.worst

    @property
    def selected(self) -> NDArray[np.bool_]:
        return self.room >= 0

    def statistic_params(self, value: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """The Params and start values that the statistic's rows need, with the critical value near ``value``."""
        params: dict[str, Any] = {"norm": self.norm(value)}
        if self.method.statistic.correlated:
            matrix = self.method.correlation(self.at)
            params["root"] = np.linalg.cholesky(matrix + 1e-12 * np.eye(len(matrix)))
        return params, {"worst_violation": self.worst} if self.method.relative else {}

    def excess(self, value: float) -> float:
        """By how many standard errors a critical value of ``value`` rejects here."""
        return float(np.clip((self.method.score(self.at, self.log) - value) * self.norm(value), 0.0, CERTAIN))

    def has_critical_value(self, value: float) -> bool:
        return abs(self.verdict.critical_value - value) * self.norm(value) < ROUNDING

    def missed_by(self, value: float, kept: NDArray[np.bool_]) -> float:
        """In standard errors, how wrong a solve was that held ``value`` and ``kept``, and was rejected here."""
        missed = max(self.verdict.statistic - value, value - self.verdict.critical_value) * self.norm(value)
        dropped_by = -self.room[kept].min(initial=np.inf)
        return float(abs(min(missed, dropped_by) if dropped_by > 0 else missed))

    def held(self, kept: NDArray[np.bool_], margin: float) -> tuple[dict[str, Any], float]:
        """Params that hold these moments selected and fix the critical value that they give; and that value."""
        value = self.verdict.critical_value
        if not self.guide.selects:
            return {"critical_level": value - margin / self.norm(value)}, value
        if (kept != self.selected).any():
            value = self._hard(kept) * self._hard_calibration
        params = {
            "critical_level": value - margin / self.norm(value),
            "keep_below": np.where(kept, self.guide.threshold - margin, np.inf),
        }
        return params, value

    def tangent(self) -> dict[str, Any]:
        """Params, on top of ``held``, that let a continuous critical value move with theta."""
        in_t, in_theta = self._slopes
        return {"tilt": in_t, "critical_slope": in_theta, "t_start": self.at.t, "theta_start": self.at.point}

    def rise_to(self, there: Snapshot) -> float:
        """How much that tangent rises on the way to another theta."""
        in_t, in_theta = self._slopes
        return float(in_t @ (there.t - self.at.t) + in_theta @ (there.point - self.at.point))

    @cached_property
    def _slopes(self) -> Slopes:
        return self.method.slopes(
            self.at, Stencil(self.space.frame, self.at.point, SLOPE_STEPS * self.space.step)
        )

    def smoothed(self, temperature: float, sigmoids: bool) -> tuple[dict[str, Any], float]:
        """Params for the critical value with selection softened, and that value here.

        Without ``sigmoids`` the formulation is linear, and takes their derivative here instead.
        """
        weights = expit(self.room / temperature + LEAD)
        value, gain = self._soft(self.guide, weights)
        params: dict[str, Any] = {"t_start": self.at.t, "theta_start": self.at.point}
        if not self.space.sample.additive:
            params["critical_slope"] = self._slope(temperature)
        if not sigmoids:
            pull = gain * weights * (1 - weights) / temperature
            tilt = -pull if self._threshold_slopes is None else pull @ self._threshold_slopes - pull
            tilt[self.at.t.argmin()] += pull.sum() * (self.worst > 0)
            return params | {"critical_level": value, "tilt": tilt}, value
        movable = np.isfinite(self.room)
        gain, threshold = gain * movable, np.where(movable, self.guide.threshold + LEAD * temperature, 0.0)
        params |= {"gain": gain, "threshold": threshold, "temperature": temperature}
        return params | {"critical_level": value - gain @ weights}, value

    @cached_property
    def drift(self) -> dict[str, Any]:
        """Params for how the thresholds of the moments near theirs move with t."""
        if self._threshold_slopes is None:
            return {}
        near = np.flatnonzero(self.room > DRIFTING)
        return drift_params(self._threshold_slopes, near) | {"t_start": self.at.t}

    @cached_property
    def _threshold_slopes(self) -> Array | None:
        """Only with additive moments do the thresholds depend on theta through t alone."""
        return self.method.threshold_slopes(self.at) if self.space.sample.additive else None

    def with_worst(self, worst: int, temperature: float) -> dict[str, Any]:
        """Params, on top of ``smoothed``, that make one moment the worst.

        If it is a noisy one, SPUR1's thresholds rise and many more moments are selected. No small step leads there.
        """
        chosen = np.arange(len(self.room)) == worst
        return {
            "gap": np.where(chosen, 0.0, LEADING_BY),
            "keep_below": np.where(chosen, 0.0, np.inf),
            "threshold": np.maximum(self.method.threshold_if_worst(self.at, worst), LEAST_THRESHOLD)
            + LEAD * temperature,
            "effect": 0.0,
        }

    def norm(self, value: float) -> float:
        """The derivative of t in the statistic, near this critical value."""
        return 1.0 if self.method.statistic.power == 1 else 0.5 / max(value, LEAST_SQUARE) ** 0.5

    def _hard(self, kept: NDArray[np.bool_]) -> float:
        """The critical value of a selection, but for correlations and corrections."""
        if self.guide.by_count:
            return self.guide.by_count(kept.sum())
        assert self.guide.draws is not None
        method = self.method
        draws = self.guide.draws[method.columns[kept[method.columns]]]
        return quantile(method.statistic.value(draws, method.equalities), method.alpha)

    @cached_property
    def _hard_calibration(self) -> float:
        """What makes ``_hard`` equal the test's critical value here."""
        now = self._hard(self.selected)
        return self.verdict.critical_value / now if now > 0 else 1.0

    def _soft(self, guide: Guide, weights: Array) -> tuple[float, Array]:
        """The stand-in for the critical value under fractional selection, and its derivative in each weight."""
        value, gain = self._stand_in(guide, weights)
        return self._calibration * value, self._calibration * gain

    @cached_property
    def _calibration(self) -> float:
        """What makes the stand-in equal the test's critical value here."""
        if self.method.statistic.is_stand_in and not self.method.corrected:
            return 1.0
        value = self._stand_in(self.guide, self.selected.astype(float))[0]
        return self.verdict.critical_value / value if value > 0 else 1.0

    def _stand_in(self, guide: Guide, weights: Array) -> tuple[float, Array]:
        if guide.by_count:
            count = max(weights.sum(), 1.0)
            value = guide.by_count(count)
            return value, np.full(len(weights), 2 * (guide.by_count(count + 0.5) - value))
        assert guide.draws is not None
        columns, power = self.method.columns, self.method.statistic.stand_in
        root = self.method.statistic.power / power
        terms = violations(guide.draws[: len(columns)], self.method.equalities)
        terms *= terms
        terms = terms if power == 2 else terms ** (power // 2)
        totals = weights[columns] @ terms
        tail = around_quantile(totals, self.method.alpha)
        mean, gain = max(float(totals[tail].mean()), ROUNDING), np.zeros(len(weights))
        gain[columns] = root * mean ** (root - 1) * terms[:, tail].mean(axis=1)
        return mean**root, gain

    def _slope(self, temperature: float) -> Array:
        """The derivative in theta of what the formulation holds fixed: the draws, thresholds and correlations."""
        stencil, values = Stencil(self.space.frame, self.at.point, SLOPE_STEPS * self.space.step), []
        columns = self.method.columns
        for point in stencil.points:
            there = self.space.sample.look(point)
            if there is None or there.impossible:
                return np.zeros(len(point))
            guide = self.method.guide(there)
            room = guide.threshold - self.at.t - self.worst
            value, _ = self._soft(guide, expit(room / temperature + LEAD))
            if self.method.statistic.correlated:
                t = (self.at.t + self.method.offset)[columns, None]
                value -= self.method.evaluate(t, columns, there, self.log)[0]
            values.append([value])
        return stencil.slope(values)[0]
