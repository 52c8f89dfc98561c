"""The table of commands."""

from __future__ import annotations

from typing import Annotated

import typer

import dmincos
from dmincos.cli import applications, inverses

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Try: dmincos invert gallery:wathen:30 -o inverse.zarr\n\nExit codes: 0 done, 2 bad input, 3 not converged.",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dmincos {dmincos.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Approximate inverses of large symmetric positive definite matrices, with an error bound."""


for _command in (
    inverses.invert,
    applications.diagonal,
    applications.lstsq,
    applications.precondition,
    inverses.compare,
    inverses.info,
):
    app.command()(_command)
