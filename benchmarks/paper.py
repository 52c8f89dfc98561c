"""Every experiment in section 5 of Chehab and Raydan (arXiv 1902.08388), with `conjugate` added.

    python benchmarks/paper.py FOLDER [--plot docs/images/paper.png]    # FOLDER holds well1850 and illc1850

Sizes, tolerances and caps are the paper's. Where it gives only NCYCLE and MCOL, the cap is their product and
the tolerance is ours.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import harness
import numpy as np

import dmincos
from dmincos import Stea2, gallery, plot


def experiments(folder: Path) -> list[tuple[str, Any, float, int, list[Any]]]:
    """Title, matrix, tolerance, cap, and the method that joins mincos, random and conjugate."""
    well, illc = (dmincos.read_matrix(next(folder.glob(f"{name}.*"))) for name in ("well1850", "illc1850"))
    return [
        ("Poisson2D n=100", gallery.poisson2d(10), 1e-10, 64, [Stea2(mcol=8, ncycle=8)]),
        ("Poisson3D n=1000", gallery.poisson3d(10), 1e-10, 120, [Stea2(mcol=12, ncycle=10)]),
        ("Poisson2D n=900", gallery.poisson2d(30), 1e-14, 400, ["abbmin"]),
        ("Lehmer n=20", gallery.lehmer(20), 1e-6, 450, ["abbmin"]),
        ("Wathen(30) n=2821", gallery.wathen(30), 1e-6, 1000, []),
        ("Wathen(50) n=7701", gallery.wathen(50), 1e-8, 300, []),
        ("Poisson2D n=3969", gallery.poisson2d(63), 1e-7, 300, []),
        ("normal 100×80", gallery.normal(100, 80, seed=1), 1e-8, 240, [Stea2(mcol=8, ncycle=30)]),
        ("normal 200×160", gallery.normal(200, 160, seed=1), 1e-8, 250, [Stea2(mcol=10, ncycle=25)]),
        ("well1850", well, 1e-5, 1000, ["abbmin"]),
        ("illc1850", illc, 1e-3, 4000, []),
    ]


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", default="paper.png")
    arguments = parser.parse_args()
    figure = Figure(figsize=(12, 12), layout="constrained")
    panels, rows, conditions, curves = figure.subplots(4, 3).ravel(), [], [], {}
    names = ["mincos", "random", "abbmin", "stea2", "conjugate"]
    for axes, (title, matrix, tolerance, cap, extra) in zip(panels, experiments(arguments.folder)):
        call = dmincos.inverse if matrix.shape[0] == matrix.shape[1] else dmincos.gram_inverse
        histories, cells = {}, dict.fromkeys(names, "")
        for method in ["mincos", "random", *extra, "conjugate"]:
            result = call(
                matrix, method=method, merit_tol=tolerance, maxiter=cap, traces="exact", scaling="none", check=False
            )
            histories[result.method] = result.history
            cells[result.method] = str(result.iterations) if result.converged else f"({result.merit:.0e})"
            del result
        rows.append([title, f"{tolerance:.0e}", cap, *cells.values()])
        plot.draw(axes, histories, "merit")
        axes.axhline(tolerance, color="black", linestyle=":", linewidth=1)
        axes.set_title(title)
        curves |= dict(zip(*axes.get_legend_handles_labels()[::-1]))
        if title.endswith("1850"):
            norms = abs(matrix.T @ matrix).sum(axis=0).max(), np.linalg.norm(call(matrix).X.compute(), 1)
            conditions.append([title, f"{norms[0] * norms[1]:.4e}"])
    harness.print_table(["experiment", "ε", "cap", *names], rows)
    harness.print_table(["matrix", "‖BᵀB‖₁‖X‖₁"], conditions)
    panels[-1].axis("off")
    panels[-1].legend([curves[name] for name in names], names, loc="center", fontsize=13, frameon=False)
    figure.savefig(arguments.plot, dpi=80)


if __name__ == "__main__":
    main()
