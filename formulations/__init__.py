"""One Pyomo model for each inferential object: the mathematics and nothing else.

What changes from one solve to the next is a mutable ``Param``. These files import nothing else from optmi.

The folder is imported as ``optmi.formulations``, so that a user's own ``formulations.py`` cannot hide it. In a
clone, ``optmi/formulations`` is a link to it.
"""
