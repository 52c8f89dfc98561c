import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from oracles import algorithm1, algorithm2, dense, merit, merits, with_spectrum

import dmincos
from dmincos import gallery


def history(A, method, steps=20, **options):
    call = dmincos.inverse if A.shape[0] == A.shape[1] else dmincos.gram_inverse
    return call(A, method=method, maxiter=steps, rtol=1e-14, check=False, **options).history.merit


def steps_to(A, method, merit_tol, **options):
    call = dmincos.inverse if A.shape[0] == A.shape[1] else dmincos.gram_inverse
    return call(A, method=method, merit_tol=merit_tol, traces="exact", scaling="none", **options).iterations


@pytest.mark.parametrize("chunks", [None, 7, 64])
@pytest.mark.parametrize(
    "A", [gallery.poisson2d(13), gallery.lehmer(20), gallery.wathen(7)], ids=["grid", "dense", "fe"]
)
def test_mincos_is_algorithm_1(A, chunks):
    expected = merits(algorithm1(dense(A), 20), dense(A))
    np.testing.assert_allclose(history(A, "mincos", chunks=chunks), expected, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"chunks": 11}, {"chunks": 30, "symmetrize": True}])
def test_gram_mincos_is_algorithm_2(options):
    B = gallery.normal(100, 80)
    np.testing.assert_allclose(history(B, "mincos", **options), merits(algorithm2(B, 20), B.T @ B), rtol=1e-8)


def test_warm_start_that_does_not_commute_follows_algorithm_1():
    A, start = dense(gallery.poisson2d(6)), np.linalg.inv(with_spectrum(np.linspace(2, 5, 36)))
    np.testing.assert_allclose(history(A, "mincos", x0=start), merits(algorithm1(A, 20, X=start), A), rtol=1e-8)


def test_random_relaxes_the_optimal_step():
    A, rng = dense(gallery.poisson2d(8)), np.random.default_rng(5)
    expected = algorithm1(A, 15, lambda X, D, alpha: rng.uniform(0.7, 1.3) * alpha)
    np.testing.assert_allclose(history(A, dmincos.Random(eta=0.3), 15, seed=5), merits(expected, A), rtol=1e-8)


def test_t_star_is_where_the_merit_returns_to_its_value():
    A, rng = dense(gallery.poisson2d(8)), np.random.default_rng(0)

    def length(X, D, alpha):
        change = lambda t: merit((X + t * D) @ A) - merit(X @ A)  # noqa: E731
        return (1 - rng.random()) * scipy.optimize.brentq(change, alpha, 50 * alpha, xtol=1e-14)

    expected = merits(algorithm1(A, 8, length), A)
    np.testing.assert_allclose(history(A, dmincos.Random(t_star=True), 8), expected, rtol=1e-7)


@pytest.mark.parametrize("k", [8, 13])
def test_abbmin_uses_the_secant_lengths(k):
    A, seen, short = dense(gallery.poisson2d(k)), [], []

    def length(X, D, alpha):
        seen.append((X, D))
        if len(seen) == 1:
            return alpha
        S, Y = X - seen[-2][0], seen[-2][1] - D
        long = np.vdot(S, S) / np.vdot(S, Y)
        short.append(np.vdot(S, Y) / np.vdot(Y, Y))
        return min(short[-11:]) if short[-1] / long < 0.8 else long

    np.testing.assert_allclose(history(A, "abbmin"), merits(algorithm1(A, 20, length), A), rtol=1e-6)


def test_conjugate_is_the_best_polynomial_of_each_degree():
    spectrum = np.geomspace(1, 30, 40)
    basis = spectrum[:, None] * np.polynomial.chebyshev.chebvander(spectrum / 15 - 1, 8)
    best = [merit(np.diag(basis[:, :k] @ np.linalg.lstsq(basis[:, :k], np.ones(40))[0])) for k in range(1, 10)]
    found = history(with_spectrum(spectrum), "conjugate", 8, traces="exact", scaling="none")
    np.testing.assert_allclose(found, best, rtol=1e-7)


@pytest.mark.parametrize(
    ("A", "tolerance", "mincos", "conjugate"),
    [
        (gallery.poisson2d(10), 1e-10, 188, 25),
        (gallery.poisson3d(10), 1e-10, 183, 28),
        pytest.param(gallery.poisson2d(30), 1e-14, 2185, 84, marks=pytest.mark.slow),
        pytest.param(gallery.poisson2d(63), 1e-7, None, 102, marks=pytest.mark.slow),
        (gallery.lehmer(20), 1e-6, None, 16),
    ],
    ids=["2d-100", "3d-1000", "2d-900", "2d-3969", "lehmer"],
)
def test_step_counts_match_the_iteration_on_the_eigenvalues(A, tolerance, mincos, conjugate):
    assert steps_to(A, "conjugate", tolerance) == pytest.approx(conjugate, rel=0.05, abs=3)
    if mincos:
        assert steps_to(A, "mincos", tolerance) == pytest.approx(mincos, rel=0.05, abs=3)


