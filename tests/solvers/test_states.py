"""What a call leaves in its result belongs to no scheduler and no machine."""

import dataclasses
import gc
import pickle
import types
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client
from pickled_problems import DENSE, POWERS, SPARSE, SPARSE_TALL, TALL, WALK

import dmincos
from dmincos.context import Context
from dmincos.factors.fronts.sharing import Shares
from dmincos.runners.base import Runner

GRID = dmincos.gallery.poisson3d(12)
RESULTS = {
    "sparse": lambda: dmincos.factorize(GRID),
    "dense": lambda: dmincos.factorize(DENSE),
    "dask": lambda: dmincos.factorize(da.from_array(DENSE, 5)),
    "gram": lambda: dmincos.factorize(SPARSE_TALL, gram=True),
    "dense QR": lambda: dmincos.factorize(POWERS, gram=True),
    "constrained": lambda: dmincos.factorize(WALK, constraints="nullspace"),
    "like": lambda: dmincos.factorize(2 * SPARSE, like=dmincos.factorize(SPARSE)),
    "fit": lambda: dmincos.lstsq(TALL, np.arange(20.0)),
    "dask fit": lambda: dmincos.lstsq(da.from_array(TALL, 7), np.arange(20.0)),
    "iterative fit": lambda: dmincos.lstsq(TALL, np.arange(20.0), factor=False),
    "constrained fit": lambda: dmincos.lstsq(TALL, np.arange(20.0), constraints=np.ones(4)),
    "solve": lambda: dmincos.solve(GRID, np.ones(12**3)),
    "inverse": lambda: dmincos.inverse(DENSE),
    "symmetric inverse": lambda: dmincos.inverse(DENSE, method="mincos", rtol=0.1, symmetric=True),
    "draws": lambda: dmincos.sample(GRID, 2),
    "preconditioner": lambda: dmincos.preconditioner(SPARSE),
}


def reachable_from(start):
    """Every object that it keeps alive, short of modules and classes."""
    seen, waiting = {}, [start]
    while waiting:
        if id(each := waiting.pop()) not in seen and not isinstance(each, (type, types.ModuleType, weakref.ref)):
            seen[id(each)] = each
            is_function = isinstance(each, types.FunctionType)
            waiting += [each.__closure__, each.__defaults__] if is_function else gc.get_referents(each)
    return list(seen.values())


@pytest.mark.parametrize("kind", RESULTS)
def test_no_result_holds_a_runner_a_context_or_a_thread_count(kind):
    with dask.config.set(num_workers=7):
        result = RESULTS[kind]()
        if isinstance(result, dmincos.Factorization):
            dmincos.inverse_diagonal(result), dmincos.solve(result, np.arange(result.shape[0]))
        held = reachable_from(result)
    assert not [each for each in held if isinstance(each, (Runner, Context))]
    # An analysis remembers how it shared the fronts out for each number of threads, but no call takes one from there.
    ours = [each for each in held if type(each).__module__.startswith("dmincos") and not isinstance(each, Shares)]
    assert ours and not [each for each in ours if getattr(each, "threads", None) not in (None, 1)]


def test_a_state_and_its_problem_cannot_be_assigned_to():
    factor = dmincos.factorize(DENSE)
    for owner, name in (factor._state, "problem"), (factor._problem, "matrix"), (factor._problem.matrix, "source"):
        with pytest.raises((dataclasses.FrozenInstanceError, AttributeError)):
            owner.__setattr__(name, None)


def test_a_pickle_is_the_same_on_any_number_of_threads():
    def pickled(threads):
        with dask.config.set(num_workers=threads):
            _, (_, _, plain) = dmincos.factorize(GRID).__reduce__()
        return plain["_problem"], plain["_state"]

    assert pickle.dumps(pickled(16)[0]) == pickle.dumps(pickled(1)[0])
    many, one = pickled(16)[1], pickled(1)[1]
    assert (
        many.keys()
        == one.keys()
        == {"solver", "plan", "norm", "deviation", "pattern", "partition", "ordering", "values"}
    )
    np.testing.assert_array_equal(many["values"], one["values"])


@pytest.mark.parametrize("A", [DENSE, sp.csr_array(SPARSE)], ids=["dense", "sparse"])
def test_a_factorisation_outlives_a_client_under_which_it_was_used(A, without_factoring):
    factor, v = dmincos.factorize(A), np.ones(A.shape[0])
    with Client(processes=False, n_workers=1, dashboard_address=None):
        doubled = dmincos.factorize(2 * A, like=factor)
        dmincos.solve(factor, v)
    with without_factoring():
        np.testing.assert_allclose(A @ dmincos.solve(factor, v).x, v)
        np.testing.assert_allclose(A @ dmincos.solve(doubled, v).x, v / 2)
    assert dmincos.factorize(A, like=factor).logdet == pytest.approx(factor.logdet)
