"""The tests of one system. ``base`` says what each must do, and ``registry`` names them.

``least_favorable`` and ``conditional``, with the hybrid, are Andrews, Roth and Pakes's. ``chi_squared`` has Cox and
Shi's two. ``truncated`` is the normal law that the conditional test compares with.
"""
