"""Convergence histories as pictures. Matplotlib is optional."""

from __future__ import annotations

import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dmincos.errors import InputError
from dmincos.files import replacing
from dmincos.solvers.mincos.methods import METHODS

SUFFIXES = (".png", ".svg", ".pdf")
_STAMP = "dmincos convergence history"


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(
            "plots need Matplotlib: run `pip install matplotlib`, or install dmincos with its [plot] extra"
        )


def is_own_picture(path: Path) -> bool:
    return path.is_file() and path.stat().st_size < 10**8 and _STAMP.encode() in path.read_bytes()


def draw(axes: Any, histories: Mapping[str, Any], quantity: str) -> None:
    """One curve per method, always in that method's colour."""
    for name, history in histories.items():
        values = getattr(history, quantity)
        label = name + (" (estimated)" if history.estimated else "")
        shown = np.where(values > 0, values, np.nan)
        axes.plot(
            shown,
            label=label,
            color=f"C{list(METHODS).index(name)}",
            linewidth=1.2,
            marker="." if len(values) < 30 else "",
        )
    axes.set(
        yscale="log", xlabel="step", ylabel="merit, 1 − cos(AX, I)" if quantity == "merit" else "residual, ‖I − AX‖"
    )
    axes.grid(alpha=0.3)


def save_convergence(path: Path, histories: Mapping[str, Any], title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, quantity in zip(figure.subplots(1, 2), ("merit", "residual")):
        draw(axes, histories, quantity)
    axes.legend()
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110, metadata={"Title": _STAMP})
