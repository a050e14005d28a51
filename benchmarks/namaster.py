"""Compares `spectra` with NaMaster: `python -m benchmarks.namaster PYTHON [--nside 128]`.

PYTHON is the interpreter of an environment with conda-forge's `namaster`. Both get the same map,
weight and bins, and each one's bandpowers are compared with the theory through its own windows.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np
import sacc

from needlet_pilc.power.master.weighting import apodized
from needlet_pilc.sky.theory import cmb_spectra

from .covariance import DEPTH, LMIN, gaussian_cmb, sky_of
from .measure import measure, program


def write_inputs(folder: Path, nside: int, edges: np.ndarray, rows: slice) -> np.ndarray:
    """Returns TT, EE and BB with the noise, without the beam."""
    rng, fwhm = np.random.default_rng(0), 3840 / nside
    sky = gaussian_cmb(rng, nside, fwhm)
    sky += DEPTH / hp.nside2resol(nside, arcmin=True) * rng.standard_normal(sky.shape, np.float32)
    columns = {"column_names": ["I_STOKES", "Q_STOKES", "U_STOKES"][rows], "column_units": "uK_CMB"}
    hp.write_map(folder / "map.fits", sky[rows], dtype=np.float32, **columns)
    mask = sky_of("cut", nside, Path())[0]
    hp.write_map(folder / "mask.fits", mask, dtype=np.float32)
    hp.write_map(folder / "weight.fits", apodized(mask).values.read()[0], dtype=np.float32)
    beams = hp.gauss_beam(np.radians(fwhm / 60), 3 * nside - 1, pol=True).T[:3]
    signal = np.array([cmb_spectra(3 * nside - 1)[name] for name in ("TT", "EE", "BB")])
    theory, size = signal + (np.radians(DEPTH / 60) / beams) ** 2, edges[-1]
    np.savez(folder / "given.npz", edges=edges, beams=beams[:, :size], theory=theory[:, :size])
    return theory


def neighbours(covariance: np.ndarray) -> np.ndarray:
    sigma = np.sqrt(np.diag(covariance))
    return np.diag(covariance, 1) / (sigma[1:] * sigma[:-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", type=Path)
    parser.add_argument("--nside", type=int, default=128)
    parser.add_argument("--lmax", type=int, help="default: 2 nside")
    parser.add_argument("--bins", type=int, default=16, help="their width")
    parser.add_argument("--polarization", action="store_true", help="leave T out")
    given = parser.parse_args()
    edges = np.arange(2, (given.lmax or 2 * given.nside) + 2, given.bins)
    with TemporaryDirectory() as name:
        folder, rows = Path(name), slice(int(given.polarization), None)
        theory = write_inputs(folder, given.nside, edges, rows)
        words = ["--fwhm", 3840 / given.nside, "--no-pixel-window", "--mask", folder / "mask.fits"]
        words += ["--bins", ",".join(map(str, edges)), "--sacc", folder / "ours.fits"]
        usages = {"needlet-pilc": program("spectra", folder / "map.fits", *words)}
        script = Path(__file__).with_name("run_namaster.py")
        usages["NaMaster"] = measure([given.python, script, folder])
        ours, theirs = (
            sacc.Sacc.load_fits(f"{name}/ours.fits"),
            {**np.load(folder / "namaster.npz")},
        )
    # NaMaster knows of no power past its last bin, so that some of it leaks into the last two.
    kept = np.flatnonzero(edges[:-1] >= LMIN)[:-2]
    print(
        "| spectrum | rms difference / sigma | sigma / NaMaster's | correlation of neighbours | "
        "NaMaster's |"
    )
    print("|---|---|---|---|---|")
    for row, name in [*enumerate(("TT", "EE", "BB", "EB"))][rows]:
        places = ours.indices("cl_" + name.lower().replace("t", "0"))
        windows = ours.get_bandpower_windows(places)
        expected = theory[row, windows.values] @ windows.weight if name != "EB" else 0
        own = ours.covariance.dense[np.ix_(places[kept], places[kept])]
        other = theirs[f"covariance_{name}"][np.ix_(kept, kept)]
        apart = (ours.mean[places] - expected - theirs[name])[kept] / np.sqrt(np.diag(own))
        ratios = np.sqrt(np.diag(own) / np.diag(other))
        print(
            f"| {name} | {np.sqrt(np.mean(apart**2)):.3f} | {ratios.min():.2f} to "
            f"{ratios.max():.2f}, mean {ratios.mean():.3f} | {neighbours(own).mean():.3f} | "
            f"{neighbours(other).mean():.3f} |"
        )
    for who, usage in usages.items():
        print(f"{who}: {usage.seconds:.1f} s, {usage.memory / 1e9:.2f} GB")
    print(f"NaMaster's covariance takes {theirs['seconds']:.1f} s of that")


if __name__ == "__main__":
    main()
