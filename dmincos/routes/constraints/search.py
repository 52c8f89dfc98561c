"""The route for a problem with constraints: ground its matrix, choose for that, and find the null space if asked to."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.low_rank import correct_to
from dmincos.bounds.refining import Refinement
from dmincos.errors import InputError
from dmincos.kernels.arrays import power_of_two, squares, unit_columns
from dmincos.kernels.precise.fitting import weighted
from dmincos.operators.packing import Packing, row_norms
from dmincos.operators.subspace import Subspace, known_subspace, without_redundant
from dmincos.planners import diagnosis, grounding
from dmincos.planners.plans import Obstacle
from dmincos.problem.matrix import Problem
from dmincos.problem.options import Options
from dmincos.routes.base import NoRoute, Route, Solves
from dmincos.routes.constraints.route import ConstrainedRoute, Grounding, with_constraints
from dmincos.routes.factor import CholeskyRoute, KeptFactor
from dmincos.routes.solving import CONTRACTION, Solver

# The route for a definite matrix: for the call's own need, or else only to solve with.
Choose = Callable[[Problem, Options, bool], Route]

_NOISE = 1e-25  # of a null vector's grounded entry
_DEPENDENT = 1e-12  # the most that ‖B·v‖ may be for a null vector, with B's columns at unit length


def constrained_route(problem: Problem, options: Options, choose: Choose, is_whole: bool) -> Route | None:
    """Nothing if there turn out to be no constraints. The problem is given the rows that are used."""
    route = _route(problem, options, choose)
    if is_whole and isinstance(route, ConstrainedRoute) and not route.prepared():  # before anything is written
        return NoRoute(problem, options, route.obstacle, route.factored)
    return route


def _route(problem: Problem, options: Options, choose: Choose) -> Route | None:
    if options.x0 is not None:
        raise InputError("x0 cannot be combined with constraints: the steps run on another matrix, which is definite")
    if isinstance(kept := problem.kept, Grounding):
        kept = dataclasses.replace(kept, problem=problem.sibling(kept.problem))
        return with_constraints(problem, options, kept, choose(kept.problem, options, True), choose)
    asked = problem.asked_constraints
    is_known_definite = kept is not None  # it was factored without constraints
    needs_none = is_known_definite if isinstance(asked, str) else not asked.nnz
    if needs_none:
        problem.constraints = sp.csr_array((0, problem.n))
        return None
    return _Search(problem, options, choose).route()


def restored_grounding(problem: Problem, lift: np.ndarray, factor: Callable[[Any], KeptFactor] | None) -> Grounding:
    """For a problem from a pickle, with its constraints. `factor` restores the grounded matrix's."""
    here = copy.copy(problem)  # which alone learns where it runs now
    grounded = here.grounded(matrix := here.to_be_grounded(), lift)
    components = grounding.components_of(matrix)
    subspace = Subspace(problem.constraints, grounded.matrix.s, components)
    return Grounding(grounded.detached(factor(grounded.matrix) if factor else None), lift, components, subspace)


def _image_squares(tall: Any, y: np.ndarray, roots: np.ndarray | None, block: np.ndarray) -> tuple[np.ndarray]:
    return (squares(weighted(tall @ block, roots)),)


