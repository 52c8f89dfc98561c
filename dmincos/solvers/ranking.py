"""Finding the cheapest solver, with no more ordering and piloting than it takes to tell."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable
from functools import lru_cache

from dmincos.errors import InputError
from dmincos.solvers.base import Estimate, Request, Solver
from dmincos.solvers.states import State

logger = logging.getLogger("dmincos")


@lru_cache(maxsize=64)
def _able(solvers: tuple[Solver, ...], abilities: tuple[type, ...], has_constraints: bool) -> tuple[Solver, ...]:
    return tuple(
        solver
        for solver in solvers
        if solver.takes_constraints == has_constraints and any(issubclass(own, abilities) for own in solver.abilities)
    )


def able_solvers(request: Request) -> tuple[Solver, ...]:
    """Those that take the problem, and have an ability that the query can use."""
    return _able(request.solvers, request.need.abilities, request.problem.constraints is not None)


def _optimistic_seconds(estimate: Estimate) -> float:
    return estimate.least if estimate.sharpen else estimate.ranked_seconds


def _contenders(estimates: dict[Solver, Estimate], forced: str) -> list[Solver]:
    """The solvers that are still in the running."""
    usable = [solver for solver, each in estimates.items() if not (each.shortage or each.objection)]
    usable = [solver for solver in usable if solver.name == forced] or usable
    set_aside = {solver.stands_in_for for solver in usable}
    return [solver for solver in usable if solver.name not in set_aside]


def rank(request: Request, before_waiting: Callable[[Estimate], None] | None = None) -> list[Estimate]:
    """The cheapest solver's final estimate, and then the others as far as they were taken.

    This is a best-first search: the estimate that could be the lowest is sharpened, until that one is final.
    `before_waiting` gets one that is slow to sharpen, with the least time that the call can now take.
    """
    estimates, forced = dict[Solver, Estimate](), request.context.forced_solver
    for solver in able_solvers(request):
        if (not solver.is_last_resort or solver.name == forced) and (estimate := solver.estimate(request)):
            if estimate.is_ready:
                return [estimate]
            estimates[solver] = estimate
    while contenders := _contenders(estimates, forced):
        leader = min(contenders, key=lambda solver: _optimistic_seconds(estimates[solver]))
        if not (sharpen := estimates[leader].sharpen):
            return [estimates.pop(leader), *estimates.values()]
        if before_waiting and (slow := estimates[leader]).sharpening_seconds > request.context.limits.long_wait:
            before_waiting(slow._replace(seconds=slow.least / slow.handicap, how_near="at least"))
        others = [estimates[solver] for solver in contenders if solver is not leader]
        if estimate := sharpen(min(others, key=lambda other: other.ranked_seconds, default=None)):
            estimates[leader] = estimate
        else:
            del estimates[leader]
    reasons = (
        f"{'the factor' if each.is_factor else each.method} does not fit: {each.shortage}"
        if each.shortage
        else each.objection
        for each in estimates.values()
    )
    raise InputError((". ".join(reasons) or "no solver can serve this call") + suggestions(request, math.inf))


def suggestions(request: Request, seconds: float) -> str:
    """Further sentences for a message: the looser calls that would take far less than that time."""
    found = (solver.suggest(request, seconds) for solver in request.solvers if solver.suggest)
    return "".join(f". {each}" for each in found if each)


def prepared(request: Request) -> State:
    """The state that was kept, if it can serve; or else the cheapest solver's, after a warning if that is slow."""
    kept, has_constraints = request.kept, request.problem.constraints is not None
    state = kept.resumed(request) if kept and (kept.constraints is not None or not has_constraints) else None
    if state and (isinstance(state, request.need.abilities) or state.obstacle.name):
        return state
    _ = request.preconditioner  # a faulty one is refused, whichever solver would have been chosen
    warned = list[bool]()  # so that it happens once

    def announce_once(estimate: Estimate, others: Iterable[Estimate] = ()) -> None:
        if estimate.seconds > request.context.limits.long_run and not warned:
            warned.append(True)
            _announce(request, estimate, others)

    chosen, *others = rank(request, announce_once)
    logger.info("n = %d: %s, estimated at %.3g s", request.problem.n, chosen.method, chosen.seconds)
    announce_once(chosen, others)
    assert chosen.prepare
    return chosen.prepare()


def _announce(request: Request, chosen: Estimate, others: Iterable[Estimate]) -> None:
    """Warn of a long run. Name any quicker solver that memory has ruled out, and any tolerance that would be quick."""
    advice = chosen.advice + "".join(
        f". With {other.method} it should take {math.ceil(other.seconds / 60)} min, but that does not fit: "
        + other.shortage
        for other in others
        if other.shortage
    )
    advice += suggestions(request, max(chosen.seconds, chosen.setup_seconds))
    request.context.limits.warn_if_long(chosen.seconds, f"this run, with {chosen.method},", advice, chosen.how_near)
