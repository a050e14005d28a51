"""The options that lower the error, each against the same run without it."""

import healpy as hp
import numpy as np
import pytest
from skies import FREQUENCIES, channels_of, make_sky, relative_error, rms, to_alm, transfer, turned

import needlet_pilc

DOMAINS = ["pixel", "harmonic", "needlet"]


def error_of(result, sky):
    return rms(result.map - sky.cmb[1:])


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("method", ["pilc", "prilc"])
def test_whitening_lowers_the_error(clean, domain, method):
    errors = np.zeros(2)
    for seed in range(3):
        sky = make_sky(seed=seed, noise=0.01)
        keys = {
            "domain": domain,
            "method": method,
            "needlet": {"bias": 0.01},
            "harmonic": {"bias": 0.01},
        }
        errors += [
            error_of(clean(channels_of(sky.total), whiten=on, **keys), sky) ** 2
            for on in (True, False)
        ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("domain", DOMAINS)
def test_whitened_complex_weights_still_undo_a_rotation(clean, domain):
    sky = make_sky(noise=0.01)
    angles = 10 * (45 / np.array(FREQUENCIES)[:4, None]) ** 2
    rotated = sky.cmb + turned(sky.foregrounds[:4], angles) + sky.noise[:4]
    straight, complex_, real = (
        error_of(clean(channels_of(maps), method=method, domain=domain, whiten=True), sky)
        for maps, method in ((sky.total[:4], "pilc"), (rotated, "pilc"), (rotated, "prilc"))
    )
    assert complex_ < 1.3 * straight
    assert real > 2 * straight


@pytest.mark.parametrize("domain", DOMAINS)
def test_whitening_keeps_a_pure_cmb(clean, domain):
    cmb = make_sky().cmb
    result = clean(
        channels_of([cmb] * 4), method=["ilc", "pilc"], domain=domain, **{domain: {"whiten": True}}
    )
    assert relative_error(result.map[1:], cmb[1:]) < 1e-4
    assert relative_error(result.map[0], cmb[0]) < 1e-4


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_stated_gain_error_gives_back_the_cmb_that_miscalibration_cancels(clean, domain):
    sky = make_sky(noise=0.01)
    gains = 1 + 0.01 * np.array([1, -1, 1.2, -0.8, 0.5, -1])[:, None, None]
    keys = {"method": "ilc", "domain": domain}
    plain, guarded = (
        clean(channels_of(gains * sky.total), gain_error=e, **keys) for e in (None, 0.01)
    )
    assert transfer(plain.map, sky.cmb[:1]) < 0.5
    assert transfer(guarded.map, sky.cmb[:1]) > 0.9
    assert rms(guarded.map - sky.cmb[:1]) < 0.3 * rms(plain.map - sky.cmb[:1])
    assert any("sensitive to calibration" in warning for warning in plain.warnings)
    assert not guarded.warnings


def test_a_stated_angle_error_does_the_same_for_complex_weights(clean):
    sky = make_sky(noise=0.003)
    channels = channels_of(turned(sky.total, 0.4 * np.array([[1], [-1], [1], [-1], [1], [-1]])))
    plain, guarded = (clean(channels, domain="pixel", angle_error=e) for e in (None, 0.4))
    assert error_of(guarded, sky) < 0.3 * error_of(plain, sky)


def test_noisy_channels_raise_no_warning_about_calibration(clean):
    assert not clean(channels_of(make_sky(noise=1.0).total)).warnings


def noisy_halves():
    """Synchrotron so faint beside the noise that a plain ILC leaves much of it."""
    sky = make_sky(nside=64)
    noise = [
        make_sky(nside=64, seed=seed, noise=1.0, band_limited=True).noise[:2] for seed in (1, 2, 3)
    ]
    return sky.cmb, 0.1 * sky.foregrounds[:2], noise


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("given", ["splits", "noise"])
def test_taking_the_noise_out_of_the_covariance_leaves_less_foreground(
    clean, tmp_path, domain, given
):
    cmb, foregrounds, (first, second, other) = noisy_halves()
    mean = cmb + foregrounds + (first + second) / 2
    splits = [
        [cmb + f + a, cmb + f + b] for f, a, b in zip(foregrounds, first, second, strict=True)
    ]
    columns = (
        {"splits": splits, "file": [None] * 2} if given == "splits" else {"noise": other / 2**0.5}
    )

    def leaves(result):
        other_run = {"output": tmp_path / "left.h5", "channel": channels_of(foregrounds)}
        return rms(needlet_pilc.apply(result, other_run).map)

    subtracted = clean(channels_of(mean, **columns), domain=domain, noise_share=0.9)
    assert leaves(subtracted) < 0.8 * leaves(clean(channels_of(mean), domain=domain))
    if given == "splits":
        assert rms(subtracted.noise) == pytest.approx(rms(subtracted.map - cmb[1:]), rel=0.2)


def test_splits_give_the_cross_covariance_and_the_cleaned_half_difference(clean):
    sky = make_sky()
    first, second = (make_sky(seed=seed, noise=0.3).noise[:3, 1:] for seed in (1, 2))
    a, b = (
        sky.cmb[1:] + sky.foregrounds[:3, 1:] + sky.noise[:3, 1:] * 4 + noise
        for noise in (first, second)
    )
    result = clean(
        channels_of([None] * 3, splits=[[x, y] for x, y in zip(a, b, strict=True)]), domain="pixel"
    )
    pa, pb = (x[:, 0] + 1j * x[:, 1] for x in (a, b))
    inverse = np.linalg.inv(pa.conj() @ pb.T + pb.conj() @ pa.T)
    weights = inverse.sum(axis=1) / inverse.sum()
    np.testing.assert_allclose(result.weights(), weights, atol=1e-5)
    for found, expected in ((result.map, pa + pb), (result.noise, pa - pb)):
        assert relative_error(found[0] + 1j * found[1], weights @ expected / 2) < 1e-5


def test_a_cross_covariance_of_pure_noise_is_kept_positive(clean):
    a, b = (make_sky(seed=seed, noise=1.0).noise for seed in (1, 2))
    result = clean(
        channels_of([None] * 6, splits=[[x, y] for x, y in zip(a, b, strict=True)]),
        needlet={"bias": 0.02},
    )
    assert max(np.abs(result.weights(band)).max() for band in range(3)) < 1.5


def test_a_hole_in_the_window_removes_most_of_the_loss(clean):
    sky = make_sky(nside=64, noise=0.01)
    ell, losses = hp.Alm.getlm(128)[0], []
    for hole in (0, 0.7):
        result = clean(
            channels_of(sky.total), needlet={"peaks": [0, 40, 80, 128], "bias": 0.05, "hole": hole}
        )
        found, true = (
            alm[ell > 80].view(float) for alm in (to_alm(result.map)[0].copy(), sky.cmb_alm[1])
        )
        losses.append((1 - transfer(found, true), result.expected_loss()[-1]))
    assert losses[0][0] > 0.03
    assert abs(losses[1][0]) < 0.3 * losses[0][0]
    assert losses[1][1] < 0.3 * losses[0][1]
