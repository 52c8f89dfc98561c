import copy
from functools import partial

import numpy as np
import pytest
from differentiable import CASES, Dense, along_directions, assert_near, conditioned, scalar_function

import dmincos
from dmincos import ConvergenceError, InputError

torch = pytest.importorskip("torch", reason="PyTorch is absent; install the extra `torch`")
func = torch.func


@pytest.fixture(params=CASES)
def case(request):
    """Our model, the dense one, the values, and three directions in which they may move."""
    A, constraints = CASES[request.param]
    directions = np.random.default_rng(3).standard_normal((3, A.nnz))
    directions[0] = A.data
    return dmincos.torch.analyze(A, constraints), Dense(torch, A, constraints), *map(torch.tensor, (A.data, directions))


@pytest.fixture
def grid():
    return dmincos.torch.analyze(A := conditioned(100)), torch.tensor(A.data), torch.arange(49).double().cos()


@pytest.mark.parametrize("name", ["logdet", "solve", "diagonal", "entries"])
def test_values_gradients_and_tangents_match_dense_torch(case, name):
    model, dense, values, directions = case
    (ours, rtol), (theirs, _) = (scalar_function(torch, each, dense.n, name) for each in (model, dense))
    (gradient, value), exact = (func.grad_and_value(each)(values) for each in (ours, theirs))
    assert_near(value, exact[1], 1e-8)
    assert_near(gradient, exact[0], rtol)
    assert_near([func.jvp(ours, (values,), (each,))[1] for each in directions], directions @ exact[0], rtol)
    ours(values.requires_grad_()).backward()
    assert_near(values.grad, exact[0], rtol)


@pytest.mark.parametrize("name", ["logdet", "solve"])
def test_second_derivatives_match_dense_torch_in_every_mode(case, name):
    ours, theirs = along_directions(name, *case)
    exact = torch.autograd.functional.hessian(theirs, zero := torch.zeros(3).double())
    assert_near(torch.autograd.functional.hessian(ours, zero), exact, 1e-5)
    for outer in func.jacfwd, func.jacrev:
        for inner in func.jacfwd, func.jacrev:
            assert_near(outer(inner(ours))(zero), exact, 1e-5)


@pytest.mark.parametrize("name", ["logdet", "solve"])
def test_autograds_other_ways_to_a_second_derivative(grid, name):
    model, values, _ = grid
    theta, directions = torch.zeros(2).double(), torch.stack([values, values.cos()])
    ours, theirs = along_directions(name, model, Dense(torch, conditioned(100), None), values, directions)
    exact, ways = func.hessian(theirs)(theta), torch.autograd.functional
    assert_near(ways.hessian(ours, theta, vectorize=True), exact, 1e-5)
    assert_near(ways.hvp(ours, theta, theta + 1)[1], exact.sum(1), 1e-5)
    assert_near(func.linearize(func.grad(ours), theta)[1](theta + 1), exact.sum(1), 1e-5)


def test_a_model_can_be_compiled_and_copied(grid):
    model, values, b = grid

    def loss(values, model=model):
        return model.logdet(values) + b @ model.solve(values, b) + model.inverse_diagonal(values).sum()

    torch.compile(loss, backend="aot_eager")(values.requires_grad_()).backward()
    assert_near(values.grad, func.grad(loss)(values.detach(), copy.deepcopy(model)), 1e-12)


def test_torchs_own_checks_of_a_solve_in_both_arguments():
    model = dmincos.torch.analyze(A := conditioned(10, side=3))
    inputs = torch.tensor(A.data, requires_grad=True), torch.arange(18.0).double().reshape(9, 2).requires_grad_()
    assert torch.autograd.gradcheck(model.solve, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(model.solve, inputs, check_fwd_over_rev=True)


def test_vmap_over_either_argument_or_both_and_any_axis(grid):
    model, values, b = grid
    scales = torch.tensor([1.0, 2, 5]).double()
    many, sides, x = scales.outer(values), (scales**2).outer(b), model.solve(values, b)
    assert_near(func.vmap(model.logdet, 1)(many.T), model.logdet(values) + 49 * scales.log(), 1e-13)
    assert_near(func.vmap(model.solve, (0, None))(many, b), (1 / scales).outer(x), 1e-13)
    assert_near(func.vmap(model.solve, (None, 1))(values, sides.T), (scales**2).outer(x), 1e-13)
    crossed = func.vmap(func.vmap(model.solve, (0, None)), (None, 0))(many, sides)
    assert_near(crossed, (scales**2).outer(1 / scales)[..., None] * x, 1e-13)
    gradients = func.vmap(func.grad(lambda scale: model.inverse_diagonal(scale * values).sum()))(scales)
    assert_near(gradients, -model.inverse_diagonal(values).sum() / scales**2, 1e-8)


def test_float32_is_widened_and_values_changed_in_place_are_seen(grid):
    model, values, _ = grid
    single = values.float().requires_grad_()
    (logdet := model.logdet(single)).backward()
    assert logdet.dtype == torch.float64 and single.grad.dtype == torch.float32
    before = model.logdet(values)
    assert_near(model.logdet(values.mul_(2)), before + 49 * np.log(2), 1e-13)


def test_what_has_no_answer_raises(grid):
    model, values, b = grid
    for _ in range(2):  # the second time, from memory
        with pytest.raises(ConvergenceError, match="indefinite"):
            model.solve(values - 0.5 * torch.tensor(model.rows == model.columns), b)
    with pytest.raises(InputError, match="must be finite"):
        model.logdet(values * np.nan)
    with pytest.raises(ConvergenceError, match="rtol allows"):
        dmincos.torch.analyze(conditioned(100), rtol=1e-19).logdet(values)
    with pytest.raises(InputError, match="each of the 217 entries"):
        model.logdet(values[1:])
    for hessian in func.hessian, lambda f: partial(torch.autograd.functional.hessian, f):
        with pytest.raises(NotImplementedError, match="no second derivative of the inverse's entries"):
            hessian(lambda scale: model.inverse_diagonal(scale * values).sum())(torch.tensor(1.0))
