"""Ready-made models. Each function takes data and returns a model to ``fit``.

``entry_game`` gives moment inequalities, and ``incomplete_entry_game``, ``entry_pricing_game`` and
``interval_regressor`` give incomplete models. ``event_study`` takes estimates in place of data, and needs no ``fit``.

``interval.py`` is the shortest, and the one to copy for a model of your own. ``firms.py`` reads the arguments that the
games share. ``pricing.py`` has its columns in ``markets.py``, and its equilibria in ``oligopoly.py``.
"""

from optmi.lazy import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
