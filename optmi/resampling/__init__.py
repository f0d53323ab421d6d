"""What every bootstrap needs: the independent ``units``, their seeded ``draws``, and the one ``parallel`` map.

The map runs in this process, with a ``crew`` of local workers, through joblib, or on a Dask ``cluster``. It has one
``blas`` thread and a ``progress`` bar.
"""
