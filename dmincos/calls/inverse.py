"""The whole inverse of A, or of BᵀB."""

from __future__ import annotations

import dataclasses
import logging
import time
from contextlib import ExitStack, closing
from typing import Any

import dask.array as da
import scipy.sparse as sp

from dmincos.calls import problem
from dmincos.calls.exact import ExactRun, Outcome
from dmincos.calls.options import Options, parse_options
from dmincos.calls.results import InverseResult, named_status
from dmincos.calls.sampled import SampledRun
from dmincos.errors import InputError
from dmincos.methods.driver import Accuracy
from dmincos.operators import validation
from dmincos.operators.build import local_operator, spd_matrix
from dmincos.operators.local import LocalOperator
from dmincos.operators.tiled import TiledOperator
from dmincos.schedules import coupled
from dmincos.schedules.runner import Runner, current_runner
from dmincos.stores.checkpoint import Checkpoint
from dmincos.stores.result import ResultStore, require_replaceable

logger = logging.getLogger("dmincos")


def inverse(A: Any, **options: Any) -> InverseResult:
    """An approximate inverse X of a symmetric positive definite matrix, with a measured error bound.

    In the Frobenius norm, ‖X − A⁻¹‖ / ‖A⁻¹‖ ≤ ‖I − A·X‖ = ``result.residual``. The work runs on dask's
    current scheduler: the active client, or else threads.

    Parameters
    ----------
    A : ndarray, SciPy sparse array, dask or Zarr array, or LinearOperator
    method : str or options object, default "conjugate"
        Also "mincos", "random", "abbmin", "stea1", "stea2", or for example ``Random(eta=0.3)``.
    rtol : float, default 1e-6
        Stop once the residual is at most this.
    merit_tol : float, optional
        Stop once 1 − cos(A·X, I) is at most this. Alone it replaces `rtol`; together, both must hold.
    traces : {"auto", "exact", "sampled"}
        Whether steps are chosen from the whole iterate or, much faster, from random probes.
    scaling : {"auto", "none", "jacobi"}
    maxiter : int, default 100000
    seed : int or Generator, default 0
    x0 : array or InverseResult, optional
        A warm start.
    chunks : int or str, optional
        Columns per block, or a block size such as "64MB".
    callback : callable, optional
        Called after each step with an object that has `iteration`, `residual`, `merit` and `X`.
    progress : bool
        Show a bar on standard error.
    out, checkpoint : path, optional
        Zarr folders: stream the result there; save the state every `checkpoint_every` (50) steps. The same
        call resumes from either. `overwrite` allows replacing what another run left.
    symmetrize, symmetric : bool
        Average X with Xᵀ at every step; or once, at the end.
    check : bool, default True
        Raise if the tolerance is not met, rather than return a result with `converged` false.

    Raises
    ------
    InputError
        The matrix or an option cannot be used.
    ConvergenceError
        The tolerance was not met. Its `result` is the best found.

    References
    ----------
    J.-P. Chehab and M. Raydan, Geometrical inverse matrix approximation for least-squares problems and
    acceleration strategies, arXiv 1902.08388.

    Examples
    --------
    >>> import dmincos
    >>> dmincos.inverse(dmincos.gallery.poisson2d(10)).residual <= 1e-6
    True
    """
    return _invert(A, False, options)


def gram_inverse(B: Any, **options: Any) -> InverseResult:
    """An approximate inverse of BᵀB, for a tall B of full column rank. Options and result are as in `inverse`."""
    return _invert(B, True, options)


def _invert(matrix: Any, gram: bool, given: dict[str, Any]) -> InverseResult:
    started = time.perf_counter()
    matrix = validation.as_matrix(matrix, gram)
    n = matrix.shape[1]
    options = _with_checked_start(parse_options(given, n), n)
    if options.out:
        require_replaceable(options.out, options.overwrite)
    runner = current_runner()
    _require_memory(n, options, runner)
    operator, options = _operator(matrix, gram, options, runner)
    _require_memory(n, options, runner)
    logger.info("n = %d: %s, %s traces, %s", n, options.method.name, options.traces, type(operator).__name__)

    with ExitStack() as stack:
        store, checkpoint = _open_folders(stack, matrix, gram, options, runner)
        if isinstance(operator, LocalOperator) and options.traces == "sampled":
            outcome = SampledRun(operator, options, runner, store.record.get("width") if store else None).invert(store)
        else:
            outcome = ExactRun(operator, options, runner, checkpoint).run()
        swept = bool(store and "sweep" in store.record)
        x, accuracy = outcome.x, outcome.accuracy
        if options.symmetric:
            x = coupled.symmetric_part(store.swept(square=True) if store and swept else x)
        is_wanted = outcome.status == "converged" or not options.check
        if store and is_wanted and (options.symmetric or not swept):
            runner.compute(store.storing(x))
            x = store.stored()
        if options.symmetric:
            accuracy = Accuracy.of(coupled.measure(runner, operator, x, outcome.x.chunksize[1]), n)
        result = _result(outcome, x, accuracy, options, gram, time.perf_counter() - started)
        if store and is_wanted:
            published = store.publish(result._certificate() | {"gram": gram}, options.symmetric or not swept)
            result = dataclasses.replace(result, X=published)
        elif store:
            store.mark_failed()
    return result._checked(options.check)


