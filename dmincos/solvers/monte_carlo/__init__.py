"""Variances, log-determinants and draws from polynomials in A, with no factor. Random draws estimate the rest."""
