import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from differentiable import (
    CASES,
    Dense,
    along_directions,
    assert_near,
    conditioned,
    laplacian,
    scalar_function,
    with_repeats,
)

import dmincos
from dmincos import InputError

jax = pytest.importorskip("jax", reason="JAX is absent; install the extra `jax`")
jnp = jax.numpy


@pytest.fixture(autouse=True)
def in_64_bits():
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=CASES)
def case(request):
    """Our model, the dense one, the values, and three directions in which they may move."""
    A, constraints = CASES[request.param]
    directions = np.random.default_rng(3).standard_normal((3, A.nnz))
    directions[0] = A.data
    return dmincos.jax.analyze(A, constraints), Dense(jnp, A, constraints), jnp.asarray(A.data), directions


@pytest.fixture
def grid():
    return dmincos.jax.analyze(A := conditioned(100)), jnp.asarray(A.data), np.cos(np.arange(49.0))


@pytest.mark.parametrize("name", ["logdet", "solve", "diagonal", "entries"])
def test_values_gradients_and_tangents_match_dense_jax(case, name):
    model, dense, values, directions = case
    (ours, rtol), (theirs, _) = (scalar_function(jnp, each, dense.n, name) for each in (model, dense))
    (value, gradient), exact = (jax.jit(jax.value_and_grad(each))(values) for each in (ours, theirs))
    assert_near(value, exact[0], 1e-8)
    assert_near(gradient, exact[1], rtol)
    assert_near([jax.jvp(ours, [values], [each])[1] for each in directions], directions @ exact[1], rtol)


@pytest.mark.parametrize("name", ["logdet", "solve"])
def test_second_derivatives_match_dense_jax_in_every_mode(case, name):
    ours, theirs = along_directions(name, *case)
    exact = jax.jit(jax.hessian(theirs))(zero := jnp.zeros(3))
    for outer, inner in (jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd):
        assert_near(jax.jit(outer(inner(ours)))(zero), exact, 1e-5)


def test_a_solve_has_derivatives_in_its_right_hand_side(case):
    model, dense, values, _ = case
    b = jnp.cos(jnp.arange(dense.n))
    for derivative in jax.jacfwd, jax.jacrev:
        assert_near(jax.jit(derivative(model.solve, 1))(values, b), dense.solve(values, np.eye(dense.n)), 1e-8)


def test_vmap_over_either_argument_or_both_and_any_axis(grid):
    model, values, b = grid
    scales = jnp.array([1.0, 2, 5])
    many, sides, x = jnp.outer(scales, values), jnp.outer(scales**2, b), model.solve(values, b)
    assert_near(jax.vmap(model.logdet, 1)(many.T), model.logdet(values) + 49 * jnp.log(scales), 1e-13)
    assert_near(jax.vmap(model.solve, (0, None))(many, b), jnp.outer(1 / scales, x), 1e-13)
    assert_near(jax.vmap(model.solve, (None, 1))(values, sides.T), jnp.outer(scales**2, x), 1e-13)
    assert_near(jax.vmap(model.solve)(many, sides), jnp.outer(scales, x), 1e-13)
    crossed = jax.jit(jax.vmap(jax.vmap(model.solve, (0, None)), (None, 0)))(many, sides)
    assert_near(crossed, jnp.outer(scales**2, 1 / scales)[..., None] * x, 1e-13)
    variances = model.inverse_diagonal(values)
    gradient = jax.grad(lambda scales: jax.vmap(model.inverse_diagonal)(jnp.outer(scales, values)).sum())(scales)
    assert_near(gradient, -variances.sum() / scales**2, 1e-8)


def test_a_scan_can_be_differentiated_twice(grid):
    model, values, b = grid

    def total(scale):
        def step(carried, k):
            return carried + model.logdet(scale * k * values) + b @ model.solve(scale * k * values, b), None

        return jax.lax.scan(step, 0.0, jnp.array([1.0, 2.0]))[0]

    form = 1.5 * b @ model.solve(values, b)
    assert_near(jax.jit(jax.grad(total))(1.0), 98 - form, 1e-10)
    assert_near(jax.jit(jax.hessian(total))(1.0), 2 * form - 98, 1e-7)


@pytest.fixture
def factors(monkeypatch):
    """Weak references to the numbers of each sparse factor that is made."""
    from dmincos.factors.supernodal import Forest

    made, take = [], Forest.take
    monkeypatch.setattr(Forest, "take", lambda *given: made.append(weakref.ref(given[1])) or take(*given))
    return made


@pytest.mark.parametrize("rtol", [1e-6, 1e-13], ids=["at once", "refined"])
def test_calls_on_the_same_values_share_one_factoring(factors, rtol):
    model, b = dmincos.jax.analyze(A := conditioned(1e4), rtol=rtol), np.ones(49)
    density = jax.value_and_grad(lambda v: model.logdet(v) - model.logdet(2 * v) - b @ model.solve(v, b))
    assert np.isfinite(jax.jit(density)(A.data)[1]).all() and np.isfinite(model.inverse_diagonal(A.data)).all()
    assert len(factors) == 2
    jax.block_until_ready(jax.jit(jax.vmap(density))(np.outer(np.arange(3, 23, 2), A.data)))
    assert len(factors) == 2 + 20


