"""How the program in a file differs from the model, where a format or its readers force a change."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.solvers.reading.restated import PLAIN, Restated

TIED = 1e-8, 1e6
"""The units between which a column can keep a variable's own values. Below them SCIP reads those as zero, and above
them Ipopt takes the objective's slope in that column for zero."""


class Written(dict[str, str]):
    """What ``Formulation.write`` returns: a dict of each variable's and row's full name, by its label in the file.

    Attributes:
        objective_factor: The file's objective is the model's times this. It is negative if a maximum became a
            minimum.
        rescaled: For each variable that the file holds only in other units, its name, origin and unit by the label
            of the column that stands for it. The variable is ``origin + unit * column``.
        notes: Those changes in words. Empty if there are none.
    """

    def __init__(
        self,
        names: Mapping[str, str],
        objective_factor: float,
        stand_ins: Mapping[str, tuple[str, float, float]],
    ) -> None:
        super().__init__(names)
        self.objective_factor, self._stand_ins = objective_factor, dict(stand_ins)
        kept = set(names.values())
        self.rescaled = {column: each for column, each in stand_ins.items() if each[0] not in kept}

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.objective_factor != 1:
            turned = ", so the maximum is a minimum" if self.objective_factor < 0 else ""
            notes.append(f"The file's objective is the model's times {self.objective_factor:g}{turned}.")
        for column, (name, origin, unit) in self.rescaled.items():
            notes.append(f"{name!a} is {origin!r} + {unit!r} times the column {column}.")
        return tuple(notes)

    def restore(self, columns: Mapping[str, float]) -> dict[str, float]:
        """Turn another solver's answer for the file into the model's own variables.

        Args:
            columns: Each column's value, by its label in the file.

        Returns:
            Each variable's value in its own units, by its full name.
        """
        values = {self.get(at, at): value for at, value in columns.items() if at not in self._stand_ins}
        for column, (name, origin, unit) in self._stand_ins.items():
            if column in columns:  # a solver holds it more exactly than a variable that is tied to it
                values[name] = origin + unit * columns[column]
        return values


def prepare(copy: Restated, ending: str, quadratic: bool) -> float:
    """Make the least change that lets other solvers find our solution, and return the objective's factor."""
    layout = copy.layout
    factor = 10.0 ** round(math.log10(layout.stretch)) if _extreme(layout.stretch) else 1.0
    size = np.abs(layout.origin) + layout.unit
    # HiGHS adds 1e-7 times each variable's square to a quadratic objective, so a large one cannot be a column.
    regularized = quadratic and ending != ".nl"
    banned = layout.has_unit & regularized & (size * layout.unit > PLAIN * factor / layout.stretch)
    banned |= (layout.unit < TIED[0]) | (layout.unit > TIED[1])
    awkward = _extreme(layout.unit) | (size > PLAIN**2 * layout.unit)
    copy.scale_variables(banned | awkward)
    copy.refresh()
    copy.tie(np.flatnonzero(awkward & ~banned).tolist())
    # In MPS, CBC passes over the mark of a maximum and GLPK refuses it. Neither takes a quadratic objective.
    if ending == ".mps" and not quadratic:
        factor *= layout.sign
    if factor != 1:
        copy.scale_objective(factor)
    for at in np.flatnonzero(layout.integer):  # GLPK refuses a fraction as an integer's bound
        variable = layout.variables.members[at]
        low, high = variable.bounds
        variable.bounds = low and math.ceil(low), high and math.floor(high)
    return factor


def _extreme(unit: Any) -> Any:
    return (unit > PLAIN) | (unit < 1 / PLAIN)
