"""The disk cache of compiled kernels, which many workers may fill at once."""

import errno
import os
import runpy

import numpy as np
import pytest

from dmincos.kernels import compiling

SOURCE = "from dmincos.kernels.compiling import compiled\n\n@compiled\ndef first(x):\n    return x[0]\n"


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Defines the same kernel anew, as another process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE)
    return lambda: runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["first"]


def test_a_second_process_does_not_compile(fresh_kernel):
    fresh_kernel()(np.ones(1))
    again = fresh_kernel()
    assert again(np.ones(1)) == 1
    assert again.stats.cache_hits and not again.stats.cache_misses


def test_code_filed_under_other_types_is_compiled_again(fresh_kernel, tmp_path):
    kernel = fresh_kernel()
    kernel(np.ones(1))
    kernel(np.ones(1, np.int64))
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh_kernel()(np.array([2.5])) == 2.5
    mended = fresh_kernel()
    assert mended(np.array([2.5])) == 2.5 and not mended.stats.cache_misses


def test_a_changed_helper_is_compiled_again(fresh_kernel, monkeypatch):
    fresh_kernel()(np.ones(1))
    monkeypatch.setattr(compiling, "_SOURCES", b"other")
    again = fresh_kernel()
    assert again(np.ones(1)) == 1 and not again.stats.cache_hits


def test_a_full_cache_disk_does_not_stop_a_run(fresh_kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert fresh_kernel()(np.array([2.5])) == 2.5


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("length", [0, 40])
def test_a_damaged_cache_is_compiled_again(fresh_kernel, tmp_path, pattern, length):
    fresh_kernel()(np.ones(1))
    for path in tmp_path.rglob(pattern):
        path.write_bytes(path.read_bytes()[:length])
    assert fresh_kernel()(np.array([2.5])) == 2.5
    mended = fresh_kernel()
    assert mended(np.array([2.5])) == 2.5 and not mended.stats.cache_misses


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_on_a_terminal(fresh_kernel, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    for is_cached in False, True:
        compiling._announce.cache_clear()
        fresh_kernel()(np.ones(1))
        assert ("compiling" in capsys.readouterr().err) == (is_terminal and not is_cached)
