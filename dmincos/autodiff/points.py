"""The matrix at one set of values, with its factor; and the few such points that a model remembers."""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from collections.abc import Callable

import numpy as np

from dmincos.caching import cached_property
from dmincos.context import Context
from dmincos.errors import STALLED, ConvergenceError
from dmincos.factors.base import Places
from dmincos.kernels.arrays import power_of_two
from dmincos.options import Options
from dmincos.problem.posed import Problem
from dmincos.queries.entries import Entries
from dmincos.queries.solutions import Solutions
from dmincos.results.factorization import Factorization
from dmincos.results.finish import value_of
from dmincos.solvers.cholesky.quick import QuickFactor
from dmincos.solvers.states import State

_MATRICES = 4  # that one density may use, such as a prior's precision and a posterior's
_CALLS = 16  # after which a large batch is forgotten


class Point:
    """Each answer meets the options' `rtol`, or raises. The shortcut is tried first, and then the calls' own path."""

    def __init__(self, problem: Problem, options: Options, kept: State | None = None) -> None:
        self.problem, self._options, self._rtol, self._kept = problem, options, options.goal.residual, kept
        self._quick = None if kept else QuickFactor.of(problem, self._context())
        if not self._quick:
            _ = self._factorization

    def _context(self) -> Context:
        return Context.current(self._options)

    @cached_property
    def _factorization(self) -> Factorization:
        kept = self._quick.state(self.problem) if self._quick else self._kept
        return Factorization._made(self.problem, self._context(), kept)

    def logdet(self) -> float:
        """The logarithm of the determinant, to `rtol` times the larger of n and its own size, which may be zero."""
        logdet, bound = self._quick.logdet() if self._quick else (self._factorization.logdet, np.inf)
        allowed = self._rtol * max(abs(logdet), self.problem.n)
        if bound > allowed and (bound := self._factorization.error_bound) > allowed:
            cause = f"rounding could move the log-determinant by {bound:.1e}, and rtol allows {allowed:.1e}; loosen it"
            raise ConvergenceError(STALLED, None, cause)
        return logdet

    def solve(self, block: np.ndarray) -> np.ndarray:
        if self._quick and (x := self._quick.solve(block, self._rtol)) is not None:
            return x
        # As in any other function of a framework, NaN passes through, and a column may overflow or underflow.
        is_finite, kept = np.isfinite(block).all(axis=0), self._factorization
        sizes = power_of_two(abs(block := np.where(is_finite, block, 0)).max(axis=0))
        x = value_of(Solutions(kept._problem, self._context(), block / sizes, kept._state), kept._state).x
        with np.errstate(over="ignore"):
            return x * np.where(is_finite, sizes, np.nan)

    def entries(self, places: Places) -> np.ndarray:
        """The inverse's entries at places of the matrix's own pattern."""
        if self._quick and (found := self._quick.selected(places, self._rtol)) is not None:
            return found
        kept = self._factorization
        query = Entries(kept._problem, self._context(), places.rows, places.columns, may_select=True)
        return value_of(query, kept._state)

    def grounded(self) -> Point | None:
        """The point of the definite matrix that is factored in this one's place, if it has constraints."""
        state = None if self.problem.constraints is None else self._factorization._state
        if not (state and (inner := state.grounded)):
            return None
        return Point(inner.problem._replace(sensitivity=self.problem.sensitivity), self._options, inner)


class _Memo:
    def __init__(self, values: bytes) -> None:
        self.values, self.lock = values, threading.Lock()
        self.outcome: Point | Exception | None = None


class RecentPoints:
    """The points of the last few batches, so that calls on the same values share a factoring, from any thread."""

    def __init__(self, most: int) -> None:
        self._most, self._capacity, self._batches = most, 1, deque[int](maxlen=_CALLS)
        self._memos, self._lock = OrderedDict[int, _Memo](), threading.Lock()

    def expect(self, batch: int) -> None:
        """Make room for a call on so many matrices."""
        with self._lock:
            self._batches.append(batch)
            self._capacity = min(_MATRICES * max(self._batches), self._most)

    def at(self, values: np.ndarray, make: Callable[[np.ndarray], Point]) -> Point:
        key = int(np.add.reduce((values := np.ascontiguousarray(values)).view(np.uint64)))  # a hash that is quick
        with self._lock:
            memo = self._memos.pop(key, None)
            if not (memo and memo.values.startswith(values.data)):  # which compares them without a copy
                memo = _Memo(values.tobytes())
            self._memos[key] = memo
            while len(self._memos) > self._capacity:
                self._memos.popitem(last=False)
        with memo.lock:
            if memo.outcome is None:
                try:
                    memo.outcome = make(values)
                except ConvergenceError as error:
                    memo.outcome = error
        if isinstance(memo.outcome, Exception):
            raise memo.outcome.with_traceback(None)
        return memo.outcome
