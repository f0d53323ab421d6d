"""The cubes of the covariates' space. They do not depend on theta."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows
from optmi.inputs.limits import MAX_CUBE_MEMBERS, MAX_CUBE_MOMENTS

JOINT = 3  # with more covariates, a cube involves only two of them
# In the weight 1 / (r^2 + 100) of the cubes with 2 r to a side, so that the first few sizes weigh alike.
EVEN_WEIGHTS = 100


@dataclass(frozen=True, eq=False)
class Cubes:
    """The cubes that hold any row. Those that hold the same rows are one, with the sum of their weights.

    Attributes:
        members: (cubes, rows): 1 where a row is in a cube.
        weights: They would sum to 1 with the empty cubes'.
        resolution: The finest cubes have twice as many to a side.
    """

    columns: tuple[str, ...]
    members: sparse.csr_array
    weights: Array
    resolution: int

    @classmethod
    def of(cls, covariates: dict[str, Array], units: int, moments: int, resolution: Any) -> "Cubes":
        """``resolution`` is the user's, or None for the usual one for this many independent units."""
        d, n = len(covariates), len(next(iter(covariates.values())))
        groups = [tuple(range(d))] if d <= JOINT else list(itertools.combinations(range(d), 2))
        side = len(groups[0])
        usual = math.ceil(units ** (1 / (2 * side)) / 2 - 1e-9)
        finest = usual if resolution is None else checks.integer("resolution", resolution, 1)
        too_many = InputError(
            f"There are too many cubes at resolution={finest}: the limits are {MAX_CUBE_MOMENTS:,} cubes times "
            f"moments, and {MAX_CUBE_MEMBERS:,} rows over all the cubes. Pass a lower resolution=, or condition on "
            "fewer columns."
        )
        if n * finest * len(groups) > MAX_CUBE_MEMBERS:
            raise too_many
        places = np.column_stack([_places(name, values, finest) for name, values in covariates.items()])
        shares = 1 / (np.arange(1, finest + 1) ** 2 + EVEN_WEIGHTS)
        weights: dict[bytes, float] = {}
        for group, (r, share) in itertools.product(groups, enumerate(shares / shares.sum(), 1)):
            for rows in _cut(places[:, group], 2 * r):
                key = rows.tobytes()
                weights[key] = weights.get(key, 0.0) + share / len(groups) / (2 * r) ** side
            if len(weights) * moments > MAX_CUBE_MOMENTS:
                raise too_many
        held = [np.frombuffer(key, dtype=np.intp) for key in weights]
        starts = np.cumsum([0, *map(len, held)])
        members = sparse.csr_array((np.ones(starts[-1]), np.concatenate(held), starts), (len(held), n))
        return cls(tuple(covariates), members, np.array(list(weights.values())), finest)


def covariates_of(data: Data, conditioning: Any) -> dict[str, Array]:
    """The columns that ``conditioning=`` names."""
    names = [conditioning] if isinstance(conditioning, str) else conditioning
    if (
        not np.iterable(names)
        or not (names := list(names))
        or not all(isinstance(each, str) for each in names)
    ):
        raise InputError(
            f"conditioning must be the names of one or more columns, such as ['x1', 'x2'], not {conditioning!r}."
        )
    found = {name: np.asarray(data[name], dtype=float) for name in names}
    for name, values in found.items():
        if values.ndim != 1:
            raise InputError(
                f"The conditioning column {name!r} has shape {values.shape}. Give each its own name."
            )
    return found


def _places(name: str, values: Array, finest: int) -> Array:
    """Each row's place between 0 and 1. A column with few values has them evenly spaced, so each gets a cube."""
    levels, codes = np.unique(values, return_inverse=True)
    if len(levels) == 1:
        raise InputError(f"The conditioning column {name!r} is constant. Leave it out of conditioning.")
    if len(levels) <= 2 * finest:
        return (codes + 0.5) / len(levels)
    centred = values - values.mean()
    centred /= np.abs(centred).max()  # so that its square cannot overflow
    return special.ndtr(centred / centred.std())


def _cut(places: Array, count: int) -> Iterator[Rows]:
    """The rows in each cube that has any, with ``count`` cubes to a side."""
    corners = np.minimum(places * count, count - 1).astype(np.intp)
    cubes = corners @ count ** np.arange(places.shape[1])
    order = np.argsort(cubes, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(cubes[order])) + 1)
