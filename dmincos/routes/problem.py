"""The caller's matrix, checked once, and what is known of it: its size, its kind, where it lives, its digest."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask import delayed

from dmincos.errors import InputError, format_bytes
from dmincos.operators import labels, validation
from dmincos.operators.build import local_operator
from dmincos.operators.factored import LocalFactorSystem
from dmincos.operators.local import DENSE_ABOVE, LocalOperator, explicit_operator
from dmincos.routes.diagnosis import Subject
from dmincos.routes.options import NAMES, Options, parse_options
from dmincos.routes.plans import Plan
from dmincos.runners.base import Runner
from dmincos.runners.current import current_runner
from dmincos.schedules import tiles
from dmincos.schedules.design import Design
from dmincos.schedules.spread import TiledOperator

_LARGEST_COPY = 2e9  # one message to the scheduler, and on to every worker
_ONE_TILE = 256
_LEAST_SHARED = 500  # tiles are not made smaller than this only to keep threads busy


class Problem:
    """A, or BᵀB if `gram`, for a `source` of checked shape. No entry is read until something asks for it."""

    def __init__(self, source: Any, gram: bool, tile: int | None = None) -> None:
        self.source, self.gram, self.n, self.tile = source, gram, source.shape[1], tile
        self.has_dask_input = validation.is_dask(source)
        self._is_wanted_whole = False
        self.names: Sequence[str] = ()
        self.factored: LocalFactorSystem | None = None  # from `factorize`
        self.solving: tuple[Plan, float] | None = None  # and its plan, with a bound on the inverse's norm
        self.design: Design | None = None  # B with the weights and ridge of a fit

    @cached_property
    def runner(self) -> Runner:
        return current_runner(self.has_dask_input)

    @cached_property
    def tiled(self) -> TiledOperator | None:
        """The matrix on the workers, if it came as a dask array."""
        if not validation.is_dask(self.source):
            return None
        n, runner = self.n, self.runner
        widest = self.tile or tiles.tile_size(n, runner.thread_memory())
        size = self.tile or tiles.tile_size(n, runner.thread_memory(), max(_LEAST_SHARED, n / 8))
        blocks = tiles.checked(self.source, "B" if self.gram else "A")
        with runner.one_level_of_threads(self.source.npartitions > 1):
            (is_sparse,) = runner.compute(delayed(sp.issparse)(blocks.blocks[0, 0].to_delayed()[0, 0]))
            if not is_sparse:
                advice = "Use a sparse format; or, for the whole inverse, workers that can spill to disk (--workers)"
                judge = runner.require_memory if self._is_wanted_whole else runner.require_working_memory
                judge(f"the dense {n} × {n} matrix takes", 8 * n * n, advice)
            if self.gram:
                blocks = tiles.gram_tiles(blocks, n if is_sparse else widest, lambda array: runner.persist(array)[0])
            operator = TiledOperator(runner, *runner.persist(tiles.retiled(blocks, (size, size))))
        if self.gram:  # each block's share is rounded once, and so is each sum in the tree
            operator.entry_error = (1 + math.log2(self.source.numblocks[0])) * operator.rounding.likely / 2
        else:
            operator.require_symmetric(validation.symmetry_tolerance(self.source.dtype))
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
    def operator(self) -> LocalOperator:
        """The matrix in one piece."""
        self._is_wanted_whole = True
        if validation.is_linear_operator(self.source):
            self.runner.require_sendable(self.source)
        if not self.tiled:
            return local_operator(self.source, self.gram)
        if reason := self.why_too_large:
            raise InputError(f"this call cannot work on so large a dask array: {reason}. inverse and gram_inverse can")
        whole = explicit_operator(self.tiled.gathered(12 * self.tiled.counts.sum() < 8 * self.n**2), self.tiled.skew)
        whole.entry_error = self.tiled.entry_error
        return whole

    @cached_property
    def exact_product(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A way to multiply by BᵀB that does not rest on its rounded entries, where B is in memory."""
        if not (self.gram and self.operator.entry_error) or validation.is_dask(self.source):
            return None
        return (self.design or Design.of(self.source)).product

    def detached(self) -> Problem:
        """A copy that outlives the scheduler, and can be pickled."""
        other = copy.copy(self)
        other.operator, other.tiled, other.why_too_large = self.operator, None, ""
        vars(other).pop("runner", None)
        return other

    @cached_property
    def digest(self) -> str:
        return matrix_digest(self.source, self.runner)

    def subject(self, options: Options) -> Subject:
        return Subject(self.gram, self.names, options.goal.residual)

    def named(self, status: str) -> str:
        """BᵀB can look indefinite only through rounding."""
        return "singular" if self.gram and status == "indefinite" else status


class Posed:
    """Something that stands in for a matrix, with the work already done on it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem.detached()


def problem_of(matrix: Any, gram: bool, may_be_wide: bool = False) -> Problem:
    if isinstance(matrix, Posed):
        if gram and not matrix._problem.gram:
            raise InputError("this call is for BᵀB, but the factorisation is of A itself; use factorize(B, gram=True)")
        return copy.copy(matrix._problem)
    problem = Problem(validation.as_matrix(matrix, gram, may_be_wide), gram)
    problem.names = labels.column_names(matrix)
    return problem


def pose(matrix: Any, gram: bool, given: dict[str, Any], allowed: Collection[str] = NAMES) -> tuple[Problem, Options]:
    """The start of every call. It refuses bad shapes and options, and reads no entry."""
    problem = problem_of(matrix, gram)
    options = parse_options(given, problem.n, allowed)
    problem.tile = options.chunks
    problem.has_dask_input |= validation.is_dask(options.x0)
    return problem, options


def _digest(block: Any) -> bytes:
    digest = hashlib.sha256(repr(tuple(map(int, block.shape))).encode())
    if validation.is_linear_operator(block):  # rounded, since a product may not repeat to the last bit
        image = np.asarray(block @ np.random.default_rng(0).standard_normal(block.shape[1]), dtype=float)
        mantissas, exponents = np.frexp(image)
        parts = [mantissas.astype(np.float32), exponents]
    elif sp.issparse(block := validation.as_float(block, "the matrix")):
        parts = [block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data]
    else:
        parts = list(block)
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


def matrix_digest(matrix: Any, runner: Runner) -> str:
    """A hash of the entries, as stored: sparse or dense, and in these chunks."""
    if validation.is_dask(matrix):
        blocks = runner.compute(*map(delayed(_digest), matrix.to_delayed(optimize_graph=False).ravel()))
        return hashlib.sha256(b"".join(blocks)).hexdigest()
    return _digest(matrix).hex()
