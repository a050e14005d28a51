"""What fading only the bright modes under a mask costs in accuracy, against fading every input.

Run with `python -m benchmarks.masks polarization sources`.
"""

import sys
import warnings
from collections.abc import Iterator
from itertools import pairwise
from unittest.mock import patch

import ducc0
import healpy as hp
import numpy as np

import needlet_pilc
from needlet_pilc.domains import masked

from .skies import galactic_mask

EDGES = (30, 80, 150, 300, 500, 750, 1200, 2000)


def error_power(error: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of T, or of B, in each range of l that the map holds."""
    nside = hp.get_nside(weight)
    alm = ducc0.sht.adjoint_synthesis(
        map=(error * weight).astype(np.float32),
        lmax=2 * nside,
        spin=2 * (len(error) - 1),
        **ducc0.healpix.Healpix_Base(nside, "RING").sht_info(),
    )
    power = hp.alm2cl(alm[-1].astype(complex))
    return np.array([power[a:b].mean() for a, b in pairwise(EDGES) if b <= 2 * nside])


def rows(run: dict, truth: np.ndarray, depth: np.ndarray) -> Iterator[str]:
    """`depth` is the distance in radians from the mask's edge, and is negative under it."""
    run = run | {"adaptive": True, "mask": 1.0 * (depth > 0)}
    ours = needlet_pilc.clean(run).map - truth
    with patch.object(masked, "SMALL_LMAX", 10**6):
        full = needlet_pilc.clean(run).map - truth
    for name, sign in (("outside the mask", 1), ("under it", -1)):
        weight = np.sin(np.pi / 2 * np.clip(sign * depth / np.radians(2), 0, 1)) ** 2
        ratios = error_power(ours, weight) / error_power(full, weight)
        yield f"| {name} | " + " | ".join(f"{ratio:.2f}" for ratio in ratios) + " |"


def polarization() -> Iterator[str]:
    sky = needlet_pilc.simulate(instrument="core", nside=512, temperature=False, fwhm=23)
    return rows(sky, sky.cmb, galactic_mask(512))


def sources(nside: int = 1024) -> Iterator[str]:
    """Temperature, with a bright plane and 300 sources under the mask, at 1000 times the CMB."""
    rng, lmax, depth = np.random.default_rng(0), 2 * nside, galactic_mask(nside)
    ell, m = hp.Alm.getlm(lmax)
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()

    def drawn(rms: float, slope: float) -> np.ndarray:
        alm = rng.standard_normal((ell.size, 2)) @ [1, 1j] * (ell > 1) * (ell + 10.0) ** slope
        alm[m == 0] = alm[m == 0].real
        return alm * rms / np.sqrt(hp.alm2cl(alm) @ (2 * np.arange(lmax + 1) + 1) / (4 * np.pi))

    def seen(alm: np.ndarray, fwhm: float) -> np.ndarray:
        smooth = hp.almxfl(alm, hp.gauss_beam(np.radians(fwhm / 60), lmax)).astype(np.complex64)
        return ducc0.sht.synthesis(alm=smooth[None], lmax=lmax, spin=0, **rings)

    cmb, plane = drawn(100, -1), 1 / (np.abs(hp.pix2vec(nside, np.arange(depth.size))[2]) + 0.02)
    dust, synchrotron = (seen(drawn(5, -1.3), 0)[0] * plane for _ in range(2))
    places, indices = rng.choice(np.flatnonzero(depth < -0.01), 300), rng.uniform(-2.5, 2.5, 300)
    channels, peak = [], 1.13 * 10**2 / hp.nside2resol(nside, arcmin=True) ** 2
    for ghz, fwhm in ((44, 14), (70, 12), (100, 10), (143, 8), (217, 7), (353, 7), (545, 7)):
        galaxy = dust * (ghz / 143) ** 3.5 + synchrotron * (ghz / 70) ** -3
        galaxy[places] += 1e5 * peak * (ghz / 100) ** indices
        alm = ducc0.sht.adjoint_synthesis(map=np.float32([galaxy]), lmax=lmax, spin=0, **rings)
        sky = seen(cmb + alm[0] * hp.nside2pixarea(nside), fwhm)
        sky += 10 * rng.standard_normal(sky.shape, np.float32)
        channels.append({"file": sky, "fwhm": fwhm, "unit": "uK_CMB"})
    run = {"method": "ilc", "fwhm": 10, "pixel_window": False, "channel": channels}
    return rows(run, seen(cmb, 10), depth)


if __name__ == "__main__":
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    print(
        "| error's power, as a ratio | " + " | ".join(f"{a}-{b}" for a, b in pairwise(EDGES)) + " |"
    )
    for name in sys.argv[1:]:
        print(name, *{"polarization": polarization, "sources": sources}[name](), sep="\n")
