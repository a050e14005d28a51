"""Writes maps as HEALPix FITS or as chunked HDF5, a span at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.streams import Array, Source, Store, spans
from .files import writing
from .fits_tables import BLOCK
from .hdf5 import write_hdf5

UNSEEN = np.float32(-1.6375e30)
_COLUMN_NAMES = {"T": "I_STOKES", "Q": "Q_STOKES", "U": "U_STOKES"}
_SPAN = 1 << 18


@dataclass(frozen=True)
class MapLabels:
    """What a written map says of itself. Maps are written in the COSMO convention."""

    columns: Sequence[str]  # T, Q, U, or any other names
    nside: int
    unit: str
    frame: str | None
    ordering: str = "RING"

    def attributes(self) -> dict[str, Any]:
        """For an HDF5 dataset: those that TOAST writes, and what it leaves unsaid."""
        return {
            "ORDERING": self.ordering,
            "NSIDE": self.nside,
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
    """One extension for each named map, in the layout that healpy writes."""
    from astropy.io import fits

    with writing(path), path.open("wb") as file:
        file.write(fits.PrimaryHDU().header.tostring().encode())
        for name, (values, labels) in maps.items():
            repeat = 1024 if values.length % 1024 == 0 else 1
            header = fits.Header(_table_cards(name, labels, repeat))
            header.update(cards or {})
            file.write(header.tostring().encode())
            for span in spans(values.length, _SPAN):
                rows = marked(values.read(*span)).reshape(values.components, -1, repeat)
                file.write(rows.transpose(1, 0, 2).astype(">f4", order="C").data)
            file.write(bytes(-file.tell() % BLOCK))


def _table_cards(name: str, labels: MapLabels, repeat: int) -> dict[str, Any]:
    pixels, count = 12 * labels.nside**2, len(labels.columns)
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": 4 * repeat * count, "NAXIS2": pixels // repeat}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": count}
    for number, column in enumerate(labels.columns, 1):
        cards[f"TTYPE{number}"] = _COLUMN_NAMES.get(column, column)
        cards[f"TFORM{number}"] = f"{repeat}E"
        cards[f"TUNIT{number}"] = labels.unit
    cards |= {"EXTNAME": name, "PIXTYPE": "HEALPIX", "ORDERING": labels.ordering}
    cards |= {"NSIDE": labels.nside, "FIRSTPIX": 0, "LASTPIX": pixels - 1}
    cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "POLCCONV": "COSMO"}
    cards["BAD_DATA"] = -1.6375e30
    return cards | ({"COORDSYS": labels.frame} if labels.frame else {})
