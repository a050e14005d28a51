"""Writes maps as FITS tables or images, or as chunked HDF5, a span at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...core.streams import Array, Source, Store, spans
from ...sphere.pixelization import Car, Pixelization
from ..files import writing
from ..hdf5 import write_hdf5
from .fits import BLOCK
from .wcs import car_attributes, wcs_cards

UNSEEN = np.float32(-1.6375e30)
_COLUMN_NAMES = {"T": "I_STOKES", "Q": "Q_STOKES", "U": "U_STOKES"}
_SPAN = 1 << 18


@dataclass(frozen=True)
class MapLabels:
    """What a written map says of itself. Maps are written in the COSMO convention."""

    columns: Sequence[str]  # T, Q, U, or any other names
    pixelization: Pixelization
    unit: str
    frame: str | None
    ordering: str = "RING"

    def attributes(self) -> dict[str, Any]:
        """For an HDF5 dataset: those that TOAST writes, and what it leaves unsaid."""
        grid = self.pixelization
        return {
            "ORDERING": self.ordering,
            **(
                car_attributes(grid, self.frame) if isinstance(grid, Car) else {"NSIDE": grid.nside}
            ),
            "UNITS": self.unit,
            "COORDSYS": self.frame or "unknown",
            "POLCCONV": "COSMO",
            "BAD_DATA": float(UNSEEN),
            "COLUMNS": " ".join(self.columns),
        }


def marked(values: Array) -> Array:
    """With UNSEEN in place of NaN."""
    missing = np.isnan(values)
    return np.where(missing, UNSEEN, values) if missing.any() else values


class MarkingUnseen(Store):
    """Writes UNSEEN where a value is NaN or `hidden` is not zero."""

    def __init__(self, store: Store, hidden: Source | None = None) -> None:
        super().__init__(store.components, store.length)
        self.store, self.hidden = store, hidden

    def fill(self, start: int, out: Array) -> None:
        self.store.fill(start, out)

    def write(self, start: int, values: Array) -> None:
        if self.hidden is not None:
            values = np.where(self.hidden.read(start, start + values.shape[1]) > 0, UNSEEN, values)
        self.store.write(start, marked(values))


def write_hdf5_map(
    path: Path, values: Source, labels: MapLabels, cards: Mapping[str, Any] | None = None
) -> None:
    with write_hdf5(path) as file:
        shape = (values.components, values.length)
        dataset = file.create_dataset("map", shape, np.float32, chunks=(1, min(_SPAN, shape[1])))
        dataset.attrs.update({**labels.attributes(), **(cards or {})})
        for start, stop in spans(values.length, _SPAN):
            dataset[:, start:stop] = marked(values.read(start, stop))


def write_fits_maps(
    path: Path, maps: Mapping[str, tuple[Source, MapLabels]], cards: Mapping[str, Any] | None = None
) -> None:
    """One extension for each named map: a table as healpy writes, or an image as pixell does."""
    from astropy.io import fits

    with writing(path), path.open("wb") as file:
        for name, (values, labels) in maps.items():
            car, repeat = labels.pixelization, 1024 if values.length % 1024 == 0 else 1
            if isinstance(car, Car):
                layout = _image_cards(name, labels, car, primary=not file.tell())
            else:
                file.write(b"" if file.tell() else fits.PrimaryHDU().header.tostring().encode())
                layout = _table_cards(name, labels, repeat)
            header = fits.Header(layout)
            header.update(cards or {})
            file.write(header.tostring().encode())
            if isinstance(car, Car):
                _write_image(file, values, car)
            else:
                _write_table(file, values, repeat)
            file.seek(-(-file.tell() // BLOCK) * BLOCK)
        file.truncate()


def _write_table(file: IO[bytes], values: Source, repeat: int) -> None:
    for span in spans(values.length, _SPAN):
        rows = marked(values.read(*span)).reshape(values.components, -1, repeat)
        file.write(rows.transpose(1, 0, 2).astype(">f4", order="C").data)


def _write_image(file: IO[bytes], values: Source, car: Car) -> None:
    """Unobserved pixels are 0, as they are in the maps of ground-based surveys."""
    origin = file.tell()
    for span in spans(car.size, max(_SPAN // car.columns, 1) * car.columns):
        ((_, other, height, width),) = car.pieces(*span)
        block = values.read(*span)
        block[np.isnan(block) | (block == UNSEEN)] = 0
        for plane, rows in enumerate(car.flipped(block, height, width)):
            file.seek(origin + 4 * (plane * car.size + other))
            file.write(rows.astype(">f4", order="C").data)
    file.seek(origin + 4 * values.components * car.size)


def _image_cards(name: str, labels: MapLabels, car: Car, *, primary: bool) -> dict[str, Any]:
    axes = [car.columns, car.rows, len(labels.columns)][: 2 + (len(labels.columns) > 1)]
    cards: dict[str, Any] = {"SIMPLE": True} if primary else {"XTENSION": "IMAGE"}
    cards |= {"BITPIX": -32, "NAXIS": len(axes)}
    cards |= {f"NAXIS{number}": length for number, length in enumerate(axes, 1)}
    cards |= {"EXTEND": True} if primary else {"PCOUNT": 0, "GCOUNT": 1}
    cards |= wcs_cards(car, labels.frame) | {"EXTNAME": name, "BUNIT": labels.unit}
    return cards | {"POLCCONV": "COSMO", "PLANES": " ".join(labels.columns)[:68]}


def _table_cards(name: str, labels: MapLabels, repeat: int) -> dict[str, Any]:
    pixels, count = labels.pixelization.size, len(labels.columns)
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": 4 * repeat * count, "NAXIS2": pixels // repeat}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": count}
    for number, column in enumerate(labels.columns, 1):
        cards[f"TTYPE{number}"] = _COLUMN_NAMES.get(column, column)
        cards[f"TFORM{number}"] = f"{repeat}E"
        cards[f"TUNIT{number}"] = labels.unit
    cards |= {"EXTNAME": name, "PIXTYPE": "HEALPIX", "ORDERING": labels.ordering}
    cards |= {"NSIDE": labels.pixelization.nside, "FIRSTPIX": 0, "LASTPIX": pixels - 1}
    cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "POLCCONV": "COSMO"}
    cards["BAD_DATA"] = -1.6375e30
    return cards | ({"COORDSYS": labels.frame} if labels.frame else {})