def test_a_long_chain_holds_only_a_few_factors(grid, factors):
    model, values, _ = grid
    gc.disable()
    try:
        jax.lax.map(jax.grad(lambda scale: model.logdet(scale * values)), jnp.linspace(1, 2, 200)).block_until_ready()
        assert len(factors) == 200 and sum(each() is not None for each in factors) <= 4
    finally:
        gc.enable()


@pytest.mark.parametrize("scale", [-1.0, 0.0, np.nan, np.inf, 1e300, 1e-300])
def test_values_without_an_inverse_give_nan_and_spoil_no_others(grid, scale):
    model, values, b = grid
    many = jnp.stack([values, scale * values, values - 0.5 * (model.rows == model.columns)])
    for function in model.logdet, model.inverse_entries, lambda v: model.solve(v, b), jax.grad(model.logdet):
        good, *bad = jax.jit(jax.vmap(function))(many)
        assert np.isfinite(good).all() and np.isnan(np.array(bad)).all()


def test_a_column_that_is_not_finite_spoils_only_itself(grid):
    model, values, b = grid
    x = model.solve(values, np.column_stack([b, b * np.nan, 0 * b]))
    assert_near(x[:, 0], model.solve(values, b), 1e-13)
    assert np.isnan(x[:, 1]).all() and not x[:, 2].any()


def test_a_missed_tolerance_gives_nan():
    model = dmincos.jax.analyze(A := conditioned(1e6), rtol=1e-19)
    for found in model.logdet(A.data), model.solve(A.data, np.ones(49)), model.inverse_diagonal(A.data):
        assert np.isnan(found).all()


def test_values_may_be_zero_and_the_analysed_ones_need_not_be_definite():
    links = laplacian(5)
    model = dmincos.jax.analyze(abs(links) > 0)
    ours, dense = (
        lambda rho, each=each: each.logdet(np.eye(25)[model.rows, model.columns] + rho * links.data)
        for each in (model, Dense(jnp, links.tocoo(), None))
    )
    assert_near(jax.grad(ours)(0.0), jax.grad(dense)(0.0), 1e-12)
    assert_near(jax.hessian(ours)(0.0), jax.hessian(dense)(0.0), 1e-7)


def test_shard_map_sums_the_gradients_of_shared_values():
    script = """
import jax, jax.numpy as jnp, scipy.sparse as sp, dmincos
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
mesh, P = jax.sharding.Mesh(jax.devices(), ("i",)), jax.sharding.PartitionSpec
solve = jax.shard_map(dmincos.jax.analyze(sp.eye_array(1)).solve, mesh=mesh, in_specs=(P(), P("i")), out_specs=P("i"))
assert jax.jit(jax.grad(lambda values: solve(values, jnp.array([1.0, 10])).sum()))(jnp.ones(1)) == -11
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_model_can_be_pickled_and_is_freed_after_jit():
    model = dmincos.jax.analyze(A := with_repeats(laplacian(5).tocoo()), np.ones(25))
    assert pickle.loads(pickle.dumps(model)).logdet(A.data) == model.logdet(A.data)
    assert np.isfinite(jax.jit(jax.grad(model.logdet))(A.data)).all()
    functions = weakref.ref(model._functions)
    del model
    gc.collect()
    assert functions() is None


def test_an_empty_batch_has_an_empty_answer(grid):
    model, values, _ = grid
    assert jax.vmap(model.solve, (None, 0))(values, jnp.zeros((0, 49))).shape == (0, 49)


def test_what_cannot_be_used_is_named(grid):
    model, values, b = grid
    with pytest.raises(InputError, match=r"each of the 217 entries.*shape is \(216,\)"):
        jax.jit(model.logdet)(values[1:])
    with pytest.raises(InputError, match="use vmap"):
        model.inverse_diagonal(values[None])
    with pytest.raises(InputError, match="one row for each of the 49 unknowns"):
        model.solve(values, b[1:])
    with pytest.raises(InputError, match="values must be a dense array, not a sparse matrix"):
        model.logdet(conditioned(100))
    with pytest.raises(InputError, match="values must be real"):
        model.logdet(1j * values)
    with pytest.raises(NotImplementedError, match="no second derivative of the inverse's entries"):
        jax.hessian(lambda scale: model.inverse_diagonal(scale * values).sum())(1.0)
    with jax.enable_x64(False):
        for call in lambda: model.logdet(np.ones(217)), lambda: dmincos.jax.analyze(sp.eye_array(2)):
            with pytest.raises(InputError, match="needs 64-bit numbers.*jax_enable_x64"):
                call()
