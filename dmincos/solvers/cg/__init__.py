"""Conjugate gradients with Jacobi's preconditioner, for a few right-hand sides of a sparse matrix."""
