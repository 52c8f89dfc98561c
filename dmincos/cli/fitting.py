"""The lstsq command, for a matrix with a right-hand side, or for one table with named columns."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, Solving, option, with_groups
from dmincos.errors import ConvergenceError, InputError


def _from_table(source: str, y: str, x: list[str], weights: str | None, reading: Reading) -> tuple[Any, Any, Any]:
    """B, y, and the weights if they are a column too."""
    from dmincos.files import expanded
    from dmincos.io.reading import explained, read_records
    from dmincos.problem.tables import Labelled

    with explained(path := expanded(source)):
        records = read_records(path, y, inputs.size_limit(reading), reading.decimal)
        extra = [weights] if weights and (weights in records.names or not expanded(weights).exists()) else []
        names = [name for each in x for name in ([each] if records.spelled(each) in records.names else each.split(","))]
        if not names:
            names = [name for name in records.numeric_names() if name not in map(records.spelled, (y, *extra))]
            reports.say(f"fitting {y} to the numeric columns {', '.join(names) or '(none)'}")
        values = records.columns(list(map(records.spelled, (*names, y, *extra))))
    return Labelled(values[:, : len(names)], None, names), values[:, len(names)], values[:, -1] if extra else None


def _with_intercept(design: Any) -> Any:
    import numpy as np
    import scipy.sparse as sp

    tall = design.values
    ones = np.ones((tall.shape[0], 1))
    names = ["intercept", *(design.columns or map(str, range(1, tall.shape[-1] + 1)))]
    stacked = sp.hstack([ones, tall], format="csr") if sp.issparse(tall) else np.concatenate([ones, tall], axis=1)
    return design._replace(values=stacked, columns=names)


@with_groups
def lstsq(
    matrix: Annotated[str, typer.Argument(help="A matrix file with B, or a table with a header, for --y.")],
    rhs: Annotated[str | None, typer.Argument(help="A file with y. Default: the one stored with the matrix.")] = None,
    *,
    y: Annotated[str | None, option("Input", "The table's column to explain.", "--y", metavar="NAME")] = None,
    x: Annotated[
        list[str] | None,
        option("Input", "A column to explain it by; repeat it. Default: all numeric ones.", "--x", metavar="NAME"),
    ] = None,
    intercept: Annotated[bool, option("Input", "Add a column of ones, first.", "--intercept")] = False,
    out: Annotated[Path | None, flags.output("A .csv file. Default: standard output.")] = None,
    overwrite: flags.Overwrite = False,
    stderr: Annotated[bool, option("Output", "Compute standard errors. Default: yes.", "--stderr/--no-stderr")] = True,
    rhs_variable: Annotated[str | None, option("Input", "Which array is y, where its file holds several.")] = None,
    weights: Annotated[
        str | None, option("Input", "A file with one weight for each row, or a column of the table.", metavar="PATH")
    ] = None,
    covariance: Annotated[
        str | None, option("Input", "A file with the covariance of y's errors, in place of weights.", metavar="PATH")
    ] = None,
    constraints: flags.Constraints = None,
    damp: Annotated[float, option("Method", "Add damp² |x|² to the objective.")] = 0.0,
    sigma: Annotated[float | None, option("Method", "The noise level, if known. Default: estimated.")] = None,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Solve a least-squares problem, with standard errors."""
    from dmincos.io.writing import table_rows

    clusters.check_flags(computing)
    path = flags.destination(out, (".csv",), overwrite)
    if (y and rhs) or (x and not y):
        raise InputError("give either a file with y after the matrix, or one table with --y NAME and any --x NAME")
    found: tuple[Any, ...] = _from_table(matrix, y, x or [], weights, reading) if y else (None, None, None)
    table, observed, weighing = found
    source = inputs.Source(matrix, dataclasses.replace(reading, layout=None) if covariance else reading, True, table)
    observed = observed if y else source.columns(rhs, rhs_variable, for_rows=True)
    if weights and weighing is None:
        weighing = source.columns(weights, for_rows=True)
    design = source.table = _with_intercept(source.table) if intercept else source.table
    options: dict[str, Any] = vars(solving) | {"method": method, "progress": reporting.progress, "damp": damp}
    options["covariance"] = source.square(covariance, design.values.shape[0], reading.layout)
    options["constraints"] = source.constraints(constraints)

    def report_json(result: Any, **arrays: Any) -> None:
        if reporting.json:
            names = "converged", "status", "residual_norm", "degrees_of_freedom", "factored", "names"
            reports.print_json(
                {name: getattr(result, name) for name in names} | reports.constraint_count(result) | arrays
            )

    failure = None
    with clusters.scheduler(computing):
        fit = reports.reporting_failure(
            lambda: dmincos.lstsq(design, observed, weights=weighing, sigma=sigma, **options), report_json
        )
        arrays = {"x": fit.x}
        try:
            arrays |= {"stderr": fit.stderr} if stderr and (sigma or fit.degrees_of_freedom > 0) else {}
        except ConvergenceError as error:  # the estimates are still good
            failure = error
    if stderr and "stderr" not in arrays:
        reason = "as the next message explains" if failure else "since there are no more rows than columns"
        reports.say(f"no standard errors, {reason}")
    labelled = {"estimate" if name == "x" else name: values for name, values in arrays.items()}
    if fit.x.ndim == 2:
        labelled = {f"{name}_{k + 1}": each[:, k] for k in range(fit.x.shape[1]) for name, each in labelled.items()}
    reports.deliver_table(path, table_rows(design.columns, labelled), None if reporting.json else fit._summary())
    report_json(fit, **({} if path else arrays))
    if failure:
        raise failure
