"""Vectors and matrices as the user holds them, checked and aligned by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array, listing, unknown
from optmi.inputs.data import to_floats

Names = tuple[Any, ...]


@dataclass(frozen=True)
class Labelled:
    """A private copy of one input. An axis that carries no names has None."""

    what: str
    values: Array
    axes: tuple[Names | None, ...]

    def aligned(self, *wanted: tuple[str, Names] | None, owner: str = "the jacobian") -> Array:
        """The values in the model's order. For each axis, give what it runs over and its names, or None.

        ``owner`` is what set those names, for a message.
        """
        values = self.values
        for axis, (own, want) in enumerate(zip(self.axes, wanted)):
            if want is None:
                continue
            kind, names = want
            part = "entries" if values.ndim == 1 else ("rows", "columns")[axis]
            if own is not None and own != names and (is_named(names) or set(own) == set(names)):
                values = values.take(self._order(own, names, kind, part), axis)
            elif values.shape[axis] != len(names):
                raise InputError(
                    f"{self.what} has {values.shape[axis]} {part} (shape {self.values.shape}), but {owner} "
                    f"has {len(names)} {kind}s. Give one for each {kind}."
                )
        return values

    def with_one_header(self) -> "Labelled":
        """A square matrix whose one labelled axis names both."""
        if None in self.axes and self.values.shape[0] == self.values.shape[1]:
            return replace(self, axes=(self.axes[0] or self.axes[1],) * 2)
        return self

    def _order(self, own: Names, names: Names, kind: str, part: str) -> list[int]:
        place, known = {name: at for at, name in enumerate(own)}, set(names)
        extra, absent = [name for name in own if name not in known], [n for n in names if n not in place]
        if extra:
            raise InputError(
                f"The labels of {self.what} do not match the {kind}s. {unknown(kind, extra[0], absent or names)}"
            )
        if absent:
            raise InputError(
                f"{self.what} has no {part} for the {kind}s {listing(absent)}. Give every {kind}, with zeros "
                "where they apply."
            )
        return [place[name] for name in names]


def read(what: str, source: Any, ndim: int, finite: bool = True) -> Labelled:
    """Take a pandas or Polars object, a mapping, an array or a list. A vector may stand for one column."""
    values, axes = _split(what, source)
    if ndim == 1 and values.ndim == 2 and 1 in values.shape:
        long = 0 if values.shape[1] == 1 and (len(values) > 1 or axes[1] is None) else 1
        values, axes = values.ravel(), [axes[long]]
    elif values.ndim == 0 or (ndim == 2 and values.ndim == 1):
        name = getattr(source, "name", None)
        axes = [axes[0] if axes else None, None if name in (None, "") else (name,)][:ndim]
        values = values.reshape((-1, 1)[:ndim])
    if values.ndim != ndim or not values.size:
        kind = "vector" if ndim == 1 else "matrix"
        raise InputError(f"{what} must be a {kind} of numbers, not of shape {values.shape}.")
    for names in axes:
        if names is not None and len(set(map(str, names))) < len(names):
            texts = pd.Index([str(name) for name in names])
            raise InputError(f"{what} has the label {texts[texts.duplicated()][0]!r} twice. Rename one.")
    if finite and not np.isfinite(values).all():
        first = np.argwhere(~np.isfinite(values))[0].tolist()
        place = [at if names is None else names[at] for at, names in zip(first, axes)]
        raise InputError(
            f"{what} has a missing or infinite value ({values[tuple(first)]}) at {listing(place)}. Correct it."
        )
    return Labelled(what, values, tuple(axes))


def names_of(
    kind: str, size: int, own: Names | None, *others: Names | None, owner: str = "jacobian"
) -> Names:
    """The owner's labels, or else those of the other inputs, or else positions."""
    if own is not None and is_named(own):
        return own
    found = [names for names in others if names is not None and len(names) == size and is_named(names)]
    if any(names != found[0] and set(names) == set(found[0]) for names in found):
        raise InputError(
            f"{owner} has no labels for the {kind}s, and the other inputs list them in different orders. "
            f"Label the {owner}, or put them in one order."
        )
    return found[0] if found else tuple(range(size))


def is_named(names: Names) -> bool:
    """Whether labels are more than positions."""
    return set(names) != set(range(len(names)))


def _split(what: str, source: Any) -> tuple[Array, list[Names | None]]:
    if hasattr(source, "get_columns"):
        source = {column.name: column.to_numpy() for column in source.get_columns()}
    try:
        if isinstance(source, Mapping):
            flat = all(np.ndim(each) == 0 and not isinstance(each, Mapping) for each in source.values())
            source = pd.Series(dict(source), dtype=object) if flat else pd.DataFrame(dict(source))
        array = source.to_numpy() if hasattr(source, "to_numpy") else np.asanyarray(source)
    except ValueError:
        raise InputError(f"{what} has rows or columns of different lengths. Give a full table.") from None
    if array.ndim == 0 and array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold numbers, not {source!r}.")
    values = np.asarray(to_floats(array, what))
    if not isinstance(source, pd.Series | pd.DataFrame):
        return values, [None] * values.ndim
    labels = [
        tuple(str(at) if isinstance(at, np.str_) else at for at in axis.tolist()) for axis in source.axes
    ]
    return values, [None if names == tuple(range(len(names))) else names for names in labels]
