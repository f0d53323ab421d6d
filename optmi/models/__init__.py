"""Ready-made models, written with the public interface only."""

import importlib
from typing import Any

_HOMES = {
    "entry_game": "entry",
    "incomplete_entry_game": "incomplete_entry",
    "interval_regressor": "interval",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"optmi.models.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'optmi.models' has no attribute {name!r}")
