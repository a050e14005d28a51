"""The result file: datasets by name under a format mark. io/FORMAT.md says what they mean."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..core.cautions import Caution, with_codes
from ..core.errors import InputError
from ..core.streams import Array, Source, Span, spans
from ..core.workspace import Workspace
from ..sphere.pixelization import Healpix, Pixelization
from . import datasets
from .files import file_format
from .hdf5 import read_hdf5, text_attribute, write_hdf5
from .maps.wcs import car_in

FORMAT = "needlet-pilc"
STUDY_FORMAT = "needlet-pilc-study"
FORMAT_VERSION = 3
STUDY_FORMAT_VERSION = 2
_BLOCK = 2 << 20


@dataclass(frozen=True)
class Rows:
    """An array that is read in spans of its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, int], Array]


@dataclass
class Entry:
    """A dataset to write. Streams are compressed; None only sets attributes."""

    data: Array | Rows | Source | str | None
    attributes: Mapping[str, Any] = field(default_factory=dict)


def as_json(value: Any) -> Entry:
    return Entry(json.dumps(value, indent=1, ensure_ascii=False))


def complete_result(path: Path, entries: Mapping[str, Entry], workspace: Workspace) -> None:
    """Add the entries and the format mark to a file that holds the maps already."""
    with write_hdf5(path, append=True) as file:
        for name, entry in entries.items():
            _write(file, name, entry.data, workspace).attrs.update(entry.attributes)
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)


def _write(
    file: h5py.File, name: str, data: Array | Rows | Source | str | None, workspace: Workspace
) -> Any:
    if data is None:
        return file[name] if name in file else file.create_group(name)
    if isinstance(data, Rows):
        dataset = file.create_dataset(name, data.shape, data.dtype)
        row_bytes = prod(data.shape[1:]) * data.dtype.itemsize
        for start, stop in spans(data.shape[0], max(1, _BLOCK // row_bytes)):
            dataset[start:stop] = data.read(start, stop)
        return dataset
    if isinstance(data, Source):
        chunk = min(data.length, _BLOCK // 8)
        dataset = file.create_dataset(
            name,
            (data.length,),
            data.dtype,
            chunks=(chunk,),
            compression="gzip",
            compression_opts=1,
        )

        def packed(span: Span) -> tuple[int, bytes]:
            """HDF5 would compress on one thread. It wants the last chunk whole too."""
            return span[0], zlib.compress(
                np.pad(data.read(*span)[0], (0, chunk + span[0] - span[1])).data, 1
            )

        for start, values in workspace.map(packed, spans(data.length, chunk)):
            dataset.id.write_direct_chunk((start,), values)
        return dataset
    return file.create_dataset(name, data=data)


def is_result(path: Path) -> bool:
    return _format_mark(path) == FORMAT


def is_study(path: Path) -> bool:
    return _format_mark(path) == STUDY_FORMAT


def check_no_study(path: Path) -> None:
    """A study can hold days of work, so no result takes its place."""
    found = False
    with suppress(InputError):  # a damaged file may be replaced
        found = path.is_file() and is_study(path)
    if found:
        raise InputError(f"{path}: is a study; choose another output")


def _format_mark(path: Path) -> str | None:
    if file_format(path) != "hdf5":
        return None
    with read_hdf5(path) as file:
        return text_attribute(file.attrs, "format")


def _what_instead(path: Path, kind: str) -> str:
    if kind != "result":
        return ""
    if is_study(path):
        return ", but a study; `report` shows it"
    copy = ", not its FITS copy" if file_format(path) == "fits" else ""
    return f", which is the HDF5 `output` of a run{copy}"


class _MarkedFile:
    """Reads one of our files on demand, and notices if another run has replaced it meanwhile."""

    kind: str
    mark: str
    latest_version: int
    root = "/"

    def __init__(self, path: Path) -> None:
        if _format_mark(path) != self.mark:
            instead = _what_instead(path, self.kind)
            raise InputError(f"{path}: is not a needlet-pilc {self.kind}{instead}")
        self.path = path
        with read_hdf5(path) as file:
            self.version = int(file.attrs["format_version"])
            #: Changes whenever the file is replaced or added to.
            self.id = text_attribute(file.attrs, "id")
        if self.version > self.latest_version:
            raise InputError(
                f"{path}: has format version {self.version}, and this release reads up to "
                f"{self.latest_version}; upgrade needlet-pilc"
            )

    @contextmanager
    def open(self) -> Iterator[h5py.Group]:
        with read_hdf5(self.path) as file:
            if text_attribute(file.attrs, "id") != self.id:
                raise InputError(
                    f"{self.path}: another run has replaced this {self.kind}; load it again"
                )
            yield file[self.root]

    def __contains__(self, name: str) -> bool:
        with self.open() as file:
            return name in file

    def names(self, group: str) -> list[str]:
        with self.open() as file:
            return list(file.get(group, ()))

    def shape(self, name: str) -> tuple[int, ...]:
        with self.open() as file:
            return tuple(file[name].shape)

    def array(self, name: str, where: Any = ()) -> Array:
        with self.open() as file:
            return np.asarray(file[name][where])

    def attributes(self, name: str) -> dict[str, Any]:
        with self.open() as file:
            found = dict(file[name].attrs)
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in found.items()}

    def json(self, name: str) -> Any:
        with self.open() as file:
            return json.loads(file[name][()])

    @property
    def warnings(self) -> list[Caution]:
        codes = self.json("/warning_codes") if "/warning_codes" in self else None
        return with_codes(self.json("/warnings"), codes)


class ResultFile(_MarkedFile):
    """The output of a run."""

    kind, mark, latest_version = "result", FORMAT, FORMAT_VERSION

    def layer(self, number: int) -> "ResultFile":
        """The same file, with names that start in one of its layers. The first is its root."""
        view = copy(self)
        view.root = f"/{datasets.layer(number)}"
        return view

    def layers(self, stokes: str) -> int:
        later = (self.layer(int(name)) for name in self.names(datasets.LAYERS))
        return 1 + sum(stokes in layer.names(datasets.RECIPE) for layer in later)

    def recipe(self, stokes: str, name: str) -> Array:
        return self.array(datasets.recipe(stokes, name))

    def recipe_names(self, stokes: str) -> Any:
        """The method of a field, and the names, frames and grids of its channels."""
        return self.json(datasets.recipe(stokes, "names"))

    @property
    def pixelization(self) -> Pixelization:
        labels = self.attributes("/map")
        return car_in(str(self.path), labels) or Healpix(int(labels["NSIDE"]))


class StudyFile(_MarkedFile):
    """The output of a Monte Carlo study."""

    kind, mark, latest_version = "study", STUDY_FORMAT, STUDY_FORMAT_VERSION
