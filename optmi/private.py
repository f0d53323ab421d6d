"""Keeps a result's private fields out of ``help()``."""

import inspect

# What a dataclass adds that lists every field, private ones too.
_FIELD_LISTS = {
    "__annotations__",
    "__dataclass_fields__",
    "__dataclass_params__",
    "__init__",
    "__match_args__",
}


class HidesPrivateFields(type):
    """A metaclass: ``help()`` shows the class's signature without the arguments that start with an underscore."""

    @property
    def __signature__(cls) -> inspect.Signature:
        _self, *arguments = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
        return inspect.Signature([each for each in arguments if not each.name.startswith("_")])

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in _FIELD_LISTS]
