"""Prints chi^2 from the spectra's covariance, over many skies: `python -m benchmarks.covariance`.

One result sets up the weight and the pattern of the noise, as `spectra` would. Each sky then gets
the covariance that follows from its own power, as a user's does.
"""

import argparse
import os
import warnings
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np

import needlet_pilc
from needlet_pilc.core.streams import InMemory
from needlet_pilc.core.workspace import Workspace
from needlet_pilc.engine.settings.run_file import validated
from needlet_pilc.power.estimate import Estimator
from needlet_pilc.power.measuring import Request, Settings
from needlet_pilc.power.result_sky import ResultSky
from needlet_pilc.sky.theory import cmb_spectra

CASES = ("cut", "holes", "hits", "hits-as-mask")
NAMES, LMIN, WIDTH = ("TT", "EE", "BB", "EB"), 30, 10
DEPTH = 3.0  # in uK arcmin, where it is deepest
HOLES, HOLE_DEGREES = 300, 1.0


def gaussian_cmb(rng: np.random.Generator, nside: int, fwhm: float) -> np.ndarray:
    """T, Q and U up to l = 3 nside - 1."""
    lmax = 3 * nside - 1
    theory, (ell, m) = cmb_spectra(lmax), hp.Alm.getlm(lmax)
    unit = rng.standard_normal((3, 2 * ell.size), np.float32).view(np.complex64)
    t, e, b = np.where(m, unit / np.sqrt(2), unit.real)
    shared = theory["TE"] / np.sqrt(np.maximum(theory["TT"], 1e-30))
    own = np.sqrt(np.maximum([theory["TT"], theory["EE"] - shared**2, theory["BB"]], 0))
    alm = own[:, ell] * [t, e, b] + np.outer([0, 1, 0], shared[ell] * t)
    alm = np.complex64(alm * hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True).T[:3, ell])
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    parts = ((alm[:1], 0), (alm[1:], 2))
    return np.vstack([ducc0.sht.synthesis(alm=a, lmax=lmax, spin=s, **rings) for a, s in parts])


def sky_of(case: str, nside: int, hits_file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The mask and the relative hits."""
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    if case.startswith("hits"):
        hits = hp.get_interp_val(hp.read_map(hits_file), theta, phi)
        hits = np.where(hits > 1e-3 * hits.max(), hits / hits.max(), 0)
        return 1.0 * (hits > 0) if case == "hits" else hits, hits
    mask = 1.0 * (np.abs(theta - np.pi / 2) > np.radians(20))
    for centre in np.random.default_rng(0).standard_normal((HOLES * (case == "holes"), 3)):
        mask[hp.query_disc(nside, centre / np.linalg.norm(centre), np.radians(HOLE_DEGREES))] = 0
    return mask, np.ones(mask.size)


def chi_squared(case: str, nside: int, skies: int, hits_file: Path) -> np.ndarray:
    """For each of NAMES and a bin, about the skies' mean."""
    (mask, hits), rng, fwhm = sky_of(case, nside, hits_file), np.random.default_rng(1), 3840 / nside
    rms = DEPTH / hp.nside2resol(nside, arcmin=True) / np.sqrt(np.where(hits, hits, np.inf))

    def noise() -> np.ndarray:
        return np.float32(rms * rng.standard_normal((3, mask.size), np.float32))

    # Only "hits" is told of its noise. The others have to find it in the map.
    cmb, keys = gaussian_cmb(rng, nside, fwhm), {"unit": "uK_CMB", "fwhm": fwhm}
    channels = [
        keys
        | (
            {"splits": [cmb + 2 * noise(), cmb + 2 * noise()], "ivar": hits}
            if case == "hits"
            else {"file": cmb + np.sqrt(2) * noise()}
        )
        for _ in range(2)
    ]
    run = {"domain": "pixel", "method": ["ilc", "pilc"], "pixel_window": False, "mask": mask}
    sky = ResultSky(needlet_pilc.clean(run | {"channel": channels}))
    settings = {"mask": mask, "bins": WIDTH, "lmin": LMIN}
    request, values, inverses = Request([sky], validated(Settings, settings, None)), [], []
    with Workspace() as workspace:
        maps = [sky.untapered("TEB", name) for name in ("map", "noise")[: 1 + sky.has_noise]]
        master = request.master(request.coverage(maps, workspace), workspace)
        estimator = Estimator(master, request.depths.get("B"), workspace, is_cmb=True)
        estimator.of_one(*(estimator.alm(own, str(k), False) for k, own in enumerate(maps)))

        def pseudo(values: np.ndarray) -> np.ndarray:
            return estimator.pseudo(estimator.alm(InMemory(values), "sky", False))

        for _ in range(skies):
            own = pseudo(gaussian_cmb(rng, nside, fwhm) + noise())
            found = estimator.of_pseudo(own, pseudo(noise()) if sky.has_noise else None)
            values.append([found.values[name] for name in NAMES])
            inverses.append([np.linalg.inv(found.covariance([name])) for name in NAMES])
    excess = values - np.mean(values, axis=0)
    return np.einsum("sni,snij,snj->n", excess, inverses, excess) / (skies - 1) / master.ell.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--skies", type=int, default=300)
    public = Path(os.environ.get("NEEDLET_PILC_SKY", "."), "survey", "so_sat_hits.fits")
    parser.add_argument("--hits", type=Path, default=public, help="a HEALPix map of hits")
    given = parser.parse_args()
    warnings.simplefilter("ignore", needlet_pilc.PilcWarning)
    print(f"| sky | {' | '.join(NAMES)} |\n|---|---|---|---|---|")
    for case in given.cases:
        if case.startswith("hits") and not given.hits.is_file():
            print(f"| {case} | needs --hits |")
            continue
        found = chi_squared(case, given.nside, given.skies, given.hits)
        print(f"| {case} | {' | '.join(f'{value:.2f}' for value in found)} |", flush=True)


if __name__ == "__main__":
    main()
