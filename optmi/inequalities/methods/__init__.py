"""The values of ``method=``: one file each, listed in ``registry``. Start with ``gms``.

Each is a ``Method``, which tests one theta. A ``procedure`` puts it to work for a fit, and SPUR1 and SPUR2 have
their own, since they need the fit's searches.
"""
