import pickle

import healpy as hp
import numpy as np
import pytest
from skies import random_alm, to_maps

from needlet_pilc import InputError
from needlet_pilc.core.streams import InMemory
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.power.estimate import Estimator
from needlet_pilc.power.master.binning import bin_edges
from needlet_pilc.power.master.estimator import Master
from needlet_pilc.power.master.weighting import apodized

NSIDE, LMAX = 32, 64
ELL = np.arange(LMAX + 1)
EDGES = bin_edges(LMAX, 12)
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
PATCH = 1.0 * (hp.rotator.angdist((1.0, 1.0), (THETA, PHI)) < 1.3)
GALAXY = 1.0 * (np.abs(np.cos(THETA)) > 0.25)
SHAPE = (ELL >= 2) / (ELL + 20.0)
THEORY = {"TT": 400 * SHAPE, "EE": 100 * SHAPE, "BB": SHAPE}
THEORY |= {"TE": 120 * SHAPE, "TB": 10 * SHAPE, "EB": 3 * SHAPE}


def correlated_alm(rng):
    matrix = [[THEORY.get(a + b, THEORY.get(b + a))[2] / SHAPE[2] for a in "TEB"] for b in "TEB"]
    return np.linalg.cholesky(matrix) @ random_alm(rng, [SHAPE] * 3)


def bin_means(values, edges=EDGES):
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def spectra_of(master, skies):
    """The bandpowers of each sky, and the errors that follow from their mean power."""
    with Workspace() as workspace:
        estimator = Estimator(master, None, workspace, is_cmb=False)
        alms = [estimator.alm(InMemory(np.float32(sky)), "sky", False) for sky in skies]
        pseudo = [*map(estimator.pseudo, alms)]
        estimator.follow_noise(alms[0])
        variances = estimator.of_pseudo(np.mean(pseudo, axis=0), None).variances
    sigma = {
        name: np.sqrt(variances.get(name, variances.get(name[::-1])))
        for name in master.expected({})
    }
    return [*map(master.decoupled, pseudo)], sigma


def test_bins_cover_every_multipole_once():
    assert bin_edges(33, 10).tolist() == [2, 12, 22, 34]
    assert bin_edges(5, 10).tolist() == [2, 6]


def test_the_whole_sky_gives_the_binned_spectra_of_healpy():
    alm = correlated_alm(np.random.default_rng(0))
    beam = hp.gauss_beam(np.radians(2), LMAX, pol=True).T[:3]
    found = Master(NSIDE, EDGES, fields="TEB", transfer=beam).of_maps(to_maps(alm, NSIDE, 120))
    for name, expected in zip(("TT", "EE", "BB", "TE", "EB", "TB"), hp.alm2cl(alm), strict=True):
        np.testing.assert_allclose(found[name], bin_means(expected), rtol=1e-3)


@pytest.mark.parametrize("mask", [GALAXY, PATCH])
def test_all_spectra_are_unbiased_with_e_100_times_b(mask):
    rng, count = np.random.default_rng(1), 150
    beam = hp.gauss_beam(np.radians(2), LMAX, pol=True).T[:3]
    master = Master(NSIDE, EDGES, apodized(mask, 20), fields="TEB", transfer=beam)
    skies = (to_maps(correlated_alm(rng), NSIDE, 120) for _ in range(count))
    found, sigma = spectra_of(master, (np.where(mask, sky, np.nan) for sky in skies))
    for name, expected in master.expected(THEORY).items():
        values = np.array([one[name] for one in found])
        error = values.std(axis=0) / count**0.5
        assert np.abs((values.mean(axis=0) - expected) / error).max() < 3.5, name
        truth = bin_means(THEORY.get(name, THEORY.get(name[::-1])))
        np.testing.assert_allclose(expected[1:], truth[1:], rtol=0.02)
    scatter = np.std([one["BB"] for one in found], axis=0)
    np.testing.assert_allclose(scatter, sigma["BB"], rtol=0.2)


def test_a_steep_spectrum_is_not_distorted_in_the_lowest_bins():
    steep = (ELL >= 2) / np.maximum(ELL, 1) ** 2.5
    expected = Master(NSIDE, EDGES, apodized(GALAXY)).expected({"EE": steep})["EE"]
    np.testing.assert_allclose(expected, bin_means(steep), rtol=0.01)


def test_a_sky_of_e_alone_has_no_b():
    sky = to_maps(random_alm(np.random.default_rng(2), [0 * SHAPE, SHAPE, 0 * SHAPE]), NSIDE)[1:]
    found = Master(NSIDE, EDGES, apodized(PATCH, 10)).of_maps(sky)
    assert np.abs(found["BB"] / found["EE"]).max() < 3e-5


