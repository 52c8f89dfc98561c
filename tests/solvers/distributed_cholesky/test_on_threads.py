"""The distributed factor, on threads: its cut, its numbers, the choice of it, and what is said before a long run."""

import json
import pickle
import re
import warnings
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED, Exact, columns
from oracles import PATTERNS, dense, exact_solutions, matern, patterned, true_error
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError, InputError, gallery
from dmincos.context import Context
from dmincos.factors import supernodes
from dmincos.factors.base import Places
from dmincos.factors.distributed.cutting import cut_of
from dmincos.factors.ordering import SparseAnalysis
from dmincos.factors.pattern import Pattern
from dmincos.io.stores.result import BlockWriter
from dmincos.operators.local import SparseOperator
from dmincos.options import Options
from dmincos.problem.labels import Labels
from dmincos.problem.matrix import Matrix, Template
from dmincos.problem.posed import Problem
from dmincos.runners.base import Capacity
from dmincos.runners.local import LocalRunner
from dmincos.runners.survey import Report, capacity_of
from dmincos.solvers.base import Request
from dmincos.solvers.distributed_cholesky.costs import holding
from dmincos.solvers.distributed_cholesky.placing import Placing
from dmincos.solvers.distributed_cholesky.state import distributed_system
from dmincos.solvers.ranking import rank
from dmincos.solvers.registry import SOLVERS
from dmincos.solvers.states import Solves
from dmincos.solvers.work import Need, Work

CUBE = gallery.poisson3d(9)
POINTS = np.random.default_rng(0).random((300, 2))
KERNEL = matern(POINTS, POINTS, 1e-3)


@pytest.fixture
def pieces(force):
    force_distributed(force, tile=48, bundle=4000)


@pytest.fixture
def too_large(force):
    """No worker may have a copy of a dask matrix."""
    force(largest_copy=1e4, cheap_qr=0)


@pytest.mark.parametrize(("limit", "tile"), [(0, 40), (150, 30), (2000, 7), (1e9, 50)])
@pytest.mark.parametrize("kind", PATTERNS)
def test_any_cut_of_any_pattern_against_lapack(kind, limit, tile):
    A = sp.csr_array(patterned(kind, n := 130, tile))
    analysis, exact = SparseAnalysis.of(Pattern.of(A)), np.linalg.inv(dense(A))
    analysis = replace(analysis, partition=supernodes.grouped(analysis.tree, widest=20))
    cut = cut_of(analysis.layout, limit, tile)
    assert sorted(np.concatenate(list(cut.segments.values()))) == list(range(n))
    assert all(max(front.sizes) <= tile for front in cut.fronts)
    factor = distributed_system(SparseOperator(A), analysis, cut, Context.current(Options())).factor
    close = 1e-11 * abs(exact).max()
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense(A))[1], abs=1e-9)
    half = factor.solve_lower(np.eye(n))
    np.testing.assert_allclose(half.T @ half, exact, atol=close)
    np.testing.assert_allclose(factor.solve_upper(half[:, :5]), exact[:, :5], atol=close)
    found = factor.selected(Places(*np.indices((n, n)).reshape(2, -1)))
    is_found = ~np.isnan(values := found.values.reshape(n, n))
    assert is_found[A.nonzero()].all() and abs(found.defects).max() < 1e-10
    np.testing.assert_allclose(values[is_found], exact[is_found], atol=close)
    np.testing.assert_allclose(found.diagonal, exact.diagonal(), atol=close)


def test_fronts_cost_little_more_than_the_tree_and_workers_keep_to_their_subtrees():
    analysis = SparseAnalysis.of(Pattern.of(gallery.poisson3d(24)))
    cut = cut_of(analysis.layout, 1e5, 200)
    assert len(cut.fronts) > 3 and cut.flops < 1.4 * analysis.flops
    assert max(piece.numbers for piece in cut.pieces if piece not in cut.fronts) <= 1e5
    placing = Placing(cut, ["a", "b"])
    homes = {front: {placing.home(front, i) for i in range(front.count)} for front in cut.fronts}
    assert homes[cut.fronts[-1]] == {"a", "b"} and {"a"} in homes.values() and {"b"} in homes.values()


