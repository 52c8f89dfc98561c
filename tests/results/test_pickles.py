"""Pickles of every release load. The stored samples must never be regenerated."""

import gzip
import io
import pickle
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED, FromRoot
from oracles import dense
from pickled_problems import DENSE, LONG_ROW, NAMES, POWERS, SPARSE, SPARSE_TALL, TALL, UNEVEN, WALK
from scipy.sparse.linalg import aslinearoperator

import dmincos

HERE = Path(__file__).parents[1]
FACTORED = {"sparse": SPARSE, "uneven": UNEVEN, "dense": DENSE, "gram": TALL, "sparse_gram": SPARSE_TALL}
every_version = pytest.mark.parametrize("folder", ["pickles_unstamped", "pickles_v3"])


def sample(folder, name):
    return pickle.loads(gzip.decompress((HERE / folder / f"{name}.pickle.gz").read_bytes()))


def gram_root(B, weights=1.0, damp=0.0):
    """T with T·Tᵀ = (BᵀWB + damp²·I)⁻¹."""
    rows = np.vstack([dense(B) * np.sqrt(weights * np.ones(B.shape[0]))[:, None], damp * np.eye(B.shape[1])])
    return np.linalg.inv(np.linalg.qr(rows, mode="r"))


def assert_stands_in(factor, matrix, without_factoring, lapack=1e-13):
    gram = matrix.shape[0] > matrix.shape[1]
    Z = FromRoot(gram_root(matrix)) if gram else np.linalg.inv(dense(matrix))
    logdet = -2 * np.linalg.slogdet(gram_root(matrix))[1] if gram else np.linalg.slogdet(dense(matrix))[1]
    assert (
        type(factor) is dmincos.Factorization and factor.converged and factor.gram == gram and "logdet" in repr(factor)
    )
    assert abs(factor.logdet - logdet) <= factor.error_bound + lapack
    with without_factoring():
        for call in BOUNDED.values():
            result, error = call(factor, gram)
            assert result.factored and error(Z) <= result.error_bound + lapack
        if gram:
            np.testing.assert_allclose(dmincos.lstsq(factor, matrix @ np.ones(len(Z))).x, 1, rtol=1e4 * lapack)


def test_a_stored_factorisation_keeps_its_constraints(without_factoring):
    factor, i = sample("pickles_v3", "constrained"), np.arange(n := 520)  # of a first-order walk
    variances = (i * (i + 1) + (n - 1 - i) * (n - i)) / (2 * n) - (n * n - 1) / (6 * n)
    with without_factoring():
        np.testing.assert_allclose(dmincos.inverse_diagonal(factor).diagonal, variances, rtol=1e-9)
        assert abs(factor.logdet - np.log(n)) <= factor.error_bound and abs(dmincos.sample(factor).x.sum()) < 1e-9


@every_version
@pytest.mark.parametrize("name", FACTORED)
def test_stored_factorisations_load_and_solve(name, folder, without_factoring):
    factor = sample(folder, name)
    for each in factor, pickle.loads(pickle.dumps(factor)):
        assert_stands_in(each, FACTORED[name], without_factoring)


def test_a_stored_factorisation_from_b_itself(without_factoring):
    assert_stands_in(sample("pickles_v3", "design"), POWERS, without_factoring, 1e-7)


@every_version
def test_stored_fits_give_their_standard_errors(folder):
    fits = sample(folder, "fits")
    roots = {
        "factor": gram_root(TALL, 1.0 + np.arange(20) % 3, 30),
        "steps": gram_root(TALL),
        "design": gram_root(POWERS),
    }
    for name, T in roots.items():
        fit = fits[name]
        assert type(fit) is dmincos.LeastSquaresResult and fit.converged and fit.factored == (name != "steps")
        np.testing.assert_allclose(fit.stderr, fit.sigma * np.linalg.norm(T, axis=1), rtol=1e-6)
        np.testing.assert_allclose(fit.covariance().compute().diagonal(), fit.stderr**2, rtol=1e-5)


@every_version
def test_other_stored_results(folder):
    results, Z = sample(folder, "results"), np.linalg.inv(DENSE)
    np.testing.assert_allclose(results["diagonal"].diagonal, Z.diagonal())
    np.testing.assert_allclose(results["block"].X, Z[1:3, 1:3])
    np.testing.assert_allclose(results["solve"].x, Z.sum(axis=1))
    assert results["solve"].converged and "nonzeros" in repr(results["sparse_inverse"])
    if "preconditioner" in results:
        np.testing.assert_allclose(results["preconditioner"] @ Z, dmincos.preconditioner(DENSE) @ Z, atol=1e-6)


@every_version
def test_a_pickle_loads_in_a_process_that_has_not_imported_dmincos(folder):
    script = "import gzip, pickle, sys; f = pickle.load(gzip.open(sys.argv[1])); "
    script += "import dmincos; print(f.shape, type(f) is dmincos.Factorization)"
    assert (
        subprocess.check_output([sys.executable, "-c", script, HERE / folder / "dense.pickle.gz"], text=True)
        == "(12, 12) True\n"
    )


class PlainOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] == "numpy" or (module, name) == ("dmincos.pickles", "restore")
        return super().find_class(module, name)


@pytest.mark.parametrize("protocol", [4, 5])
@pytest.mark.parametrize("name", [*FACTORED, "design", "dask", "stored zeros"])
def test_new_pickles_hold_only_plain_arrays(name, protocol, without_factoring):
    zeros = sp.csr_array(SPARSE + sp.eye_array(510, k=9))
    zeros.data[zeros.data == 1] = 0
    matrix = (FACTORED | {"design": POWERS, "dask": SPARSE, "stored zeros": zeros})[name]
    given = da.from_array(dense(matrix), 200) if name == "dask" else matrix
    factor = dmincos.factorize(given, gram=matrix.shape[0] > matrix.shape[1])
    loaded = PlainOnly(io.BytesIO(pickle.dumps(factor, protocol))).load()
    assert repr(loaded) == repr(factor)
    assert dmincos.inverse_entries(loaded).X.nnz == dmincos.inverse_entries(factor).X.nnz
    assert_stands_in(loaded, matrix, without_factoring, 1e-7 if name == "design" else 1e-13)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator, lambda B: da.from_array(B, 7)])
def test_a_pickled_fit_of_any_input(wrap):
    weights = 1.0 + np.arange(20) % 3
    fit = pickle.loads(pickle.dumps(dmincos.lstsq(wrap(TALL), np.arange(20.0), weights=weights, damp=2, sigma=1)))
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(gram_root(TALL, weights, 2), axis=1), rtol=1e-6)


def test_a_newer_version_is_refused():
    restore, (kind, version, plain) = dmincos.factorize(DENSE).__reduce__()
    with pytest.raises(dmincos.InputError, match="Factorization was pickled with format version 5.*upgrade dmincos"):
        restore(kind, version + 1, plain)


@pytest.mark.parametrize("A", [DENSE, SPARSE, LONG_ROW], ids=["dense", "sparse", "long row"])
def test_a_new_preconditioner_holds_only_plain_arrays(A):
    M, v = dmincos.preconditioner(A, gram=A.shape[0] > A.shape[1]), np.cos(np.arange(A.shape[1]))
    np.testing.assert_array_equal(PlainOnly(io.BytesIO(pickle.dumps(M))).load() @ v, M @ v)


def test_a_factor_from_the_rows_of_a_sparse_b(without_factoring, force):
    force(cheap_qr=0)
    B = sp.vstack([sp.eye_array(510), 2.0**27 * (sp.eye_array(509, 510) - sp.eye_array(509, 510, k=1))], format="csr")
    loaded = PlainOnly(io.BytesIO(pickle.dumps(dmincos.factorize(B, gram=True)))).load()
    assert "minimum degree" in repr(loaded)
    with without_factoring():
        np.testing.assert_allclose(dmincos.solve(loaded, np.ones(510)).x, 1, rtol=1e-6)


def test_unstamped_pickles_match_what_labels_they_kept():
    pd = pytest.importorskip("pandas")
    factor, names, v = sample("pickles_unstamped", "labelled"), list("abcdefghijkl"), np.arange(12.0)
    for given in pd.Series(v, names)[::-1], pd.Series(v, [name.upper() for name in names]):
        np.testing.assert_allclose(dmincos.solve(factor, given).x, np.linalg.solve(DENSE, v), atol=1e-9)


@pytest.mark.parametrize("release", ["45dcb86", "af57870"])
def test_one_of_every_kind_from_the_unstamped_releases(release):
    stored, Z = sample(f"pickles_{release}", "every_kind"), np.linalg.inv(DENSE)
    images = np.load(HERE / f"pickles_{release}" / "as_stored.npz")
    for kinds in stored, pickle.loads(pickle.dumps(stored)):
        assert len(images) == 7 and all(map(repr, kinds.values()))
        for name, expected in images.items():
            np.testing.assert_allclose(kinds[name] @ np.cos(np.arange(len(expected))), expected, rtol=1e-8, atol=1e-9)
        for name in "inverse", "symmetric inverse", "inverse by mincos", "inverse of tiles":
            assert type(kinds[name]) is dmincos.InverseResult and abs(kinds[name].X.compute() - Z).max() < 1e-5
        assert not kinds["failed inverse"].converged and kinds["failed inverse"].X.compute().shape == (12, 12)
        np.testing.assert_allclose(kinds["diagonal"].diagonal, Z.diagonal())
        roots = dict.fromkeys(("fit", "operator fit", "lazy fit"), gram_root(TALL))
        roots |= {
            "weighted fit": gram_root(TALL, 1.0 + np.arange(20) % 3, 2),
            "damped operator fit": gram_root(TALL, 1, 2),
        }
        for name, T in roots.items():
            np.testing.assert_allclose(kinds[name].stderr, kinds[name].sigma * np.linalg.norm(T, axis=1), rtol=1e-5)
            np.testing.assert_allclose(
                kinds[name].covariance().compute().diagonal(), kinds[name].stderr ** 2, rtol=1e-4
            )
        assert kinds["methods"][1] == dmincos.Random(0.3) and kinds["sparse_inverse"].X.shape == (12, 12)


