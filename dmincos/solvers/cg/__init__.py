"""Conjugate gradients for a few right-hand sides: of a sparse matrix, of an operator, or with the caller's M."""
