"""What `factorize` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from dmincos import interrupts
from dmincos.caching import cached_property
from dmincos.errors import format_bytes
from dmincos.factors.pattern import Pattern
from dmincos.pickles import Stamped, State
from dmincos.planners.costs import loop_seconds
from dmincos.problem.matrix import Template
from dmincos.problem.posing import Posed
from dmincos.results.finish import CONVERGED, Ending, Judged
from dmincos.results.labelling import pandas
from dmincos.results.states import definite_part, problem_from, state_of
from dmincos.results.summaries import constraints_row
from dmincos.routes.answers import Answer
from dmincos.routes.factor import KeptFactor
from dmincos.routes.weighing import QUICK_FACTORING
from dmincos.schedules.pieces.factor import PiecewiseSystem

_QUICK_ENTRIES = 10**7  # beyond which checking them takes no time beside factoring


class Factorization(Judged, Posed, Stamped):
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
    def _of(cls, part: Any, answer: Answer[float], ending: Ending) -> Self | None:
        if not ending.converged:
            return None
        made, n, kept = cls(), part.problem.n, ending.route.kept()
        made._problem, made.shape, made.gram = part.problem.detached(kept), (n, n), part.problem.gram
        made.logdet, made._bound, made.seconds = (
            answer.value,
            answer.sharper or partial(float, answer.bound),
            ending.seconds,
        )
        made._nonzeros, made._ordering = n * (n + 1) // 2, "none; taken from B itself"
        made.constraints = ending.constraints
        if isinstance(kept := definite_part(made._problem).kept, KeptFactor):
            made._nonzeros, made._ordering = kept.system.factor.nonzeros, kept.system.analysis.ordering
            if isinstance(kept.system, PiecewiseSystem) and (count := len(kept.system.factor.cut.segments)) > 1:
                made._ordering += f"; in {count} pieces"
        return made

    @cached_property
    def error_bound(self) -> float:
        return self._bound()

    def to_pandas(self) -> Any:
        """`logdet` and its `error_bound`, as a Series."""
        return pandas().Series({"logdet": self.logdet, "error_bound": self.error_bound})

    @cached_property
    def _template(self) -> Template:  # type: ignore[override]
        problem, kept = self._problem, definite_part(self._problem).kept
        analysis: Any = kept.system.analysis if isinstance(kept, KeptFactor) else None
        if analysis and not analysis.uses_blas:
            if problem.template and problem.template.analysis is analysis:
                return problem.template
            analysis = interrupts.aside(analysis.factoring_seconds > QUICK_FACTORING, analysis.refined, loop_seconds)
            is_quick = not problem.gram and analysis.pattern.size < _QUICK_ENTRIES
            return Template(analysis, analysis.pattern, analysis.pattern.mirror() if is_quick else None)
        if problem.template:
            return Template(analysis, problem.template.pattern)
        if not sp.issparse(problem.source):
            return Template(analysis, None)
        everything = np.arange(problem.n)
        return Template(analysis, problem.pattern().mirrored().joined(Pattern.at(everything, everything, problem.n)))

    def _state(self) -> State:
        state = {
            name: value for name, value in vars(self).items() if name not in ("_bound", "_template", "_axes", "labels")
        }
        return state | {"error_bound": self.error_bound, "_problem": state_of(self._problem)}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        problem = problem_from(state["_problem"])
        return super()._from_state(state | {"_problem": problem, "_axes": (problem.labels.shown.shown(), None)})

    def _summary(self) -> dict[str, str]:
        return {
            "matrix": f"{'BᵀB' if self.gram else 'A'}, of order {self.shape[0]}, factored in {self.seconds:.3g} s",
            "factor": f"{self._nonzeros} numbers, {format_bytes(8 * self._nonzeros)}; ordering: {self._ordering}",
            "logdet": f"{self.logdet:.16g}",
            "error bound": f"{self.error_bound:.2e}, absolute",
        } | constraints_row(self.constraints)