@pytest.mark.slow
def test_lehmer_counts_with_and_without_rounding_asymmetry():
    """Rounding seeds a part of X that does not commute with A, and MinCos amplifies it. Symmetrising removes it."""
    A = gallery.lehmer(20)
    literal = np.argmax(merits(algorithm1(A, 450), A) <= 1e-6)
    assert steps_to(A, "mincos", 1e-6) == pytest.approx(literal, abs=3)
    assert steps_to(A, "mincos", 1e-6, symmetrize=True) == pytest.approx(376, abs=3)


@pytest.mark.slow
def test_well1850_counts(data):
    B = dmincos.read_matrix(data / "lsq/well1850.mtx.gz")
    assert steps_to(B, "conjugate", 1e-5) == pytest.approx(195, rel=0.05)
    assert 532 <= np.median([steps_to(B, "random", 1e-5, seed=seed) for seed in range(3)]) <= 872


@pytest.mark.parametrize(
    ("A", "tolerance", "low", "high"),
    [
        (gallery.poisson2d(10), 1e-10, 57, 87),
        (gallery.poisson3d(10), 1e-10, 54, 90),
        (gallery.lehmer(20), 1e-6, 118, 171),
    ],
    ids=["2d", "3d", "lehmer"],
)
def test_median_steps_of_random(A, tolerance, low, high):
    assert low <= np.median([steps_to(A, "random", tolerance, seed=seed) for seed in range(9)]) <= high


@pytest.mark.parametrize(
    ("A", "tolerance", "mcol"),
    [
        (gallery.poisson2d(10), 1e-10, 8),
        (gallery.poisson3d(10), 1e-10, 12),
        (gallery.normal(100, 80), 1e-8, 8),
        (gallery.normal(200, 160), 1e-8, 10),
    ],
    ids=["2d", "3d", "normal-80", "normal-160"],
)
def test_guarded_stea2_halves_the_steps(A, tolerance, mcol):
    assert 2 * steps_to(A, dmincos.Stea2(mcol=mcol), tolerance) <= steps_to(A, "mincos", tolerance)


@pytest.mark.parametrize("method", [dmincos.Stea1, dmincos.Stea2])
def test_a_stea_cycle_is_shanks_transformation_of_the_papers_iterates(method):
    A = dense(gallery.poisson2d(7))
    iterates = algorithm1(A, 4)
    weights = shanks_weights([np.trace(X) for X in iterates])
    extrapolated = np.tensordot(weights, iterates[:3] if method is dmincos.Stea1 else iterates[2:], 1)
    found = history(A, method(mcol=4, ncycle=1, guarded=False), 100)
    assert len(found) == 5
    assert found[-1] == pytest.approx(min(merit(extrapolated @ A), merit(-extrapolated @ A)), rel=1e-6)


@pytest.mark.parametrize("method", ["stea1", "stea2"])
def test_guarded_stea_never_raises_the_merit(method):
    assert (np.diff(history(gallery.lehmer(20), method, 120)) < 0).all()


def shanks_weights(scalars):
    k = len(scalars) // 2
    differences = np.diff(scalars)
    system = np.vstack([np.ones(k + 1), scipy.linalg.hankel(differences[:k], differences[k - 1 :])])
    return np.linalg.solve(system, np.eye(k + 1)[0])


@pytest.mark.parametrize("variant", [1, 2])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_epsilon_table(variant, k):
    from dmincos.solvers.mincos.methods.stea import extrapolation_weights

    rng = np.random.default_rng(k)
    scalars = rng.standard_normal(2 * k + 1)
    np.testing.assert_allclose(extrapolation_weights(scalars, variant), shanks_weights(scalars), atol=1e-9)

    limit, modes = rng.standard_normal((3, 3)), rng.standard_normal((k, 3, 3))
    sequence = [limit + np.tensordot(np.linspace(-0.7, 0.9, k) ** i, modes, 1) for i in range(2 * k + 1)]
    weights = extrapolation_weights([np.trace(X) for X in sequence], variant)
    used = sequence[: k + 1] if variant == 1 else sequence[k:]
    np.testing.assert_allclose(np.tensordot(weights, used, 1), limit, atol=1e-8)
    assert extrapolation_weights(np.arange(2.0 * k + 1), variant) is None
