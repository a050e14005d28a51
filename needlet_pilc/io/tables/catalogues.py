"""Catalogues of sources: a position and a radius for each."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import Findings, InputError
from ...core.streams import Array
from ..files import file_format
from ..maps.wcs import check_equinox
from .text import BRACKETS, DIGITS, CellTable, read_cells, read_lines

# A heading is one of these, with words for its frame and unit. Case and punctuation are ignored.
_QUANTITIES = {
    ("longitude", "G"): "gl(?:on|ong)?|l|lii",
    ("latitude", "G"): "glat|gb|b|bii",
    ("longitude", "C"): "ra|rightascension|alpha",
    ("latitude", "C"): "dec?l?|declination|delta",
    ("longitude", "E"): "elon",
    ("latitude", "E"): "elat",
    ("longitude", None): "lon|long|longitude",
    ("latitude", None): "lat|latitude",
    ("radius", None): "(?:mask|hole|cut)?(?:radius|radii)|rad|r(?:mask|hole|cut)?",
    ("colatitude", None): "theta|colat|colatitude",
}
_FRAMES = {
    "G": "galactic|gal",
    "C": "j?2000(?:0)?|icrs|fk5|equatorial|celestial",
    "E": "ecliptic|ecl",
    "B1950": "b?1950(?:0)?|fk4",
}
_UNITS = {  # in degrees
    "degrees?|degs?|dms|ddmmss": 1.0,
    "arcmin(?:ute)?s?|amin": 1 / 60,
    "arcsec(?:ond)?s?|asec": 1 / 3600,
    "radians?|rad": 180 / np.pi,
    "hourangle|hours?|hrs?|hms|hhmmss|h": 15.0,
}
_SIGNS = {
    "\u00b0": " deg ",
    "''": " arcsec ",
    '["]': " arcsec ",
    "[']": " arcmin ",
    "(')": " arcmin ",
}
_QUALIFIER = "|".join([*_FRAMES.values(), *_UNITS, "in", "decimal"])
_PHRASE = r"(?i)\b(right|galactic|gal\.?|ecliptic|mask|hole) (?=asc|lon|lat|radius)"
_EQUINOX = r"(?<=[A-Za-z]) (?=[JB](?:2000|1950)(?![\d+-]))"
_SEXAGESIMAL = re.compile(
    r"([+-]?)(\d+) ?([hd:\u00b0 ]) ?([0-5]?\d(?:\.\d*)?)"
    r"(?:[m']?| ?[m:' ] ?([0-5]?\d(?:\.\d*)?) ?(?:s|''|\")?)"
)
_NUMBER = re.compile(rf"({DIGITS}) ?(\u00b0|''?|\"|{'|'.join(_UNITS)})?", re.IGNORECASE)
_MARKS = {"\u00b0": "deg", "'": "arcmin", "''": "arcsec", '"': "arcsec", "d": "deg"}
# Formats that describe their own columns, by their first lines, and astropy's names for them.
_DESCRIBED = {
    r"\A\s*# %ECSV": "ascii.ecsv",
    r"(?m)^ *Byte-by-byte Description": "ascii.cds",
    r"(?m)^\|[^\n]*\|\s*^\| *(?:double|real|float|char|int|long) *\|": "ascii.ipac",
    r"<VOTABLE": "votable",
}
_SUBJECTS = {
    "longitude": r"ra|g?lon\w*|positions?|coord\w*|angles|all",
    "latitude": r"dec\w*|g?lat\w*|positions?|coord\w*|angles|all",
    "radius": r"radius|radii|holes?|angles|all",
}
_LARGEST_RADIUS = 20.0  # degrees


@dataclass(eq=False)
class Catalogue:
    """In radians."""

    origin: str
    centres: Array  # (sources, 2): colatitude and longitude
    radii: Array
    frame: str | None

    def identity(self) -> Any:
        return self.centres, self.radii, self.frame


@dataclass(frozen=True)
class _Column:
    """A column of angles, with what its heading says of it."""

    name: str
    quantity: str
    frame: str | None
    unit: float | None  # in degrees
    unknown: str  # what is left of its unit when all that is understood is taken out
    cells: Sequence[str] | Array = ()


def read_catalogue(
    where: Path | Array, radius: float | None, frame: str | None, findings: Findings
) -> Catalogue:
    """Positions are in degrees and radii in arcmin, unless the file states another unit.

    Without names, the columns are longitude, latitude and radius. `radius`, in arcmin, serves for
    all sources, and `frame` overrides the file's.
    """
    origin = str(where) if isinstance(where, Path) else "the array"
    try:
        table = _table(where)
        columns = _chosen(table, needs_radii=radius is None)
        stated = columns[0].frame or _frame_in(table.notes, is_given=frame is not None)
        noted_old = stated != "G" and re.search(r"(?i)(?<![a-z])(b1950|fk4)", table.notes)
        if stated == "B1950" or (
            noted_old and not re.search(_FRAMES["C"], columns[0].name.lower())
        ):
            raise InputError("its coordinates are of 1950, and not of the equinox 2000")
        columns = [_with_noted_unit(c, table.notes) for c in columns]
        longitude, latitude, *radii = angles = [_in_degrees(c, stated) for c in columns]
        sizes = radii[0] if radius is None else np.full(latitude.size, radius / 60)
        if (np.abs(latitude) > 90).any():
            raise InputError(f"a latitude is {np.abs(latitude).max():g} degrees, past a pole")
        if (np.abs(longitude) > 720).any() or (columns[0].unit == 15 and longitude.max() > 360):
            raise InputError(f"a longitude is {np.abs(longitude).max():g} degrees; check its unit")
        if ((sizes <= 0) | (sizes > _LARGEST_RADIUS)).any():
            raise InputError("each radius must be above 0, and at most 20 degrees")
    except InputError as error:
        raise InputError(f"{origin}: {str(error).removeprefix(f'{origin}: ')}") from None
    if doubt := _doubt(columns, angles, table.notes):
        findings.warn(
            "catalogue_unit",
            f"{origin}: the catalogue is read in degrees, with radii in arcmin, but {doubt}; put "
            "the units in its headings, as in RA[rad]",
        )
    if frame and stated not in (None, frame):
        findings.warn(
            "header_overridden",
            f"{origin}: the header gives the frame as '{stated}' and the run file as '{frame}', "
            "which overrides it",
        )
    centres = np.radians(np.stack([90 - latitude, longitude % 360], axis=1))
    return Catalogue(origin, centres, np.radians(sizes), frame or stated)


def _table(where: Path | Array) -> CellTable:
    if not isinstance(where, Path):
        columns = list(np.atleast_2d(where).T)
        return CellTable(columns, [], [str(getattr(where, "unit", ""))] * len(columns))
    if file_format(where) == "fits":
        return _described_table(where, "fits")
    lines = read_lines(where)
    for signature, kind in _DESCRIBED.items():
        if re.search(signature, "\n".join(lines[:200])):
            return _described_table(where if kind == "votable" else lines, kind)
    # A heading of several words must stay one cell where spaces separate the cells.
    lines = [re.sub(_EQUINOX, "_", re.sub(_PHRASE, r"\1_", t)) for t in lines]
    return read_cells(lines, _is_angle, _names_a_latitude)


def _described_table(source: Path | list[str], kind: str) -> CellTable:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source, format=kind)
    except Exception as error:  # noqa: BLE001 - astropy raises many kinds for a damaged file
        raise InputError(f"holds neither a mask nor a table of sources ({error})") from None
    columns: dict[str, tuple[Array, str]] = {}
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):  # a SkyCoord
            columns |= {
                "RA_ICRS": (column.icrs.ra.deg, "deg"),
                "DE_ICRS": (column.icrs.dec.deg, "deg"),
            }
        elif _heading(name):
            numeric = column.value.dtype.kind in "fiu"
            values = column.value.astype(float if numeric else str)
            cells = np.ma.filled(values, np.nan if numeric else "")
            columns[name] = cells, str(column.unit or "")
        else:
            columns[name] = np.empty(0), ""
    meta = {str(key).upper(): value for key, value in table.meta.items()}
    if not any(re.search("2000|icrs|glon", name.lower()) for name in columns):
        check_equinox("its header", {k: v for k, v in meta.items() if k != "EPOCH"})
    frame = str(meta.get("COORDSYS", meta.get("FRAME", "")))
    frame = {"G": "galactic", "C": "equatorial", "E": "ecliptic"}.get(frame, frame)
    units = [unit for _, unit in columns.values()]
    return CellTable([cells for cells, _ in columns.values()], [*columns], units, f"frame: {frame}")


def _letters(text: str) -> str:
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    return re.sub(r"[\W_]", "", text.lower())


def _heading(name: str, unit: str = "") -> _Column | None:
    """What a column is, if it is an angle that a catalogue needs."""
    words = _letters(re.sub(BRACKETS, "", name))
    said = _letters(" ".join([*re.findall(BRACKETS, name), _MARKS.get(unit.strip(), unit)]))
    for (quantity, frame), spellings in _QUANTITIES.items():
        pattern = f"({'|'.join(_FRAMES.values())})?(?:{spellings})((?:{_QUALIFIER})*)"
        # VizieR's _r is the distance from where one searched.
        if name != "_r" and (match := re.fullmatch(pattern, words)):
            found = re.findall(_QUALIFIER, f"{match[1] or ''} {match[2]} {said}")
            frames = [f for f, own in _FRAMES.items() if any(re.fullmatch(own, w) for w in found)]
            units = {size for word in found if (size := _unit_size(word))}
            unknown = re.sub(_QUALIFIER, "", said) if len(units) < 2 else " and ".join(found)
            own = (
                "B1950" if "B1950" in frames and frame != "G" else frame or next(iter(frames), None)
            )
            return _Column(name, quantity, own, next(iter(units), None), unknown)
    return None


def _unit_size(word: str) -> float | None:
    word = _MARKS.get(word, word).lower()
    return next((size for own, size in _UNITS.items() if re.fullmatch(own, word)), None)


def _names_a_latitude(cell: str) -> bool:
    return (column := _heading(cell)) is not None and column.quantity.endswith("latitude")


def _is_angle(cell: str) -> object:
    plain = cell.replace(",", ".")
    return _NUMBER.fullmatch(plain) or _SEXAGESIMAL.fullmatch(plain)


def _chosen(table: CellTable, *, needs_radii: bool) -> list[_Column]:
    """The longitude and the latitude, and the radius if it is needed."""
    if not table.names and len(table.columns) not in (2, 3):
        raise InputError(
            f"has {len(table.columns)} columns without names; a catalogue has longitude, "
            "latitude and radius, or a first line that names its columns"
        )
    names = table.names or ["longitude", "latitude", "radius"]
    columns = [
        replace(column, cells=cells)
        for name, unit, cells in zip(names, table.units, table.columns, strict=False)
        if (column := _heading(name, unit))
    ]

    def having(quantity: str, frame: str | None) -> list[_Column]:
        return [c for c in columns if (c.quantity, c.frame) == (quantity, frame)]

    # In "RA (J2000), Dec" or "lon (Galactic), lat", one heading speaks for both.
    pairs = [
        [longitude, latitude]
        for frame in (*_FRAMES, None)
        for longitude in having("longitude", frame)
        for latitude in having("latitude", frame) or having("latitude", None)
    ]
    in_parts = any(re.fullmatch("(ra|dec?)(m|min)", _letters(name)) for name in names)
    if not pairs or (in_parts and pairs[0][0].unit == 15):
        raise InputError(
            "a catalogue needs the columns RA and DEC, or GLON and GLAT, each with the whole "
            f"angle; it has {', '.join(names)}"
        )
    radii = sorted(having("radius", None), key=lambda c: "radi" not in c.name.lower())
    if needs_radii and not radii:
        raise InputError(
            "has no column RADIUS; add one, or write fill = {file = ..., radius = ...} in arcmin"
        )
    return pairs[0] + radii[:needs_radii]


def _frame_in(notes: str, *, is_given: bool) -> str | None:
    """The frame that titles and comments give. The Galactic plane in a title gives none."""
    pattern = (
        r"(?<![a-z\d])(?:(?:{0})[ _](?:coord|frame|lon|position|system)|"
        r"(?:frame|coord\w*|system|positions)\W+(?:(?:is|are|in) )*(?:{0})\b)"
    )
    frames = {f for f, own in _FRAMES.items() if re.search(pattern.format(own), notes.lower())}
    if not frames and re.search(r"(?i)(?<![a-z])(?:j2000|icrs|fk5|equatorial)", notes):
        return "C"
    if len(frames) > 1 and not is_given:
        raise InputError("its comments name several frames; name the columns, or give `frame`")
    return frames.pop() if len(frames) == 1 else None


def _noted_units(notes: str) -> list[tuple[str, float]]:
    """Each unit in the titles and comments, with the words before it. 5 arcmin is no unit."""
    pattern = rf"([^\n;]*?)(?<![a-z\d])(?<!\d )({'|'.join(_UNITS)})(?![a-z])"
    found = re.findall(pattern, notes.lower())
    return [(words, size) for words, unit in found if unit != "h" and (size := _unit_size(unit))]


def _is_about(quantity: str, words: str) -> bool:
    """Whether the words lead straight from the quantity to a unit, as "RA and Dec are in" does."""
    between = "|".join([r"\W|_|in|is|are|and|of|given|units?", *_SUBJECTS.values(), _FRAMES["C"]])
    pattern = rf"(?<![a-z])(?:{_SUBJECTS[quantity]})(?![a-z])(?:(?:{between})(?![a-z])|\W)*+$"
    return re.search(pattern, words) is not None


def _with_noted_unit(column: _Column, notes: str) -> _Column:
    """A comment such as "radii in degrees" serves a column that states no unit."""
    sizes = {size for words, size in _noted_units(notes) if _is_about(column.quantity, words)}
    sizes -= {15.0} if column.quantity != "longitude" else set()
    if column.unit is None and len(sizes) > 1:
        raise InputError(f"its comments give {column.name} several units; put one in its heading")
    return replace(column, unit=column.unit or next(iter(sizes), None))


def _doubt(columns: Sequence[_Column], angles: Sequence[Array], notes: str) -> str | None:
    """Why the usual units may be wrong for the columns that state none."""
    longitude, latitude = np.abs(angles[0]), angles[1]
    if columns[0].unit is None and longitude.size:
        if longitude.max() <= 2 * np.pi and np.abs(latitude).max() <= np.pi:
            return "all its positions could be radians"
        if longitude.max() <= 24 and longitude.size > 4 and np.ptp(latitude) > 40:
            return "all its longitudes could be hours"
    loose = {
        s for words, s in _noted_units(notes) if not any(_is_about(q, words) for q in _SUBJECTS)
    }
    unstated = [column for column in columns if column.unit is None]
    # No catalogue gives its positions in arcmin or arcsec.
    if any(
        size != _usual_unit(column) and (size > 1 or column.quantity == "radius")
        for size in loose
        for column in unstated
    ):
        return "a comment speaks of a unit without saying of what"
    return None


def _usual_unit(column: _Column) -> float:
    return 1 / 60 if column.quantity == "radius" else 1.0


def _in_degrees(column: _Column, frame: str | None) -> Array:
    if column.unknown:
        raise InputError(
            f"the column {column.name} is in '{column.unknown}'; use deg, rad, hour, arcmin or "
            "arcsec"
        )
    cells = np.asarray(column.cells)
    if cells.dtype.kind == "U" and cells.ndim == 1:
        texts = [cell.strip() for cell in cells.tolist()]
        if any("," in text for text in texts) and any("." in text for text in texts):
            raise InputError(f"the column {column.name} has both commas and points in its numbers")
        degrees = np.array([_angle(text.replace(",", "."), column, frame) for text in texts])
    else:
        degrees = cells.astype(float) * (column.unit or _usual_unit(column))
    if degrees.ndim != 1 or not np.isfinite(degrees).all():
        raise InputError(f"the column {column.name} must hold one finite number for each source")
    return degrees


def _angle(text: str, column: _Column, frame: str | None) -> float:
    """In degrees. A cell's own unit comes before that of its column."""
    if (match := _NUMBER.fullmatch(text)) and not re.match(r"[+-]?\d+d\d", text):
        unit = (match[2] and _unit_size(match[2])) or column.unit or _usual_unit(column)
        return float(match[1].lower().replace("d", "e")) * unit
    if not (match := _SEXAGESIMAL.fullmatch(text)) or column.quantity == "radius":
        raise InputError(f"the column {column.name} is not all numbers: it has '{text}'")
    sign, whole, mark, minutes, seconds = match.groups()
    by_frame = (
        1.0 if column.quantity == "latitude" else {"C": 15.0, "G": 1.0, "E": 1.0}.get(frame or "")
    )
    size = _unit_size(mark) or column.unit or by_frame
    if size not in (1, 15) or (size == 15 and int(whole) > 23):
        raise InputError(f"'{text}' could be hours or degrees; head its column RA[hms] or RA[dms]")
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    return float(-value * size if sign == "-" else value * size)
