"""From an estimate and its variance to intervals, tests and tables.

Start at ``studentised``, the base of a fit and of its bootstrap. It takes ``targets`` through the delta method.
``inference`` gives each ``cov_type`` its errors and its law, which is one of ``laws`` or their ``hull``.
``hypothesis`` is the result of a test, and ``summaries`` has the sentences and tables.
"""
