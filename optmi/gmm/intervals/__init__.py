"""From an estimate and its variance to intervals, tests and tables.

Start at ``studentised``, the base of a fit and of its bootstrap. It takes ``targets`` through the delta method, and
critical values from ``laws``. ``hypothesis`` is the result of a test, and ``summaries`` has the sentences and tables.
"""