def test_two_skies_on_a_patch_each_lose_their_own_beam():
    alm, weight = correlated_alm(np.random.default_rng(3)), apodized(PATCH, 20)
    beams = [hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True).T[:3] for fwhm in (0, 120)]
    master = Master(NSIDE, EDGES, weight, fields="TEB", transfer=beams[0], other_transfer=beams[1])
    found = master.of_maps(to_maps(alm, NSIDE), to_maps(alm, NSIDE, 120))
    (alone,), sigma = spectra_of(Master(NSIDE, EDGES, weight, fields="TEB"), [to_maps(alm, NSIDE)])
    for name, values in found.items():
        assert np.abs((values - alone[name]) / sigma[name]).max() < 0.2, name


def test_a_pickled_copy_gives_the_same():
    maps = to_maps(correlated_alm(np.random.default_rng(4)), NSIDE)
    master = Master(NSIDE, EDGES[1:-1], apodized(GALAXY), fields="TEB", lmax=LMAX)
    copied = pickle.loads(pickle.dumps(master)).of_maps(maps)
    for name, values in master.of_maps(maps).items():
        np.testing.assert_array_equal(copied[name], values)


@pytest.mark.parametrize("degrees", [None, 0])
def test_many_holes_leave_the_sky_the_means_and_the_errors(degrees):
    rng, count = np.random.default_rng(5), 80
    mask = GALAXY * (rng.random(GALAXY.size) > 0.04)
    master = Master(NSIDE, EDGES, apodized(mask, degrees), fields="TEB")
    assert master.weighting.has_pure_b == (degrees is None)
    assert master.weighting.sky_fraction > 0.7 * mask.mean()
    skies = (to_maps(correlated_alm(rng), NSIDE) for _ in range(count))
    found, sigma = spectra_of(master, skies)
    for name, expected in master.expected(THEORY).items():
        values = np.array([one[name] for one in found])
        scatter = values.std(axis=0)
        assert np.abs((values.mean(axis=0) - expected) / scatter).max() < 3.5 / count**0.5, name
        np.testing.assert_allclose(scatter[1:], sigma[name][1:], rtol=0.35, err_msg=name)


def test_white_noise_keeps_its_level_under_a_weight_that_varies_by_pixel():
    rng, count = np.random.default_rng(6), 60
    weight = rng.uniform(0.02, 1, THETA.size)
    master = Master(NSIDE, [10, 30, 65], weight, fields="TEB", lmax=3 * NSIDE - 1)
    found, sigma = spectra_of(master, rng.standard_normal((count, 3, THETA.size)))
    levels = np.array([[one[name] for name in ("TT", "EE", "BB")] for one in found])
    levels /= hp.nside2pixarea(NSIDE)
    np.testing.assert_allclose(levels[..., 1].mean(axis=0), 1, atol=0.015)
    predicted = sigma["TT"] / hp.nside2pixarea(NSIDE)
    np.testing.assert_allclose(levels.std(axis=0).mean(axis=0), predicted, rtol=0.15)


@pytest.mark.parametrize(
    ("nside", "fwhm", "edges", "tolerance"),
    [(64, 60, [2, 128, 160, 176, 192], 0.015), (256, 130, [2, 200, 230, 257], 1e-3)],
    ids=["near 3 nside", "under a faint beam"],
)
def test_the_last_bins_of_a_whole_sky_hold_its_power(nside, fwhm, edges, tolerance):
    ell = np.arange(edges[-1])
    alm = random_alm(np.random.default_rng(7), [(ell >= 2) / (ell + 1.0) ** n for n in (2, 0, 0)])
    beam = hp.gauss_beam(np.radians(fwhm / 60), ell[-1], pol=True).T[:3]
    master = Master(nside, edges, fields="TEB", transfer=beam)
    found = master.of_maps(to_maps(alm, nside, fwhm))
    for name, true in zip(("TT", "EE", "BB"), hp.alm2cl(alm), strict=False):
        np.testing.assert_allclose(found[name], bin_means(true, np.array(edges)), rtol=tolerance)
    assert any("higher nside" in text for text in master.cautions) == (nside == 64)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges": [0, 10]}, "start from l = 2"),
        ({"edges": [2, 200]}, "ends at l = 95"),
        ({"weight": 0 * PATCH}, "zero everywhere"),
        ({"weight": np.exp(-((THETA / 0.2) ** 2)), "edges": range(2, 60)}, "too narrow"),
        ({"transfer": 1.0 * (ELL < 30)}, "above zero"),
    ],
)
def test_what_cannot_be_estimated_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Master(NSIDE, **({"edges": EDGES} | keys))