class _Search:
    """A guess comes first, which is right for Laplacians and for most given rows. A factor shows what it missed."""

    inner: Route  # for the matrix with the `lift` so far

    def __init__(self, problem: Problem, options: Options, choose: Choose) -> None:
        self.problem, self.options, self.choose = problem, options, choose
        self.subject, self.matrix = diagnosis.Subject.of(problem, options), problem.to_be_grounded()
        self.wants_null_space, self.lift = isinstance(problem.asked_constraints, str), np.zeros(problem.n)

    def route(self) -> Route | None:
        problem, matrix = self.problem, self.matrix
        if fault := diagnosis.indefinite_diagonal(matrix, self.subject):
            return self._refused(fault)
        self.components = grounding.components_of(matrix)
        if isinstance(problem.kept, KeptFactor):
            self.inner = self.choose(problem.sibling(problem), self.options, True)
            return self._finished(problem.asked_constraints)
        is_level = grounding.level_components(matrix, self.components, self.wants_null_space and not problem.gram)
        unknowns = grounding.heaviest(matrix, self.components, is_level)
        if not self.wants_null_space:
            rows = without_redundant(problem.asked_constraints, self._units(), self.components)
            unknowns = np.union1d(unknowns, grounding.suggested_by(rows, self._units(), self.components, unknowns))
        elif not (len(unknowns) or self._can_factor()):
            raise InputError(
                "the steps cannot find a null space, unless the rows sum to zero. Use a factor, which needs the "
                "matrix's entries, or pass the null vectors as constraints"
            )
        self._ground(unknowns, self.options)
        found = grounding.Weakness(unknowns[:0])
        if isinstance(self.inner, CholeskyRoute):
            level = grounding.rounding_level(self.inner.matrix)
            limits = (level, math.inf) if self.wants_null_space else (grounding.WEAK * level, rows.shape[0])
            found = self.inner.sweep.call(grounding.weakness, self.components, *limits)
            if self.wants_null_space and (fault := self._doubt(self.inner, found, level, len(unknowns))):
                return self._refused(fault)
            self._ground_more(found.unknowns)
        if self.wants_null_space:
            if isinstance(rows := self._null_space(is_level, found.unknowns), Obstacle):
                return self._refused(rows)
            if not rows.shape[0]:
                problem.constraints = rows
                return None
        if isinstance(self.inner, CholeskyRoute) and self._is_rough(self.inner, found):
            self._ground_more(self.inner.sweep.call(grounding.steadying, self.components))
        return self._finished(rows)

    def _is_rough(self, inner: CholeskyRoute, found: grounding.Weakness) -> bool:
        least = inner.sweep.call(grounding.least_eigenvalue) if len(found.unknowns) else found.least
        return bool(grounding.is_rough(inner.matrix, least))

    def _refused(self, obstacle: Obstacle) -> Route:
        return NoRoute(self.problem, self.options, obstacle, self.options.factor is not False)

    def _can_factor(self) -> bool:
        return self.options.factor is not False and self.matrix.has_entries

    def _amounts(self) -> np.ndarray:
        """Doubling rounds nothing. An empty row takes the size that is usual in the others."""
        diagonal = self.matrix.diagonal
        if self.matrix.has_positive_diagonal:
            return diagonal
        return np.where(
            diagonal > 0, diagonal, power_of_two(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1
        )

    def _units(self) -> np.ndarray:
        return self.matrix.s if self.matrix.has_positive_diagonal else power_of_two(self._amounts() ** -0.5)

    def _ground(self, unknowns: np.ndarray, options: Options) -> None:
        """A pilot that meets a null vector gives way to a factor, which can find them all."""
        self.lift[unknowns] = self._amounts()[unknowns]
        self.inner = self.choose(grounded := self.problem.grounded(self.matrix, self.lift.copy()), options, True)
        if isinstance(self.inner, NoRoute) and self._can_factor():
            self.inner = self.choose(grounded, dataclasses.replace(options, factor=True), True)

    def _ground_more(self, unknowns: np.ndarray) -> None:
        if len(unknowns):
            del self.inner  # so that two factors are never held at once
            self._ground(unknowns, dataclasses.replace(self.options, factor=True))

    def _doubt(self, inner: CholeskyRoute, found: grounding.Weakness, level: float, known: int) -> Obstacle | None:
        if not found.is_clear(level):
            return diagnosis.unclear_null_space(self.subject, found.least, "working precision", found.sizes)
        if known or len(found.unknowns) or self.problem.gram or not math.isfinite(found.least):
            return None
        coarse, precision = diagnosis.data_precision(self.matrix)
        least = found.least
        if least < coarse and found.sizes is None:  # in a large matrix, that figure is far too low
            least = inner.sweep.call(grounding.least_eigenvalue, 8)
        return diagnosis.unclear_null_space(self.subject, least, precision, None) if least < coarse else None

    def _null_space(self, is_level: np.ndarray, found: np.ndarray) -> sp.csr_array | Obstacle:
        """A level component has the constant, and each unknown that the search grounded has a vector of its own."""
        inner, n, members = self.inner, self.problem.n, np.flatnonzero(is_level[self.components])
        numbers = (np.cumsum(is_level) - 1)[self.components[members]]
        rows, doubt = sp.csr_array((np.ones(len(members)), (numbers, members)), (int(is_level.sum()), n)), 0.0
        is_unchecked = len(found) or not len(members)  # else the route will check it
        if is_unchecked and isinstance(inner, Solves) and not (solver := inner.solver(CONTRACTION)).is_vouched_for:
            return diagnosis.despite_constraints(solver.obstacle, inner.factored, True)
        if len(found):
            rows = sp.vstack([rows, self._null_vectors(solver, found)], format="csr")
            doubt = solver.matrix.noise(2) * math.sqrt(solver.sensitivity.norm)
        return (self.problem.gram and rows.shape[0] and self._near_dependence(rows, doubt)) or rows

    def _null_vectors(self, solver: Solver, found: np.ndarray) -> sp.csr_array:
        """Each is 1 at its own grounded unknown, and 0 at the others."""
        s = solver.matrix.s
        packing = Packing(units := unit_columns(len(s), found, self.lift[found] * s[found]).T, self.components)
        refined = Refinement(solver.matrix, solver.applied, v := packing.packed(units), solver.applied(v), 0)
        vectors = correct_to(refined, solver.sensitivity.norm, 1e-26).x.rounded()
        vectors[abs(vectors / s[:, None]) < _NOISE] = 0
        rows = sp.csr_array(packing.unpacked(vectors, packing.of_unknown).T)
        rows.eliminate_zeros()
        return sp.diags_array(1 / s[found], format="csr") @ rows

    def _near_dependence(self, rows: sp.csr_array, doubt: float) -> Obstacle | None:
        """BᵀB has half of B's digits, so B itself must confirm each null vector."""
        design, s = self.problem.design, self._units()
        rows = sp.csr_array(rows / row_norms(sp.csr_array(rows / s))[:, None])
        block = Packing(rows, self.components).packed(rows)
        (images,) = design.reduce(self.problem.runner, _image_squares, block)
        images = np.sqrt(images + design.ridge * squares(block))
        if images.max() <= _DEPENDENT + doubt + 2 * design.distortion.columns:
            return None
        return diagnosis.near_dependence(self.subject, abs(block[:, np.argmax(images)] / s))

    def _finished(self, rows: sp.csr_array) -> Route:
        grounded = self.inner.problem
        self.problem.constraints = without_redundant(rows, grounded.matrix.s, self.components)
        subspace = known_subspace(self.problem.constraints, grounded.matrix.s, self.components)
        found = Grounding(copy.copy(grounded), self.lift, self.components, subspace)
        return with_constraints(self.problem, self.options, found, self.inner, self.choose)
