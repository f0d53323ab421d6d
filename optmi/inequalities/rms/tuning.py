"""Kappa and eta for ``rms``: from Table I of Andrews and Jia (2008) where it applies, and otherwise by section 4.4."""

import math

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.rms import limit, selection, table
from optmi.inequalities.rms.search import Searched
from optmi.inequalities.statistics.base import Statistic
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_SIMULATED_INEQUALITIES

SEARCH = "search"
GRID = 100  # eta is simulated at correlations rounded to 1 / GRID, so that nearby thetas share one simulation
LEAST_EIGENVALUE = 1e-4  # of a rounded matrix: far less than the rounding itself


class Tuning:
    """``kappa`` and ``eta`` are None unless the user set them. Each method takes all the moments' correlations."""

    def __init__(
        self,
        inequalities: int,
        equalities: int,
        statistic: Statistic,
        rule: selection.Rule,
        kappa: float | None,
        alpha: float,
        seed: int,
        eta: float | str | None = None,
    ) -> None:
        self._p, self._equalities, self._statistic, self._rule = inequalities, equalities, statistic, rule
        self._kappa, self._alpha, self._seed, self._eta = kappa, alpha, seed, eta
        self._selects = inequalities > (1 if kappa is None else 0)
        self._simulated: dict[bytes, float] = {}
        if eta == SEARCH and rule != "t":
            raise InputError(
                "eta='search' is for selection='t'. Leave one of them out, or give eta as a number."
            )
        self.refuse_beyond_table(None)

    def kappa(self, correlation: Array) -> float:
        if not self._selects:
            return math.inf
        return self._kappa or table.kappa(table.delta(correlation, self._p))

    def eta(self, correlation: Array) -> float:
        if not self._selects:
            return 0.0
        if isinstance(self._eta, float):
            return self._eta
        if not self.departures(correlation):
            return table.eta(table.delta(correlation, self._p), self._p)
        self.refuse_beyond_table(correlation)
        kappa, steps = self.kappa(correlation), np.rint(GRID * correlation).astype(np.int8)
        key = np.float64(kappa).tobytes() + steps.tobytes()
        if key not in self._simulated:
            test = self._equalities, self._statistic, self._rule, kappa, self._alpha
            kind = Searched if self._eta == SEARCH else limit.Limit
            self._simulated[key] = kind(_definite(steps / GRID), *test, self._draws, self._seed).eta
        return self._simulated[key]

    def eta_bound(self, correlation: Array) -> float:
        """At least eta, with no simulation for this matrix."""
        if isinstance(self._eta, float) or not (self._selects and self.departures(correlation)):
            return self.eta(correlation)
        k = len(correlation)
        stretch = 1 if self._statistic.whitened else np.linalg.eigvalsh(correlation)[-1] + k / GRID
        return stretch * limit.largest_radius(k, self._alpha, self._draws, self._seed)

    def departures(self, correlation: Array | None) -> list[str]:
        """Why Table I's eta does not apply. ``aqlr`` is ``qlr`` wherever it adjusts nothing."""
        statistic = self._statistic
        adjusts = correlation is not None and statistic.ridge and np.linalg.det(correlation) < statistic.ridge
        reasons = {
            f"alpha={self._alpha:g}": not math.isclose(self._alpha, table.ALPHA),
            f"statistic={statistic.name!r}": not statistic.correlated,
            "statistic='aqlr' where it adjusts the matrix": adjusts,
            selection.describe(self._rule): self._rule != "t",
            "a kappa of your own": self._kappa is not None,
            "an eta of your own": self._eta is not None,
            f"more than {table.MAX_INEQUALITIES} inequalities": self._p > table.MAX_INEQUALITIES,
        }
        return [reason for reason, holds in reasons.items() if holds]

    def refuse_beyond_table(self, correlation: Array | None) -> None:
        too_many = self._eta is None and self._p > MAX_SIMULATED_INEQUALITIES
        if too_many and (reasons := self.departures(correlation)):
            raise InputError(
                f"Table I of Andrews and Jia has no size correction eta for {' or '.join(reasons)}, and simulating "
                f"eta is limited to {MAX_SIMULATED_INEQUALITIES} inequalities, not {self._p:,}. "
                "Use method='gms' or 'pa', which need none, or pass eta='search' or a number to fit."
            )

    def notes(self, correlation: Array) -> tuple[str, ...]:
        """Where kappa and eta came from."""
        if not self._selects:
            plain = "the one-sided t test" if self._p and not self._equalities else "the plug-in test"
            return (
                f"With fewer than two inequalities nothing is selected and eta is 0, so this is {plain}.",
            )
        notes, eta, reasons = [], self.eta(correlation), self.departures(correlation)
        if self._kappa is None:
            notes.append(
                f"Kappa is Table I's for the least correlation, delta = {table.delta(correlation, self._p):.3f}."
            )
        if self._eta == SEARCH:
            notes.append(
                f"The size correction eta = {eta:.3f} is from a search over the nulls, with {self._draws:,} draws. A "
                "search can fall short, and the test would then reject too often."
            )
        elif self._eta is not None:
            notes.append(f"The size correction eta = {eta:.3f} is yours, and the test's level rests on it.")
        elif reasons:
            notes.append(
                f"The size correction eta = {eta:.3f} is simulated, with {self._draws:,} draws, because Table I "
                f"does not cover {' or '.join(reasons)}."
            )
        else:
            notes.append(f"The size correction eta = {eta:.3f} is Table I's for {self._p} inequalities.")
        if self._statistic.power == 1:
            notes.append("It is added to the square of the critical value.")
        if self._equalities and not isinstance(self._eta, float):
            role = "are part of that simulation" if reasons else "do not enter delta or eta"
            notes.append(f"Equalities are always kept, and {role}.")
        return (" ".join(notes),)

    @property
    def _draws(self) -> int:
        return limit.usual_draws(min(self._p, MAX_SIMULATED_INEQUALITIES), self._rule, self._alpha)


def _definite(matrix: Array) -> Array:
    """Rounding can take a nearly singular correlation matrix past singular."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= LEAST_EIGENVALUE:
        return matrix
    matrix = (vectors * np.maximum(values, LEAST_EIGENVALUE)) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
