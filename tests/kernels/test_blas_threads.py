"""BLAS is serial while any thread asks for that, and has its threads back afterwards."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be among those counted)
from threadpoolctl import threadpool_info, threadpool_limits

from dmincos.kernels.blas_threads import serial_blas

OURS = {library["filepath"] for library in threadpool_info() if library["user_api"] == "blas"}


def blas_threads():
    """Another test's peer may load a BLAS of its own later, which no code of ours calls."""
    return {each["num_threads"] for each in threadpool_info() if each["filepath"] in OURS}


@pytest.fixture
def elsewhere():
    """Runs a function on another thread that stays alive, while BLAS has two threads."""
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def threads_while_serial():
    with serial_blas():
        return blas_threads()


def test_threads_can_take_turns_to_limit_blas(elsewhere):
    for _ in range(2):
        assert threads_while_serial() == {1}
        assert elsewhere(threads_while_serial) == {1}
        assert blas_threads() == {2}


def test_the_last_thread_to_leave_lifts_the_limit(elsewhere):
    other = serial_blas()
    with serial_blas():
        elsewhere(other.__enter__)
    during = blas_threads()
    elsewhere(other.__exit__, None, None, None)
    assert (during, blas_threads()) == ({1}, {2})
