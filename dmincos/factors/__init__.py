"""Cholesky factors: ordering, analysis, the numbers, and selected inversion. Nothing here knows of dask."""
