"""Constraints and singular matrices: every call against the dense formula, and every bound against the true error."""

import functools
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED
from oracles import dense, with_spectrum
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator
from singular_models import MODELS, SPANNING, by_formula, exact_logdet, exactly, grid, island, laplacian, model, walk
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError, InputError


@functools.cache
def case(name, n=36, seed=0):
    A, C = model(name, n, seed)
    return A, C, exactly(A, C)


def check_every_call(given, Z, gram=False, slack=1e-18, calls=BOUNDED, **options):
    for name in calls:
        result, error = BOUNDED[name](given, gram, **options)
        assert result.converged and error(Z) <= result.error_bound + slack, name
        assert error(Z) <= 1e-6 or (name == "solve" and not result.factored), name
    return result


def check_logdet(f, A, C):
    assert abs(f.logdet - exact_logdet(A, C)) <= f.error_bound < 1e-5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_every_call_agrees_with_the_dense_formula(name, seed):
    A, C, Z = case(name, 36 + seed, seed)
    lost = {"steadied": 1e-2, "powers of the year": 1e-4}.get(name, 1e-7)  # by the formula, in float64
    np.testing.assert_allclose(Z.astype(float), by_formula(A, C), atol=lost * float(abs(Z).max()))
    result = check_every_call(A, Z, constraints=C)
    assert sp.issparse(result.constraints) and np.array_equal(dense(result.constraints), C)
    check_logdet(f := dmincos.factorize(A, constraints=sp.csr_array(C)), A, C)
    check_every_call(pickle.loads(pickle.dumps(f)), Z)


@pytest.mark.parametrize("name", SPANNING)
def test_the_null_space_is_found_and_gives_the_pseudo_inverse(name):
    A, C, Z = case(name)
    result = check_every_call(A, Z, slack=1e-14, constraints="nullspace")
    assert result.constraints.shape == C.shape
    assert scipy.linalg.subspace_angles(dense(result.constraints).T, C.T).max() < 1e-13
    check_logdet(dmincos.factorize(A, constraints="nullspace"), A, C)


def on_route(way, A, force, compile_at_any_size):
    """The matrix and the options that lead there."""
    if way in ("sparse factor", "pieces"):
        compile_at_any_size(densest=0.5)
    if way == "pieces":
        force_distributed(force, tile=12, bundle=60)
    if way == "tiles":
        force(largest_copy=0)
        return da.from_array(dense(A), 20), {"chunks": 20}
    return aslinearoperator(A) if way == "operator" else A, {"factor": way not in ("steps", "operator")}


@pytest.mark.parametrize("way", ["sparse factor", "pieces", "tiles", "steps", "operator"])
@pytest.mark.parametrize("name", ["islands", "fixed unknowns", "second-order walk"])
def test_every_solver(name, way, force, compile_at_any_size):
    A, C, Z = case(name, 16 if (way, name) == ("operator", "second-order walk") else 36)
    is_found = name in SPANNING and way not in ("steps", "operator")
    given, options = on_route(way, A, force, compile_at_any_size)
    if way == "operator" and name == "fixed unknowns":  # its products cannot resolve a variance of 1e-11
        C, Z = C[:-1], exactly(A, C[:-1])
    result = check_every_call(given, Z, slack=1e-14 * is_found, constraints="nullspace" if is_found else C, **options)
    assert result.factored == (way not in ("steps", "operator"))
    if result.factored:
        check_logdet(f := dmincos.factorize(given, constraints=C), A, C)
        assert ("pieces" in repr(f)) == (way == "pieces")


@pytest.mark.parametrize(
    "options", [{"method": "abbmin"}, {"traces": "exact", "checkpoint": "state"}, {"factor": False}]
)
def test_the_papers_methods_invert_a_laplacian(options):
    A = island(30, np.random.default_rng(0))
    result = dmincos.inverse(A, constraints="nullspace", **options)
    assert not result.factored and result.iterations > 5
    assert np.linalg.norm(result.X - (Z := np.linalg.pinv(dense(A)))) <= result.error_bound * np.linalg.norm(Z)


@pytest.mark.parametrize("options", [{}, {"symmetric": True}, {"out": "z.zarr"}, {"out": "z.zarr", "symmetric": True}])
def test_the_whole_inverse_has_the_residual_of_the_subspace(options):
    A, C, Z = case("islands")
    result = dmincos.inverse(A, constraints=C, factor=False, rtol=1e-3, chunks=10, **options)
    X, P = result.X.compute(), np.eye(36) - np.linalg.pinv(C) @ C
    assert result.residual == pytest.approx(np.linalg.norm(P @ (np.eye(36) - A @ X)), rel=1e-6)
    assert np.linalg.norm(X - Z) / np.linalg.norm(Z) <= result.error_bound <= 1e-3
    assert np.array_equal(X, X.T) or "symmetric" not in options
    assert "out" not in options or np.array_equal(np.asarray(dmincos.read_matrix("z.zarr")), X)


