"""What `preconditioner` and `sparse_inverse` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dmincos.kernels.arrays import power_of_two
from dmincos.operators import validation
from dmincos.pickles import Plain, Stamped
from dmincos.results.finish import Ending, Result
from dmincos.results.labelling import require_room_for_table
from dmincos.results.summaries import Summarized
from dmincos.solvers.answers import Answer, Dropped
from dmincos.solvers.mincos.polynomial import Polynomial
from dmincos.solvers.mincos.systems import DiagonalSystem
from dmincos.steps import Program


class Preconditioner(LinearOperator, Result, Stamped):
    """v ↦ p(M·A)·M·v, as a SciPy `LinearOperator`.

    Attributes
    ----------
    degree : int
        Of the polynomial p, and so the products with A that one use costs.
    spectral_bound : float
        p is positive from 0 to here.
    """

    def __init__(self, system: DiagonalSystem, program: Program, spectral_bound: float) -> None:
        super().__init__(np.float64, (system.n, system.n))
        self._system, self._program = system, program
        self.degree = sum(step.length != 0 for step in program[0].steps) - 1
        self.spectral_bound = spectral_bound

    @classmethod
    def _of(cls, query: Any, answer: Answer[Polynomial], ending: Ending) -> Self | None:
        return cls(*answer.value) if ending.converged else None

    def _plain(self) -> Plain:
        return Polynomial(self._system, self._program, self.spectral_bound).plain() | {"_axes": self._axes}

    @classmethod
    def _from_plain(cls, plain: Plain) -> Self:
        restored = cls(*Polynomial.restored(plain))
        restored._axes = plain["_axes"]
        return restored

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        validation.require_real("the vector", block.dtype)
        block = np.asarray(block, dtype=np.float64)
        size = power_of_two(abs(block).max(initial=0))
        return self._system.solve(self._program, block / size) * size

    def to_pandas(self) -> Any:
        """The operator's n × n entries, as a DataFrame."""
        require_room_for_table(*self.shape)
        return self._dense_table(self @ np.eye(self.shape[0]), "M")

    def _adjoint(self) -> Preconditioner:
        return self

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[0]} SPD preconditioner: a polynomial of degree {self.degree} in A>"


@dataclass(frozen=True, eq=False, repr=False)
class SparseInverseResult(Result, Summarized, Stamped):
    """A sparse positive definite approximate inverse.

    Attributes
    ----------
    X : SciPy sparse array
    residual, merit : float
        ‖I − A·X‖ and 1 − cos(A·X, I), both measured on this X.
    iterations : int
        The step that X came from.
    shift : float
        This times diag(A)⁻¹ was added, if X was not definite without.
    """

    X: sp.csr_array
    residual: float
    merit: float
    iterations: int
    shift: float

    @classmethod
    def _of(cls, query: Any, answer: Answer[Dropped], ending: Ending) -> Self | None:
        found = answer.value
        return cls(found.x, *found.accuracy, answer.iterations, found.shift) if ending.converged else None

    def to_pandas(self) -> Any:
        """The entries of `X` as a Series, indexed by row and column."""
        return self._sparse_table(self.X)

    def _summary(self) -> dict[str, str]:
        n = self.X.shape[0]
        return {
            "X": f"{n} x {n}, {self.X.nnz} nonzeros ({self.X.nnz / n:.3g} per row), from step {self.iterations}",
            "definite": f"after a shift of {self.shift:.3g}" if self.shift else "yes",
            "residual": f"{self.residual:.2e}",
            "merit": f"{self.merit:.2e}",
        }
