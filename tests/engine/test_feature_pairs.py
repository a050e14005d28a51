"""A few runs in which every two features meet, each with two oracles.

A pure CMB comes back through the weights, times the stored taper. The run's own maps give its
result again.
"""

from functools import cache
from itertools import combinations, product

import healpy as hp
import numpy as np
import pytest
from car_skies import GHZ, car_map, geometry
from skies import dust_scaling, random_alm, rms, synchrotron_scaling

import needlet_pilc

NSIDE, LMAX, WIDEST = 32, 64, 480
CAR = geometry(dec=(-60, 40), ra=(90, -70), degrees=2.0)
FEATURES = {
    "method": ["ilc", "pilc", "quilc", "ebilc", "ebitf"],
    "domain": ["pixel", "regions", "harmonic", "needlet"],
    "fit": ["plain", "whiten", "adaptive"],
    "sky": ["whole", "cap", "car", "layers"],
    "result": ["own", "cutout"],
    "beams": ["equal", "unequal"],
    "cuts": ["none", "mask", "fill"],
    "maps": ["files", "splits"],
}


def allowed(case):
    refused = [{"quilc", "harmonic"}, {"ebitf", "layers"}]
    return not any(pair <= set(case) for pair in refused)


def covering(seed):
    """Cases that are chosen greedily from random ones, until no allowed pair is left."""
    rng, cases = np.random.default_rng(seed), [*filter(allowed, product(*FEATURES.values()))]
    left = {pair for case in cases for pair in combinations(case, 2)}
    while left:
        tried = [cases[n] for n in rng.integers(len(cases), size=200)]
        best = max(tried, key=lambda case: len(left.intersection(combinations(case, 2))))
        if left.intersection(combinations(best, 2)):
            left -= set(combinations(best, 2))
            yield best


@cache
def components():
    rng, ell = np.random.default_rng(0), np.arange(LMAX + 1)
    sizes = ([100, 2, 0.5], [300, 6, 3], [3000, 60, 30])
    return [random_alm(rng, np.outer(own, (ell >= 2) / (ell + 3.0) ** 2)) for own in sizes]


def seen(alm, fwhm, car):
    beam = hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True).T
    alm = [hp.almxfl(a, b) for a, b in zip(alm, beam, strict=False)]
    return car_map(alm, *car) if car else hp.alm2map(alm, NSIDE)


def channels(case, pure):
    cmb, dust, synchrotron = components()
    rng, x = np.random.default_rng(1), hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]
    for k, ghz in enumerate(GHZ):
        fwhm = WIDEST - 40 * k * ("unequal" in case)
        foregrounds = dust * dust_scaling(ghz) + synchrotron * synchrotron_scaling(ghz)
        sky = seen(cmb + foregrounds * (not pure), fwhm, "car" in case and CAR)
        if "cap" in case or ("layers" in case and k > 1):
            sky[:, x < 0.2] = np.nan
        maps = [sky + 0.02 * (not pure) * rng.standard_normal(sky.shape) for _ in range(3)]
        given = {"splits": maps} if "splits" in case else {"file": maps[0]}
        yield given | {"name": f"c{k}", "fwhm": fwhm, "unit": "uK_CMB", "frame": "C"}


def keys_of(case):
    z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
    options = {
        "ebitf": {"itf": {"data": "c1", "templates": [["c0", "c2"], ["c3", "c2"]]}},
        "regions": {"domain": "pixel", "pixel": {"regions": {"file": 1.0 * (z > 0), "frame": "C"}}},
        "whiten": {"whiten": True},
        "adaptive": {"adaptive": True},
        "layers": {"footprints": "each"},
        "cutout": {"grid": {"resolution": 120, "latitudes": [-30, 20], "longitudes": [330, 40]}},
        "mask": {"mask": {"file": 1.0 * (np.abs(z + 0.2) > 0.1), "frame": "C"}},
        "fill": {"fill": {"file": np.array([[10.0, 5, 100], [340, -20, 100]])}},
    }
    keys = {"method": case[0], "domain": case[1], "fwhm": WIDEST, "lmax": LMAX - 5, "taper": 15}
    # These maps are so quiet that unguarded weights would be huge, and get a warning for it.
    keys |= {"gain_error": 0.001, "pixel_window": False, "noise_share": 0, "threads": 1}
    for feature in case:
        keys |= options.get(feature, {})
    return keys


@pytest.mark.parametrize("case", [*covering(0)], ids="-".join)
def test_a_pure_cmb_comes_back_and_apply_repeats_the_run(case):
    result = needlet_pilc.clean(keys_of(case) | {"channel": [*channels(case, pure=False)]})
    again, pure = (needlet_pilc.apply(result, [*channels(case, pure)]) for pure in (False, True))
    kept = result.map[0] > -1e30
    assert kept.mean() > 0.1
    for other in (again, pure):
        np.testing.assert_array_equal(other.map[0] > -1e30, kept)
    assert rms((again.map - result.map)[:, kept]) < 1e-3 * rms(result.map[:, kept])

    true = np.asarray(seen(components()[0], WIDEST, result.wcs and (kept.shape, result.wcs)))
    true = true[:1] if case[0] == "ilc" else true[1:]
    taper = np.ones(kept.shape) if result.taper() is None else result.taper()
    error = (pure.map - true * taper) / rms(true[:, kept])
    assert rms(error[:, kept]) < 0.03
    if (edge := kept & (taper < 0.999)).any():
        assert rms(error[:, edge]) < 0.05
