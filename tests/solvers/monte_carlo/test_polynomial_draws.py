"""Draws without a factor. Their map is linear, so its covariance can be checked exactly."""

import numpy as np
import pytest
import scipy.linalg
from sampled_models import MODELS, model
from scipy.sparse.linalg import aslinearoperator

import dmincos
from dmincos import ConvergenceError, gallery
from dmincos.calls.posing import pose
from dmincos.context import Context
from dmincos.options import Options
from dmincos.queries.draws import Draws
from dmincos.solvers.choosing import choose


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_is_within_the_bound(name, rtol):
    exact, context = model(name), Context.current(Options.parse(factor=False))
    problem, _ = pose(exact.A, context, gram=False, constraints=exact.constraints)
    answer = choose(problem, Draws(problem, context, 1, None, is_seeded=True).need, context).state.root(rtol, context)
    K = answer.value.sweep.call(lambda *given: answer.value.correlate(*given), np.eye(problem.n + answer.value.extra))
    values = scipy.linalg.eigvalsh(K.T @ exact.A @ K)[-(problem.n - (exact.constraints is not None)) :]
    assert answer.bound / 30 < abs(values - 1).max() <= answer.bound <= rtol


@pytest.mark.parametrize("form", [lambda A: A, aslinearoperator])
def test_seeded_draws_keep_their_promises(form):
    exact = model("image")
    found = dmincos.sample(form(exact.A), 2000, seed=1, factor=False, rtol=1e-3)
    assert not found.factored and abs(found.x.var(axis=1) / exact.Z.diagonal() - 1).max() < 0.15
    fewer = dmincos.sample(form(exact.A), 37, seed=1, factor=False, rtol=1e-3, chunks=5)
    np.testing.assert_allclose(fewer.x, found.x[:, :37], atol=1e-12)


def test_a_factor_makes_the_draws_wherever_one_fits():
    assert dmincos.sample(gallery.poisson3d(25), rtol=0.1).factored


def test_a_tolerance_out_of_reach_names_one_that_is_not():
    A = gallery.poisson2d(30)
    with pytest.raises(ConvergenceError, match="Pass rtol=") as failure:
        dmincos.sample(A, factor=False, rtol=1e-14)
    assert dmincos.sample(A, factor=False, rtol=float(failure.value.cause.split("=")[1].split()[0])).converged
