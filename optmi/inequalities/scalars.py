"""Functions of theta alone, such as constraints and targets, as numbers and in Pyomo."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError, warn
from optmi.formulations.moment_model import theta_of
from optmi.inequalities.sample import local
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box, Target, target_value
from optmi.moments.expressions import Terms
from optmi.moments.function import plain_theta
from optmi.moments.symbolic.symbols import Traced
from optmi.moments.tape import Untraceable
from optmi.moments.trace import Trace, trace_scalars
from optmi.search.frame import Frame
from optmi.search.stencil import Stencil


class Scalars:
    """Named numbers that depend on theta. ``kind`` names their Expression in a model, and them in messages."""

    def __init__(
        self, kind: str, names: Sequence[str], function: Callable[[Any], Sequence[Any]], box: Box
    ) -> None:
        self.kind, self.names, self._function, self._box = kind, tuple(names), function, box
        self._targets: Mapping[str, Target] = {}

    @classmethod
    def of_constraints(cls, constraints: Any, box: Box) -> "Scalars | None":
        if constraints is None:
            return None
        checks.function("constraints", constraints, "theta")
        for point in box.probes(1024):
            if (output := _unless_undefined(constraints, plain_theta(box, point))) is not _UNDEFINED:
                break
        else:
            output = constraints(plain_theta(box, point))  # the user's own error
        values = _flat(output)
        if any(np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" for value in values):
            raise InputError(
                f"constraints must return numbers that are each at least zero, not {output!r}. "
                "For a >= b, return a - b."
            )
        names = map(str, output) if isinstance(output, Mapping) else map(str, range(len(values)))
        return (
            cls("constraint", list(names), lambda theta: _flat(constraints(theta)), box) if values else None
        )

    @classmethod
    def of_targets(cls, targets: Mapping[str, Target], box: Box) -> "Scalars":
        """The free parameters, and then these."""
        every = {name: itemgetter(name) for name in box.free} | dict(targets)
        found = cls("target", list(every), partial(_each, tuple(every.values())), box)
        found._targets = targets
        return found

    def __call__(self, point: Array) -> Array:
        """NaN for a constraint that has no value at this point, or a target that has none outside the model."""
        if self.kind == "target":
            return np.concatenate([point, [self._target(label, point) for label in self._targets]])
        values = _unless_undefined(self._function, plain_theta(self._box, point))
        return np.full(len(self.names), np.nan) if values is _UNDEFINED else np.array(values, dtype=float)

    def _target(self, label: str, point: Array) -> float:
        try:
            return target_value(label, self._targets[label], self._box.theta(point))
        except ValueError:
            if not self._box.excludes(point):
                raise
            return np.nan

    @cached_property
    def trace(self) -> Trace | str:
        """The trace, or why there is none."""
        if not self.names:
            return "there is no parameter"
        try:
            return trace_scalars(self._function, self._box, self._box.centre, self._box.probes(3))
        except Untraceable as why:
            warn(why.notice(f"A {self.kind}", "It is handled numerically."))
            return f"a {self.kind} does not trace, because {why}"

    @property
    def reason(self) -> str:
        """Why the Pyomo expressions are only a local model. Empty if they are exact."""
        return self.trace if isinstance(self.trace, str) else ""

    @property
    def affine(self) -> bool:
        return isinstance(self.trace, Trace) and self.trace.basis.affine

    def declare(self, model: Any) -> Any:
        """Add the Expression ``model.<kind>``, and return it."""
        index = pyo.Set(initialize=self.names)
        model.add_component(f"{self.kind}s", index)
        if isinstance(self.trace, str):
            expression = pyo.Expression(index, rule=local.declare(model, self.kind, index))
        else:
            terms = Terms(self.trace.basis, model, list(theta_of(model).values()), f"{self.kind}_term")
            expression = pyo.Expression(
                index, initialize=dict(zip(self.names, terms.combinations(self.trace.stacked)))
            )
        model.add_component(self.kind, expression)
        return expression

    def params(self, frame: Frame, point: Array, step: float) -> dict[str, Any]:
        if not self.reason:
            return {}
        stencil = Stencil(frame, point, step)
        return local.params(
            self.kind, stencil, np.nan_to_num(self(point), nan=-1.0), [self(each) for each in stencil.points]
        )


_UNDEFINED = object()


def _unless_undefined(function: Callable[[Any], Any], theta: Any) -> Any:
    """``math.sqrt`` and the like raise where NumPy gives NaN."""
    try:
        with np.errstate(all="ignore"):
            return function(theta)
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        return _UNDEFINED


def _each(targets: Sequence[Target], theta: Any) -> list[Any]:
    return [np.squeeze(target(theta))[()] for target in targets]


def _flat(output: Any) -> list[Any]:
    if isinstance(output, Mapping):
        return list(output.values())
    if isinstance(output, list | tuple):
        return list(output)
    return list(np.ravel(output if isinstance(output, Traced) else np.asarray(output)))
