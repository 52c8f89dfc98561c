"""The table of commands."""

from __future__ import annotations

from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import dmincos
from dmincos.cli import fitting, inverses, parts, preconditioning


class _PlainSwitches:
    """Help that shows a switch without a type. Some versions of Typer show one, as if it took a value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.display_type_rich = lambda ctx: None
        return parameters


class _Command(_PlainSwitches, TyperCommand):
    pass


class _Group(_PlainSwitches, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group,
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
    parts.diagonal,
    parts.entries,
    parts.block,
    parts.solve,
    parts.logdet,
    parts.sample,
    fitting.lstsq,
    preconditioning.precondition,
    inverses.compare,
    inverses.info,
):
    app.command(cls=_Command)(_command)
