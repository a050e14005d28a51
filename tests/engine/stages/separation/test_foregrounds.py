"""Foreground maps against the truth, against oracles, and under changes that must not matter."""

import re
import tomllib
from itertools import count

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from oracles_foregrounds import generalized_ilc
from skies import (
    channels_of,
    make_sky,
    relative_error,
    rms,
    to_alm,
    to_maps,
    transfer,
    turned,
    write_channels,
    write_run,
)

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.engine import planner

DOMAINS = ["pixel", "harmonic", "needlet"]
NSIDE, SIGMA = 32, 0.05
DEPTH = SIGMA * hp.nside2resol(NSIDE, arcmin=True)
DEPTHS = [DEPTH] * 6
SKY = make_sky(NSIDE, noise=SIGMA)
OTHER_NOISE = make_sky(NSIDE, seed=1, noise=SIGMA).noise
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]


def read(written):
    return np.array([hp.read_map(path, None) for path in written.files.values()], float)


def counts(written, field="QU"):
    return np.atleast_2d(hp.read_map(written.modes, None, hdu=field))


def warned(written, text):
    return any(text in message for message in written.warnings)


@pytest.fixture
def separate(tmp_path):
    numbers = count()

    def run(channel, channels=None, **keys):
        described = {"output": tmp_path / "cmb.h5", "channel": channel, "threads": 1}
        folder = tmp_path / f"maps-{next(numbers)}"
        return needlet_pilc.foregrounds(described | keys, folder, channels=channels)

    return run


def with_noise(source, maps=SKY.total):
    if source == "splits":
        pairs = [[m + n, m - n] for m, n in zip(maps, OTHER_NOISE, strict=True)]
        return channels_of([None] * 6, splits=pairs)
    return channels_of(maps, **{source: DEPTHS if source == "depth" else OTHER_NOISE})


@pytest.mark.parametrize("source", ["depth", "noise"])
def test_the_pixel_domain_is_the_oracle(separate, source):
    maps = np.array([turned(m, 30 / (k + 1)) for k, m in enumerate(SKY.foregrounds)])
    maps += SKY.cmb + SKY.noise
    sky, noise = (m[:, 1] + 1j * m[:, 2] for m in (maps, OTHER_NOISE))
    covariance = noise @ noise.conj().T / HEIGHT.size
    covariance = 2 * SIGMA**2 * np.eye(6) if source == "depth" else covariance
    expected = generalized_ilc(sky, covariance, HEIGHT.size) @ sky
    found = read(separate(with_noise(source, maps), domain="pixel"))
    assert rms(found[:, 0] + 1j * found[:, 1] - expected) < 1e-3 * SIGMA


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("source", ["depth", "splits"])
def test_two_foregrounds_are_found_in_t_q_and_u(separate, domain, source):
    channels = with_noise(source)
    if source == "depth":
        channels = [c | {"depth": [DEPTH, DEPTH]} for c in channels]
    written = separate(channels, domain=domain, method=["ilc", "pilc"])
    errors, raw = read(written) - SKY.foregrounds, SKY.cmb + SKY.noise
    for k in range(6):
        assert rms(errors[k, 0]) < 0.1 * rms(raw[k, 0])
        assert rms(errors[k, 1:]) < 0.15 * rms(raw[k, 1:])
    assert (counts(written, "T") == 2).all()
    assert (counts(written) == 2).all()
    assert not warned(written, "noise")


@pytest.mark.parametrize("domain", DOMAINS)
def test_no_cmb_comes_through_whatever_the_beams(separate, domain):
    fwhms = [200, 150, 120, 100, 100, 90]
    cmb = [to_maps(SKY.cmb_alm, NSIDE, fwhm) for fwhm in fwhms]
    channels = channels_of(cmb, fit_file=SKY.smoothed(fwhms), fwhm=fwhms, depth=DEPTHS)
    written = separate(channels, domain=domain)
    assert counts(written).min() == 2
    assert rms(read(written)) < 1e-4 * rms(cmb[0][1:])


