"""Small skies with a known CMB, made with healpy and NumPy alone."""

import json
from dataclasses import dataclass
from functools import cache

import healpy as hp
import numpy as np

FREQUENCIES = (30.0, 70.0, 100.0, 150.0, 220.0, 350.0)
H_OVER_K = 0.04799243


def random_alm(rng, spectra):
    ell, m = hp.Alm.getlm(len(spectra[0]) - 1)
    real, imaginary = rng.standard_normal((2, len(spectra), ell.size))
    return np.where(m, (real + 1j * imaginary) / 2**0.5, real) * np.sqrt(spectra)[:, ell]


def to_maps(alm, nside, fwhm=0.0):
    """T, Q and U from T, E and B, with a beam in arcmin."""
    lmax = hp.Alm.getlmax(alm.shape[1])
    beam = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True)
    return hp.alm2map([hp.almxfl(a, b) for a, b in zip(alm, beam.T, strict=False)], nside)


def to_alm(maps, lmax=None):
    """T, E and B from T, Q and U, or E and B from Q and U."""
    padded = np.vstack([np.zeros((3 - len(maps), maps.shape[1])), maps])
    return hp.map2alm(padded, lmax=lmax or 2 * hp.get_nside(padded), iter=6)[-len(maps) :]


def rj_to_cmb(ghz):
    x = H_OVER_K * ghz / 2.7255
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def dust_scaling(ghz, beta=1.54, temperature=20.0):
    """In uK_CMB for one uK_RJ at 353 GHz."""
    planck = np.expm1(H_OVER_K * 353 / temperature) / np.expm1(H_OVER_K * ghz / temperature)
    return (ghz / 353) ** (beta + 1) * planck * rj_to_cmb(ghz)


def synchrotron_scaling(ghz, beta=-3.0):
    """In uK_CMB for one uK_RJ at 30 GHz."""
    return (ghz / 30) ** beta * rj_to_cmb(ghz)


def turned(maps, degrees):
    """With Q + iU, the last two rows, times exp(2i angle)."""
    p = (maps[..., -2, :] + 1j * maps[..., -1, :]) * np.exp(2j * np.radians(degrees))
    out = np.array(maps, float)
    out[..., -2, :], out[..., -1, :] = p.real, p.imag
    return out


@dataclass(frozen=True)
class Sky:
    """Maps are T, Q, U in uK_CMB; those of channels have shape (channels, 3, pixels)."""

    cmb_alm: np.ndarray
    cmb: np.ndarray
    dust: np.ndarray  # at 353 GHz, in uK_RJ
    foregrounds: np.ndarray
    noise: np.ndarray

    @property
    def total(self):
        return self.cmb + self.foregrounds + self.noise

    def smoothed(self, fwhms):
        """The channels, each through its own beam."""
        nside, signal = hp.get_nside(self.cmb), self.cmb + self.foregrounds
        pairs = zip(signal, fwhms, strict=True)
        return np.array([to_maps(to_alm(m), nside, fwhm) for m, fwhm in pairs]) + self.noise


@cache
def make_sky(nside=32, seed=0, noise=0.05, spread=0.0, band_limited=False):
    """`noise` is per pixel, and `spread` the rms of the spectral indices over the sky."""
    rng, ell = np.random.default_rng(seed), np.arange(2 * nside + 1)
    shape = (ell >= 2) / (ell + 3.0) ** 2
    cmb_alm = random_alm(rng, np.outer([100, 2, 0.1], shape))
    dust, synchrotron = (
        to_maps(random_alm(rng, np.outer([50 * a, a, a / 2], shape / (ell + 3.0) ** 0.5)), nside)
        for a in (100, 1000)
    )
    indices = hp.alm2map(random_alm(rng, [1.0 * (ell < 5)] * 2), nside, pol=False)
    indices *= spread / indices.std()
    ghz = np.array(FREQUENCIES)[:, None, None]
    foregrounds = dust * dust_scaling(ghz, 1.54 + indices[0])
    foregrounds += synchrotron * synchrotron_scaling(ghz, -3 + indices[1])
    white = noise * rng.standard_normal(foregrounds.shape)
    if band_limited:
        spectra = np.outer([1, 1, 1], (ell >= 2) * noise**2 * hp.nside2pixarea(nside))
        white = np.array([to_maps(random_alm(rng, spectra), nside) for _ in FREQUENCIES])
    return Sky(cmb_alm, to_maps(cmb_alm, nside), dust, foregrounds, white)


def channels_of(maps, **columns):
    """Channels c0, c1 and so on. Each further key has one value for each."""
    return [
        {"file": values, "name": f"c{k}", "frequency": ghz, "unit": "uK_CMB"}
        | {key: column[k] for key, column in columns.items()}
        for k, (values, ghz) in enumerate(zip(maps, FREQUENCIES, strict=False))
    ]


def write_channels(folder, maps, **options):
    """The same as FITS files, written by healpy."""
    paths = [folder / f"c{k}.fits" for k in range(len(maps))]
    for path, values in zip(paths, maps, strict=True):
        ordered = hp.reorder(values, r2n=True) if options.get("nest") else values
        hp.write_map(path, ordered, dtype=np.float32, overwrite=True, **options)
    return channels_of([str(path) for path in paths])


def write_run(path, **keys):
    """Write a run file. Dicts become tables, and `channel` an array of them."""

    def lines(table):
        return [f"{key} = {json.dumps(value, default=str)}" for key, value in table.items()]

    tables = {key: keys.pop(key) for key in list(keys) if isinstance(keys[key], dict)}
    channels = keys.pop("channel", [])
    text = lines(keys)
    for name, table in [*tables.items(), *(("[channel]", channel) for channel in channels)]:
        text += [f"[{name}]", *lines(table)]
    path.write_text("\n".join(text) + "\n")
    return path


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def relative_error(found, expected):
    return rms(np.asarray(found) - expected) / rms(expected)


def transfer(found, true):
    """The share of the true signal that is in a map."""
    return float(np.sum(found * true) / np.sum(true * true))
