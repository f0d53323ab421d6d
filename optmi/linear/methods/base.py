"""What a test of one system does."""

import math
from dataclasses import dataclass

from optmi.inputs.checks import Array
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.polyhedron import Polyhedron
from optmi.solvers.log import SolveLog


@dataclass(frozen=True)
class Verdict:
    """A test at one value. ``note`` says where the critical value came from."""

    statistic: float
    critical_value: float
    pvalue: float
    reject: bool
    note: str = ""
    draws: Array | None = None


IMPOSSIBLE = Verdict(math.inf, 0.0, 0.0, True, "Inequalities that have no noise cannot hold at this value.")


class Method:
    """One question about one polyhedron, at one level. Its solves go to ``log``.

    Attributes:
        label: The test's name in a result.
        notes: What a result should say of how the test ran.
    """

    label = ""

    def __init__(self, polyhedron: Polyhedron, alpha: float, log: SolveLog) -> None:
        self.polyhedron, self.system, self.alpha = polyhedron, polyhedron.system, alpha
        self.pool = polyhedron.pool(log)
        self.notes: list[str] = []

    def verdict(self, value: float) -> Verdict:
        """The test of one value."""
        raise NotImplementedError

    def accepted(self) -> Pieces:
        """Every value that the test does not reject."""
        raise NotImplementedError
