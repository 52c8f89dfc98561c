"""What `factorize` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dmincos.caching import cached_property, once
from dmincos.errors import format_bytes
from dmincos.factors.pattern import Pattern
from dmincos.memory_limits import within_memory
from dmincos.pickles import Plain
from dmincos.problem.template import Template
from dmincos.results.finish import CONVERGED, Ending, Judged
from dmincos.results.labelling import pandas
from dmincos.results.prepared import Prepared
from dmincos.runners.base import Runner
from dmincos.solvers.answers import Answer
from dmincos.solvers.states import Determines

_STORED = "_problem", "_state", "logdet", "shape", "gram", "seconds", "constraints", "_nonzeros", "_ordering"


class Factorization(Judged, Prepared):
    """Stands in for its matrix in any call, which then skips the factoring. It holds its own copy of the matrix.

    Attributes
    ----------
    logdet : float
        The natural logarithm of the determinant.
    error_bound : float
        A probable bound on the absolute error of `logdet`. It may be measured only when it is first read.
    shape : tuple of int
    gram : bool
        Whether the matrix is BᵀB.
    seconds : float
    constraints : SciPy sparse array, or None
        As in `InverseResult`. Every call on the factorisation applies them.
    """

    logdet: float
    shape: tuple[int, int]
    gram: bool
    seconds: float
    status, cause, factored = CONVERGED, "", True  # else there is none
    _nonzeros: int
    _ordering: str
    _bound: Callable[[], float]

    @classmethod
    def _of(cls, query: Any, answer: Answer[float], ending: Ending) -> Self | None:
        state, problem = ending.state, query.problem
        if not (ending.converged and isinstance(state, Determines)):
            return None
        made = cls()
        made._problem = problem.kept(ending.sensitivity)
        made._state = state.kept(made._problem, query.context)
        made.shape, made.gram, made.constraints = (problem.n, problem.n), problem.gram, ending.constraints
        made.logdet, made._bound = answer.value, answer.tighter_bound or partial(float, answer.bound)
        made.seconds, (made._nonzeros, made._ordering) = ending.seconds, state.factor_summary(query.context)
        return made

    @property
    def _source(self) -> Any:
        """The array that it stands in for."""
        return self._problem.matrix.source

    @cached_property
    @within_memory
    def error_bound(self) -> float:
        return self._bound()

    def to_pandas(self) -> Any:
        """`logdet` and its `error_bound`, as a Series."""
        return pandas().Series({"logdet": self.logdet, "error_bound": self.error_bound})

    @once
    def _template(self, runner: Runner) -> Template:
        """What `like=` takes from this factorisation."""
        matrix, inherited = self._problem.matrix, self._problem.matrix.template
        analysis: Any = self._state and self._state.analysis_to_reuse()
        if analysis and inherited and inherited.analysis is analysis:
            return inherited
        if analysis and not analysis.uses_blas:
            return Template.of(analysis.pattern, analysis)
        if inherited:
            return Template(analysis, inherited.pattern)
        if not sp.issparse(matrix.source):
            return Template(analysis, None)
        everything = np.arange(matrix.n)
        pattern = matrix.pattern(runner).mirrored().joined(Pattern.at(everything, everything, matrix.n))
        return Template.of(pattern) if analysis else Template(None, pattern)

    def _plain(self) -> Plain:
        whole = super()._plain()
        return {name: whole[name] for name in (*_STORED, "_remarks") if name in whole} | {
            "error_bound": self.error_bound
        }

    def _summary(self) -> dict[str, str]:
        return {
            "matrix": f"{'B.T @ B' if self.gram else 'A'}, of order {self.shape[0]}, factored in {self.seconds:.3g} s",
            "factor": f"{self._nonzeros} numbers, {format_bytes(8 * self._nonzeros)}; ordering: {self._ordering}",
            "logdet": f"{self.logdet:.16g}",
            "error bound": f"{self.error_bound:.2e}, absolute",
        } | self._last_rows()
