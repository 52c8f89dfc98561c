"""When Monte Carlo applies, what it should cost, and which looser tolerance would make it quick."""

from __future__ import annotations

import math
from functools import partial

from dmincos.errors import FAULTS, format_seconds
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.plans import Obstacle
from dmincos.solvers.states import Determines, Estimates, Failed, Roots, State
from dmincos.solvers.work import MORE_CORES

NAME, METHOD = "monte_carlo", "Monte Carlo"

_TIGHTEST = 1e-4  # `rtol` for variances. Below this, the number of draws is hopeless
_START = 0.3  # seconds, to load the kernels and to plan
_ONLY_IF_NO_FACTOR = 1e12  # the handicap of draws: with a seed, they must be a factor's wherever one fits
_QUICK = 300  # seconds. A tolerance is suggested if it takes no longer, or else if it is the loosest
_WORTH_SUGGESTING = 5  # times as quick as the call that was made


def _could_serve(request: Request) -> bool:
    """Whether it could, at some tolerance."""
    is_allowed = request.context.options.allows_other_solvers
    return bool(request.need.estimable and is_allowed and not request.problem.matrix.why_too_large)


def _tolerance(request: Request) -> float | None:
    """The call's own, unless that rules this solver out."""
    estimable, context = request.need.estimable, request.context
    assert estimable
    if context.options.factor is True or (estimable.products and context.rtol < _TIGHTEST):
        return None
    return context.rtol if estimable.products or estimable.draws else context.options.atol


def _estimate(request: Request) -> Estimate | None:
    if not (_could_serve(request) and (tolerance := _tolerance(request))):
        return None
    return _rough(request, tolerance, _least_seconds(request))


def _least_seconds(request: Request) -> float:
    matrix = request.problem.matrix.at_hand
    rate = 3e-7 if Estimates in request.need.abilities else 1e-7  # variances take at least 64 draws
    return _START + rate * (10 * matrix.n + (matrix.nonzeros or 0)) / request.need.work.threads


def _handicap(request: Request) -> float:
    return _ONLY_IF_NO_FACTOR if Roots in request.need.abilities else 1


def _rough(request: Request, tolerance: float, seconds: float, pilot_seconds: float = 0.0) -> Estimate:
    sharpen, handicap = partial(_sharpened, request, tolerance, seconds), _handicap(request)
    return Estimate(
        METHOD,
        seconds,
        sharpen=sharpen,
        least=seconds * handicap,
        handicap=handicap,
        sharpening_seconds=pilot_seconds,
        advice=MORE_CORES,
    )


def _after_obstacle(request: Request, obstacle: Obstacle, seconds: float, rival: Estimate | None) -> Estimate | None:
    """Another solver may get further, or make a better diagnosis. It is left to do so, unless that is slow."""
    if rival and (obstacle.name not in FAULTS or rival.ranked_seconds < seconds + request.context.limits.long_run / 10):
        return None
    return Estimate.ready(METHOD, Failed(problem=request.problem, obstacle=obstacle, tried_factor=False))


def _sharpened(request: Request, tolerance: float, so_far: float, rival: Estimate | None) -> Estimate | None:
    """Take the pilot further, for as long as this solver might beat the rival. It pauses once the run looks long."""
    from dmincos.solvers.monte_carlo.forecast import Forecast  # SciPy's special functions take a while to import

    if failed := request.refusal(request.local, factored=False):
        return Estimate.ready(METHOD, failed)
    long_run, limit = request.context.limits.long_run, rival.ranked_seconds if rival else math.inf
    if so_far <= long_run:
        limit = min(limit, long_run)
    forecast = request.shared(Forecast)
    seconds = _START + forecast.seconds(tolerance, limit - _START)
    if forecast.obstacle.name:
        return _after_obstacle(request, forecast.obstacle, seconds, rival)
    if not forecast.pilot.has_ended:
        return _rough(request, tolerance, max(seconds, math.nextafter(limit, math.inf)), forecast.pilot_seconds())
    if objection := forecast.objection(tolerance):
        return Estimate(METHOD, seconds, objection=objection)
    return Estimate(
        METHOD,
        seconds,
        forecast.state,
        handicap=_handicap(request),
        nbytes=forecast.nbytes,
        advice=MORE_CORES,
    )


def _suggest(request: Request, seconds: float) -> str:
    if not _could_serve(request) or seconds < _WORTH_SUGGESTING * _least_seconds(request):
        return ""
    from dmincos.solvers.monte_carlo.forecast import Forecast

    if not request.local.has_positive_diagonal:
        return ""
    forecast, limit, found = request.shared(Forecast), min(seconds / _WORTH_SUGGESTING, 100 * _QUICK), ""
    for name, tolerance in forecast.looser_tolerances():
        needed = _START + forecast.seconds(tolerance, limit, longest_pilot=_QUICK / 30)
        if needed < limit and not (forecast.obstacle.name or forecast.objection(tolerance)):
            how = f"{name} and factor='auto'" if request.context.options.factor is True else name
            found = f"{how} would take about {format_seconds(needed)}, by Monte Carlo"
            if needed < _QUICK:
                break
    return found and f"Without a factor, {found}"


_ABILITIES: tuple[type[State], ...] = Estimates, Determines, Roots
MONTE_CARLO = Solver(NAME, _ABILITIES, _estimate, suggest=_suggest)
