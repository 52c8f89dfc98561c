"""dask's scheduler of local processes, with one pool for a whole call rather than one for each graph."""

from __future__ import annotations

import os
import weakref
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import cloudpickle
import dask
import dask.multiprocessing

from dmincos.errors import InputError
from dmincos.runners.local import LocalRunner


def require_picklable(matrix: Any) -> None:
    try:
        cloudpickle.dumps(matrix)
    except Exception as error:  # each object refuses in its own way
        raise InputError(
            f"the LinearOperator cannot be pickled, so it cannot be sent to workers ({error}). Build it from plain "
            "arrays and functions, or run on threads: `with dask.config.set(scheduler='threads')`"
        ) from error


def _start_worker(initializer: Any) -> None:
    from threadpoolctl import threadpool_limits

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for SciPy's, which is not loaded yet
    threadpool_limits(1)
    dask.multiprocessing.initialize_worker_process(initializer)


class ProcessRunner(LocalRunner):
    shares_memory = passes_values_directly = False

    def __init__(self) -> None:
        super().__init__(dask.multiprocessing.get)
        if dask.config.get("pool", None):
            return
        initializer = dask.config.get("multiprocessing.initializer", None)
        pool = ProcessPoolExecutor(self.threads, dask.multiprocessing.get_context(), _start_worker, (initializer,))
        weakref.finalize(self, pool.shutdown, wait=False)

        def get(graph: Any, keys: Any, **settings: Any) -> Any:
            with dask.config.set({"multiprocessing.initializer": None}):
                return dask.multiprocessing.get(graph, keys, pool=pool, chunksize=1, optimize_graph=False, **settings)

        self._get = get

    def require_sendable(self, matrix: Any) -> None:
        require_picklable(matrix)

    def one_level_of_threads(self, *, parallel_blas: bool = True) -> AbstractContextManager[None]:
        return nullcontext()
