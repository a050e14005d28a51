"""Three CAR channels on ACT's band of declination, beside two HEALPix channels of the whole sky."""

import json
import time
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np

from needlet_pilc.core.streams import InMemory
from needlet_pilc.io.maps.writers import MapLabels, write_fits_maps
from needlet_pilc.sphere.pixelization import Car, Healpix, Pixelization

from .skies import power_law_alm

NSIDE = 2048  # as Planck's maps have
GROUND = {90: 2.1, 150: 1.4, 220: 1.0}  # the beams in arcmin, by GHz
SPACE = {100: 9.7, 353: 4.9}


def act_band(arcmin: float) -> Car:
    """From declination -63 to 23 degrees."""
    per_degree = round(60 / arcmin)
    shape = 86 * per_degree, 360 * per_degree
    return Car(*shape, 180.0 * per_degree, shape[1], 67 * per_degree + 0.5, 0.0)


def _rings(grid: Pixelization) -> dict[str, np.ndarray]:
    rings = grid.rings()
    starts = {
        "nphi": rings.nphi.astype(np.uint64),
        "ringstart": rings.starts[:-1].astype(np.uint64),
    }
    return {"theta": rings.theta, "phi0": rings.phi0} | starts


def _channels(folder: Path, car: Car, frame: str) -> list[tuple[Path, Pixelization, int, float]]:
    ground = [
        (folder / f"car{car.rows}-{ghz}.fits", car, ghz, fwhm) for ghz, fwhm in GROUND.items()
    ]
    return ground + [
        (folder / f"{frame}-{ghz}.fits", Healpix(NSIDE), ghz, fwhm) for ghz, fwhm in SPACE.items()
    ]


def write_maps(folder: Path, car: Car, frame: str) -> None:
    """CMB, noise, and dust with a bright plane and an index that varies. They are made once."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(1)
    alms = [power_law_alm(rng, 1024, slope) for slope in (-1, -2.4, -3.0)]
    for path, grid, ghz, _ in _channels(folder, car, frame):
        if path.exists():
            continue
        own = "C" if grid is car else frame
        cmb, dust, index = (
            ducc0.sht.synthesis(
                alm=_turned(alm, own), lmax=1024, spin=2, nthreads=0, **_rings(grid)
            )
            for alm in alms
        )
        pole = hp.Rotator(coord=["G", own]).mat[:, 2] if own != "G" else np.eye(3)[2]
        height = np.concatenate(
            [
                ducc0.healpix.ang2vec(grid.rings().angles(pixels)) @ pole
                for pixels in np.array_split(np.arange(grid.size), 64)
            ],
            dtype=np.float32,
        )
        dust *= np.float32(ghz / 100) ** (3.5 + 0.01 * index[0]) / (np.abs(height) + 0.05)
        cmb += dust + rng.standard_normal(cmb.shape, np.float32)
        write_fits_maps(path, {"MAP": (InMemory(cmb), MapLabels("QU", grid, "uK_CMB", own))})


def _turned(alm: np.ndarray, frame: str) -> np.ndarray:
    if frame == "C":
        return alm
    return np.array(
        [hp.Rotator(coord=["C", frame]).rotate_alm(a.astype(complex)) for a in alm], "c8"
    )


def write_run(folder: Path, car: Car, frame: str, memory: str) -> Path:
    lines = ["adaptive = true", 'output = "cmb.h5"', "fwhm = 2.1", f'memory = "{memory}"']
    for path, _, ghz, fwhm in _channels(folder, car, frame):
        lines += ["[[channel]]", f"file = {json.dumps(str(path))}", f"frequency = {ghz}"]
        lines.append(f"fwhm = {fwhm}")
    (folder / "run.toml").write_text("\n".join(lines) + "\n")
    return folder / "run.toml"


def transform_floor(car: Car, threads: int) -> float:
    """One float32 spin-2 adjoint synthesis of each input's own rings, to the run's lmax."""
    total = 0.0
    for grid, count in ((car, len(GROUND)), (Healpix(NSIDE), len(SPACE))):
        values, times = np.random.default_rng(0).standard_normal((2, grid.size), np.float32), []
        for _ in range(2):
            start = time.perf_counter()
            ducc0.sht.adjoint_synthesis(
                map=values, lmax=2 * car.nside, spin=2, nthreads=threads, **_rings(grid)
            )
            times.append(time.perf_counter() - start)
        total += count * min(times)
    return total
