"""Maps kept as arrays: HDF5 datasets, .npy files, and NumPy arrays in memory."""

import os
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import h5py
import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ...sphere.grids import nside_of
from ...sphere.pixelization import Car
from ..files import open_bytes
from ..hdf5 import read_hdf5, text_attribute
from .car import enmap_table
from .storage import (
    ArrayTable,
    ChunkTable,
    DatasetTable,
    Field,
    MapTable,
    RowTable,
    TableHeader,
    checked_healpix,
)
from .wcs import car_in

_STOKES_ROWS = {2: ["Q", "U"], 3: ["T", "Q", "U"]}
_MOST_ROWS = 64
_DEEPEST = 16  # virtual datasets of virtual datasets


def _header(
    origin: str,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    nside: str | None = None,
    car: Car | None = None,
) -> tuple[TableHeader, bool]:
    """The header of an array, and whether its pixels run along the first of two axes."""
    if dtype.kind not in "fiub":
        raise InputError(f"{origin}: holds {dtype.name} values, where real numbers are needed")
    if len(shape) not in (1, 2) or min(shape) < 1 or (len(shape) == 2 and min(shape) > _MOST_ROWS):
        raise InputError(
            f"{origin}: has shape {shape}, where (components, pixels) is needed. A CAR map must "
            "carry its WCS, as a FITS image or a pixell array does"
        )
    rows = 1 if len(shape) == 1 else min(shape)
    names = _STOKES_ROWS.get(rows) or [f"row {row}" for row in range(rows)]
    if car and car.size != max(shape):
        raise InputError(f"{origin}: is {car}, and holds {max(shape)} values")
    header = TableHeader(
        origin, name, names, [None] * rows, car or checked_healpix(origin, max(shape), nside)
    )
    return header, len(shape) == 2 and shape[0] > shape[1]


def array_table(array: Array) -> MapTable:
    """An array in RING order, as healpy assumes, unless the run says otherwise."""
    if (wcs := getattr(array, "wcs", None)) is not None:
        return enmap_table(array, wcs)
    header, transposed = _header("the array", "", array.shape, array.dtype)
    if (unit := getattr(array, "unit", None)) is not None:  # a Quantity, as PySM returns
        header.units = [str(unit)] * len(header.columns)
        array = np.ma.array(np.asarray(array), mask=getattr(array, "mask", np.ma.nomask))
    return ArrayTable(header, list(array.T if transposed else np.ma.atleast_2d(array)))


def npy_table(path: Path) -> MapTable:
    with open_bytes(path) as file:
        try:
            version = np.lib.format.read_magic(file)
            formats = np.lib.format
            read = (
                formats.read_array_header_1_0 if version[0] == 1 else formats.read_array_header_2_0
            )
            shape, fortran, dtype = read(file)
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise InputError(f"{path}: the header is damaged ({error})") from None
        offset = file.tell()
    size, promised = path.stat().st_size, offset + prod(shape) * dtype.itemsize
    if size != promised:
        cause = "truncated" if size < promised else "damaged"
        raise InputError(f"{path}: the file is {cause}: it has {size} bytes, and not {promised}")
    header, transposed = _header(str(path), "", shape, dtype)
    rows, pixels = len(header.columns), max(shape)
    if transposed != fortran:
        fields = [Field(row * dtype.itemsize, 1, dtype) for row in range(rows)]
        return RowTable(header, path, offset, pixels, rows * dtype.itemsize, fields)
    return ChunkTable(header, path, dtype, (rows, pixels), np.array([[offset]]))


def hdf5_tables(path: Path, name: str | None) -> list[MapTable]:
    """The dataset of that name, else `map`, else those at the root that are the size of a map."""
    with read_hdf5(path) as file:
        _check_link(path, file, name or "map")
        if name is not None and not isinstance(file.get(name), h5py.Dataset):
            raise InputError(f"{path}: has no dataset '{name}'; it holds {', '.join(file)}")
        if name is not None or isinstance(file.get("map"), h5py.Dataset):
            return [_dataset_table(path, file, name or "map")]
        names = [
            key
            for key, item in file.items()
            if isinstance(item, h5py.Dataset) and item.shape and nside_of(max(item.shape))
        ]
        if not names:
            raise InputError(f"{path}: has no dataset 'map'; name one with `extension`")
        return [_dataset_table(path, file, key) for key in names]


