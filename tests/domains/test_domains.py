"""Masks, beams, regions, bins and bands."""

import h5py
import healpy as hp
import numpy as np
import oracles
import pytest
from skies import channels_of, make_sky, relative_error, rms, to_maps, transfer, write_channels

from needlet_pilc import InputError
from needlet_pilc.engine import planner

DOMAINS = ["pixel", "harmonic", "needlet"]
Z = hp.pix2vec(32, np.arange(12 * 32**2))[2]
FWHMS = [240, 180, 150, 120, 100, 90]


def test_a_mask_weights_the_pixels_and_masked_ones_are_still_cleaned(clean):
    q, u = make_sky(spread=0.1).total[:, 1:].transpose(1, 0, 2)
    mask = np.clip(3 * np.abs(Z) - 0.5, 0, 1)
    result = clean(channels_of(np.stack([q, u], axis=1)), domain="pixel", mask=mask)
    weights = oracles.pilc(q, u, mask)
    np.testing.assert_allclose(result.weights(), weights, atol=1e-5)
    assert relative_error(result.map, oracles.combined(weights, q, u)) < 1e-5
    for found, expected in zip(result.covariance(), oracles.covariances(q, u, mask), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("domain", DOMAINS)
def test_what_lies_under_the_mask_does_not_steer_the_weights(clean, domain):
    sky, mask = make_sky(band_limited=True), np.clip(5 * np.abs(Z) - 2, 0, 1)
    junk = 100 * make_sky(seed=1, band_limited=True).noise * np.exp(-((Z / 0.12) ** 2))
    junk[0] *= 30

    def effect_of_junk(**keys):
        keys |= {"domain": domain, "lmax": 95}
        fits = (sky.foregrounds + sky.noise + extra for extra in (0, junk))
        return relative_error(
            *(clean(channels_of(sky.noise, fit_file=f), **keys).map[:, mask > 0] for f in fits)
        )

    # A needlet spreads what is masked by its own width; the other domains mask first.
    assert effect_of_junk(mask=mask) < (0.5 if domain == "needlet" else 0.1) * effect_of_junk()


@pytest.mark.parametrize("domain", DOMAINS)
def test_channels_are_brought_to_the_spin_2_beam_of_the_result(clean, domain):
    sky = make_sky(noise=1e-3)
    fitted = make_sky(seed=1, noise=0.02).smoothed(FWHMS)
    channels = channels_of(
        [to_maps(sky.cmb_alm, 32, f) for f in FWHMS], fwhm=FWHMS, fit_file=fitted
    )
    result = clean(channels, domain=domain, fwhm=200)
    assert relative_error(result.map, to_maps(sky.cmb_alm, 32, 200)[1:]) < 3e-5
    assert (result.fwhm, clean(channels, domain=domain).fwhm) == (200, 240)


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_channel_sits_out_where_its_beam_would_be_amplified_too_much(clean, domain):
    sky, fwhms = make_sky(), [700, *FWHMS[1:]]
    maps = [to_maps(sky.cmb_alm, 32, f) for f in fwhms]
    fitted = make_sky(seed=1).smoothed(fwhms)
    result = clean(
        channels_of(maps, fwhm=fwhms, fit_file=fitted),
        domain=domain,
        fwhm=100,
        harmonic={"edges": [0, 30, 64]},
    )
    assert any("'c0' sits out past l = 42" in warning for warning in result.warnings)
    assert relative_error(result.map, to_maps(sky.cmb_alm, 32, 100)[1:]) < 1e-4
    if domain != "pixel":
        low, high = (
            result.weights()[:, 0]
            if domain == "harmonic"
            else (result.weights(j)[0, 0] for j in (0, 2))
        )
        assert low != 0
        assert high == 0


@pytest.mark.parametrize("domain", DOMAINS)
def test_blocks_threads_ordering_and_format_change_nothing(clean, tmp_path, monkeypatch, domain):
    maps = make_sky(spread=0.1).total.astype(np.float32)
    options = {"domain": domain, "needlet": {"bias": 0.05}}
    expected = clean(channels_of(maps), **options).map
    channels = write_channels(tmp_path, maps, nest=True)
    assert relative_error(clean(channels, **options).map, expected) < 1e-6

    channels[0] |= {"file": maps[0].astype(">f8") / 1e6, "unit": "K_CMB"}
    channels[1] |= {"file": tmp_path / "c1.h5", "unit": None}
    with h5py.File(channels[1]["file"], "w") as file:
        file.create_dataset("map", data=maps[1] / 1e3).attrs.update(ORDERING="RING", UNITS="mK_CMB")
    monkeypatch.setattr(planner, "DEFAULT_BLOCK", 30_000)
    for threads in (1, 2):
        assert relative_error(clean(channels, threads=threads, **options).map, expected) < 1e-5


def test_each_region_gets_its_own_weights(clean):
    maps = make_sky(spread=0.1).total[:, 1:]
    coarse = np.array([7, 7, -2, 0, 0, 0, 3, 3, 3, 3, 7, -2])
    labels = hp.ud_grade(1.0 * coarse, 32)
    result = clean(channels_of(maps), domain="pixel", pixel={"regions": coarse})
    assert result.labels.tolist() == [-2, 0, 3, 7]
    for label, found in zip(result.labels, result.weights(), strict=False):
        q, u = maps[:, :, labels == label].transpose(1, 0, 2)
        np.testing.assert_allclose(found, oracles.pilc(q, u), atol=1e-5)
        assert relative_error(result.map[:, labels == label], oracles.combined(found, q, u)) < 1e-5


def test_a_masked_region_takes_the_weights_of_the_whole_sky(clean):
    channels, mask = channels_of(make_sky(spread=0.1).total), 1.0 * (Z < 0.5)
    result = clean(channels, domain="pixel", mask=mask, pixel={"regions": np.digitize(Z, [0, 0.6])})
    np.testing.assert_allclose(
        result.weights()[2], clean(channels, domain="pixel", mask=mask).weights(), atol=1e-8
    )
    assert any("too few usable pixels" in warning for warning in result.warnings)


def test_blending_is_smooth_at_borders_and_changes_nothing_far_from_them(clean):
    channels = channels_of(make_sky(spread=0.1).total)
    sharp, blended = (
        clean(channels, domain="pixel", pixel={"regions": 1 * (Z > 0), "blend": fwhm})
        for fwhm in (0, 15)
    )
    assert relative_error(blended.map[:, np.abs(Z) > 0.55], sharp.map[:, np.abs(Z) > 0.55]) < 1e-5
    weights, (south, north) = blended.weight_maps(nside=32), sharp.weights()[:2]
    np.testing.assert_allclose(weights.sum(axis=0), 1, atol=1e-5)
    share = ((weights[2] - south[2]) / (north[2] - south[2])).real
    one_sigma = np.abs(np.degrees(np.arcsin(Z)) - 15 / 2.355 - 0.6) < 0.6
    assert share[one_sigma].mean() == pytest.approx(0.84, abs=0.04)


def test_default_bins_hold_enough_modes(clean):
    result = clean(channels_of(make_sky().total), domain="harmonic", harmonic={"bias": 0.01})
    assert len(result.edges()) > 3
    assert result.modes().min() >= 5 / 0.01
    assert result.expected_loss().max() <= 0.01


@pytest.mark.parametrize(
    "needlet",
    [
        {"windows": "standard", "base": 1.8, "lowest": 8},
        {"windows": "Mexican", "order": 2, "lowest": 8},
        {"fwhms": [600, 250]},
        {"table": np.array([np.exp(-((np.arange(65) / 20) ** 2)), 0.3 * (np.arange(65) > 10)])},
        {"peaks": [10, 30]},
        {"peaks": [0, 40, 100, 200]},
    ],
)
def test_every_kind_of_window_keeps_the_cmb_and_removes_foregrounds(clean, needlet):
    sky = make_sky(noise=0.01)
    channels = channels_of(sky.cmb + sky.foregrounds, fit_file=sky.foregrounds + sky.noise / 100)
    result = clean(channels, needlet=needlet)
    assert len(result.windows()) > 1
    assert relative_error(result.map, sky.cmb[1:]) < 1e-4


def test_a_table_of_windows_that_leaves_a_gap_is_refused(clean):
    with pytest.raises(InputError, match="no window covers l = 40"):
        clean(channels_of(make_sky().total), needlet={"table": np.ones((2, 40))})


def test_bias_and_channels_can_be_set_for_each_band(clean):
    needlet = {
        "peaks": [0, 30, 64],
        "bias": [1e-6, 0.02, 0.1],
        "channels": [[], ["c1", "c2", "c4"], []],
    }
    result = clean(channels_of(make_sky().total), needlet=needlet)
    assert len(result.weights(0)) == 1
    np.testing.assert_allclose(result.expected_loss()[1:], [0.018, 0.09], rtol=0.1)
    assert result.weights(1).any(axis=0).tolist() == [False, True, True, False, True, False]
    np.testing.assert_allclose(result.weights(1).sum(axis=1), 1)
    with pytest.raises(InputError, match="`bias` has 2 entries for 3"):
        clean(channels_of(make_sky().total), needlet=needlet | {"bias": [0.1, 0.1]})


@pytest.mark.parametrize("method", ["pilc", "prilc"])
def test_bias_is_the_share_of_cmb_that_is_lost(clean, method):
    rng = np.random.default_rng(0)
    cmb, *noise = rng.standard_normal((7, 2, 12 * 64**2))
    channels = channels_of(cmb + 0.05 * np.array(noise))
    whole, local = (
        clean(channels, method=method, needlet={"peaks": [0], "bias": b}) for b in (1e-9, 0.04)
    )
    assert 1 - transfer(local.map, whole.map) == pytest.approx(local.expected_loss()[0], rel=0.1)
    assert 0.85 * 0.04 < local.expected_loss()[0] < 0.04


def test_local_weights_beat_global_ones_when_spectra_vary(clean):
    sky = make_sky(nside=64, noise=0.002, spread=0.15)
    channels = channels_of(sky.total[:4], fit_file=sky.foregrounds + sky.noise)
    errors = [
        rms(clean(channels, needlet={"bias": 0.05, "local": on}).map - sky.cmb[1:])
        for on in (True, False)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_cells_with_too_few_usable_pixels_widen_their_window(clean):
    sky = make_sky()
    result = clean(channels_of(sky.total), mask=1.0 * (Z > 0.3), needlet={"bias": 0.05})
    inside, outside = (rms((result.map - sky.cmb[1:])[:, where]) for where in (Z > 0.3, Z < -0.5))
    assert outside < 2 * inside


def test_weight_maps_are_the_weights_that_were_applied(clean):
    maps = make_sky(spread=0.1, band_limited=True).total[:, 1:]
    result = clean(channels_of(maps), lmax=90, needlet={"peaks": [0], "bias": 0.004})
    weights = result.weight_maps(0, nside=32)
    p = (weights * (maps[:, 0] + 1j * maps[:, 1])).sum(axis=0)
    assert relative_error(result.map, np.array([p.real, p.imag])) < 3e-3
    assert (
        relative_error(result.map, oracles.combined(weights.mean(axis=1), maps[:, 0], maps[:, 1]))
        > 3e-2
    )
    modulus, angle = result.polar_weight_maps(0, nside=32)
    np.testing.assert_allclose(modulus * np.exp(2j * np.radians(angle)), weights, atol=1e-5)


ZERO_LEVELS = np.array([10, -5, 3, 0, 40, 450.0])[:, None]


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("whiten", [False, True])
def test_zero_levels_of_temperature_maps_only_shift_the_result(clean, domain, whiten):
    sky, keys = (
        make_sky(),
        {"method": "ilc", "domain": domain, "whiten": whiten, "needlet": {"bias": 0.05}},
    )
    plain, shifted = (clean(channels_of(sky.total[:, 0] + z), **keys).map for z in (0, ZERO_LEVELS))
    assert np.std(shifted - plain) < 0.02 * rms(sky.cmb[0])
    common = clean(channels_of(sky.total[:, 0] + 30), **keys).map
    assert np.mean(common - plain) == pytest.approx(30, rel=1e-4)


def test_zero_levels_leave_no_steps_between_regions(clean):
    keys = {"method": "ilc", "domain": "pixel", "pixel": {"regions": 1 * (Z > 0)}}
    maps = make_sky(spread=0.1).total[:, 0]
    plain, shifted = (clean(channels_of(maps + z), **keys) for z in (0, ZERO_LEVELS))
    assert np.ptp(plain.weights().real @ ZERO_LEVELS) > 1
    assert np.ptp(shifted.map - plain.map) < 0.01


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_mask_that_leaves_nothing_is_refused_and_one_that_leaves_little_is_pointed_out(
    clean, domain
):
    maps = make_sky().total
    with pytest.raises(InputError, match="present in every channel and kept by the mask"):
        clean(channels_of(np.where(Z > 0, np.nan, maps)), domain=domain, mask=1.0 * (Z > 0.5))
    warnings = clean(channels_of(maps), domain=domain, mask=1.0 * (Z > 0.997)).warnings
    assert any("of the signal by chance" in warning for warning in warnings)


def test_a_default_bin_ends_where_a_channel_does(clean):
    channels = channels_of([make_sky(nside=16).total[0], *make_sky().total[1:]])
    result = clean(channels, domain="harmonic")
    assert result.edges().tolist() == [0, 33, 65]
    assert (result.weights()[:, 0] != 0).tolist() == [True, False]


def test_a_mask_does_not_carry_the_noise_of_an_undone_beam_to_large_scales(clean):
    """The first channel's beam is undone 900-fold at lmax. Its noise at low l is the others'."""
    noise, fwhms = make_sky().noise, [480, 60, 60, 60, 60, 60]
    keys = {"domain": "harmonic", "fwhm": 60, "mask": np.abs(Z) > 0.2, "pixel_window": False}
    result = clean(channels_of(noise, fwhm=fwhms), lmax=62, harmonic={"edges": [0, 12, 63]}, **keys)
    variances = np.diag(result.covariance(0)[0])
    assert variances[0] < 1.5 * variances[1:].mean()
