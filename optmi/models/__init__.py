"""Ready-made models. Each function takes data and returns a model to ``fit``.

``entry_game`` gives moment inequalities, and ``incomplete_entry_game``, ``entry_pricing_game`` and
``interval_regressor`` give incomplete models. ``event_study`` takes estimates in place of data, and needs no ``fit``.

``interval.py`` is the shortest, and the one to copy for a model of your own. ``firms.py`` reads the arguments that the
games share. ``pricing.py`` has its columns in ``markets.py``, and its equilibria in ``oligopoly.py``.
"""

from typing import TYPE_CHECKING, Any

import optmi

if TYPE_CHECKING:
    from optmi.models.entry import entry_game
    from optmi.models.events import event_study
    from optmi.models.incomplete_entry import incomplete_entry_game
    from optmi.models.interval import interval_regressor
    from optmi.models.pricing import entry_pricing_game

__all__ = ["entry_game", "entry_pricing_game", "event_study", "incomplete_entry_game", "interval_regressor"]
# Each is imported when it is first used, since they draw on different families of methods.
_HOMES = dict(zip(__all__, ["entry", "pricing", "events", "incomplete_entry", "interval"], strict=True))


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(optmi._load(f"models.{_HOMES[name]}"), name)
    if name in _HOMES.values():
        return optmi._load(f"models.{name}")
    raise AttributeError(f"module 'optmi.models' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
