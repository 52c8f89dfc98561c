"""Short polynomials that fit a function where the matrix's eigenvalues lie."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import Chebyshev

from dmincos.bounds.series import chebyshev_points
from dmincos.bounds.spectrum import Spectrum

_EVERYWHERE = 1e-4  # the weight that is spread over the whole interval, so that a fit is tame between the nodes


def degrees(most: int) -> Iterator[int]:
    """The degrees that are worth comparing: all of the low ones, and then fewer."""
    degree = 0
    while degree <= most:
        yield degree
        degree = max(degree + 1, math.floor(1.15 * degree))


def quadrature(spectrum: Spectrum, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a fit of that degree."""
    nodes = chebyshev_points(spectrum.interval, count := 2 * degree + 8)
    return np.append(spectrum.nodes, nodes), np.append(spectrum.weights, np.full(count, _EVERYWHERE / count))


def fitted(spectrum: Spectrum, nodes: np.ndarray, values: np.ndarray, weights: np.ndarray, degree: int) -> Chebyshev:
    """The series with the least weighted sum of squared errors."""
    return Chebyshev.fit(nodes, values, degree, spectrum.interval, full=True, w=np.sqrt(weights))[0]
