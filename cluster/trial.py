"""Invert a sparse and a dense matrix with the dmincos command, and find variances with a distributed factor.

A worker is killed in the middle of each run.

    python trial.py 'COMMAND THAT KILLS A WORKER' [COMMAND PREFIX ...] -- CLUSTER FLAGS ...

The results are checked on sample columns, or against a closed form.
Files go to the working folder, which the workers must share.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse
import zarr
from zarr.storage import LocalStore

import dmincos

kill, *rest = sys.argv[1:]
prefix, flags = rest[: rest.index("--")], rest[rest.index("--") + 1 :]
points = np.random.default_rng(0).random(6000)
kernel = np.exp(-abs(points[:, None] - points) / 0.1) + 1e-3 * np.eye(6000)
zarr.create_array(LocalStore(Path("kernel.zarr")), data=kernel, chunks=(750, 750), compressors=None)


def disturbed(arguments: list[str], cue: str) -> None:
    """Run a command, and kill a worker two seconds after it has logged the cue."""
    command = [*prefix, "dmincos", *arguments, "--overwrite", "-v", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        is_due = True
        for line in run.stderr:
            print(line, end="", file=sys.stderr)
            if is_due and cue in line:
                time.sleep(2)
                assert run.poll() is None
                is_due = bool(subprocess.run(kill, shell=True, check=True).returncode)
    assert run.returncode == 0 and not is_due


side = 64
angles = np.arange(1, side + 1) * np.pi / (side + 1)
squares, values = 2 / (side + 1) * np.sin(np.outer(range(1, side + 1), angles)) ** 2, 4 * np.sin(angles / 2) ** 2
weights = 1 / (values[:, None, None] + values[:, None] + values)
exact = np.einsum("abc,ia,jb,kc->ijk", weights, squares, squares, squares, optimize=True).ravel()
order = np.random.default_rng(0).permutation(side**3)
scipy.sparse.save_npz("grid.npz", dmincos.gallery.poisson3d(side)[order][:, order])
for stage in "factoring", "selection":
    disturbed(["diagonal", "grid.npz", "-o", "variances.npy"], f"{stage}: ")
    error = abs(np.load("variances.npy") / exact[order] - 1).max()
    print(f"killed during {stage}: the variances are within {error:.1e} of the closed form\n", flush=True)
    assert error < 1e-12

for source, matrix in (("gallery:poisson3d:28", dmincos.gallery.poisson3d(28)), ("kernel.zarr", kernel)):
    disturbed(["invert", source, "-o", "inverse.zarr"], "planned")  # the factor exists, and X is about to be computed
    stored = zarr.open_array(LocalStore(Path("inverse.zarr")), mode="r")
    columns = np.arange(0, matrix.shape[0], 1000)
    error = matrix @ stored.oindex[:, columns]
    error[columns, np.arange(len(columns))] -= 1
    print(f"{source}: residual of {len(columns)} sampled columns {np.linalg.norm(error):.1e}\n", flush=True)
    assert np.linalg.norm(error) < 1e-6 and stored.attrs["dmincos"]["factored"]
