"""A Poisson3D inverse streamed to disk, against plain writes. The default needs 34 GB of disk.

python benchmarks/streaming.py [SIZE [auto] [steps] ["plain writes"] ["direct writes"]]
"""

from __future__ import annotations

import mmap
import os
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np

import dmincos


def write_only(folder: Path, size: int) -> None:
    chunk, started = np.ones(2**19).tobytes(), time.perf_counter()
    for k in range(size // len(chunk)):
        (folder / str(k)).write_bytes(chunk)
    harness.report(row=[time.perf_counter() - started, "", "", ""])


def write_directly(folder: Path, size: int) -> None:
    """Past the system's cache, as dmincos does: the disk's own speed."""
    chunk, started = mmap.mmap(-1, 2**22), time.perf_counter()
    chunk.write(np.ones(2**19).tobytes())
    for k in range(size // len(chunk)):
        os.write(file := os.open(folder / str(k), os.O_WRONLY | os.O_CREAT | os.O_DIRECT), chunk)
        os.close(file)
    harness.report(row=[time.perf_counter() - started, "", "", ""])


WRITERS = {"plain writes": write_only, "direct writes": write_directly}


def child(way: str, size: str) -> None:
    matrix = dmincos.gallery.poisson3d(int(size))
    n = matrix.shape[0]
    with tempfile.TemporaryDirectory() as folder:  # dmincos checks the free space before it starts
        if way in WRITERS:
            return WRITERS[way](Path(folder), 8 * n * n)
        result = dmincos.inverse(matrix, out=Path(folder, "x.zarr"), factor="auto" if way == "auto" else False)
        peak, columns = harness.peak_bytes(), np.random.default_rng(0).choice(n, 20, replace=False).tolist()
        mean = np.mean([harness.squared_residual(matrix, result.X[:, j : j + 1].compute(), j) for j in columns])
    return harness.report(row=[result.seconds, peak / 1e9, result.residual, (mean * n) ** 0.5])


def main(size: str = "40", *ways: str) -> None:
    header = [f"{8e-9 * int(size) ** 6:.3g} GB", "seconds", "peak GB", "residual", "from 20 columns, by SciPy"]
    runs = ((way, harness.in_child(__file__, way, size)) for way in ways or ("auto", *WRITERS))
    harness.print_table(header, ([way, *(run.get("row") or [run["failure"]])] for way, run in runs))


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(*sys.argv[1:])
