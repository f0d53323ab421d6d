"""The tests of one theta. Each is a ``base.Method``, which ``fit.test`` and ``fit.project`` both use."""
