"""The command that builds a sparse approximate inverse."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, option, with_groups


@with_groups
def precondition(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, flags.output("A .csv, .mtx or .npz file.")] = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    max_fill: Annotated[int, option("Method", "Off-diagonal entries kept per column. Default: 40.")] = 40,
    drop_tol: Annotated[
        float, option("Method", "Drop entries below this times their column's mean. Default: 0.04.")
    ] = 0.04,
    maxiter: Annotated[int, option("Method", "Steps to take. Default: 10.")] = 10,
    reading: Reading,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Build a sparse positive definite approximate inverse."""
    from dmincos.io.writing import write_sparse

    clusters.check_flags(computing)
    path = flags.destination(out, (".mtx", ".npz", ".csv"), overwrite)
    array = inputs.Source(matrix, reading, gram).table
    with clusters.scheduler(computing):
        result = dmincos.sparse_inverse(
            array, gram=gram, max_fill=max_fill, drop_tol=drop_tol, maxiter=maxiter, progress=bool(reporting.progress)
        )
    if path:
        write_sparse(path, result.X, reports.names_of(result))
    if reporting.json:
        figures = {name: getattr(result, name) for name in ("iterations", "residual", "merit", "shift")}
        reports.print_json(figures | {"n": result.X.shape[0], "nonzeros": result.X.nnz})
    else:
        reports.print_summary(result._summary() | {"saved to": path})
