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


class _Records:
    """One table's `design`, its `observed` y, and its `weights` if they are a column too."""

    def __init__(self, source: str, y: str, x: list[str], weights: str | None, reading: Reading) -> None:
        from dmincos.files import expanded
        from dmincos.io.reading import explained, read_records
        from dmincos.problem.tables import Labelled

        with explained(path := expanded(source)):
            self._records = records = read_records(
                path, y, inputs.size_limit(reading), decimal=reading.decimal, encoding=reading.encoding
            )
            extra = [weights] if weights and (weights in records.names or not expanded(weights).exists()) else []
            lists = ([each] if records.spelled(each) in records.names else each.split(",") for each in x)
            if not (names := [name for each in lists for name in each]):
                names = [name for name in records.numeric_names() if name not in map(records.spelled, (y, *extra))]
                reports.say(f"fitting {y} to the numeric columns {', '.join(names) or '(none)'}")
            self._used = list(map(records.spelled, (*names, y, *extra)))
            values = records.columns(self._used)
        self.design = Labelled(values[:, : len(names)], records.ids(self._used), names)
        self.observed, self.weights = values[:, len(names)], values[:, -1] if extra else None

    def labels_for(self, other: Any) -> list[str] | None:
        """The rows' labels, from whichever column holds those of the file of weights or of the covariance."""
        from dmincos.problem.labels import axes_of

        if not (axis := axes_of(other, "")[0]).has_own:
            return self.design.rows  # type: ignore[return-value]
        if not (found := self._records.column_like(axis.names(), self._used)):
            reports.say(f"warning: rows are paired by position, since no column holds {axis.names()[0]!r} and the rest")
        return found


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
    records = _Records(matrix, y, x or [], weights, reading) if y else None
    of_design = dataclasses.replace(reading, layout=None) if covariance else reading
    source = inputs.Source(matrix, of_design, gram=True, table=records and records.design)
    observed = records.observed if records else source.columns(rhs, rhs_variable, for_rows=True)
    weighing = records.weights if records else None
    if weights and weighing is None:
        weighing = source.columns(weights, for_rows=True)
    errors = source.square(covariance, reading.layout, for_rows=True)
    if records:
        source.table = source.table._replace(rows=records.labels_for(errors or weighing))
    design = source.table = _with_intercept(source.table) if intercept else source.table
    options: dict[str, Any] = vars(solving) | {"method": method, "progress": reporting.progress, "damp": damp}
    options |= {"covariance": errors, "constraints": source.constraints(constraints)}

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
        marks = fit._marks(may_search=True)
    if stderr and "stderr" not in arrays:
        reason = "as the next message explains" if failure else "since there are no more rows than columns"
        reports.say(f"no standard errors, {reason}")
    labelled = {"estimate" if name == "x" else name: values for name, values in arrays.items()}
    if fit.x.ndim == 2:
        labelled = {f"{name}_{k + 1}": each[:, k] for k in range(fit.x.shape[1]) for name, each in labelled.items()}
    if marks is not None:
        labelled["is_identified"] = arrays["is_identified"] = marks
    reports.deliver_table(path, table_rows(design.columns, labelled), None if reporting.json else fit._summary())
    report_json(fit, **({} if path else arrays))
    if failure:
        raise failure
