"""The distributed factor, on real worker processes."""

import gc
import os
import pickle
import re
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, get_task_stream
from every_call import BOUNDED, Exact, columns
from oracles import dense, exact_solutions, matern
from singular_models import grid, walk
from tiny_distributed import force_distributed

import dmincos
from dmincos import ClusterError, InputError, gallery
from dmincos.cli.clusters import local_cluster
from dmincos.runners.cluster import ClusterRunner

pytestmark = pytest.mark.slow

CUBE = gallery.poisson3d(9)
POINTS = np.random.default_rng(0).random((150, 2))
KERNEL = matern(POINTS, POINTS, 1e-2)
Z = np.linalg.inv(dense(CUBE))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(2, threads_per_worker=1, local_directory=tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, force):
    force_distributed(force, tile=64, bundle=8000)
    force(largest_copy=1e4, narrowest_shared_tile=50)
    (client := Client(cluster)).wait_for_workers(2)
    yield client
    if client.status == "running":
        client.close()


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def held(client):
    return sum(map(len, client.has_what().values()))


@pytest.mark.parametrize("A", [CUBE, KERNEL], ids=["sparse", "dense"])
def test_every_call_against_lapack(client, A):
    factor, exact = dmincos.factorize(A if sp.issparse(A) else da.from_array(A, 40)), np.linalg.inv(dense(A))
    assert "pieces" in str(factor) and abs(factor.logdet - np.linalg.slogdet(dense(A))[1]) <= factor.error_bound < 1e-6
    for name, options in [*((name, {}) for name in BOUNDED), ("whole", {"out": "x.zarr", "chunks": 400})]:
        result, error = BOUNDED[name](factor, False, **options)
        assert result.factored and error(exact) <= result.error_bound + 1e-14 < 1e-6


@pytest.mark.parametrize("A", [CUBE, KERNEL], ids=["sparse", "dense"])
def test_the_callers_columns_stay_on_the_workers_unless_they_need_refining(client, A, log):
    factor, V = dmincos.factorize(A if sp.issparse(A) else da.from_array(A, 40)), np.cos(np.arange(A.shape[0] * 5))
    exact = exact_solutions(A, V := V.reshape(-1, 5) * [1, 1e-200, 1e200, 0, 1])
    for rtol in 1e-6, 3e-16:
        log.clear()
        result = dmincos.solve(factor, da.from_array(V, 100), chunks=3, rtol=rtol)
        errors = np.sqrt(np.square(result.x.compute() - exact).sum(axis=0))
        assert (errors <= result.error_bound * np.sqrt(np.square(exact).sum(axis=0))).all()
        assert (log("blocks that pass through the driver: ") != ["0"]) == (rtol < 1e-6)


@pytest.mark.parametrize("A", [CUBE, KERNEL], ids=["sparse", "dense"])
def test_an_update_its_root_and_the_triangle(client, A, without_factoring):
    f, u = dmincos.factorize(A), np.cos(np.arange(n := A.shape[0]))
    exact = np.linalg.inv(dense(A) + np.outer(u, u))
    with without_factoring():
        g, (L, order) = f.update(u), f.triangle()
        for call in BOUNDED.values():
            result, error = call(g, False)
            assert error(exact) <= result.error_bound + 1e-11
        np.testing.assert_allclose(g.root.T @ (g.root @ np.eye(n, 2)), exact[:, :2], atol=1e-9)
    assert abs(L @ L.T - A[order][:, order]).max() < 1e-12


def test_a_fit(client):
    B, y = sp.vstack([gallery.poisson2d(24), sp.eye_array(576)]), np.sin(np.arange(1152))
    fit, exact = dmincos.lstsq(B, y, sigma=1, factor=True), np.linalg.inv(dense(B.T @ B))
    np.testing.assert_allclose(fit.x, exact @ (B.T @ y), atol=1e-10)
    np.testing.assert_allclose(fit.stderr**2, exact.diagonal())


