"""The steps on a sparse matrix."""
