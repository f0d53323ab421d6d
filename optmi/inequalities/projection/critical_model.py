"""The local model of a critical value that the ``projection`` formulation takes as Params."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from optmi.formulations.projection import FACTORS
from optmi.inequalities import statistics
from optmi.inequalities.methods.base import Guide, Method, Verdict
from optmi.inequalities.methods.spur import SPUR1
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.space import Space
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile, rank
from optmi.search.stencil import Stencil
from optmi.solvers.log import SolveLog

# Each statistic's smooth stand-in is (sum of weight * violation ** power) ** root.
_STAND_INS = {"max": (6, 1 / 6), "summax": (4, 1 / 2)}
LEAD = 1.5  # temperatures: a moment right at its threshold is selected, so its sigmoid is already near 1
LEADING_BY = 1.5  # standard errors
TAIL = 0.012  # the share of the draws, on each side of the quantile, whose mean stands in for it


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
        return np.where(
            np.isinf(self.guide.threshold),
            np.inf,
            self.guide.threshold - np.minimum(self.at.t, 1e9) - self.worst,
        )

    def held(self, kept: NDArray[np.bool_], margin: float) -> tuple[dict[str, Any], float]:
        """Params that hold these moments selected and fix the critical value that they give; and that value."""
        value = self.verdict.critical_value
        if not self.guide.selects:
            return {"critical_level": value - margin / self.norm(value)}, value
        selected = self.room >= 0
        if (kept != selected).any():
            now = self._hard(selected)
            value = self._hard(kept) * (value / now if now > 0 else 1.0)
        params = {
            "critical_level": value - margin / self.norm(value),
            "keep_below": np.where(kept, self.guide.threshold - margin, np.inf),
        }
        return params, value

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

    def drift(self) -> dict[str, Any]:
        """Params for how the thresholds of the moments near theirs move with t."""
        if self._threshold_slopes is None:
            return {}
        near = self._threshold_slopes[self.room > -3]
        cause = np.zeros((FACTORS, len(self.room)))
        leading = np.linalg.svd(near, full_matrices=False)[2][:FACTORS]
        cause[: len(leading)] = leading
        return {"cause": cause, "effect": self._threshold_slopes @ cause.T, "t_start": self.at.t}

    @cached_property
    def _threshold_slopes(self) -> Array | None:
        """Only with additive moments do the thresholds depend on theta through t alone."""
        return (
            self.method.threshold_slopes(self.at)
            if isinstance(self.method, SPUR1) and self.space.sample.additive
            else None
        )

    def with_worst(self, worst: int, temperature: float) -> dict[str, Any]:
        """Params, on top of ``smoothed``, that make one moment the worst.

        If it is a noisy one, SPUR1's thresholds rise and many more moments are selected. No small step leads there.
        """
        assert isinstance(self.method, SPUR1)
        chosen = np.arange(len(self.room)) == worst
        return {
            "gap": np.where(chosen, 0.0, LEADING_BY),
            "keep_below": np.where(chosen, 0.0, np.inf),
            "threshold": np.maximum(self.method.threshold_if_worst(self.at, worst), 1.0) + LEAD * temperature,
            "effect": 0.0,
        }

    def norm(self, value: float) -> float:
        """The derivative of t in the statistic, near this critical value."""
        return 1.0 if self.method.name == "max" else 0.5 / max(value, 0.25) ** 0.5

    def _hard(self, kept: NDArray[np.bool_]) -> float:
        if self.guide.by_count:
            return self.guide.by_count(kept.sum())
        assert self.guide.draws is not None
        columns = self.method.columns
        statistic = statistics.ELEMENTWISE.get(self.method.name, statistics.mmm)
        return quantile(
            statistic(self.guide.draws[columns[kept[columns]]], self.method.equalities), self.method.alpha
        )

    def _soft(self, guide: Guide, weights: Array) -> tuple[float, Array]:
        """The stand-in for the critical value under fractional selection, and its derivative in each weight."""
        value, gain = self._stand_in(guide, weights)
        return self._calibration * value, self._calibration * gain

    @cached_property
    def _calibration(self) -> float:
        """The stand-in of mmm is mmm. Any other is scaled to equal the test's critical value here."""
        if self.method.name == "mmm" and self.method.label in ("GMS", "SPUR1"):
            return 1.0
        value = self._stand_in(self.guide, (self.room >= 0).astype(float))[0]
        return self.verdict.critical_value / value if value > 0 else 1.0

    def _stand_in(self, guide: Guide, weights: Array) -> tuple[float, Array]:
        if guide.by_count:
            count = max(weights.sum(), 1.0)
            value = guide.by_count(count)
            return value, np.full(len(weights), 2 * (guide.by_count(count + 0.5) - value))
        assert guide.draws is not None
        columns, (power, root) = self.method.columns, _STAND_INS.get(self.method.name, (2, 1.0))
        terms = statistics.violations(guide.draws[: len(columns)], self.method.equalities)
        terms *= terms
        terms = terms if power == 2 else terms ** (power // 2)
        totals = weights[columns] @ terms
        at, half = rank(len(totals), self.method.alpha), max(round(TAIL * len(totals)), 1)
        tail = np.argsort(totals)[max(at - half, 0) : at + half + 1]
        mean, gain = max(float(totals[tail].mean()), 1e-6), np.zeros(len(weights))
        gain[columns] = root * mean ** (root - 1) * terms[:, tail].mean(axis=1)
        return mean**root, gain

    def _slope(self, temperature: float) -> Array:
        """The derivative in theta of what the formulation holds fixed: the draws, thresholds and correlations."""
        stencil, values = Stencil(self.space.frame, self.at.point, 3 * self.space.step), []
        columns = self.method.columns
        for point in stencil.points:
            there = self.space.sample.look(point)
            if there is None or there.impossible:
                return np.zeros(len(point))
            guide = self.method.guide(there)
            value = self._soft(guide, expit((guide.threshold - self.at.t - self.worst) / temperature + LEAD))[
                0
            ]
            if self.method.name in ("qlr", "aqlr"):
                value -= self.method.evaluate(
                    (self.at.t + self.method.offset)[columns, None], columns, there, self.log
                )[0]
            values.append([value])
        return stencil.slope(values)[0]