def test_long_walks_match_their_closed_forms():
    n = 3000
    i = np.arange(n)
    variances = (i * (i + 1) + (n - 1 - i) * (n - i)) / (2 * n) - (n * n - 1) / (6 * n)
    result = dmincos.inverse_diagonal(walk(n), constraints="nullspace")
    assert abs(result.diagonal / variances - 1).max() <= result.error_bound + 1e-15
    assert round(dmincos.inverse_diagonal(walk(200), constraints=np.ones(200)).diagonal[0]) == 66
    for order, determinant in (1, n), (2, n * n * (n * n - 1) / 12):
        f = dmincos.factorize(walk(n, order), constraints="nullspace")
        assert f.constraints.shape[0] == order and abs(f.logdet - np.log(determinant)) <= f.error_bound


def test_a_row_may_have_more_entries_than_a_32_bit_square_allows():
    result = dmincos.inverse_diagonal(walk(n := 50_000), constraints=np.ones(n))
    assert abs(result.diagonal[0] / ((n - 1) * (2 * n - 1) / (6 * n)) - 1) <= result.error_bound + 1e-15


def test_ill_conditioned_models_are_selected_and_not_solved_for(log):
    n = 8760  # the hours of a year, in a cycle
    ring = laplacian(sp.eye_array(n, k=1) + sp.eye_array(n, k=n - 1))
    result = dmincos.inverse_diagonal(ring @ ring, constraints="nullspace")
    assert abs(result.diagonal / ((n * n - 1) * (n * n + 11) / (720 * n)) - 1).max() <= result.error_bound < 1e-7
    f = dmincos.factorize(ring @ ring, constraints="nullspace")
    assert abs(f.logdet - 4 * np.log(n)) <= f.error_bound < 1e-4
    roots = 1 / np.sqrt((A := sp.block_diag([walk(700), grid(9)], "csr")).diagonal() * 1.7)
    assert dmincos.inverse_diagonal(1.7 * A * roots * roots[:, None], constraints="nullspace").error_bound < 1e-7
    assert "selection" in log("stage: ") and "blocks" not in log("stage: ")


def test_many_null_vectors_in_one_component():
    A = sp.csr_array(sp.kron(walk(14), grid(4)))  # an interaction of space and time
    result = dmincos.inverse_diagonal(A, constraints="nullspace")
    assert result.constraints.shape[0] == 14 + 16 - 1
    np.testing.assert_allclose(result.diagonal, np.linalg.pinv(dense(A), 1e-10).diagonal(), rtol=1e-10)


def test_thousands_of_components_take_a_few_columns(monkeypatch):
    from dmincos.factors.supernodal import SupernodalFactor

    widths, solve = [], SupernodalFactor.solve
    monkeypatch.setattr(
        SupernodalFactor, "solve", lambda self, block: widths.append(block.shape[1]) or solve(self, block)
    )
    A = sp.csr_array(sp.kron(sp.eye_array(2000), walk(5)))
    rows = sp.vstack([np.ones((1, 10_000)), sp.kron(sp.eye_array(2000), np.ones((1, 5)))])
    for constraints in "nullspace", rows[1:]:
        result = dmincos.inverse_diagonal(A, constraints=constraints, factor=True)
        np.testing.assert_allclose(
            result.diagonal, np.tile(np.linalg.pinv(dense(walk(5))).diagonal(), 2000), rtol=1e-12
        )
    assert result.constraints.shape[0] == 2000 and 0 < max(widths) <= 8


@pytest.mark.parametrize("name", ["USCounties", "wrld_1deg", "pubmed"])
def test_effective_resistances_sum_to_the_nodes_less_the_components(name, data):
    links = sp.triu(dmincos.read_matrix(data / "field" / f"{name}.npz"), 1, format="coo").astype(bool).astype(float)
    result = dmincos.inverse_entries(laplacian(links), constraints="nullspace")
    Z, count = result.X, connected_components(links, directed=False)[0]
    resistances = Z.diagonal()[links.row] + Z.diagonal()[links.col] - 2 * Z[links.row, links.col]
    assert result.constraints.shape[0] == count and abs(resistances.sum() - (links.shape[0] - count)) < 1e-7


def test_redundant_rows_are_dropped():
    A, C, Z = case("islands")
    rows = np.vstack([np.ones(36), C, 0.3 * C[0] + 0.7 * C[1], np.zeros(36), -1e200 * C[2]])
    result = check_every_call(A, Z, calls=["diagonal"], slack=1e-15, constraints=rows)
    assert result.constraints.shape == C.shape
    check_logdet(dmincos.factorize(A, constraints=rows), A, C)


