"""Event studies in which parallel trends may fail: Rambachan and Roth (2023).

Start at ``study``, which answers the questions. ``fits`` and ``terms`` read a regression, ``periods`` checks the
estimates, ``restrictions`` turns a bound on the trend into polyhedra, ``fixed_length`` hands the smooth case to
``Sensitivity``, and ``curve`` shows many bounds.
"""
