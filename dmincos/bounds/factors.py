"""The errors of a factor's entries and determinant, from probes of its deviation D = I − K·A·Kᵀ, where M = KᵀK."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dmincos.bounds.probing import CONFIDENCE, FEW, MANY, gaussian_probes, root_mean_square
from dmincos.bounds.refinement import Apply
from dmincos.caching import cached_property
from dmincos.factors.base import Selected
from dmincos.factors.dense import longest_sum
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import FactorSystem
from dmincos.steps import ROUNDOFF, column_spans, or_infinite

logger = logging.getLogger("dmincos")

_SAMPLES = 8  # entries of the diagonal that are checked by solves
_SAFETY = 10  # on the rounding that the checks of the recurrence show
_LOGDET_NOISE = 1e-9  # of δ, from the rounding of the probes' products


class Deflation(NamedTuple):
    """D ≈ U·H·Uᵀ. A matrix with a few tiny eigenvalues has nearly all of its factor's error in those directions."""

    basis: np.ndarray  # U, orthonormal
    core: np.ndarray  # H

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.core))

    def corrections(self, system: FactorSystem, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Those entries of Kᵀ(I − U·H·Uᵀ)⁻¹K − M."""
        right = system.factor.solve_upper(self.basis)
        left = right @ np.linalg.solve(np.eye(len(self.core)) - self.core, self.core)
        spans = column_spans(len(rows), 2**14)
        return np.concatenate([np.vecdot(left[rows[span]], right[columns[span]]) for span in spans])


def _product(system: FactorSystem, x: np.ndarray, depth: int) -> np.ndarray:
    return system.matrix.precise_product(x, depth).rounded() if depth else system.matrix.multiply(x)


def deflation(system: FactorSystem, rank: int, seed: int) -> Deflation:
    def deviated(block: np.ndarray) -> np.ndarray:
        return block - system.factor.solve_lower(_product(system, system.factor.solve_upper(block), 2))

    first = np.linalg.qr(deviated(gaussian_probes(system.n, rank // 2, seed, 1)))[0]
    basis = np.linalg.qr(np.hstack([first, deviated(first)]))[0]
    return Deflation(basis, basis.T @ deviated(basis))


class Probed(NamedTuple):
    probes: np.ndarray
    x: np.ndarray  # Kᵀ times them

    @classmethod
    def by(cls, system: FactorSystem, count: int, seed: int, rank: int = 0) -> Probed:
        probes = gaussian_probes(system.n, count, seed, rank)
        return cls(probes, system.factor.solve_upper(probes))


def deviation(
    system: FactorSystem, probed: Probed, half: Apply, allowed: float, trace: float = 0, known: Deflation | None = None
) -> float:
    """A probable bound on δ = ‖D‖ in the Frobenius norm, less what is `known` of D. `half` applies K.

    The products with A are precise enough that their rounding, taken at its worst, adds about `allowed`. It passes
    through K, whose squared norm is at most the `trace` of S⁻¹M·S⁻¹; the probes bound that too, if it is not given.
    """
    matrix, (probes, x), confidence = system.matrix, probed, CONFIDENCE[probed.x.shape[1]]
    length = confidence * root_mean_square(x / matrix.s[:, None])
    gain = length * (math.sqrt(trace) if trace > 0 else length)
    depth = matrix.depth_for(allowed / gain)
    image = probes - half(_product(system, x, depth))
    if known:
        image -= known.basis @ (known.core @ (known.basis.T @ probes))
    return confidence * root_mean_square(image) + matrix.noise(depth) * gain


@lru_cache(maxsize=4)  # for a loop, which would notice the generator's start
def _sampled_unknowns(n: int, seed: int) -> tuple[int, ...]:
    return tuple(np.random.default_rng(seed).integers(0, n, min(_SAMPLES, n)).tolist())


class RecurrenceCheck:
    """Its `error` is relative to the diagonal: from diag(A·Z) = 1 in every row, and from solves for a few entries."""

    error = math.nan  # until it has been measured

    def __init__(self, system: FactorSystem, found: Selected, seed: int) -> None:
        self._system, self._found, self._seed = system, found, seed

    def measured(self) -> float:
        """The error, where there is no block for the solves to go along with."""
        self.solve_lower(np.empty((self._system.n, 0)))
        return self.error

    def solve_lower(self, block: np.ndarray) -> np.ndarray:
        """K·block. The first call takes the solves along, since a pass over a large factor is dear."""
        system, found = self._system, self._found
        if not math.isnan(self.error):
            return system.factor.solve_lower(block)
        scaled = found.diagonal / system.matrix.s / system.matrix.s
        relative, others = abs(found.defects / scaled) + found.known_errors, _sampled_unknowns(system.n, self._seed)
        sampled = np.array([worst := relative.argmax(), scaled.argmax(), *others][: len(others)])
        image, solved = system.factor.solve_lower_beside(block, sampled)
        discrepancy = abs(solved / found.diagonal[sampled] - 1).max()
        error = _SAFETY * (discrepancy + relative[worst] + 4 * ROUNDOFF) + found.longest_sum * ROUNDOFF
        self.error = or_infinite(error)
        return image


def entries_bound(delta: float, recurrence: float, known: Deflation | None) -> float:
    """A bound on the error of an entry, relative to √(ZᵢᵢZⱼⱼ)."""
    room = 1 - 2 * (delta + (known.size if known else 0))
    return (delta + recurrence) / room if room > 0.5 else math.inf


def form_errors(forms: np.ndarray, sizes: np.ndarray, terms: np.ndarray, bound: float, of_factor: float) -> np.ndarray:
    """A bound on the relative error of each cᵀZ·c that is summed from entries with that `bound`.

    `sizes` are the (Σ|cᵢ|·√Zᵢᵢ)².

    The factor's share of the bound holds for a whole form. The rest may add up where the form's terms cancel.
    """
    with np.errstate(all="ignore"):
        rounding = (bound - of_factor + 2 * (terms + 2) * ROUNDOFF) * (1 + 4 * bound) * sizes
        errors = of_factor + (1 + of_factor) * rounding / (forms - rounding)
        return np.where((forms - rounding > 1e-290) & (forms < math.inf), errors, math.inf)


def forms_by_substitution(
    system: FactorSystem, rows: Any, roots: np.ndarray, delta: float
) -> tuple[np.ndarray, np.ndarray]:
    """The forms of `Factor.path_forms`, and the relative error of each as cᵀA⁻¹c. No term cancels another."""
    forms, errors = system.factor.path_forms(rows, roots)
    with np.errstate(all="ignore"):
        errors = np.where((forms > 1e-290) & (forms < math.inf), errors / np.sqrt(forms), math.inf)
        return forms, np.where(errors < 0.01, entries_bound(delta, 0, None) * (1 + errors) + 2.1 * errors, math.inf)


def dense_forms_bound(n: int, norm: float, delta: float) -> float:
    """The relative error of `DenseFactor.forms` as vᵀA⁻¹v, where `norm` bounds ‖(S·A·S)⁻¹‖₂.

    Substitution is exact for an L whose entries are off by `longest_sum` roundings. The squared Frobenius norm of
    S·L is the trace of S·A·S, which is about 2n at most. `delta` and `norm` are probable bounds, and so this is too.
    """
    moved = 1.1 * longest_sum(n) * ROUNDOFF * math.sqrt(2 * n * norm)
    rounding = 2.1 * moved + (n + 2) * ROUNDOFF
    return entries_bound(delta, 0, None) * (1 + rounding) + rounding if max(moved, delta) < 0.01 else math.inf


def logdet_bound(logdet: float, matrix: Operator, delta: float, *, is_rough: bool = False) -> float:
    """log det A − log det M⁻¹ = log det(I − D), whose eigenvalues sum to at most √n·δ, for δ = ‖D‖."""
    if is_rough:  # each entry of the diagonal is within a factor of 2 of S⁻²'s
        logarithms = matrix.n * (2 * max(abs(math.log(each)) for each in matrix.s_range) + 1)
    else:
        logarithms = float(abs(np.log(matrix.diagonal)).sum())
    summing = 64 * ROUNDOFF * (logarithms + abs(logdet) + matrix.n)
    return math.sqrt(matrix.n) * delta / (1 - delta) + summing if delta < 1 else math.inf


def measured_deviation(system: FactorSystem, seed: int) -> float:
    """A probable bound on δ, or infinity unless it is below 1."""
    logger.debug("measuring the factor's deviation")
    with np.errstate(all="ignore"):
        deltas = (
            deviation(system, Probed.by(system, count, seed), system.factor.solve_lower, _LOGDET_NOISE)
            for count in (FEW, MANY)
        )
        return next((each for each in deltas if each < 1), math.inf)


class Deviation:
    """δ: a `rough` bound that is at hand, and a `sharp` one that is measured when it is first wanted."""

    def __init__(self, rough: float = math.inf, measure: Callable[[], float] | None = None) -> None:
        self.rough, self._measure = rough, measure

    @cached_property
    def sharp(self) -> float:
        return min(self.rough, self._measure()) if self._measure else self.rough
