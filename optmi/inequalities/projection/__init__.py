"""How a test of moment inequalities is inverted: by a solver's steps through the ``projection`` formulation.

``confidence_set`` gives ``optmi.search`` those steps, and ``test`` its test. A step is a ``climb``, whose solves take
a ``critical_model``. ``restarts`` and ``far_moments`` choose where climbs begin.
"""
