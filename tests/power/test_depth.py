import healpy as hp
import numpy as np
import pytest
from skies import random_alm, to_maps

import needlet_pilc
from needlet_pilc import spectra
from needlet_pilc.io.results import ResultFile
from needlet_pilc.sky.theory import cmb_spectra

NSIDE, BINS = 32, [20, 35, 50, 65]
THETA = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0]
HITS = np.where(THETA < 1.6, np.exp(-2 * THETA**2), 0)
RMS = 0.1 / np.sqrt(np.where(HITS, HITS, 1))
THEORY = cmb_spectra(64)


def survey(seed, splits=2, signal=1, **keys):
    """Two channels in NESTED order, whose hits have no unit."""
    rng = np.random.default_rng(seed)
    cmb = to_maps(random_alm(rng, [THEORY[name] for name in ("TT", "EE", "BB")]), NSIDE)[1:]
    maps = signal * cmb + RMS * rng.standard_normal((2, splits, *cmb.shape))
    own = {"unit": "uK_CMB", "fwhm": 0, "ordering": "NESTED"}
    own["ivar"] = hp.reorder(7 * HITS, r2n=True)
    channels = [own | {"splits": [hp.reorder(m, r2n=True) for m in pair]} for pair in maps]
    return {"channel": channels, "domain": "pixel", "pixel_window": False} | keys


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("depth")
    keys = {"output": folder / "a.h5", "fits": folder / "a.fits", "noise_share": 0}
    return needlet_pilc.clean(survey(0, **keys))


def test_the_result_holds_the_inverse_noise_of_its_channels_mean(result):
    depth = ResultFile(result.path).recipe("QU", "depth")
    variance = hp.ud_grade(np.where(HITS, RMS**2 / 4, hp.UNSEEN), NSIDE // 2)
    np.testing.assert_array_equal(depth > 0, variance > 0)
    noise = variance[depth > 0] * hp.nside2pixarea(NSIDE)
    np.testing.assert_allclose(depth[depth > 0] * noise, 1, rtol=0.1)


def test_each_field_is_weighted_for_its_own_least_error(result):
    found, even = (spectra(result, bins=BINS, depth_weight=on) for on in (True, False))
    hits = spectra(result, bins=BINS, mask=HITS, depth_weight=False)
    assert ("by depth" in found.estimator, "by depth" in even.estimator) == (True, False)
    assert (found.sigma("BB") < 0.4 * even.sigma("BB")).all()
    assert (found.sigma("BB") < 1.1 * hits.sigma("BB")).all()
    assert np.mean(found.sigma("EE") / hits.sigma("EE")) < 0.8
    for name in ("EE", "BB"):
        excess = found[name] - found.noise(name) - found.expected(name, THEORY[name])
        assert np.abs(excess / found.sigma(name)).max() < 3.5
    # A mask that follows the hits is not weighted by them again.
    assert spectra(result, bins=BINS, mask=HITS).sky_fraction == hits.sky_fraction


def test_the_fits_copy_and_applied_maps_have_the_same_weight(result):
    found, copy = (spectra(own, bins=BINS) for own in (result, result.path.with_suffix(".fits")))
    np.testing.assert_allclose(copy["BB"], found["BB"], rtol=1e-5)
    plain = [
        {"file": c["splits"][0], "unit": "uK_CMB", "ordering": "NESTED", "ivar": c["ivar"] > 0}
        for c in survey(1)["channel"]
    ]
    applied = spectra(needlet_pilc.apply(result, plain), bins=BINS)
    assert applied.sky_fraction == found.sky_fraction