@pytest.mark.parametrize("name", ["corrected", "formed and corrected"])
def test_a_stored_update_loads(name, without_factoring):
    u = np.cos(np.arange(SPARSE.shape[0]))
    assert_stands_in(sample("pickles_v4", "updates")[name], dense(SPARSE) + np.outer(u, u), without_factoring)


@pytest.fixture(params=["pickles_22a4b74", "pickles_v4"], scope="module")
def release(request):
    """One of each kind, as loaded and as pickled again; and what those that have no exact answer gave when stored."""
    kinds = sample(request.param, "every_kind")
    return kinds, pickle.loads(pickle.dumps(kinds)), np.load(HERE / request.param / "as_stored.npz")


@pytest.fixture(params=[0, 1], ids=["stored", "pickled again"])
def kinds(release, request):
    return release[request.param]


def test_every_kind_of_whole_inverse_loads(kinds):
    Z = np.linalg.inv(DENSE)
    exact = dict.fromkeys(("inverse", "symmetric inverse", "inverse by mincos", "inverse of tiles"), Z)
    exact |= {"constrained inverse": np.linalg.pinv(dense(WALK)), "gram inverse": FromRoot(gram_root(POWERS))}
    for name, Z in exact.items():
        assert type(kinds[name]) is dmincos.InverseResult and kinds[name].converged and kinds[name].history.merit.size
        assert np.linalg.norm(kinds[name].X.compute() - Z) <= 1e-6 * np.linalg.norm(Z)


def test_what_has_no_exact_answer_gives_what_it_gave(kinds, release):
    for name, expected in release[2].items():
        if name.endswith("preconditioner"):
            assert type(kinds[name]) is dmincos.Preconditioner and kinds[name].degree > 0
            found = kinds[name] @ np.cos(np.arange(len(expected)))
        else:
            found = kinds[name].X[:, : expected.shape[1]].compute()
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * abs(expected).max(), err_msg=name)
    assert len(release[2]) == 9 and kinds["dense preconditioner"].labels == NAMES
    assert kinds["error"].status == kinds["error"].result.status == "singular"
    assert kinds["methods"] == [
        dmincos.MinCos(),
        dmincos.Random(0.3),
        dmincos.ABBmin(),
        dmincos.Stea1(),
        dmincos.Stea2(4),
    ]


def test_every_kind_of_part_loads(kinds):
    Z, entries = np.linalg.inv(DENSE), kinds["entries"].X
    np.testing.assert_allclose(kinds["diagonal"].diagonal, Z.diagonal())
    np.testing.assert_allclose(entries.data, np.linalg.inv(dense(SPARSE))[entries.nonzero()])
    np.testing.assert_allclose(kinds["block"].X, Z[2:0:-1, 2:0:-1])
    np.testing.assert_allclose(kinds["solve"].x, Z.sum(axis=1))
    np.testing.assert_allclose(kinds["lazy solve"].x.compute(), Z @ np.ones((12, 3)))
    np.testing.assert_allclose(kinds["sample"].x, dmincos.sample(SPARSE, 3, seed=1).x, atol=1e-12)
    assert kinds["diagonal"].labels == NAMES and kinds["block"].labels == ["c", "b"]
    assert np.linalg.eigvalsh(dense(kinds["sparse_inverse"].X))[0] > 0


def test_every_kind_of_factorisation_loads(kinds):
    exact = dict.fromkeys(("factorization", "factorization without a null space"), np.linalg.inv(DENSE))
    exact["refactorization"] = np.linalg.inv(2 * dense(SPARSE))
    exact["constrained factorization"] = np.linalg.pinv(dense(WALK))
    for name, Z in exact.items():
        np.testing.assert_allclose(dmincos.inverse_diagonal(kinds[name]).diagonal, Z.diagonal())
    assert kinds["factorization"].labels == NAMES
    assert dmincos.solve(kinds["factorization without a null space"], np.ones(12)).constraints.shape == (0, 12)
    assert dmincos.factorize(WALK, like=kinds["constrained factorization"]).logdet == pytest.approx(np.log(12))
    assert dmincos.factorize(2 * SPARSE, like=kinds["refactorization"]).logdet == pytest.approx(
        kinds["refactorization"].logdet
    )


def test_every_kind_of_fit_loads(kinds):
    N = scipy.linalg.null_space(np.ones((1, 4)))
    roots = dict.fromkeys(("fit", "lazy fit", "operator fit"), gram_root(TALL))
    roots |= dict.fromkeys(("constrained fit", "constrained iterative fit"), N @ gram_root(TALL @ N))
    roots["correlated fit"] = gram_root(np.linalg.solve(np.linalg.cholesky(DENSE), TALL[:12]))
    for name, T in roots.items():
        np.testing.assert_allclose(kinds[name].stderr, kinds[name].sigma * np.linalg.norm(T, axis=1), rtol=1e-6)
