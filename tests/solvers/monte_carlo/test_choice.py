"""When Monte Carlo is chosen, what messages say of it, and that the workers do not change its answer."""

import json
import os
import re
import signal
import threading
import time
import warnings

import dask
import dask.threaded
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from distributed import Client

import dmincos
from dmincos import InputError, gallery
from dmincos.runners.local import LocalRunner

CUBE = gallery.poisson3d(48) + sp.eye_array(48**3)
SMALL = gallery.poisson3d(24) + sp.eye_array(24**3)


def test_a_loose_tolerance_spares_the_factor_and_its_ordering(log):
    found = dmincos.inverse_diagonal(A := gallery.poisson3d(75) + sp.eye_array(75**3), rtol=0.02)
    assert found.standard_error is not None and "ordering" not in log("stage: ")
    chosen = np.arange(0, 75**3, 60_000)
    solved = dmincos.inverse_diagonal(A, sp.eye_array(75**3, format="csr")[chosen]).diagonal
    assert abs(found.diagonal[chosen] / solved - 1).max() <= found.error_bound


@pytest.mark.parametrize("options", [{}, {"rtol": 0.02}, {"rtol": 0.05, "method": "abbmin"}])
def test_a_quick_factor_and_the_papers_methods_are_left_alone(options, log):
    assert dmincos.inverse_diagonal(gallery.poisson2d(25), **options).standard_error is None
    assert "spectrum" not in log("stage: ")


def test_a_refusal_names_a_call_that_works_and_needs_no_ordering(force, log):
    force(runner=LocalRunner(dask.threaded.get, memory=6e7), slow_ordering=1e5, projected_order=50_000)
    with pytest.raises(InputError, match="the factor does not fit.*logdet with atol=") as refusal:
        dmincos.logdet(CUBE)
    atol = float(re.search(r"atol=(\S+)", str(refusal.value))[1])
    assert dmincos.logdet(CUBE, atol=atol).error_bound <= atol
    assert not dmincos.sample(CUBE).factored and "ordering" not in log("stage: ")


def test_a_long_run_is_announced_before_a_slow_ordering_with_a_quick_tolerance(force, log):
    force(long_run=0.1, long_wait=0.1)
    warnings.filterwarnings("error", "this run, with")
    with pytest.raises(RuntimeWarning, match=r"should take at least.*rtol=0\.\d+ would take about \d+ seconds"):
        dmincos.inverse_diagonal(gallery.poisson3d(90) + sp.eye_array(90**3))
    assert "ordering" not in log("stage: ")


@pytest.mark.parametrize("shape", [(40, 40, 40), (300, 300, 1), (12, 12, 600)])
def test_the_projection_is_near_the_factors_size(shape):
    from dmincos.factors.ordering import SparseAnalysis
    from dmincos.factors.pattern import Pattern
    from dmincos.factors.projection import projected

    x, y, z = (
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k)) if k > 1 else sp.eye_array(1) for k in shape
    )
    A = sp.csr_array(sp.kronsum(sp.kronsum(x, y), z)).sorted_indices()
    assert 1 / 4 < projected(A).nonzeros / SparseAnalysis.of(Pattern.of(A)).nonzeros < 1.5


def test_the_commands(cli, force):
    scipy.io.mmwrite("a.mtx", SMALL)
    code, out, _ = cli("logdet", "a.mtx", "--atol", 20, "--no-factor", "--json")
    found = json.loads(out)
    assert code == 0 and abs(found["logdet"] - dmincos.logdet(SMALL).logdet) <= found["error_bound"] <= 20
    force("monte_carlo")
    assert cli("diagonal", "a.mtx", "--rtol", 0.05)[1].startswith("name,diagonal,standard_error\n")
    assert cli("sample", "a.mtx", 2, "--no-factor", "-o", "x.npy")[0] == 0 and np.load("x.npy").shape == (24**3, 2)
    figures = json.loads(cli("info", "a.mtx", "--rtol", 0.05, "--no-factor", "--json")[1])
    assert figures["diagonal_choice"] == "Monte Carlo"


def estimates():
    found = dmincos.inverse_diagonal(SMALL, rtol=0.002, factor=False)
    assert found.standard_error is not None
    return np.append(found.diagonal, dmincos.logdet(SMALL, atol=1, factor=False).logdet)


@pytest.mark.parametrize("worth", [np.inf, 1e-3], ids=["polynomial", "local solves"])
def test_the_threads_do_not_change_the_answer(force, worth):
    force("monte_carlo", worth_storing_draws=worth)
    with dask.config.set(num_workers=1):
        expected = estimates()
    with dask.config.set(num_workers=5):
        np.testing.assert_allclose(estimates(), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("worth", "tasks"), [(np.inf, "sampled_products"), (1e-3, "local_solves")])
def test_nor_do_workers_or_the_loss_of_one(force, worth, tasks):
    force("monte_carlo", worth_storing_draws=worth)
    expected, settings = dmincos.inverse_diagonal(CUBE, rtol=2e-4), {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **settings) as client:
        first = client.run(os.getpid)

        def kill():
            groups = client.cluster.scheduler.task_groups
            while not any(each.name.startswith(tasks) for each in list(groups.values())):
                time.sleep(0.005)
            os.kill(min(first.values()), signal.SIGKILL)

        threading.Thread(target=kill, daemon=True).start()
        found = dmincos.inverse_diagonal(CUBE, rtol=2e-4)
        assert first.keys() - client.nthreads().keys()
    np.testing.assert_allclose(found.diagonal, expected.diagonal, rtol=1e-12)


def test_many_forms_are_estimated_rather_than_solved_for_one_by_one():
    differences = sp.eye_array(7999, 8000) - sp.eye_array(7999, 8000, k=1)
    found = dmincos.inverse_diagonal(
        gallery.poisson3d(20) + 5 * sp.eye_array(8000), differences, rtol=0.02, factor=False
    )
    assert found.standard_error is not None
