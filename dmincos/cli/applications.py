"""The commands that use an inverse without storing it: diagonal, lstsq and precondition."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, Solving, option, with_groups
from dmincos.errors import InputError


def _deliver_table(path: Path | None, file: Any, columns: dict[str, Any], summary: dict[str, str] | None) -> None:
    """The CSV goes to the file, or else to standard output, which sends the summary to standard error."""
    from dmincos.io.writing import table_text, write_text

    text = table_text(inputs.column_names(file), columns)
    if path:
        write_text(path, text)
    elif summary:
        sys.stdout.write(text)
    if summary:
        reports.print_summary(summary | {"saved to": path}, None if path else sys.stderr)


@with_groups
def diagonal(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, flags.output("A .csv or .npy file. Default: CSV on standard output.")] = None,
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Compute only the inverse's diagonal, in little memory."""
    from dmincos.io.writing import write_npy

    clusters.check_flags(computing)
    path = flags.destination(out, (".csv", ".npy"), overwrite)
    array, file = inputs.load(matrix, reading)

    def report_json(result: Any) -> None:
        if reporting.json:
            figures = {name: getattr(result, name) for name in ("converged", "status", "iterations", "residual")}
            reports.print_json(figures | ({} if path or not result.converged else {"diagonal": result.diagonal}))

    options = vars(solving) | {"method": method, "progress": reporting.progress}
    with clusters.scheduler(computing):
        result = reports.reporting_failure(lambda: dmincos.inverse_diagonal(array, gram=gram, **options), report_json)
    if path and path.suffix.lower() == ".npy":
        write_npy(path, result.diagonal)
        if not reporting.json:
            reports.print_summary(result._summary() | {"saved to": path})
    else:
        _deliver_table(path, file, {"diagonal": result.diagonal}, None if reporting.json else result._summary())
    report_json(result)


@with_groups
def lstsq(
    matrix: flags.Matrix,
    rhs: Annotated[str | None, typer.Argument(help="A file with y. Default: the one stored with the matrix.")] = None,
    *,
    out: Annotated[Path | None, flags.output("A .csv file. Default: standard output.")] = None,
    overwrite: flags.Overwrite = False,
    stderr: Annotated[bool, option("Output", "Compute standard errors. Default: yes.", "--stderr/--no-stderr")] = True,
    rhs_variable: Annotated[str | None, option("Input", "Which array is y, where its file holds several.")] = None,
    weights: Annotated[str | None, option("Input", "A file with one weight for each row.", metavar="PATH")] = None,
    damp: Annotated[float, option("Method", "Add damp² |x|² to the objective.")] = 0.0,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Solve a least-squares problem, with standard errors."""
    clusters.check_flags(computing)
    path = flags.destination(out, (".csv",), overwrite)
    array, file = inputs.load(matrix, reading)
    if rhs is None and not (file and (rhs_variable or file.contents.rhs)):
        raise InputError(f"{matrix} has no right-hand side of its own; give a file with y after it, or --rhs-variable")
    rows = array.shape[0]
    y = inputs.observations(
        inputs.open_file(rhs, reading, True).array(rhs_variable) if rhs else file.array(rhs_variable or "rhs"), rows
    )
    options: dict[str, Any] = vars(solving) | {"method": method, "progress": reporting.progress, "damp": damp}
    options["weights"] = weights and inputs.observations(inputs.open_file(weights, reading, True).array(), rows)

    def report_json(result: Any, **arrays: Any) -> None:
        if reporting.json:
            names = "converged", "status", "residual_norm", "degrees_of_freedom"
            reports.print_json({name: getattr(result, name) for name in names} | arrays)

    with clusters.scheduler(computing):
        fit = reports.reporting_failure(lambda: dmincos.lstsq(array, y, **options), report_json)
        arrays = {"x": fit.x} | ({"stderr": fit.stderr} if stderr and fit.degrees_of_freedom > 0 else {})
    if stderr and "stderr" not in arrays:
        print("dmincos: no standard errors, since there are no more rows than columns", file=sys.stderr)
    labelled = {"estimate" if name == "x" else name: values for name, values in arrays.items()}
    if y.ndim == 2:
        labelled = {f"{name}_{k + 1}": values[:, k] for k in range(y.shape[1]) for name, values in labelled.items()}
    _deliver_table(path, file, labelled, None if reporting.json else fit._summary())
    report_json(fit, **({} if path else arrays))


@with_groups
def precondition(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, flags.output("A .mtx or .npz file.")] = None,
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
    path = flags.destination(out, (".mtx", ".npz"), overwrite)
    array, _ = inputs.load(matrix, reading)
    with clusters.scheduler(computing):
        result = dmincos.sparse_inverse(
            array, gram=gram, max_fill=max_fill, drop_tol=drop_tol, maxiter=maxiter, progress=reporting.progress
        )
    if path:
        write_sparse(path, result.X)
    if reporting.json:
        figures = {name: getattr(result, name) for name in ("iterations", "residual", "merit", "shift")}
        reports.print_json(figures | {"n": result.X.shape[0], "nonzeros": result.X.nnz})
    else:
        reports.print_summary(result._summary() | {"saved to": path})
