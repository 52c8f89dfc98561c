"""The caller's matrix, checked once, and what is known of it: its size, its kind, where it lives."""

from __future__ import annotations

import copy
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from dask import delayed

from dmincos import interrupts, progress
from dmincos.caching import cached_property
from dmincos.errors import EntryError, InputError, format_bytes
from dmincos.factors.base import SECONDS_PER_FLOP, Analysis
from dmincos.factors.pattern import Mirror, Pattern
from dmincos.kernels.precise.fitting import weighted
from dmincos.memory_limits import available_memory
from dmincos.operators import validation
from dmincos.operators.base import Operator
from dmincos.operators.build import local_operator, overlaps, summed_gram_error, weighting_error
from dmincos.operators.local import DENSE_ABOVE, NOTHING_COMPILED, ExplicitOperator, LocalOperator, explicit_operator
from dmincos.operators.rows import Rows
from dmincos.problem.inputs import with_checked_entries
from dmincos.problem.labels import Labels
from dmincos.runners.base import Runner
from dmincos.runners.current import current_runner
from dmincos.schedules import tiles
from dmincos.schedules.design import Design
from dmincos.schedules.spread import TiledOperator
from dmincos.steps import ROUNDOFF

_LARGEST_COPY = 2e9  # one message to the scheduler, and on to every worker
_ONE_TILE = 256
_ORDERING_BYTES = 100  # for each nonzero, on the driver
_LIGHT_ROWS = 1e7  # nonzeros
_LONG_PRODUCT = 1e10  # dense operations
_LEAST_SHARED = 500  # tiles are not made smaller than this only to keep threads busy


T = TypeVar("T")


