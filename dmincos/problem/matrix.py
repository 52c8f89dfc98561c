"""The caller's matrix, and the forms in which solvers take it. Each form is made when it is first asked for."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.errors import EntryError, InputError
from dmincos.factors.dense import NOTHING_COMPILED
from dmincos.factors.pattern import Pattern
from dmincos.kernels.precise.fitting import weighted
from dmincos.limits import Limits
from dmincos.operators import validation
from dmincos.operators.base import Operator
from dmincos.operators.build import local_operator, overlaps, weighting_error
from dmincos.operators.design import Design
from dmincos.operators.local import DENSE_ABOVE, ExplicitOperator, LocalOperator
from dmincos.operators.low_rank import Update
from dmincos.operators.rows import Rows
from dmincos.operators.spread import TiledOperator
from dmincos.operators.updated import UpdatedOperator
from dmincos.problem.inputs import with_checked_entries
from dmincos.problem.labels import Labels
from dmincos.problem.template import Template
from dmincos.runners.base import Runner

T = TypeVar("T")
M = TypeVar("M", bound="Matrix")

# How a LinearOperator's diagonal is found. The exact one takes n products, and the others a few dozen or a few.
OperatorDiagonal = Literal["exact", "estimated", "rough"]

_LIGHT_ROWS = 1e7  # nonzeros of a B that is cheap to send along with BᵀB
_LONG_PRODUCT = 1e10  # dense operations, from which forming BᵀB would keep Ctrl-C waiting
_SPARSE_OPERATION = 300  # dense operations that take as long as one of a sparse product


def naming_entries(read: Callable[[M], T]) -> Callable[[M], T]:
    """Give a faulty entry its labels. The checks run where those are not known, on workers too."""

    @functools.wraps(read)
    def naming(matrix: M) -> T:
        try:
            return read(matrix)
        except EntryError as error:
            names = matrix.labels.names()
            raise InputError(error.named(matrix.labels.observations.names() if matrix.gram else names, names)) from None

    return naming


@dataclass(frozen=True, eq=False)
class Matrix:
    """A, or BᵀWB + ridge·I if `gram`, for a `source` in memory whose shape has been checked."""

    source: Any
    gram: bool
    labels: Labels
    template: Template | None = None
    weights: Any = None
    ridge: float = 0.0
    is_checked: bool = False  # the source is in float64 and finite already
    copies_source: bool = False  # later changes to the caller's array must not reach it
    is_kept: bool = False  # an earlier call made it, and its result holds it
    diagonal: OperatorDiagonal = "exact"

    @property
    def n(self) -> int:
        return self.source.shape[1]

    @property
    def tiled(self) -> TiledOperator | None:
        """The matrix on the workers, if it came as a dask array."""
        return None

    @property
    def update(self) -> Update | None:
        """A term of low rank that the operator has not added in. Only a `source` that is B includes it."""
        return None

    @property
    def why_too_large(self) -> str:
        """Why the workers cannot each hold a copy, or nothing if they can."""
        return ""

    @property
    def only_in_tiles(self) -> TiledOperator | None:
        """The tiles, if not even the driver can take the matrix whole."""
        return self.tiled

    @property
    def dense_tiles(self) -> TiledOperator | None:
        """The tiles, unless the matrix is small, or sparse enough to be better off whole."""
        return self.tiled

    @cached_property
    @naming_entries
    def checked(self) -> Any:
        """The source in float64. A sparse one is copied here, and nowhere else."""
        if self.is_checked:
            return self.source
        if self._validated:
            return self._validated[0]
        checked = with_checked_entries(self.source, "B" if self.gram else "A")
        return _unshared(checked, self.source) if self.copies_source else checked

    @cached_property
    @naming_entries
    def _validated(self) -> tuple[sp.csr_array, ExplicitOperator] | None:
        """The checked copy and the operator of a sparse A that is large, or in a loop, and passes compiled checks."""
        source, n, (_, pattern, mirror) = self.source, self.n, self.template or Template(None, None)
        if self.gram or not sp.issparse(source):
            return None
        if not mirror and (n <= NOTHING_COMPILED or source.nnz > DENSE_ABOVE * n * n):
            return None
        from dmincos.operators.csr_validation import validate_csr  # importing Numba takes a noticeable time

        return validate_csr(source, validation.symmetry_tolerance(source.dtype), pattern, mirror)

    @cached_property
    @naming_entries
    def local(self) -> LocalOperator:
        """The whole matrix, small enough for every worker to have a copy."""
        if self._validated:
            return self._validated[1]
        if self.gram:
            return self._formed_gram()
        tolerance = validation.symmetry_tolerance(self.source.dtype)
        return self._with_diagonal(local_operator(self.checked, gram=False, tolerance=tolerance))

    def _with_diagonal(self, operator: LocalOperator) -> LocalOperator:
        if self.diagonal == "exact":
            return operator
        return operator.with_estimated_diagonal(is_rough=self.diagonal == "rough")

    @property
    def on_driver(self) -> LocalOperator | None:
        """The whole matrix, unless it is only in tiles. It may be too large to copy to the workers."""
        return None if self.only_in_tiles else self.local

    @property
    def operator(self) -> Operator:
        """The form that a factor is made from: on the driver where that is possible."""
        return self.only_in_tiles or self.on_driver  # type: ignore[return-value]

    @property
    def at_hand(self) -> Operator:
        """The form that takes the least work to get."""
        return self.tiled or self.local

    @cached_property
    def design(self) -> Design:
        """B's rows, with their weights."""
        return Design.of(self.checked, None, self.weights, self.ridge)

    def has_cheap_qr(self, limits: Limits) -> bool:
        return self.source.shape[0] * self.n**2 <= limits.cheap_qr

    def _formed_gram(self) -> LocalOperator:
        tall, roots = self.design.tall, self.design.roots
        if roots is not None and validation.is_linear_operator(tall):
            from scipy.sparse.linalg import aslinearoperator

            tall = aslinearoperator(sp.diags_array(roots)) @ tall
        else:
            tall = weighted(tall, roots)
        rows = tall.shape[0]
        operations = _SPARSE_OPERATION * tall.nnz**2 / max(rows, 1) if sp.issparse(tall) else rows * self.n**2
        form = partial(local_operator, tall, gram=True)
        operator = self._with_diagonal(interrupts.aside(form, is_long=operations > _LONG_PRODUCT)).shifted(self.ridge)
        operator.entry_error += 0 if roots is None else weighting_error(operator)
        return operator

    def formed(self, largest: float, *, needs_rows: bool = False) -> ExplicitOperator | None:
        """The matrix with its entries on the driver, unless it has none or forming them takes over `largest` bytes.

        A rounded BᵀB gets the rows of a sparse B, unless they are costly to share and not needed.
        """
        explicit = whole.formed(largest) if (whole := self.on_driver) else None
        if explicit and self.gram and explicit.is_compiled and sp.issparse(self.source) and not explicit.rows:
            is_light = self.checked.nnz < max(_LIGHT_ROWS, 20 * (explicit.nonzeros or 0))
            if needs_rows or (explicit.entry_error and is_light):
                return explicit.with_rows(Rows(self.design.tall, self.design.weights, self.ridge))
        return explicit

    def formed_with_any_rows(self, largest: float) -> Operator:
        """The matrix of `formed`, where a rounded BᵀB gets the rows of a dense B too.

        Without entries, or after an update, the operator as it is.
        """
        if self.update or not (explicit := self.formed(largest)):
            return self.operator
        is_light = not validation.is_dask(self.source) and self.checked.size < _LIGHT_ROWS
        if self.gram and explicit.entry_error and not explicit.rows and is_light:
            return explicit.with_rows(Rows(sp.csr_array(self.design.tall), self.design.weights, self.ridge))
        return explicit

    def pattern(self, runner: Runner) -> Pattern:
        """Where A stores entries, or where BᵀB has terms."""
        if isinstance(whole := self.on_driver, UpdatedOperator):
            return whole.pattern()
        explicit = self.formed(runner.copy_memory() / 4)
        if explicit is None:
            raise InputError("this matrix has no pattern of its own at hand; pass one, as a sparse matrix")
        pattern = explicit.pattern()
        if self.gram and not sp.issparse(self.source) and pattern.size < self.n**2:  # terms may have cancelled
            return Pattern.of(self.design.reduce(runner, _overlaps)[0])
        return pattern

    def with_operator(self, operator: Operator, **changes: Any) -> FormedMatrix:
        """The matrix whose operator is this one. It keeps the source, and whichever fields are not changed."""
        is_lazy = validation.is_dask(self.source)
        fields = {"source": self.source if is_lazy else self.checked, "is_checked": not is_lazy, "gram": self.gram}
        fields |= {"labels": self.labels, "template": self.template, "weights": self.weights, "ridge": self.ridge}
        return FormedMatrix(**fields | changes, given=operator)

    def kept(self, *, copies_design: bool = False) -> FormedMatrix:
        """The matrix for a result to hold. Unless it is only in tiles, it outlives the scheduler and the source."""
        changes: dict[str, Any] = {"is_kept": True}
        if validation.is_dask(self.source) and not self.gram and (explicit := self.formed(0)):
            changes |= {"source": explicit.as_stored(), "is_checked": True}
        if copies_design and not self.is_kept:
            changes["weights"] = _unshared(self.weights, self.weights)
            if not validation.is_dask(self.source):
                changes["source"] = _unshared(self.checked, self.source)
        return self.with_operator(self.operator, **changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class FormedMatrix(Matrix):
    """A matrix whose operator exists already."""

    given: Any  # a `LocalOperator`, or a `TiledOperator` that is too large to gather

    @cached_property
    def tiled(self) -> TiledOperator | None:
        return self.given if isinstance(self.given, TiledOperator) else None

    @property
    def update(self) -> Update | None:
        return self.given.update if isinstance(self.given, UpdatedOperator) else None

    @property
    def why_too_large(self) -> str:
        return "every worker would need its own copy of A, and none has room for that" if self.tiled else ""

    @property
    def local(self) -> LocalOperator:
        if self.tiled:
            raise too_large_to_iterate(self.why_too_large)
        return self.given


def too_large_to_iterate(reason: str) -> InputError:
    return InputError(
        f"the iterative solver and the preconditioners cannot work on so large a dask array: {reason}. A Cholesky "
        "factor can, and so can exact traces"
    )


def _unshared(values: Any, callers: Any) -> Any:
    """The values, in a copy if they lie in the caller's ndarray."""
    return (
        values.copy(order="K") if isinstance(callers, np.ndarray) and np.may_share_memory(values, callers) else values
    )


def _overlaps(tall: Any, y: np.ndarray, roots: np.ndarray | None) -> tuple[sp.csr_array]:
    return (overlaps(tall),)