@pytest.mark.parametrize("is_distributed", [True, False])
def test_constraints_draws_and_correlated_errors(client, is_distributed, force):
    if not is_distributed:
        force("cholesky")
    A = sp.block_diag([grid(22), walk(30, 2), [[0]]], "csr")
    with dask.config.set(scheduler="sync"):
        draws = dmincos.sample(A, 40, seed=2, constraints="nullspace").x
    factor, exact = dmincos.factorize(A, constraints="nullspace"), np.linalg.pinv(dense(A), 1e-10, hermitian=True)
    assert ("pieces" in str(factor)) == is_distributed and factor.constraints.shape[0] == 4
    exact[-1] = exact[:, -1] = 0
    for call in BOUNDED.values():  # the first of the columns is a null vector
        assert call(factor, False).error(Exact(exact, exact @ columns(515) * [0, 1, 1])) < 1e-9
    np.testing.assert_allclose(dmincos.sample(factor, 40, seed=2, chunks=25).x, draws, atol=1e-9)
    B, y = np.vander(np.linspace(0, 1, 729), 3), np.cos(np.arange(729))
    fit = dmincos.lstsq(da.from_array(B, 400), y, covariance=CUBE)
    np.testing.assert_allclose(fit.x, np.linalg.solve(B.T @ Z @ B, B.T @ Z @ y), rtol=1e-9)


def test_the_workers_share_the_ordering_and_the_draws_are_those_of_one_thread(client, monkeypatch, force):
    monkeypatch.setattr("dmincos.solvers.cholesky.dissecting._LEAST_LINKS", 1000)
    force(ordering_uses=1e6)
    with get_task_stream(client) as stream:
        factor = dmincos.factorize(A := gallery.poisson3d(14))
    assert "nested dissection" in str(factor)
    assert len({task["worker"] for task in stream.data if task["key"][0].startswith("order")}) == 2
    with dask.config.set(scheduler="sync"):
        draws = dmincos.sample(A, 3, seed=2).x
    np.testing.assert_allclose(dmincos.sample(factor, 3, seed=2).x, draws, atol=1e-10)


def test_nothing_of_the_factors_size_reaches_the_driver(client, force, gathered_sizes):
    force_distributed(force, tile=300, bundle=1e5)
    A, gathered = gallery.poisson3d(24), gathered_sizes(client)
    dmincos.inverse_diagonal(A, factor=True)
    assert 0 < max(gathered) < 30 * 8 * 24**3  # probes and sums, where the factor has over 130 numbers a row


def test_a_few_columns_go_to_the_pieces_and_not_the_pieces_to_them(client, force):
    graphs, homes = [], {}

    class Recording(ClusterRunner):
        def submit_in_order(self, inputs, graph, keys, places, on_done):
            graphs.append(graph)
            homes.update(places)
            return super().submit_in_order(inputs, graph, keys, places, on_done)

    force(runner=Recording(client))
    dmincos.inverse_diagonal(CUBE, factor=True)
    pieces = {key for key in graphs[0] if key[0].startswith(("cholesky", "forest"))}
    passes = [task for graph in graphs for key, task in graph.items() if re.match("(partial-)?(up|down)", key[0])]
    uses = {(homes.get(task.key), homes[piece]) for task in passes for piece in task.dependencies & pieces}
    assert uses == {(worker, worker) for worker in client.nthreads()}


def test_a_local_cluster_ticks_slowly_and_leaves_dasks_settings_alone(client):
    name = "distributed.admin.tick.interval"
    assert set(client.run(dask.config.get, name).values()) == {"500ms"} != {dask.config.get(name)}


def test_a_local_cluster_asks_for_huge_pages_beside_dasks_own_variables(client):
    for environment in client.run(lambda: dict(os.environ)).values():
        assert environment["GLIBC_TUNABLES"] == "glibc.malloc.hugetlb=1" and "MALLOC_TRIM_THRESHOLD_" in environment