def _naming_entries(read: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """The checks run where the labels are not known, on workers too."""

    @functools.wraps(read)
    def naming(problem: Problem) -> T:
        try:
            return read(problem)
        except EntryError as error:
            names = problem.labels.names()
            raise InputError(
                error.named(problem.labels.observations.names() if problem.gram else names, names)
            ) from None

    return naming


class Template(NamedTuple):
    """What `like=` takes from an earlier factorisation."""

    analysis: Analysis | None
    pattern: Pattern | None  # where entries may be stored, unless that is everywhere
    mirror: Mirror | None = None  # the pattern's, which makes a loop's checks quicker


class Problem:
    """A, or BᵀWB + ridge·I if `gram`, for a `source` of checked shape. No entry is read until something asks for it."""

    def __init__(self, source: Any, gram: bool, tile: int | None = None) -> None:
        self.source, self.gram, self.n, self.tile = source, gram, source.shape[1], tile
        self.has_dask_input, self.started = validation.is_dask(source), time.perf_counter()
        self.labels = Labels()
        self.weights: Any = None
        self.ridge = 0.0
        self.asked_constraints: Any = None  # the caller's rows, or the word for the null space
        self.constraints: Any = None  # the rows that are used, once a route has been chosen
        self.kept: object = None  # what an earlier call's route left for later ones
        self.template: Template | None = None
        self._tolerance = validation.symmetry_tolerance(source.dtype)
        self._is_wanted_whole = False

    def __copy__(self) -> Problem:
        """Five times as quick as the default."""
        vars(other := object.__new__(Problem)).update(vars(self))
        return other

    @cached_property
    @_naming_entries
    def checked(self) -> Any:
        """The source in float64. A sparse one is copied here, and nowhere else."""
        return self._surveyed[0] if self._surveyed else with_checked_entries(self.source, "B" if self.gram else "A")

    @cached_property
    @_naming_entries
    def _surveyed(self) -> tuple[sp.csr_array, ExplicitOperator] | None:
        source, n = self.source, self.n
        if self.gram or n <= NOTHING_COMPILED or not sp.issparse(source) or source.nnz > DENSE_ABOVE * n * n:
            return None
        from dmincos.operators.surveyed import surveyed  # importing Numba takes a noticeable time

        _, pattern, mirror = self.template or Template(None, None)
        return surveyed(source, self._tolerance, pattern, mirror)

    def take_own_copy(self) -> None:
        """Be unaffected by later changes to the caller's arrays."""
        if isinstance(self.source, np.ndarray) and np.may_share_memory(self.checked, self.source):
            self.checked = self.checked.copy(order="K")
        self.weights = self.weights.copy() if isinstance(self.weights, np.ndarray) else self.weights

    @cached_property
    def runner(self) -> Runner:
        return current_runner(self.has_dask_input)

    @cached_property
    @_naming_entries
    def has_sparse_blocks(self) -> bool:
        """For a dask array."""
        return bool(self.runner.compute(delayed(sp.issparse)(self.checked.blocks[0, 0].to_delayed()[0, 0]))[0])

    @cached_property
    @_naming_entries
    def tiled(self) -> TiledOperator | None:
        """The matrix on the workers, if it came as a dask array."""
        if not validation.is_dask(self.source):
            return None
        n, runner = self.n, self.runner
        widest = self.tile or tiles.tile_size(n, runner.thread_memory())
        size = self.tile or tiles.tile_size(n, runner.thread_memory(), max(_LEAST_SHARED, n / 8))
        blocks, is_sparse = self.checked if self.weights is None else self.design.weighted(), self.has_sparse_blocks
        with runner.one_level_of_threads(self.source.npartitions > 1):
            if not is_sparse:
                advice = "Use a sparse format, or more workers, which can also spill to disk (--workers)"
                judge = runner.require_memory if self._is_wanted_whole else runner.require_working_memory
                judge(f"the dense {n} × {n} matrix takes", 8 * n * n, advice)
                seconds, advice = SECONDS_PER_FLOP * n**3 / 3 / runner.threads, "More cores would shorten it"
                progress.warn_if_long(seconds, "this run, on so large a dense matrix,", advice, "at least")
            if self.gram:
                blocks = tiles.gram_tiles(blocks, n if is_sparse else widest, lambda array: runner.persist(array)[0])
            blocks = tiles.shifted(tiles.retiled(blocks, (size, size)), self.ridge)
            operator = TiledOperator(runner, *runner.persist(blocks))
        if self.gram:
            operator.entry_error = summed_gram_error(operator, self.source.chunks[0], operator.is_sparse)
            operator.entry_error += 2 * ROUNDOFF * bool(self.ridge)
            operator.entry_error += 0 if self.weights is None else weighting_error(operator)
        else:
            operator.require_symmetric(self._tolerance)
        return operator

    @property
    def largest_copy(self) -> float:
        return min(_LARGEST_COPY, self.runner.worker_memory() / 16)

    @cached_property
    def why_too_large(self) -> str:
        """Nothing if every worker can comfortably hold a copy."""
        if not self.tiled:
            return ""
        size = min(12 * self.tiled.counts.sum(), 8 * self.n**2)
        if size <= (room := self.largest_copy):
            return ""
        return (
            f"every worker would need its own copy of A, which takes {format_bytes(size)} (limit: {format_bytes(room)})"
        )

    @property
    def dense_tiles(self) -> TiledOperator | None:
        """The tiles, unless the matrix is small, or sparse enough to be better off in one piece."""
        if not self.tiled or self.why_too_large:
            return self.tiled
        return self.tiled if self.n > _ONE_TILE and self.tiled.counts.sum() > DENSE_ABOVE * self.n**2 else None

    @cached_property
    @_naming_entries
    def operator(self) -> LocalOperator:
        """The matrix in one piece."""
        self._is_wanted_whole = True
        if validation.is_linear_operator(self.source):
            self.runner.require_sendable(self.source)
        if self._surveyed:
            return self._surveyed[1]
        if not self.tiled:
            return self._formed_here() if self.gram else local_operator(self.checked, False, self._tolerance)
        if reason := self.why_too_large:
            raise InputError(
                f"the steps and the preconditioners cannot work on so large a dask array: {reason}. A Cholesky factor "
                "can, and so can exact traces"
            )
        return _gathered(self.tiled)

    @cached_property
    def matrix(self) -> Operator:
        """For a factor: on the driver, unless it is too large for a worker and is also dense or too large for here."""
        if not (self.why_too_large and self.tiled):
            return self.operator
        nonzeros = self.tiled.counts.sum()
        is_sparse = nonzeros <= DENSE_ABOVE * self.n**2 / 10 and _ORDERING_BYTES * nonzeros < available_memory()
        return _gathered(self.tiled) if is_sparse else self.tiled

    def _formed_here(self) -> LocalOperator:
        tall, roots = self.design.tall, self.design.roots
        if roots is not None and validation.is_linear_operator(tall):
            from scipy.sparse.linalg import aslinearoperator

            tall = aslinearoperator(sp.diags_array(roots)) @ tall
        else:
            tall = weighted(tall, roots)
        is_long = (
            300 * tall.nnz**2 / max(tall.shape[0], 1) if sp.issparse(tall) else tall.shape[0] * self.n**2
        ) > _LONG_PRODUCT
        operator = interrupts.aside(is_long, local_operator, tall, True).shifted(self.ridge)
        operator.entry_error += 0 if roots is None else weighting_error(operator)
        return operator

    def formed(self, largest: float, needs_rows: bool = False) -> ExplicitOperator | None:
        """As `LocalOperator.formed`. A rounded BᵀB gets the rows of a sparse B, unless they are costly to share."""
        explicit = self.matrix.formed(largest) if isinstance(self.matrix, LocalOperator) else None
        if explicit and self.gram and explicit.is_compiled and sp.issparse(self.source) and not explicit.rows:
            is_light = self.checked.nnz < max(_LIGHT_ROWS, 20 * (explicit.nonzeros or 0))
            if needs_rows or (explicit.entry_error and is_light):
                explicit = copy.copy(explicit)
                explicit.rows = Rows(self.design.tall, self.design.weights, self.ridge)
        return explicit

    @cached_property
    def design(self) -> Design:
        """B's rows. A fit adds its y."""
        return Design.of(self.checked, None, self.weights, self.ridge)

    def pattern(self) -> Pattern:
        """Where A stores entries, or where BᵀB has terms."""
        explicit = self.formed(self.runner.worker_memory() / 4)
        if explicit is None:
            raise InputError("this matrix has no pattern of its own at hand; pass one, as a sparse matrix")
        pattern = explicit.pattern()
        if self.gram and not sp.issparse(self.source) and pattern.size < self.n**2:  # terms may have cancelled
            return Pattern.of(self.design.reduce(self.runner, _overlaps)[0])
        return pattern

    def reweighted(self, weights: Any, ridge: float, tall: Any = None) -> Problem:
        """The same B, or a `tall` in its place. What was known of BᵀB is of another matrix."""
        other = Problem(self.source if tall is None else tall, self.gram)
        other.checked = self.checked if tall is None else tall
        other.labels, other.weights, other.ridge = self.labels, weights, ridge
        other.asked_constraints = self.asked_constraints
        return other

    def to_be_grounded(self) -> Operator:
        """With its entries, where they fit. A rounded BᵀB gets B's rows, since nothing else stands behind it."""
        room = self.runner.worker_memory() if self.runner.shares_memory else available_memory()
        if not (explicit := self.formed(room / 8)):
            return self.matrix
        is_light = not validation.is_dask(self.source) and self.checked.size < _LIGHT_ROWS
        if self.gram and explicit.entry_error and not explicit.rows and is_light:
            explicit = copy.copy(explicit)
            explicit.rows = Rows(sp.csr_array(self.design.tall), self.design.weights, self.ridge)
        return explicit

    def grounded(self, matrix: Operator, lift: np.ndarray) -> Problem:
        """The definite problem, whose operator is `matrix` + diag(`lift`). Its source only gives it its size."""
        other = self.sibling(Problem(self.source, False, self.tile))
        other.checked, other.labels, other.matrix = self.checked, self.labels, matrix.lifted(lift)
        other.template = self.template
        if isinstance(other.matrix, TiledOperator):
            other.tiled = other.matrix
        else:
            assert isinstance(other.matrix, LocalOperator)
            other.operator, other.tiled = other.matrix, None
        return other

    def sibling(self, other: Problem) -> Problem:
        """A copy of the other, without constraints, that runs where this one does."""
        other = copy.copy(other)
        other.runner, other.has_dask_input = self.runner, self.has_dask_input
        other.asked_constraints = other.constraints = None
        return other

    def detached(self, kept: object) -> Problem:
        """The matrix alone, with what a route `kept`. Unless in tiles, it outlives the scheduler and the source."""
        other, operator = self.reweighted(self.weights, self.ridge), self.matrix
        if not validation.is_dask(self.source):
            other.source = self.checked
        elif not self.gram and isinstance(operator, ExplicitOperator):
            other.source = other.checked = operator.as_stored()
            other.has_dask_input = False
        other.matrix, other.kept, other.constraints, other.template = operator, kept, self.constraints, self.template
        if isinstance(operator, LocalOperator):
            other.operator, other.tiled = operator, None
        else:
            other.tiled, other.why_too_large = self.tiled, self.why_too_large
        return other


def _gathered(tiled: TiledOperator) -> ExplicitOperator:
    whole = explicit_operator(tiled.gathered(12 * tiled.counts.sum() < 8 * tiled.n**2), tiled.skew)
    whole.entry_error = tiled.entry_error
    return whole


def _overlaps(tall: Any, y: np.ndarray, roots: np.ndarray | None) -> tuple[sp.csr_array]:
    return (overlaps(tall),)
