"""The misspecification index: the least, over theta, of the worst violation.

Start with ``minimum``. ``starts`` and ``fitting`` find the data in a wide box, and ``misspecification`` is the result.
"""
