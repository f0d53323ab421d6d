"""One way to print and to plot, and the results that more than one family returns.

Start with ``summary.py``: every result is a ``Result``, whose ``Summary`` becomes text, HTML or LaTeX. ``tests.py``,
``projection.py`` and ``region.py`` hold a test, intervals and a confidence set. ``plots.py`` draws them.
"""
