"""The independent parts of a sample, which a jackknife leaves out in turn."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.gmm.dependence.serial import Serial
from optmi.gmm.dependence.two_way import TwoWay
from optmi.gmm.estimation.specification import FEW_ROWS
from optmi.gmm.geometry import Mask
from optmi.gmm.sample.absorbed import AbsorbedMoments
from optmi.gmm.sample.base import Batch
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.groups import group_sums

LIGHT = 1e-3  # a part with less leverage moves the estimate by its influence, to that relative error
TILE = 1 << 20  # numbers gathered at a time
PADDING = 1.5  # the ratio of the sizes that are worked on together


class Tile(NamedTuple):
    """Some parts and their members, in a rectangle. ``present`` is false where a member only pads it."""

    parts: Rows
    members: Rows
    present: Mask

    def of(self, values: Array) -> Array:
        """The members' (parts, members, m) values, from (m, all members)."""
        return np.moveaxis(values[:, self.members] * self.present, 0, 2)


@dataclass(frozen=True, eq=False)
class Partition:
    """Each row's part, numbered from 0, and what one is called. The parts are the model's units, or groups of rows."""

    codes: Rows
    kind: str

    @classmethod
    def of_cells(cls, codes: Rows) -> "Partition":
        """Cells of one row each, as a panel's are, need no summing."""
        return cls(np.arange(len(codes)), "row") if codes.max() + 1 == len(codes) else cls(codes, "cell")

    @cached_property
    def sizes(self) -> Rows:
        return np.bincount(self.codes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    def sums(self, values: Array) -> Array:
        """Each part's sum, of values that have the rows on their last axis."""
        return values if self.kind == "row" else group_sums(values, self.codes)

    def of_units(self, values: Array) -> Array:
        """The same from the units' values."""
        return values if self.kind == "cluster" else self.sums(values)

    def tiles(self, chosen: Mask, width: int) -> Iterator[Tile]:
        """The chosen parts, by size, in tiles whose rows have ``width`` numbers each."""
        parts, rows = np.flatnonzero(chosen), np.flatnonzero(chosen[self.codes])
        rows, sizes = rows[np.argsort(self.codes[rows], kind="stable")], self.sizes[parts]
        starts, classes = np.cumsum(sizes) - sizes, np.ceil(np.log(sizes) / np.log(PADDING))
        for each in np.unique(classes):
            alike = np.flatnonzero(classes == each)
            places = np.arange(sizes[alike].max())
            for at in np.array_split(alike, min(len(alike) * len(places) * width // TILE + 1, len(alike))):
                present = places < sizes[at, None]
                yield Tile(parts[at], rows[starts[at, None] + places * present], present)


class Layout(NamedTuple):
    """How the parts' influence makes a variance.

    Attributes:
        partitions: One, or for two-way clusters each dimension and then their cells.
        serial: The kernel, if the parts are rows that it links.
        note: Why the parts are larger than the user's units, if they are.
    """

    partitions: tuple[Partition, ...]
    serial: Serial | None = None
    note: str = ""

    @classmethod
    def of(cls, batch: Batch) -> "Layout":
        """Short groups are taken as clusters, which is valid whatever happens within them.

        A kernel misses too much of a short unit's correlation. Absorbing a short group's effect mixes its rows'
        variances, which biases a variance that takes rows as independent: Stock and Watson (2008).
        """
        moments, dependence = batch.moments, batch.scheme.dependence
        rows, serial = moments.units.rows, None
        if isinstance(dependence, TwoWay):
            first, second = map(
                Partition, dependence.groups, (f"cluster of {name}" for name in dependence.counts)
            )
            return cls((first, second, Partition.of_cells(dependence.groups[2])))
        if moments.units.codes is not None:
            return cls((Partition(moments.units.codes, "cluster"),))
        groups, reach = {}, 1.0
        if isinstance(dependence, Serial) and dependence.bandwidth:
            serial, reach, time = dependence, dependence.bandwidth + 1, dependence.chronology
            groups = {"unit": (np.cumsum(np.isinf(time.gaps)) - 1)[np.argsort(time.order)]}
        elif isinstance(moments, AbsorbedMoments):
            groups = {f"group of {name}": codes for name, codes in moments.effects.groups.items()}
        for kind, codes in groups.items():
            if (count := codes.max() + 1) >= FEW_ROWS and count * reach * FEW_ROWS > rows:
                why = "for the kernel" if serial else "for its rows to stay independent once it is absorbed"
                note = f"The standard errors take each {kind} as a cluster, since it is too short {why}."
                return cls((Partition(codes, kind),), None, note)
        return cls((Partition(np.arange(rows), "row"),), serial)

    def variances(self, sums: list[Array]) -> list[Array]:
        """From each partition's (m, parts) sums. With two-way clusters there are three, and the largest counts.

        They are Cameron, Gelbach and Miller's, which can be too small by chance, and each dimension's own.
        """
        if self.serial:
            half = sums[0] @ self.serial.own(sums[0]).T
            return [half + half.T]
        found = [each @ each.T for each in sums]
        return found if len(found) == 1 else [found[0] + found[1] - found[2], *found[:2]]