@pytest.mark.parametrize("domain", DOMAINS)
def test_order_choice_blocks_and_threads_change_nothing(separate, domain, monkeypatch):
    channels = with_noise("noise")
    expected = read(separate(channels, domain=domain))
    monkeypatch.setattr(planner, "DEFAULT_BLOCK", 1 << 16)
    other = separate(channels[::-1], ["c1", "c4"], domain=domain, threads=2, adaptive=True)
    assert {path.name for path in other.modes.parent.iterdir()} == {
        "c1.fits",
        "c4.fits",
        "modes.fits",
    }
    assert relative_error(read(other), expected[[4, 1]]) < 1e-5


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_partial_sky_is_tapered_and_its_depth_still_fits(separate, domain):
    maps = np.where(HEIGHT > 0.3, SKY.total, np.nan)
    channels = channels_of(maps, depth=DEPTHS, fwhm=[0] * 6)
    written = separate(channels, domain=domain, fwhm=240, taper=15)
    found, inner = read(written), HEIGHT > 0.7
    assert (found[..., HEIGHT <= 0.3] == np.float32(hp.UNSEEN)).all()
    true = np.array([to_maps(to_alm(m), NSIDE, 240)[1:] for m in SKY.foregrounds])
    assert rms((found - true)[2:4][..., inner]) < 0.3 * rms(SKY.cmb[1:])
    assert np.unique(counts(written)[counts(written) >= 0]).tolist() == [2]
    assert not warned(written, "noise")
    assert all(hp.read_map(path, hdu="TAPER")[inner].min() == 1 for path in written.files.values())


def test_what_a_mask_hides_is_mapped_too(separate):
    channels = with_noise("depth")
    masked = separate(channels, mask=np.abs(HEIGHT) > 0.3, target="dust", method="ebilc")
    np.testing.assert_array_equal(read(masked), read(separate(channels)))
    assert warned(masked, "without `mask`, `target`")


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_cmb_loses_its_monopole_and_dipole_and_the_foregrounds_keep_theirs(separate, domain):
    own = SKY.foregrounds[:, :1] + np.outer(SKY.foregrounds[:, 0, 0], 1 + HEIGHT)[:, None]
    maps = own + (SKY.cmb + SKY.noise)[:, :1]
    plain, moving = (
        read(separate(channels_of(m, depth=DEPTHS), domain=domain, method="ilc"))
        for m in (maps, maps + 2.7e4 + 3400 * HEIGHT)
    )
    assert rms(moving - plain) < SIGMA
    found, true = (np.polyfit(HEIGHT, m.T, 1) for m in (moving, own[:, 0]))
    assert relative_error(found, true) < 0.01


def test_the_modes_are_counted_where_they_are(separate):
    maps = SKY.cmb + SKY.noise + 0.1 * SKY.foregrounds * np.clip(HEIGHT, 0, 1) ** 2
    channels = channels_of(maps, depth=DEPTHS)
    regions = {"regions": 1.0 * (HEIGHT > 0), "blend": 5}
    by_region = counts(separate(channels, domain="pixel", pixel=regions))[0]
    np.testing.assert_array_equal(by_region, 2 * (HEIGHT > 0))
    local = counts(separate(channels, needlet={"bias": 0.1, "peaks": [8, 32, 56]}))[1]
    assert (local[HEIGHT > 0.7] == 2).all()
    assert (local[HEIGHT < -0.7] == 0).all()


def test_a_channel_that_sits_out_says_which_scales_it_lacks(separate):
    channels = with_noise("depth")
    channels[0]["file"] = hp.ud_grade(SKY.total[0], 16)
    written = separate(channels, domain="harmonic", harmonic={"edges": [0, 33, 65]})
    assert warned(written, "channel 'c0' are not at the run's beam")
    assert fits.getheader(written.files["c0"], 1)["LWHOLE"] == 32
    assert "LWHOLE" not in fits.getheader(written.files["c1"], 1)
    power = hp.alm2cl(to_alm(read(written)[0])[0])
    assert power[33:].max() < 1e-6 * power[2:33].min()
    with pytest.raises(InputError, match="'c0' is unusable past l = 32"):
        separate(channels, domain="pixel")


def test_one_depth_is_that_of_q_and_u_and_a_channel_may_lack_them(separate):
    maps = SKY.total - SKY.noise * np.array([1 - 0.5**0.5, 0, 0])[:, None]
    one, pair = (
        channels_of([*maps[:5], maps[5, 0]], depth=[depth] * 5 + [DEPTH * 0.5**0.5])
        for depth in (DEPTH, [DEPTH * 0.5**0.5, DEPTH])
    )
    first, second = (separate(c, domain="pixel", method=["ilc", "pilc"]) for c in (one, pair))
    for name, shape in (("c0", (3, HEIGHT.size)), ("c5", (HEIGHT.size,))):
        found, expected = (hp.read_map(written.files[name], None) for written in (first, second))
        assert found.shape == shape
        assert relative_error(found, expected) < 1e-6


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(("factor", "text"), [(3, "is too high"), (1 / 3, "little noise")])
def test_a_wrong_depth_is_noticed(separate, domain, factor, text):
    channels = channels_of(SKY.total, depth=[factor * DEPTH] * 6)
    assert warned(separate(channels, "c0", domain=domain), text)