def _dataset_table(path: Path, file: h5py.File, name: str) -> MapTable:
    dataset = file[name]

    def attribute(*keys: str) -> str | None:
        found = (text_attribute(owner.attrs, key) for owner in (dataset, file) for key in keys)
        return next((text for text in found if text is not None), None)

    shape = dataset.shape or ()
    car = car_in(str(path), dataset.attrs) if attribute("PIXTYPE") == "CAR" else None
    header, transposed = _header(str(path), name, shape, dataset.dtype, attribute("NSIDE"), car)
    header.units = [attribute("UNITS", "UNIT")] * len(header.columns)
    header.ordering, header.frame = attribute("ORDERING"), attribute("COORDSYS")
    header.convention = attribute("POLCCONV", "POLCONV")
    # TOAST leaves unobserved pixels at zero. Our own files say how they mark them.
    header.zero_is_missing = attribute("BAD_DATA") is None
    try:
        header.bad_value = float(
            np.float32(np.clip(float(attribute("BAD_DATA") or "nan"), -1e38, 1e38))
        )
    except ValueError:
        raise InputError(f"{path}: BAD_DATA is not a number") from None
    if len(columns := (attribute("COLUMNS") or "").split()) == len(header.columns):
        header.columns = columns
    header.cards = {key.upper(): attribute(key) or "" for key in dataset.attrs}
    header.sources = _source_files(f"{path}: dataset '{name}'", dataset)
    height, length = (1, *(dataset.chunks or shape))[-2:]
    chunk = (height, length)
    offsets = None if transposed or dataset.file != file else _chunk_offsets(dataset, chunk)
    if offsets is not None:
        return ChunkTable(header, path, dataset.dtype, chunk, offsets)
    width = chunk[0 if transposed else 1] if dataset.chunks else 1
    overhead = 4 * width * len(header.columns) * max(dataset.dtype.itemsize, 4)
    return DatasetTable(header, path, transposed=transposed, chunk_pixels=width, overhead=overhead)


def _chunk_offsets(dataset: h5py.Dataset, chunk: tuple[int, int]) -> Array | None:
    """Where each chunk lies in the file, if all are there as plain bytes."""
    if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return None
    if not dataset.chunks:
        offset = dataset.id.get_offset()
        return None if offset is None else np.array([[offset]])
    counts = [-(-size // step) for size, step in zip((1, *dataset.shape)[-2:], chunk, strict=True)]
    if dataset.id.get_create_plist().get_nfilters() or dataset.file.userblock_size:
        return None
    # Older builds lack chunk_iter, and it misplaces the chunks of a dataset that can grow.
    if not hasattr(dataset.id, "chunk_iter") or dataset.maxshape != dataset.shape:
        return None
    if chunk[1] < 1024 or dataset.id.get_num_chunks() != prod(counts):
        return None
    offsets = np.empty(counts, np.int64)

    def note(found: Any) -> None:
        row, pixel = (0, *found.chunk_offset)[-2:]
        offsets[row // chunk[0], pixel // chunk[1]] = found.byte_offset

    dataset.id.chunk_iter(note)
    return offsets


def _check_link(path: Path, file: h5py.File, name: str) -> None:
    link = file.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink) and file.get(name) is None:
        raise InputError(
            f"{path}: '{name}' links to {link.path} in {link.filename}, which is absent"
        )


def _source_files(origin: str, dataset: h5py.Dataset, depth: int = 0) -> list[Path]:
    """The files that hold a dataset's values.

    HDF5 gives zeros for data that were never written or that have gone, so those are refused.
    """
    home = Path(dataset.file.filename).absolute()
    if depth > _DEEPEST:
        raise InputError(f"{origin} is a virtual dataset that leads back to itself")
    if not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size()):
        raise InputError(f"{origin} has a shape but no data were written to it")
    _check_filters(origin, dataset)
    files = [home]
    for name, _, _ in dataset.external or ():
        files.append(_found(origin, name, [_prefix("HDF5_EXTFILE_PREFIX", home) / name]))
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, inner in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        path = home if name == "." else _found(origin, name, _places_of_source(name, home))
        with read_hdf5(path) as file:
            if not isinstance(file.get(inner), h5py.Dataset):
                raise InputError(f"{origin} needs '{inner}' in {path}, which is absent")
            files += [path, *_source_files(origin, file[inner], depth + 1)]
    return list(dict.fromkeys(files))


def _prefix(variable: str, home: Path) -> Path:
    return Path(os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent)))


def _places_of_source(name: str, home: Path) -> list[Path]:
    """Where HDF5 looks, in its order."""
    given = Path(name)
    prefixes = [_prefix("HDF5_VDS_PREFIX", home)] if os.environ.get("HDF5_VDS_PREFIX") else []
    folders = [*prefixes, home.parent, Path(), home.resolve().parent]
    if given.is_absolute():
        return [given, *(folder / given.name for folder in folders)]
    return [folder / given for folder in folders]


def _found(origin: str, name: str, places: list[Path]) -> Path:
    for place in places:
        if place.exists():
            return place.absolute()
    raise InputError(f"{origin} needs {name}, which is absent")


def _check_filters(origin: str, dataset: h5py.Dataset) -> None:
    options = dataset.id.get_create_plist()
    for code, _, _, name in map(options.get_filter, range(options.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            try:  # the writer may have lacked it too, and stored plain bytes
                dataset[(0,) * dataset.ndim]
            except OSError:
                known_as = f" ({name.decode(errors='replace').split(';')[0]})" if name else ""
                raise InputError(
                    f"{origin} is compressed by the HDF5 filter {code}{known_as}, whose plugin is "
                    "not installed; install hdf5plugin and set HDF5_PLUGIN_PATH to its folder "
                    "`plugins`, or rewrite the file with gzip"
                ) from None
