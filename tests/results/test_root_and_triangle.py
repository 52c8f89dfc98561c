import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from differentiable import laplacian
from oracles import dense
from tiny_distributed import force_distributed

import dmincos
from dmincos import InputError, gallery

GRID = gallery.poisson2d(23)
# The matrix, and whether it is B.
MATRICES = {
    "sparse": (GRID, False),
    "wide supernodes": (gallery.poisson3d(12), False),
    "forest": (sp.block_diag([GRID, sp.eye_array(3), gallery.poisson2d(5)]), False),
    "small sparse": (gallery.poisson2d(4), False),
    "dense": (gallery.lehmer(300), False),
    "distributed": (GRID, False),
    "distributed dense": (gallery.lehmer(90), False),
    "sparse B": (sp.vstack([GRID, sp.eye_array(529)], format="csr"), True),
    "QR": (np.vander(np.linspace(0, 1, 40), 9), True),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_triangle_is_lapacks_and_the_root_is_its_inverse(name, force, without_factoring):
    given, gram = MATRICES[name]
    if "distributed" in name:
        force_distributed(force, tile=32, bundle=3000)
    made = dmincos.factorize(given, gram=gram)
    for f in made, pickle.loads(pickle.dumps(made)):
        with without_factoring():
            (L, order), n = f.triangle(), f.shape[0]
            K, turned = f.root @ np.eye(n), f.root.T @ np.eye(n)
        if gram:
            upper = np.linalg.qr(dense(given)[:, order], mode="r")
            exact = upper.T * np.sign(upper.diagonal())
        else:
            exact = np.linalg.cholesky(dense(given)[order][:, order])
        assert type(L) is (sp.csc_array if sp.issparse(given) else np.ndarray)
        np.testing.assert_allclose(dense(L), exact, atol=1e-11)
        np.testing.assert_allclose(K[:, order] @ exact, np.eye(n), atol=1e-8)
        np.testing.assert_allclose(turned, K.T, atol=1e-11 * abs(K).max())
        assert gram or not sp.issparse(L) or (L.has_canonical_format and L.nnz == np.count_nonzero(exact))


def test_changing_a_triangle_leaves_the_factorisation_alone():
    f = dmincos.factorize(GRID)
    L, order = f.triangle()
    L.data[:], L.indices[:], order[:] = 0, 0, 0
    np.testing.assert_allclose(GRID @ dmincos.solve(f, np.ones(529)).x, 1)


def test_the_root_takes_vectors_and_sparse_columns_of_any_size():
    K, v = dmincos.factorize(GRID).root, np.cos(np.arange(529))
    np.testing.assert_allclose(GRID @ (K.T @ (K @ v)), v, atol=1e-11)
    np.testing.assert_allclose(K @ (1e-200 * v), 1e-200 * (K @ v), rtol=1e-9)
    np.testing.assert_allclose(K @ sp.eye_array(529, 2), K @ np.eye(529, 2))
    for bad, message in (1j * v, "is complex"), (np.nan * v, "must be finite"):
        with pytest.raises(InputError, match=message):
            K @ bad


def test_the_root_of_an_ill_conditioned_matrix_is_refined():
    n = 10
    A = (232792560 // np.add.outer(np.arange(n), np.arange(1, n + 1))).astype(float)  # Hilbert's, in whole numbers
    K, A = map(np.vectorize(Fraction), (np.eye(n) @ dmincos.factorize(A).root, A))
    assert abs(K @ A @ K.T - np.eye(n)).max() < 1e-6


@pytest.mark.parametrize("constraints", ["nullspace", np.vstack([np.eye(1, 529), np.arange(529.0)])])
def test_constraints_have_a_root_and_no_triangle(constraints):
    f = dmincos.factorize(A := laplacian(23), constraints=constraints)
    basis, K = scipy.linalg.null_space(f.constraints.toarray()), f.root @ np.eye(529)
    np.testing.assert_allclose(K.T @ K, basis @ np.linalg.solve(basis.T @ A @ basis, basis.T), atol=1e-10)
    np.testing.assert_allclose(f.root.T @ np.eye(len(K)), K.T, atol=1e-12)
    with pytest.raises(InputError, match="no triangle under constraints.*f.root"):
        f.triangle()


def test_a_triangle_that_does_not_fit_is_refused(monkeypatch):
    f = dmincos.factorize(GRID)
    monkeypatch.setattr("dmincos.runners.base.Runner.driver_memory", lambda _: 1e4)
    with pytest.raises(InputError, match="the triangle takes .* kB.*Use f.root"):
        f.triangle()


@pytest.mark.parametrize("count", [1, 3, 10])
def test_a_team_substitutes_as_one_thread_does(count, monkeypatch):
    f, v = dmincos.factorize(gallery.poisson3d(16)), np.random.default_rng(0).standard_normal((4096, count))
    alone = f.root @ v, f.root.T @ v
    monkeypatch.setattr("dmincos.factors.supernodal._OUT_OF_CACHE", 0)
    np.testing.assert_allclose((f.root @ v, f.root.T @ v), alone, atol=1e-13)
