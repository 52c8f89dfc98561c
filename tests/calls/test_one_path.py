"""Every call, with every solver that can serve it, with every kind of input."""

import math

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from every_call import BOUNDED, FromRoot, preconditioned_spectrum
from oracles import dense
from tiny_distributed import force_distributed

import dmincos
from dmincos import ConvergenceError, InputError, gallery
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.base import Query
from dmincos.queries.diagonal import Diagonal
from dmincos.results.finish import finish
from dmincos.solvers.answers import Answer
from dmincos.solvers.choosing import choose

GRID = gallery.poisson2d(23) + 4 * sp.eye_array(529)
DESIGN = sp.vstack([GRID / 3, sp.eye_array(529)], format="csr")
FULL = np.eye(270) + gallery.lehmer(270) / 30
POWERS = np.vander(np.linspace(0, 1, 40), 11)  # BᵀB has a condition number of 5e14

# Each way to an answer: its matrices, each with whether it is B; the options that lead there; and its state.
WAYS = {
    "sparse factor": ([(GRID, False), (DESIGN, True)], {"factor": True}, "Cholesky"),
    "dense factor": ([(FULL[:90, :90], False), (FULL[:, :90], True)], {"factor": True}, "Cholesky"),
    "tiles": ([(FULL, False), (FULL, True)], {"factor": True, "chunks": 100}, "DistributedCholesky"),
    "distributed": ([(GRID, False), (DESIGN, True), (FULL[:, :90], True)], {"factor": True}, "DistributedCholesky"),
    "sampled traces": ([(GRID, False), (FULL[:, :90], True)], {"factor": False}, "SampledTraces"),
    "cg": ([(GRID, False), (DESIGN, True)], {"factor": False}, "ConjugateGradients"),
    "exact traces": ([(GRID[:150, :150], False), (FULL[:, :90], True)], {"traces": "exact"}, "ExactTraces"),
    "from B": ([(POWERS, True)], {"rtol": 1e-7}, "DenseQR"),
    "rough": ([(GRID, False), (DESIGN, True)], {}, "Preconditioning"),
}
INPUTS = {
    "dense": lambda matrix, gram: dense(matrix),
    "sparse": lambda matrix, gram: sp.csr_array(matrix),
    "dask": lambda matrix, gram: da.from_array(dense(matrix), (200, 150)),
    "factorised": lambda matrix, gram: dmincos.factorize(matrix, gram=gram),
}
PRECONDITIONERS = "preconditioner", "sparse_inverse"
CALLS = *BOUNDED, "factorize", "sample", "lstsq", *PRECONDITIONERS


def can_serve(way, call, kind, gram):
    if way == "cg":
        return call in ("solve", "forms")
    if call in PRECONDITIONERS or way == "rough":
        return call in PRECONDITIONERS and way == "rough"
    if way == "exact traces" or (way == "tiles" and kind != "dask"):
        return way == "exact traces" and call == "whole"
    return (gram or call != "lstsq") and not (call in ("factorize", "sample") and way == "sampled traces")


CROSSED = [
    pytest.param(call, way, kind, matrix, gram, id=f"{call}-{way}-{kind}-{'B' if gram else 'A'}")
    for way, (matrices, _, _) in WAYS.items()
    for matrix, gram in matrices
    for call in CALLS
    for kind in INPUTS
    if can_serve(way, call, kind, gram)
]


