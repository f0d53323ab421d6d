"""The sets in which the moments' misspecification, c = sqrt(n) E[g], may lie."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks, labels
from optmi.inputs.limits import MAX_DIRECTIONS
from optmi.sensitivity.experiment import Directions, Experiment
from optmi.sensitivity.sets.constraints import UserConstraints


class MisspecificationSet:
    """What the sets share: a shape, and a bound that scales it."""

    def __init__(self, bound: float) -> None:
        self._bound = self._checked(bound)
        self._shape = object()  # shared by the same set at other bounds, so that they share their work

    @property
    def bound(self) -> float:
        """The size of the set."""
        return self._bound

    def with_bound(self, bound: float) -> Self:
        """The same shape at another size. The two share the work already done on the frontier.

        Args:
            bound: The new size.

        Returns:
            A new set of the same class.

        Raises:
            InputError: If the bound is negative, or infinite for a ``ConvexSet``.
        """
        other = copy.copy(self)
        other._bound = self._checked(bound)
        return other

    def _checked(self, bound: Any) -> float:
        return checks.non_negative("bound", bound, infinite=True)

    def _directions(self, experiment: Experiment) -> Directions:
        """Without a B, each whitened moment is a direction."""
        return Directions(experiment, np.eye(len(experiment.moments)), experiment.moments)


class _AlongDirections(MisspecificationSet):
    def __init__(self, B: Any, bound: float) -> None:
        self._B = labels.read("B", B, 2)
        count = self._B.values.shape[1]
        if count > MAX_DIRECTIONS:
            raise InputError(
                f"B has {count:,} columns, past the limit of {MAX_DIRECTIONS:,}. Use fewer directions."
            )
        self._names = self._B.axes[1] or tuple(range(count))
        super().__init__(bound)

    @property
    def B(self) -> pd.DataFrame:
        """A copy of the directions: a row for each moment, and a column for each direction."""
        return pd.DataFrame(self._B.values, index=self._B.axes[0], columns=list(self._names), copy=True)

    def _directions(self, experiment: Experiment) -> Directions:
        aligned = self._B.aligned(("moment", experiment.moments), None)
        return Directions(experiment, experiment.whiten @ aligned, self._names)


class NormBall(_AlongDirections):
    """The set ``{B gamma : ||gamma||_p <= bound}`` for ``c = sqrt(n) E[g]``.

    The norm says how the failures add up: with ``math.inf`` each may reach the bound, with 1 they share it, and 2
    lies between. See section 4.2 of Armstrong and Kolesár (2019).

    Args:
        B: A row for each moment and a column for each direction in which the moments may fail. It need not
            have full rank. Labelled rows are matched to the moments by name. ``optmi.invalid_instruments`` and
            ``optmi.omitted_variables`` build it for a linear model.
        bound: Zero for a correct model, and ``math.inf`` to leave the directions unrestricted.
        p: 1, 2 or ``math.inf``.

    Raises:
        InputError: If ``B`` is not a matrix of finite numbers, the bound is negative, or ``p`` is another norm.

    Examples:
        >>> import math
        >>> import optmi
        >>> ball = optmi.NormBall({"own": [0, 1, 0], "rival": [0, 0, 1]}, bound=0.5, p=math.inf)
        >>> ball.with_bound(2)
        NormBall(directions=['own', 'rival'], bound=2, p=inf)
    """

    def __init__(self, B: Any, bound: float, p: float = 2) -> None:
        super().__init__(B, bound)
        if isinstance(p, bool) or np.ndim(p) or p not in (1, 2, math.inf):
            raise InputError(
                f"p must be 1, 2 or math.inf, not {p!r}. For another shape, use optmi.ConvexSet."
            )
        self._p = math.inf if p == math.inf else int(p)

    @property
    def p(self) -> float:
        """The norm."""
        return self._p

    def __repr__(self) -> str:
        return f"NormBall(directions=[{checks.listing(self._names, 4)}], bound={self.bound:g}, p={self.p:g})"


class CressieReadBall(MisspecificationSet):
    """The set ``{c : c' inv(variance) c <= bound**2}``, where each moment may fail in step with its noise.

    In large samples it is the neighbourhood of the model in any Cressie-Read divergence, such as Hellinger's or
    Kullback and Leibler's. Efficient GMM stays optimal, with a worst-case bias of ``bound`` standard errors. See
    section 4.3 of Armstrong and Kolesár (2019).

    Args:
        bound: The radius. A Kullback-Leibler divergence of ``d`` is a radius of ``sqrt(2 n d)``.

    Raises:
        InputError: If the bound is negative.

    Examples:
        >>> import optmi
        >>> s = optmi.Sensitivity(
        ...     jacobian=[[-1], [-1]], variance=[[1, 0], [0, 1]], gradient=[1],
        ...     moments=[-0.1, 0.1], estimate=1.0, n=100,
        ... )
        >>> best = s.optimal(optmi.CressieReadBall(2))
        >>> round(best.bias / best.std_error, 3)
        2.0
    """

    def __repr__(self) -> str:
        return f"CressieReadBall(bound={self.bound:g})"


class ConvexSet(_AlongDirections):
    """The set ``{bound * B gamma : gamma meets the constraints}``. It may be asymmetric or unbounded.

    Use it for what a norm cannot say, such as the sign of a failure. See sections 3.4 and C.5 of Armstrong and
    Kolesár (2019).

    Args:
        B: The directions, as for ``NormBall``.
        constraints: A function of ``gamma``, which maps B's column names, or positions, to Pyomo variables. It
            returns a list of Pyomo constraints, as in ``lambda gamma: [gamma["z"] >= 0, gamma["z"] <= 1]``.
            Each is linear, or a smooth convex function below a limit. If it takes a second argument, that is
            a Pyomo block on which to declare auxiliary variables.
        bound: A finite factor that scales the set. ``curve``, ``breakdown`` and ``j_test`` vary it.

    Raises:
        InputError: If ``constraints`` fails, or is found not to be smooth and convex, or the bound is negative or
            infinite.

    Examples:
        The second of two measurements of a mean may be too high, but not too low.

        >>> import optmi
        >>> s = optmi.Sensitivity(
        ...     jacobian=[[-1], [-1]], variance=[[1, 0], [0, 1]], gradient=[1],
        ...     moments=[-0.1, 0.1], estimate=1.0, n=100,
        ... )
        >>> upward = optmi.ConvexSet([0, 1], lambda gamma: [gamma[0] >= 0, gamma[0] <= 1])
        >>> [round(bias, 3) + 0.0 for bias in s.evaluate(upward).bias_range]
        [0.0, 0.05]
    """

    def __init__(self, B: Any, constraints: Callable[..., Any], bound: float = 1.0) -> None:
        super().__init__(B, bound)
        self._constraints = UserConstraints(checks.function("constraints", constraints, "gamma"), self._names)
        self._usual_bound = self.bound or 1.0

    def _checked(self, bound: Any) -> float:
        if super()._checked(bound) == math.inf:
            raise InputError(
                "The bound of a ConvexSet must be finite. Leave out a constraint to lift a limit."
            )
        return float(bound)

    def __repr__(self) -> str:
        return f"ConvexSet(directions=[{checks.listing(self._names, 4)}], bound={self.bound:g})"
