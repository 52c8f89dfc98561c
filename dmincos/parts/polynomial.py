"""A polynomial in A, as a matrix-free preconditioner."""

from __future__ import annotations

from typing import NamedTuple

from dmincos.errors import require_integer
from dmincos.operators.system import DiagonalSystem
from dmincos.parts.base import Part
from dmincos.planners import polynomial
from dmincos.planners.costs import Work
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.answers import Answer
from dmincos.routes.base import Approximates, Route
from dmincos.routes.choosing import Need
from dmincos.steps import Program, Round

_GUARD_WEIGHTS = (0, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)


class Positive(NamedTuple):
    """The program's polynomial is positive from 0 to `spectral_bound`."""

    system: DiagonalSystem
    program: Program
    spectral_bound: float


class Polynomial(Part[Positive | None]):
    def __init__(self, problem: Problem, options: Options, degree: int) -> None:
        super().__init__(problem, options)
        require_integer("degree", degree, 0)
        self.degree = degree

    @property
    def need(self) -> Need:
        return Need(Work(0, 1, 1), Approximates)

    def answer(self, route: Route) -> Answer[Positive | None]:
        if not isinstance(route, Approximates):
            return Answer(None)
        system = route.matrix.system(self.options.scaling)
        return self._fitted(system, system.matrix.norm_bound(system.m), _GUARD_WEIGHTS)

    def _fitted(self, system: DiagonalSystem, bound: float, weights: tuple[float, ...]) -> Answer[Positive | None]:
        """A polynomial that is not positive is fitted again, with more weight on the whole range."""
        driver = polynomial.fitted_polynomial(system, self.degree, bound, weights[0], self.options.seed)
        if driver.fault:
            return Answer(None, obstacle=Obstacle.met_by(driver))
        program = (Round(tuple(driver.steps[1:])),)
        if polynomial.is_safely_positive(program, bound):
            return Answer(Positive(system, program, bound), 0, 0, True, numbers=(bound,))
        return Answer(None, again=(lambda _: self._fitted(system, bound, weights[1:])) if weights[1:] else None)
