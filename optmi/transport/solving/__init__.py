"""Transport problems as arrays, and what solves them. Nothing here knows the model.

Start at ``programs``, which sends a ``blocks.Block`` to the user's solver. Under ``auto`` that is one of
``algorithms`` for a transport problem, and ``columns`` for the relaxation of the worst case.
"""
