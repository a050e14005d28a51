"""Input files for the benchmarks, made once and kept."""

import json
from dataclasses import dataclass
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np

from needlet_pilc.core.streams import InMemory
from needlet_pilc.io.maps.writers import MapLabels, write_fits_maps
from needlet_pilc.sphere.pixelization import Healpix


@dataclass(frozen=True)
class Sky:
    """FITS files of Q and U, with each one's frequency and beam."""

    nside: int
    channels: list[dict[str, object]]

    @property
    def files(self) -> list[Path]:
        return [Path(str(channel["file"])) for channel in self.channels]


def make_sky(folder: Path, nside: int, count: int) -> Sky:
    """CMB, noise, and dust and synchrotron with a bright plane and indices that vary.

    Adaptive weights take longer the more directions a sky calls for.
    """
    folder = folder.resolve() / f"galaxy{nside}-{count}"
    frequencies = np.geomspace(45, 600, count).round(1).tolist()
    channels = [
        {
            "file": str(folder / f"ch{k:02d}.fits"),
            "frequency": ghz,
            "fwhm": round(2000 / ghz**0.5 / nside * 18, 2),
        }
        for k, ghz in enumerate(frequencies)
    ]
    sky = Sky(nside, channels)
    if not (folder / "complete").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(1)
        cmb, dust, synchrotron = (_field(rng, nside, slope) for slope in (-1, -2.4, -2.8))
        height = np.repeat(*_ring_heights(nside))
        for field in (dust, synchrotron):
            field[...] *= 1 / (np.abs(height) + 0.05)
        index = _field(rng, nside, -3.0)
        index *= 0.1 / index.std()
        for path, ghz in zip(sky.files, frequencies, strict=True):
            values = rng.standard_normal(cmb.shape, np.float32)
            values += cmb
            values += np.float32(ghz / 100) ** (3.5 + index[0]) * dust
            values += np.float32(ghz / 80) ** (index[1] - 3) * synchrotron
            write_fits_maps(
                path, {"MAP": (InMemory(values), MapLabels("QU", Healpix(nside), "uK_CMB", "G"))}
            )
        (folder / "complete").touch()
    return sky


def _ring_heights(nside: int) -> tuple[np.ndarray, np.ndarray]:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return np.cos(rings["theta"]).astype(np.float32), rings["nphi"].astype(int)


def power_law_alm(rng: np.random.Generator, lmax: int, slope: float) -> np.ndarray:
    ell = hp.Alm.getlm(lmax)[0]
    alm = rng.standard_normal((2, 2 * ell.size), np.float32).view(np.complex64)
    alm *= ((ell > 1) * (ell + 1.0) ** (slope / 2) * 0.05 * 20 ** (-slope / 2 - 0.5)).astype(
        np.float32
    )
    return alm


def _field(rng: np.random.Generator, nside: int, slope: float) -> np.ndarray:
    lmax = min(2 * nside, 1024)
    alm = power_law_alm(rng, lmax, slope)
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=2, nthreads=0, **rings)


def write_run(path: Path, sky: Sky, *, beams: bool = True, **keys: object) -> Path:
    lines = [f"{key.replace('__', '.')} = {json.dumps(value)}" for key, value in keys.items()]
    for channel in sky.channels:
        given = {key: value for key, value in channel.items() if beams or key != "fwhm"}
        lines += ["[[channel]]", *(f"{key} = {json.dumps(value)}" for key, value in given.items())]
    path.write_text("\n".join(lines) + "\n")
    return path


def galactic_mask(nside: int) -> np.ndarray:
    """Radians from the edge of a cut that hides 30 % of the sky, and is widest at the centre."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.float32(np.abs(np.arcsin(z)) - 0.3 - 0.15 * x)


def make_cuts(folder: Path, nside: int) -> dict[str, object]:
    """The keys for that mask, and for 1000 sources with holes of 15 arcmin."""
    mask, sources, rng = (
        folder / f"mask{nside}.fits",
        folder / "sources.txt",
        np.random.default_rng(0),
    )
    if not mask.exists():
        hp.write_map(mask, galactic_mask(nside) > 0, dtype=np.float32, coord="G")
    places = rng.uniform(0, 360, 1000), np.degrees(np.arcsin(rng.uniform(-1, 1, 1000)))
    np.savetxt(sources, np.c_[*places, np.full(1000, 15)], header="GLON GLAT RADIUS")
    return {"mask": str(mask), "fill": str(sources)}


def make_splits(sky: Sky) -> Sky:
    """Two for each channel, whose mean it is."""
    channels = []
    for k, (channel, path) in enumerate(zip(sky.channels, sky.files, strict=True)):
        splits = [path.with_suffix(f".{half}.fits") for half in "ab"]
        if not splits[1].exists():
            values = hp.read_map(path, field=None, dtype=np.float32)
            noise = np.random.default_rng(k).standard_normal(values.shape, np.float32)
            labels = MapLabels("QU", Healpix(sky.nside), "uK_CMB", "G")
            for split, own in zip(splits, (values + noise, values - noise), strict=True):
                write_fits_maps(split, {"MAP": (InMemory(own), labels)})
        channels.append(
            {k: v for k, v in channel.items() if k != "file"} | {"splits": [*map(str, splits)]}
        )
    return Sky(sky.nside, channels)


def numbered_copies(sky: Sky, count: int) -> Sky:
    """Links that stand for so many simulations."""
    for path in sky.files:
        for link in (path.with_suffix(f".{number}.fits") for number in range(count)):
            link.unlink(missing_ok=True)
            link.symlink_to(path)
    named = [{"file": str(path.with_suffix(".{sim}.fits"))} for path in sky.files]
    return Sky(sky.nside, named)
