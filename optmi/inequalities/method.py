"""What a test offers to ``fit.test`` and to the search for its confidence set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from optmi.errors import InputError
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.cell import Cell
from optmi.inequalities.sample.preliminary import Preliminary
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics import correlations
from optmi.inequalities.statistics.base import Statistic
from optmi.inequalities.statistics.program import QLRProgram
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.limits import MAX_CORRELATED
from optmi.resampling.draws import quantile, rank
from optmi.results.summary import assignment
from optmi.search.stencil import Stencil
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

FAR_TAIL = 1e-3  # times alpha: the chi-squared quantile at this level is beyond any critical value of QLR
NUDGE = 1e-6  # added to the diagonal of a matrix that is singular at a lone theta
TAIL = 0.012  # the share of the draws, on each side of the quantile, whose mean stands in for it
NEIGHBOUR = 1 / 50  # of the box: how far away the thetas lie that show whether one is lone


@dataclass(frozen=True, eq=False)
class Setting:
    """The options of one test. ``kappa`` and ``eta`` are None unless the user set them."""

    sample: Sample
    statistic: Statistic
    alpha: float
    solvers: SolverChoice
    kappa: float | None = None
    selection: str | Callable[[Array], Array] = "t"
    eta: float | str | None = None

    @property
    def usual_kappa(self) -> float:
        return self.kappa or usual_tuning(self.sample)


@dataclass(frozen=True, eq=False)
class Verdict:
    """A test at one theta. ``counts`` says, by a phrase that reads after a number, what was repaired or left out."""

    statistic: float
    critical_value: float
    pvalue: float
    draws: Array | None = None
    counts: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, statistic: float, draws: Array, alpha: float, at: Snapshot) -> "Verdict":
        """Compare a statistic with the quantile of its draws."""
        return cls(statistic, quantile(draws, alpha), float(np.mean(draws >= statistic)), draws, repairs(at))

    @property
    def reject(self) -> bool:
        return bool(self.statistic > self.critical_value)


@dataclass(frozen=True, eq=False)
class Guide:
    """How the critical value moves with theta, for the search. Only ``Method.verdict`` ever decides.

    Attributes:
        threshold: For each of the sample's columns, the ``t`` above which it leaves the critical value; inf if never.
        draws: (columns, draws) simulated t values before selection, if the critical value is a quantile of theirs.
        by_count: The critical value for a number of moments kept, if that is all that it depends on.
        moving: If the thresholds move with t: from each t and its slopes, the same for each threshold.
    """

    threshold: Array
    draws: Array | None = None
    by_count: Callable[[float], float] | None = None
    moving: Callable[[Array], Array] | None = None

    @property
    def selects(self) -> bool:
        """False if the critical value barely moves."""
        return self.draws is not None or self.by_count is not None


class Slopes(NamedTuple):
    """A critical value's derivatives in each t, and in theta with every t held."""

    in_t: Array
    in_theta: Array


