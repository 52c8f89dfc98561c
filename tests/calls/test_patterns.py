"""A pattern is where entries are stored, whatever their values; and its analysis holds none of them."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, patterned

import dmincos
from dmincos import gallery
from dmincos.operators.local import explicit_operator


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple) or hasattr(value, "__dict__"):
        for each in value if isinstance(value, tuple) else vars(value).values():
            yield from arrays_in(each)


def with_zeros(A, share, seed=0):
    """That share of the links is zero, but still stored."""
    A, rng = sp.csr_array(A, copy=True), np.random.default_rng(seed)
    entries, marks = A.tocoo(), rng.random(A.shape[0])
    A.data[(entries.row != entries.col) & ((marks[entries.row] + marks[entries.col]) % 1 < share)] = 0
    return A


@pytest.mark.parametrize("kind", ["banded", "random", "disconnected"])
def test_one_analysis_serves_every_matrix_of_its_pattern(kind):
    A = patterned(kind, 600)
    analysis = explicit_operator(A).analysis()
    for other in A * 3, with_zeros(A, 0.5), sp.csr_array(dense(with_zeros(A, 0.5))):
        found = analysis.factor(other, np.zeros(600), 2).solve(np.eye(600))
        np.testing.assert_allclose(found @ other, np.eye(600), atol=1e-9)
    assert {array.dtype.kind for array in arrays_in(analysis)} == {"i"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        analysis.ordering = "another"
    with pytest.raises(ValueError, match="outside the pattern"):
        analysis.factor(sp.csr_array(A + sp.random_array((600, 600), density=0.01, rng=0)), np.zeros(600), 1)


@pytest.mark.parametrize("share", [0.3, 1])
def test_the_analysis_does_not_depend_on_the_values(share):
    A = patterned("random", 600)
    first, second = (explicit_operator(each).analysis().layout for each in (A, with_zeros(A, share)))
    assert all(np.array_equal(*pair) for pair in zip(arrays_in(first), arrays_in(second), strict=True))


def as_sparse_blocks(A):
    height, width = A.shape[0] // 2 + 1, A.shape[1] // 2 + 1
    return da.from_array(A, (height, width), asarray=False, meta=np.empty((0, 0)))


WRAPS = {"sparse": sp.coo_array, "dask": as_sparse_blocks, "factorised": dmincos.factorize}


@pytest.mark.parametrize("factor", [True, False])
@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("side", [4, 15, 24])
def test_stored_zeros_belong_to_the_pattern(side, wrap, factor):
    A = with_zeros(gallery.poisson2d(side), 0.4)
    found, places = dmincos.inverse_entries(WRAPS[wrap](A), factor=factor).X, A.tocoo()
    assert np.array_equal(found.indptr, A.indptr) and np.array_equal(found.indices, A.indices)
    np.testing.assert_allclose(found.data, np.linalg.inv(dense(A))[places.row, places.col], atol=1e-6)


def test_a_zero_stored_in_one_triangle_only():
    grid = gallery.poisson2d(24).tocoo()
    A = sp.csr_array((np.append(grid.data, 0), (np.append(grid.row, 2), np.append(grid.col, 500))))
    found = dmincos.inverse_entries(A).X
    assert found.nnz == grid.nnz + 1 and found[2, 500] == pytest.approx(np.linalg.inv(dense(A))[2, 500])


@pytest.mark.parametrize("wrap", [dense, sp.csr_array, as_sparse_blocks, lambda B: dmincos.factorize(B, gram=True)])
@pytest.mark.parametrize("n", [5, 600])
def test_entries_of_a_gram_matrix_that_cancel(n, wrap):
    first, second, third = (sp.eye_array(n - 2, n, k=k) for k in range(3))
    B = sp.vstack([first + third, first - third, first + second, second + third, sp.eye_array(n)], format="csr")
    assert not (B.T @ B).diagonal(2).any()
    found = dmincos.inverse_entries(wrap(B), gram=True).X
    assert found.nnz == 5 * n - 6
    np.testing.assert_allclose(found.diagonal(2), np.linalg.inv(dense(B.T @ B)).diagonal(2))
