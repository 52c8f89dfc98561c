"""Per-block arithmetic in Numba and NumPy. Nothing here knows of dask."""