@pytest.mark.parametrize("call", BOUNDED)
def test_the_bound_is_that_of_one_piece(call, force):
    whole = BOUNDED[call](CUBE, False, factor=True).result
    force_distributed(force, tile=48, bundle=4000)
    assert 0.1 < BOUNDED[call](CUBE, False, factor=True).result.error_bound / whole.error_bound < 10


@pytest.mark.parametrize("call", BOUNDED)
def test_an_ill_conditioned_matrix_in_tiles_is_refined(call, too_large):
    A = np.exp(-(np.subtract.outer(POINTS[:90, 0], POINTS[:90, 0]) ** 2) / 0.08) + 1e-10 * np.eye(90)
    result, error = BOUNDED[call](da.from_array(A, 50), False, chunks=32)
    assert error(Exact(exact_solutions(A, np.eye(90)), exact_solutions(A, columns(90)))) <= result.error_bound <= 1e-6


@pytest.mark.parametrize("options", [{}, {"out": "x.zarr", "symmetric": True}])
def test_refining_rounds_of_the_whole_inverse(options, pieces):
    A = (CUBE - (np.linalg.eigvalsh(dense(CUBE))[0] - 1e-10) * sp.eye_array(729)).tocsr()
    result = dmincos.inverse(A, factor=True, chunks=400, **options)
    assert result.iterations > 1 and true_error(A, result.X, exact_solutions(A, np.eye(729))) <= result.error_bound


def test_a_skew_matrix_a_dask_v_and_entries_outside_the_factor(pieces):
    A = CUBE.copy()
    A.data *= 1 + 1e-8 * np.random.default_rng(0).uniform(-1, 1, A.nnz)
    exact, V = np.linalg.inv(dense(A)), np.random.default_rng(0).standard_normal((729, 5))
    solved = dmincos.solve(A, da.from_array(V, (300, 2)), factor=True, chunks=3, rtol=1e-12)
    np.testing.assert_allclose(solved.x.compute(), exact @ V, atol=1e-12)
    wanted = sp.random_array((729, 729), density=0.002, rng=0)
    found = dmincos.inverse_entries(A, wanted, factor=True).X.tocoo()
    np.testing.assert_allclose(found.data, exact[found.coords], atol=1e-7)


@pytest.mark.parametrize(
    ("A", "status", "cause"),
    [
        (CUBE - sp.diags_array(CUBE.sum(axis=1)), "singular", "721 more"),
        (sp.block_diag([CUBE, [[1, 2], [2, 1]]]), "indefinite", "unknowns 729, 730. "),
        (CUBE - 0.4 * sp.eye_array(729), "indefinite", "vᵀAv = -"),
        (KERNEL - 0.01 * np.eye(300), "indefinite", "vᵀAv = -"),
    ],
)
def test_failures_name_their_cause(A, status, cause, pieces):
    with pytest.raises(ConvergenceError, match=cause) as caught:
        dmincos.inverse_diagonal(A, factor=True)
    assert caught.value.status == status


def test_a_fit_whose_gram_matrix_stays_in_tiles(too_large):
    rng = np.random.default_rng(0)
    B, y, weights = rng.standard_normal((300, 70)), rng.standard_normal(300), rng.random(300).round(1)
    fit = dmincos.lstsq(da.from_array(B, (90, 40)), y, weights=weights, damp=2, sigma=1, chunks=30)
    Z = np.linalg.inv(B.T * weights @ B + 4 * np.eye(70))
    np.testing.assert_allclose(fit.x, Z @ B.T @ (weights * y), rtol=1e-10)
    np.testing.assert_allclose(fit.stderr**2, Z.diagonal(), rtol=1e-10)


def test_a_large_sparse_dask_matrix_is_ordered_on_the_driver(too_large):
    factor = dmincos.factorize(da.from_array(CUBE, 200, asarray=False))
    assert "minimum degree" in str(factor)
    np.testing.assert_allclose(dmincos.inverse_diagonal(factor).diagonal, np.linalg.inv(dense(CUBE)).diagonal())


