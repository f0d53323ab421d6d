"""Compiles a Pyomo model once and solves it many times. Nothing here knows any statistics.

Start at ``problem``, which is what a driver holds, and ``formulation``, which is what a user gets. ``catalogue`` lists
the formulations, ``choice`` reads ``solver=``, ``protocol`` says what a back end must do, and ``log`` counts solves.

- ``reading``: a Pyomo model as matrices or as compiled functions.
- ``backends``: a file for each solver.
- ``files``: a model as ``.lp``, ``.mps`` or ``.nl``.
"""
