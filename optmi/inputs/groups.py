"""Group labels in one or several dimensions, such as clusters and fixed effects, as codes from 0."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows


def read_groups(data: Data, option: Any, role: str) -> dict[str, Rows]:
    """Each dimension's codes, by its name.

    Args:
        data: The rows that are kept.
        option: None; one dimension, as a name or as a label for each row; or a list or a table of several. A name
            is a column's or an index level's, and "a:b" stands for the cells of two.
        role: The option's name, for messages.
    """
    found = {}
    for at, each in enumerate(_dimensions(data, option), 1):
        name = each if isinstance(each, str) else str(getattr(each, "name", None) or f"{role} {at}")
        if name in found and isinstance(each, str):
            raise InputError(f"{role} names {name!r} twice. Remove one.")
        name = f"{role} {at}" if name in found else name
        parts = each.split(":") if isinstance(each, str) and not _is_known(data, each) else [each]
        found[name] = functools.reduce(crossed, (data.codes(data.or_level(part), role) for part in parts))
    return found


def crossed(first: Rows, second: Rows) -> Rows:
    """The codes of the cells of two dimensions that have rows."""
    return np.asarray(pd.factorize(first * (second.max() + 1) + second, sort=True)[0], dtype=np.intp)


def is_nested(inner: Rows, outer: Rows) -> bool:
    """Whether each inner group lies within one outer group."""
    home = np.empty(inner.max() + 1, dtype=np.intp)
    home[inner] = outer
    return np.array_equal(home[inner], outer)


def singletons(groups: Iterable[Rows], rows: int) -> NDArray[np.bool_]:
    """The rows that are alone in a group of any dimension, or come to be so as such rows are left out."""
    groups, kept = list(groups), np.arange(rows)
    while len(kept):
        alone = np.any([np.bincount(codes[kept])[codes[kept]] == 1 for codes in groups], axis=0)
        if not alone.any():
            break
        kept = kept[~alone]
    return np.bincount(kept, minlength=rows) == 0


def group_sums(values: Array, codes: Rows) -> Array:
    """Each group's sum, of values with the rows on their last axis."""
    found = np.empty((*values.shape[:-1], codes.max() + 1))
    for at in np.ndindex(values.shape[:-1]):
        found[at] = np.bincount(codes, values[at])
    return found


def _dimensions(data: Data, option: Any) -> list[Any]:
    if option is None:
        return []
    if isinstance(option, pd.DataFrame):
        return [column for _, column in option.items()]
    if hasattr(option, "get_columns"):
        return list(option.get_columns())
    if isinstance(option, np.ndarray) and option.ndim == 2:
        return list(option.T)
    if not isinstance(option, list | tuple) or len(option) == len(data.index):
        return [option]
    # A long list of labels that has the wrong length should be refused for that, and not as unknown columns.
    short = len(option) <= 2 and all(isinstance(each, str) for each in option)
    return (
        list(option) if short or any(np.ndim(each) or _is_known(data, each) for each in option) else [option]
    )


def _is_known(data: Data, name: Any) -> bool:
    return isinstance(name, str) and (name in data or name in data.index.names)
