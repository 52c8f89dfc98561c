"""A matrix that came as a dask array: checked and tiled on the workers, and gathered if it is small enough."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp
from dask import delayed

from dmincos.caching import cached_property, once
from dmincos.context import Context
from dmincos.errors import format_bytes
from dmincos.factors.base import SECONDS_PER_FLOP
from dmincos.limits import Limits
from dmincos.memory_limits import available_memory
from dmincos.operators import tiles, validation
from dmincos.operators.build import summed_gram_error, weighting_error
from dmincos.operators.local import DENSE_ABOVE, ExplicitOperator, LocalOperator, explicit_operator
from dmincos.operators.spread import TiledOperator
from dmincos.problem.matrix import Matrix, naming_entries, too_large_to_iterate
from dmincos.runners.base import Runner
from dmincos.steps import ROUNDOFF

_ORDERING_BYTES = 100  # for each nonzero, on the driver
_COPIES_PER_WORKER = 16  # that a worker should have room for, since iterating takes several arrays beside the matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class ChunkedMatrix(Matrix):
    """A matrix that was given as a dask array.

    It lasts for one call, whose runner it has. What a result holds comes from `kept`.
    """

    runner: Runner
    limits: Limits
    tile: int | None  # the width that the caller asked for

    @cached_property
    @naming_entries
    def has_sparse_blocks(self) -> bool:
        return bool(self.runner.compute(delayed(sp.issparse)(self.checked.blocks[0, 0].to_delayed()[0, 0]))[0])

    @property
    def largest_copy(self) -> float:
        """The bytes up to which every worker may have the whole matrix."""
        return min(self.limits.largest_copy, self.runner.copy_memory() / _COPIES_PER_WORKER)

    @once  # a second check would count the memory that the tiles have taken against them
    def _require_room(self, *, may_spill: bool) -> None:
        """Refuse a dense matrix that cannot be loaded, and warn of one that must take long, before any is read."""
        n, runner = self.n, self.runner
        if self.has_sparse_blocks:
            return
        advice = "Use a sparse format, or more workers, which can also spill to disk (--workers)"
        require = runner.require_working_memory if may_spill else runner.require_memory
        require(f"the dense {n} × {n} matrix takes", 8 * n * n, advice)
        seconds, advice = SECONDS_PER_FLOP * n**3 / 3 / runner.threads, "More cores would shorten it"
        self.limits.warn_if_long(seconds, "this run, on so large a dense matrix,", advice, "at least")

    @cached_property
    @naming_entries
    def tiled(self) -> TiledOperator:
        n, runner = self.n, self.runner
        self._require_room(may_spill=True)
        widest = self.tile or tiles.tile_size(n, runner.thread_memory())
        size = self.tile or tiles.tile_size(n, runner.thread_memory(), max(self.limits.narrowest_shared_tile, n / 8))
        blocks = self.checked if self.weights is None else self.design.weighted()
        with runner.one_level_of_threads(parallel_blas=self.source.npartitions > 1):
            if self.gram:
                width = n if self.has_sparse_blocks else widest
                blocks = tiles.gram_tiles(blocks, width, lambda array: runner.persist(array)[0])
            blocks = tiles.shifted(tiles.retiled(blocks, (size, size)), self.ridge)
            operator = TiledOperator(runner, *runner.persist(blocks))
        if self.gram:
            operator.entry_error = summed_gram_error(operator, self.source.chunks[0], operator.is_sparse)
            operator.entry_error += 2 * ROUNDOFF * bool(self.ridge)
            operator.entry_error += 0 if self.weights is None else weighting_error(operator)
        else:
            operator.require_symmetric(validation.symmetry_tolerance(self.source.dtype))
        return operator

    @cached_property
    def why_too_large(self) -> str:
        size = min(12 * self.tiled.counts.sum(), 8 * self.n**2)
        if size <= (room := self.largest_copy):
            return ""
        return (
            f"every worker would need its own copy of A, which takes {format_bytes(size)} (limit: {format_bytes(room)})"
        )

    @cached_property
    def only_in_tiles(self) -> TiledOperator | None:
        nonzeros = self.tiled.counts.sum()
        can_be_ordered = nonzeros <= DENSE_ABOVE * self.n**2 / 10 and _ORDERING_BYTES * nonzeros < available_memory()
        return self.tiled if self.why_too_large and not can_be_ordered else None

    @property
    def dense_tiles(self) -> TiledOperator | None:
        limits, share = self.limits, self.tiled.counts.sum() / self.n**2
        is_dense = self.n > limits.always_gathered and share > limits.gathered_if_sparser
        return self.tiled if self.why_too_large or is_dense else None

    @property
    def local(self) -> LocalOperator:
        self._require_room(may_spill=False)
        if self.why_too_large:
            raise too_large_to_iterate(self.why_too_large)
        return self._gathered

    @property
    def on_driver(self) -> LocalOperator | None:
        return None if self.only_in_tiles else self._gathered

    @cached_property
    def _gathered(self) -> ExplicitOperator:
        tiled = self.tiled
        whole = explicit_operator(tiled.gathered(as_sparse=12 * tiled.counts.sum() < 8 * tiled.n**2), tiled.skew)
        whole.entry_error = tiled.entry_error
        return whole


def matrix_of(source: Any, context: Context, **fields: Any) -> Matrix:
    """The `Matrix` with these fields, for a source that is in memory or a dask array."""
    if not validation.is_dask(source):
        return Matrix(source, **fields)
    tile = context.options.width(source.shape[1])
    return ChunkedMatrix(source, **fields, runner=context.runner, limits=context.limits, tile=tile)
