"""Ground the matrix so that it is definite, choose a solver for that, and find the null space if asked to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.refinement import Refinement
from dmincos.errors import InputError
from dmincos.kernels.arrays import power_of_two, squares, unit_columns
from dmincos.kernels.precise.fitting import weighted
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Request
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.constrained import grounding
from dmincos.solvers.constrained.diagnosis import despite_constraints, near_dependence, unclear_null_space
from dmincos.solvers.constrained.low_rank import refined_to
from dmincos.solvers.constrained.packing import Packing, row_norms
from dmincos.solvers.constrained.state import Grounding, definite_state, grounded_problem, wrapped
from dmincos.solvers.constrained.subspace import known_subspace, without_redundant
from dmincos.solvers.diagnosis import data_precision, indefinite_diagonal
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.states import Failed, HasFactor, Solves, State

_NOISE = 1e-25  # of a null vector's grounded entry, below which an entry is only rounding
_NULL_VECTOR_ERROR = 1e-26  # so that it is below the noise
_DEPENDENT = 1e-12  # the most that ‖B·v‖ may be for a null vector, with B's columns at unit length


def _image_squares(tall: Any, y: np.ndarray, roots: np.ndarray | None, block: np.ndarray) -> tuple[np.ndarray]:
    return (squares(weighted(tall @ block, roots)),)


class Search:
    """A guess comes first, which is right for Laplacians and for most given rows. A factor shows what it missed."""

    inner: State  # for the matrix with the `diagonal_shift` so far

    def __init__(self, request: Request) -> None:
        self.request, self.problem, self.context = request, request.problem, request.context
        self.subject = request.subject()
        self.matrix = self.problem.matrix.formed_with_any_rows(self.context.runner.driver_memory() / 8)
        self.wants_null_space = isinstance(self.problem.constraints, str)
        self.diagonal_shift = np.zeros(self.problem.n)

    def state(self) -> State | None:
        """The constrained state, or a failed one; or None if the matrix turns out to have no null space."""
        problem, matrix = self.problem, self.matrix
        if fault := indefinite_diagonal(matrix, self.subject):
            return self._refused(fault)
        self.components = grounding.components_of(matrix)
        if isinstance(kept := self.request.kept, HasFactor):  # the matrix is definite as it is
            self.inner = definite_state(self.request, Problem(problem.matrix), kept)
            return self._finished(problem.constraints)
        may_be_coarse = self.wants_null_space and not problem.gram
        is_level = grounding.level_components(matrix, self.components, may_be_coarse=may_be_coarse)
        unknowns = grounding.heaviest(matrix, self.components, is_level)
        if not self.wants_null_space:
            rows = without_redundant(problem.constraints, self._units(), self.components)
            unknowns = np.union1d(unknowns, grounding.suggested_by(rows, self._units(), self.components, unknowns))
        elif not (len(unknowns) or self._can_factor()):
            raise InputError(
                "the iterative solver cannot find a null space, unless the rows sum to zero. Use a factor, which needs "
                "the matrix's entries, or pass the null vectors as constraints"
            )
        self._ground(unknowns)
        found = grounding.Weakness(unknowns[:0])
        if isinstance(self.inner, HasFactor):
            level = grounding.rounding_level(self.inner.factored_matrix)
            limits = (level, math.inf) if self.wants_null_space else (grounding.WEAK * level, rows.shape[0])
            found = self._on_factor(grounding.weakness, self.components, *limits)
            if self.wants_null_space and (fault := self._doubt(found, level, len(unknowns))):
                return self._refused(fault)
            self._ground_more(found.unknowns)
        if self.wants_null_space:
            if isinstance(rows := self._null_space(is_level, found.unknowns), Obstacle):
                return self._refused(rows)
            if not rows.shape[0]:
                return None
        if isinstance(self.inner, HasFactor):
            least = self._on_factor(grounding.least_eigenvalue) if len(found.unknowns) else found.least
            if grounding.is_rough(self.inner.factored_matrix, least):
                self._ground_more(self._on_factor(grounding.steadying, self.components))
        return self._finished(rows)

    def _on_factor(self, function: Callable[..., Any], *arguments: Any) -> Any:
        assert isinstance(self.inner, HasFactor)
        return self.inner.on_factor(function, *arguments, context=self.context)

    def _refused(self, obstacle: Obstacle) -> State:
        return Failed(problem=self.problem, obstacle=obstacle, tried_factor=self.context.options.factor is not False)

    def _can_factor(self) -> bool:
        return self.context.options.factor is not False and self.matrix.has_entries

    def _amounts(self) -> np.ndarray:
        """What grounding adds to each unknown: its diagonal entry, or for an empty row the size that is usual."""
        diagonal = self.matrix.diagonal  # doubling rounds nothing
        if self.matrix.has_positive_diagonal:
            return diagonal
        usual = power_of_two(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1
        return np.where(diagonal > 0, diagonal, usual)

    def _units(self) -> np.ndarray:
        return self.matrix.s if self.matrix.has_positive_diagonal else power_of_two(self._amounts() ** -0.5)

    def _ground(self, unknowns: np.ndarray, *, by_factor: bool = False) -> None:
        """Ground these unknowns too, and prepare a solver for that matrix."""
        self.diagonal_shift[unknowns] = self._amounts()[unknowns]
        grounded = grounded_problem(self.problem, self.matrix, self.diagonal_shift.copy())
        self.inner = definite_state(self.request, grounded, by_factor=by_factor)
        if self.inner.obstacle.name and not by_factor and self._can_factor():
            # A pilot has met a null vector, and a factor can find them all.
            self.inner = definite_state(self.request, grounded, by_factor=True)

    def _ground_more(self, unknowns: np.ndarray) -> None:
        if len(unknowns):
            del self.inner  # so that two factors are never held at once
            self._ground(unknowns, by_factor=True)

    def _doubt(self, found: grounding.Weakness, level: float, known: int) -> Obstacle | None:
        """The fault, if an eigenvalue may or may not be zero. `known` null vectors were guessed beforehand."""
        if not found.is_clear(level):
            return unclear_null_space(self.subject, found.least, "working precision", found.sizes)
        if known or len(found.unknowns) or self.problem.gram or not math.isfinite(found.least):
            return None
        coarse, precision = data_precision(self.matrix)
        least = found.least
        if least < coarse and found.sizes is None:  # in a large matrix, that figure is far too low
            least = self._on_factor(grounding.least_eigenvalue, 8)
        return unclear_null_space(self.subject, least, precision, None) if least < coarse else None

    def _null_space(self, is_level: np.ndarray, found: np.ndarray) -> sp.csr_array | Obstacle:
        """The null vectors: the constant on each level component, and one for each unknown that the search grounded."""
        inner, n, members = self.inner, self.problem.n, np.flatnonzero(is_level[self.components])
        numbers = (np.cumsum(is_level) - 1)[self.components[members]]
        rows, doubt = sp.csr_array((np.ones(len(members)), (numbers, members)), (int(is_level.sum()), n)), 0.0
        is_unchecked = len(found) or not len(members)  # else the constrained state will check it
        if is_unchecked and isinstance(inner, Solves):
            solver = inner.column_solver(CONTRACTION, self.context)
            if not solver.is_certified:
                return despite_constraints(solver.obstacle(), factored=inner.factored, wants_null_space=True)
        if len(found):
            rows = sp.vstack([rows, self._null_vectors(solver, found)], format="csr")
            doubt = solver.matrix.noise(2) * math.sqrt(solver.sensitivity.norm)
        return (self.problem.gram and rows.shape[0] and self._near_dependence(rows, doubt)) or rows

    def _null_vectors(self, solver: ColumnSolver, found: np.ndarray) -> sp.csr_array:
        """Null vectors that are each 1 at one of those grounded unknowns, and 0 at the others."""
        s = solver.matrix.s
        units = unit_columns(len(s), found, self.diagonal_shift[found] * s[found]).T
        packing = Packing(units, self.components)
        refinement = Refinement(solver.matrix, solver.applied, v := packing.packed(units), solver.applied(v), 0)
        vectors = refined_to(refinement, solver.sensitivity.norm, _NULL_VECTOR_ERROR).x.rounded()
        vectors[abs(vectors / s[:, None]) < _NOISE] = 0
        rows = sp.csr_array(packing.unpacked(vectors, packing.of_unknown).T)
        rows.eliminate_zeros()
        return sp.diags_array(1 / s[found], format="csr") @ rows

    def _near_dependence(self, rows: sp.csr_array, doubt: float) -> Obstacle | None:
        """The fault, if B itself does not confirm each null vector. BᵀB has only half of B's digits."""
        design, s = self.problem.design, self._units()
        rows = sp.csr_array(rows / row_norms(sp.csr_array(rows / s))[:, None])
        block = Packing(rows, self.components).packed(rows)
        (images,) = design.reduce(self.context.runner, _image_squares, block)
        images = np.sqrt(images + design.ridge * squares(block))
        if images.max() <= _DEPENDENT + doubt + 2 * design.distortion.columns:
            return None
        return near_dependence(self.subject, abs(block[:, np.argmax(images)] / s))

    def _finished(self, rows: sp.csr_array) -> State:
        grounded = self.inner.problem
        rows = without_redundant(rows, s := grounded.matrix.operator.s, self.components)
        subspace = known_subspace(rows, s, self.components)
        return wrapped(
            self.request, Grounding(grounded, self.diagonal_shift, self.components, rows, subspace), self.inner
        )
