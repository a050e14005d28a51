"""The likelihood of r for few modes."""

import numpy as np
import pytest
from scipy import stats

from needlet_pilc.tensor.posterior import TensorLikelihood, upper_limit

FEW = TensorLikelihood(np.array([9.0, 4, 2, 1]), np.ones(4), np.array([4.0, 8, 12, 16]))


def excesses(r, count):
    draws = np.random.default_rng(0).chisquare(FEW.modes, (count, 4)) / FEW.modes
    return draws * (FEW.level + r * FEW.tensor) - FEW.level


def test_it_is_the_chi_squared_distribution_of_the_bandpowers():
    excess, trials = excesses(0.2, 1)[0], np.linspace(0, 2, 9)
    means = FEW.level + trials[:, None] * FEW.tensor
    exact = stats.gamma.logpdf(excess + FEW.level, FEW.modes / 2, scale=2 * means / FEW.modes)
    assert np.ptp(FEW.logarithm(excess, trials) - exact.sum(axis=1)) < 1e-9


@pytest.mark.parametrize("r", [0, 0.5])
def test_the_best_fit_is_at_the_peak_and_the_limit_covers_the_truth(r):
    fits, limits = [], []
    for excess in excesses(r, 300):
        fits.append(FEW.best(excess))
        trials, values = FEW.curve(excess, FEW.sigma(fits[-1]), 0)
        assert abs(trials[values.argmax()] - fits[-1]) <= trials[1] - trials[0]
        limits.append(upper_limit(trials, values))
    assert abs(np.mean(fits) - r) < 0.2 * FEW.sigma(r)
    assert np.std(fits) == pytest.approx(FEW.sigma(r), rel=0.15)
    assert np.mean(np.array(limits) > r) >= 0.93


def test_with_many_modes_the_limit_is_that_of_a_gaussian_with_both_errors():
    many = TensorLikelihood(np.ones(3), np.ones(3), np.full(3, 1e8))
    limit = upper_limit(*many.curve(np.zeros(3), 3e-4, 4e-4))
    assert limit == pytest.approx(stats.norm.ppf(0.975) * 5e-4, rel=0.01)