@pytest.mark.parametrize("A", [da.from_array(KERNEL, 100), CUBE], ids=["dense", "sparse"])
def test_a_run_with_out_resumes(A, pieces, monkeypatch):
    written, write = [], BlockWriter.__call__

    def failing(self, columns, compute):
        if columns.start == 200 and 200 not in written:
            written.append(200)
            raise OSError("the disk went away")
        written.append(columns.start)
        return write(self, columns, compute)

    monkeypatch.setattr(BlockWriter, "__call__", failing)
    with pytest.raises(OSError, match="went away"):
        dmincos.inverse(A, out="x.zarr", chunks=100, factor=True)
    result = dmincos.inverse(A, out="x.zarr", chunks=100, factor=True)
    assert written.count(0) == written.count(100) == 1 and written.count(200) == 2
    assert true_error(dense(A), result.X) <= result.error_bound


@pytest.mark.parametrize("A", [CUBE, KERNEL], ids=["sparse", "dense"])
def test_a_pickle_holds_the_pieces_joined(A, force, without_factoring):
    force_distributed(force)
    assert "pieces" in str(factor := dmincos.factorize(A))
    loaded = pickle.loads(pickle.dumps(factor))
    with without_factoring():
        np.testing.assert_allclose(
            dmincos.inverse_diagonal(loaded).diagonal, np.linalg.inv(dense(A)).diagonal(), rtol=1e-8
        )
        assert dmincos.solve(loaded, np.ones(A.shape[0])).iterations == 1 and loaded.logdet == factor.logdet


def test_what_is_too_large_to_pickle_says_what_to_do(pieces, too_large, monkeypatch):
    with pytest.raises(InputError, match="Save the matrix"):
        pickle.dumps(dmincos.factorize(da.from_array(KERNEL, 100)))
    factor = dmincos.factorize(CUBE)
    monkeypatch.setattr("dmincos.solvers.distributed_cholesky.state.available_memory", lambda: 1e4)
    with pytest.warns(RuntimeWarning, match="holds only the matrix"):
        loaded = pickle.loads(pickle.dumps(factor))
    np.testing.assert_allclose(CUBE @ dmincos.solve(loaded, np.ones(729)).x, 1, rtol=1e-5)


def test_a_factor_that_fits_nowhere_is_refused_with_the_memory_that_would_do(force):
    A = gallery.poisson3d(20)
    force(runner=LocalRunner(dask.threaded.get, memory=5e6))
    with pytest.raises(InputError, match=r"does not fit.*Find \S+ MB of memory, or use workers") as caught:
        dmincos.factorize(A)
    enough = 1e6 * float(re.search(r"Find (\S+)", str(caught.value))[1])
    force(runner=LocalRunner(dask.threaded.get, memory=enough))
    assert dmincos.factorize(A).converged


def test_a_dask_v_whose_solution_would_fill_the_driver_is_refused(pieces, force):
    class SmallDriver(LocalRunner):
        def driver_memory(self):
            return 3e5

    force(runner=SmallDriver(dask.threaded.get))
    V = da.ones((729, 200), chunks=(729, 8))
    with pytest.raises(InputError, match="must pass through the driver.*fewer at a time"):
        dmincos.solve(CUBE, V, factor=True)
    assert dmincos.inverse_diagonal(CUBE, V.T, factor=True).converged  # it keeps one number of each


def test_workers_need_room_for_what_tasks_carry(force):
    class OneWorker(LocalRunner):
        shares_memory = False

        def capacity(self):
            return Capacity(1, 1, 3e8, 1e10)

    analysis, work = SparseOperator(gallery.poisson2d(300)).analysis(), Work(1, 1, 2)
    force(runner=OneWorker(dask.threaded.get, memory=5e8))
    assert "Give each 5" in holding(analysis, work, Context.current(Options())).shortage
    force(runner=OneWorker(dask.threaded.get, memory=6e8))
    assert not holding(analysis, work, Context.current(Options())).shortage


