"""Polynomials in a sparse matrix whose diagonal is 1: on whole panels, and on the neighbourhood of a few unknowns."""
