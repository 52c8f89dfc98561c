"""Least squares: NIST's digits against Householder QR, tall dask designs against dask's `lstsq`, and sparse designs.

DMINCOS_DATA=FOLDER python benchmarks/least_squares.py
"""

from __future__ import annotations

import sys
import time
from typing import Any

import dask
import dask.array as da
import harness
import matrices
import numpy as np
from threadpoolctl import threadpool_limits

import dmincos


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    error = (abs(found - certified) / np.where(certified == 0, 1, abs(certified))).max()
    return round(min(15.0, -np.log10(max(error, 1e-300))), 1)


def nist_row(name: str) -> list[Any]:
    table = np.loadtxt(matrices.DATA / f"nist/{name}.csv", delimiter=",", skiprows=1)
    certified = np.loadtxt(
        matrices.DATA / f"nist/{name}.certified.csv", delimiter=",", skiprows=1, usecols=(1, 2), ndmin=2
    ).T
    y, tall = table[:, 0], table[:, 1:]
    fit, (q, r) = dmincos.lstsq(tall, y), np.linalg.qr(tall)
    x = np.linalg.solve(r, q.T @ y)
    errors = np.linalg.norm(np.linalg.inv(r), axis=1) * np.linalg.norm(y - tall @ x) / np.sqrt(len(y) - len(x))
    return [name, *map(digits, (fit.x, x, fit.stderr, errors), certified[[0, 0, 1, 1]])]


def tall_design(rows: int, is_hard: bool) -> tuple[da.Array, da.Array]:
    """Made afresh on every pass. The hard one has an intercept beside a time stamp."""
    tall = da.random.default_rng(0).random((rows, 50), chunks=(100_000, 50))
    if is_hard:
        tall = tall * np.r_[0, np.ones(49)] + np.r_[1, 1e6, np.zeros(48)]
    return tall, da.random.default_rng(1).random(rows, chunks=100_000)


def child(contender: str, rows: str, kind: str) -> None:
    for count in (200_000, int(rows)):
        tall, y = tall_design(count, kind == "needs QR")
        started = time.perf_counter()
        if contender == "dmincos":
            _ = dmincos.lstsq(tall, y).stderr
        else:
            with threadpool_limits(1):
                dask.compute(da.linalg.lstsq(tall, y)[0])
    harness.report(seconds=time.perf_counter() - started)


def design_row(name: str) -> list[Any]:
    tall, times = matrices.load(name), []
    y = np.random.default_rng(0).standard_normal(tall.shape[0])
    for _ in range(4):
        started = time.perf_counter()
        _ = dmincos.lstsq(tall, y).stderr
        times.append(time.perf_counter() - started)
    return [name, " × ".join(map(str, tall.shape)), float(np.median(times))]


def tall_row(rows: int, kind: str) -> list[Any]:
    ours, theirs = (harness.in_child(__file__, contender, rows, kind) for contender in ("dmincos", "dask"))
    return [f"{rows:,} × 50, {kind}", ours["seconds"], theirs["seconds"], ours["peak"] / 1e9, theirs["peak"] / 1e9]


def main() -> None:
    names = sorted(path.name.split(".")[0] for path in matrices.DATA.glob("nist/*.certified.csv"))
    harness.print_table(["correct digits", "estimates", "by QR", "standard errors", "by QR"], map(nist_row, names))
    designs = (name for name in matrices.public("field") if name.endswith("_B"))
    harness.print_table(["design", "shape", "seconds, with all standard errors"], map(design_row, designs))
    cases = (10**6, "well-conditioned"), (10**7, "well-conditioned"), (10**7, "needs QR")
    harness.print_table(["dask design", "seconds", "dask's", "peak GB", "dask's"], (tall_row(*case) for case in cases))


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
