"""One search, for the misspecification index, each draw's A* and the ends of every test.

Start with ``minimise``, which gives a family's ``Objective`` independent searches and keeps what they find. ``ends``
is the objective of a projection. A search goes by the ``trust_region``, whose ``step`` is a quadratic program with
slopes from a ``stencil``, and by ``evolution`` where steps fail. ``sampling`` says where to start. All work in a
``frame``, which ``whitening`` fits. A proof is a ``branch_and_bound``.
"""
