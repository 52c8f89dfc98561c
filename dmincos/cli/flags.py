"""The flags, in groups that several commands share. Each group is a dataclass that becomes options."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import logging
import sys
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from dmincos.cli.reports import say
from dmincos.errors import InputError, require_choice


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False, **settings)


def output(text: str) -> Any:
    return option("Output", text, "-o", "--out")


def destination(path: Path | None, suffixes: tuple[str, ...], overwrite: bool) -> Path | None:
    from dmincos.io.writing import output_path

    return path and output_path(path, suffixes, overwrite)


Matrix = Annotated[
    str,
    typer.Argument(help="A matrix file, or gallery:NAME:SIZE (poisson2d, poisson3d, wathen, lehmer, normal:MxN)."),
]
Gram = Annotated[bool, option("Input", "Work on BᵀB, where the matrix given is a tall B.", "--gram")]
Constraints = Annotated[
    str | None,
    option(
        "Input",
        "A file with C, to work where C·x = 0; or nullspace, to find it; or sum, for unknowns that sum to zero.",
        metavar="PATH|WORD",
    ),
]
Overwrite = Annotated[
    bool, option("Output", "Replace an existing result, once the new one is complete.", "--overwrite")
]
Factor = Annotated[
    bool | None, option("Method", "Use a Cholesky factor, or iterate. Default: the cheaper.", "--factor/--no-factor")
]
Plot = Annotated[Path | None, option("Output", "Draw the convergence history: .png, .svg or .pdf.")]


@dataclass
class Reading:
    variable: Annotated[str | None, option("Input", "Which array, where the file holds several.")] = None
    layout: Annotated[
        str | None, option("Input", "How a text holds the matrix: table, triplets, lower or flat. Default: found.")
    ] = None
    header: Annotated[bool | None, option("Input", "Whether a table starts with a header.", "--header/--no-header")] = (
        None
    )
    decimal: Annotated[str | None, option("Input", "A table's decimal mark, . or ,")] = None
    encoding: Annotated[str | None, option("Input", "A text's encoding, such as cp1250. Default: found.")] = None
    max_bytes: Annotated[str | None, option("Input", "How far a file may expand, such as 4GB.", metavar="SIZE")] = None


@dataclass
class Solving:
    rtol: Annotated[float | None, option("Method", "The relative error to certify. Default: 1e-6.")] = None
    scaling: Annotated[str | None, option("Method", "auto, none or jacobi.")] = None
    factor: Factor = None
    maxiter: Annotated[int | None, option("Method", "The most steps. Default: 100000.")] = None
    seed: Annotated[int | None, option("Method", "For the probes and the random method. Default: 0.")] = None
    chunks: Annotated[int | None, option("Method", "Columns per block.")] = None


@dataclass
class Tuning:
    eta: Annotated[float | None, option("Method", "random: relax by U(1 - eta, 1 + eta). Default: 0.5.")] = None
    t_star: Annotated[bool | None, option("Method", "random: relax by U(0, t*) instead.", "--t-star")] = None
    tau: Annotated[float | None, option("Method", "abbmin: the switching ratio. Default: 0.8.")] = None
    memory: Annotated[int | None, option("Method", "abbmin: the steps remembered. Default: 10.")] = None
    mcol: Annotated[int | None, option("Method", "stea1, stea2: steps per cycle. Default: 8.")] = None
    ncycle: Annotated[int | None, option("Method", "stea1, stea2: the most cycles.")] = None
    guarded: Annotated[
        bool | None, option("Method", "stea1, stea2: keep only extrapolations that help.", "--guarded/--unguarded")
    ] = None

    def methods(self, names: list[str]) -> list[Any]:
        """The named methods, each with the settings that apply to it."""
        from dmincos.solvers.mincos.methods import METHODS

        given = {name: value for name, value in vars(self).items() if value is not None}
        for name in names:
            require_choice("method", name, METHODS)
        fields = {name: given.keys() & inspect.signature(METHODS[name]).parameters.keys() for name in names}
        for unused in given.keys() - set().union(*fields.values()):
            raise InputError(f"--{unused.replace('_', '-')} does not apply to the method {' or '.join(names)}")
        return [METHODS[name](**{field: given[field] for field in fields[name]}) for name in names]


Method = Annotated[str, option("Method", "conjugate (the default), mincos, random, abbmin, stea1 or stea2.")]
MeritTol = Annotated[float | None, option("Method", "Stop when 1 - cos(AX, I) is this small, as the paper does.")]
Traces = Annotated[str | None, option("Method", "auto, exact or sampled.")]


@dataclass
class Computing:
    scheduler: Annotated[str | None, option("Cluster", "A dask scheduler's address.", metavar="ADDRESS")] = None
    scheduler_file: Annotated[Path | None, option("Cluster", "A dask scheduler file.")] = None
    workers: Annotated[
        int | None, option("Cluster", "Start this many local workers, or wait for the scheduler's.", min=1)
    ] = None
    cluster: Annotated[Path | None, option("Cluster", "Submit workers to SLURM or PBS, from this TOML file.")] = None
    dry_run: Annotated[bool, option("Cluster", "Print --cluster's job script and stop.", "--dry-run")] = False
    timeout: Annotated[
        float | None, option("Cluster", "Seconds to wait for a scheduler or workers. Default: 30.", min=0.1)
    ] = None


@dataclass
class Reporting:
    json: Annotated[bool, option("Output", "Print JSON instead of a summary.", "--json")] = False
    progress: Annotated[
        bool | None, option("Output", "Show a bar. Default: on a terminal.", "--progress/--no-progress")
    ] = None
    verbose: Annotated[bool, option("Output", "Log the choices made.", "--verbose", "-v")] = False

    def __post_init__(self) -> None:
        self.progress = sys.stderr.isatty() if self.progress is None else self.progress
        logger = logging.getLogger("dmincos")
        logger.handlers = [_ToStandardError()]
        logger.setLevel(logging.INFO if self.verbose else logging.WARNING)


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread the command's dataclass parameters into one flag per field, since Typer cannot nest them."""
    hints = typing.get_type_hints(command, include_extras=True)
    groups = {name: hint for name, hint in hints.items() if isinstance(hint, type) and dataclasses.is_dataclass(hint)}
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = inspect.signature(command).parameters.values()
    parameters = [each.replace(kind=keyword, annotation=hints[each.name]) for each in own if each.name not in groups]
    for group in groups.values():
        for name, hint in typing.get_type_hints(group, include_extras=True).items():
            parameters.append(inspect.Parameter(name, keyword, default=getattr(group, name), annotation=hint))

    @functools.wraps(command)
    def flattened(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    flattened.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flattened
