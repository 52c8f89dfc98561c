"""What a query will ask of a solver, in the counts that costs are estimated from."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos.runners.base import Runner

EXPECTED_COLUMNS = 1000  # how much use a factorisation is taken to get, when its ordering is chosen
MORE_CORES = "More cores would shorten it (--workers or --cluster, or a dask Client)"
_PANEL = 32  # columns that one thread works on at once


class Work(NamedTuple):
    columns: float  # to solve for
    gain: float  # by which an iterative solver would have to divide a residual
    threads: int
    selects: bool = False  # with a factor, selected inversion replaces the columns
    keeps_all: bool = False  # the whole inverse is to stay in memory
    # The columns that the ordering is chosen for, whatever the threads, where draws will depend on it.
    ordered_for: float | None = None
    is_kept: bool = False  # the result will hold the state, on the driver unless it is distributed
    has_given_columns: bool = False  # they are the caller's, so their number is final

    @classmethod
    def for_keeping(cls, n: int, runner: Runner, columns: int = 0) -> Work:
        """The work for a factor that may be kept, or drawn from. The call itself solves for `columns`.

        On a cluster only the call counts, since later ones would have to send a whole factor to the workers again.
        """
        expected = min(n, EXPECTED_COLUMNS)
        return cls(expected if runner.shares_memory else columns, 1, runner.threads, ordered_for=expected)

    def shared(self, seconds_per_column: float) -> float:
        """The time for all the columns, once the threads have shared them out."""
        return seconds_per_column * max(self.columns / self.threads, min(self.columns, _PANEL))

    def how_to_shorten(self) -> str:
        is_least = self.selects or self.columns <= EXPECTED_COLUMNS
        fewer = "" if is_least else ", or asking for less (inverse_diagonal, inverse_entries)"
        return MORE_CORES + fewer


class Products(NamedTuple):
    """Numbers cᵢᵀ·A⁻¹·cⱼ for the rows c of a matrix: first each row with itself, and then the `pairs` of rows."""

    rows: sp.csr_array | None = None  # None stands for the identity
    pairs: np.ndarray = np.empty((2, 0), np.int64)


class Estimable(NamedTuple):
    """What a solver without a factor could give instead, to within the tolerance. With neither field, the logdet."""

    products: Callable[[], Products] | None = None
    draws: int = 0


class Need(NamedTuple):
    work: Work
    abilities: tuple[type, ...]  # of which a state must have at least one
    factor: bool | None = None  # overrides the option, where the query itself settles that
    takes_constraints: bool = True  # so that a message may advise them
    estimable: Estimable | None = None  # if so, that solver may serve even where `factor` is true
