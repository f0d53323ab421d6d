"""How this family's test is inverted. A test is dear, so the cheap statistic proposes each point.

``search`` gives ``optmi.search`` its steps, and ``test`` its test. ``descent`` finds a first point, and ``gauge``
goes toward an end. Both use ``slsqp``.
"""
