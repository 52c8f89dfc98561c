"""What the two frameworks share, which needs neither."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from differentiable import assert_near, conditioned, laplacian
from tiny_distributed import force_distributed

from dmincos import InputError, gallery
from dmincos.autodiff.functions import PatternFunctions


def functions_of(A, constraints=None, rtol=1e-6):
    return PatternFunctions(A, constraints, rtol, gives_nan=False)


def exact_derivative(Z, A, direction):
    D = sp.coo_array((direction, (A.row, A.col)), A.shape).toarray()
    return -(Z @ (D + D.T) @ Z)[A.row, A.col] / 2


@pytest.mark.parametrize(("condition", "rtol"), [(1e2, 1e-8), (1e6, 1e-7), (1e8, 1e-5), (1e10, 1e-3)])
@pytest.mark.parametrize("size", [1e-100, 1, 1e100])
def test_the_derivative_of_entries_is_as_accurate_as_the_manual_says(condition, rtol, size):
    A = conditioned(condition, side=12)
    direction, Z = np.random.default_rng(0).standard_normal(A.nnz), np.linalg.inv(A.toarray())
    found = functions_of(A)("entries_derivative", size * A.data, direction) * size**2
    assert_near(found, exact_derivative(Z, A, direction), rtol)


def test_a_direction_that_changes_one_small_variance_is_not_lost_among_large_ones():
    units = sp.diags_array(10.0 ** np.random.default_rng(0).uniform(-6, 6, 144))
    A = (units @ conditioned(100, side=12) @ units).tocoo()
    direction = 1.0 * (A.data == A.data.max())
    found = functions_of(A)("entries_derivative", A.data, direction)[direction > 0]
    assert_near(found, -(np.linalg.inv(A.toarray()).diagonal()[A.row[direction > 0]] ** 2), 1e-7)


def test_an_intrinsic_model_stays_sparse_in_a_direction_that_makes_it_indefinite(force):
    force(widest_projection=0)
    ends = np.random.default_rng(0).integers(0, 600, (2, 6000))
    links = sp.csr_array((np.ones(6000), tuple(ends)), (600, 600))
    A = (sp.diags_array((links + links.T).sum(axis=1)) - links - links.T).tocoo()
    direction = 1.0 * (A.row == A.col)
    found = functions_of(A, "nullspace")("entries_derivative", A.data, direction)
    assert_near(found, exact_derivative(np.linalg.pinv(A.toarray(), 1e-10), A, direction), 1e-7)


def test_a_direction_counts_by_its_symmetric_part_in_any_units():
    A = conditioned(100)
    turning = (A.row - A.col) * (1 + 1e-15 * (A.row > A.col))
    assert abs(functions_of(A)("entries_derivative", A.data, turning)).max() < 1e-10
    found = functions_of(sp.eye_array(2))("entries_derivative", np.array([1e100, 1e-100]), np.ones(2))
    assert found[1] == pytest.approx(-1e200, rel=1e-8)


def test_a_column_may_overflow_or_underflow():
    x = functions_of(sp.eye_array(1))("solve", np.array([0.25]), np.array([[1e308, 1e-320]]))
    assert x.tolist() == [[np.inf, 4 * 1e-320]]


def test_a_large_batch_is_soon_forgotten():
    functions = functions_of(A := conditioned(10, side=3))
    functions("logdet", np.outer(np.arange(1, 100), A.data))
    for _ in range(16):
        assert len(functions._recent._memos) == 99
        functions("logdet", A.data)
    assert len(functions._recent._memos) == 4


def test_values_in_another_order_are_not_taken_for_the_same():
    functions = functions_of(sp.eye_array(2))
    assert [functions("entries", np.array(each)).tolist() for each in ([1.0, 4], [4.0, 1])] == [[1, 0.25], [0.25, 1]]


def test_a_direction_that_the_constraints_hide_changes_nothing():
    A = conditioned(100)
    functions = functions_of(A, np.eye(1, 49))
    assert abs(functions("entries_derivative", A.data, 1.0 * (A.row == 0))).max() < 1e-10
    assert not functions("entries_derivative", A.data, np.zeros(A.nnz)).any()


@pytest.mark.parametrize("way", ["distributed", "dense"])
def test_factors_without_a_shortcut_have_the_same_derivatives(way, force, log):
    A = sp.coo_array(gallery.lehmer(130)) if way == "dense" else conditioned(100, side=12)
    if way == "distributed":
        force_distributed(force, tile=32, bundle=500)
    functions, Z, direction = functions_of(A), np.linalg.inv(A.toarray()), np.cos(np.arange(A.nnz))
    assert_near(functions("entries", A.data), Z[A.row, A.col], 1e-10)
    assert_near(functions("entries_derivative", A.data, direction), exact_derivative(Z, A, direction), 1e-7)
    assert set(log("answered by ")) == {"DistributedCholesky" if way == "distributed" else "Cholesky"}


def test_a_pattern_that_cannot_be_used_is_named_and_the_advice_works():
    T = sp.triu(grid := gallery.poisson2d(3), format="csr")
    with pytest.raises(InputError, match=r"both triangles, but it stores \[0, 1\] and not \[1, 0\]"):
        functions_of(T)
    assert functions_of(T + T.T - sp.diags_array(T.diagonal()))("logdet", grid.data) > 0
    with pytest.raises(InputError, match=r"whole diagonal, but it lacks \[0, 0\]"):
        functions_of(links := sp.csr_array(grid < 0))
    links.setdiag(links.diagonal())
    assert functions_of(links)("logdet", grid.data) > 0
    for given, message in (grid.toarray(), "must be a SciPy sparse matrix"), (T[:5], "must be square"):
        with pytest.raises(InputError, match=message):
            functions_of(given)
    with pytest.raises(InputError, match="one column for each of the 9 unknowns"):
        functions_of(laplacian(3), np.ones(8))


def test_the_frameworks_are_imported_only_on_demand_and_a_missing_one_is_named():
    script = """
import sys
from dmincos import *
import dmincos
assert not {"jax", "torch"} & sys.modules.keys()
for name in "jax", "torch":
    sys.modules[name] = None
    try:
        getattr(dmincos, name)
    except ImportError as error:
        print(error)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "needs JAX, the extra `jax`" in said and "needs PyTorch, the extra `torch`" in said
