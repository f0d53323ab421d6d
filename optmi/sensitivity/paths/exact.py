"""The whole bias-variance frontier of a norm ball, exactly: appendix A.2.

Each path solves, for every penalty x at once,

    min over z of  z'z / 2 + x ||b + A'z||_q     (for q = 2, of z'z / 2 + x ||b + A'z||^2 / 2)

with q the dual of the ball's norm. The multipliers ``gamma`` satisfy z = -A gamma. The paper's change of variables
(24) needs a B of full rank. Following the multipliers does not.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg.lapack import dtrtrs

from optmi.inputs.checks import Array

_NOISE = 1e-13  # of a sum, relative to the size of its terms
_DEPENDENT = 1e-10  # a column this near the span of the active ones, relative to its length, lies in it
_TIE = 1e-12  # two penalties this near, relative to their size, are one


class Ridge:
    """The closed form for the l2 ball."""

    def __init__(self, A: Array, b: Array) -> None:
        self._left, self._sizes, self._right = np.linalg.svd(A, full_matrices=False)
        self._along = self._right @ b
        self._beyond = b - self._along @ self._right
        if np.linalg.norm(self._beyond) <= _NOISE * np.linalg.norm(b):
            self._beyond[:] = 0.0
        self.last = 1e13 / max(self._sizes[-1], 1e-30) ** 2  # the path has reached its limit by then

    def z(self, x: float) -> Array:
        return -self._left @ (x * self._sizes * self._along / (1 + x * self._sizes**2))

    def gamma(self, x: float) -> Array:
        return x * (self._beyond + (self._along / (1 + x * self._sizes**2)) @ self._right)


class Homotopy:
    """The piecewise linear path for the l1 and l-infinity balls.

    It raises ArithmeticError unless duality proves each knot optimal.
    """

    def __init__(self, A: Array, b: Array, p: float) -> None:
        self.knots: list[float] = []
        self._z: list[Array] = []
        self._gamma: list[Array] = []
        state = _Box(A, b) if p == math.inf else _Diamond(A, b)
        x = 0.0
        for _ in range(200 + 100 * len(b)):  # a path has about one knot for each direction
            z, gamma, slack = state.segment()
            if not self.knots or x > self.knots[-1] * (1 + _TIE):
                self.knots.append(x)
                self._z.append(z @ (1, x))
                self._gamma.append(gamma @ (1, x))
                _certify(A, b, p, x, self._z[-1], self._gamma[-1])
            event = None if state.finished else _next_event(slack, x, state.allowed)
            if event is None:
                self.last, self._drift = x, gamma[:, 1]
                far = 10 * x + 1
                _certify(A, b, p, far, self.z(far), self.gamma(far))
                return
            x = event[1]
            state.pivot(event[0])
        raise ArithmeticError("the path did not end")

    def z(self, x: float) -> Array:
        return self._between(self._z, x)

    def gamma(self, x: float) -> Array:
        return self._between(self._gamma, x) + max(x - self.knots[-1], 0.0) * self._drift

    def _between(self, values: list[Array], x: float) -> Array:
        at = bisect.bisect_right(self.knots, x)
        if at == len(self.knots):
            return values[-1]
        share = (x - self.knots[at - 1]) / (self.knots[at] - self.knots[at - 1])
        return values[at - 1] + share * (values[at] - values[at - 1])


def dual_norm(loadings: Array, p: float) -> float:
    """The largest value of loadings' gamma over the unit l_p ball."""
    if p == 2:
        return math.sqrt(loadings @ loadings)
    return float(np.abs(loadings).max() if p == 1 else np.abs(loadings).sum())


def attaining(loadings: Array, p: float) -> Array:
    """The point of the unit l_p ball at which that value is reached."""
    if p == 2:
        return loadings / (dual_norm(loadings, p) or 1.0)
    if p == 1:
        return np.sign(loadings) * (np.arange(len(loadings)) == np.abs(loadings).argmax())
    return np.sign(loadings)


def _next_event(slack: Array, x: float, allowed: Callable[[int], bool]) -> tuple[int, float] | None:
    """The first condition to fail as x grows. Among ties it is the least index, a rule that cannot cycle."""
    falling = slack[:, 1] < 0
    when = np.full(len(slack), np.inf)
    when[falling] = np.maximum(-slack[falling, 0] / slack[falling, 1], x)
    while (first := when.min()) < np.inf:
        event = int((when <= first * (1 + _TIE)).argmax())
        if allowed(event):
            return event, float(first)
        when[event] = np.inf
    return None


def _certify(A: Array, b: Array, p: float, x: float, z: Array, gamma: Array) -> None:
    """Check the conditions for an optimum, each to within the rounding of its terms."""
    loadings, size = b + z @ A, np.abs(gamma)
    scale = np.abs(b).max() + math.sqrt(z @ z)
    outside = (size.sum() if p == 1 else size.max()) > x * (1 + 1e-6) + 1e-12 * scale
    has_gap = x * dual_norm(loadings, p) - gamma @ loadings > (1e-7 * x + 1e-12 * scale) * scale
    has_slope = np.abs(z + A @ gamma).max() > 1e-7 * scale + 1e-10 * x
    if outside or has_gap or has_slope:
        raise ArithmeticError(f"the path lost its accuracy at a penalty of {x:.3g}")


