"""The whole inverse: open its folders, take the chosen route, and publish what comes of it."""

from __future__ import annotations

import dataclasses
import hashlib
import time
from contextlib import ExitStack, closing
from typing import Any

import dask.array as da

from dmincos.files import require_space
from dmincos.routes.certificates import Certificate
from dmincos.routes.choosing import choose, with_settled_traces
from dmincos.routes.options import Options
from dmincos.routes.problem import Problem, matrix_digest
from dmincos.routes.results import InverseResult
from dmincos.routes.rotating import rescued_inverse
from dmincos.routes.route import Outcome, Route
from dmincos.schedules.spread import symmetric_part
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore, partial_folder, require_replaceable


def invert(problem: Problem, options: Options) -> InverseResult:
    started = time.perf_counter()
    if options.out:
        require_replaceable(options.out, options.overwrite)
        if options.traces != "exact" and not partial_folder(options.out).exists():  # before a dask matrix is read
            require_space(options.out.parent, 8 * problem.n**2)
    _require_memory(problem, options)
    options = with_settled_traces(problem, options)

    with ExitStack() as stack:
        store, checkpoint = _open_folders(stack, problem, options)
        route = choose(problem, options, recorded=store.record if store else {})
        outcome = route.invert(store, checkpoint)
        if (
            route.factored
            and outcome.status in ("singular", "stalled")
            and (other := rescued_inverse(problem, options, route))
        ):
            outcome = other
            if store:
                store.discard()
        swept = bool(store and "sweep" in store.record)
        x = plain = outcome.x
        if options.symmetric:
            plain = store.swept(square=True) if store and swept else x
            x = symmetric_part(plain)
        is_wanted = outcome.status == "converged" or not options.check
        if store and is_wanted and (options.symmetric or not swept):
            with problem.runner.one_level_of_threads(True):
                problem.runner.compute(store.storing(x))
            x = store.stored()
        outcome = _averaged(outcome, plain, x, route, options) if options.symmetric else outcome._replace(x=x)
        result = _result(outcome, route, problem, options, time.perf_counter() - started)
        if store and (result.converged or not options.check):
            published = store.publish(result._certificate() | {"gram": problem.gram}, options.symmetric or not swept)
            result = dataclasses.replace(result, X=published)
        elif store:
            store.mark_failed()
    return result._checked(options.check)


def _require_memory(problem: Problem, options: Options) -> None:
    if not options.out:
        n, advice = problem.n, "Stream it to disk with out= (-o FILE.zarr), or compute only its diagonal"
        problem.runner.require_memory(f"the {n} × {n} result takes", 8 * n * n, advice)


def _fingerprint(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _open_folders(stack: ExitStack, problem: Problem, options: Options) -> tuple[ResultStore | None, Checkpoint | None]:
    if not (options.out or options.checkpoint):
        return None, None
    start = None if options.x0 is None else matrix_digest(options.x0, problem.runner)
    # A checkpoint leaves out the stopping rule, so that a run can go on to a tighter tolerance.
    path = _fingerprint(
        problem.digest, problem.gram, start, options.method.name,
        dataclasses.astuple(options.method), options.scaling, options.seed, options.symmetrize,  # type: ignore[call-overload]
    )  # fmt: skip
    store = checkpoint = None
    if options.out:
        whole = _fingerprint(path, options.traces, tuple(options.goal), options.maxiter, options.symmetric)
        store = stack.enter_context(closing(ResultStore(options.out, problem.n, whole, options.factor)))
    if options.checkpoint:
        checkpoint = stack.enter_context(closing(Checkpoint(options.checkpoint, path)))
    for workspace in filter(None, (store, checkpoint)):
        workspace.open(options.overwrite)
        problem.runner.require_visible(workspace.folder)
    return store, checkpoint


def _averaged(outcome: Outcome, plain: da.Array, x: da.Array, route: Route, options: Options) -> Outcome:
    """The outcome for x = (plain + plainᵀ)/2, which is no further from A⁻¹ than `plain` if A⁻¹ is symmetric."""
    matrix, rtol, before = route.spread, options.goal.residual, outcome.certificate
    if before.bound == float("inf"):
        return outcome._replace(x=x)
    after, inherited = Certificate.of(matrix.measure(x), matrix, rtol), before.bound
    if matrix.skew:  # add the share of A⁻¹ that is not symmetric: bounded from A's, or else measured on X
        norms, room = before.norms, max(1 - before.unit_free, 1e-30)
        uneven = matrix.skew / 2 * (norms.xs / room) ** 2 / norms.xx * matrix.s.max()
        if not before.bound + uneven <= rtol:
            uneven = min(uneven, Certificate.of(matrix.measure(plain - x), matrix, rtol).norms.xx / norms.xx)
        inherited += uneven * (1 + before.bound)
    outcome = outcome._replace(x=x, certificate=after._replace(bound=float(min(after.bound, inherited))))
    if outcome.status == "converged" and not outcome.certificate.bound <= rtol:
        cause = "A is too far from symmetric for a symmetric X to meet this rtol. Pass (A + A.T) / 2"
        return outcome._replace(status="stalled", cause=cause)
    return outcome


def _result(outcome: Outcome, route: Route, problem: Problem, options: Options, seconds: float) -> InverseResult:
    return InverseResult(
        X=problem.runner.delivered(outcome.x),
        status=problem.named(outcome.status),
        iterations=len(outcome.history.merit) - 1,
        residual=outcome.certificate.accuracy.residual,
        merit=outcome.certificate.accuracy.merit,
        error_bound=outcome.certificate.bound,
        history=outcome.history,
        method=options.method.name,
        traces=options.traces,
        scaling=options.scaling,
        seconds=seconds,
        factored=route.factored,
        cause=outcome.cause,
    )
