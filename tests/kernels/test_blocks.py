"""The compiled pieces under the factor: dense blocks, the checks of a sparse matrix, and BᵀB."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense, matern

import dmincos
from dmincos import gallery
from dmincos.factors.base import Places
from dmincos.factors.ordering import SparseAnalysis
from dmincos.factors.pattern import Pattern
from dmincos.io.stores import workspace
from dmincos.operators import validation
from dmincos.operators.build import formed_gram
from dmincos.operators.csr_validation import validate_csr
from dmincos.operators.local import SparseOperator


@pytest.mark.parametrize("threads", [1, 3])
def test_fronts_of_every_shape(threads):
    """Cliques of every width hang by every number of rows on one that is wider than a supernode."""
    rng, hub, shapes = np.random.default_rng(0), 420, [(1 + k % 19, k) for k in range(1, 51)] + [(110, 300)]
    n = hub + sum(c for c, _ in shapes)
    A, first = np.eye(n), hub
    A[:hub, :hub] += matern(*[rng.random((hub, 2))] * 2)
    for c, r in shapes:
        members, first = np.r_[first : first + c, rng.choice(hub, r, replace=False)], first + c
        A[np.ix_(members, members)] += np.outer(*[rng.standard_normal(c + r)] * 2)
    sparse, exact = sp.csr_array(A), np.linalg.inv(A)
    factor = SparseAnalysis.of(Pattern.of(sparse)).factor(sparse, np.zeros(n), threads)
    assert factor.structure.shares.threads == threads
    assert factor.logdet == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-9)
    np.testing.assert_allclose(factor.selected(Places(*sparse.nonzero())).values, exact[sparse.nonzero()], atol=1e-12)
    for width in 1, 8, 32:
        factor.measured_solve(sparse, np.ones(n), v := rng.random((n, width)), x := np.empty((n, width)), width)
        np.testing.assert_allclose(x, exact @ v, atol=1e-11)


@pytest.mark.parametrize("wrap", [np.asarray, lambda A: np.repeat(A, 2, axis=1)[:, ::2]], ids=["contiguous", "strided"])
def test_a_dense_inverse_by_a_team(wrap):
    A = wrap(matern(*[np.random.default_rng(0).random((1031, 2))] * 2, 0.01))
    result, exact = dmincos.inverse(A), np.linalg.inv(A)
    assert np.linalg.norm(result.X.compute() - exact) <= (result.error_bound + 1e-12) * np.linalg.norm(exact)
    A[700, 700] = 1e-3
    with pytest.raises(dmincos.ConvergenceError, match="700"):
        dmincos.inverse(A, factor=True)


@pytest.mark.parametrize("seed", range(12))
def test_the_survey_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    half = sp.random_array((40, 40), density=0.1, rng=rng, format="csr")
    A = sp.csr_array(half + half.T + sp.diags_array(rng.random(40) + 1))
    A.data *= 1 + 1e-9 * (seed % 2) * rng.random(A.nnz)
    A.data[abs(A.data - 0.5) < 0.1 * (seed % 3)] = 0
    checked, operator = validate_csr(A.asformat(["csr", "csc", "coo", "csr"][seed % 4]), 1e-6, None)
    plain = SparseOperator(validation.without_zeros(A), validation.require_symmetric(A, 1e-6))
    assert (checked != A).nnz == 0 and operator.pattern().size == A.nnz
    np.testing.assert_allclose([*operator.rounding, operator.skew], [*plain.rounding, plain.skew], rtol=1e-12)
    np.testing.assert_array_equal(dense(operator.symmetric_part().matrix), dense(plain.symmetric_part().matrix))


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((3, 4), -1.5, "not symmetric"),
        ((3, 9), 1, "not symmetric"),
        ((9, 3), 1, "not symmetric"),
        ((3, 4), np.nan, "NaN"),
    ],
)
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_faults_of_a_large_matrix_are_named(place, value, message, layout):
    A = sp.lil_array(gallery.poisson2d(24))
    A[place] = value
    with pytest.raises(dmincos.InputError, match=message):
        dmincos.factorize(A.asformat(layout))


def test_a_compiled_gram_is_within_its_error():
    B = sp.vstack([sp.random_array((900, 510), density=0.01, rng=0), sp.eye_array(510)], format="csr")
    B.data -= 0.4
    operator, exact = formed_gram(B), {}
    for a, b in zip(B.indptr, B.indptr[1:]):
        for i, x in zip(B.indices[a:b], B.data[a:b]):
            for j, y in zip(B.indices[a:b], B.data[a:b]):
                exact[i, j] = exact.get((i, j), 0) + Fraction(x) * Fraction(y)
    held, errors = dense(operator.matrix), np.zeros((510, 510))
    for place, value in exact.items():
        errors[place] = Fraction(held[place]) - value
    assert operator.matrix.nnz == len(exact) and (held == held.T).all()
    assert 0 < np.linalg.norm(errors * operator.s * operator.s[:, None], 2) <= operator.entry_error < 1e-15
    B.data = np.sign(B.data)
    assert formed_gram(B).entry_error == 0


@pytest.mark.parametrize("chunks", [32, 50])
def test_writing_past_the_cache_gives_the_same_store(chunks, monkeypatch):
    A = gallery.poisson2d(16)
    monkeypatch.setattr(workspace, "_WORTH_CACHING", 0)
    result = dmincos.inverse(A, out="x.zarr", chunks=chunks)
    np.testing.assert_allclose(dmincos.read_matrix("x.zarr"), np.linalg.inv(dense(A)), atol=1e-12)
    assert result.converged
