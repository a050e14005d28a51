"""The FITS copy of a result: its maps, and what their spectra depend on."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..core.streams import Array, Computed, Source
from ..ilc.methods import METHODS
from ..io import datasets
from ..io.files import reading, writing
from ..io.maps.fits import BLOCK
from ..io.maps.writers import MapLabels, write_fits_maps
from ..io.results import ResultFile
from .job.channels import gaussian_log_beam
from .stages.prepare.depth import Depth

FITS_SUFFIXES = (".fits", ".fit", ".fts")

_MAPS = ["map", "noise"] + [
    datasets.beside(name, second=second)
    for second in (False, True)
    for name in ("taper", "channel_count")
]
_SHARED_CARDS = ("FWHM", "FWHMUNIT", "FREQ", "LMAX", "METHOD", "DOMAIN", "APPLIED", "APPFILES")
_BEAM = "BEAM"


def write_fits_copy(result: ResultFile, path: Path) -> None:
    """An extension for each map, and one for a beam that the card FWHM does not describe."""
    run, own = result.json("/run"), result.attributes("/map")
    parts = [part for part in ("T", "QU") if part[0] in own["COLUMNS"].split()]
    cards = {key: own[key] for key in _SHARED_CARDS if key in own}
    cards |= _spectrum_cards(result, run, parts)
    beam = np.concatenate([result.recipe(part, "beam") for part in parts])
    gaussian = [gaussian_log_beam(own.get("FWHM", 0.0), part, run["lmax"]) for part in parts]
    tabulated = not np.allclose(beam, np.exp(np.concatenate(gaussian)), rtol=1e-9, atol=1e-30)
    if tabulated:
        cards["BEAMEXT"] = _BEAM, "the extension with B_l of T, E and B"
    maps = {n.upper(): _extension(result, n, run.get("frame")) for n in _MAPS if f"/{n}" in result}
    write_fits_maps(path, maps, cards)
    if tabulated:
        _append_image(path, _BEAM, beam)
    for part in parts:
        if depth := Depth.stored(result, part):
            _append_image(path, f"DEPTH_{part}", depth.values, FWHM=depth.fwhm)


def _spectrum_cards(result: ResultFile, run: dict[str, Any], parts: list[str]) -> dict[str, Any]:
    direct = any(result.recipe(part, "direct").any() for part in parts)
    cards: dict[str, Any] = {
        "PIXWIN": (run["pixel_window"], "the map holds its pixel window"),
        "RUNLMAX": (run["lmax"], "the lmax of the run"),
        "DIRECT": (direct, "the map holds power past RUNLMAX"),
    }
    if "mask" in run:
        cards["MASKED"] = True, "the weights were fitted with a mask"
    if (lowest := lowest_multipole(result, parts)) > 2:
        cards["LOWEST"] = lowest, "below this l the map lacks the sky"
    if "taper" in run:
        cards["TAPERDEG"] = run["taper"], "the width of the taper in degrees"
    frames = (frame for p in parts for frame in result.recipe_names(p)["frames"])
    for frame, _ in Counter(filter(None, frames)).most_common(1):
        cards["CHANSYS"] = frame, "the frame of most channels"
    return cards


def lowest_multipole(result: ResultFile, parts: list[str]) -> int:
    """Below this, the `multipoles` of its channels say that a result does not hold the sky."""
    run, lowest = result.json("/run"), 0
    starts = {channel["name"]: channel.get("multipoles", [0])[0] for channel in run["channel"]}
    for part in parts:
        names = result.recipe_names(part)
        carriers = names["inputs"][:1] if METHODS[names["method"]].templates else names["channels"]
        lowest = max(lowest, min(starts[name] for name in carriers))
    return lowest


def _extension(result: ResultFile, name: str, frame: str | None) -> tuple[Source, MapLabels]:
    own, grid = result.attributes(f"/{name}"), result.pixelization
    labels = MapLabels(own["COLUMNS"].split(), grid, own["UNITS"], frame)

    def read(start: int, stop: int) -> Array:
        return np.atleast_2d(result.array(f"/{name}", np.s_[..., start:stop]))

    return Computed(len(labels.columns), grid.size, read), labels


def _append_image(path: Path, name: str, values: Array, **cards: float) -> None:
    """No reader can take it for a HEALPix table."""
    from astropy.io import fits

    data, header = values.astype(">f8").tobytes(), fits.Header(cards)
    with writing(path), path.open("ab") as file:
        file.write(fits.ImageHDU(values.astype(float), header, name).header.tostring().encode())
        file.write(data + bytes(-len(data) % BLOCK))


def read_copied_beam(path: Path) -> Array | None:
    """B_l with a row for each of the map's T, E and B, or None if its extension is gone."""
    from astropy.io import fits

    with reading(path), fits.open(path, memmap=False) as file:
        return np.array(file[_BEAM].data, float) if _BEAM in file else None


def read_copied_depth(path: Path, stokes: str) -> Depth | None:
    from astropy.io import fits

    with reading(path), fits.open(path, memmap=False) as file:
        if (name := f"DEPTH_{stokes}") not in file:
            return None
        return Depth(np.array(file[name].data, np.float32), file[name].header["FWHM"])