def _with_checked_start(options: Options, n: int) -> Options:
    if options.x0 is None:
        return options
    x0 = validation.as_array(options.x0.X if isinstance(options.x0, InverseResult) else options.x0, "x0")
    if x0.shape != (n, n) or validation.is_linear_operator(x0):
        raise InputError(f"x0 must be an array of shape {(n, n)}, not a {type(x0).__name__} of shape {x0.shape}")
    if not validation.is_dask(x0):
        x0 = validation.as_float(x0, "x0")
    return dataclasses.replace(options, x0=sp.csc_array(x0) if sp.issparse(x0) else x0)


def _require_memory(n: int, options: Options, runner: Runner) -> None:
    if not options.out:
        advice = "Stream it to disk with out= (-o FILE.zarr), or compute only its diagonal"
        problem.require_memory(f"the {n} × {n} result takes", 8 * n * n, runner, advice)
    if options.traces == "exact" and not runner.is_cluster:  # workers can spill to disk
        held = options.method.iterates_held()
        advice = "Use traces='sampled' with out=, which holds no iterate, or a cluster"
        problem.require_memory(f"exact traces hold {held} iterates, which take", 8 * n * n * held, runner, advice)


def _operator(
    matrix: Any, gram: bool, options: Options, runner: Runner
) -> tuple[LocalOperator | TiledOperator, Options]:
    """The operator, and the options with `traces` settled."""
    if validation.is_dask(matrix):
        tiles = problem.tiled_operator(matrix, gram, options.scaling, options.chunks, runner)
        reason = problem.why_too_large(tiles, runner)
        if reason and options.traces == "sampled":
            raise InputError(f"traces='sampled' cannot work here: {reason}. Use traces='exact'")
        if reason or options.traces == "exact":
            return tiles, dataclasses.replace(options, traces="exact")
        whole = problem.gathered(tiles, runner)
    else:
        whole = spd_matrix(matrix, gram)
    traces = "sampled" if options.traces == "auto" else options.traces
    return local_operator(whole, options.scaling), dataclasses.replace(options, traces=traces)


def _open_folders(
    stack: ExitStack, matrix: Any, gram: bool, options: Options, runner: Runner
) -> tuple[ResultStore | None, Checkpoint | None]:
    if not (options.out or options.checkpoint):
        return None, None
    start = None if options.x0 is None else problem.matrix_digest(options.x0, runner)
    # A checkpoint leaves out the stopping rule, so that a run can go on to a tighter tolerance.
    path = problem.fingerprint(
        problem.matrix_digest(matrix, runner), gram, start, options.method.name,
        dataclasses.astuple(options.method), options.scaling, options.seed, options.symmetrize,  # type: ignore[call-overload]
    )  # fmt: skip
    store = checkpoint = None
    if options.out:
        whole = problem.fingerprint(path, options.traces, tuple(options.goal), options.maxiter, options.symmetric)
        store = stack.enter_context(closing(ResultStore(options.out, matrix.shape[1], whole)))
    if options.checkpoint:
        checkpoint = stack.enter_context(closing(Checkpoint(options.checkpoint, path)))
    for workspace in filter(None, (store, checkpoint)):
        workspace.open(options.overwrite)
        problem.require_visible(workspace.folder, runner)
    return store, checkpoint


def _result(
    outcome: Outcome, x: da.Array, accuracy: Accuracy, options: Options, gram: bool, seconds: float
) -> InverseResult:
    return InverseResult(
        X=x,
        status=named_status(outcome.status, gram),
        iterations=len(outcome.history.merit) - 1,
        residual=accuracy.residual,
        merit=accuracy.merit,
        error_bound=min(accuracy.residual, outcome.accuracy.residual),
        history=outcome.history,
        method=options.method.name,
        traces=options.traces,
        scaling=options.scaling,
        seconds=seconds,
    )
