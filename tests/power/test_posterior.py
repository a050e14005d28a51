"""The likelihood of r for few modes."""

import numpy as np
import pytest
from scipy import stats

from needlet_pilc.power.likelihood import Likelihood, upper_limit

TENSOR, MODES = np.array([9.0, 4, 2, 1]), np.array([4.0, 8, 12, 16])
FEW = Likelihood(TENSOR[None], lambda added: 2 * (1 + added) ** 2 / MODES)


def sigma(r):
    return np.sum(MODES / 2 * (TENSOR / (1 + max(r, 0) * TENSOR)) ** 2) ** -0.5


def excesses(r, count):
    draws = np.random.default_rng(0).chisquare(MODES, (count, 4)) / MODES
    return draws * (1 + r * TENSOR) - 1


def test_it_is_the_chi_squared_distribution_of_the_bandpowers():
    excess, trials = excesses(0.2, 1)[0], np.linspace(0, 2, 200_001)
    means = 1 + trials[:, None] * TENSOR
    exact = stats.gamma.logpdf(excess + 1, MODES / 2, scale=2 * means / MODES)
    assert np.ptp(FEW.logarithm(excess, trials) - exact.sum(axis=1)) < 1e-7


@pytest.mark.parametrize("r", [0, 0.5])
def test_the_best_fit_is_at_the_peak_and_the_limit_covers_the_truth(r):
    fits, limits = [], []
    for excess in excesses(r, 300):
        fits.append(FEW.best(excess)[0])
        trials, values = FEW.curve(excess, sigma(fits[-1]), 0)
        assert abs(trials[values.argmax()] - fits[-1]) <= trials[1] - trials[0]
        limits.append(upper_limit(trials, values))
    assert abs(np.mean(fits) - r) < 0.2 * sigma(r)
    assert np.std(fits) == pytest.approx(sigma(r), rel=0.15)
    assert np.mean(np.array(limits) > r) >= 0.93


def test_with_many_modes_the_limit_is_that_of_a_gaussian_with_both_errors():
    many = Likelihood(np.ones((1, 3)), lambda added: 2 * (1 + added) ** 2 / 1e8)
    limit = upper_limit(*many.curve(np.zeros(3), 3e-4, 4e-4))
    assert limit == pytest.approx(stats.norm.ppf(0.975) * 5e-4, rel=0.01)


def test_correlated_bins_and_a_prior_give_the_marginal_of_a_gaussian():
    templates, errors = np.array([TENSOR, np.ones(4)]), np.array([2.0, 1, 1, 0.5])
    correlation = 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))
    priors, excess = np.array([[0, 0.6], [0, 0.3**-2]]), np.array([3.0, 1, 2, 0.2])
    likelihood = Likelihood(templates, lambda added: 0 * added + errors**2, correlation, priors)
    covariance = correlation * np.outer(errors, errors) + 0.3**2
    trials = np.linspace(-1, 1, 21)
    exact = stats.multivariate_normal.logpdf(
        excess - trials[:, None] * TENSOR, [0.6] * 4, covariance
    )
    assert np.ptp(likelihood.logarithm(excess, trials) - exact) < 1e-9
