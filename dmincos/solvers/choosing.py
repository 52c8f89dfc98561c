"""The one place where a problem gets its solver, and the next one if that misses."""

from __future__ import annotations

from typing import NamedTuple

from dmincos.context import Context
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Request, Solver
from dmincos.solvers.ranking import able_solvers, prepared
from dmincos.solvers.registry import SOLVERS
from dmincos.solvers.states import State
from dmincos.solvers.work import Need


def _without(solvers: tuple[Solver, ...], name: str) -> tuple[Solver, ...]:
    return tuple(solver for solver in solvers if solver.name != name)


class Choice(NamedTuple):
    state: State
    need: Need
    context: Context
    solvers: tuple[Solver, ...]  # that have not been tried before this one

    def fallback(self) -> Choice | None:
        """The next solver to try, for an answer that this one could not certify."""
        left = _without(self.solvers, self.state.working_solver)
        request = Request(self.state.problem, self.need, self.context, left)
        if self.state.is_provisional:
            return Choice(prepared(request), self.need, self.context, left)
        for solver in able_solvers(request):
            if solver.is_last_resort and (estimate := solver.estimate(request)) and estimate.prepare:
                return Choice(estimate.prepare(), self.need, self.context, _without(left, solver.name))
        return None


def choose(problem: Problem, need: Need, context: Context, kept: State | None = None) -> Choice:
    """Prepare the cheapest solver that can serve, unless the state that an earlier call `kept` can."""
    assert not context.forced_solver or context.forced_solver in (solver.name for solver in SOLVERS)
    return Choice(prepared(Request(problem, need, context, SOLVERS, kept)), need, context, SOLVERS)
