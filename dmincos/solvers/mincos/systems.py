"""A with a diagonal M, on which the methods take their steps. This is the form in whole-array arithmetic."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmincos.kernels import arrays
from dmincos.operators.base import Operator
from dmincos.operators.preconditioned import System
from dmincos.problem.preconditioner import GivenPreconditioner
from dmincos.steps import Iterate, Step


class DiagonalSystem(System):
    """A with a diagonal M, so that single steps can be taken and measured cheaply.

    Iterates are held in a layout of the system's choosing, between `pack` and `unpack`.
    """

    suits_single = False  # whether float32 rounds are worth trying
    probe_width = 32
    core: DiagonalSystem | None = None  # see `find_core`

    def __init__(self, matrix: Operator, m: np.ndarray) -> None:
        super().__init__(matrix)
        self.m = m

    @property
    def _applied_m(self) -> Any:
        """M, as `arrays.advance` takes it."""
        return self.m[:, None]

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.m[:, None] * block

    def find_core(self) -> None:
        """Set `core`, if a smaller system that has the same residuals would be quicker to solve. M must be Jacobi's."""

    def to_core(self, block: np.ndarray) -> np.ndarray:
        """The core's right-hand sides, for these of A."""
        return block

    def pack(self, block: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(block, dtype=np.float64)

    def zeros(self, width: int) -> np.ndarray:
        return np.zeros((self.n, width))

    def unpack(self, packed: np.ndarray, width: int) -> np.ndarray:
        return packed

    def advance(self, v: np.ndarray | slice, old: Iterate, step: Step) -> tuple[Iterate, np.ndarray]:
        """One step towards A⁻¹V, and its share of `Sums`. `v` is a packed block or a range of identity columns."""
        block = arrays.identity_columns(self.n, v) if isinstance(v, slice) else v
        with np.errstate(all="ignore"):  # the driver names a non-finite result
            new, measured = arrays.advance(self.multiply, self._applied_m, block, old, step)
            return new, arrays.inner_products(*measured)


class PreconditionedSystem(DiagonalSystem):
    """A with the caller's M in place of the diagonal one, scaled so that M·A is of about unit size."""

    probe_width = 8

    def __init__(self, matrix: Operator, given: GivenPreconditioner) -> None:
        super().__init__(matrix, np.ones(matrix.n))
        probe = np.random.default_rng(0).standard_normal((matrix.n, 1)) / matrix.s[:, None]
        image = given(probe)
        image /= (size := arrays.power_of_two(abs(image / matrix.s[:, None]).max()))
        quotient = np.vdot(probe, image) / abs(np.vdot(image, matrix.multiply(image)))
        self.given = given._replace(factor=float(arrays.power_of_two(quotient) / size))

    @property
    def _applied_m(self) -> Any:
        return self.given

    def precondition(self, block: np.ndarray) -> np.ndarray:
        return self.given(block)
