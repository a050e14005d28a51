"""CAR maps, read in the order of their rings whichever way their image runs."""

import re
import warnings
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
from .storage import ArrayTable, Batch, ChunkTable, Field, MapTable, SequentialTable, TableHeader
from .wcs import car_of

_PLANES = {1: ["T"], 2: ["Q", "U"], 3: ["T", "Q", "U"]}
_STOKES_CODES = {1: "T", 2: "Q", 3: "U"}


def car_header(
    origin: str, name: str, cards: Mapping[str, Any], shape: Sequence[int]
) -> TableHeader:
    """`shape` is as NumPy has it. Its leading axes are one of planes, or a 3 x 3 matrix."""
    car, frame = car_of(origin, cards, *shape[-2:])
    planes, lengths = prod(shape[:-2]), shape[-3::-1] if len(shape) > 2 else []
    is_matrix = tuple(lengths) == (3, 3)
    if planes != max(lengths, default=1) and not is_matrix:
        raise InputError(
            f"{origin}: has shape {tuple(shape)}, where (components, dec, ra) is needed"
        )
    names, convention = _PLANES.get(planes, [f"plane {k}" for k in range(planes)]), None
    listed = re.sub(r"[\s,_]", "", cards.get("POLTYPE", name)).upper().replace("I", "T")
    if is_matrix:
        names = [row + column for row in "TQU" for column in "TQU"]
    elif 1 < planes == len(listed) == len({*listed} & {*"TQU"}):
        names = [*listed]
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


class _StreamedImage(SequentialTable):
    """A FITS image that is scaled, or in a gzip file."""

    def __init__(self, header: TableHeader, path: Path, offset: int, values: Field) -> None:
        super().__init__(header, path)
        assert isinstance(header.pixelization, Car)
        self.file, self.offset, self.values, self.car = path, offset, values, header.pixelization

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


class TiledImage(SequentialTable):
    """A tile-compressed FITS image, read in bands of whole tiles."""

    def __init__(
        self, header: TableHeader, path: Path, shape: Sequence[int], tile: Sequence[int]
    ) -> None:
        super().__init__(header, path)
        assert isinstance(header.pixelization, Car)
        self.file, self.shape, self.car = path, shape, header.pixelization
        self.band = min(tile[-2], self.car.rows) * self.car.columns
        # A tile is held packed, unpacked and scaled, and a band as it is read and turned.
        self.overhead = self.band * (32 * prod(tile[:-2]) + 8 * min(len(header.columns), 3))

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        for start, stop in spans(self.car.size, max(size // self.band, 1) * self.band):
            out = np.empty((len(columns), stop - start), np.float32)
            self._read(columns, scales, start, out)
            ((_, other, height, width),) = self.car.pieces(start, stop)
            yield other, self.car.flipped(out, height, width).reshape(out.shape)

    def _read(
        self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array
    ) -> None:
        """The file is mapped anew for each band, since mapped pages count as resident."""
        from astropy.io import fits

        rows = slice(start // self.car.columns, (start + out.shape[1]) // self.car.columns)
        try:
            with warnings.catch_warnings(action="ignore"), fits.open(self.file) as file:
                image = file[int(self.header.cards["EXTENSION"])].section
                for column, scale, row in zip(columns, scales, out, strict=True):
                    plane = map(int, np.unravel_index(column, self.shape[:-2]))
                    self._convert(image[(*plane, rows)].reshape(-1), scale, row)
        except MemoryError:
            raise
        except Exception as error:  # noqa: BLE001 - astropy raises many kinds for a damaged file
            raise InputError(f"{self.file}: its compressed tiles are damaged ({error})") from None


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
