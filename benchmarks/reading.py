"""Matrix Market files: read_matrix against SciPy's mmread, first call in a new process.

python benchmarks/reading.py
"""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path

import harness
import scipy.io
import scipy.sparse as sp


def child(contender: str, path: str) -> None:
    read = scipy.io.mmread
    if contender == "dmincos":
        from dmincos import read_matrix as read
    harness.warm_pages(3 * Path(path).stat().st_size)
    started = time.perf_counter()
    read(path)
    harness.report(seconds=time.perf_counter() - started)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for entries, symmetry in ((10**6, "general"), (10**7, "general"), (10**7, "symmetric"), (2 * 10**7, "general")):
            path, n = Path(folder, "a.mtx"), entries // 10
            matrix = sp.random_array((n, n), density=(10 if symmetry == "general" else 20) / n, format="csc", rng=0)
            scipy.io.mmwrite(path, matrix if symmetry == "general" else sp.tril(matrix), symmetry=symmetry)
            harness.in_child(__file__, "dmincos", path)  # compiles the checker, if that is still to do
            theirs, ours = harness.interleaved(__file__, ["mmread", "dmincos"], path, repeats=5, limit=300).values()
            figures = theirs["seconds"], ours["seconds"], ours["seconds"] / theirs["seconds"], ours["peak"] / 1e9
            rows.append([entries, symmetry, *figures])
    harness.print_table(["entries", "", "mmread seconds", "read_matrix seconds", "ratio", "peak GB"], rows)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