def test_workers_that_share_a_host_share_its_cores_and_disk():
    one = Report("a", 4, frozenset(range(6)), 6, 1e9, 9e9, 1, 50e9, np.inf)
    reports = [one, one, one._replace(host="b", may_spill=0), one._replace(host="c", cores=2, may_spill=1e9)]
    assert capacity_of(reports, 1) == Capacity(4, 6 + 4 + 2, 4e9, 51e9)


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (dmincos.inverse_diagonal, {"factor": True}, "with a Cholesky factor, should take about .* More cores"),
        (dmincos.inverse, {"factor": False}, "iterative solver, should take about .* looser rtol.* rule out"),
        (dmincos.inverse, {"method": "mincos"}, "iterative solver, should take at least"),
        (dmincos.inverse, {"dask": True}, "with a distributed Cholesky factor"),
    ],
)
def test_a_long_run_is_announced_before_it_starts(call, options, message, force, log, recwarn):
    A = da.from_array(KERNEL, 100) if options.pop("dask", False) else CUBE
    call(A, **options | {"maxiter": 3, "check": False})
    assert not recwarn
    force(long_run=1e-6)
    log.clear()
    warnings.filterwarnings("error", "this run, with")
    with pytest.raises(RuntimeWarning, match=message):
        call(A, **options)
    assert set(log("stage: ")) <= {"ordering"}


def test_a_dense_matrix_is_judged_before_it_is_loaded(force):
    class Vast(LocalRunner):
        def memory(self):
            return 1e12

        def persist(self, *collections):
            raise ZeroDivisionError

    force(runner=Vast(dask.threaded.get))
    with pytest.warns(RuntimeWarning, match="dense matrix, should take at least"), pytest.raises(ZeroDivisionError):
        dmincos.inverse_diagonal(da.zeros((10**5, 10**5), chunks=((2, 10**5 - 2),) * 2), chunks=10**4)


def test_steps_that_stand_in_for_a_factor_say_what_it_lacks(force):
    force(runner=LocalRunner(dask.threaded.get, memory=1e5), long_run=1e-6)
    with pytest.warns(RuntimeWarning, match="iterative solver.*does not fit.*Find .* of memory"):
        assert not dmincos.inverse_diagonal(gallery.poisson2d(30)).factored


def test_a_large_factor_is_cut_where_one_piece_would_waste_memory_or_cores(force):
    A = gallery.poisson3d(24)
    analysis = SparseOperator(A).analysis()

    def chosen(work):
        context = Context.current(Options(factor=True))
        problem = Problem(Matrix(A, gram=False, labels=Labels(), template=Template(analysis, None)))
        return rank(Request(problem, Need(work, (Solves,)), context, SOLVERS))[0].method

    assert chosen(selecting := Work(24**3, 1e3, 2, selects=True)) == "a Cholesky factor"
    vars(analysis)["factoring_seconds"] = 100
    force(runner=LocalRunner(dask.threaded.get, threads=16))
    assert chosen(selecting) == "a distributed Cholesky factor"
    assert chosen(Work(1e7, 1e3, 16)) == "a Cholesky factor"


def test_info_and_progress_show_the_pieces(pieces, cli, log, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # so that the bars are drawn, although this is no terminal
    dmincos.inverse_diagonal(CUBE, factor=True, progress=True)
    labels, shown = log("stage: "), capsys.readouterr().err
    assert labels == ["ordering", "factoring", "selection"] and all(label in shown for label in labels)
    report = json.loads(cli("info", "gallery:poisson3d:9", "--factor", "--json")[1])
    assert report["choice"] == report["diagonal_choice"] == "a Cholesky factor in pieces"
    assert report["diagonal_seconds"] > 0 and report["diagonal_memory_bytes"] > 8 * report["factor_nonzeros"]


def test_zero_tiles_of_a_single_front_are_skipped(too_large):
    A = scipy.linalg.block_diag(KERNEL[:100, :100], KERNEL[:70, :70])
    A[:5, -5:] = A[-5:, :5] = 1e-5
    found = dmincos.inverse_entries(da.from_array(A, 60), np.ones(A.shape, bool), chunks=25)
    np.testing.assert_allclose(dense(found.X), np.linalg.inv(A), atol=1e-7)
