"""The inverse on the subspace C·x = 0: another solver's, for a matrix that is made definite, less a low-rank term."""
