"""The commands. Heavy imports wait until one runs, so that --help is quick."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, Solving, Tuning, option, with_groups
from dmincos.errors import ConvergenceError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Try: dmincos invert gallery:wathen:30 -o inverse.zarr\n\nExit codes: 0 done, 2 bad input, 3 not converged.",
)


def _output(text: str) -> Any:
    return option("Output", text, "-o", "--out")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dmincos {dmincos.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Approximate inverses of large symmetric positive definite matrices, with an error bound."""


def _destination(path: Path | None, suffixes: tuple[str, ...], overwrite: bool) -> Path | None:
    from dmincos.io.writing import output_path

    return path and output_path(path, suffixes, overwrite)


def _plot_destination(path: Path | None) -> Path | None:
    if path is None:
        return None
    from dmincos import plot

    plot.require_matplotlib()
    return _destination(path, plot.SUFFIXES, overwrite=True)


def _plot(path: Path | None, results: list[Any], title: str) -> None:
    if path:
        from dmincos.plot import save_convergence

        save_convergence(path, {result.method: result.history for result in results}, Path(title).name)


@app.command()
@with_groups
def invert(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, _output("Stream the inverse to a .zarr folder, or save it as .npy.")] = None,
    overwrite: flags.Overwrite = False,
    symmetric: Annotated[bool, option("Output", "Make the result exactly symmetric.", "--symmetric")] = False,
    plot: flags.Plot = None,
    checkpoint: Annotated[Path | None, option("Output", "Save exact traces' state here, and resume from it.")] = None,
    checkpoint_every: Annotated[int | None, option("Output", "Steps between checkpoints. Default: 50.")] = None,
    gram: flags.Gram = False,
    x0: Annotated[str | None, option("Input", "A file with a starting approximation.", "--x0", metavar="PATH")] = None,
    method: flags.Method = "conjugate",
    merit_tol: flags.MeritTol = None,
    traces: flags.Traces = None,
    symmetrize: Annotated[
        bool, option("Method", "Average X with its transpose at every step.", "--symmetrize")
    ] = False,
    reading: Reading,
    solving: Solving,
    tuning: Tuning,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Compute the whole inverse."""
    clusters.check_flags(computing)
    is_store = out is not None and out.suffix.lower() in (".zarr", "")
    npy = None if is_store else _destination(out, (".zarr", ".npy"), overwrite)
    picture = _plot_destination(plot)
    options = vars(solving) | {
        "method": tuning.methods([method])[0],
        "merit_tol": merit_tol,
        "traces": traces,
        "symmetrize": symmetrize,
        "symmetric": symmetric,
        "x0": x0 and inputs.open_file(x0, reading).array(),
        "out": out if is_store else None,
        "overwrite": overwrite,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "progress": reporting.progress,
    }
    array, _ = inputs.load(matrix, reading)

    def report(result: Any) -> None:
        _plot(picture, [result], matrix)
        saved = str(out) if out and result.converged else None
        if reporting.json:
            reports.print_json(result._certificate() | {"out": saved})
        else:
            reports.print_summary(result._summary() | {"saved to": saved})

    with clusters.scheduler(computing):
        call = dmincos.gram_inverse if gram else dmincos.inverse
        result = reports.reporting_failure(lambda: call(array, **options), report)
        if npy:
            from dmincos.io.writing import write_npy

            write_npy(npy, result.X)
    report(result)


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


@app.command()
@with_groups
def diagonal(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, _output("A .csv or .npy file. Default: CSV on standard output.")] = None,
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
    path = _destination(out, (".csv", ".npy"), overwrite)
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


@app.command()
@with_groups
def lstsq(
    matrix: flags.Matrix,
    rhs: Annotated[str | None, typer.Argument(help="A file with y. Default: the one stored with the matrix.")] = None,
    *,
    out: Annotated[Path | None, _output("A .csv file. Default: standard output.")] = None,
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
    path = _destination(out, (".csv",), overwrite)
    array, file = inputs.load(matrix, reading)
    if rhs is None and not (file and (rhs_variable or file.contents.rhs)):
        raise InputError(f"{matrix} has no right-hand side of its own; give a file with y after it, or --rhs-variable")
    rows = array.shape[0]
    y = inputs.observations(
        inputs.open_file(rhs, reading, True).array(rhs_variable) if rhs else file.array(rhs_variable or "rhs"), rows
    )
    options = vars(solving) | {"method": method, "progress": reporting.progress, "damp": damp}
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


@app.command()
@with_groups
def precondition(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, _output("A .mtx or .npz file.")] = None,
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
    path = _destination(out, (".mtx", ".npz"), overwrite)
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


@app.command()
@with_groups
def compare(
    matrix: flags.Matrix,
    *,
    methods: Annotated[
        list[str] | None,
        option("Method", "Which to run, repeated or with commas. Default: all.", "--methods", "--method"),
    ] = None,
    merit_tol: flags.MeritTol = None,
    traces: flags.Traces = None,
    plot: Annotated[Path | None, option("Output", "Draw the histories: .png, .svg or .pdf.", "--plot", "-o")] = None,
    gram: flags.Gram = False,
    reading: Reading,
    solving: Solving,
    tuning: Tuning,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Run several methods on equal terms: by default exact traces, no scaling, and at most 2000 steps."""
    from dmincos.methods import METHODS

    clusters.check_flags(computing)
    picture = _plot_destination(plot)
    chosen = tuning.methods(
        list(dict.fromkeys(name.strip() for part in methods or METHODS for name in part.split(",")))
    )
    array, _ = inputs.load(matrix, reading)
    given = vars(solving) | {"merit_tol": merit_tol, "traces": traces, "progress": reporting.progress, "check": False}
    options = {"traces": "exact", "scaling": "none", "maxiter": 2000} | {
        k: v for k, v in given.items() if v is not None
    }
    call = dmincos.gram_inverse if gram else dmincos.inverse
    with clusters.scheduler(computing):  # each X is let go before the next is made
        results = [dataclasses.replace(call(array, method=method, **options), X=None) for method in chosen]
    _plot(picture, results, matrix)
    names = "method", "converged", "status", "iterations", "residual", "merit", "seconds"
    rows = [
        {name: getattr(result, name) for name in names if reporting.json or name != "converged"} for result in results
    ]
    (reports.print_json if reporting.json else reports.print_table)(rows)
    if not any(result.converged for result in results):
        raise ConvergenceError(results[0].status)


@app.command()
@with_groups
def info(
    matrix: Annotated[str, typer.Argument(help="A matrix as for invert, a stored result, or a checkpoint.")],
    *,
    gram: flags.Gram = False,
    method: flags.Method = "conjugate",
    reading: Reading,
    solving: Solving,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Estimate what inverting a matrix would cost, or show a store's certificate or progress."""
    from dmincos.calls.estimate import estimate
    from dmincos.io.describing import describe_store

    clusters.check_flags(computing)
    figures = describe_store(Path(matrix).expanduser().resolve())
    if figures is None:
        array, _ = inputs.load(matrix, reading)
        gram = gram or (array.ndim == 2 and array.shape[0] > array.shape[1])
        with clusters.scheduler(computing):
            figures = {"gram": gram} | estimate(
                array, gram, method=method, progress=reporting.progress, **vars(solving)
            )
    (reports.print_json if reporting.json else reports.print_summary)(figures)