def test_what_the_constraints_fix_is_exactly_zero():
    A, C, Z = case("fixed unknowns")
    assert np.count_nonzero(dmincos.inverse_diagonal(A, constraints=C).diagonal == 0) == 3
    assert not dmincos.inverse_diagonal(A, C, constraints=C).diagonal.any()
    assert not dmincos.solve(A, C.T @ [1, 2, 3, 4, 0], constraints=C).x.any()
    nearly = dmincos.solve(A, 2.0**40 * C[0] + np.eye(36)[free := np.argmax(Z.diagonal())], constraints=C)
    assert np.linalg.norm(nearly.x - Z[free]) <= nearly.error_bound * np.linalg.norm(Z[free]) < 1e-6
    for call in dmincos.inverse, dmincos.inverse_entries:
        assert not dense(call(np.eye(3), constraints=np.tri(3)).X).any()
    assert dmincos.factorize(np.zeros((2, 2)), constraints="nullspace").logdet == pytest.approx(0, abs=1e-14)


def test_a_definite_matrix_has_no_null_space():
    A = dmincos.gallery.poisson2d(5)
    for given, constraints in (A, "nullspace"), (dmincos.factorize(A), "nullspace"), (A, np.zeros((0, 25))):
        result = dmincos.inverse_diagonal(given, constraints=constraints)
        assert result.constraints.shape == (0, 25)
        np.testing.assert_allclose(result.diagonal, np.linalg.inv(dense(A)).diagonal())
    assert dmincos.inverse_diagonal(A).constraints is None


def test_a_factorisation_keeps_its_constraints_or_takes_some():
    A, C, Z = case("definite")
    check_every_call(plain := dmincos.factorize(A), Z, constraints=C)
    assert dmincos.solve(plain, C[0]).constraints is None
    f = dmincos.factorize(A, constraints=(given := C.copy()))
    given[:], f.constraints.data[:] = 1, 1
    check_every_call(f, Z, calls=["solve"], constraints=C)
    with pytest.raises(InputError, match="other constraints of its own"):
        dmincos.solve(f, C[0], constraints=C[:1])
    with pytest.raises(InputError, match="preconditioners take no constraints"):
        dmincos.preconditioner(f)


def test_labelled_constraints_are_matched():
    A, C, Z = case("definite")
    names = [f"r{k}" for k in range(36)]
    table, rows = pd.DataFrame(dense(A), names, names), pd.DataFrame(C, columns=names).iloc[:, ::-1]
    check_every_call(table, Z, calls=["diagonal"], constraints=rows)
    check_every_call(table, exactly(A, C[:1]), calls=["diagonal"], constraints=rows.iloc[0])
    check_every_call(table, Z, calls=["diagonal"], constraints=[row for _, row in rows.iterrows()])
    with pytest.raises(InputError, match="list of Series whose labels differ"):
        dmincos.inverse(table, constraints=[rows.iloc[0], rows.iloc[1][::-1]])
    with pytest.raises(InputError, match="labels differ.*'r3'"):
        dmincos.inverse(table, constraints=rows.rename(columns={"r3": "other"}))


def test_a_laplacian_that_was_saved_with_few_digits():
    A = dense(island(60, np.random.default_rng(1)))
    for saved in A.astype(np.float32), A.round(6):
        result = dmincos.inverse_diagonal(saved, constraints="nullspace")
        np.testing.assert_allclose(result.diagonal, np.linalg.pinv(A).diagonal(), rtol=1e-4)


