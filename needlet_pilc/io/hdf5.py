"""HDF5 without its locks, and contiguous datasets that threads read and write directly."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from ..core.errors import InputError
from ..core.streams import Array, Store
from .files import read_at, reading, write_at, writing

Shape = tuple[int, int, DTypeLike]  # components, length, type


@contextmanager
def read_hdf5(path: Path) -> Iterator[h5py.File]:
    with reading(path):
        path.stat()
    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # this process has it open with locks, and HDF5 wants the same again
            file = h5py.File(path, "r")
        with file:
            yield file
    except (OSError, RuntimeError, KeyError, UnicodeError) as error:
        cause = "truncated" if "truncated" in str(error) else "damaged or not HDF5"
        raise InputError(f"{path}: the file is {cause} ({error})") from None


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which can crash when it cannot close a file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        size = len(view)
        try:
            while view and not self.failure:
                view = view[super().write(view) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def write_hdf5(path: Path, *, append: bool = False) -> Iterator[h5py.File]:
    with writing(path), _ForgivingFile(path, "r+" if append else "w+") as raw:
        try:
            with h5py.File(raw, "r+" if append else "w") as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def text_attribute(attributes: Mapping[str, Any], name: str) -> str | None:
    """An attribute as text, whatever its letter case and string type."""
    for key in attributes:
        if key.upper() == name.upper():
            value = np.asarray(attributes[key]).ravel()
            first = value[0] if value.size else ""
            return first.decode(errors="replace") if isinstance(first, bytes) else str(first)
    return None


class DiskArray(Store):
    """Rows of a contiguous dataset. It keeps no file open, so it can go to another process."""

    def __init__(self, path: Path, offset: int, shape: Shape) -> None:
        super().__init__(*shape)
        self.path, self.offset = path, offset

    def rows(self, first: int, count: int) -> "DiskArray":
        return DiskArray(self.path, self._at(first, 0), (count, self.length, self.dtype))

    def fill(self, start: int, out: Array) -> None:
        read_at(self.path, self._at(0, start), out, self.length * self.dtype.itemsize)

    def write(self, start: int, values: Array) -> None:
        stride = self.length * self.dtype.itemsize
        write_at(self.path, self._at(0, start), np.asarray(values, self.dtype), stride)

    def _at(self, row: int, column: int) -> int:
        return self.offset + (row * self.length + column) * self.dtype.itemsize


def allocate(path: Path, shapes: Mapping[str, Shape]) -> dict[str, DiskArray]:
    """Make an HDF5 file of contiguous datasets that are not yet filled."""
    arrays = {}
    with write_hdf5(path) as file:
        for name, shape in shapes.items():
            options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(
                name, shape[:2], shape[2], dcpl=options, fill_time="never"
            )
            arrays[name] = DiskArray(path, dataset.id.get_offset(), shape)
    return arrays
