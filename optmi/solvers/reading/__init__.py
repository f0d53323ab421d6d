"""A Pyomo model in the forms that back ends take.

Start at ``layout``, which lays the variables, Params and rows out as vectors. From it ``linear`` makes matrices, and
``smooth`` makes functions: ``walk`` reads expressions as steps, and ``graph`` turns those into CasADi's. ``edits``
refuses what would be passed over in silence. ``restated`` is a copy in other units, for outside software.
"""