WALK, ONES = walk(20), np.ones(20)
TWO = sp.block_diag([walk(12), walk(8)])
EVERY_CALL = [
    *(functools.partial(call, gram=False) for call in BOUNDED.values()),
    dmincos.factorize,
    dmincos.sample,
]
BAD = {
    "too few": (TWO, ONES, "singular", "leave the matrix singular"),
    "beside the null space": (WALK, np.eye(20)[0] - np.eye(20)[5], "singular", "leave the matrix singular"),
    "half of a null space": (walk(20, 2), ONES, "singular", "leave the matrix singular"),
    "a lone region": (sp.block_diag([walk(19), [[0]]]), np.r_[ONES[1:], 0], "singular", "singular.* on unknown 19"),
    "indefinite": (WALK - 0.5 * sp.eye_array(20), ONES, "indefinite", "indefinite"),
    "slightly indefinite": (WALK - 0.03 * sp.eye_array(20), ONES, "indefinite", "indefinite"),
    "no gap": (with_spectrum(np.logspace(0, -19, 20)), "nullspace", "singular", "cannot be told from rounding"),
    "wrong width": (WALK, np.ones((1, 19)), None, r"one column for each of the 20 unknowns.*\(1, 19\)"),
    "a column": (WALK, np.ones((20, 1)), None, "one column for each of the 20 unknowns"),
    "NaN": (WALK, np.r_[ONES[1:], np.nan], None, r"constraints must be finite, but entry \[0, 19\] is NaN"),
    "complex": (WALK, 1j * ONES, None, "constraints is complex"),
    "another word": (WALK, "null", None, "'nullspace' or an array"),
    "nearly dependent": (WALK, [ONES, ONES + 1e-9 * np.arange(20)], None, "nearly dependent, but not to rounding"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_constraints_are_refused_by_cause(name):
    A, constraints, status, message = BAD[name]
    for call in EVERY_CALL:
        with pytest.raises(ConvergenceError if status else InputError, match=message) as caught:
            call(A, constraints=constraints)
        assert getattr(caught.value, "status", None) == status


def test_the_iterative_solver_says_what_it_cannot_serve():
    with pytest.raises(InputError, match="the iterative solver cannot find a null space"):
        dmincos.inverse_diagonal(model("mixed units", 20)[0], constraints="nullspace", factor=False)
    with pytest.raises(ConvergenceError, match="singular in a way that the iterative solver cannot find"):
        dmincos.inverse_diagonal(walk(20, 2), constraints="nullspace", factor=False)
    with pytest.raises(InputError, match="x0 cannot be combined with constraints"):
        dmincos.inverse(WALK, constraints=ONES, x0=np.eye(20))


@pytest.mark.parametrize("options", [{"factor": True}, {"factor": False}])
@pytest.mark.parametrize("A", [WALK, sp.block_diag([np.eye(3), [[0]]])])
def test_a_singular_matrix_is_pointed_to_constraints_first(A, options):
    with pytest.raises(ConvergenceError, match="constraints='nullspace'.*(ridge|multiple of the identity)"):
        dmincos.inverse_diagonal(A, **options)


def test_commands(cli):
    np.save("walk.npy", dense(WALK))
    np.savetxt("row.txt", ONES[None])
    np.savetxt("column.txt", ONES)
    np.savetxt("load.txt", v := np.arange(20.0))
    Z = np.linalg.pinv(dense(WALK))
    for k, constraints in enumerate(["nullspace", "row.txt", "column.txt"]):
        for command, expected in (["diagonal"], Z.diagonal()), (["solve", "load.txt"], Z @ v), (["invert"], Z):
            out = f"{command[0]}{k}.npy"
            assert cli(command[0], "walk.npy", *command[1:], "--constraints", constraints, "-o", out)[0] == 0
            np.testing.assert_allclose(np.load(out), expected, atol=1e-10)
    assert float(cli("logdet", "walk.npy", "--constraints", "nullspace")[1]) == pytest.approx(np.log(20))
    assert '"constraints": 1' in cli("entries", "walk.npy", "--constraints", "nullspace", "--json")[1]
    code, _, errors = cli("diagonal", "walk.npy")
    assert code == 3 and "--constraints nullspace" in errors


def test_a_large_definite_matrix_with_few_digits_has_no_null_space():
    links = sp.triu(dmincos.gallery.poisson3d(22), 1, format="csr")
    links.data = np.random.default_rng(0).integers(1, 9, links.nnz) / 4
    A = sp.diags_array((links + links.T).sum(axis=1) + 1) - links - links.T
    found = dmincos.factorize(A, constraints="nullspace")
    assert found.constraints.shape[0] == 0 and found.logdet == pytest.approx(dmincos.factorize(A).logdet, rel=1e-12)


@pytest.mark.parametrize("keeps", [False, True])
def test_a_kept_factor_with_a_tiny_ridge_is_grounded_and_not_solved_for_every_variance(keeps, log):
    A, ones = sp.csr_array(grid(30) + 2.0**-34 * sp.eye_array(900)), np.ones((1, 900))
    f = dmincos.factorize(A)
    found = dmincos.inverse_diagonal(dmincos.factorize(f, constraints=ones) if keeps else f, constraints=ones)
    np.testing.assert_allclose(found.diagonal, by_formula(A, ones).diagonal(), rtol=1e-10)
    assert found.error_bound < 1e-8 and not log("solving for ") and not log("stage: blocks")


def test_many_constraints_on_one_connected_set_are_announced(force):
    force(long_run=4e-3)
    with pytest.warns(RuntimeWarning) as caught:
        dmincos.solve(grid(20), np.ones(400), constraints=np.random.default_rng(0).standard_normal((60, 400)))
    assert any("imposing 60 constraints on one connected set should take" in str(each.message) for each in caught)
