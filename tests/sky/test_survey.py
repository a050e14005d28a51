"""A simulated ground-based survey, against healpy and NumPy."""

import tomllib

import healpy as hp
import numpy as np
import pytest

import needlet_pilc
from needlet_pilc import InputError
from needlet_pilc.sphere.beams import pixel_window

PLAIN = {"instrument": "so_sat", "temperature": False, "foregrounds": "none", "sky_fraction": 1}
DEPTH = 3.7  # of 93 GHz


def splits_of(sky, channel=2):
    return np.array(sky["channel"][channel]["splits"], float)


def test_splits_have_independent_noise_that_follows_the_hits():
    sky = needlet_pilc.simulate(PLAIN, nside=32, splits=5, uneven=9, patch=[40, -30, 70])
    hits = sky["channel"][2]["ivar"]
    seen = hits > 0
    angle = hp.rotator.angdist([40, -30], hp.pix2ang(32, np.flatnonzero(seen), lonlat=True), True)
    np.testing.assert_allclose(hits[seen], 9 ** -((angle / np.radians(70)) ** 2), rtol=1e-5)
    splits = splits_of(sky)[..., seen]
    np.testing.assert_allclose(splits.mean(axis=0), sky.maps()["93GHz"][:, seen], atol=1e-5)
    noise = (splits - sky.maps("cmb")["93GHz"][:, seen]) * np.sqrt(hits[seen] / 5)
    noise *= hp.nside2resol(32, arcmin=True) / DEPTH
    np.testing.assert_allclose(np.cov(noise.reshape(5, -1)), np.eye(5), atol=0.06)


def test_noise_rises_below_the_knee():
    sky = needlet_pilc.simulate(PLAIN, nside=32, knee=[0, 0, 40, 0, 0, 0], knee_slope=-2)
    ell = np.arange(5, 60)
    for name, depth, knee in (("93GHz", DEPTH, 40), ("145GHz", 4.7, 0)):
        q, u = sky.maps("noise")[name]
        ratio = hp.anafast([0 * q, q, u])[2][ell] / np.radians(depth / 60) ** 2
        assert np.average(ratio / (1 + (knee / ell) ** 2), weights=ell) == pytest.approx(
            1, abs=0.08
        )


@pytest.mark.parametrize("patch", [60, [0, -20, 50]])
def test_the_filter_is_a_projection_along_each_ring(patch):
    keys = PLAIN | {"nside": 16, "patch": patch}
    before = needlet_pilc.simulate(keys).maps()
    after = needlet_pilc.simulate(keys, filter=[0, 0, 4, 0, 0, 0]).maps()
    (start,), (count,) = hp.ringinfo(16, np.array([48]))[:2]
    phi = (hp.pix2ang(16, start + np.arange(count))[1] + np.pi) % (2 * np.pi)
    for name, highest in (("93GHz", 4), ("27GHz", 0)):
        old, new = (maps[name][:, start + np.argsort(phi)] for maps in (before, after))
        old, new = old[:, old[0] > -1e30], new[:, old[0] > -1e30]
        size = old.shape[1]
        along = (np.arange(size) + 0.5) * np.pi / size
        waves = np.cos(np.outer(along, np.arange(2 * highest * size // count + 1)))
        if size == count:
            phases = np.outer(2 * along, np.arange(highest + 1))
            waves = np.c_[np.cos(phases), np.sin(phases)]
        np.testing.assert_allclose(new, old - old @ waves @ np.linalg.pinv(waves), atol=1e-5)


def test_a_shared_error_is_b_modes_in_the_named_splits():
    keys = PLAIN | {"nside": 16, "splits": 3}
    sky = needlet_pilc.simulate(keys, shared_error=1, shared_by=[0, 2])
    error = splits_of(sky) - splits_of(needlet_pilc.simulate(keys))
    np.testing.assert_allclose(error, [error[0], 0 * error[0], error[0]], atol=1e-6)
    ee, bb = hp.anafast([0 * error[0, 0], *error[0]], lmax=32)[1:3].sum(axis=1)
    assert bb > 1e4 * ee


def test_simulations_are_observed_as_the_sky_is(tmp_path):
    keys = PLAIN | {"nside": 16, "splits": 3, "filter": 2, "components": "none"}
    needlet_pilc.simulate(keys, simulations=3, output=tmp_path)
    run = tomllib.loads(needlet_pilc.simulate(keys, simulations=2, output=tmp_path).read_text())
    assert sorted(path.name for path in (tmp_path / "sims").iterdir()) == ["000", "001"]

    def read(name, sim=1):
        return hp.read_map(tmp_path / name.format(sim=sim), field=None, dtype=float)

    channel = run["channel"][0]
    pairs = zip(run["simulations"]["truth"], channel["simulated_signal"], strict=True)
    for mode, (truth, signal) in enumerate(pairs):
        alm = hp.map2alm([0 * read(truth)[0], *read(truth)], lmax=32, iter=10)
        assert np.abs(alm[2 - mode]).max() < 1e-3 * np.abs(alm[1 + mode]).max()
        alm = [hp.almxfl(own, pixel_window(16, 32, 2)) for own in alm]
        smooth = hp.alm2map(alm, 16, fwhm=np.radians(91 / 60))[1:]
        (start,), (count,) = hp.ringinfo(16, np.array([20]))[:2]
        wanted, found = (np.fft.rfft(m[:, start : start + count]) for m in (smooth, read(signal)))
        wanted[:, :3] = 0
        np.testing.assert_allclose(found, wanted, atol=1e-3 * np.abs(wanted).max())
    noise = [read(name, sim) for name in channel["simulated_noise"] for sim in (0, 1)]
    data = (read(channel["splits"][0]) - read(channel["splits"][1])) / np.sqrt(2)
    covariance = np.cov(np.reshape([*noise, data], (7, -1)))
    np.testing.assert_allclose(covariance / covariance[-1, -1], np.eye(7), atol=0.08)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"filter": "4,8"}, "each of the 6 channels"),
        ({"shared_error": 0.1}, "needs `splits`"),
        ({"simulations": 2}, "need an `output`"),
        ({"splits": 65}, "splits"),
    ],
)
def test_bad_surveys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        needlet_pilc.simulate(PLAIN | keys, nside=8)
