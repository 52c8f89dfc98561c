"""Variances, log-determinants and draws from polynomials in A, with no factor. Random draws estimate the rest.

`solver` prices the method through a `Forecast`. That takes the `Pilot`, a run of Lanczos's method, only as far as this
solver might still win. A finished pilot has enclosed the spectrum, and gives the `state`. From there, `variances` and
`determinant` each plan their work, and run it as `tasks`.
"""
