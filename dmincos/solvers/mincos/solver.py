"""When MinCos applies, what it should cost, and which of its three states a request gets."""

from __future__ import annotations

import math
from functools import partial

from dmincos.factors.base import QUICK_FACTORING
from dmincos.operators.base import Operator
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.diagnosis import from_witness
from dmincos.solvers.mincos import costs
from dmincos.solvers.mincos.exact import ExactTraces, prepare_exact
from dmincos.solvers.mincos.preconditioning import Preconditioning, prepare_preconditioning
from dmincos.solvers.mincos.sampled import SampledTraces, prepare_sampled
from dmincos.solvers.states import Approximates, Failed, Inverts

METHOD = "the iterative solver"


def _wants_exact_traces(request: Request) -> bool:
    return Inverts in request.need.abilities and request.context.options.traces == "exact"


def _estimate(request: Request) -> Estimate | None:
    if Approximates in request.need.abilities:
        return Estimate.ready(METHOD, prepare_preconditioning(request))
    if request.need.factor:
        return None
    if (
        request.factor is not False
        and not _wants_exact_traces(request)
        and (why := request.problem.matrix.why_too_large)
    ):
        return Estimate(METHOD, math.inf, objection=f"Nor can the iterative solver run: {why}")
    if request.factor is True:
        return Estimate(METHOD, math.inf, objection="Or use factor=False")
    return Estimate(METHOD, math.inf, sharpen=partial(_against, request, 0))


def _against(request: Request, tried: int, rival: Estimate | None) -> Estimate:
    """The estimate from a pilot that stops once it has lost to the rival. An earlier one `tried` so many steps."""
    if not rival or request.preconditioner:
        return _unrivalled(request)
    work, whole = request.need.work, request.problem.matrix
    matrix: Operator
    if Inverts in request.need.abilities and (tiles := whole.dense_tiles):
        matrix, cost, longest = tiles, costs.tiled_seconds, costs.LONGEST_TILED_PILOT
    else:
        matrix, cost, longest = request.local, costs.sampled_seconds, costs.LONGEST_PILOT
    seconds_for = partial(cost, work, matrix)
    limit = min(costs.affordable_steps(seconds_for, rival.ranked_seconds), longest, request.context.options.maxiter)
    if limit > 1.5 * tried:  # a pilot starts afresh, which a slightly higher limit does not repay
        tried, (steps, witness, quotient) = limit, costs.counting_pilot(matrix, work.gain, limit)
        if witness is not None and rival.setup_seconds > QUICK_FACTORING:  # a quick factor makes a better diagnosis
            obstacle = from_witness(matrix, request.subject(), witness, quotient)
            return Estimate.ready(METHOD, Failed(problem=request.problem, obstacle=obstacle, tried_factor=True))
        if math.isfinite(steps):
            return _final(request, matrix, steps, seconds_for(steps))
    least = math.nextafter(rival.ranked_seconds, math.inf)
    return Estimate(METHOD, math.inf, sharpen=partial(_against, request, tried), least=least)


def _unrivalled(request: Request) -> Estimate:
    """The estimate where nothing else can serve. A pilot is run only if the caller may have to be warned."""
    work, options, whole = request.need.work, request.context.options, request.problem.matrix
    if _wants_exact_traces(request):
        request.context.require_room_for_iterates(whole.n)
        matrix, cost = whole.at_hand, costs.exact_seconds
    else:
        matrix, cost = whole.local, costs.sampled_seconds
    longest, steps = min(costs.LONGEST_PILOT, options.maxiter), math.inf
    if request.preconditioner:
        steps = costs.PRECONDITIONED_STEPS
    elif cost(work, matrix, longest) > request.context.limits.long_run:
        steps = costs.counting_pilot(matrix.without_costly_diagonal(), work.gain, longest).steps
    return _final(request, matrix, steps, cost(work, matrix, min(steps, longest)))


def _final(request: Request, matrix: Operator, steps: float, seconds: float) -> Estimate:
    options, advice = request.context.options, f"{request.need.work.how_to_shorten()}, or a looser rtol"
    if options.factor is False and matrix.has_entries:
        advice += ". A Cholesky factor, which these options rule out, may be far quicker"
    return Estimate(
        METHOD,
        seconds,
        partial(prepare_exact if _wants_exact_traces(request) else prepare_sampled, request),
        nbytes=3 * matrix.__sizeof__(),
        advice=advice,
        how_near="about" if math.isfinite(steps) and options.method.takes_shortcuts else "at least",
        figures={"steps": int(steps) if math.isfinite(steps) else None},
    )


MINCOS = Solver("mincos", (SampledTraces, ExactTraces, Preconditioning), _estimate)
