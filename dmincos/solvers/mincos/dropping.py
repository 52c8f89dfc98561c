"""MinCos with dropping, as the conclusion of the paper proposes: a sparse SPD approximate inverse."""

from __future__ import annotations

import logging
import math

import numpy as np
import scipy.sparse as sp

from dmincos.accuracy import Accuracy
from dmincos.bounds.probing import gaussian_probes
from dmincos.bounds.spectrum import PROBES, least_eigenvalue_bound
from dmincos.context import Context
from dmincos.errors import INDEFINITE
from dmincos.operators.local import LocalOperator, SparseOperator
from dmincos.runners.base import Held
from dmincos.solvers.answers import Answer, Dropped
from dmincos.solvers.diagnosis import NEGATIVE_CURVATURE
from dmincos.solvers.mincos.driver import Driver
from dmincos.solvers.mincos.methods import MinCos
from dmincos.solvers.mincos.sparse_blocks import SparseBlocks
from dmincos.steps import ROUNDOFF, Step, Sums

logger = logging.getLogger("dmincos")

_EXACT = 1e-6  # the residual of a column, in the mean, from which further steps would only gather rounding
_CANCELLATION = 1e-10  # times n: how far rounding may take ⟨E, A·E⟩ below zero, as the sums give it


class _DroppingIterate:
    """A sparse iterate on the workers, which takes the driver's steps. The sums are those of its best multiple."""

    def __init__(self, blocks: SparseBlocks, matrix: sp.csr_array, max_fill: int, drop_tol: float) -> None:
        self.blocks, self.matrix, self.dropping = blocks, matrix, (max_fill, drop_tol)
        self.shared, self.x = blocks.share(matrix), blocks.identity()
        self._measure(with_direction=True)

    def _measure(self, *, with_direction: bool) -> None:
        measured = self.blocks.measure(self.shared, self.x, with_direction=with_direction)
        self.multiple, self.sums = _at_best_multiple(measured, self.matrix)

    def take(self, step: Step, *, is_last: bool) -> np.ndarray:
        """The sums after that step. The last needs no search direction, which costs a product."""
        if step.length:  # else it is a rescaling, which the best multiple needs none of
            lengths = step.scale * self.multiple, step.length, step.length * self.multiple
            self.x = self.blocks.step(self.shared, self.x, *lengths, *self.dropping)
            self._measure(with_direction=not is_last)
        return self.sums


def _at_best_multiple(measured: np.ndarray, a: sp.csr_array) -> tuple[float, np.ndarray]:
    """The best multiple c of X, and the `Sums` that MinCos needs there, where E = I − c·U and W = A − c·T."""
    _, uv, uu, ut, tt, tv, at = measured.tolist()
    n, c = a.shape[0], uv / uu
    ee, vw = max(n - c * uv, 0), n - c * tv
    rw, ww = vw - c * tv + c * c * ut, float(a.data @ a.data) - 2 * c * at + c * c * tt
    rw = rw if rw < -_CANCELLATION * n else max(rw, 0)
    blank = Sums._make([0.0] * len(Sums._fields))._replace(plain_ee=ee, plain_ev=ee, xx=1.0)  # X is not zero
    return c, np.array(blank._replace(vv=n, ee=ee, uu=c * uv, uv=c * uv, rr=ee, rw=rw, vw=vw, ww=ww))


def _best_iterate(iterate: _DroppingIterate, steps: int, context: Context) -> tuple[int, Held, float] | None:
    """The step with the least merit, its blocks and their best multiple; or None if A shows that it is indefinite."""
    n = iterate.blocks.n
    driver = Driver(MinCos(), np.random.default_rng(0), Accuracy(_EXACT * math.sqrt(n), math.inf), steps, n)
    with context.stage("steps", steps + 1) as tick:
        while not driver.stop:
            is_last = bool(driver.step.length) and driver.iterations + 1 == steps
            driver.record(iterate.take(driver.step, is_last=is_last))
            if driver.best_steps == len(driver.steps):
                best = driver.iterations, iterate.x, iterate.multiple
            tick()
    return None if driver.fault == INDEFINITE and driver.iterations < steps else best


def _least_eigenvalue_bound(x: SparseOperator, context: Context) -> float:
    noise = (np.diff(x.matrix.indptr).max() + 4) * ROUNDOFF * x.norm_bound(np.ones(x.n))
    probes = gaussian_probes(x.n, PROBES, context.options.seed)
    return least_eigenvalue_bound(x.multiply, probes, noise, context.limits.risk)


def with_dropping(
    given: sp.csr_array, symmetric: LocalOperator, max_fill: int, drop_tol: float, steps: int, context: Context
) -> Answer[Dropped | None]:
    """Run on the `symmetric` part with Jacobi's scaling, and measure the outcome against the matrix as `given`."""
    n, runner, s = symmetric.n, context.runner, np.sqrt(symmetric.diagonal_m("jacobi"))
    scaled = sp.csr_array(sp.diags_array(s) @ symmetric.entries() @ sp.diags_array(s))
    count = min(max(2 * runner.threads, n >> 16), 64, max(1, n // 500))  # symmetrising takes count² tasks
    blocks = SparseBlocks(runner, n, context.options.width(n) or -(-n // count))
    if not (best := _best_iterate(_DroppingIterate(blocks, scaled, max_fill, drop_tol), steps, context)):
        return Answer(None, obstacle=NEGATIVE_CURVATURE)

    iterations, x, multiple = best
    least = multiple * _least_eigenvalue_bound(SparseOperator(blocks.gather(x)), context)
    # The repair lifts the least eigenvalue to the order of the exact inverse's.
    shift = 0.0 if least > 0 else 0.5 / SparseOperator(scaled).norm_bound(np.ones(n)) - least
    if shift:
        logger.info("dropping spoiled definiteness; shifting by %.3g", shift)
    x = blocks.scaled(x, s, multiple, shift)
    square, trace = blocks.measure(blocks.share(given), x, with_direction=False)[:2].tolist()
    found = Dropped(blocks.gather(x), Accuracy.of((square, n - trace), n), shift)
    return Answer.without_tolerance(found, numbers=(found.x.data,), iterations=iterations)
