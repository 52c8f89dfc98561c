"""A Cholesky factor in one process, of which every worker gets a copy. As MinCos's M, it needs only one step."""
