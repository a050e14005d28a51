"""The cautious quadratic estimator, and the model of foregrounds with varying spectra."""

from dataclasses import replace

import numpy as np
import pytest
from skies import dust_scaling, synchrotron_scaling

from needlet_pilc.ilc.components import SpectralModel
from needlet_pilc.ilc.passband import Passband
from needlet_pilc.ilc.quadratic import cautious_form, power_of, spread_of
from needlet_pilc.ilc.varying_spectra import Measured, VaryingSpectra, tracers

GHZ = np.array([30.0, 45, 70, 100, 140, 200, 280, 350, 450])


def random_matrices(seed, size=5):
    rng = np.random.default_rng(seed)
    spectra, noise = rng.standard_normal((size, 3)) * [30, 3, 0.3], rng.uniform(0.5, 2, size)
    return spectra @ spectra.T + np.diag(noise) + 1, spectra @ spectra.T


@pytest.mark.parametrize("caution", [0, 3, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_the_form_is_the_constrained_minimum(seed, caution):
    total, foregrounds = random_matrices(seed)
    cost = np.kron(total, total) + caution * np.kron(foregrounds, foregrounds)
    expected = np.linalg.solve(cost, np.ones(25))
    found = cautious_form(total[None], foregrounds[None], caution)[0]
    np.testing.assert_allclose(found.ravel(), expected / expected.sum(), atol=1e-5)


def test_the_spread_is_that_of_gaussian_samples():
    total, foregrounds = random_matrices(0)
    form = cautious_form(total[None], foregrounds[None], 100)[0]
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(5), total, (4000, 50))
    found = power_of(form, draws.mT @ draws / 50)
    assert found.std() == pytest.approx(np.sqrt(2 / 50) * spread_of(form, total), rel=0.05)


def sky_covariance(beta, rms, slope, count=200_000):
    """Of dust and synchrotron whose indices and temperature are drawn for each of many places."""
    x, y, z = np.random.default_rng(0).standard_normal((3, count, 1))
    dust = dust_scaling(GHZ, beta + rms * x, 20 * np.exp(2 * rms * y))
    synchrotron = 3 * synchrotron_scaling(GHZ, slope + 0.1 * z)
    return np.array([dust.T @ dust, synchrotron.T @ synchrotron]) / count


def model():
    return VaryingSpectra.of(SpectralModel(), [Passband.at(ghz) for ghz in GHZ])


def test_the_shapes_are_those_of_many_places_down_to_their_faint_modes():
    shapes = replace(model(), widths=np.array([0.05, 2, 0.1])).shapes()
    for found, expected in zip(shapes, sky_covariance(1.54, 0.05, -3), strict=True):
        scale = np.outer(*[np.diag(expected) ** -0.5] * 2)
        sizes = [np.linalg.eigvalsh(m * scale)[-3:] for m in (found * np.trace(expected), expected)]
        np.testing.assert_allclose(*sizes, rtol=0.1)


def test_a_wide_bandpass_has_the_spectrum_of_its_integral():
    bands = [Passband.tabulated(None, np.array([0.8, 1.2]) * ghz, np.ones(2)) for ghz in GHZ]
    steady = VaryingSpectra.of(SpectralModel(), bands)
    steady = VaryingSpectra(steady.centre, np.zeros(3), steady.ghz, steady.to_channels)
    expected = SpectralModel().response("dust", bands)
    np.testing.assert_allclose(
        np.sqrt(np.diag(steady.shapes()[0])), expected / np.linalg.norm(expected), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("beta", "rms", "slope", "tilt"), [(1.7, 0.1, -3.2, 0.4), (1.45, 0.02, -2.8, 0)]
)
def test_the_fit_finds_another_sky_than_it_starts_from(beta, rms, slope, tilt):
    known, cmb, samples = 1e-6 * np.eye(GHZ.size), 1e-3, []
    for ell in (40, 120):
        total = sky_covariance(beta, rms * (ell / 80) ** tilt, slope).sum(axis=0) + known + cmb
        samples.append(Measured(np.ones(GHZ.size, bool), total, known, 5000, ell))
    found = model().fitted(samples)
    assert found.tilt == pytest.approx(tilt, abs=0.1)
    assert found.centre.dust_beta == pytest.approx(beta, abs=0.02)
    assert found.centre.synchrotron_beta == pytest.approx(slope, abs=0.03)
    assert found.widths[0] == pytest.approx(rms, rel=0.2)


def test_each_tracer_is_blind_to_the_cmb_and_to_the_other_foreground():
    true = sky_covariance(1.54, 0.05, -3)
    weights = tracers(model().shapes(), true.sum(axis=0) + 1e-4 * np.eye(GHZ.size))
    seen = np.einsum("ik,jkl,il->ij", weights, true, weights)
    assert np.abs(weights.sum(axis=1)).max() < 1e-6 * np.abs(weights).max()
    assert max(seen[0, 1] / seen[0, 0], seen[1, 0] / seen[1, 1]) < 0.01
