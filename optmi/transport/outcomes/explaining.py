"""The latents that explain an outcome, Gamma_u of (1.6), found from an interval that is monotone in its latent."""

from functools import cached_property

import numpy as np

from optmi.inputs.checks import Array
from optmi.transport.declaration.latent import FARTHEST
from optmi.transport.declaration.rules import Rules

BISECTIONS = 48  # they narrow a step of the grid to about the rounding of a float
_NORMALS = np.concatenate([[-FARTHEST, -20, -10, -7], np.linspace(-5, 5, 81), [7, 10, 20, FARTHEST]])


class ExplainingLatents:
    """Each end of the interval cuts the latent's line in two. The cuts are found by bisection."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """Bounds that hold every latent which explains ``y``. The lower is the larger where there is none."""
        grid, *tables = self._grid
        low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
        rows = np.arange(len(y))
        for end, sign in enumerate((1, -1)):
            holds = sign * tables[end] <= sign * y
            left = holds[0]
            change = np.maximum((holds != left).argmax(axis=0), 1)
            cut = left != holds[-1]
            before, after = grid[change - 1, rows], grid[change, rows]
            for _ in range(BISECTIONS if cut.any() else 0):
                middle = (before + after) / 2
                same = (sign * self._ends(middle)[end] <= sign * y) == left
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            high = np.minimum(high, np.where(cut & left, after, np.inf))
            low = np.maximum(low, np.where(cut & ~left, before, -np.inf))
            never = ~holds.any(axis=0)
            low[never], high[never] = np.inf, -np.inf
        return low[:, None], high[:, None]

    def _ends(self, u: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", divide="ignore"):
            return self._rules.interval(u[:, None], ordered=False)

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        """Quantiles of each row's latent, and both ends at each."""
        rules = self._rules
        grid = np.array([rules.law.from_normal(np.full((rules.sample.n, 1), z))[:, 0] for z in _NORMALS])
        # Some distributions cannot give a quantile so far out. They keep the last that they can.
        middle = len(grid) // 2
        for outward, further in ((grid[middle:], np.fmax), (grid[middle::-1], np.fmin)):
            outward[:] = further.accumulate(np.where(np.isfinite(outward), outward, np.nan))
        lows, highs = np.array([self._ends(u) for u in grid]).transpose(1, 0, 2)
        for table in (lows, highs):
            turns = (table[1:] > table[:-1]).any(axis=0) & (table[1:] < table[:-1]).any(axis=0)
            rules.refuse(
                turns,
                "An end of interval is not monotone in the latent",
                "OTW and OTE need the latents that explain an outcome: declare latent_bounds, or use "
                "discrepancy='oty'.",
            )
        return grid, lows, highs
