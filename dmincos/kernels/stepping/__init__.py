"""The iterative solvers' kernels for a sparse matrix."""
