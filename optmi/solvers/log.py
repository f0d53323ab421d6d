"""A record of which solver ran, how often, and each failure."""

from collections import Counter
from typing import NamedTuple

import pandas as pd


class Failure(NamedTuple):
    """A solve that did not reach an answer."""

    formulation: str
    solver: str
    status: str
    message: str
    where: str


class SolveLog:
    """Which solver ran how often for a result, and each failure. It is every result's ``solves``.

    Logs add with ``+``.

    Examples:
        >>> import optmi
        >>> s = optmi.Sensitivity(
        ...     jacobian=[[-1], [-1]], variance=[[1, 0], [0, 1]], gradient=[1],
        ...     moments=[-0.1, 0.1], estimate=1.0, n=100,
        ... )
        >>> s.optimal(optmi.NormBall([0, 1], bound=1)).solves
          formulation      solver  solves  failures
        bias-variance closed-form       1         0
    """

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._failures: list[Failure] = []

    def record(self, formulation: str, solver: str, count: int = 1, failure: Failure | None = None) -> None:
        """Count solves, such as a batch by a special-purpose solver.

        Args:
            formulation: The formulation's name.
            solver: The solver's.
            count: The number of solves.
            failure: One of them that failed, as its row of ``failures``.
        """
        self._counts[formulation, solver] += count
        if failure:
            self._failures.append(failure)

    def absorb(self, other: "SolveLog") -> None:
        """Add another log's solves and failures to this one.

        Args:
            other: The log, which is not changed.
        """
        self._counts.update(other._counts)
        self._failures += other._failures

    def __add__(self, other: "SolveLog") -> "SolveLog":
        both = SolveLog()
        both.absorb(self)
        both.absorb(other)
        return both

    @property
    def table(self) -> pd.DataFrame:
        """A row for each formulation and solver, with the number of solves and of failures."""
        failed = Counter(failure[:2] for failure in self._failures)
        rows = [(*key, count, failed[key]) for key, count in sorted(self._counts.items())]
        return pd.DataFrame(rows, columns=["formulation", "solver", "solves", "failures"])

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each solve that failed, with the solver's own message."""
        return pd.DataFrame(self._failures, columns=list(Failure._fields))

    def sentence(self) -> str:
        """The log in one sentence, for a summary."""
        totals: Counter[str] = Counter()
        for (_, solver), count in self._counts.items():
            totals[solver] += count
        if not totals:
            return ""
        ran = ", ".join(f"{count:,} by {solver}" for solver, count in totals.most_common())
        failed = f"{len(self._failures):,} failed and were tried again (see .solves.failures)"
        return f"Solves: {ran}; {failed if self._failures else 'none failed'}."

    def __repr__(self) -> str:
        return self.table.to_string(index=False) if self._counts else "No solves."
