"""Ground the matrix so that it is definite, choose a solver for that, and find the null space if asked to."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from dmincos.bounds.probing import FEW
from dmincos.bounds.refinement import Refinement
from dmincos.errors import INDEFINITE, InputError
from dmincos.factors.base import Analysis
from dmincos.kernels.arrays import power_of_two, unit_columns
from dmincos.operators.precision import FLOAT64, Perturbation
from dmincos.problem.posed import Problem
from dmincos.solvers.base import Request
from dmincos.solvers.columns import CONTRACTION, ColumnSolver
from dmincos.solvers.constrained import grounding
from dmincos.solvers.constrained.arrow import Arrow
from dmincos.solvers.constrained.components import Components, components_of
from dmincos.solvers.constrained.definite import Grounding, grounded_problem
from dmincos.solvers.constrained.dependences import largest_image, refined_on_rows, without_noise
from dmincos.solvers.constrained.diagnosis import (
    despite_constraints,
    near_dependence,
    only_if_semidefinite,
    unclear_null_space,
)
from dmincos.solvers.constrained.low_rank import refined_to
from dmincos.solvers.constrained.packing import wide_seconds
from dmincos.solvers.constrained.projection import Projection, projection_for, units_for, why_not_projected
from dmincos.solvers.constrained.rounded import Gap, rounded_null_space
from dmincos.solvers.constrained.state import definite_state, wrapped
from dmincos.solvers.constrained.subspace import known_subspace, without_redundant
from dmincos.solvers.diagnosis import indefinite_diagonal
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.sensitivity import perturbation_of
from dmincos.solvers.states import Failed, HasFactor, Inverts, Solves, State
from dmincos.steps import ROUNDOFF

_NOISE = 1e-25  # of a null vector's grounded entry, below which an entry is only rounding
_NULL_VECTOR_ERROR = 1e-26  # so that it is below the noise
_STRAY = 1e-6  # likewise, from which an entry on the border shows that a null vector does not keep to its set
# Someone who asks for a null space expects one, so it may lie further from zero than a warning needs.
_FLOAT64_MARGIN = 10
_MOST_OPERATIONS = 1e11  # to make a basis of weak directions orthonormal


class Search:
    """A guess comes first, which is right for Laplacians and for most given rows. A factor shows what it missed."""

    inner: State  # for the matrix with the `diagonal_shift` so far

    def __init__(self, request: Request) -> None:
        self.request, self.problem, self.context = request, request.problem, request.context
        self.subject = request.subject()
        self.matrix = self.problem.matrix.formed_with_any_rows(self.context.runner.driver_memory() / 8)
        self.wants_null_space = isinstance(self.problem.constraints, str)
        self.diagonal_shift, self.sets = np.zeros(self.problem.n), components_of(self.matrix)
        self.projection: Projection | None = None
        self.gap: Gap | None = None
        self.is_clear = True  # the null space, of the other eigenvalues

    @property
    def components(self) -> np.ndarray:
        return self.sets.whole

    def state(self) -> State | None:
        """The constrained state, or a failed one; or None if the matrix turns out to have no null space."""
        problem = self.problem
        if fault := indefinite_diagonal(self.matrix, self.subject):
            return self._refused(fault) if self.wants_null_space else self._projected(problem.constraints, fault)
        if isinstance(kept := self.request.kept, HasFactor) and not self.wants_null_space:  # it is definite as it is
            self.inner = definite_state(self.request, Problem(problem.matrix), kept)
            if not self._would_cancel():
                return self._finished(without_redundant(problem.constraints, self._units(), self.sets))
        return self._on_null_space() if self.wants_null_space else self._on_rows(problem.constraints)

    def _would_cancel(self) -> bool:
        """Whether the variances of the factor at hand are too large and rough to subtract from.

        A tiny ridge makes them so. Grounding and factoring again is then far quicker than solving for each.
        """
        need = self.request.need
        may_subtract = need.work.selects or need.work.is_kept or Inverts in need.abilities or len(self.sets.border)
        if not (may_subtract and isinstance(self.inner, HasFactor)):
            return False
        by = self.inner.column_solver(CONTRACTION, self.context).sensitivity
        return by.last_digits * by.norm * max(by.norm / self.problem.n, 1) > self.context.rtol

    def _on_rows(self, rows: sp.csr_array) -> State:
        """The state for these constraints."""
        matrix, units = self.matrix, self._units()
        is_level, _ = grounding.level_components(matrix, self.components, 0.0)
        unknowns = grounding.heaviest(matrix, self.components, is_level)
        rows = without_redundant(rows, units, self.sets)
        self._ground(np.union1d(unknowns, grounding.suggested_by(rows, units, self.sets, unknowns)))
        if not isinstance(self.inner, HasFactor):
            return self._projected(rows, fault) if (fault := self._indefinite_by_iterating()) else self._finished(rows)
        level = grounding.rounding_level(self.inner.factored_matrix)
        found = self._weakness(grounding.WEAK * level, rows.shape[0])
        self.is_clear = found.zero <= level and found.is_clear(level)
        if found.is_indefinite and not self.problem.gram:
            return self._projected(rows, None)
        self._ground_more(found.unknowns)
        return self._steadied(rows, found)

    def _weakness(self, limit: float, most: float) -> grounding.Weakness:
        """The weak directions of the factor at hand. With a border, those of the inner sets are grounded first."""
        inner = grounding.Weakness(np.zeros(0, np.int64))
        if len(self.sets.border):
            inner = self._on_factor(grounding.inner_weakness, self.sets, limit, most)
            self._ground_more(inner.unknowns)
        rest = self._on_factor(grounding.weakness, self.sets, limit, most)
        return rest._replace(unknowns=np.append(inner.unknowns, rest.unknowns), zero=max(inner.zero, rest.zero))

    def _indefinite_by_iterating(self) -> Obstacle | None:
        """What the iterative solver finds against a dense matrix that projecting might mend."""
        if self.problem.gram or not self.matrix.is_dense:
            return None
        fault = self.inner.obstacle
        if not fault.name and isinstance(self.inner, Solves):
            quiet = self.context.with_own_options(self.context.options)
            fault = self.inner.column_solver(CONTRACTION, quiet).obstacle()
        return fault if fault.name == INDEFINITE else None

    def _projected(self, rows: sp.csr_array, fault: Obstacle | None) -> State:
        """The state for a matrix that is not semidefinite. Without a `fault`, the factor at hand will show it."""
        if why := why_not_projected(self.matrix, self.problem.matrix.source, self.context):
            if fault is None:
                assert isinstance(self.inner, Solves)
                fault = self.inner.column_solver(CONTRACTION, self.context).obstacle()
            if fault.name != INDEFINITE:  # but singular, to the precision of its data
                return self._finished(rows)
            return self._refused(only_if_semidefinite(fault, why))
        vars(self).pop("inner", None)  # so that two factors are never held at once
        s = units_for(self.matrix)
        rows = without_redundant(rows, s, self.sets)
        self.projection = projection_for(self.matrix, known_subspace(rows, s, self.sets), s)
        self.matrix, self.diagonal_shift = self.projection.of(self.matrix), np.zeros(self.problem.n)
        self.sets = components_of(self.matrix)
        self._ground(np.zeros(0, np.int64))
        return self._finished(rows)

    def _on_null_space(self) -> State | None:
        """The state for the null vectors that are exact; or, if the data's rounding may hide more, for all of them."""
        matrix, perturbation = self.matrix, perturbation_of(self.problem, self.matrix, self.context)
        is_level, excused = grounding.level_components(
            matrix, self.components, perturbation.shift * (not self.problem.gram)
        )
        unknowns = grounding.heaviest(matrix, self.components, is_level)
        if not (len(unknowns) or self._can_factor()):
            raise InputError(
                "the iterative solver cannot find a null space, unless the rows sum to zero. Pass the null vectors as "
                "constraints" + self.subject.or_factor()
            )
        guessed = np.setdiff1d(
            grounding.guessed_in_sets(matrix, self.sets) if self._can_factor() else unknowns, unknowns
        )
        self._ground(np.append(unknowns, guessed), by_factor=bool(len(guessed)))
        if perturbation.shift and not (len(unknowns) or isinstance(self.inner, HasFactor)):
            self._ground(unknowns, by_factor=True)
        found, fault = grounding.Weakness(unknowns[:0]), None
        if isinstance(self.inner, HasFactor):
            level = grounding.rounding_level(self.inner.factored_matrix)
            found = self._weakness(level, math.inf)
            found = found._replace(unknowns=np.append(guessed, found.unknowns))
            if not found.is_clear(level):
                fault = unclear_null_space(self.subject, found.least, FLOAT64.words, found.sizes)
            ceiling = perturbation.shift * (_FLOAT64_MARGIN if perturbation.is_float64 else 1)
            if ceiling and (fault or found.is_indefinite or found.least < ceiling):
                exact = len(unknowns) + len(found.unknowns) if not (fault or found.is_indefinite) else 0
                if (rows := self._rounded_null_space(is_level, perturbation, ceiling, exact)) is not None:
                    del self.inner
                    self.diagonal_shift[:] = 0
                    return self._on_rows(rows)
            if fault:
                return self._refused(fault)
            self._ground_more(found.unknowns)
        if excused and not self.gap:
            self.gap = Gap(len(unknowns), excused, max(excused, found.least if math.isfinite(found.least) else 0))
        if isinstance(rows := self._null_space(is_level, found.unknowns, perturbation), Obstacle):
            return self._refused(rows)
        return self._steadied(rows, found) if rows.shape[0] else None

    def _rounded_null_space(
        self, is_level: np.ndarray, perturbation: Perturbation, ceiling: float, exact: int
    ) -> sp.csr_array | None:
        """Rows for the eigenvalues up to the ceiling, if a wide gap ends them and the `exact` ones are fewer."""
        matrix, is_empty = self.matrix, self.matrix.diagonal == 0
        # The signs of many rounded zeros are never all positive, so a definite matrix needs no wide search.
        most = FEW if exact else max(FEW, math.sqrt(_MOST_OPERATIONS / matrix.n) / 4)
        found = self._on_factor(rounded_null_space, self.diagonal_shift * ~is_empty, self.components, ceiling, most)
        if not found:
            return None
        excused = found.rows.power(2) @ np.broadcast_to(ceiling * perturbation.shares, matrix.n)
        if self.problem.gram and (found.eigenvalues > 2 * excused + grounding.rounding_level(matrix)).any():
            return None  # it lies on columns of B that are more precise than that
        count = found.gap.nullity + int(is_empty.sum())
        if count >= exact and found.gap.zero > grounding.rounding_level(matrix):
            self.gap = found.gap._replace(nullity=count)
        if count <= exact:
            return None
        # A constant stands in for a level component's only null vector.
        is_constant = is_level & (np.bincount(found.components, minlength=len(is_level)) <= 1)
        rows = found.rows[~is_constant[found.components]]
        if self.problem.gram:
            rows = without_noise(rows, np.ones(matrix.n), math.sqrt(found.gap.zero / found.gap.following))
        scale = self.inner.measured_matrix().s
        return sp.vstack([self._constants(is_constant), sp.csr_array(rows.multiply(scale))], format="csr")

    def _steadied(self, rows: sp.csr_array, found: grounding.Weakness) -> State:
        """The finished state, with more unknowns grounded if G is so ill-conditioned that its inverse is rough."""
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

    def _ground(self, unknowns: np.ndarray, *, by_factor: bool = False, analysis: Analysis | None = None) -> None:
        """Ground these unknowns too, and prepare a solver for that matrix."""
        self.diagonal_shift[unknowns] = self._amounts()[unknowns]
        shift, is_projected = self.diagonal_shift.copy(), bool(self.projection)
        grounded = grounded_problem(self.problem, self.matrix, shift, is_projected=is_projected)
        self.inner = definite_state(self.request, grounded, by_factor=by_factor, analysis=analysis)
        if self.inner.obstacle.name and not by_factor and self._can_factor():
            # A pilot has met a null vector, and a factor can find them all.
            self.inner = definite_state(self.request, grounded, by_factor=True)

    def _ground_more(self, unknowns: np.ndarray) -> None:
        if not self.diagonal_shift[unknowns].all():
            analysis = self.inner.analysis_to_reuse()
            del self.inner  # so that two factors are never held at once
            self._ground(unknowns, by_factor=True, analysis=analysis)

    def _constants(self, is_level: np.ndarray) -> sp.csr_array:
        """A row of ones for each of those components."""
        members = np.flatnonzero(is_level[self.components])
        numbers = (np.cumsum(is_level) - 1)[self.components[members]]
        return sp.csr_array((np.ones(len(members)), (numbers, members)), (int(is_level.sum()), self.problem.n))

    def _null_space(
        self, is_level: np.ndarray, found: np.ndarray, perturbation: Perturbation
    ) -> sp.csr_array | Obstacle:
        """The null vectors: the constant on each level component, and one for each unknown that the search grounded."""
        inner, rows = self.inner, self._constants(is_level)
        is_unchecked = len(found) or not is_level.any()  # else the constrained state will check it
        if is_unchecked and isinstance(inner, Solves):
            solver = inner.column_solver(CONTRACTION, self.context)
            if not solver.is_certified:
                return despite_constraints(solver.obstacle(), self.problem, factored=inner.factored, is_projected=False)
        if len(found):
            rows = sp.vstack([rows, self._null_vectors(solver, found, self.sets)], format="csr")
        if not (self.problem.gram and rows.shape[0]):
            return rows
        s = self._units()
        image, sizes = largest_image(self.problem.design, self.context.runner, rows, s, self.sets, perturbation)
        if sizes is not None:
            return near_dependence(self.subject, sizes)
        return without_noise(rows, s, max(image, ROUNDOFF) * math.sqrt(solver.sensitivity.norm)) if len(found) else rows

    def _null_vectors(self, solver: ColumnSolver, found: np.ndarray, sets: Components) -> sp.csr_array:
        """Null vectors that are each 1 at one of those grounded unknowns, and 0 at the others."""
        s = solver.matrix.s
        units = unit_columns(len(s), found, self.diagonal_shift[found] * s[found]).T
        units, arrow = Arrow.of(units, sets := sets.for_rows(units))
        refinement = Refinement(solver.matrix, solver.applied, v := arrow.packed(units), solver.applied(v), 0)
        vectors = refined_to(refinement, solver.sensitivity.norm, _NULL_VECTOR_ERROR).x.rounded()
        if self.problem.gram and solver.matrix.noise(2) >= solver.matrix.entry_error > 0:  # it has no rows of B
            vectors = refined_on_rows(self.problem.design, self.context.runner, solver, self.diagonal_shift, v, vectors)
        if (abs(vectors[sets.border, : arrow.local.width]) > _STRAY * s[sets.border, None]).any():
            return self._null_vectors(solver, found, Components.without_border(sets.whole))
        vectors[abs(vectors / s[:, None]) < _NOISE] = 0
        rows = sp.csr_array(arrow.unpacked(vectors, arrow.local.of_unknown).T)
        rows.eliminate_zeros()
        return sp.diags_array(1 / s[units.indices], format="csr") @ rows

    def _finished(self, rows: sp.csr_array) -> State:
        grounded = self.inner.problem
        subspace = known_subspace(rows, grounded.matrix.operator.s, self.sets)
        width, advice = subspace.arrow.width, "Use fewer, or remove unknowns instead"
        seconds = wide_seconds(self.problem.n, width)
        self.context.limits.warn_if_long(seconds, f"imposing {width} constraints on one connected set", advice)
        gap = self.gap.words() if self.gap else ""
        shift = self.diagonal_shift
        found = Grounding(grounded, shift, rows, subspace, self.projection, gap, self.is_clear)
        return wrapped(self.request, found, self.inner)
