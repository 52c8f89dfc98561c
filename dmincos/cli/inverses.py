"""The commands about whole inverses. Heavy imports wait until one runs, so that --help is quick."""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import dmincos
from dmincos.cli import clusters, flags, inputs, reports
from dmincos.cli.flags import Computing, Reading, Reporting, Solving, Tuning, option, with_groups
from dmincos.errors import ConvergenceError, InputError


def _plot_destination(path: Path | None, overwrite: bool) -> Path | None:
    if path is None:
        return None
    from dmincos import plot
    from dmincos.files import expanded

    plot.require_matplotlib()
    return flags.destination(path, plot.SUFFIXES, overwrite or plot.is_own_picture(expanded(path)))


def _plot(path: Path | None, results: list[Any], title: str) -> None:
    if path:
        from dmincos.plot import save_convergence

        save_convergence(path, {result.method: result.history for result in results}, Path(title).name)


@with_groups
def invert(
    matrix: flags.Matrix,
    *,
    out: Annotated[Path | None, flags.output("A .zarr folder to stream to, or a .npy or .csv file.")] = None,
    overwrite: flags.Overwrite = False,
    symmetric: Annotated[bool, option("Output", "Make the result exactly symmetric.", "--symmetric")] = False,
    plot: flags.Plot = None,
    checkpoint: Annotated[Path | None, option("Output", "Save exact traces' state here, and resume from it.")] = None,
    checkpoint_every: Annotated[int | None, option("Output", "Steps between checkpoints. Default: 50.")] = None,
    gram: flags.Gram = False,
    constraints: flags.Constraints = None,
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
    from dmincos.io.stores.result import certificate_of
    from dmincos.io.writing import square_rows, write_csv, write_npy

    clusters.check_flags(computing)
    is_store = out is not None and out.suffix.lower() in (".zarr", "")
    path = None if is_store else flags.destination(out, (".zarr", ".npy", ".csv"), overwrite)
    picture = _plot_destination(plot, overwrite)
    options: dict[str, Any] = vars(solving) | {
        "method": tuning.methods([method])[0],
        "merit_tol": merit_tol,
        "traces": traces,
        "symmetrize": symmetrize,
        "symmetric": symmetric,
        "out": out if is_store else None,
        "overwrite": overwrite,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "progress": reporting.progress,
    }
    source = inputs.Source(matrix, reading, gram)
    options |= {"x0": source.square(x0), "constraints": source.constraints(constraints)}

    def report(result: Any) -> None:
        _plot(picture, [result], matrix)
        saved = str(out) if out and result.converged else None
        if reporting.json:
            reports.print_json(certificate_of(result) | {"out": saved})
        else:
            reports.print_summary(result._summary() | {"saved to": saved})

    with clusters.scheduler(computing):
        call = dmincos.gram_inverse if gram else dmincos.inverse
        result = reports.reporting_failure(lambda: call(source.table, **options), report)
        if path and path.suffix.lower() == ".npy":
            write_npy(path, result.X, reports.names_of(result))
        elif path:
            write_csv(path, square_rows(reports.names_of(result), result.X))
    report(result)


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
    overwrite: flags.Overwrite = False,
    gram: flags.Gram = False,
    reading: Reading,
    solving: Solving,
    tuning: Tuning,
    computing: Computing,
    reporting: Reporting,
) -> None:
    """Run several methods on equal terms: by default exact traces, no scaling, and at most 2000 steps."""
    from dmincos.solvers.mincos.methods import METHODS

    clusters.check_flags(computing)
    picture = _plot_destination(plot, overwrite)
    chosen = tuning.methods(
        list(dict.fromkeys(name.strip() for part in methods or METHODS for name in part.split(",")))
    )
    array = inputs.Source(matrix, reading, gram).table
    given = vars(solving) | {"merit_tol": merit_tol, "traces": traces, "progress": reporting.progress, "check": False}
    options: dict[str, Any] = {"traces": "exact", "scaling": "none", "maxiter": 2000} | {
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


def _is_tall(table: Any) -> bool:
    return bool(table.values.ndim == 2 and table.values.shape[0] > table.values.shape[1])


def _square_or_tall(matrix: str, reading: Reading, gram: bool) -> Any:
    try:
        return inputs.Source(matrix, reading, gram).table
    except InputError as error:
        with suppress(InputError):
            if _is_tall(table := inputs.Source(matrix, reading, gram=True).table):
                reports.say(f"read {matrix} as a tall B, since {error}")
                return table
        raise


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
    from dmincos.calls.posing import pose
    from dmincos.cli.estimates import estimate
    from dmincos.context import Context
    from dmincos.files import expanded
    from dmincos.io.stores.describing import describe_store
    from dmincos.options import NAMES, Options

    clusters.check_flags(computing)
    figures = describe_store(expanded(matrix).resolve())
    if figures is None:
        table = _square_or_tall(matrix, reading, gram)
        gram = gram or _is_tall(table)
        with clusters.scheduler(computing):
            given = {name: value for name, value in vars(solving).items() if name in NAMES}
            context = Context.current(Options.parse(**given, method=method, progress=reporting.progress), table)
            figures = {"gram": gram} | estimate(pose(table, context, gram=gram)[0], context)
    (reports.print_json if reporting.json else reports.print_summary)(figures)
