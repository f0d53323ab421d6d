"""What a back end must do, and what a solve returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optmi.inputs.checks import Array
from optmi.inputs.named import Named

Status = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]
Arrays = Mapping[str, ArrayLike]
"""Values by the name of a Param or Var, flattened in the order of its index. One number stands for all."""

FEASIBILITY = 1e-6
"""The largest violation, relative to the bound's size, at which a solver's "optimal" is believed."""


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The outcome of one solve, from ``Formulation.solve``. A back end of your own returns one too.

    Attributes:
        status: "optimal", "infeasible", "unbounded", "limit" or "failed". Optimal means locally so for a
            non-convex problem.
        objective: The optimal value. NaN unless the status is optimal.
        arrays: Each Var's values by its name, flattened in the order of its index. Empty unless optimal.
        solver: The back end's name.
        seconds: The time that the solve took.
        violation: The largest violation of a constraint or bound, recomputed by optmi.
        message: The solver's own words.

    Examples:
        >>> import optmi
        >>> import pyomo.environ as pyo
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var()
        >>> m.floor = pyo.Constraint(expr=m.x >= 2)
        >>> m.cost = pyo.Objective(expr=3 * m.x)
        >>> found = optmi.Formulation("example", m).solve()
        >>> found.status, found.objective, found.values["x"], found.duals["floor"].tolist()
        ('optimal', 6.0, 2.0, [3.0])
    """

    status: Status
    objective: float = np.nan
    arrays: Mapping[str, Array] = field(default_factory=dict)
    solver: str = ""
    seconds: float = 0.0
    violation: float = np.nan
    message: str = ""
    _labels: Callable[[], Mapping[str, Sequence[str]]] | None = None
    _duals: Callable[[], Mapping[str, Array]] | None = None

    @cached_property
    def values(self) -> Named[float]:
        """Each variable's value by its full name, such as ``theta[mu]``."""
        labels = self._labels() if self._labels else {}
        values: dict[str, float] = {}
        for name, array in self.arrays.items():
            names = labels.get(name) or [f"{name}[{at}]" for at in range(array.size)]
            values.update(zip(names, array.ravel().tolist()))
        return Named(values, "variable")

    @cached_property
    def duals(self) -> Mapping[str, Array]:
        """By Constraint name, the objective's derivative in each row's bound. From HiGHS and Ipopt only."""
        return self._duals() if self._duals else {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"values": self.values, "duals": self.duals, "_labels": None, "_duals": None}

    def summary(self) -> str:
        """The status, the objective and who solved it."""
        found = f"objective {self.objective:.10g}" if self.status == "optimal" else self.message
        return f"{self.status} by {self.solver} in {self.seconds:.3g} s: {found}"

    def __repr__(self) -> str:
        return f"<Solution {self.summary()}>"

    def _repr_html_(self) -> str:
        head = {"status": self.status, "solver": self.solver, "objective": self.objective}
        return str(pd.Series(head | self.values, name="").to_frame().to_html(max_rows=40))


class Compiled(Protocol):
    """A model in a back end's own form."""

    def solve(self, params: Arrays, start: Arrays) -> Solution:
        """Solve with these mutable Params and start values. The rest are as when the model was compiled.

        The outcome must not depend on earlier solves. Infeasibility and failure are statuses, not exceptions.
        """


@runtime_checkable
class Backend(Protocol):
    """A solver. Pass an instance as ``solver=`` to add one from outside the package. It must pickle."""

    @property
    def name(self) -> str:
        """The name that results record."""

    def compile(self, model: Any) -> Compiled:
        """Read a Pyomo model once, to be solved many times.

        Args:
            model: A Pyomo ``ConcreteModel``, which must not be changed.

        Returns:
            An object whose ``solve(params, start)`` gives a ``Solution`` that depends on no earlier solve. Each
            argument maps the name of a mutable Param or a Var to its values, flattened in the order of its index.

        Raises:
            SolverError: If this solver cannot take the model.
        """


@dataclass(frozen=True)
class Special:
    """A special-purpose algorithm for one formulation, as a function from its Params to a Solution.

    A driver never builds the Pyomo model to run one. It is refused for a model that the user has edited.
    """

    name: str
    run: Callable[[Mapping[str, Any]], Solution]
