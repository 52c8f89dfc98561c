"""A Cholesky factor that is cut into pieces, which the workers share out among them."""
