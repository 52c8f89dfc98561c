"""The commands for parts of an inverse: diagonal, block, solve, entries, logdet and sample."""

from __future__ import annotations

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


def _standard_errors(result: Any) -> dict[str, Any]:
    """A further column, if the values were estimated."""
    return {} if (errors := getattr(result, "standard_error", None)) is None else {"standard_error": errors}


def _deliver(result: Any, name: str, values: Any, path: Path | None, reporting: Reporting, rows: Any = None) -> None:
    """A vector or columns, as .npy, as CSV, or within the JSON. A CSV has the `rows`, if they are given."""
    from dmincos.io.writing import table_rows, write_npy

    if path and path.suffix.lower() == ".npy":
        write_npy(path, values, reports.names_of(result))
        if not reporting.json:
            reports.print_summary(result._summary() | {"saved to": path})
    else:
        columns = {name: values} if values.ndim == 1 else {f"{name}_{k}": each for k, each in enumerate(values.T, 1)}
        rows = rows or table_rows(reports.names_of(result), columns | _standard_errors(result))
        reports.deliver_table(path, rows, None if reporting.json else result._summary())
    if reporting.json:
        listed = {name: values} | _standard_errors(result) | reports.labels_field(result)
        reports.print_json(_figures(result) | ({} if path else listed))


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
    source = inputs.Source(matrix, reading, gram)
    c, options = source.rows(rows), _options(solving, reporting, method, gram, source.constraints(constraints))
    result = _computed(lambda: dmincos.inverse_diagonal(source.table, c, **options), computing, reporting)
    _deliver(result, "diagonal", result.diagonal, path, reporting)


@with_groups
def block(
    matrix: flags.Matrix,
    unknowns: Annotated[
        list[str] | None, typer.Argument(help="Their labels; or their numbers from 1, if the matrix has none.")
    ] = None,
    *,
    out: _Columns = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    index: Annotated[
        list[str] | None, option("Input", "The same as the unknowns, repeated or with commas.", metavar="LABELS")
    ] = None,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Compute the inverse's block for a few unknowns."""
    from dmincos.io.writing import square_rows

    clusters.check_flags(computing)
    if not (given := [*(unknowns or ()), *(index or ())]):
        raise InputError("name the unknowns after the matrix, as in: dmincos block FILE sire dam")
    path = flags.destination(out, (".csv", ".npy"), overwrite)
    source = inputs.Source(matrix, reading, gram)
    options = _options(solving, reporting, method, gram, source.constraints(constraints))
    known = {*source.names, *source.table.columns}
    chosen = [name.strip() for each in given for name in ([each] if each in known else each.split(","))]
    result = _computed(lambda: dmincos.inverse_block(source.numbered(), chosen, **options), computing, reporting)
    _deliver(result, "X", result.X, path, reporting, square_rows(reports.names_of(result), result.X))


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
    source = inputs.Source(matrix, reading, gram)
    columns = source.columns(rhs, rhs_variable)
    options = _options(solving, reporting, method, gram, source.constraints(constraints))

    def call() -> tuple[Any, Any]:
        result = dmincos.solve(source.table, columns, **options)
        return result, np.asarray(result.x)  # while the workers that hold it are there

    result, x = _computed(call, computing, reporting)
    _deliver(result, "x", x, path, reporting)


@with_groups
def entries(
    matrix: flags.Matrix,
    pattern_file: Annotated[str | None, typer.Argument(help="The same as --pattern.", metavar="[PATTERN]")] = None,
    *,
    out: Annotated[Path | None, flags.output("A .csv, .mtx or .npz file. Default: Matrix Market, printed.")] = None,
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
    path = flags.destination(out, (".mtx", ".npz", ".csv"), overwrite)
    source = inputs.Source(matrix, reading, gram)
    places = source.square(pattern or pattern_file)
    options = _options(solving, reporting, method, gram, source.constraints(constraints))
    result = _computed(lambda: dmincos.inverse_entries(source.table, places, **options), computing, reporting)
    if path:
        write_sparse(path, result.X, reports.names_of(result))
    if reporting.json:
        found = result.X.tocoo()
        listed = {"rows": found.row, "columns": found.col, "values": found.data} | reports.labels_field(result)
        reports.print_json(_figures(result) | {"n": found.shape[0], "nonzeros": found.nnz} | ({} if path else listed))
        return
    if not path:
        sys.stdout.write(matrix_market_text(result.X, reports.names_of(result)))
    reports.print_summary(result._summary() | {"saved to": path}, None if path else sys.stderr)


@with_groups
def logdet(
    matrix: flags.Matrix,
    *,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
    atol: Annotated[float | None, option("Method", "The absolute error to allow. It then needs no factor.")] = None,
    factor: flags.Factor = None,
    seed: Annotated[int | None, option("Method", "For the probes. Default: 0.")] = None,
    reading: Reading,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Print the natural logarithm of the determinant."""
    clusters.check_flags(computing)
    source = inputs.Source(matrix, reading, gram)
    options: dict[str, Any] = {"atol": atol, "factor": factor, "seed": seed, "progress": reporting.progress}
    options |= {"gram": gram, "constraints": source.constraints(constraints)}
    found = _computed(lambda: dmincos.logdet(source.table, **options), computing, reporting)
    if reporting.json:
        names = "converged", "status", "logdet", "error_bound"
        figures = {name: getattr(found, name) for name in names} | _standard_errors(found)
        reports.print_json(figures | reports.constraint_count(found))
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
    factor: flags.Factor = None,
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
    source = inputs.Source(matrix, reading, gram)
    options: dict[str, Any] = {
        "gram": gram,
        "seed": seed,
        "rtol": rtol,
        "factor": factor,
        "chunks": chunks,
        "progress": reporting.progress,
    }
    options |= {"constraints": source.constraints(constraints), "mean": source.columns(mean) if mean else None}
    result = _computed(lambda: dmincos.sample(source.table, size or count, **options), computing, reporting)
    _deliver(result, "x", result.x, path, reporting)
