"""Real and published skies against the paper's real system."""

import healpy as hp
import numpy as np
import oracles
import pytest
from skies import relative_error, rj_to_cmb


def check(result, maps, method, weight=None):
    q, u = np.array(maps, float).transpose(1, 0, 2)
    weights = getattr(oracles, method)(q, u, weight)
    np.testing.assert_allclose(result.weights(), weights, atol=1e-6)
    assert relative_error(result.map, oracles.combined(weights, q, u)) < 1e-5


@pytest.mark.parametrize("method", ["pilc", "prilc"])
@pytest.mark.parametrize("masked", [False, True])
def test_wmap(clean, public, method, masked):
    files = [public(f"wmap/wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32.fits") for band in "VW"]
    mask = public("wmap/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    channels = [{"file": file, "unit": "mK_CMB"} for file in files]
    result = clean(channels, method=method, domain="pixel", mask=mask if masked else None)
    maps = [1e3 * hp.read_map(file, (1, 2), dtype=float) for file in files]
    check(result, maps, method, hp.read_map(mask, dtype=float) if masked else None)


@pytest.mark.parametrize("method", ["pilc", "prilc"])
def test_pysm(clean, public, method):
    def total(ghz):
        names = ("cmb_c1", "dust_d1", "synch_s1")
        return sum(
            hp.read_map(public(f"pysm/{n}_{ghz}GHz.fits"), (1, 2), dtype=float) for n in names
        )

    skies = {ghz: total(ghz) for ghz in (30, 100, 353)}
    channels = [{"file": maps, "frequency": ghz, "unit": "uK_RJ"} for ghz, maps in skies.items()]
    result = clean(channels, method=method, domain="pixel")
    check(result, [maps * rj_to_cmb(ghz) for ghz, maps in skies.items()], method)


@pytest.mark.parametrize("domain", ["pixel", "harmonic", "needlet"])
@pytest.mark.parametrize("whiten", [False, True])
def test_a_mask_brings_real_maps_closer_to_smica(clean, real_sky, domain, whiten):
    keys = {"method": "ilc", "domain": domain, "whiten": whiten, "fwhm": 60}
    masked, plain = (clean(real_sky.channels(), mask=m, **keys) for m in (real_sky.mask, None))
    assert real_sky.distance(masked) < min(real_sky.distance(plain), 7.5)


@pytest.mark.parametrize(
    "names", ["K Ka Q V W 100 545 857", "K Ka Q V W", "K Q W 100 857", "Ka V 100 545"]
)
def test_adaptive_weights_are_as_close_to_smica_as_one_plain_set(clean, real_sky, names):
    keys = {"method": "ilc", "fwhm": 60, "mask": real_sky.mask}
    adaptive, plain = (
        real_sky.distance(clean(real_sky.channels(names), **keys, **own))
        for own in ({"adaptive": True}, {"domain": "pixel"})
    )
    assert adaptive < (4.4 if len(names.split()) == 8 else 1.03 * plain)


def test_adaptive_weights_of_real_maps_ignore_the_solar_dipole(clean, real_sky):
    dipole = 3.362 * hp.ang2vec(264.0, 48.3, lonlat=True) @ hp.pix2vec(128, np.arange(12 * 128**2))
    channels = real_sky.channels("K Ka Q V W")
    moving = [c | {"file": hp.read_map(c["file"]) + dipole, "unit": "mK_CMB"} for c in channels]
    keys = {"method": "ilc", "fwhm": 60, "mask": real_sky.mask, "adaptive": True}
    plain, found = (clean(own, **keys) for own in (channels, moving))
    assert real_sky.distance(found) == pytest.approx(real_sky.distance(plain), abs=0.05)
    assert plain.locality()[0] == 180
