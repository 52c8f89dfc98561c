"""The pieces of Monte Carlo's bounds: series, the spectrum's interval, and quantiles."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.stats import chi2

from dmincos.bounds import sampling, series
from dmincos.bounds.probing import CONFIDENCE
from dmincos.bounds.spectrum import PROBES, Lanczos

INTERVALS = (0.9, 1.005), (0.03, 2.0), (1e-5, 3.0)


def points(interval):
    return np.append(np.geomspace(*interval, 3000), np.linspace(*interval, 3000))


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("interval", INTERVALS)
def test_the_inverse_and_its_root(interval, power):
    found, bound = (series.reciprocal if power == 1 else series.inverse_root)(interval, 1e-4)
    t = points(interval)
    assert bound / 3 < abs(t * found(t) ** power - 1).max() <= bound <= 1e-4


@pytest.mark.parametrize("interval", INTERVALS)
def test_the_logarithm(interval):
    found, bound = series.logarithm(interval, 1e-6)
    assert bound / 3 < abs(found(t := points(interval)) - np.log(t)).max() <= bound <= 1.01e-6


def test_clenshaws_rounding_is_bounded_even_if_every_product_errs_one_way():
    found, _ = series.inverse_root((0.01, 2.0), 1e-3)
    t, noise = points((0.01, 2.0)), 1e-9
    x = previous = np.zeros(len(t))
    for a, b, c in series.clenshaw_steps(found):
        x, previous = a * (t - noise) * x + b * x - previous + c, x
    bound = series.clenshaw_error(found, noise)
    assert bound / 10 < abs(x - found(t)).max() <= bound


def test_the_largest_value_of_a_series():
    found = Chebyshev(np.random.default_rng(0).standard_normal(40), (0.1, 2))
    assert 1 <= series.largest_value(found) / abs(found(np.linspace(0.1, 2, 10**5))).max() < 1.03


def lanczos_on(eigenvalues, seed):
    def step(x, previous, a, b):
        previous[:] = a * eigenvalues[:, None] * x - b * previous
        previous -= (share := a * np.vdot(previous, x)) * a * x
        return share, np.linalg.norm(previous)

    return Lanczos(step, np.random.default_rng(seed).standard_normal((len(eigenvalues), PROBES)), 1e-15)


def test_one_eigenvalue_below_the_rest_is_never_ruled_out():
    eigenvalues = np.append(0.05, np.linspace(0.1, 2, 20_000))
    lanczos, hidden = lanczos_on(eigenvalues, 0), 0
    for _ in range(40):
        lanczos.advance()
        if lanczos.ritz_range()[0] > 0.0501:
            hidden += 1
            assert sum(lanczos.component_ratios(0.05, 1e-8)) > 1
    assert hidden > 10 and 0.049 < lanczos.tightest(0.03, lanczos.ritz_range()[0], 1e-8) <= 0.05


def test_with_a_large_risk_it_is_ruled_out_about_that_often():
    eigenvalues, ruled_out = np.append(0.05, np.linspace(0.1, 2, 500)), 0
    for seed in range(200):
        lanczos, least = lanczos_on(eigenvalues, seed), np.inf
        for _ in range(16):
            lanczos.advance()
            least = min(least, sum(lanczos.component_ratios(0.05, 0.5))) if lanczos.ritz_range()[0] > 0.05 else least
        ruled_out += least < 1
    assert ruled_out <= 120


def test_the_spread_of_a_variance_fails_as_often_as_its_risk():
    below, above = sampling.variance_spread(64, 0.1, 0, has_pairs=False)
    assert chi2.cdf(64 / (1 + above), 64) == pytest.approx(0.05) and chi2.sf(64 / (1 - below), 64) == pytest.approx(
        0.05
    )


@pytest.mark.parametrize("eigenvalues", [np.ones(1), np.resize([1.0, -1], 50), 1 / np.arange(1, 200)])
def test_the_error_of_a_trace_is_exceeded_less_often_than_its_risk(eigenvalues):
    squares = np.random.default_rng(0).chisquare(8, (4000, len(eigenvalues))) / 8
    frobenius = np.linalg.norm(eigenvalues)
    assert np.mean(abs(squares @ eigenvalues - eigenvalues.sum()) > sampling.trace_error(frobenius, 1, 8, 0.1)) <= 0.1
    assert np.mean([sampling.frobenius_bound(each, 1, 8, 0.1) < frobenius for each in squares @ eigenvalues**2]) <= 0.1


def test_the_looks_share_the_risk():
    looks = [sampling.look(64, number, 16, 1e-7) for number in range(60)]
    assert sum(each.risk for each in looks) < 1e-7 and (np.diff([each.draws for each in looks]) > 0).all()


@pytest.mark.parametrize(("probes", "factor"), CONFIDENCE.items())
def test_a_few_probes_miss_their_factor_with_a_probability_below_1e_7(probes, factor):
    assert 1e-8 < chi2.cdf(probes / factor**2, probes) < 1e-7
