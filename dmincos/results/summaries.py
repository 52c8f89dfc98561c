"""How results show themselves."""

from __future__ import annotations

import html
from typing import Any

from dmincos.errors import printable


def status_line(status: str, iterations: int, seconds: float) -> str:
    return f"{status} after {iterations} step{'s' * (iterations != 1)}, in {seconds:.3g} s"


def sensitivity_row(change: float, bound: float, precision: str = "") -> dict[str, str]:
    """A row for where the answer is more accurate than its data are likely to be."""
    if not change > max(bound, 1e-10):
        return {}
    cause = f"rounding to {precision}," if precision else "a change in the matrix's last digits"
    return {"sensitivity": f"{cause} could move this by about {change:.0e}"}


def constraints_row(rows: Any) -> dict[str, str]:
    return {} if rows is None else {"constraints": str(rows.shape[0] or "none needed")}


class Summarized:
    """Shows `_summary` as a small table, in a terminal or a notebook."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def _table(self) -> list[list[str]]:
        return []

    def __repr__(self) -> str:
        lines = [f"  {name:<14}{text}" for name, text in self._summary().items()]
        table = [list(map(printable, row)) for row in self._table()]
        widths = [max(map(len, column)) for column in zip(*table)]
        for name, *cells in table:
            lines.append("  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        rows = (
            f"<tr><th {left}>{html.escape(name)}</th>{''.join(f'<td {left}>{html.escape(c)}</td>' for c in cells)}</tr>"
            for name, *cells in (*self._summary().items(), *self._table())
        )
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"
