"""The commands for parts of an inverse: diagonal, solve, entries, logdet and sample."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, Solving, option, with_groups
from dmincos.errors import InputError


def _figures(result: Any) -> dict[str, Any]:
    names = "converged", "status", "iterations", "residual", "error_bound", "factored"
    return {name: getattr(result, name) for name in names} | reports.constraint_count(result)


def _options(solving: Solving, reporting: Reporting, method: str, gram: bool, constraints: Any) -> dict[str, Any]:
    return vars(solving) | {"method": method, "progress": reporting.progress, "gram": gram, "constraints": constraints}


def _computed(call: Any, computing: Computing, reporting: Reporting) -> Any:
    def report_failure(result: Any) -> None:
        if reporting.json:
            reports.print_json(_figures(result))

    with clusters.scheduler(computing):
        return reports.reporting_failure(call, report_failure)


def _deliver(result: Any, name: str, values: Any, names: list[str], path: Path | None, reporting: Reporting) -> None:
    """A vector or columns, as .npy, as CSV, or within the JSON."""
    from dmincos.io.writing import write_npy

    if path and path.suffix.lower() == ".npy":
        write_npy(path, values)
        if not reporting.json:
            reports.print_summary(result._summary() | {"saved to": path})
    else:
        columns = {name: values} if values.ndim == 1 else {f"{name}_{k}": each for k, each in enumerate(values.T, 1)}
        reports.deliver_table(path, names, columns, None if reporting.json else result._summary())
    if reporting.json:
        reports.print_json(_figures(result) | ({} if path else {name: values}))


_Columns = Annotated[Path | None, flags.output("A .csv or .npy file. Default: CSV on standard output.")]


@with_groups
def diagonal(
    matrix: flags.Matrix,
    *,
    out: _Columns = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    rows: Annotated[str | None, option("Input", "A file with C, for the diagonal of C·A⁻¹·Cᵀ.", metavar="PATH")] = None,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Compute only the inverse's diagonal, in little memory."""
    clusters.check_flags(computing)
    path = flags.destination(out, (".csv", ".npy"), overwrite)
    array, file = inputs.load(matrix, reading)
    c = inputs.labelled_file(rows, reading) if rows else None
    options = _options(solving, reporting, method, gram, inputs.constraints(constraints, reading, array.shape[-1]))
    result = _computed(
        lambda: dmincos.inverse_diagonal(inputs.labelled(array, file), c, **options), computing, reporting
    )
    _deliver(result, "diagonal", result.diagonal, [] if rows else inputs.unknowns(array, file, gram), path, reporting)


