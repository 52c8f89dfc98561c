"""Inverses streamed to disk: peak memory, and time against steps × nonzeros × n. The largest needs 33 GB of disk.

python benchmarks/streaming.py [SIZE ...]
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import zarr

import dmincos


def child(size: str) -> None:
    matrix = dmincos.gallery.poisson3d(int(size))
    n = matrix.shape[0]
    with tempfile.TemporaryDirectory() as folder:  # dmincos checks the free space before it starts
        result = dmincos.inverse(matrix, out=Path(folder, "x.zarr"))
        peak, stored = harness.peak_bytes(), zarr.open(Path(folder, "x.zarr"), mode="r")
        columns = np.random.default_rng(0).choice(n, 40, replace=False).tolist()
        mean = sum(harness.squared_residual(matrix, stored[:, j : j + 1], j) for j in columns) / len(columns)
    work = result.iterations * matrix.nnz * n
    figures = [n, 8e-9 * n * n, result.iterations, result.seconds, 1e12 * result.seconds / work, peak / 1e9]
    harness.report(row=[*figures, result.residual, (mean * n) ** 0.5])


def main(sizes: list[str]) -> None:
    header = ["n", "GB", "steps", "seconds", "ps per step·nnz·n", "peak GB", "residual", "from 40 columns, by SciPy"]
    runs = (harness.in_child(__file__, size) for size in sizes or ("20", "25", "32", "40"))
    harness.print_table(header, (run.get("row") or [run["failure"]] for run in runs))


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(sys.argv[1:])
