import os
from pathlib import Path

import dask
import pytest

# Tests run side by side on small matrices, where BLAS threads only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

DATA = Path(os.environ.get("DMINCOS_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session", autouse=True)
def workers_that_start_quickly():
    """Forked from a server that has done their imports. Commands that run as subprocesses still spawn theirs."""
    from distributed.utils import get_mp_context

    with dask.config.set(
        {"distributed.worker.multiprocessing-method": "forkserver", "distributed.worker.profile.enabled": False}
    ):
        get_mp_context().set_forkserver_preload(
            ["distributed", "dmincos.calls.inverse", "scipy.linalg", "numba", "zarr"]
        )
        yield


@pytest.fixture(scope="session", autouse=True)
def workers_that_come_back():
    """15 s after a worker's death, a local cluster gives up its successor if that happens to be restarting."""
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        yield


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public matrices are absent; set DMINCOS_DATA to their folder")
    return DATA


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield
    assert dask.config.get("scheduler", None) is None, "a client was left as dask's scheduler"


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns (exit code, standard output, standard error)."""
    from dmincos.cli import run

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call
