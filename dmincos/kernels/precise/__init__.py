"""Products and residuals to about twice the working precision."""
