"""The settings of docs/migrating.md, against plain statements of the other codes' estimators."""

import re
import tomllib
from itertools import pairwise
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from skies import channels_of, make_sky, relative_error, to_alm

from needlet_pilc import InputError
from needlet_pilc.engine.job.preparation import prepare
from needlet_pilc.engine.settings.run_file import load_run

PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text()
PYILC, BROOM = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))
LMAX = 64
ELLS, MS = hp.Alm.getlm(LMAX)


def sky_and_noise(level):
    """Three channels' a_lm of T, E and B, and those of two draws of noise."""
    sky = make_sky(band_limited=True)
    draws = [make_sky(seed=seed, noise=level, band_limited=True).noise for seed in (1, 2)]
    maps = np.array([sky.cmb + sky.foregrounds, *draws])[:, 1:4]
    return maps, np.array([[to_alm(channel, LMAX) for channel in own] for own in maps])


def cross(first, second, window):
    products = (first * window[ELLS] ** 2 * np.where(MS, 2, 1)) @ second.conj().T
    return (products + products.T).real / 2


def ilc(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def test_pyilcs_harmonic_cross_ilc(clean):
    (sky, *noises), (sky_alm, *noise_alms) = (own[:, :, 0] for own in sky_and_noise(1.0))
    first, second = sky_alm + noise_alms
    mean, ell = (first + second) / 2, np.arange(LMAX + 1)
    expected, plain = np.zeros((2, ELLS.size), complex)
    for low, high in pairwise([2, 16, 32, 48, LMAX + 1]):
        window = 1.0 * (low <= ell) * (ell < high)
        expected += window[ELLS] * (ilc(cross(first, second, window)) @ mean)
        plain += window[ELLS] * (ilc(cross(mean, mean, window)) @ mean)
    channels = channels_of(
        [None] * 3, splits=[list(pair) for pair in (sky + noises).swapaxes(0, 1)]
    )
    found = hp.map2alm(np.ravel(clean(channels, **PYILC).map).astype(float), LMAX) * (ELLS > 1)
    assert relative_error(found, expected) < 1e-3 < 1e-2 < relative_error(plain, expected)


def merged_needlets(width, merged):
    """The squares of standard needlets j = 0, 1, ..., of which so many are joined."""
    t = np.linspace(-1, 1, 20001)[1:-1]
    rise = np.cumsum(np.exp(-1 / (1 - t**2)))

    def low_pass(x):
        return np.interp(1 - 2 * width * (x - 1 / width) / (width - 1), t, rise / rise[-1])

    xs = np.arange(LMAX + 1) / width ** np.arange(7)[:, None]
    squares = low_pass(xs / width) - low_pass(xs)
    return np.array([squares[:merged].sum(axis=0), *squares[merged:]])


def test_brooms_global_needlet_ilc_with_a_share_of_the_noise_for_each_band(clean):
    (sky, noise, other), (sky_alm, noise_alm, other_alm) = sky_and_noise(0.3)

    def cleaned(shares):
        alms = np.zeros((2, ELLS.size), complex)
        for field in (1, 2):
            data, simulated = (sky_alm + noise_alm)[:, field], other_alm[:, field]
            for square, share in zip(merged_needlets(2, 5), shares, strict=True):
                whole, part = (cross(alm, alm, square**0.5) for alm in (data, simulated))
                alms[field - 1] += square[ELLS] * (ilc(whole - share * part) @ data)
        return np.array(hp.alm2map_spin(alms, 32, 2, LMAX))

    found = clean(channels_of(sky + noise, noise=other), **BROOM).map
    assert relative_error(found, cleaned([0, 0.5, 0])) < 1e-3
    assert relative_error(found, cleaned([0, 0, 0])) > 1e-2


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize(
    ("peer", "area"), [("ILC_bias_tol", 2), ("ilc_bias` above", np.pi / np.log(4))]
)
def test_the_factors_on_bias_give_the_peers_windows_on_the_sky(peer, area, share):
    factor = float(re.search(rf"`{peer}.*at ([\d.]+) times", PAGE)[1])
    maps = make_sky().total[:3]
    needlet = {"peaks": [0, 20, 40, 64], "bias": factor * 0.02 / max(1 - share, 0.05)}
    run = {"method": "ilc", "needlet": needlet, "noise_share": share}
    job = prepare(*load_run(run | {"channel": channels_of(maps, noise=maps[::-1])}))
    for band in job.fields[0].scales.bands[1:]:
        modes = (2 * np.arange(LMAX + 1) + 1) @ band.window**2
        assert band.sigma == pytest.approx(np.sqrt(area * 2 / (0.02 * modes)), rel=0.03)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise_share": [0.5, 0.2]}, "2 entries for 3 needlet bands"),
        ({"domain": "harmonic"}, "needs `edges`"),
        ({"domain": "pixel", "method": "pilc"}, "3 shares were given, and the run has 1"),
        ({"noise_share": [0, 2, 0]}, "noise_share"),
    ],
)
def test_shares_that_do_not_fit_the_bands_are_refused(clean, keys, message):
    maps = make_sky().total
    with pytest.raises(InputError, match=message):
        clean(channels_of(maps, noise=maps[::-1]), **BROOM | keys)
