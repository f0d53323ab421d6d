"""Which pairs of units a variance multiplies together.

Start at ``independent``, which pairs each unit with itself alone and says what the others must supply. ``two_way``
pairs the rows that share either of two clusters. ``serial`` pairs those near in time, with a kernel's weights.
"""
