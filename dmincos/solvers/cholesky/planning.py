"""The plan for a factor: one step, and iterative refinement with the same M for as long as probes show a need."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmincos.accuracy import Accuracy
from dmincos.bounds.inverse import Certificate
from dmincos.bounds.probing import probed_norm
from dmincos.kernels.blas_threads import serial_blas
from dmincos.operators.preconditioned import FactorSystem
from dmincos.solvers.cholesky.diagnosis import diagnosed, weakest_direction
from dmincos.solvers.diagnosis import SINGULAR_FROM, Subject
from dmincos.solvers.plans import STEP_LIMIT, Plan, Planner, probes
from dmincos.steps import ROUNDOFF, Round, Step, or_infinite

logger = logging.getLogger("dmincos")

_DROPS_ABOVE = 3000  # unknowns, from which skipping where the inverse has faded saves time
_MOST_ROUNDS = 30  # enough to gain nine digits where each round only halves the error
_LEAST_GAIN = 0.8  # a round that leaves more of the residual than this has met the floor of rounding
_SURELY_REGULAR = 0.1  # a `_singularity` below which the matrix is far from singular
_TIGHTEST_DROP = 1e-6  # the residual that skipped work is sized for, even if the target is looser
_MARGIN = 10  # between the error that probes show and the bound that others will give
_AIM = 0.9  # of the target, which leaves room for the probes' sampling error
_ROOM_FOR_ONE_STEP = 2.5  # the same, as a factor, where only ten probes are used
_AS_GOOD = 1.15  # times the least residual, within which a shorter program is preferred
_HAS_INVERSE = 0.5  # the `Plan.attainable` where probes have shown an inverse, and not how well it can be found
_FIRST_ROUND = Round((Step(length=1.0),))


def _mean_square(block: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", block, block)) / block.shape[1]


def _rounds(system: FactorSystem, rng: np.random.Generator) -> Iterator[tuple[float, Certificate]]:
    """Each step's length, and the certificate that probes expect after it."""
    s, plain = system.matrix.s[:, None], probes(system.n, rng, 16)
    v, count, unit = np.hstack([plain, plain / s]), plain.shape[1], 1 / s.max()
    x, length = system.precondition(v), 1.0
    while True:
        e = v - system.multiply(x)
        (xx, xs), (se, ses), (sx, sxs) = (map(_mean_square, np.hsplit(block, 2)) for block in (x * unit, s * e, x / s))
        ee = _mean_square(e[:, :count])
        totals = np.array([ee, ee, xx, xs, se, ses, sx, sxs, xs])
        yield length, Certificate.of(totals, system.matrix)
        direction = system.precondition(e)
        image = s * system.multiply(direction[:, count:])
        length = float(np.vdot(image, s * e[:, count:]) / (np.vdot(image, image) or 1))  # MinCos's line search
        x += length * direction


def _singularity(system: FactorSystem, residual: float, norm: float) -> float:
    """The residual plus what the matrix's last digits could add. See `SINGULAR_FROM`."""
    matrix = system.matrix
    return or_infinite(residual + (matrix.rounding.last_digits + matrix.entry_error) * norm)


def _foreseen_residual(system: FactorSystem) -> float:
    """The residual, estimated from above without probes, where M has been formed. The sweep measures the true one."""
    if not math.isfinite(trace := system.formed_trace()):
        return math.inf
    least, most = system.matrix.s_range
    return _singularity(system, system.matrix.skew * trace, trace) * most / least


def _plan_from_rows(system: FactorSystem, subject: Subject, seed: int) -> Plan:
    """The plan for a factor taken from B. Only residuals in extended precision can show that such a factor is good."""
    plan = Plan.unstarted(system.n)
    if not math.isfinite(probed_norm(system.matrix, system.precondition, seed)):
        return plan.stopped_by(weakest_direction(system, subject))
    return Plan((_FIRST_ROUND,), plan.history * 2, attainable=_HAS_INVERSE).at_floor()


def plan_in_extended_precision(system: FactorSystem, rtol: float, seed: int, maxiter: int, fewest: int) -> Plan:
    """The fewest rounds of such refinement, from `fewest` on, after which the error should be well within `rtol`.

    Each correction is the error of the round before it, both with units and without.
    """
    matrix, s = system.matrix, system.matrix.s[:, None]
    plain = probes(system.n, np.random.default_rng([seed, fewest]), 8)
    v, count = np.hstack([plain / s.max(), plain / s]), plain.shape[1]

    def sizes(block: np.ndarray) -> np.ndarray:
        return np.sqrt([_mean_square(block[:, :count] / s.max()), _mean_square(block[:, count:] / s)])

    history, errors = Plan.unstarted(system.n).history, list[float]()
    with np.errstate(all="ignore"), serial_blas():
        x = system.precondition(v)
        floor = matrix.noise(2) * sizes(x)[1] + ROUNDOFF  # what no residual can see
        while len(errors) < min(maxiter, _MOST_ROUNDS):
            correction = system.precondition(residual := matrix.residual(v, x, 2))
            error = float(np.nan_to_num((sizes(correction) / sizes(x)).max(), nan=math.inf))
            if errors and not error < _LEAST_GAIN * errors[-1]:
                break
            errors.append(error)
            history.append(Accuracy.of([_mean_square(residual[:, :count] * s.max())] * 2, system.n))
            if len(errors) >= fewest and error <= max(rtol / _MARGIN, floor):
                break
            x += correction
    program = (_FIRST_ROUND, *[_FIRST_ROUND._replace(precise=True)] * (len(errors) - 1))
    plan = Plan(program, history, attainable=min(_MARGIN * max(errors[-1], 4 * floor), 0.9), on_bound=True)
    if plan.attainable <= rtol:
        return plan
    return plan.stopped_by(STEP_LIMIT) if len(errors) >= maxiter else plan.at_floor()


