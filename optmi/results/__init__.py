"""One way to print, to plot and to save, and the results that more than one family returns.

Start with ``summary.py``: every result is a ``Result``, whose ``Summary`` becomes text, HTML or LaTeX.
``tests.py``, ``projection.py`` and ``region.py`` hold a test, intervals and a confidence set. ``plots.py`` draws them,
and ``table.py`` puts them side by side. ``calls.py`` notes the options behind a result, ``storage.py`` is its file, and
``saved.py`` reads that back.
"""
