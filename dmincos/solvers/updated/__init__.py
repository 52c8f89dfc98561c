"""A Cholesky factor with corrections of low rank, for a matrix that has been updated since it was factored."""
