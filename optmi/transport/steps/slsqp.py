"""SciPy's SLSQP in a frame, for functions that have no derivative and may move in steps."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.search.shape import wall

Function = Callable[[Array], float]

TRIALS = 2  # points that a line search may try, on average
FARTHEST = 1e4  # units of the frame, in one run of the solver


class _Spent(Exception):
    """Ends a solver's line searches, which never settle on a function that moves in steps."""


def slsqp(
    frame: Frame, start: Array, loss: Function, room: Function | None, difference: float, iterations: int,
    tolerance: float = 1e-3,
) -> Array:  # fmt: skip
    """Lower ``loss`` from ``start`` within the box, keeping ``room`` at least 0, and return the last iterate.

    Slopes are forward differences of ``difference`` units of the frame.
    """
    iterates, trials = [start], itertools.count()

    def place(v: Array) -> Array:
        return _onto_walls(frame, frame.move(start, v))

    def local(function: Function) -> dict[str, Any]:
        known: dict[bytes, float] = {}

        def value(v: Array) -> float:
            if v.tobytes() not in known:
                if not np.isfinite(v).all() or (function is loss and next(trials) > TRIALS * iterations):
                    raise _Spent
                known[v.tobytes()] = function(place(v))
            return known[v.tobytes()]

        def slope(v: Array) -> Any:
            at, steps = place(v), difference * np.eye(len(v))
            steps[[wall(frame.box, at, frame.axes @ step) < 1 for step in steps]] *= -1
            near = frame.move(at, steps)
            changes = [function(each) - value(v) for each in near]
            iterates.append(at)
            return np.linalg.lstsq((near - at) @ frame.inverse.T, changes, rcond=1e-6)[0]

        return {"fun": value, "jac": slope}

    rows = [_walls(frame, start), *([] if room is None else [local(room)])]
    with contextlib.suppress(_Spent):
        found = minimize(
            **local(loss), x0=np.zeros(len(start)), method="SLSQP",
            constraints=[{"type": "ineq", **each} for each in rows], options={"maxiter": iterations, "ftol": tolerance},
        ).x  # fmt: skip
        if np.isfinite(found).all():
            return place(found)
    return iterates[-1]


def _walls(frame: Frame, start: Array) -> dict[str, Any]:
    """The box as rows in steps from ``start``. A wall that is very far is brought nearer, to keep the rows' scale."""
    rows = frame.axes / frame.reach[:, None]
    gaps = np.append(start - frame.box.lower, frame.box.upper - start) / np.tile(frame.reach, 2)
    sides = np.vstack([rows, -rows])
    return {"fun": lambda v: np.minimum(gaps, FARTHEST) + sides @ v, "jac": lambda v: sides}


def _onto_walls(frame: Frame, at: Array) -> Array:
    """A solver stops a rounding error short of a bound that binds."""
    near, box = 1e-10 / np.abs(frame.inverse).sum(axis=0), frame.box
    return np.where(at >= box.upper - near, box.upper, np.where(at <= box.lower + near, box.lower, at))