def single_step(n: int, square: float) -> Plan:
    """The plan for solves with a factor whose ‖I − A·M‖² is about `square`."""
    return Plan(
        (_FIRST_ROUND,), [Accuracy(math.sqrt(n), 1.0), Accuracy.of((square, square), n)], attainable=_HAS_INVERSE
    )


def _plan_of_one_step(system: FactorSystem, rng: np.random.Generator, target: float) -> Plan | None:
    """The usual plan, if a few probes show that it meets the target with room to spare."""
    v = probes(system.n, rng, 10)  # fewer would need the kernels for narrow panels too
    square, s = _mean_square(v - system.multiply(x := system.precondition(v))), system.matrix.s
    gain = math.sqrt(_mean_square(x / s[:, None])) / s.min()  # at least ‖(S·A·S)⁻¹‖, in the mean
    if not (
        math.sqrt(square) <= min(target, 0.1) / _ROOM_FOR_ONE_STEP and _singularity(system, 0, gain) < _SURELY_REGULAR
    ):
        return None
    limit = min(target, _TIGHTEST_DROP) / (10 * system.n)  # all that is dropped comes to under a fiftieth of that
    first = _FIRST_ROUND._replace(negligible=(limit, limit) if system.n > _DROPS_ABOVE else None)
    return Plan((first,), single_step(system.n, square).history)


def plan_refinement(
    system: FactorSystem, subject: Subject, seed: int, maxiter: int, target: float, fewest: int
) -> Plan:
    """The fewest rounds, from `fewest` on, that should meet the target; or else that reach the floor of rounding."""
    start = Accuracy(math.sqrt(system.n), 1.0)
    if system.failure:
        return Plan.unstarted(system.n).stopped_by(diagnosed(system, subject))
    if fewest == 1 and (residual := _foreseen_residual(system)) <= min(target, _TIGHTEST_DROP):
        logger.debug("planned from the formed inverse's trace, without probes")
        return Plan((_FIRST_ROUND,), single_step(system.n, residual**2).history)
    rng = np.random.default_rng([seed, fewest])
    with np.errstate(all="ignore"), serial_blas():
        if system.is_from_rows:
            return _plan_from_rows(system, subject, seed)
        if fewest == 1 and (plan := _plan_of_one_step(system, rng, target)):
            return plan
        lengths, found, is_met, is_cut_short = list[float](), list[Certificate](), False, False
        for length, certificate in _rounds(system, rng):
            lengths, found = [*lengths, length], [*found, certificate]
            singularities = [_singularity(system, each.norms.ses, each.norms.sxs) for each in found]
            figures = np.array([(each.accuracy.residual, each.norms.ses) for each in found])
            if len(found) >= fewest and figures[-1, 0] <= _AIM * target and singularities[-1] < SINGULAR_FROM:
                is_met = True
                break
            if len(found) > 1 and not (figures[-1] < _LEAST_GAIN * figures[:-1].min(axis=0)).any():
                break
            if len(found) >= min(maxiter, _MOST_ROUNDS):
                is_cut_short = len(found) >= maxiter
                break
    if not min(singularities) < SINGULAR_FROM:
        return Plan.unstarted(system.n).stopped_by(diagnosed(system, subject))
    count = len(found)
    if not (is_met or is_cut_short):  # the shortest program that is about as good as any
        figures = figures.clip(1e-150, 1e150)
        count = 1 + int(
            np.argmin(np.maximum(np.nan_to_num(figures / figures.min(axis=0), nan=1).max(axis=1), _AS_GOOD))
        )
    program = tuple(Round((Step(length=length),)) for length in lengths[:count])
    if is_met and fewest == 1 and count > 1 and singularities[0] < _SURELY_REGULAR:  # often few columns need refining
        limit = math.sqrt(max((0.8 * min(target, _TIGHTEST_DROP)) ** 2 - figures[-1, 0] ** 2, 0) / system.n)
        program = (program[0], program[1]._replace(negligible=(limit, limit) if limit else None), *program[2:])
    plan = Plan(program, [start, *(each.accuracy for each in found[:count])], attainable=min(singularities))
    return plan if is_met else plan.stopped_by(STEP_LIMIT) if is_cut_short else plan.at_floor()


@dataclass
class FactorPlanner(Planner):
    """Plans the rounds of iterative refinement with a factor.

    `call` runs a function on the system, wherever that is held.
    """

    call: Callable[..., Any]
    subject: Subject
    seed: int
    maxiter: int

    def plan(self, target: float) -> Plan:
        return self.call(plan_refinement, self.subject, self.seed, self.maxiter, target, 1)

    def tightened(self, plan: Plan, shortfall: float) -> Plan:
        if plan.on_bound:
            return self.beyond_floor(plan)
        if any(stage.negligible for stage in plan.program[1:]):
            return replace(plan, program=tuple(stage._replace(negligible=None) for stage in plan.program))
        target = plan.history[-1].residual * 2  # what matters is one more round
        longer = self.call(plan_refinement, self.subject, self.seed, self.maxiter, target, plan.iterations + 1)
        is_gain = longer.iterations > plan.iterations and longer.history[-1].residual < longer.history[-2].residual
        same = Plan(plan.program, plan.history, longer.status, longer.attainable)
        return longer if is_gain else same if same.status else same.at_floor()

    def beyond_floor(self, plan: Plan) -> Plan:
        fewest = plan.iterations + 1 if plan.on_bound else 1
        found = self.call(plan_in_extended_precision, self.subject.rtol, self.seed, self.maxiter, fewest)
        return found if found.iterations >= fewest else plan.at_floor()