class Method:
    """A test. It takes its ``statistic`` of ``t + offset`` on ``columns``, of which the last are ``equalities``.

    A subclass must write ``verdict``. If its critical value selects moments, it writes ``guide`` too. Its ends
    can be proved once it vouches for ``ceiling``, by leaving ``unprovable`` empty.
    """

    label = ""
    usual_statistic = "mmm"
    fixed_selection = "has theory for its own selection only"  # why it takes no rule from the user, if so
    only_statistic = ""  # what its usual statistic is, if it takes no other
    needs_independence = False  # whether it refuses a time series and a preliminary estimate
    continuous = False  # whether its critical value moves smoothly with theta, and it writes ``slopes``
    offset = 0.0
    simulated = True  # whether its critical value needs draws
    correlated = False  # whether it reads the correlations, whatever the statistic
    relative = False  # whether selection adds the worst violation to t, as SPUR1 does
    allows_constant = False  # whether it takes a moment that is constant at every theta
    studentizes = True  # whether each resample is divided by its own standard deviations
    given = ""  # what a proof takes as given, besides the draws

    def __init__(self, setting: Setting, *, two_sided: bool = False) -> None:
        """With ``two_sided``, an equality enters as two inequalities."""
        self.setting, self.sample = setting, setting.sample
        self.statistic, self.alpha = setting.statistic, setting.alpha
        self.columns: Rows = np.arange(len(self.sample.names) if two_sided else self.sample.declared)
        self.equalities = 0 if two_sided else self.sample.equalities
        self._last: tuple[Array, Array, float] | None = None

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        """Refuse options or data that the method, which the user calls ``name``, has no theory for."""
        if cls.only_statistic and setting.statistic.name != cls.usual_statistic:
            raise InputError(
                f"The critical value of {name} is for {cls.only_statistic}, not for {setting.statistic.name!r}. "
                "Leave statistic out, or use method='gms'."
            )
        if cls.fixed_selection and setting.selection != "t":
            raise InputError(
                f"{name} {cls.fixed_selection}. Leave selection out, or use method='gms' or 'rms' for another rule."
            )
        if (cls.correlated or setting.statistic.correlated) and setting.sample.declared > MAX_CORRELATED:
            raise InputError(
                f"{setting.sample.declared:,} moments are past the limit of {MAX_CORRELATED} for a test that forms "
                "their correlation matrix. Use method='eb2s' or 'sn2s', or 'gms' with statistic='max' or 'mmm'."
            )
        if cls.needs_independence and setting.sample.units.kind == "block":
            raise InputError(
                f"The theory of {name} is for independent rows or clusters, so it takes neither blocks nor a HAC "
                "variance. For a time series use method='gms', 'rms' or 'pa'."
            )
        if cls.needs_independence and isinstance(setting.sample, Preliminary):
            raise InputError(
                f"The theory of {name} does not allow for the error of a preliminary estimate. "
                "With preliminary=, use method='gms', 'rms' or 'pa'."
            )

    @property
    def unprovable(self) -> str:
        """Why ``ceiling`` does not hold. Empty if it does."""
        return "its critical value has no bound over a cell of theta"

    @property
    def stepwise(self) -> bool:
        """Whether, for additive moments, the critical value depends only on which are below the guide's thresholds,
        and those do not move."""
        return False

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        raise NotImplementedError

    def ceiling(self, cell: Cell, log: SolveLog) -> float:
        """What the critical value is at most, over a cell. By default, it never falls as t or a draw falls."""
        return self.compare(cell.worst, log)[1]

    def guide(self, at: Snapshot) -> Guide:
        """By default no moment ever leaves the critical value."""
        return Guide(np.full(len(at.t), np.inf))

    def slopes(self, at: Snapshot, stencil: Stencil) -> Slopes:
        """For the search, how a ``continuous`` critical value moves."""
        raise NotImplementedError

    def near(self, points: Sequence[Array]) -> "Method":
        """A test that is the same at these thetas, and cheaper elsewhere."""
        return self

    def unfinished_notes(self, points: Sequence[Snapshot], where: str) -> tuple[str, ...]:
        """How far the draws whose searches did not finish could raise the critical value at these thetas."""
        return ()

    def accepts(self, at: Snapshot, log: SolveLog) -> bool:
        """``not verdict.reject``, by a shorter way where there is one. False at a theta with no verdict."""
        return self.has_verdict(at) and (self.holds(at) or self._decide(at, log))

    def holds(self, at: Snapshot) -> bool:
        """Whether no moment is violated, so that any critical value accepts."""
        return bool((at.t + self.offset >= 0).all())

    def compare(self, at: Snapshot, log: SolveLog) -> tuple[float, float]:
        """The statistic and the critical value, by a shorter way than ``verdict`` where there is one."""
        verdict = self.verdict(at, log)
        return verdict.statistic, verdict.critical_value

    def has_verdict(self, at: Snapshot) -> bool:
        """False where a constant moment fails, and at a lone theta where ``qlr`` has no matrix to invert."""
        if at.impossible:
            return False
        if self._singular(at):
            self._refuse_unless_isolated(at)
            return False
        return True

    def score(self, at: Snapshot, log: SolveLog) -> float:
        """The sample's statistic."""
        if at.impossible:
            return np.inf
        t = (at.t + self.offset)[self.columns]
        if not self.statistic.correlated:
            return float(self.statistic.value(t, self.equalities))
        return float(self.qlr(t[:, None], self.correlation(at)[None], self.columns, log)[0])

    def evaluate(self, t: Array, columns: Rows, at: Snapshot, log: SolveLog) -> Array:
        """The statistic of each draw in ``t``, (len(columns), draws), with the sample's correlations.

        ``columns`` is a selection from ``self.columns`` that keeps every equality.
        """
        if not self.statistic.correlated:
            return self.statistic.value(t, self.equalities)
        if t.shape[1] > 1:  # a test's draws, and not a search's probe of one point
            self.refuse_collinear(at)
        return self.qlr(t, self.correlation(at)[np.ix_(columns, columns)][None], columns, log)

    def correlation(self, at: Snapshot) -> Array:
        """The matrix in the quadratic form of ``qlr`` or ``aqlr``, on ``self.columns``.

        At a lone theta where it is singular, it is moved just enough for a search to pass through.
        """
        matrix = self._spectrum(at)[0]
        if self._singular(at):
            self._refuse_unless_isolated(at)
            return matrix + NUDGE * np.eye(len(matrix))
        return matrix

    def refuse_collinear(self, at: Snapshot) -> None:
        """Name the moments that leave ``qlr`` without a matrix to invert."""
        if not self._singular(at):
            return
        units, box = self.sample.units, self.sample.box
        names = correlations.collinear(self._spectrum(at)[0], self.sample.names)
        where = f" at {assignment(box.theta(at.point))}" if box.free else ""
        if len(self.columns) >= units.count:
            where += f", as {len(self.columns):,} moments in {units.count:,} {units.kind}s must be"
        raise InputError(
            f"The moments {checks.listing(names)} are collinear{where}, "
            "so the statistic 'qlr' cannot invert their correlation matrix. Use statistic='aqlr', which adjusts "
            "the matrix, or remove a moment that is redundant."
        )

    @cached_property
    def qlr(self) -> QLRProgram:
        return QLRProgram(self.sample.names[: len(self.columns)], self.equalities, self.setting.solvers)

    def _decide(self, at: Snapshot, log: SolveLog) -> bool:
        """``accepts``, at a theta that has a verdict and violates some moment."""
        statistic, critical_value = self.compare(at, log)
        return statistic <= critical_value

    def _spectrum(self, at: Snapshot) -> tuple[Array, float]:
        """The quadratic form's matrix and its least eigenvalue. Additive moments have one for every theta."""
        last = self._last
        if last is None or last[0] is not at.correlation:
            matrix = self.statistic.matrix(at.correlation[: len(self.columns), : len(self.columns)])
            self._last = last = at.correlation, matrix, float(np.linalg.eigvalsh(matrix)[0])
        return last[1:]

    def _singular(self, at: Snapshot) -> bool:
        return self.statistic.needs_full_rank and self._spectrum(at)[1] < correlations.SINGULAR

    def _refuse_unless_isolated(self, at: Snapshot) -> None:
        """Passing over a whole region of thetas would shorten an interval in silence, unless they fail under any
        correlations, as they do far from the data: QLR is at least the largest squared violation."""
        if -(at.t + self.offset).min() > special.chdtri(len(self.columns), self.alpha * FAR_TAIL) ** 0.5:
            return
        box = self.sample.box
        step = (box.spread(3)[2] - box.centre) * NEIGHBOUR
        for point in (box.clip(at.point + step), box.clip(at.point - step)):
            if not (box.free and np.array_equal(point, at.point)) and self._singular(self.sample.at(point)):
                self.refuse_collinear(at)


def usual_tuning(sample: Sample) -> float:
    """The root of log n, which Andrews and Kwon recommend for kappa and tau."""
    return float(np.sqrt(np.log(sample.units.count)))


def around_quantile(draws: Array, alpha: float) -> Rows:
    """The draws whose mean is a smoother stand-in for their quantile."""
    at, half = rank(len(draws), alpha), max(round(TAIL * len(draws)), 1)
    first, last = max(at - half, 0), min(at + half, len(draws) - 1)
    return np.argpartition(draws, [first, last])[first : last + 1]


def repairs(at: Snapshot) -> dict[str, int]:
    count = int(at.resamples[2].any(axis=0).sum())
    return {"resamples with a constant moment": count} if count else {}
