"""The whole inverse, with the folders that it is written to."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from contextlib import ExitStack, closing
from typing import Any, Self

import dask.array as da

from dmincos.bounds.inverse import Certificate, averaged_bound
from dmincos.context import Context
from dmincos.errors import InputError
from dmincos.files import require_space
from dmincos.io.stores.checkpoint import Checkpoint
from dmincos.io.stores.result import ResultStore, partial_folder, require_replaceable
from dmincos.operators.spread import SpreadOperator, symmetric_part
from dmincos.problem.digest import matrix_digest
from dmincos.problem.inputs import with_checked_entries
from dmincos.problem.posed import Problem
from dmincos.problem.requests import start_for
from dmincos.queries.base import Query
from dmincos.solvers import chunking
from dmincos.solvers.answers import Answer, Inverse
from dmincos.solvers.plans import Obstacle, Plan
from dmincos.solvers.states import Inverts, State
from dmincos.solvers.work import Need, Work

_UNEVEN = Obstacle(cause="A is too far from symmetric for a symmetric X to meet this rtol. Pass (A + A.T) / 2")


def whole_need(problem: Problem, context: Context) -> Need:
    gain = math.sqrt(problem.n) / context.options.goal.sufficient_residual(problem.n)
    return Need(Work(problem.n, gain, context.runner.threads, keeps_all=not context.options.out), (Inverts,))


def _settled_traces(problem: Problem, context: Context) -> str:
    """What "auto" means for this matrix. The stores must know that before a solver is chosen."""
    if context.options.traces == "exact":
        context.require_room_for_iterates(problem.n)  # before any of a large matrix is read
        return "exact"
    if (reason := problem.matrix.why_too_large) and context.options.traces == "sampled":
        raise InputError(f"traces='sampled' cannot work here: {reason}. Use traces='exact'")
    return "exact" if reason else "sampled"


class Whole(Query[Inverse]):
    """Its folders are locked while it is entered. Its `context` has the traces settled, and x0 checked."""

    def __init__(self, problem: Problem, context: Context) -> None:
        n, options = problem.n, context.options
        x0 = None if options.x0 is None else start_for(problem, options.x0)
        if options.out:
            require_replaceable(options.out, options.overwrite)
            if options.traces != "exact" and not partial_folder(options.out).exists():  # before a dask matrix is read
                require_space(options.out.parent, 8 * n * n)
        else:
            advice = "Stream it to disk with out= (-o FILE.zarr), or compute only its diagonal"
            context.runner.require_memory(f"the {n} × {n} result takes", 8 * n * n, advice)
        super().__init__(problem, context.with_options(x0=x0, traces=_settled_traces(problem, context)))

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.store, self.checkpoint = _open_folders(stack, self.problem, self.context)
            self._folders = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._folders.close()

    @property
    def need(self) -> Need:
        need, record = whole_need(self.problem, self.context), self.store.record if self.store else {}
        return need._replace(factor=record.get("factored", False)) if "plan" in record else need  # to resume that plan

    def answer(self, state: State) -> Answer[Inverse]:
        if isinstance(state, Inverts):
            return state.invert(self.store, self.checkpoint, self.context)
        n, runner, history = self.problem.n, self.context.runner, Plan.unstarted(self.problem.n).history
        width = self.options.width(n) or chunking.sweep_width(n, runner.threads, runner.worker_memory())
        zeros = da.wrap.zeros((n, n), chunks=(n, width))
        return Answer(Inverse(zeros, Certificate.unmeasured(history[0]), history, self.options.traces != "exact"))

    def completed(self, answer: Answer[Inverse]) -> Answer[Inverse]:
        """The answer averaged with its transpose, if that was asked for, and written where it can be published."""
        inverse, store, options = answer.value, self.store, self.options
        if answer.obstacle.name and not answer.is_enough:  # only at the floor may another figure stand in for ‖E‖
            answer.reached = max(answer.reached, inverse.certificate.accuracy.residual)
        if store and "sweep" in store.record and not (inverse.is_stored or inverse.is_final):
            store.discard()
        x = plain = inverse.x
        if options.symmetric and not inverse.is_final:
            plain = store.swept(square=True) if store and inverse.is_stored else x
            x = symmetric_part(plain)
        is_stored = inverse.is_stored and not options.symmetric
        if store and not is_stored and (answer.meets(self.rtol) or not options.check):
            with self.context.runner.one_level_of_threads():
                self.context.runner.compute(store.storing(x))
            x = store.stored()
        answer.value = inverse._replace(x=x, is_stored=is_stored)
        if options.symmetric and inverse.matrix and math.isfinite(answer.bound):
            self._measure_average(answer, plain, inverse.matrix)
        return answer

    def _measure_average(self, answer: Answer[Inverse], plain: da.Array, matrix: SpreadOperator) -> None:
        x, before, *_ = answer.value

        def measured(array: da.Array) -> Certificate:
            return Certificate.of(matrix.measure(array), matrix)

        after = measured(x)
        answer.bound = min(after.bound, averaged_bound(before, matrix, self.rtol, lambda: measured(plain - x).norms.xx))
        answer.value = answer.value._replace(certificate=after._replace(bound=answer.bound))
        if answer.reached <= self.rtol < answer.bound:
            answer.reached, answer.obstacle = answer.bound, _UNEVEN

    def delivered(self, inverse: Inverse, certificate: dict[str, Any] | None) -> da.Array:
        """X for the caller: published with its `certificate`, or else left where it is."""
        if self.store and certificate:
            certificate = certificate | {"gram": self.problem.gram}
            return self.store.publish(certificate, self.problem.labels.names(), whole=not inverse.is_stored)
        if self.store:
            self.store.mark_failed()
        return self.context.runner.delivered(inverse.x)


def _fingerprint(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _open_folders(stack: ExitStack, problem: Problem, context: Context) -> tuple[ResultStore | None, Checkpoint | None]:
    options, runner = context.options, context.runner
    if not (options.out or options.checkpoint):
        return None, None
    start = None if options.x0 is None else matrix_digest(with_checked_entries(options.x0, "x0"), runner)
    # A checkpoint leaves out the stopping rule, so that a run can go on to a tighter tolerance.
    path = _fingerprint(
        matrix_digest(problem.matrix.checked, runner), problem.gram, start, options.method.name,
        dataclasses.astuple(options.method), options.scaling, options.seed, options.symmetrize,  # type: ignore[call-overload]
    )  # fmt: skip
    if update := problem.matrix.update:
        path = _fingerprint(path, matrix_digest(update.rows, runner), matrix_digest(update.weights, runner))
    if (asked := problem.constraints) is not None:
        path = _fingerprint(path, asked if isinstance(asked, str) else matrix_digest(asked, runner))
    store = checkpoint = None
    if options.out:
        whole = _fingerprint(path, options.traces, tuple(options.goal), options.maxiter, options.symmetric)
        store = stack.enter_context(closing(ResultStore(options.out, problem.n, whole, options.factor)))
    if options.checkpoint:
        checkpoint = stack.enter_context(closing(Checkpoint(options.checkpoint, path)))
    for workspace in filter(None, (store, checkpoint)):
        workspace.open(options.overwrite)
        runner.require_visible(workspace.folder)
    return store, checkpoint
