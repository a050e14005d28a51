"""Under the mask of a large map, fading a few modes does what fading every input would."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from skies import channels_of, dust_scaling, make_sky, random_alm, relative_error, rms

import needlet_pilc
from needlet_pilc.domains import masked
from needlet_pilc.domains.bright_modes import bright_modes
from needlet_pilc.engine.stages.prepare import masking

NSIDE, LMAX, GHZ = 256, 400, np.array([70, 90, 110, 150, 190, 220, 280, 350])
HEIGHT = np.abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2])
FLAT = np.random.default_rng(0).standard_normal((GHZ.size + 1, HEIGHT.size), np.float32)


def channels(maps):
    return [{"file": m, "frequency": f, "unit": "uK_CMB"} for m, f in zip(maps, GHZ, strict=True)]


@cache
def sky():
    """The CMB, and channels with a bright plane of dust, and radio sources under the mask."""
    rng, ell = np.random.default_rng(1), np.arange(LMAX + 1)
    spectrum = (ell > 1) / (ell + 5.0) ** 2 * hp.gauss_beam(np.radians(1), LMAX) ** 2
    cmb, dust = hp.alm2map(random_alm(rng, [spectrum] * 2), NSIDE, pol=False)
    sources = np.zeros(HEIGHT.size)
    sources[rng.choice(np.flatnonzero(HEIGHT < 0.17), 50)] = 2e4
    sources = hp.smoothing(sources, np.radians(1), lmax=LMAX, iter=0)
    dust = np.outer(dust_scaling(GHZ), dust / (HEIGHT + 0.03))
    return cmb, cmb + dust + np.outer((GHZ / 100) ** -2.5, sources) + 0.1 * FLAT[1:]


def run(**keys):
    fixed = {"method": "ilc", "lmax": LMAX, "mask": 1.0 * (HEIGHT > 0.2), "pixel_window": False}
    return needlet_pilc.clean(fixed | {"channel": channels(sky()[1]), "gain_error": 0} | keys)


def test_a_few_large_transforms_give_the_errors_of_fading_every_input(monkeypatch):
    sizes, own = [], masking.hidden_part
    monkeypatch.setattr(
        masking, "hidden_part", lambda a, *rest: sizes.append(a.layout.lmax) or own(a, *rest)
    )
    few = run(adaptive=True)
    assert sum(size > masked.SMALL_LMAX for size in sizes) <= 4
    assert relative_error(needlet_pilc.apply(few, channels(sky()[1])).map, few.map) < 1e-3
    monkeypatch.setattr(masked, "SMALL_LMAX", LMAX)
    every = run(adaptive=True)
    for where, most in (((HEIGHT > 0.22) & (HEIGHT < 0.3), 1.05), (HEIGHT < 0.18, 1.12)):
        errors = [rms((result.map[0] - sky()[0])[where]) for result in (few, every)]
        assert errors[0] < most * errors[1]


def test_every_input_is_faded_if_the_modes_leave_few_to_measure_the_noise(monkeypatch):
    three = {"channel": channels(sky()[1])[::3], "domain": "harmonic"}
    found = run(**three).map
    monkeypatch.setattr(masked, "SMALL_LMAX", LMAX)
    assert relative_error(found, run(**three).map) < 1e-6


def test_the_signal_is_kept_and_what_is_nulled_stays_nulled_under_the_mask():
    result = run(domain="harmonic", deproject="tsz")
    x, shape = GHZ / 56.78, hp.smoothing(FLAT[0], lmax=LMAX, iter=0)
    thermal = np.outer(x / np.tanh(x / 2) - 4, shape[::-1])
    assert (
        relative_error(needlet_pilc.apply(result, channels(shape + thermal)).map[0], shape) < 0.01
    )


@pytest.mark.parametrize("ends", [(300, 800), (200, 200)])
def test_each_mode_ends_where_it_sinks_into_the_noise(ends):
    edges, spectra = np.arange(2, 1003, 10), np.array([dust_scaling(GHZ), (GHZ / 100) ** -3.0])
    powers = 1e4 * (edges[:-1, None] < ends)
    covariances = np.einsum("bi,ik,il->bkl", powers, spectra, spectra) + 5 + np.eye(GHZ.size)
    ranges, none = np.repeat([[0], [1001]], GHZ.size, axis=1), np.empty((0, GHZ.size))
    modes = bright_modes(covariances, edges, ranges, np.ones(GHZ.size), none, 125)
    assert len(modes.spectra) == 2
    for end, spectrum in zip(ends, spectra, strict=True):
        found = modes.spectra.T @ (modes.filters[..., end - 10] @ spectrum)
        np.testing.assert_allclose(found, spectrum, atol=0.01 * spectrum.max())
    assert not modes.filters[..., int(1.6 * max(ends)) :].any()
    assert not modes.filters[-1, :, int(1.6 * min(ends)) :].any()


def test_a_masked_layer_need_not_see_a_line_that_is_nulled():
    x, _, z = hp.pix2vec(16, np.arange(3072))
    line, maps = np.array([0, 0, 0, 1, 2]), make_sky(16).total[:5]
    maps[3:, :, x < 0] = np.nan
    keys = {"method": "ilc", "domain": "harmonic", "footprints": "each", "mask": 1.0 * (z < 0.8)}
    keys |= {"deproject": "co", "component": [{"name": "co", "response": line.tolist()}]}
    result = needlet_pilc.clean(keys | {"channel": channels_of(maps), "gain_error": 0.01})
    emission = np.multiply.outer(line, [z**2, z, z])
    assert (result.map > -1e30).all()
    assert rms(needlet_pilc.apply(result, list(emission)).map) < 1e-4