def test_temperature_goes_on_until_its_beam_has_fallen_or_warns_of_ringing(separate):
    channels = channels_of(SKY.total, depth=DEPTHS, fwhm=[0] * 6)
    keys = {"method": "ilc", "domain": "harmonic", "fwhm": 300}
    default, stated = (separate(channels, "c0", lmax=lmax, **keys) for lmax in (None, 64))
    lmax = fits.getheader(default.files["c0"], 1)["LMAX"]
    assert hp.gauss_beam(np.radians(5), 95)[lmax] == pytest.approx(0.02, rel=0.1)
    assert warned(stated, "will ring")
    assert not warned(default, "will ring")


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({}, {}, "`splits`.*`noise`.*`depth`"),
        ({"depth": [1, 1, None, 1, 1, 1]}, {}, "missing in channel 3"),
        ({"depth": [0] * 6}, {}, "depth.*greater than 0"),
        ({"noise": 0 * OTHER_NOISE}, {}, "noise of channel 'c0' is zero"),
        ({"depth": DEPTHS}, {"channels": ["c9"]}, "named 'c9'"),
        ({"depth": DEPTHS}, {"channels": []}, "is empty"),
        ({"depth": DEPTHS, "name": ["../a", *"bcdef"]}, {}, "cannot name a file"),
        ({"depth": DEPTHS, "name": ["Modes", *"bcdef"]}, {}, "would share its file"),
        ({"depth": DEPTHS}, {"memory": "20MB"}, r'memory = "\d+MB" would do'),
    ],
)
def test_bad_input_is_named_and_leaves_no_map(separate, tmp_path, columns, keys, message):
    with pytest.raises(InputError, match=message):
        separate(channels_of(SKY.total, **columns), **keys)
    assert not list(tmp_path.rglob("*.fits"))


def test_the_command_spares_the_inputs_and_the_runs_own_outputs(tmp_path, command):
    channels = [c | {"depth": DEPTH} for c in write_channels(tmp_path, SKY.total)]
    run = write_run(
        tmp_path / "run.toml", output="cmb.h5", fits="own/c1.fits", threads=1, channel=channels
    )
    (tmp_path / "cmb.h5").write_text("an earlier result")
    for folder, message in ((".", "both an input and an output"), ("own", "the run's own output")):
        with pytest.raises(InputError, match=re.escape(message)):
            needlet_pilc.foregrounds(run, tmp_path / folder)
    done = command("foregrounds", run, "--output", tmp_path / "maps", "--channel", "c5")
    assert done.returncode == 0, done.stderr
    found, header = hp.read_map(tmp_path / "maps/c5.fits", None, h=True)
    assert relative_error(found, SKY.foregrounds[5, 1:]) < 0.01
    assert {("TUNIT1", "uK_CMB"), ("TTYPE2", "U_STOKES"), ("FREQ", 350)} <= set(header)
    assert (tmp_path / "cmb.h5").read_text() == "an earlier result"


def test_real_maps_lose_the_cmb_that_smica_found_and_little_else(separate, real_sky):
    depths = [330, 320, 270, 320, 400, 77, 800, 19000]
    channels = [c | {"depth": d} for c, d in zip(real_sky.channels(), depths, strict=True)]
    written = separate(channels, "V", method="ilc", domain="harmonic", fwhm=60, lmax=256)
    smica = hp.remove_dipole(np.where(real_sky.mask, real_sky.smica, hp.UNSEEN))[real_sky.mask]
    found = read(written)[0, real_sky.mask]
    removed = 1e3 * hp.read_map(channels[3]["file"])[real_sky.mask] - found
    assert abs(transfer(found, smica)) < 0.02
    assert (removed - smica).std() < 0.25 * smica.std()


def test_a_simulated_run_file_states_the_depths_of_its_noise(tmp_path):
    run = needlet_pilc.simulate(
        output=tmp_path, instrument="so_sat", nside=16, noise=2, components=["noise"], threads=1
    )
    for channel in tomllib.loads(run.read_text())["channel"]:
        noise = hp.read_map(tmp_path / f"{channel['name']}_noise.fits", None)
        measured = np.array([rms(noise[0]), rms(noise[1:])]) * hp.nside2resol(16, arcmin=True)
        np.testing.assert_allclose(channel["depth"], measured, rtol=0.05)
