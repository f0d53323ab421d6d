"""Inference in econometric models that may be partially identified, incomplete or misspecified.

Declare a model, call its ``fit``, and ask the fit questions. ``help`` on each of these has an example.

- ``MomentInequalities``: tests and intervals from moment inequalities, which may be misspecified.
- ``LinearInequalities``: the same for one parameter among many that enter linearly. It needs no ``fit``.
- ``Bounds``: an interval for one number between bounds that you can compute from the data.
- ``GMM``: estimates, standard errors and a bootstrap that hold though the J test rejects.
- ``Sensitivity``: the best interval when moment conditions hold only approximately. It needs no ``fit``.
- ``IncompleteModel``: finite-sample tests of a model that predicts a set of outcomes.

``optmi.models`` has ready-made models, such as ``event_study``. ``optmi.math`` has normal probabilities for moment
functions.
"""

from optmi.lazy import attach

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = attach(__name__, __file__)
