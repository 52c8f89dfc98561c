"""A sparse SPD approximate inverse: MinCos with dropping, as the conclusion of the paper proposes."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dmincos import progress
from dmincos.errors import require_integer, require_number
from dmincos.kernels.lanczos import least_eigenvalue_bound
from dmincos.methods.base import optimal_length, rescaled_step
from dmincos.methods.driver import Accuracy
from dmincos.operators.local import SparseOperator
from dmincos.parts.base import Part
from dmincos.planners.costs import Work
from dmincos.planners.diagnosis import NEGATIVE_CURVATURE
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Approximates, Route
from dmincos.routes.choosing import Need
from dmincos.runners.base import Held
from dmincos.schedules.sparse_blocks import SparseBlocks
from dmincos.steps import Sums

logger = logging.getLogger("dmincos")


class Dropped(NamedTuple):
    x: sp.csr_array
    accuracy: Accuracy
    shift: float


class SparseInverse(Part[Dropped | None]):
    def __init__(self, problem: Problem, options: Options, max_fill: int, drop_tol: float, steps: int) -> None:
        super().__init__(problem, options)
        require_integer("max_fill", max_fill, 0)
        require_number("drop_tol", drop_tol, 0, closed=True)
        require_integer("maxiter", steps, 0)
        self.max_fill, self.drop_tol, self.steps = min(int(max_fill), problem.n - 1), float(drop_tol), steps
        size = 72 * problem.n * (self.max_fill + 1)
        problem.runner.require_memory("the sparse iterates take about", size, "Lower max_fill")
        self.entries = problem.operator.entries()

    @property
    def need(self) -> Need:
        return Need(Work(0, 1, 1), Approximates)

    def answer(self, route: Route) -> Answer[Dropped | None]:
        if not isinstance(route, Approximates):
            return Answer(None)
        n, runner, s = self.problem.n, self.problem.runner, np.sqrt(route.matrix.diagonal_m("jacobi"))
        scaled = sp.csr_array(sp.diags_array(s) @ route.matrix.entries() @ sp.diags_array(s))
        count = min(max(2 * runner.threads, n >> 16), 64, max(1, n // 500))  # symmetrising takes count² tasks
        blocks = SparseBlocks(runner, n, self.options.chunks or -(-n // count))
        if not (best := self._best_iterate(blocks, scaled)):
            return Answer(None, obstacle=NEGATIVE_CURVATURE)

        iterations, x, multiple = best
        least = multiple * least_eigenvalue_bound(blocks.gather(x), np.random.default_rng(self.options.seed))
        # The repair lifts the least eigenvalue to the order of the exact inverse's.
        shift = 0.0 if least > 0 else 0.5 / SparseOperator(scaled).norm_bound(np.ones(n)) - least
        if shift:
            logger.info("dropping spoiled definiteness; shifting by %.3g", shift)
        x = blocks.scaled(x, s, multiple, shift)
        square, trace = blocks.measure(blocks.share(self.entries), x, False)[:2].tolist()
        found = Dropped(blocks.gather(x), Accuracy.of((square, n - trace), n), shift)
        return Answer(found, 0, 0, True, numbers=(found.x.data,), iterations=iterations)

    def _best_iterate(self, blocks: SparseBlocks, scaled: sp.csr_array) -> tuple[int, Held, float] | None:
        """Its step, its blocks and its best multiple; or nothing, if a step shows that A is not definite."""
        n, shared, x = self.problem.n, blocks.share(scaled), blocks.identity()
        best = np.inf, 0, x, 1.0
        with progress.stage(self.options.progress, "steps", self.steps + 1) as tick:
            for number in range(self.steps + 1):
                multiple, sums = _at_best_multiple(blocks.measure(shared, x, number < self.steps), scaled)
                best = min(best, (sums.ee, number, x, multiple))
                tick()
                if number == self.steps or sums.ee < 1e-12 * n:
                    break
                if sums.rw < -1e-10 * n:
                    return None
                if sums.rw <= 0 or sums.ww <= 0:
                    break
                step = rescaled_step(sums, optimal_length(sums))
                lengths = step.scale * multiple, step.length, step.length * multiple
                x = blocks.step(shared, x, *lengths, self.max_fill, self.drop_tol)
        return best[1:]


def _at_best_multiple(measured: np.ndarray, a: sp.csr_array) -> tuple[float, Sums]:
    """The best multiple c of X, and the sums that MinCos needs there, where E = I − c·U and W = A − c·T."""
    _, uv, uu, ut, tt, tv, at = measured.tolist()
    n, c = a.shape[0], uv / uu
    ee, vw = n - c * uv, n - c * tv
    blank = Sums._make([0.0] * len(Sums._fields))
    ww = float(a.data @ a.data) - 2 * c * at + c * c * tt
    return c, blank._replace(vv=n, ee=ee, uu=c * uv, uv=c * uv, rr=ee, rw=vw - c * tv + c * c * ut, vw=vw, ww=ww)
