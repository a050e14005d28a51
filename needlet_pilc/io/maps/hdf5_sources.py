"""What an HDF5 dataset needs beyond its own file: other files, and plugins."""

import os
from pathlib import Path

import h5py

from ...core.errors import InputError
from ..hdf5 import read_hdf5

_DEEPEST = 16  # virtual datasets of virtual datasets


def check_link(path: Path, file: h5py.File, name: str) -> None:
    link = file.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink) and file.get(name) is None:
        raise InputError(
            f"{path}: '{name}' links to {link.path} in {link.filename}, which is absent"
        )


def source_files(origin: str, dataset: h5py.Dataset, depth: int = 0) -> list[Path]:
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
            files += [path, *source_files(origin, file[inner], depth + 1)]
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
