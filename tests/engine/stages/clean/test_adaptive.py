"""Adaptive weights: what they keep, when they go local, and what they say of themselves."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from skies import (
    FREQUENCIES,
    channels_of,
    dust_scaling,
    make_sky,
    random_alm,
    relative_error,
    rms,
    synchrotron_scaling,
    to_alm,
    to_maps,
    transfer,
    turned,
)

import needlet_pilc
from needlet_pilc.engine import planner

NSIDE = 32
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
TEMPLATES = {"itf": {"data": "c2", "templates": [["c0", "c1"], ["c5", "c4"], ["c3", "c1"]]}}
BANDS = {"needlet": {"peaks": [0, 64]}}


@cache
def parts(seed=0, *, nside=NSIDE, varied=True):
    """A white CMB, and the rest. With `varied`, the dust's index runs from south to north."""
    rng, ell = np.random.default_rng(seed), np.arange(2 * nside + 1)
    cmb = to_maps(random_alm(rng, np.outer([1, 1, 0.2], 1e-3 * (ell >= 2))), nside)
    red = np.outer([1, 1, 1], 1e-3 * (ell >= 2) * (ell / nside + 0.1) ** -1)
    dust, synchrotron = (to_maps(random_alm(rng, red), nside) for _ in range(2))
    ghz, height = (
        np.array(FREQUENCIES)[:, None, None],
        hp.pix2vec(nside, np.arange(cmb.shape[1]))[2],
    )
    foregrounds = 60 * dust * dust_scaling(ghz, 1.54 + 0.3 * varied * height)
    foregrounds += 30 * synchrotron * synchrotron_scaling(ghz)
    noise = 0.2 * nside / NSIDE * rng.standard_normal(foregrounds.shape)
    return cmb, foregrounds, noise


def channels(seed=0, **kind):
    return channels_of(sum(parts(seed, **kind)))


@pytest.fixture
def applied(tmp_path):
    def run(result, maps):
        other = channels_of(np.broadcast_to(maps, (6, *maps.shape[-2:])))
        return needlet_pilc.apply(result, {"output": tmp_path / "a.h5", "channel": other}).map

    return run


@pytest.mark.parametrize("domain", ["needlet", "harmonic"])
@pytest.mark.parametrize(
    "method",
    [["ilc", "pilc"], "prilc", "quilc", "ebilc", ["itf", "pitf"], "pritf", "quitf", "ebitf"],
    ids=str,
)
def test_every_method_keeps_the_signal_and_is_replayed(clean, applied, domain, method):
    if domain == "harmonic" and method[:2] == "qu":
        with pytest.raises(needlet_pilc.InputError, match="not defined"):
            clean(channels(), adaptive=True, method=method, domain=domain, **TEMPLATES)
        return
    cmb, foregrounds, noise = parts()
    result = clean(channels(), adaptive=True, method=method, domain=domain, **TEMPLATES, **BANDS)
    rows = slice(-len(result.components), None)
    assert relative_error(applied(result, cmb + foregrounds + noise), result.map) < 1e-4
    assert relative_error(applied(result, cmb), cmb[rows]) < 1e-3
    assert rms(result.map - cmb[rows]) < 0.2 * rms(foregrounds[2])
    if domain == "needlet":
        assert result.directions().any()


def test_weights_stay_the_same_everywhere_on_a_sky_that_is(clean):
    result = clean(channels(varied=False), adaptive=True)
    assert not result.directions().any()
    assert (result.locality() == 180).all()
    assert result.weights(1).shape == (1, 6)
    assert not result.weights(1).imag.any()


def test_one_varying_index_takes_few_directions_and_beats_global_weights(clean):
    local, fixed = (
        clean(channels(), adaptive=True, needlet=BANDS["needlet"] | {"local": flag})
        for flag in (True, False)
    )
    assert 1 <= local.directions().max() <= 2
    assert local.locality().min() <= 40
    assert not fixed.directions().any()
    np.testing.assert_allclose(local.weight_maps(1).sum(axis=0), 1, atol=1e-5)
    cmb = parts()[0][1:]
    assert rms(local.map - cmb) < 0.9 * rms(fixed.map - cmb)


@pytest.mark.parametrize("domain", ["needlet", "harmonic"])
def test_imaginary_parts_cost_nothing_without_a_rotation_and_undo_one(clean, domain):
    cmb, foregrounds, noise = parts(varied=False)

    def error(method, r45):
        rotated = turned(foregrounds, r45 * (45 / np.array(FREQUENCIES)[:, None]) ** 2)
        maps = channels_of(cmb + rotated + noise)
        return rms(clean(maps, adaptive=True, method=method, domain=domain).map - cmb[1:])

    assert error("pilc", 0) < 1.01 * error("prilc", 0)
    assert error("pilc", 15) < 0.9 * error("prilc", 15)


def test_constraints_hold_in_every_cell_as_channels_sit_out(clean):
    bands = {"peaks": [0, 64], "channels": [[], ["c0", "c2", "c3", "c4", "c5"]]}
    result = clean(channels(), adaptive=True, deproject=["synchrotron"], needlet=bands)
    spectrum = synchrotron_scaling(np.array(FREQUENCIES))
    assert result.directions().all()
    assert not result.weights(1)[:, 1].any()
    for band in (0, 1):
        np.testing.assert_allclose(result.weights(band).sum(axis=1), 1, atol=1e-8)
        np.testing.assert_allclose(result.weights(band) @ spectrum, 0, atol=1e-6)


