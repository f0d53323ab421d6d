"""Vector parameters. Inside optmi each element is a parameter of its own, named as in ``beta[0]``."""

from __future__ import annotations

import builtins
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.named import Named


class Vector:
    """Several parameters under one name, as in ``parameters={"beta": optmi.Vector(5, range=(-10, 10))}``.

    Your functions get ``theta["beta"]`` as an array. Results have a row for each element, such as ``beta[0]``. Wherever
    a parameter is named, in ``targets``, ``start`` or a theta, either the vector's name or an element's will do.

    Args:
        labels: The number of elements, or a label for each.
        start: For GMM, one start value for all the elements, or one for each. The other families need none.
        range: ``(low, high)``. Each end is one number for all the elements, or one for each. For GMM it may be None.

    Raises:
        InputError: If there are no labels, two are the same, or ``start`` or an end has the wrong length.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> x = np.random.default_rng(0).standard_normal((200, 2))
        >>> def moments(w, theta):
        ...     return w["x"] * (w["y"] - w["x"] @ theta["beta"])[:, None]
        >>> data = {"x": x, "y": x @ [1, 2] + x[::-1, 0] / 10}
        >>> optmi.GMM(moments, data, {"beta": optmi.Vector(["age", "wage"])}).fit().params.round(1).to_dict()
        {'beta[age]': 1.0, 'beta[wage]': 2.0}
    """

    def __init__(self, labels: int | Iterable[Any], *, start: Any = None, range: Any = (None, None)) -> None:
        if isinstance(labels, numbers.Number):
            labels = builtins.range(checks.integer("A Vector's size", labels, 1))
        if isinstance(labels, str) or not np.iterable(labels):
            raise InputError(f"A Vector takes its size or a list of labels, not {labels!r}.")
        self._labels = tuple(map(str, labels))
        if not self._labels or len(set(self._labels)) < len(self._labels):
            raise InputError(f"A Vector needs one or more labels, each different, not {list(self._labels)}.")
        if isinstance(range, str) or not np.iterable(range) or len(ends := list(range)) != 2:
            raise InputError(f"A Vector's range must be (low, high), not {range!r}.")
        self._starts = _each("A Vector's start", start, self._labels)
        self._ranges = list(zip(*(_each("An end of a Vector's range", end, self._labels) for end in ends)))

    def __repr__(self) -> str:
        return f"Vector({list(self._labels)})"


class Theta(Named[Any]):
    """The parameters' values by name. A vector's name gives its elements as an array."""

    def __missing__(self, key: str) -> Any:
        names = elements(key, self)
        return np.array([self[name] for name in names]) if names else super().__missing__(key)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or bool(elements(key, self))

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401  (this is get)


def elements(vector: Any, names: Iterable[str]) -> list[str]:
    """Those of some parameters that are a vector's elements."""
    return [name for name in names if name.startswith(f"{vector}[") and name.endswith("]")]


def spelt_out(parameters: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[str, Any]]:
    """The user's ``parameters`` with a range for each element in place of a Vector, and the elements' start values."""
    found, starts = dict[Any, Any](), dict[str, Any]()
    for name, each in parameters.items():
        if not (isinstance(each, Vector) and isinstance(name, str)):
            found[name] = each
            continue
        if clashes := elements(name, map(str, parameters)):
            raise InputError(f"{clashes[0]!r} would pass for an element of the Vector {name!r}. Rename one.")
        names = [f"{name}[{label}]" for label in each._labels]
        found.update(zip(names, each._ranges))
        starts.update((element, start) for element, start in zip(names, each._starts) if start is not None)
    return found, starts


def by_element(values: Mapping[Any, Any], names: Iterable[str]) -> dict[Any, Any]:
    """Values by name, with each vector's handed out to its elements among ``names``."""
    found, names = dict[Any, Any](), list(names)
    for name, value in values.items():
        own = [] if name in names else elements(name, names)
        labels = [element[len(str(name)) + 1 : -1] for element in own]
        found.update(zip(own, _each(f"The value of {name!r}", value, labels)) if own else {name: value})
    return found


def _each(what: str, value: Any, labels: Iterable[str]) -> list[Any]:
    """One value for each label: from one for all, from several in order, or from several by label."""
    labels = list(labels)
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.dtype.kind not in "iu"):
        given = {str(label): each for label, each in value.items()}
        if set(given) != set(labels):
            raise InputError(f"{what} has the labels {checks.listing(given)}, not {checks.listing(labels)}.")
        return [given[label] for label in labels]
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), (len(labels),)):
        raise InputError(
            f"{what} has shape {values.shape}. Give one number, or one for each of {len(labels)}."
        )
    return list(np.broadcast_to(values, len(labels)))


def expanded(asked: Iterable[Any], names: Iterable[str]) -> list[Any]:
    """Some names, with each vector's replaced by those of its elements."""
    names = list(names)
    return [each for name in asked for each in (name not in names and elements(name, names)) or [name]]
