"""What a LinearOperator costs in products, and the caller's own preconditioner."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from every_call import BOUNDED
from sampled_models import model
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, spilu, splu

import dmincos
from dmincos import InputError, gallery

CUBE = gallery.poisson3d(20) + 0.1 * sp.eye_array(8000)
V = np.random.default_rng(0).standard_normal(8000)


class Counted(LinearOperator):
    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.products = matrix, 0

    def _matmat(self, block):
        self.products += block.shape[1]
        return self.matrix @ block

    def _rmatmat(self, block):
        return self.matrix.T @ block


@pytest.mark.parametrize("units", [0, 4])
def test_one_solve_takes_few_more_products_than_scipys(units):
    scale = sp.diags_array(10 ** np.random.default_rng(1).uniform(-units, units, 8000))
    A = scale @ CUBE @ scale
    ours, theirs = Counted(A), Counted(A)
    found = dmincos.solve(ours, b := scale @ V)
    cg(theirs, b, rtol=1e-6, M=sp.diags_array(1 / A.diagonal()))
    assert np.linalg.norm(A @ found.x - b) <= 1e-6 * np.linalg.norm(b) and ours.products <= 12 * theirs.products


def test_nor_with_an_m_that_leaves_only_a_few_steps():
    M = LinearOperator(CUBE.shape, splu((CUBE + 0.03 * sp.eye_array(8000)).tocsc()).solve)
    found, _ = dmincos.solve(ours := Counted(CUBE), V, M=M), cg(theirs := Counted(CUBE), V, rtol=1e-6, M=M)
    expected = dmincos.solve(CUBE, V, rtol=1e-12).x
    assert theirs.products <= 5 and ours.products <= 12 * theirs.products
    assert np.linalg.norm(found.x - expected) / np.linalg.norm(expected) <= found.error_bound < 1e-3


@pytest.mark.parametrize("M", [None, sp.eye_array(700)])
def test_a_solve_under_constraints_runs_conjugate_gradients_too(M):
    exact, b = model("intrinsic"), V[:700] - V[:700].mean()
    found = dmincos.solve(ours := Counted(exact.A), b, constraints=exact.constraints, M=M)
    cg(theirs := Counted(exact.A), b, rtol=1e-6)
    assert np.linalg.norm(found.x - exact.Z @ b) / np.linalg.norm(exact.Z @ b) <= found.error_bound < 1e-3
    assert ours.products <= 35 * theirs.products


def coupled_in_mixed_units():
    units = sp.diags_array(np.tile([1, 1e5, 1e-5], 289))
    A = units @ sp.kron(gallery.poisson2d(17), 0.99 + 0.01 * np.eye(3)) @ units
    return sp.csr_array((A + A.T) / 2)


def with_penalties():
    return sp.csr_array(gallery.poisson2d(40) + sp.diags_array(1e20 * (np.arange(1600) < 40)))


@pytest.mark.parametrize("make", [coupled_in_mixed_units, with_penalties])
def test_jacobis_m_serves_whatever_the_units(make):
    A = make()
    found = dmincos.solve(aslinearoperator(A), b := V[: A.shape[0]], M=sp.diags_array(1 / A.diagonal()))
    expected = dmincos.solve(A, b, rtol=1e-10).x
    assert np.linalg.norm(found.x - expected) / np.linalg.norm(expected) <= found.error_bound < 0.01


def test_a_stall_does_not_advise_the_method_that_is_in_use():
    with pytest.raises(dmincos.ConvergenceError) as caught:
        dmincos.solve(aslinearoperator(gallery.poisson2d(10)), V[:100], rtol=1e-17)
    assert "conjugate" not in str(caught.value)


def test_clustered_eigenvalues_are_not_scattered_by_scaling():
    U = aslinearoperator(np.random.default_rng(1).standard_normal((8000, 3)))
    dmincos.solve(operator := Counted(aslinearoperator(sp.eye_array(8000)) + U @ U.T), V)
    assert operator.products < 100


@pytest.mark.slow
def test_products_in_float32_give_variances_and_say_why_they_give_no_draws():
    single = (gallery.poisson2d(100) + 2 * sp.eye_array(10_000)).astype("f4")
    operator = LinearOperator(single.shape, times := lambda x: single @ x.astype("f4"), matmat=times, dtype="f4")
    for call in dmincos.sample, lambda A: dmincos.logdet(A, atol=1):
        with pytest.raises(dmincos.ConvergenceError, match="as in float32.*Compute them in float64"):
            call(operator)
    assert dmincos.sample(aslinearoperator(single.astype(float))).converged
    found = dmincos.inverse_diagonal(operator, rtol=0.05)
    assert abs(found.diagonal / dmincos.inverse_diagonal(single).diagonal - 1).max() <= found.error_bound


CALLS = {
    "sample": lambda A: dmincos.sample(A),
    "logdet": lambda A: dmincos.logdet(A, atol=100),
    "block": lambda A: dmincos.inverse_block(A, [0, 1]),
    "lstsq": lambda A: dmincos.lstsq(A, V, damp=2),
    "preconditioner": dmincos.preconditioner,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_diagonal_is_not_computed_unasked(name):
    CALLS[name](operator := Counted(CUBE))
    assert operator.products < 8000


def test_jacobis_scaling_asks_for_it():
    dmincos.solve(operator := Counted(CUBE), V, scaling="jacobi")
    assert 8000 < operator.products < 9000


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("name", BOUNDED)
def test_every_call_gains_from_a_good_m(name, form):
    exact = model("smooth_field")
    M = 1e7 * np.linalg.inv(exact.A.toarray() + 0.05 * np.eye(729))
    result, error = BOUNDED[name](exact.A, gram=False, M=form((M + M.T) / 2))
    assert not result.factored and result.iterations < 12 and error(exact.Z) <= result.error_bound


def test_m_under_constraints_in_a_fit_and_with_a_method_of_the_paper():
    exact = model("intrinsic")
    M = dmincos.preconditioner(exact.A + sp.eye_array(700))
    found = dmincos.solve(exact.A, V[:700], constraints="nullspace", M=M)
    assert np.linalg.norm(found.x - exact.Z @ V[:700]) <= found.error_bound * np.linalg.norm(found.x)
    B = sp.vstack([gallery.poisson2d(10), sp.eye_array(100)])
    Z = np.linalg.inv((B.T @ B).toarray())
    fit = pickle.loads(pickle.dumps(dmincos.lstsq(B, V[:200], sigma=1, M=LinearOperator(Z.shape, lambda v: Z @ v))))
    np.testing.assert_allclose(fit.stderr**2, Z.diagonal(), rtol=1e-5)
    assert dmincos.gram_inverse(B, method="mincos", M=Z).iterations <= 1


def test_a_labelled_m_is_matched_to_the_unknowns():
    A = pd.DataFrame(gallery.lehmer(40), *[[f"u{k}" for k in range(40)]] * 2)
    M = pd.DataFrame(np.linalg.inv(A), A.index, A.index).iloc[::-1, ::-1]
    assert dmincos.solve(A, V[:40], M=M).iterations <= 2


ONE_NEGATIVE = sp.diags_array(np.where(np.arange(8000) == 77, -1.0, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"M": ONE_NEGATIVE}, "M is not positive definite"),
        ({"M": aslinearoperator(ONE_NEGATIVE)}, "M is not positive definite"),
        ({"M": aslinearoperator(0 * CUBE)}, "M is not positive definite"),
        ({"M": CUBE - 3 * sp.eye_array(8000)}, "M is not positive definite"),
        ({"M": aslinearoperator(ONE_NEGATIVE + sp.eye_array(8000))}, "M is not positive definite"),
        ({"M": np.negative}, r"Pass LinearOperator\(A.shape, function\)"),
        ({"M": sp.tril(CUBE)}, "M is not symmetric"),
        ({"M": LinearOperator(CUBE.shape, spilu(sp.csc_array(CUBE), 0.1, 1).solve)}, "M is not symmetric"),
        ({"M": np.eye(3)}, r"M must be a matrix or LinearOperator of shape \(8000, 8000\)"),
        ({"M": CUBE * np.nan}, "M must be finite"),
        ({"M": CUBE, "factor": True}, "factor=True cannot be combined with M"),
    ],
)
@pytest.mark.parametrize(
    "call", [lambda **options: dmincos.solve(CUBE, V, **options), lambda **options: dmincos.sample(CUBE, **options)]
)
def test_a_faulty_m_is_named(call, options, message):
    with pytest.raises(InputError, match=message):
        call(**options)
