"""What a factorisation and a fit have in common: a problem, with the state that spares later work on it."""

from __future__ import annotations

from typing import Self

from dmincos.pickles import Plain, Stamped
from dmincos.problem.pickling import plain_problem, restored_problem
from dmincos.problem.posed import Problem
from dmincos.solvers.registry import restored_state
from dmincos.solvers.states import State


class Prepared(Stamped):
    _problem: Problem
    _state: State | None

    def _plain(self) -> Plain:
        return vars(self) | {"_problem": plain_problem(self._problem), "_state": self._state and self._state.plain()}

    @classmethod
    def _from_plain(cls, plain: Plain) -> Self:
        problem = restored_problem(plain["_problem"])
        own = {"_problem": problem, "_state": restored_state(plain["_state"], problem)}
        return super()._from_plain(plain | own | {"_axes": (problem.labels.shown.shown(), None)})
