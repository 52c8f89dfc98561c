import logging
import os
import pickle
from contextlib import ExitStack, contextmanager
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
def force():
    """Takes the arguments of `Context.overriding`, which then hold until the test ends."""
    from dmincos.context import Context

    with ExitStack() as stack:
        yield lambda *arguments, **limits: stack.enter_context(Context.overriding(*arguments, **limits))


@pytest.fixture
def log(caplog):
    """`log(start)` lists the rest of each message with that start, down to the level DEBUG, since `log.clear()`."""
    caplog.set_level(logging.DEBUG, "dmincos")

    def messages(start):
        logged = (record.getMessage() for record in caplog.get_records("call"))
        return [message.removeprefix(start) for message in logged if message.startswith(start)]

    messages.clear = caplog.clear
    return messages


@pytest.fixture
def without_factoring(log):
    """A block in which every answer must come from a state that was kept."""

    @contextmanager
    def block():
        log.clear()
        yield
        assert log("answered by ") and not log("n = "), "a solver was prepared again"

    return block


@pytest.fixture
def compile_at_any_size(monkeypatch):
    """Sends even the smallest matrices to the sparse kernels, up to the share of nonzeros that it is given."""

    def lower_thresholds(densest=0.15):
        for name, value in [
            ("operators.local.NOTHING_COMPILED", 0),
            ("operators.local.ALWAYS_DENSE", 0),
            ("operators.local.DENSE_ABOVE", densest),
            ("solvers.constrained.packing.NOTHING_COMPILED", 0),
        ]:
            monkeypatch.setattr(f"dmincos.{name}", value)

    return lower_thresholds


@pytest.fixture
def never_gathered(monkeypatch):
    monkeypatch.setattr("dmincos.operators.spread.TiledOperator.gathered", lambda *_, **__: pytest.fail("gathered"))


@pytest.fixture
def gathered_sizes(monkeypatch):
    """For a client, a list that gets the size of everything that it brings to the driver from then on."""

    def watch(client):
        sizes, gather = [], client._gather

        async def recording(*arguments, **settings):
            values = await gather(*arguments, **settings)
            sizes.append(len(pickle.dumps(values)))  # dask's sizeof only samples a long list
            return values

        monkeypatch.setattr(client, "_gather", recording)
        return sizes

    return watch


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns (exit code, standard output, standard error)."""
    from dmincos.cli import run

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call
