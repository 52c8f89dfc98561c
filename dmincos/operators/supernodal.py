"""A sparse matrix with a supernodal factor as M: solves and residuals on the compiled kernels, a panel at a time."""

from __future__ import annotations

import numpy as np

from dmincos.factors.base import Recipe
from dmincos.factors.supernodal import WIDTH, SupernodalFactor, reordered
from dmincos.kernels.measuring import Gauge
from dmincos.kernels.panels import copy_to_columns, padded_rows
from dmincos.operators.base import Operator
from dmincos.operators.factored import LocalFactorSystem, Selected
from dmincos.steps import ColumnSums, Program


class SupernodalSystem(LocalFactorSystem):
    uses_blas = False
    factor: SupernodalFactor

    def __init__(self, matrix: Operator, recipe: Recipe, threads: int, boost: np.ndarray | None = None) -> None:
        super().__init__(matrix, recipe, threads, boost)
        if not self.failure:
            self.rows = padded_rows(reordered(matrix.entries(), self.factor.order, self.factor.position))

    def selected(self, rows: np.ndarray, columns: np.ndarray) -> Selected:
        look_up, entries = self.factor.selected(), self.matrix.entries()
        own_rows = np.repeat(np.arange(self.n, dtype=entries.indices.dtype), np.diff(entries.indptr))
        products = np.nan_to_num(look_up(own_rows, entries.indices), copy=False) * entries.data
        defects = np.zeros(self.n) if self.matrix.skew > 1e-14 else np.add.reduceat(products, entries.indptr[:-1]) - 1
        return Selected(look_up(rows, columns), look_up(*[np.arange(self.n)] * 2), defects)

    def invert_columns(self, program: Program, columns: slice, keep: bool) -> tuple[np.ndarray | None, ColumnSums]:
        factor = self.factor
        positions, gauge = factor.position[columns], Gauge(self.rows, self.matrix.s[factor.order], WIDTH)
        transposed = np.zeros((len(positions), self.n if keep else 0))
        sums = np.empty((len(ColumnSums._fields), len(positions)))
        x, negated, span = factor.panel(), factor.panel() if len(program) > 1 else None, (0, 0)
        neighbours = np.argsort(positions)  # columns that are eliminated together share their paths to the root
        for first in range(0, len(positions), WIDTH):
            chosen = neighbours[first : first + WIDTH]
            before, span = span, factor.identity_panel(positions[chosen], x)
            x[before[0] : span[0]] = x[span[1] : before[1]] = 0
            measured = (0, self.n) if self.matrix.skew else span  # A may link parts that its symmetric part does not
            for stage in program[1:]:
                assert negated is not None
                gauge.measure(x, positions[chosen], span := (0, self.n), negated)
                factor.solve_panel(negated)
                negated *= stage.steps[0].length
                x -= negated
            sums[:, chosen] = gauge.measure(x, positions[chosen], measured)
            if keep:
                copy_to_columns(x, factor.position, span, chosen, transposed)
        return transposed.T if keep else None, ColumnSums(*sums)