@pytest.mark.parametrize(("call", "way", "kind", "matrix", "gram"), CROSSED)
def test_every_call_on_every_solver_against_lapack(call, way, kind, matrix, gram, force, log):
    if way == "distributed":
        force_distributed(force, tile=32, bundle=3000)
    if way == "sampled traces":
        force("mincos")
    if way == "tiles":
        force(largest_copy=0, cheap_qr=0)
    (_, options, expected_state), given = WAYS[way], INPUTS[kind](matrix, gram)
    R = np.linalg.qr(dense(matrix), mode="r") if gram else scipy.linalg.cholesky(dense(matrix))
    T = scipy.linalg.solve_triangular(R, np.eye(len(R)))
    lapack = 1e-8 if way == "from B" else 1e-14  # its own error
    log.clear()
    if call in BOUNDED:
        result, error = BOUNDED[call](given, gram, **options)
        assert result.converged and error(FromRoot(T)) <= min(result.error_bound, 1e-5) + lapack
    elif call == "factorize":
        result = dmincos.factorize(given, gram=gram)
        assert abs(result.logdet - 2 * np.log(abs(R.diagonal())).sum()) <= result.error_bound + lapack < 1e-7
    elif call == "sample":
        result = dmincos.sample(given, 40, seed=0, gram=gram, **options)
        assert result.error_bound < 1e-6 and abs(np.square(R @ result.x).mean() - 1) < 4 * np.sqrt(2 / result.x.size)
    elif call == "lstsq":
        y = np.sin(np.arange(matrix.shape[0]))
        fit, x = dmincos.lstsq(given, y, sigma=1, **options), np.linalg.lstsq(dense(matrix), y)[0]
        assert np.linalg.norm(fit.x - x) <= 100 * lapack * np.linalg.norm(x)
        np.testing.assert_allclose(fit.stderr, np.linalg.norm(T, axis=1), rtol=1e-6)
        np.testing.assert_allclose(fit.covariance(), T @ T.T, atol=1e-6 * np.square(T).sum())
    else:
        assert abs(preconditioned_spectrum(call, given, gram, R.T @ R) - 1).max() < 0.2
    assert set(log("answered by ")) == {expected_state}


def spoiled(matrix, row, column, value):
    matrix = dense(matrix).copy()
    matrix[row, column] = matrix[column, row] = value
    return matrix


SMALL = gallery.poisson2d(12)
NO_UNKNOWN = spoiled(SMALL, 5, slice(None), 0)
TWINS = dense(DESIGN[:, :40])[:, [*range(40), 3]]
# The matrix, whether it is B, the error, and what every call must say. A preconditioner sees only gross faults.
FAULTS = {
    "zero row": (NO_UNKNOWN, False, "singular", "zero at unknown 5"),
    "zero column": (NO_UNKNOWN, True, "singular", "rank-deficient.*column 5 is zero"),
    "null space": (SMALL - sp.diags_array(SMALL.sum(axis=1)), False, "singular", "singular to working precision"),
    "twin columns": (TWINS, True, "singular", "rank-deficient"),
    "saddle point": (spoiled(SMALL, 7, 7, 0), False, "indefinite", "unknown 7 its diagonal is zero and its row is not"),
    "negative diagonal": (spoiled(SMALL, 7, 7, -1), False, "indefinite", "negative at unknown 7"),
    "negative eigenvalues": (SMALL - 2 * sp.eye_array(144), False, "indefinite", "(indefinite|not positive definite)"),
    "NaN": (spoiled(SMALL, 3, 3, np.nan), False, None, r"A must be finite, but entry \[3, 3\] is NaN"),
    "Inf in B": (spoiled(SMALL, 3, 3, np.inf), True, None, r"B must be finite, but entry \[3, 3\] is Inf"),
}


def every_way(fault, matrix, gram):
    for options in {"factor": True}, {"factor": False}, {}:
        yield from (lambda call=call, options=options: call(matrix, gram, **options) for call in BOUNDED.values())
        if gram:
            yield lambda options=options: dmincos.lstsq(matrix, np.ones(matrix.shape[0]), **options)
    yield lambda: BOUNDED["whole"](matrix, gram, traces="exact")
    yield lambda: dmincos.factorize(matrix, gram=gram)
    yield lambda: dmincos.sample(matrix, gram=gram)
    if fault not in ("null space", "twin columns"):
        yield from (lambda name=name: getattr(dmincos, name)(matrix, gram=gram) for name in PRECONDITIONERS)


