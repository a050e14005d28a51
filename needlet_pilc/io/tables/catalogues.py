"""Catalogues of sources: a position and a radius for each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ..files import file_format
from .text import read_text

_NAMES = {
    "G": (r"g(al)?_?lon|l|lii", r"g(al)?_?lat|b|bii"),
    "C": (r"ra(j2000|_?icrs)?", r"dec?(j2000|_?icrs)?"),
    "E": (r"e(cl)?_?lon", r"e(cl)?_?lat"),
    None: (r"lon(gitude)?", r"lat(itude)?"),
}
_LATITUDE = rf"_?({'|'.join(names[1] for names in _NAMES.values())})(_?deg\w*|[\[(].*)?"
_RADIUS = r"r|rad|(mask_?|hole_?)?radius"
_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
_DEGREES |= dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)
_WITH_UNIT = re.compile(rf"_?(.+?)(?:[ _]*[\[(](.*)[\])]|_?({'|'.join(_DEGREES)}))?")
_LARGEST_RADIUS = 20.0  # degrees

Columns = dict[str, tuple[list[str] | Array, str]]  # by name: the values, and their unit if stated


@dataclass(eq=False)
class Catalogue:
    """In radians."""

    origin: str
    centres: Array  # (sources, 2): colatitude and longitude
    radii: Array
    frame: str | None

    def identity(self) -> Any:
        return self.centres, self.radii, self.frame


def read_catalogue(where: Path | Array, radius: float | None) -> Catalogue:
    """Positions are in degrees and radii in arcmin, unless their columns state another unit.

    Without names, the columns are longitude, latitude and radius. `radius` serves for all sources.
    """
    origin = str(where) if isinstance(where, Path) else "the array"
    if not isinstance(where, Path):
        columns = _unnamed(origin, list(np.atleast_2d(where).T))
    else:
        columns = _fits_columns(where) if file_format(where) == "fits" else _text_columns(where)
    named = {}
    for name, (values, unit) in columns.items():
        if match := _WITH_UNIT.fullmatch(name.lower()):
            named[match[1]] = values, unit or match[2] or match[3] or ""

    def degrees(pattern: str, default: str) -> Array | None:
        name = next((name for name in named if re.fullmatch(pattern, name)), None)
        return None if name is None else _in_degrees(origin, name, *named[name], default)

    for frame, patterns in _NAMES.items():
        longitude, latitude = (degrees(pattern, "deg") for pattern in patterns)
        if longitude is not None and latitude is not None:
            radii = degrees(_RADIUS, "arcmin") if radius is None else 0 * latitude + radius / 60
            return _checked(origin, longitude, latitude, radii, frame)
    raise InputError(
        f"{origin}: a catalogue needs the columns RA and DEC, or GLON and GLAT; it has "
        + ", ".join(columns)
    )


def _checked(
    origin: str, longitude: Array, latitude: Array, radii: Array | None, frame: str | None
) -> Catalogue:
    if radii is None:
        raise InputError(
            f"{origin}: has no column RADIUS; add one, or write fill = {{file = ..., "
            "radius = ...} in arcmin"
        )
    if (np.abs(latitude) > 90).any():
        raise InputError(f"{origin}: a latitude is {np.abs(latitude).max():g} degrees, past a pole")
    if ((radii <= 0) | (radii > _LARGEST_RADIUS)).any():
        raise InputError(f"{origin}: each radius must be above 0, and at most 20 degrees")
    centres = np.radians(np.stack([90 - latitude, longitude % 360], axis=1))
    return Catalogue(origin, centres, np.radians(radii), frame)


def _in_degrees(
    origin: str, name: str, values: list[str] | Array, unit: str, default: str
) -> Array:
    if (unit := unit.strip().lower() or default) not in _DEGREES:
        raise InputError(f"{origin}: the column {name} is in '{unit}'; use deg, arcmin or arcsec")
    try:
        numbers = np.array(values, float)
    except ValueError as error:
        raise InputError(f"{origin}: the column {name} is not all numbers ({error})") from None
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError(f"{origin}: the column {name} must hold one finite number for each source")
    return np.asarray(numbers * _DEGREES[unit])


def _unnamed(origin: str, columns: Sequence[list[str] | Array]) -> Columns:
    if len(columns) not in (2, 3):
        raise InputError(
            f"{origin}: has {len(columns)} columns without names; a catalogue has longitude, "
            "latitude and radius, or a first line that names its columns"
        )
    return {name: (own, "") for name, own in zip(("lon", "lat", "radius"), columns, strict=False)}


def _fits_columns(path: Path) -> Columns:
    from astropy.table import Table

    try:
        table = Table.read(path, format="fits", unit_parse_strict="silent")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: holds neither a mask nor a table of sources ({error})") from None
    return {n: (np.ma.filled(table[n].value), str(table[n].unit or "")) for n in table.colnames}


def _text_columns(path: Path) -> Columns:
    """The heading is the last line above the numbers, or a comment there that names a latitude."""
    rows, names = list[list[str]](), list[str]()
    for line in map(str.strip, read_text(path).replace("\N{MINUS SIGN}", "-").splitlines()):
        words = _cells(line)
        has_numbers = sum(bool(re.fullmatch(r"[-+]?[.\d]+([eE][-+]?\d+)?", w)) for w in words) > 1
        titled = any(words) and not line.startswith("#")
        if titled and (rows or has_numbers):
            rows.append(words)
        elif not rows and (titled or any(re.fullmatch(_LATITUDE, w, re.IGNORECASE) for w in words)):
            names = words
    if not rows or len({len(row) for row in rows}) > 1:
        raise InputError(f"{path}: a catalogue needs a row for each source, all of one length")
    columns = [list(column) for column in zip(*rows, strict=True)]
    if not names:
        return _unnamed(str(path), columns)
    if len(names) != len(columns):
        raise InputError(
            f"{path}: its heading '{' '.join(names)}' must have one name for each of its "
            f"{len(columns)} columns"
        )
    return {name: (own, "") for name, own in zip(names, columns, strict=True)}


def _cells(line: str) -> list[str]:
    text = re.sub(r" +(?=[\[(])", "", line.lstrip("#").partition("#")[0]).strip()
    mark = next((mark for mark in "\t;|," if mark in text), None)
    words = [word.strip().strip('"') for word in text.split(mark)]
    # Where something else separates the cells, a comma is a decimal one.
    return [word.replace(",", ".") for word in words if word or mark != "\t"]
