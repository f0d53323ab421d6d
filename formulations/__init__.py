"""One Pyomo model for each inferential object: the mathematics and nothing else.

What changes from one solve to the next is a mutable ``Param``. This package never imports ``optmi``.
"""
