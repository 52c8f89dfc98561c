"""The triangle of a QR factorisation of B, for a BᵀB that float64 cannot hold well enough."""