@with_groups
def solve(
    matrix: flags.Matrix,
    rhs: Annotated[str | None, typer.Argument(help="A file with V. Default: the one stored with the matrix.")] = None,
    *,
    out: _Columns = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    rhs_variable: Annotated[str | None, option("Input", "Which array is V, where its file holds several.")] = None,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Solve A·X = V, for one column or many."""
    import numpy as np

    clusters.check_flags(computing)
    path = flags.destination(out, (".csv", ".npy"), overwrite)
    array, file = inputs.load(matrix, reading)
    columns = inputs.right_hand_side(matrix, file, rhs, rhs_variable, array.shape[-1], reading)
    options = _options(solving, reporting, method, gram, inputs.constraints(constraints, reading, array.shape[-1]))

    def call() -> Any:
        result = dmincos.solve(inputs.labelled(array, file), columns, **options)
        return dataclasses.replace(result, x=np.asarray(result.x))  # while the workers that hold it are there

    result = _computed(call, computing, reporting)
    _deliver(result, "x", result.x, inputs.unknowns(array, file, gram), path, reporting)


@with_groups
def entries(
    matrix: flags.Matrix,
    pattern_file: Annotated[str | None, typer.Argument(help="The same as --pattern.", metavar="[PATTERN]")] = None,
    *,
    out: Annotated[Path | None, flags.output("A .mtx or .npz file. Default: Matrix Market on standard output.")] = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    pattern: Annotated[
        str | None, option("Input", "A matrix with entries where they are wanted. Default: A.", metavar="PATH")
    ] = None,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Compute the inverse's entries on a sparse pattern."""
    from dmincos.io.writing import matrix_market_text, write_sparse

    clusters.check_flags(computing)
    if pattern and pattern_file:
        raise InputError("give the pattern once: after the matrix, or with --pattern")
    path = flags.destination(out, (".mtx", ".npz"), overwrite)
    array, file = inputs.load(matrix, reading)
    places = inputs.labelled_file(source, reading) if (source := pattern or pattern_file) else None
    options = _options(solving, reporting, method, gram, inputs.constraints(constraints, reading, array.shape[-1]))
    result = _computed(
        lambda: dmincos.inverse_entries(inputs.labelled(array, file), places, **options), computing, reporting
    )
    if path:
        write_sparse(path, result.X)
    if reporting.json:
        found = result.X.tocoo()
        listed = {} if path else {"rows": found.row, "columns": found.col, "values": found.data}
        reports.print_json(_figures(result) | {"n": found.shape[0], "nonzeros": found.nnz} | listed)
        return
    if not path:
        sys.stdout.write(matrix_market_text(result.X))
    reports.print_summary(result._summary() | {"saved to": path}, None if path else sys.stderr)


@with_groups
def logdet(
    matrix: flags.Matrix,
    *,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    reading: Reading,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Print the natural logarithm of the determinant."""
    clusters.check_flags(computing)
    array = inputs.labelled(*inputs.load(matrix, reading))
    rows = inputs.constraints(constraints, reading, array.values.shape[-1])
    found = _computed(
        lambda: dmincos.factorize(array, gram=gram, constraints=rows, progress=bool(reporting.progress)),
        computing,
        reporting,
    )
    if reporting.json:
        names = "converged", "status", "logdet", "error_bound"
        reports.print_json({name: getattr(found, name) for name in names} | reports.constraint_count(found))
    else:
        print(repr(found.logdet))
        reports.print_summary(found._summary(), sys.stderr)


@with_groups
def sample(
    matrix: flags.Matrix,
    count: Annotated[int | None, typer.Argument(help="The same as --size.", metavar="[SIZE]", min=1)] = None,
    *,
    out: _Columns = None,
    overwrite: flags.Overwrite = False,
    size: Annotated[int | None, option("Output", "The number of draws, a column each. Default: one.", min=1)] = None,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    mean: Annotated[str | None, option("Input", "A file with the mean. Default: zero.", metavar="PATH")] = None,
    seed: Annotated[int | None, option("Method", "To repeat the draws. Default: fresh ones.")] = None,
    rtol: Annotated[float | None, option("Method", "The covariance's relative error. Default: 1e-6.")] = None,
    chunks: Annotated[int | None, option("Method", "Draws per block.")] = None,
    reading: Reading,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Draw from the Gaussian whose precision is the matrix."""
    clusters.check_flags(computing)
    if size and count:
        raise InputError("give the size once: after the matrix, or with --size")
    path = flags.destination(out, (".csv", ".npy"), overwrite)
    array, file = inputs.load(matrix, reading)
    options: dict[str, Any] = {
        "gram": gram,
        "seed": seed,
        "rtol": rtol,
        "chunks": chunks,
        "progress": reporting.progress,
    }
    options["constraints"] = inputs.constraints(constraints, reading, n := array.shape[-1])
    options["mean"] = inputs.observations(inputs.open_file(mean, reading, True), None, n) if mean else None
    result = _computed(
        lambda: dmincos.sample(inputs.labelled(array, file), size or count, **options), computing, reporting
    )
    _deliver(result, "x", result.x, inputs.unknowns(array, file, gram), path, reporting)
