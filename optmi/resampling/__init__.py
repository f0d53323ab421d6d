"""What every bootstrap needs: the independent ``units``, their seeded ``draws``, and the one ``parallel`` map.

The map runs in this process, through joblib, or on a Dask ``cluster``, with one ``blas`` thread.
A ``checkpoint`` keeps its outcomes, in a ``stored`` form.
"""
