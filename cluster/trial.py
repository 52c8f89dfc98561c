"""Invert a sparse and a dense matrix with the dmincos command, and kill a worker in the middle of each run.

    python trial.py 'COMMAND THAT KILLS A WORKER' [COMMAND PREFIX ...] -- CLUSTER FLAGS ...

The results are checked on sample columns. Files go to the working folder, which the workers must share.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import zarr
from zarr.storage import LocalStore

import dmincos

kill, *rest = sys.argv[1:]
prefix, flags = rest[: rest.index("--")], rest[rest.index("--") + 1 :]
points = np.random.default_rng(0).random(6000)
kernel = np.exp(-abs(points[:, None] - points) / 0.1) + 1e-3 * np.eye(6000)
zarr.create_array(LocalStore(Path("kernel.zarr")), data=kernel, chunks=(750, 750), compressors=None)

for source, matrix in (("gallery:poisson3d:28", dmincos.gallery.poisson3d(28)), ("kernel.zarr", kernel)):
    command = [*prefix, "dmincos", "invert", source, "-o", "inverse.zarr", "--overwrite", "-v", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        for line in run.stderr:
            print(line, end="", file=sys.stderr)
            if "planned" in line:  # the factor exists, and X is about to be computed
                time.sleep(2)
                assert run.poll() is None
                subprocess.run(kill, shell=True, check=True)
    assert run.returncode == 0
    stored = zarr.open_array(LocalStore(Path("inverse.zarr")), mode="r")
    columns = np.arange(0, matrix.shape[0], 1000)
    error = matrix @ stored.oindex[:, columns]
    error[columns, np.arange(len(columns))] -= 1
    print(f"{source}: residual of {len(columns)} sampled columns {np.linalg.norm(error):.1e}\n", flush=True)
    assert np.linalg.norm(error) < 1e-6 and stored.attrs["dmincos"]["factored"]
