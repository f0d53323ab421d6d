"""The public class: inequalities that are linear in the parameters, from estimates and their variance."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks, labels
from optmi.inputs.clusters import count
from optmi.inputs.limits import MAX_LINEAR_ROWS
from optmi.inputs.named import Named
from optmi.linear import answers
from optmi.linear.methods.registry import METHODS
from optmi.linear.polyhedron import Normals, Polyhedron
from optmi.linear.system import System, root_of
from optmi.results.projection import Projection
from optmi.results.summary import Result, Summary
from optmi.results.tests import TestResult
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation

_KNOWN_SLOPES = (
    "The slopes, target and nuisance, are taken as known. If they are estimates, the test can reject a true value "
    "far too often: use optmi.MomentInequalities."
)

Answer = TypeVar("Answer", TestResult, Projection)


class LinearInequalities(Result):
    """Inference on theta when ``E[estimates] - target * theta - nuisance @ delta >= 0`` for some delta.

    The tests are those of Andrews, Roth and Pakes (2023) and of Cox and Shi (2023). They take the estimates to be
    normal, and have their level in a sample of any size if they are. Intervals need no grid and no range.

    **The slopes must be known, not estimated.** With an estimated ``target`` or ``nuisance``, a 5% test can reject a
    true value 30% of the time. Such a model belongs in ``MomentInequalities``, whose variance moves with theta.

    Pandas objects and mappings are aligned by name, and arrays by position. Write an equality as two opposite rows.

    Args:
        estimates: One for each inequality.
        variance: The variance matrix of the estimates themselves, so there is no n. It may be singular, and a row
            with no variance is a constraint that holds for certain.
        target: Each inequality's slope in theta.
        nuisance: Its slopes in the other parameters: a row for each inequality and a column for each parameter.
        clusters: How many clusters, or independent rows, the variance was estimated from. The tests then allow for its
            noise. By default it is taken as known.
        name: Theta's name in results. By default the name of a ``target`` that is a Series, or "theta".
        draws: How many the least favourable critical value has. By default 100,000, or 5,000 where each takes a
            solve or the model is large.
        seed: Fixes those draws.
        solver: A solver, or a mapping from formulation to solver. The special-purpose one is "vertices".

    Raises:
        InputError: If shapes or labels disagree, a number is missing, the variance is not symmetric or has a clearly
            negative eigenvalue, or there are over 2,000 inequalities.
        SolverError: If a solver is unknown or not installed.

    Examples:
        Theta lies above one mean, estimated as 1, and below another, estimated as 2.

        >>> import optmi
        >>> model = optmi.LinearInequalities(estimates=[-1, 2], variance=[[0.01, 0], [0, 0.01]], target=[-1, 1])
        >>> model.project(method="conditional").conf_int().round(3)
               lower  upper
        theta  0.836  2.164
        >>> model.test(0.7).reject
        True
    """

    def __init__(
        self,
        *,
        estimates: Any,
        variance: Any,
        target: Any,
        nuisance: Any = None,
        clusters: float | None = None,
        name: str | None = None,
        draws: int | None = None,
        seed: int = 0,
        solver: Any = "auto",
    ) -> None:
        means = labels.read("estimates", estimates, 1)
        size = len(means.values)
        if size > MAX_LINEAR_ROWS:
            raise InputError(
                f"estimates has {size:,} rows, past the limit of {MAX_LINEAR_ROWS:,}. Use fewer, or a test of many "
                "inequalities from optmi.MomentInequalities."
            )
        spread, slopes = labels.read("variance", variance, 2), labels.read("target", target, 1)
        others = labels.Labelled("nuisance", np.zeros((size, 0)), (None, None))
        if nuisance is not None and getattr(nuisance, "shape", None) != (size, 0):
            others = labels.read("nuisance", nuisance, 2)
        named = (*spread.axes, *slopes.axes, others.axes[0])
        rows = ("row", labels.names_of("row", size, means.axes[0], *named, owner="estimates"))
        self._columns = others.axes[1] or tuple(range(others.values.shape[1]))
        root, self._estimates = root_of(spread, rows), means.aligned(rows)
        self._target, X = slopes.aligned(rows, owner="estimates"), others.aligned(rows, owner="estimates")
        self._errors = np.linalg.norm(root, axis=1)
        freedom = count(clusters, 3) - 1
        # Unequal clusters shrink a variance by more than the usual correction, which counts them all, puts back.
        root = root * np.sqrt(1 + 1 / freedom)
        system = System.of(rows[1], self._estimates, root, self._target, self._columns, X, freedom)
        self._polyhedron = Polyhedron(system, SolverChoice(solver, catalogue.LINEAR), Normals(draws, seed))
        own = target.name if isinstance(target, pd.Series) else None
        self._name = str(name or own or "theta")

    def test(self, value: Any, *, method: str = "hybrid", alpha: float = 0.05) -> TestResult:
        """Test that the inequalities hold at ``theta = value``, for some delta.

        Args:
            value: The value of theta.
            method: "hybrid", "conditional" or "least-favorable" compare the largest t value that no delta removes
                with its law: given which rows bind, if all rows bind, or for "hybrid" the two in turn. "cc" and its
                refinement "rcc" compare the squared distance to the null with a chi-squared, and need no draws.
            alpha: The level, below 0.5.

        Returns:
            The statistic, the critical value, the p-value and the decision.

        Raises:
            InputError: If an argument is invalid, or the draws are too few for ``alpha``.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        value, method = answers.value_of(value, self._name), checks.choice("method", method, METHODS)
        return self._noted(answers.test([self._polyhedron], self._name, value, method, answers.level(alpha)))

    def project(self, *, method: str = "hybrid", alpha: float = 0.05) -> Projection:
        """The confidence interval: the least and the greatest value that ``test`` accepts, on the whole line.

        Args:
            method: As in ``test``.
            alpha: One less the coverage, below 0.5.

        Returns:
            One row. An end may be infinite, and the set may be empty. ``region.pieces`` shows any gaps.

        Raises:
            InputError: If an argument is invalid, or the draws are too few for ``alpha``.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        method = checks.choice("method", method, METHODS)
        return self._noted(answers.project([self._polyhedron], self._name, method, answers.level(alpha)))

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.LINEAR)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """Your own copy of the Pyomo model behind a statistic.

        Args:
            name: "profiled-max", the LP of the first three tests, or "profiled-qlr", the QP of "cc" and "rcc".
            **keywords: ``value``, the theta that is tested. It is 0 by default.

        Returns:
            The program, to read, edit, solve or write. Its optimal value is the statistic.

        Raises:
            InputError: If the name or a keyword is unknown.
        """
        catalogue.check(catalogue.LINEAR, name, keywords)
        value = answers.value_of(keywords.get("value", 0.0), self._name)
        return answers.formulation(self._polyhedron, name, self._name, value)

    def summary(self) -> Summary:
        """The model's size, and each inequality's estimate, standard error and slope."""
        rows = self._polyhedron.system.rows
        table = pd.DataFrame(
            {"estimate": self._estimates, "std. error": self._errors, "target": self._target}, rows
        )
        size = f"Inequalities: {len(rows):,}; nuisance parameters: {len(self._columns):,}."
        return Summary(f"Linear inequalities in {self._name}", [size, table, _KNOWN_SLOPES])

    def _noted(self, result: Answer) -> Answer:
        redundant = len(self._columns) - len(self._polyhedron.system.columns)
        counts = Named({"redundant nuisance columns": redundant} if redundant else {}, "count")
        return replace(result, notes=(*result.notes, _KNOWN_SLOPES), counts=counts)
