"""Inverts any test: finds the least and greatest value of some targets over the thetas that the test accepts.

Start with ``inversion``, whose ``Search`` is the one entry. A family supplies a ``test``. Every verdict goes on the
``trail``, a ``scan`` lays grids, and ``moves`` go toward an end by the test alone, some of them by ``evolution``.
All work in a ``frame``, which ``whitening`` fits to some functions, and ``shape`` to a region.
"""