@pytest.mark.parametrize("stage", ["cholesky", "inverse", "kept", "gather"])
def test_a_lost_worker_changes_nothing(client, stage, force):
    expected, victims, dying = dmincos.inverse_diagonal(CUBE, factor=True), [], []

    def kill():
        holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
        victims.append(client.run(os.getpid)[holder])
        os.kill(victims[0], signal.SIGKILL)  # its nanny starts a new worker

    class Disturbed(ClusterRunner):
        def submit_in_order(self, inputs, graph, keys, homes, on_done):
            is_due = any(key[0].startswith(stage) for key in graph)
            return super().submit_in_order(inputs, graph, keys, homes, lambda: is_due and not victims and kill())

        def _gather(self, futures):
            if dying and not victims:  # at the last moment
                victims.append(os.kill(dying[0], signal.SIGKILL))
            return super()._gather(futures)

    force(runner=Disturbed(client))
    factor = dmincos.factorize(CUBE)
    if stage == "kept":
        kill()
    if stage == "gather":
        dying.append(min(client.run(os.getpid).values()))
    found = dmincos.inverse_diagonal(factor)
    assert victims and found.error_bound == expected.error_bound
    np.testing.assert_array_equal(found.diagonal, expected.diagonal)


def test_a_dropped_factorisation_frees_the_workers(client):
    gc.disable()
    try:
        factor = dmincos.factorize(CUBE)
        results = [call(factor, False).result for name, call in BOUNDED.items() if name != "whole"]
        results.append(dmincos.inverse_diagonal(CUBE, factor=True))
        assert held(client) > 10
        del factor
        eventually(lambda: held(client) == 0)
    finally:
        gc.enable()


def test_under_another_scheduler_and_after_a_restart(client):
    factor = dmincos.factorize(CUBE)
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(dmincos.inverse_diagonal(factor).diagonal, Z.diagonal())
        with pytest.warns(RuntimeWarning, match="another client.*factors again"):
            np.testing.assert_allclose(dmincos.inverse(factor).X.compute(), Z, atol=1e-12)
    client.restart()
    with pytest.warns(RuntimeWarning, match="restarted.*factors again"):
        np.testing.assert_allclose(dmincos.inverse_diagonal(factor).diagonal, Z.diagonal())


def test_after_the_client_has_closed(client):
    sparse, tiled = dmincos.factorize(CUBE), dmincos.factorize(da.from_array(KERNEL, 40))
    stored = pickle.dumps(sparse)
    client.close()
    np.testing.assert_allclose(dmincos.inverse_diagonal(pickle.loads(stored)).diagonal, Z.diagonal())
    with pytest.warns(RuntimeWarning, match="client that has closed.*factors again"):
        np.testing.assert_allclose(dmincos.inverse_diagonal(sparse).diagonal, Z.diagonal())
    with pytest.warns(RuntimeWarning, match="holds only the matrix"):
        assert pickle.loads(pickle.dumps(sparse)).logdet == sparse.logdet
    with pytest.raises(ClusterError, match="client that has closed.*factorize again"):
        dmincos.solve(tiled, np.ones(150))


def test_workers_that_stay_paused_end_the_run(client, force):
    def pause_above(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    class Impatient(ClusterRunner):
        patience = 0.7

    force(runner=Impatient(client))
    client.run(pause_above, 1e-6)
    try:
        time.sleep(0.3)
        with pytest.raises(ClusterError, match="2 worker.* have paused.* Give each more"):
            dmincos.factorize(CUBE)
    finally:
        client.run(pause_above, 0.8)


def test_a_dense_matrix_that_no_disk_can_take_is_refused_at_once(client):
    with pytest.raises(InputError, match=r"takes 800 TB, and the workers have .* of memory and disk"):
        dmincos.factorize(da.zeros((10**7, 10**7), chunks=((2, 10**7 - 2),) * 2))


def test_workers_that_cannot_spill_are_counted(monkeypatch):
    no_spilling = {"distributed.worker.memory.target": False, "distributed.worker.memory.spill": False}
    monkeypatch.setattr("dmincos.factors.ordering.SparseAnalysis.nonzeros", 1e8)
    refusal = pytest.raises(InputError, match=r"does not fit.*360 MB in memory and spill 0 B. Use 4 such workers")
    with dask.config.set(no_spilling), local_cluster(1, memory_limit=6e8) as cluster, Client(cluster), refusal:
        dmincos.factorize(CUBE)
