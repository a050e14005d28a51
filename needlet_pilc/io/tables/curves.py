"""Tables of a function, from any kind of file or an array, before their meaning is known."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...core.errors import InputError, suggestion
from ...core.limits import MAX_TEXT_BYTES
from ...core.streams import Array
from ..files import file_format, open_bytes
from ..hdf5 import read_hdf5, text_attribute
from .text import NumberTable, read_numbers

#: The column of ACT's HDF5 passbands: the response to a Rayleigh-Jeans source.
ACT_BAND = "mean_band"

_MULTIPOLE_NAMES = ("l", "ell", "ells", "multipole", "multipoles")
_NOT_VALUES = re.compile(r"^index$|(?<![a-z])(?:err|unc|sigma|std|flag)|err(?:or)?$", re.IGNORECASE)
_LONGEST = 200_000  # multipoles


@dataclass(frozen=True, eq=False)
class Curve:
    """Where a function is tabulated."""

    file: Path | Array
    extension: int | str | None = None
    column: int | str | None = None

    def __str__(self) -> str:
        name = str(self.file) if isinstance(self.file, Path) else "the array"
        return name if self.extension is None else f"{name}[{self.extension}]"

    @property
    def file_name(self) -> str:
        return self.file.name if isinstance(self.file, Path) else ""


def read_table(curve: Curve) -> NumberTable:
    """Only a FITS table may hold NaN, with which releases pad the columns of their errors."""
    file = curve.file
    kind = file_format(file) if isinstance(file, Path) else "array"
    if curve.extension is not None and kind not in ("fits", "hdf5"):
        raise InputError(f"{curve}: `extension` is for FITS and HDF5 files, and this is not one")
    if not isinstance(file, Path):
        return _array_table(curve, file)
    if kind == "fits":
        with _fits_tables(file) as tables:
            return _fits_numbers(_chosen(curve, tables))
    if kind == "hdf5":
        with read_hdf5(file) as content:
            return _hdf5_numbers(_chosen(curve, _hdf5_tables(file, content)))
    if kind == "npy":
        with _whole(file) as content:
            return _array_table(curve, np.load(io.BytesIO(content), allow_pickle=False))
    table = read_numbers(file)
    return replace(table, values=table.values.T) if _is_in_rows(table) else table


def list_tables(path: Path) -> dict[str, NumberTable]:
    """The tables of a FITS or HDF5 file that are not maps, by the `extension` of each."""
    if file_format(path) == "hdf5":
        with read_hdf5(path) as file:
            return {g.name.strip("/"): _hdf5_numbers(g) for g in _hdf5_tables(path, file).values()}
    with _fits_tables(path) as tables:
        names = [table.name for table in tables.values()]
        return {
            table.name if table.name and names.count(table.name) == 1 else str(number): (
                _fits_numbers(table)
            )
            for number, table in tables.items()
        }


def _is_in_rows(table: NumberTable) -> bool:
    width, height = table.values.shape
    if table.names or width <= height:
        return False
    steps = np.sign(np.diff(table.values[:, 0]))
    return bool(width > 16 * height or (width > 3 and abs(steps.sum()) == steps.size))


def _array_table(curve: Curve, array: Array) -> NumberTable:
    """The longer axis is taken as the rows of the table."""
    plain = array.ndim in (1, 2) and array.dtype.kind in "fiu" and array.size
    if not plain or np.ma.is_masked(array) or not np.isfinite(array).all():
        raise InputError(f"{curve}: must have one or two axes of finite real numbers")
    values = np.atleast_2d(np.asarray(array, float))
    return NumberTable(values.T if len(values) > values.shape[1] else values)


@contextmanager
def _whole(path: Path) -> Iterator[bytes]:
    """The file's bytes, for a library whose failures mean that they are damaged."""
    with open_bytes(path) as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is too large for a beam, bandpass or window table")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield content
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - astropy raises many kinds for a damaged file
        raise InputError(f"{path}: the table is truncated or damaged ({error!r})") from None


@contextmanager
def _fits_tables(path: Path) -> Iterator[dict[int, Any]]:
    from astropy.io import fits

    with _whole(path) as content:
        units = enumerate(fits.HDUList.fromstring(content))
        tables = {number: unit for number, unit in units if hasattr(unit, "columns")}
        curves = {n: table for n, table in tables.items() if "ORDERING" not in table.header}
        if not curves:
            cause = "is a map" if tables else "holds no table"
            raise InputError(f"{path}: {cause}, where a table of a function is needed")
        if any(t.header["NAXIS1"] * t.header["NAXIS2"] > len(content) for t in curves.values()):
            raise EOFError
        yield curves


def _chosen(curve: Curve, tables: dict[int, Any]) -> Any:
    wanted = str(curve.extension).upper()
    found = {
        number: table
        for number, table in tables.items()
        if curve.extension is None or wanted in (str(number), table.name.strip("/").upper())
    }
    if not found:
        choices = [table.name.strip("/") or str(number) for number, table in tables.items()]
        raise InputError(f"{curve}: there is no such table; {suggestion(wanted, choices)}")
    if len(found) > 1:
        names = [table.name.strip("/") or str(number) for number, table in found.items()]
        raise InputError(
            f"{curve}: holds {len(found)} tables ({', '.join(names[:4])}"
            f"{', ...' * (len(names) > 4)}), which `inspect` lists; choose one with "
            '{file = "...", extension = "..."}'
        )
    return found.popitem()[1]


