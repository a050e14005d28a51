"""The ways in which columns of pixel values are stored, and how each is read."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_NSIDE
from ...core.streams import Array, spans
from ...kernels.decode import decode, screen
from ...sphere.grids import nside_of
from ...sphere.pixelization import Healpix, Pixelization
from ..files import identity, is_gzip, open_bytes, read_at
from ..hdf5 import read_hdf5

_READ_BYTES = 1 << 21  # smaller reads stay in cache, and lose more than that to their calls
_NO_VALUE = np.float32(np.nan)

Batch = tuple[int | Array, Array]  # the first pixel or a list of pixels, and their values


@dataclass
class TableHeader:
    """What a file says of a FITS extension or HDF5 dataset, as it spells it."""

    origin: str  # the file, for messages
    name: str
    columns: list[str]
    units: list[str | None]
    pixelization: Pixelization
    ordering: str | None = None
    frame: str | None = None
    convention: str | None = None
    bad_value: float = np.nan
    zero_is_missing: bool = False
    cards: dict[str, str] = field(default_factory=dict)
    sources: list[Path] = field(default_factory=list)  # where HDF5 links lead


def checked_healpix(origin: str, pixels: int | None, stated: str | None) -> Healpix:
    """The grid of a map of so many pixels; None stands for an explicit pixel list."""
    nside = None if pixels is None else nside_of(pixels)
    if stated is not None:
        number = stated.strip().removesuffix(".0")
        if not number.isdecimal() or len(number) > 80 or int(number) == 0:
            raise InputError(f"{origin}: NSIDE = '{stated}' is not a positive integer")
        nside = int(number)
    if nside is None and pixels is None:
        raise InputError(f"{origin}: has a list of pixels but no NSIDE")
    if nside is None:
        raise InputError(f"{origin}: {pixels} values are not a HEALPix map, which has 12 nside^2")
    if nside > MAX_NSIDE:
        raise InputError(f"{origin}: nside {nside} is past the limit of {MAX_NSIDE}")
    if pixels is not None and pixels != 12 * nside**2:
        raise InputError(
            f"{origin}: NSIDE = {nside} needs {12 * nside**2} pixels, and the file holds {pixels}"
        )
    return Healpix(nside)


class MapTable(ABC):
    """Columns of pixels, read as float32 times a scale, with NaN where they are missing."""

    #: True if only `batches` works, from start to end.
    sequential = False
    #: Memory that reading takes beyond the values.
    overhead = 0

    def __init__(self, header: TableHeader, path: Path | None) -> None:
        self.header, self.path = header, path

    @abstractmethod
    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        """Read the pixels from `start` on."""

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        for start, stop in spans(self.header.pixelization.size, size):
            out = np.empty((len(columns), stop - start), np.float32)
            self.fill(columns, scales, start, out)
            yield start, out

    def identity(self) -> Any:
        """Changes when the values do."""
        assert self.path
        return [identity(path) for path in (self.path, *self.header.sources)], self.header.name

    def _convert(self, values: Array, scale: float, out: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            out[...] = values
        screen(out, np.float32(self.header.bad_value), np.float32(scale))


class SequentialTable(MapTable):
    """A table that gives only `batches`."""

    sequential = True

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        raise NotImplementedError("a sequential table is unpacked before it is read at random")


@dataclass(frozen=True)
class Field:
    """Where a column lies in each row, and how its stored numbers become values."""

    offset: int
    repeat: int
    dtype: np.dtype[Any]
    slope: float = 1.0
    zero: float = 0.0
    null: int | None = None
    logical: bool = False

    @property
    def is_float(self) -> bool:
        """Whether the values can be fractions, as scaled integers can."""
        return self.dtype.kind == "f" or self.slope != 1

    @property
    def is_plain_float32(self) -> bool:
        return self.dtype.str[1:] == "f4" and (self.slope, self.zero) == (1, 0)

    def values(self, rows: Array) -> Array:
        """This column of rows of bytes."""
        stored = rows[:, self.offset : self.offset + self.repeat * self.dtype.itemsize]
        stored = stored.view(self.dtype).reshape(-1)
        if self.logical:
            return np.asarray(stored == ord("T"))
        values = stored if (self.slope, self.zero) == (1, 0) else stored * self.slope + self.zero
        return values if self.null is None else np.where(stored == self.null, np.nan, values)


class RowTable(MapTable):
    """Rows that each hold some pixels of every column, as a FITS binary table does."""

    def __init__(
        self,
        header: TableHeader,
        path: Path,
        offset: int,
        rows: int,
        row_bytes: int,
        fields: Sequence[Field],
        pixel_field: Field | None = None,
    ) -> None:
        super().__init__(header, path)
        self.file, self.offset, self.rows, self.row_bytes = path, offset, rows, row_bytes
        self.fields, self.pixel_field = fields, pixel_field
        self.sequential = pixel_field is not None or is_gzip(path)
        self.overhead = 3 * row_bytes if self.sequential else 0

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        repeat = self.fields[columns[0]].repeat
        if self.row_bytes > _READ_BYTES:
            for column, scale, values in zip(columns, scales, out, strict=True):
                self._fill_from_long_rows(self.fields[column], scale, start, values)
            return
        stop = start + out.shape[1]
        for first, last in spans(
            -(-stop // repeat), _READ_BYTES // self.row_bytes, start // repeat
        ):
            rows = np.empty((last - first, self.row_bytes), np.uint8)
            read_at(self.file, self.offset + first * self.row_bytes, rows)
            low, high = max(start, first * repeat), min(stop, last * repeat)
            for column, scale, values in zip(columns, scales, out, strict=True):
                target = values[low - start : high - start]
                self._decode(rows, self.fields[column], scale, low - first * repeat, target)

    def _fill_from_long_rows(self, column: Field, scale: float, start: int, out: Array) -> None:
        done, size = 0, column.dtype.itemsize
        while done < out.size:
            row, within = divmod(start + done, column.repeat)
            count = min(column.repeat - within, out.size - done, _READ_BYTES // size)
            run = np.empty((1, count * size), np.uint8)
            read_at(
                self.file, self.offset + row * self.row_bytes + column.offset + within * size, run
            )
            part = replace(column, offset=0, repeat=count)
            self._decode(run, part, scale, 0, out[done : done + count])
            done += count

    def _decode(self, rows: Array, column: Field, scale: float, skip: int, out: Array) -> None:
        if column.is_plain_float32 and (rows.shape[1] | column.offset) % 4 == 0:
            words, stride = rows.view(np.uint32).reshape(-1), rows.shape[1] // 4
            swap, bad = not column.dtype.isnative, np.float32(self.header.bad_value)
            first = column.offset // 4
            decode(words, first, stride, column.repeat, skip, swap, bad, np.float32(scale), out)
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                self._convert(column.values(rows)[skip : skip + out.size], scale, out)

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        if not self.sequential:
            yield from super().batches(columns, scales, size)
            return
        repeat = self.fields[columns[0]].repeat
        step = max(1, min(size // repeat, 2 * _READ_BYTES // self.row_bytes))
        with open_bytes(self.file) as file:
            file.seek(self.offset)
            for first, last in spans(self.rows, step):
                data = bytearray(file.read((last - first) * self.row_bytes))
                if len(data) < (last - first) * self.row_bytes:
                    raise EOFError
                rows = np.frombuffer(data, np.uint8).reshape(-1, self.row_bytes)
                out = np.empty((len(columns), len(rows) * repeat), np.float32)
                for column, scale, values in zip(columns, scales, out, strict=True):
                    self._decode(rows, self.fields[column], scale, 0, values)
                yield self._pixels(rows) if self.pixel_field else first * repeat, out
            packed = is_gzip(self.file)
            while packed and file.read(_READ_BYTES):
                pass  # gzip's checksum comes last

    def _pixels(self, rows: Array) -> Array:
        assert self.pixel_field
        pixels, count = self.pixel_field.values(rows), self.header.pixelization.size
        wrong = ~((pixels >= 0) & (pixels < count) & (pixels == np.floor(pixels)))
        if wrong.any():
            raise InputError(
                f"{self.file}: pixel {pixels[wrong][0]} does not exist at "
                f"{self.header.pixelization}"
            )
        return pixels.astype(np.int64)


class ChunkTable(MapTable):
    """An uncompressed (columns, pixels) array in chunks at known offsets, or in a single one."""

    def __init__(
        self,
        header: TableHeader,
        path: Path,
        dtype: np.dtype[Any],
        chunk: tuple[int, int],
        offsets: Array,
    ) -> None:
        super().__init__(header, path)
        self.file, self.dtype, self.chunk, self.offsets = path, dtype, chunk, offsets

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        height, width = self.chunk
        for column, scale, values in zip(columns, scales, out, strict=True):
            stored = values if self.dtype == np.float32 else np.empty(values.size, self.dtype)
            done = 0
            while done < stored.size:
                index, within = divmod(start + done, width)
                part = stored[done : done + width - within]
                inside = (column % height * width + within) * self.dtype.itemsize
                offset = int(self.offsets[column // height, index]) + inside
                read_at(self.file, offset, part.view(np.uint8))
                done += part.size
            self._convert(stored, scale, values)


class DatasetTable(MapTable):
    """Any other HDF5 dataset, such as a compressed one, through the HDF5 library."""

    sequential = True

    def __init__(
        self, header: TableHeader, path: Path, *, transposed: bool, chunk_pixels: int, overhead: int
    ) -> None:
        super().__init__(header, path)
        self.file, self.transposed = path, transposed
        self.chunk_pixels, self.overhead = chunk_pixels, overhead

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        pixels = slice(start, start + out.shape[1])
        with read_hdf5(self.file) as file:
            dataset = file[self.header.name]
            for column, scale, values in zip(columns, scales, out, strict=True):
                where = (pixels, column) if self.transposed else (column, pixels)
                self._convert(dataset[where if dataset.ndim == 2 else pixels], scale, values)

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        whole_chunks = max(1, size // self.chunk_pixels) * self.chunk_pixels
        return super().batches(columns, scales, whole_chunks)


class ArrayTable(MapTable):
    """Rows that the caller holds in memory, masked or not."""

    def __init__(self, header: TableHeader, rows: Sequence[Array]) -> None:
        super().__init__(header, None)
        self.rows = rows

    def fill(self, columns: Sequence[int], scales: Sequence[float], start: int, out: Array) -> None:
        for column, scale, values in zip(columns, scales, out, strict=True):
            given = self.rows[column][start : start + values.size]
            self._convert(np.ma.getdata(given), scale, values)
            if np.ma.is_masked(given):
                values[np.ma.getmaskarray(given)] = _NO_VALUE

    def identity(self) -> Any:
        digest, columns = hashlib.sha1(usedforsecurity=False), range(len(self.rows))
        for _, values in self.batches(columns, [1.0] * len(columns), 1 << 18):
            digest.update(values.data)
        return digest.hexdigest()
