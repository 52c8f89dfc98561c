"""Parts of the inverse, and its action on columns, without the whole."""

from __future__ import annotations

from typing import Any

from dmincos.errors import InputError
from dmincos.operators.labels import matched
from dmincos.routes import columns, entries
from dmincos.routes.diagonal import diagonal_of
from dmincos.routes.factorization import Factorization, factorized
from dmincos.routes.part_results import DiagonalResult, EntriesResult, SolveResult
from dmincos.routes.problem import pose

_OPTIONS = ("method", "rtol", "scaling", "factor", "maxiter", "seed", "chunks", "callback", "progress", "check")


def factorize(A: Any, *, gram: bool = False, **options: Any) -> Factorization:
    """A Cholesky factorisation of A, or of AᵀA if `gram`, with its `logdet`.

    It stands in for A in any other call, which then skips the factoring. It can be pickled and used from several
    threads, and later changes to A do not affect it. The options are `seed` and `progress`.

    Examples
    --------
    >>> import dmincos
    >>> f = dmincos.factorize([[2.0, 1.0], [1.0, 2.0]])
    >>> round(f.logdet, 6), dmincos.solve(f, [3.0, 3.0]).x.round(6).tolist()
    (1.098612, [1.0, 1.0])
    """
    return factorized(*pose(A, gram, options, ("seed", "progress")))


def solve(A: Any, V: Any, *, gram: bool = False, **options: Any) -> SolveResult:
    """A⁻¹V, or (AᵀA)⁻¹V if `gram`, with a measured residual of at most `rtol` times each column of V.

    V is a vector, or a dense, sparse or dask matrix. Its columns are shared among the workers. The result's `x`
    is a dask array if V is, and else an ndarray. The options are those of `inverse_diagonal`.
    """
    return columns.solution(*pose(A, gram, options, _OPTIONS), matched(None if gram else A, "A", V, "V"))


def inverse_diagonal(A: Any, C: Any = None, *, gram: bool = False, **options: Any) -> DiagonalResult:
    """The diagonal of A⁻¹, or of (AᵀA)⁻¹ if `gram`, with every entry within `rtol` relatively.

    With a factor this is selected inversion, which costs about as much as factoring. With `C`, a dense, sparse or
    dask matrix with one column for each unknown, it is the diagonal of C·A⁻¹·Cᵀ: predictive variances, or leverages.

    The options are `method`, `rtol`, `factor`, `scaling`, `maxiter`, `seed`, `chunks`, `callback`, `progress` and
    `check`, as in `inverse`.
    """
    if options.get("traces") == "exact":
        raise InputError("traces='exact' holds the whole inverse, which this call exists to avoid; use inverse")
    return diagonal_of(*pose(A, gram, options, (*_OPTIONS, "traces")), C)


def inverse_entries(A: Any, pattern: Any = None, *, gram: bool = False, **options: Any) -> EntriesResult:
    """Z = A⁻¹, or (AᵀA)⁻¹ if `gram`, where `pattern` stores entries, or else where the matrix does.

    The result's `X` is a SciPy sparse array. Entry (i, j) is within `rtol`·√(ZᵢᵢZⱼⱼ). The options are those of
    `inverse_diagonal`.
    """
    return entries.on_pattern(*pose(A, gram, options, _OPTIONS), pattern)


def inverse_block(A: Any, index: Any, *, gram: bool = False, **options: Any) -> EntriesResult:
    """``Z[index][:, index]`` as an ndarray `X`, in the order given, for Z = A⁻¹, or (AᵀA)⁻¹ if `gram`.

    `index` is a list of integers, a slice or a mask. The accuracy and options are those of `inverse_entries`.
    """
    return entries.block(*pose(A, gram, options, _OPTIONS), index)