def test_calibration_errors_are_guarded_against(clean):
    cmb, foregrounds, noise = parts()
    gains = 1 + 0.01 * np.array([1, -1, 1, -1, 1, -1])[:, None, None]
    maps = channels_of(gains * (100 * cmb + foregrounds) + noise)
    kept = [
        transfer(clean(maps, adaptive=True, method="ilc", gain_error=error).map[0], 100 * cmb[0])
        for error in (0, 0.01)
    ]
    assert kept[0] < 0.5
    assert kept[1] > 0.95


def test_splits_give_the_noise_and_subtract_it_only_on_request(clean, applied):
    cmb, bright, noise = parts(varied=False)
    foregrounds = bright / 100  # bright ones are nulled whatever the noise, so nothing would change
    total, half = cmb + foregrounds + noise, parts(1)[2]
    halves = [
        {"name": f"c{k}", "splits": [total[k] + half[k], total[k] - half[k]], "unit": "uK_CMB"}
        for k in range(6)
    ]
    split, whole = (clean(maps, adaptive=True, **BANDS) for maps in (halves, channels_of(total)))
    assert relative_error(split.map, whole.map) < 1e-3
    assert relative_error(split.noise, applied(whole, half)) < 1e-3
    subtracted = clean(halves, adaptive=True, noise_share=0.7, **BANDS)
    assert rms(subtracted.noise) > rms(split.noise)
    assert rms(applied(subtracted, foregrounds)) < 0.8 * rms(applied(split, foregrounds))
    assert any("Set `adaptive = true`" in text for text in clean(halves, whiten=True).warnings)


def test_blocks_threads_and_workers_change_nothing_beyond_rounding(clean, monkeypatch):
    keys = {"adaptive": True, "mask": HEIGHT > -0.8, "method": ["ilc", "pilc"], **BANDS}
    expected = clean(channels(), **keys)
    others = [clean(channels(), workers=2, **keys)]
    monkeypatch.setattr(planner, "DEFAULT_BLOCK", 30_000)
    others.append(clean(channels(), threads=1, **keys))
    for found in others:
        np.testing.assert_array_equal(found.directions(), expected.directions())
        assert relative_error(found.map, expected.map) < 1e-5


def test_a_patch_is_cleaned_as_well_as_on_the_whole_sky(clean):
    cmb, inside = parts()[0][1:], HEIGHT > 0.55
    cap = np.where(HEIGHT > 0.4, sum(parts()), np.nan)
    errors = [
        rms((clean(maps, adaptive=True, **BANDS).map - cmb)[:, inside])
        for maps in (channels_of(cap), channels())
    ]
    assert errors[0] < 1.1 * errors[1]


def test_high_bands_are_thinned_and_stay_whitened_and_are_still_replayed(clean, applied):
    cmb, foregrounds, noise = parts(nside=128)
    keys = {"needlet": {"peaks": [0, 200, 256]}, "iterations": 0}
    result = clean(channels(nside=128), adaptive=True, **keys)
    assert result.directions()[-1]
    assert relative_error(applied(result, cmb + foregrounds + noise), result.map) < 1e-4
    fixed = clean(channels(nside=128), whiten=True, **keys)
    assert rms(result.map - cmb[1:]) < 1.02 * rms(fixed.map - cmb[1:])


@pytest.mark.parametrize("method", ["ilc", "pilc"])
def test_the_expected_loss_is_what_simulations_lose(clean, method):
    """Of T, or of B. Taking the noise out again leaves only the weights' answer to this CMB."""
    lost, expected = [], []
    for seed in range(6):
        cmb, *rest = parts(seed)
        found = [
            clean(
                channels_of(sum(rest) + sign * cmb),
                adaptive=True,
                method=method,
                needlet={"peaks": [0]},
            )
            for sign in (1, -1)
        ]
        odd = (found[0].map - found[1].map) / 2
        if method == "ilc":
            lost.append(1 - transfer(odd[0], cmb[0]))
        else:
            got, true = to_alm(odd)[1], to_alm(cmb)[2]
            lost.append(1 - np.vdot(true, got).real / np.vdot(true, true).real)
        expected += [result.expected_loss().item() for result in found]
    assert np.mean(lost) == pytest.approx(np.mean(expected), rel=1 / 3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"needlet": {"bias": 0.01}}, "`bias` has no effect"),
        ({"whiten": False}, "always whitens"),
        ({"domain": "pixel"}, "only whitens"),
    ],
)
def test_keys_that_lose_their_meaning_are_pointed_out(clean, keys, message):
    result = clean(channels_of(make_sky(8).total), adaptive=True, **keys)
    assert any(message in text for text in result.warnings)


@pytest.mark.parametrize("kind", ["pure", "twice", "noiseless"])
def test_singular_covariances_keep_the_signal(clean, kind):
    cmb, foregrounds, noise = parts(varied=False)
    maps = cmb + (kind != "pure") * foregrounds + (kind == "twice") * noise
    maps[1] = maps[0] if kind == "twice" else maps[1]
    result = clean(channels_of(maps), adaptive=True, method=["ilc", "pilc"])
    assert relative_error(result.map, cmb) < (0.7 if kind == "twice" else 0.06)