def _fits_numbers(table: Any) -> NumberTable:
    """A column may run down the rows, or lie as a vector in a single one."""
    numeric = [c for c in table.columns if table.data[c.name].dtype.kind in "fiu"]
    sizes = [table.data[column.name].size for column in numeric]
    length = next((size for size in sizes if size > 1), 1)
    columns = [column for column, size in zip(numeric, sizes, strict=True) if size == length]
    values = [np.ravel(table.data[column.name]) for column in columns]
    names, units = [c.name for c in columns], [c.unit or "" for c in columns]
    first = table.header.get("LMIN", table.header.get("L_MIN"))
    if first and multipole_column(names) is None:
        values, names, units = [*values, first + np.arange(length)], [*names, "l"], [*units, ""]
    title = " ".join(str(table.header.get(key, "")) for key in ("EXTNAME", "TELESCOP", "INSTRUME"))
    return NumberTable(np.array(values, float).reshape(-1, length), names, units, title.strip())


def _hdf5_tables(path: Path, file: h5py.File) -> dict[int, h5py.Group]:
    """The file or its groups, where they hold several short columns."""
    groups = [file, *(item for item in file.values() if isinstance(item, h5py.Group))]
    tables = dict(enumerate(group for group in groups if len(_hdf5_columns(group)) > 1))
    if not tables:
        raise InputError(
            f"{path}: holds no group of columns, where a table of a function is needed"
        )
    return tables


def _hdf5_columns(group: h5py.Group) -> dict[str, h5py.Dataset]:
    lists = {
        name: item
        for name, item in group.items()
        if isinstance(item, h5py.Dataset) and item.ndim == 1 and item.dtype.kind in "fiu"
    }
    length = max((item.size for item in lists.values()), default=0)
    return {name: item for name, item in lists.items() if item.size == length <= _LONGEST}


def _hdf5_numbers(group: h5py.Group) -> NumberTable:
    columns = _hdf5_columns(group)
    values = np.array([column[()] for column in columns.values()], float)
    units = {name: text_attribute(c.attrs, "unit") or "" for name, c in columns.items()}
    if columns.keys() >= {"frequencies", ACT_BAND}:
        units["frequencies"] = units["frequencies"] or "GHz"
        if "integration_bounds" in group:  # beyond them, ACT's measurement is only noise
            ghz, bounds = columns["frequencies"][()], group["integration_bounds"][()]
            values = values[:, (bounds.min() < ghz) & (ghz < bounds.max())]
    return NumberTable(values, [*columns], [*units.values()], group.name.strip("/"))


def multipole_column(names: Sequence[str]) -> int | None:
    return next((i for i, name in enumerate(names) if name.lower() in _MULTIPOLE_NAMES), None)


def other_columns(curve: Curve, table: NumberTable, axis: int | None) -> list[int]:
    """The column that was asked for, or else all but the axis, errors and flags."""
    others = [index for index in range(len(table.values)) if index != axis]
    if curve.column is None:
        return [index for index in others if not _NOT_VALUES.search(table.label(index))] or others
    labels = {table.label(index): index for index in others}
    for label, index in labels.items():
        if str(curve.column).lower() in (label.lower(), str(index)):
            return [index]
    raise InputError(
        f"{curve}: has no column {curve.column} of values; {suggestion(str(curve.column), labels)}"
    )


def finite(curve: Curve, values: Array) -> Array:
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{curve}: the table is empty, or holds NaN or infinity")
    return values


def multipole_axis(table: NumberTable) -> int | None:
    """The column of multipoles. Without one, the rows are l = 0, 1, 2 and so on."""
    named = multipole_column(table.names)
    if named is None and len(table.values) > 1 and table.values[0].max() >= 2:
        return 0
    return named


def at_every_multipole(curve: Curve, table: NumberTable, columns: Sequence[int]) -> Array:
    """Some columns at l = 0, 1, 2 and so on."""
    axis, functions = multipole_axis(table), table.values[list(columns)]
    if axis is None:
        return finite(curve, functions)
    order = np.argsort(finite(curve, table.values[axis]), kind="stable")
    ell = table.values[axis, order]
    if not columns or not 0 <= ell[0] <= 2 or ell[-1] > _LONGEST or not np.diff(ell).all():
        raise InputError(
            f"{curve}: the multipoles must start at 0, 1 or 2, not repeat, and have "
            f"values beside them; these run from {ell[0]:g} to {ell[-1]:g}"
        )
    every, functions = np.arange(int(ell[-1]) + 1), finite(curve, functions[:, order])
    if np.diff(ell).max(initial=0) > 1:
        from scipy.interpolate import PchipInterpolator

        return np.asarray(PchipInterpolator(ell, functions, axis=1)(np.maximum(every, ell[0])))
    return np.array([np.interp(every, ell, function) for function in functions])


def read_windows(file: Path | Array) -> Array:
    """Needlet windows, one to a column, with shape (bands, multipoles)."""
    table = read_table(curve := Curve(file))
    return at_every_multipole(curve, table, other_columns(curve, table, multipole_axis(table)))