@pytest.mark.parametrize("kind", ["dense", "sparse", "dask", "tiles", "distributed"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_alike_in_every_call_and_solver(fault, kind, force, compile_at_any_size):
    matrix, gram, status, message = FAULTS[fault]
    if kind == "distributed":
        force_distributed(force, tile=64)
        compile_at_any_size()
    if kind == "tiles":
        force(always_gathered=0, gathered_if_sparser=0)
    for call in every_way(fault, INPUTS.get(kind, INPUTS["dask" if kind == "tiles" else "sparse"])(matrix, gram), gram):
        with pytest.raises(ConvergenceError if status else InputError, match=message) as caught:
            call()
        assert getattr(caught.value, "status", None) == status
        assert not getattr(getattr(caught.value, "result", None), "converged", False)


@pytest.mark.parametrize(
    ("bound", "value", "status"),
    [(0, 1, "converged"), (math.inf, 1, "stalled"), (math.nan, 1, "stalled"), (0, math.inf, "diverged")],
)
def test_what_is_not_finite_is_never_converged(bound, value, status):
    class Boastful(Query):
        need = Diagonal.need

        def answer(self, state):
            return Answer(numbers := np.array([1.0, value]), bound, reached=0, is_enough=True, numbers=(numbers,))

    context = Context.current(Options.parse(check=False))
    query = Boastful(pose(np.eye(2), context, gram=False)[0], context)
    assert finish(choose(query.problem, query.need, context), query, dmincos.DiagonalResult).status == status


@pytest.mark.parametrize("factor", [True, False])
@pytest.mark.parametrize("wrap", [dense, sp.csr_array])
def test_an_overflow_is_named(wrap, factor):
    A, huge = wrap(GRID / 100), np.full(529, 1e308)
    for call in dmincos.solve, dmincos.inverse_diagonal, dmincos.lstsq:
        with pytest.raises(ConvergenceError, match="diverged.*beyond the range of float64"):
            call(A, huge, factor=factor)
    np.testing.assert_allclose(GRID @ dmincos.solve(wrap(GRID * 100), huge, factor=factor).x, 1e306, rtol=1e-4)


def test_a_solve_has_a_finite_bound_whatever_its_units_and_condition():
    result = dmincos.solve(np.diag([1e-40, 1.0]), [0, 1.0])
    assert result.x.tolist() == [0, 1] and math.isfinite(result.error_bound)
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    x = np.random.default_rng(0).standard_normal(300)
    result = dmincos.solve(line, line @ x, rtol=1e-2, factor=False)
    assert np.linalg.norm(result.x - x) / np.linalg.norm(x) <= result.error_bound <= 1


@pytest.mark.parametrize("call", BOUNDED)
@pytest.mark.parametrize("way", ["sparse factor", "sampled traces", "from B"])
def test_every_call_calls_its_callback(way, call):
    (matrix, gram), seen = WAYS[way][0][0], []
    BOUNDED[call](matrix, gram, callback=seen.append, **WAYS[way][1])
    assert seen and isinstance(seen[0], dmincos.Iteration) and seen[0].iteration == 1


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("call", [*BOUNDED, "factorize", "lstsq"])
def test_the_matrix_is_checked_and_copied_once(call, kind, monkeypatch):
    from dmincos.operators import validation
    from dmincos.problem import inputs

    shapes, as_float = [], validation.as_float
    for module in validation, inputs:
        monkeypatch.setattr(
            module, "as_float", lambda block, *rest: shapes.append(block.shape) or as_float(block, *rest)
        )
    B = INPUTS[kind](POWERS, True)
    if call in BOUNDED:
        BOUNDED[call](B, True, **{"out": "x.zarr"} if call == "whole" else {})
    else:
        dmincos.factorize(B, gram=True) if call == "factorize" else dmincos.lstsq(B, np.ones(40)).stderr
    assert shapes.count(B.shape) == 1 and shapes.count((11, 3)) + shapes.count((3, 11)) <= 1
