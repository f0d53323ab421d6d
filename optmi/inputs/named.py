"""A read-only dictionary whose missing keys are explained."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

from optmi.inputs.checks import unknown

V = TypeVar("V")


class Named(dict[str, V]):
    """Values by the user's names, such as a ``theta``. ``kind`` is the word for a key in an error."""

    def __init__(
        self, items: Mapping[str, V] | Iterable[tuple[str, V]] = (), kind: str = "parameter"
    ) -> None:
        super().__init__(items)
        self._kind = kind

    def __missing__(self, key: str) -> V:
        raise unknown(self._kind, key, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self), self._kind)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. Edit a copy: dict(mapping).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
