"""CAR maps, read in the order of their rings whichever way their image runs."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array, spans
from ...sphere.pixelization import Car
from ..files import is_gzip, open_bytes
from .storage import ArrayTable, Batch, ChunkTable, Field, MapTable, TableHeader
from .wcs import car_of

_PLANES = {1: ["T"], 2: ["Q", "U"], 3: ["T", "Q", "U"]}
_STOKES_CODES = {1: "T", 2: "Q", 3: "U"}


def car_header(
    origin: str, name: str, cards: Mapping[str, Any], shape: Sequence[int]
) -> TableHeader:
    """`shape` is as NumPy has it. Only one of its leading axes may be longer than 1."""
    car, frame = car_of(origin, cards, *shape[-2:])
    planes, lengths = prod(shape[:-2]), shape[-3::-1] if len(shape) > 2 else []
    if planes != max(lengths, default=1):
        raise InputError(
            f"{origin}: has shape {tuple(shape)}, where (components, dec, ra) is needed"
        )
    names, convention = _PLANES.get(planes, [f"plane {k}" for k in range(planes)]), None
    for axis, length in enumerate(lengths, 3):
        if str(cards.get(f"CTYPE{axis}", "")).strip().upper() == "STOKES":
            convention = "IAU"  # as the FITS standard has it
            try:
                first, step, at = (
                    float(cards.get(f"{k}{axis}", 1)) for k in ("CRVAL", "CDELT", "CRPIX")
                )
            except ValueError:
                raise InputError(f"{origin}: its STOKES axis is damaged") from None
            codes = (first + step * (np.arange(length) + 1 - at)).tolist()
            if length == planes:
                names = [_STOKES_CODES.get(code, f"Stokes {code:g}") for code in codes]
    units: list[str | None] = [cards.get("BUNIT")] * planes
    header = TableHeader(origin, name, names, units, car, "RING", frame, convention)
    header.zero_is_missing = True
    return header


class CarTable(MapTable):
    """`image` gives the same values in the image's own order."""

    def __init__(self, image: MapTable) -> None:
        super().__init__(image.header, image.path)
        assert isinstance(image.header.pixelization, Car)
        self.image, self.car = image, image.header.pixelization

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        for first, other, height, width in self.car.pieces(start, start + out.shape[1]):
            piece = np.empty((len(out), height * width), np.float32)
            self.image.fill(columns, scales, other, piece)
            for values, row in zip(self.car.flipped(piece, height, width), out, strict=True):
                row[first - start :][: height * width].reshape(height, width)[...] = values

    def identity(self) -> Any:
        return self.image.identity(), self.car


class _StreamedImage(MapTable):
    """A FITS image that is compressed or scaled, and is read once from start to end."""

    sequential = True

    def __init__(self, header: TableHeader, path: Path, offset: int, values: Field) -> None:
        super().__init__(header, path)
        assert isinstance(header.pixelization, Car)
        self.file, self.offset, self.values, self.car = path, offset, values, header.pixelization

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        raise NotImplementedError("a sequential table is unpacked before it is read at random")

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        car, item = self.car, self.values.dtype.itemsize
        with ExitStack() as stack:
            files = [stack.enter_context(open_bytes(self.file)) for _ in columns]
            for file, column in zip(files, columns, strict=True):
                file.seek(self.offset + column * car.size * item)
            for start, stop in spans(car.size, max(size // car.columns, 1) * car.columns):
                out = np.empty((len(columns), stop - start), np.float32)
                for file, scale, row in zip(files, scales, out, strict=True):
                    if len(data := file.read(row.size * item)) < row.size * item:
                        raise EOFError
                    stored = np.frombuffer(data, np.uint8).reshape(-1, item)
                    self._convert(self.values.values(stored), scale, row)
                ((_, other, height, width),) = car.pieces(start, stop)
                yield other, car.flipped(out, height, width).reshape(out.shape)
            while files[-1].read(1 << 20):
                pass  # gzip's checksum comes last


def image_table(header: TableHeader, path: Path, offset: int, values: Field) -> MapTable:
    """`values` says how each number of a FITS image is stored."""
    if is_gzip(path) or (values.slope, values.zero, values.null) != (1, 0, None):
        return _StreamedImage(header, path, offset, values)
    chunk = (len(header.columns), header.pixelization.size)
    return CarTable(ChunkTable(header, path, values.dtype, chunk, np.array([[offset]])))


def enmap_table(array: Array, wcs: Any) -> MapTable:
    """An image in memory that carries an astropy WCS, as pixell's do."""
    if array.ndim < 2 or array.dtype.kind not in "fiub":
        raise InputError(f"the array: has shape {array.shape}, where a real image is needed")
    header = car_header("the array", "", dict(wcs.celestial.to_header()), array.shape)
    return CarTable(ArrayTable(header, list(np.asarray(array).reshape(len(header.columns), -1))))
