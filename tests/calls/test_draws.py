"""Draws: their covariance, their constraints and their seeds."""

from fractions import Fraction

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import dense, exact_solutions, matern, patterned
from scipy.sparse.linalg import aslinearoperator
from singular_models import MODELS, exactly, grid, model, walk
from tiny_distributed import force_distributed

import dmincos
from dmincos import InputError, gallery

Q = patterned("random", 600)


def root_of(monkeypatch, Q, **options):
    """The linear map from normal numbers to draws, found by drawing with the identity's columns in their place."""
    monkeypatch.setattr(
        "dmincos.solvers.roots._normals",
        lambda height, entropy, batch, may_compile: np.eye(height, batch.stop - batch.start, -batch.start),
    )
    return dmincos.sample(Q, Q.shape[1] + 12, **options)


def covariance_error(result, Z):
    """The largest relative error in any direction in which Z is not zero."""
    values, vectors = np.linalg.eigh(Z.astype(float))
    basis = (vectors / np.sqrt(abs(values) + 1e-300))[:, values > 1e-13 * values.max()].astype(np.longdouble)
    seen = basis.T @ result.x
    return np.linalg.norm((seen @ seen.T - basis.T @ Z @ basis).astype(float), 2)


def largest_miss(C, x):
    """Of C·x, summed exactly, with each row's largest entry as its unit."""
    rows, columns = ([list(map(Fraction, line)) for line in each.tolist()] for each in (dense(C), x.T))
    return max(abs(sum(map(Fraction.__mul__, row, column))) / max(map(abs, row)) for row in rows for column in columns)


@pytest.mark.parametrize("is_distributed", [False, True])
def test_the_sample_covariance_would_show_a_wrong_permutation(is_distributed, force):
    if is_distributed:
        force_distributed(force, tile=32, bundle=3000)
    x, upper = dmincos.sample(Q, 4000, seed=1).x, np.linalg.cholesky(dense(Q)).T

    def spread(draws):
        white = upper @ draws
        return abs(white @ white.T / 4000 - np.eye(600)).max() * np.sqrt(4000)

    assert spread(x) < 6.5 < 60 < spread(x[np.r_[1, 0, 2:600]])
    z = upper @ x
    assert abs(z.mean()) < 4 / np.sqrt(z.size) and abs((z**4).mean() - 3) < 0.03
    assert abs(np.corrcoef(z[:, :200].T) - np.eye(200)).max() < 0.22


@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_under_constraints_is_within_its_bound(name, monkeypatch):
    A, C = model(name, 30)
    x = dmincos.sample(A, 50, constraints=C).x
    assert abs(C @ x).max() < max(1e-9, 1e-15 * (abs(C) @ abs(x)).max())  # with the years, the sum's own rounding
    assert largest_miss(C, x) < 1e-9
    result = root_of(monkeypatch, A, constraints=C)
    oracles_own = 1e-9 if name == "fixed unknowns" else 0  # a long double, against a variance of 1e-11
    assert covariance_error(result, np.asarray(exactly(A, C))) <= result.error_bound + oracles_own


@pytest.mark.parametrize(("n", "order", "is_given"), [(40_000, 1, False), (2000, 2, False), (2000, 2, True)])
def test_the_large_draws_of_long_walks_meet_their_constraints(n, order, is_given):
    constraints = np.vander(np.arange(1.0, n + 1), order).T if is_given else "nullspace"
    result = dmincos.sample(walk(n, order), 4, seed=0, constraints=constraints)
    assert abs(result.x).max() > 100 and largest_miss(result.constraints, result.x) < 1e-9


def test_an_ill_conditioned_precision_is_refined(monkeypatch):
    points = np.linspace(0, 1, 40)
    A = np.exp(-(np.subtract.outer(points, points) ** 2) / 0.1) + 1e-11 * np.eye(40)
    result = root_of(monkeypatch, A)
    assert result.iterations > 1
    assert covariance_error(result, exact_solutions(A, np.eye(40))) <= result.error_bound + 1e-7 < 1.1e-6


@pytest.mark.parametrize("constraints", [None, "nullspace"])
def test_a_seed_fixes_the_draws_whatever_the_threads_chunks_and_pieces(constraints, force):
    A = sp.block_diag([grid(22), walk(60, 2)], "csr") if constraints else Q
    x = dmincos.sample(A, 70, seed=5, constraints=constraints).x

    def check(given, size=70, **options):
        found = dmincos.sample(given, size, seed=5, constraints=constraints, **options).x
        np.testing.assert_allclose(found, x[:, :size], atol=1e-8 * abs(x).max(), rtol=0)

    for chunks in 1, 13, 64:
        check(A, chunks=chunks)
    for threads in 1, 7:
        with dask.config.set(num_workers=threads):
            check(A, 9)
    check(dmincos.factorize(A, constraints=constraints))
    force_distributed(force, tile=32, bundle=3000)
    check(A)


def test_the_ordering_for_draws_does_not_depend_on_the_threads():
    orderings, A = set(), gallery.poisson3d(17)
    for threads in 1, 2, 64:
        with dask.config.set(num_workers=threads):
            orderings.add(dmincos.sample(A, seed=0).x.round(8).tobytes())
    assert len(orderings) == 1


def test_without_a_seed_and_with_a_generator_each_call_differs():
    f, rng = dmincos.factorize(Q), np.random.default_rng(0)
    draws = [dmincos.sample(f, seed=seed).x for seed in (None, None, rng, rng, 0, 1)]
    assert draws[0].shape == (600,) and len({each[0] for each in draws}) == 6
    assert np.array_equal(dmincos.sample(f, seed=np.random.default_rng(0)).x, draws[2])
    assert dmincos.sample(f, 1).x.shape == (600, 1)


def test_the_mean_is_added_and_matched_by_label():
    points, names = np.random.default_rng(0).random((5, 2)), list("abcde")
    table = pd.DataFrame(matern(points, points, 0.1), names, names)
    mean, plain = pd.Series(np.arange(5.0), names), dmincos.sample(table, 3, seed=0).x
    for given, added in (mean[::-1], np.arange(5.0)[:, None]), (2.5, 2.5), (plain, plain):
        np.testing.assert_allclose(dmincos.sample(table, 3, given, 0).x, plain + added)
    x = dmincos.sample(walk(5), 3, mean=mean, constraints="nullspace").x
    np.testing.assert_allclose(x.sum(axis=0), 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be an integer of at least 1"),
        ({"size": 2.5}, "size must be an integer"),
        ({"size": 10**13}, "draws need"),
        ({"mean": [1, 2]}, "one row for each of the 3 unknowns"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"size": 3, "mean": np.ones((3, 2))}, "a column for each draw"),
        ({"Q": aslinearoperator(np.eye(3)), "factor": True}, "a LinearOperator has none"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        dmincos.sample(**{"Q": np.eye(3)} | arguments)


def test_the_command(cli):
    np.save("walk.npy", dense(walk(6)))
    np.savetxt("mean.txt", np.arange(6.0))
    flags = "--constraints", "nullspace", "--seed", 3, "--mean", "mean.txt"
    assert cli("sample", "walk.npy", "--size", 4, *flags, "-o", "x.npy")[0] == 0
    expected = dmincos.sample(walk(6), 4, np.arange(6.0), 3, constraints="nullspace").x
    np.testing.assert_allclose(np.load("x.npy"), expected)
    assert cli("sample", "walk.npy", 2, *flags)[1].splitlines()[0].endswith("x_1,x_2")
    assert cli("sample", "gallery:poisson2d:2")[1] != cli("sample", "gallery:poisson2d:2")[1]
