"""Reading files, as the first call in a new process; and a relationship matrix that is larger than a worker.

python benchmarks/reading.py [market] [triplets] [relationships]
"""

from __future__ import annotations

import csv
import importlib
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse as sp

ANIMALS, MARKERS, RIDGE, WORKER = 16_000, 400, 0.5, 480e6


def by_pandas(pandas: Any, path: str) -> sp.csr_array:
    """All the way to the matrix of a lower triangle, with no check."""
    table = pandas.read_csv(path)
    keys = pandas.concat([table.row, table.column])
    rows, columns = np.split(keys.to_numpy() - 1 if keys.dtype.kind == "i" else keys.factorize()[0], 2)
    lower = sp.csr_array((table.value.to_numpy(), (rows, columns)))
    return lower + lower.T - sp.diags_array(lower.diagonal())


def time_reading(contender: str, path: str) -> None:
    if contender == "mmread":
        read = scipy.io.mmread
    elif contender == "read_csv":
        from pandas import read_csv as read
    elif contender == "matrix":
        read = partial(by_pandas, importlib.import_module("pandas"))
    else:
        from dmincos import read_matrix

        read = partial(read_matrix, layout="triplets", with_labels=True) if path.endswith(".csv") else read_matrix
    harness.warm_pages(8 * Path(path).stat().st_size)
    idle, started = harness.peak_bytes(), time.perf_counter()
    read(path)
    harness.report(seconds=time.perf_counter() - started, idle=idle)


def against(peer: str, path: Path) -> list[float]:
    harness.in_child(__file__, "dmincos", path)  # compiles the kernels, if that is still to do
    theirs, ours = harness.interleaved(__file__, [peer, "dmincos"], path, repeats=5, limit=300).values()
    added = (ours["peak"] - ours["idle"]) / 1e9
    return [theirs["seconds"], ours["seconds"], ours["seconds"] / theirs["seconds"], added]


def market(folder: Path) -> None:
    rows, path = [], folder / "a.mtx"
    for entries, symmetry in ((10**6, "general"), (10**7, "general"), (10**7, "symmetric")):
        n = entries // 10
        matrix = sp.random_array((n, n), density=(10 if symmetry == "general" else 20) / n, format="csc", rng=0)
        scipy.io.mmwrite(path, matrix if symmetry == "general" else sp.tril(matrix), symmetry=symmetry)
        rows.append([entries, symmetry, *against("mmread", path)])
    harness.print_table(["entries", "", "mmread", "read_matrix", "ratio", "GB added"], rows)


def write_triplets(path: Path, count: int, kind: str) -> None:
    """Ten entries for each unknown, at random places."""
    import pandas as pd

    n, is_whole = count // 10, "both" in kind
    below = sp.tril(sp.random_array((n, n), density=(9 if is_whole else 18) / n, rng=0), -1)
    entries = sp.csr_array(below + below.T * is_whole + 20 * sp.eye_array(n)).tocoo()
    keys = np.char.add("NL", np.arange(10**8, 10**8 + n).astype(str)) if "named" in kind else np.arange(1, n + 1)
    table = pd.DataFrame({"row": keys[entries.row], "column": keys[entries.col], "value": entries.data})
    table.to_csv(path, index=False, float_format="%.6f" if "6 decimals" in kind else None)


def triplets(folder: Path) -> None:
    rows, path = [], folder / "a.csv"
    for kind in "numbered", "numbered, 6 decimals", "numbered, both triangles", "named":
        figures = []
        for count in 10**6, 10**7:
            write_triplets(path, count, kind)
            figures.append(against("read_csv", path))
        small, large = figures
        to_matrix = "" if "both" in kind else harness.in_child(__file__, "matrix", path)["seconds"]
        rows.append([kind, *large, large[1] / small[1], large[3] / small[3], to_matrix])
    header = "10⁷ triplets,read_csv,read_matrix,ratio,GB added,time ÷ 10⁶'s,memory ÷ 10⁶'s,pandas to a matrix"
    harness.print_table(header.split(","), rows)


def write_relationships(folder: Path) -> np.ndarray:
    """GCTA's files for G = Z·Zᵀ/256 + ridge·I, which float32 holds exactly. Returns G's variances, by Woodbury."""
    genotypes = np.random.default_rng(0).integers(-1, 2, (ANIMALS, MARKERS)) / 16
    with (folder / "herd.grm.bin").open("wb") as file:
        for i, animal in enumerate(genotypes):
            row = genotypes[: i + 1] @ animal
            row[i] += RIDGE
            file.write(row.astype("<f4").tobytes())
    (folder / "herd.grm.id").write_text("".join(f"herd\t{i:06}\n" for i in range(ANIMALS)))
    solved = scipy.linalg.solve(genotypes.T @ genotypes + RIDGE * np.eye(MARKERS), genotypes.T)
    return (1 - np.einsum("ij,ji->i", genotypes, solved)) / RIDGE


def run_command(folder: str) -> None:
    from distributed import Client

    from dmincos.cli import run
    from dmincos.cli.clusters import local_cluster

    with local_cluster(2, threads_per_worker=1, memory_limit=WORKER) as cluster, Client(cluster) as client:
        first, started = set(client.nthreads()), time.perf_counter()
        files = [f"{folder}/herd.grm.bin", "-o", f"{folder}/variances.csv"]
        code = run(["diagonal", *files, "--scheduler", cluster.scheduler_address])
        seconds, lost = time.perf_counter() - started, len(first - set(client.nthreads()))
        harness.report(code=code, seconds=seconds, lost=lost, worker=max(client.run(harness.peak_bytes).values()))


def relationships(folder: Path) -> None:
    expected, run = write_relationships(folder), harness.in_child(__file__, "command", folder)
    _, *lines = csv.reader((folder / "variances.csv").read_text().splitlines())
    assert [label for label, _ in lines] == [f"{i:06}" for i in range(ANIMALS)]
    error = abs(np.array([float(value) for _, value in lines]) / expected - 1).max()
    sizes = (folder / "herd.grm.bin").stat().st_size, 8 * ANIMALS**2, WORKER, run["worker"], run["peak"]
    header = "n,file GB,matrix GB,worker's limit,worker's peak,driver's peak,workers lost,seconds,true error"
    row = [ANIMALS, *(size / 1e9 for size in sizes), run["lost"], run["seconds"], error]
    harness.print_table(header.split(","), [row])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        run_command(sys.argv[3]) if sys.argv[2] == "command" else time_reading(*sys.argv[2:])
    else:
        for job in market, triplets, relationships:
            if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
                with tempfile.TemporaryDirectory() as scratch:
                    job(Path(scratch))