class _Active:
    """The active columns, with their QR factors kept up to date. A line in x is an (intercept, slope) pair.

    A subclass gives ``segment``, the lines of z, gamma and each condition's slack; ``allowed``, whether a condition
    can fail; and ``pivot``, which changes the active columns when it does.
    """

    finished = False

    def __init__(self, A: Array, b: Array, height: int) -> None:
        self.A, self.b, self.lengths = A, b, np.linalg.norm(A, axis=0)
        self.members: list[int] = []
        self.Q, self.R = np.eye(height), np.zeros((height, 0))

    def independent(self, column: Array) -> bool:
        """A dependent column's condition is constant along the segment, whatever rounding suggests."""
        outside = column @ self.Q[:, len(self.members) :]
        return bool(outside @ outside > _DEPENDENT**2 * (column @ column))

    def add(self, member: int, column: Array) -> None:
        if self.members:
            at = len(self.members)
            self.Q, self.R = linalg.qr_insert(self.Q, self.R, column, at, "col", check_finite=False)
        else:
            self.Q, self.R = linalg.qr(column[:, None], check_finite=False)
        self.members.append(member)

    def drop(self, member: int) -> None:
        at = self.members.index(member)
        self.Q, self.R = linalg.qr_delete(self.Q, self.R, at, 1, "col", check_finite=False)
        del self.members[at]

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        return dtrtrs(self.R[: len(right)], right, trans=int(transposed))[0] if len(right) else right


class _Box(_Active):
    """The l-infinity ball. An active direction has no bias; every other gamma is at plus or minus x."""

    def __init__(self, A: Array, b: Array) -> None:
        super().__init__(A, b, len(A))
        self.signs = np.where(b < 0, -1.0, 1.0)

    def segment(self) -> tuple[Array, Array, Array]:
        free, k, size = self.members, len(self.members), len(self.b)
        pull = self.A @ self.signs @ self.Q
        noise = _NOISE * (self.lengths @ np.abs(self.signs))
        pull[np.abs(pull) <= noise] = 0.0
        fixed = self.solve(self.b[free], transposed=True)
        z = -np.column_stack([self.Q[:, :k] @ fixed, self.Q[:, k:] @ pull[k:]])
        gamma = np.outer(self.signs, (0.0, 1.0))
        gamma[free] = self.solve(np.column_stack([fixed, -pull[:k]]))
        keeps_sign = self.signs[:, None] * (self.A.T @ z)
        keeps_sign[:, 0] += self.signs * self.b
        keeps_sign[np.abs(keeps_sign[:, 1]) <= noise * self.lengths, 1] = 0.0
        slack = np.zeros((size, 2, 2))  # by direction and by the sign of its gamma
        slack[np.arange(size), (self.signs < 0).astype(int)] = keeps_sign
        room = (0.0, 1.0) - gamma[free, None, :] * np.array([[1.0], [-1.0]])
        room[np.abs(room[..., 1]) <= 1e-10, 1] = 0.0
        slack[free] = room
        return z, gamma, slack.reshape(-1, 2)

    def allowed(self, event: int) -> bool:
        return not self.signs[event // 2] or self.independent(self.A[:, event // 2])

    def pivot(self, event: int) -> None:
        direction, negative = divmod(event, 2)
        if self.signs[direction]:
            self.add(direction, self.A[:, direction])
            self.signs[direction] = 0.0
        else:
            self.drop(direction)
            self.signs[direction] = -1.0 if negative else 1.0


class _Diamond(_Active):
    """The l1 ball. The active signed directions share the largest bias, and their multipliers add up to x.

    Vertex 0 is the origin: once it is active the bias is zero. A row of ones under the columns holds the sum.
    """

    def __init__(self, A: Array, b: Array) -> None:
        super().__init__(A, b, len(A) + 1)
        self.vertices = np.column_stack([np.zeros(len(A)), A, -A])
        self.heights = np.concatenate([[0.0], b, -b])
        self.pivot(int(self.heights.argmax()))

    def segment(self) -> tuple[Array, Array, Array]:
        active, k, size = self.members, len(self.members), len(self.b)
        ones, away = self.Q[-1, :k], self.Q[-1, k:]
        away = np.where(np.abs(away) <= _NOISE, 0.0, away)
        fixed, weight = self.solve(self.heights[active], transposed=True), ones @ ones
        level = np.array([ones @ fixed, -(away @ away)]) / weight  # the largest bias
        rotated = np.column_stack([fixed - level[0] * ones, ones / weight])
        z = np.column_stack([-self.Q[:-1, :k] @ rotated[:, 0], self.Q[:-1, k:] @ away / weight])
        slack = level - self.vertices.T @ z
        slack[:, 0] -= self.heights
        slack[0, 0] *= 1 - 1e-9  # where the bias reaches zero every vertex ties, and the origin must win
        slack[np.abs(slack[:, 1]) <= _NOISE * math.sqrt(away @ away), 1] = 0.0
        shares = np.zeros((len(slack), 2))
        shares[active] = self.solve(rotated)
        slack[active] = shares[active] * np.where(np.abs(shares[active]) <= (-1.0, _NOISE), 0.0, 1.0)
        return z, shares[1 : size + 1] - shares[size + 1 :], slack

    def allowed(self, event: int) -> bool:
        return event in self.members or self.independent(np.append(self.vertices[:, event], 1.0))

    def pivot(self, event: int) -> None:
        if event in self.members:
            self.drop(event)
        else:
            self.add(event, np.append(self.vertices[:, event], 1.0))
        self.finished = event == 0
