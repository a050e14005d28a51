"""The HEALPix tables and CAR images of a FITS file, from its headers alone."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import ceil, isfinite, prod
from pathlib import Path
from typing import IO

import numpy as np

from ...core.errors import InputError
from ..files import is_gzip, open_bytes
from .car import TiledImage, car_header, image_table
from .labels import is_blank, stokes_of
from .storage import Field, MapTable, RowTable, TableHeader, checked_healpix
from .wcs import has_wcs

BLOCK = 2880
_MOST_HEADER_BLOCKS = 1000
_MOST_EXTENSIONS = 256
_BEST_GZIP_RATIO = 1032  # deflate cannot do better
_NUMBERS = {"B": "u1", "L": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_OTHER_BYTES = {"A": 1, "C": 8, "M": 16, "P": 8, "Q": 16, "X": 0.125}
_EXTENSION_KINDS = ("BINTABLE", "IMAGE", "TABLE")
# What the primary header says of every image that does not say otherwise.
_OF_ALL_IMAGES = ("POLCCONV", "POLCONV", "WEIGHTED", "BUNIT", "EQUINOX", "EPOCH", "RADESYS")
# The cards that decide what the numbers mean. Damage to any other is harmless.
_DECISIVE = re.compile(
    r"ORDERING|NSIDE|COORDSYS|POLCC?ONV|BAD_DATA|INDXSCHM|BUNIT|NAXIS\d*"
    r"|(?:CTYPE|CRVAL|CRPIX|CDELT)\d|BSCALE|BZERO|WEIGHTED"
    r"|T(?:TYPE|FORM|UNIT|SCAL|ZERO|NULL)\d+"
)
# Most cards hold a simple text, a number or a flag. Those need no astropy, which loads slowly.
_PLAIN_VALUE = re.compile(
    r" *(?:'(?P<text>[ -%(-~]*)'|(?P<whole>[+-]?[0-9]+)|(?P<flag>[TF])"
    r"|(?P<real>[+-]?[0-9]+\.[0-9]*(?:E[+-]?[0-9]+)?)) *(?:/[ -&(-~]*)?"
)
_PLAIN_KINDS: dict[str, Callable[[str], object]] = {
    "text": str.strip,
    "whole": int,
    "flag": "T".__eq__,
    "real": float,
}


@dataclass(frozen=True)
class _Unit:
    """A header, with its values as text, and where its data start."""

    path: Path
    number: int
    cards: dict[str, str]
    offset: int

    def count(self, key: str, default: int | None = None) -> int:
        text = self.cards.get(key, str(default))
        if not text.isdecimal():
            raise self.damaged(f"{key} is {self.cards.get(key, 'absent')}, where a count is needed")
        return int(text)

    def real(self, key: str, default: float) -> float:
        try:
            return float(self.cards.get(key, default))
        except ValueError:
            raise self.damaged(f"{key} is '{self.cards[key]}', not a number") from None

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path}: header {self.number} is damaged: {cause}")

    @property
    def is_tiled(self) -> bool:
        """Whether it is a table that holds an image in compressed tiles."""
        return self.cards.get("ZIMAGE") == "True"

    @property
    def data_bytes(self) -> int:
        bits = abs(self.real("BITPIX", 0))
        if bits not in (8, 16, 32, 64) or self.count("NAXIS") > 999:
            raise self.damaged("BITPIX or NAXIS has no valid value")
        axes = [self.count(f"NAXIS{axis + 1}") for axis in range(self.count("NAXIS"))]
        return int(bits) // 8 * (prod(axes) + self.count("PCOUNT", 0)) if axes else 0


def fits_tables(path: Path) -> list[MapTable]:
    """The maps in a file. Other extensions only matter if there is none."""
    tables: list[MapTable] = []
    refusals: list[InputError] = []
    primary: dict[str, str] = {}
    for unit in _units(path):
        if _is_sky_image(unit):
            shared = {k: v for k, v in primary.items() if k in _OF_ALL_IMAGES}
            try:
                tables.append(_image(replace(unit, cards=shared | unit.cards)))
            except InputError as error:
                refusals.append(error)
        if unit.number == 0:
            own = ("EXTNAME", "POLTYPE", "WTYPE", *["BUNIT"] * _is_sky_image(unit))
            primary = {k: v for k, v in unit.cards.items() if k not in own}
        elif unit.cards.get("XTENSION") not in _EXTENSION_KINDS:
            raise unit.damaged(f"XTENSION is '{unit.cards.get('XTENSION')}'")
        elif unit.cards["XTENSION"] == "BINTABLE" and not unit.is_tiled:
            try:
                tables.append(_table(replace(unit, cards=primary | unit.cards)))
            except InputError as error:
                # A beam that follows a map may repeat its NSIDE.
                if "ORDERING" in unit.cards or ("NSIDE" in unit.cards and not tables):
                    raise
                refusals.append(error)
    if not tables:
        no_table = InputError(
            f"{path}: holds no HEALPix table; a FITS image is not a HEALPix map, and this one "
            "lacks the WCS of a CAR map"
        )
        raise refusals[0] if refusals else no_table
    return tables


def _units(path: Path) -> Iterator[_Unit]:
    with open_bytes(path) as file:
        packed, size = is_gzip(path), path.stat().st_size
        for number in range(_MOST_EXTENSIONS):
            cards = _header(path, file, number)
            if cards is None:
                return
            unit = _Unit(path, number, cards, file.tell())
            end = unit.offset + unit.data_bytes
            if end > size * (_BEST_GZIP_RATIO if packed else 1) or file.seek(end) < end:
                raise InputError(
                    f"{path}: the file is truncated: its header promises {end} bytes"
                    + ("" if packed else f", and it has {size}")
                )
            yield unit
            file.seek(-(-end // BLOCK) * BLOCK)


def _header(path: Path, file: IO[bytes], number: int) -> dict[str, str] | None:
    cards: dict[str, str] = {}
    for index in range(_MOST_HEADER_BLOCKS):
        block = file.read(BLOCK)
        if index == 0 and not block.strip(b"\0 \r\n"):
            return None
        if len(block) < BLOCK:
            raise InputError(f"{path}: the file is truncated, inside header {number}")
        if index == 0 and number and not block.startswith(b"XTENSION="):
            raise InputError(f"{path}: header {number - 1} is damaged: the data's size is wrong")
        for start in range(0, BLOCK, 80):
            image = block[start : start + 80].decode("latin-1")
            key, value = _card(image)
            if key == "END":
                return cards
            if value is not None:
                cards.setdefault(key, value)
            if _DECISIVE.fullmatch(key) and (value is None or cards[key] != value):
                cause = "has no value" if value is None else f"is both '{cards[key]}' and '{value}'"
                raise InputError(f"{path}: header {number} is damaged: {key} {cause}")
    raise InputError(f"{path}: header {number} is damaged: it has no END")


def _card(image: str) -> tuple[str, str | None]:
    """A card's key, and its value as text if it has one."""
    key = image[:8].strip().upper()
    if key == "HIERARCH" and "=" in image:
        key, _, rest = image[8:].partition("=")
    elif image[8] == "=":
        rest = image[9:]
    else:
        return key, None
    if (plain := _PLAIN_VALUE.fullmatch(rest)) and (kind := plain.lastgroup):
        return key.strip().upper(), str(_PLAIN_KINDS[kind](plain[kind]))
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        try:
            value = fits.Card.fromstring(f"KEY     = {rest.strip()}").value
        except (fits.VerifyError, ValueError):
            value = rest  # whoever needs this card will refuse it
    return key.strip().upper(), "" if isinstance(value, fits.Undefined) else str(value).strip()


def _is_sky_image(unit: _Unit) -> bool:
    is_image = unit.cards.get("XTENSION", "IMAGE") == "IMAGE" or unit.is_tiled
    axes = "ZNAXIS" if unit.is_tiled else "NAXIS"
    return is_image and has_wcs(unit.cards) and unit.count(axes) >= 2 and unit.data_bytes > 0


def _image(unit: _Unit) -> MapTable:
    cards, bits = unit.cards, int(unit.real("BITPIX", 0))
    if bits not in _PIXEL_TYPES:
        raise unit.damaged(f"BITPIX is {bits}")
    key = "ZNAXIS" if unit.is_tiled else "NAXIS"
    axes = range(unit.count(key), 0, -1)
    shape = [unit.count(f"{key}{axis}") for axis in axes]
    header = car_header(str(unit.path), cards.get("EXTNAME") or str(unit.number), cards, shape)
    header.convention = _convention(cards) or header.convention
    header.cards = cards | {"EXTENSION": str(unit.number)}
    if unit.is_tiled:
        if is_gzip(unit.path):
            raise InputError(f"{unit.path}: has compressed tiles inside gzip; gunzip it first")
        tile = [max(unit.count(f"ZTILE{axis}", 1), 1) for axis in axes]
        return TiledImage(header, unit.path, shape, tile)
    blank = int(unit.real("BLANK", 0)) if bits > 0 and "BLANK" in cards else None
    scaling = unit.real("BSCALE", 1), unit.real("BZERO", 0)
    values = Field(0, 1, np.dtype(_PIXEL_TYPES[bits]), *scaling, blank)
    return image_table(header, unit.path, unit.offset, values)


def _table(unit: _Unit) -> RowTable:
    cards, origin = unit.cards, str(unit.path)
    if cards.get("PIXTYPE", "HEALPIX").upper() != "HEALPIX":
        raise InputError(f"{origin}: PIXTYPE is '{cards['PIXTYPE']}', not HEALPIX")
    fields = _fields(unit)
    names = {n: cards.get(f"TTYPE{n}") or f"column {n}" for n in fields}
    scheme = cards.get("INDXSCHM", "").upper()
    if scheme not in ("", "IMPLICIT", "EXPLICIT"):
        raise unit.damaged(f"INDXSCHM is '{scheme}'")
    listing = [n for n in fields if names[n].upper() in ("PIXEL", "PIXELS", "PIX")]
    if scheme == "EXPLICIT" and not listing:
        raise InputError(f"{origin}: INDXSCHM is EXPLICIT, but there is no PIXEL column")
    pixel_field = fields.pop(listing[0]) if listing else None
    repeats = [field.repeat for field in ([pixel_field] if pixel_field else fields.values())]
    repeat = max(repeats, default=0)
    fields = {n: field for n, field in fields.items() if field.repeat == repeat}
    if not fields:
        raise InputError(f"{origin}: extension {unit.number} has no column of pixel values")
    kinds = {field.is_float for n, field in fields.items() if stokes_of(names[n])}
    if len(kinds) > 1:
        raise unit.damaged("some of its Stokes columns are of integers, and some are not")
    rows = unit.count("NAXIS2")
    header = TableHeader(
        origin,
        cards.get("EXTNAME") or str(unit.number),
        [names[n] for n in fields],
        [cards.get(f"TUNIT{n}", cards.get("BUNIT")) for n in fields],
        checked_healpix(origin, None if pixel_field else rows * repeat, cards.get("NSIDE")),
        cards.get("ORDERING"),
        cards.get("COORDSYS", cards.get("SKYCOORD")),
        _convention(cards),
        _bad_value(unit),
        cards=cards | {"EXTENSION": str(unit.number)},
    )
    row_bytes = unit.count("NAXIS1")
    return RowTable(
        header, unit.path, unit.offset, rows, row_bytes, [*fields.values()], pixel_field
    )


def _convention(cards: dict[str, str]) -> str | None:
    """The key has several spellings, and to miss one would turn the sign of U."""
    found = {
        text.upper()
        for key, text in cards.items()
        if key in ("POLCCONV", "POLCONV")
        or (text.upper() in ("IAU", "COSMO") and get_close_matches(key, ["POLCCONV"]))
    }
    return " and ".join(sorted(text for text in found if not is_blank(text))) or None


def _bad_value(unit: _Unit) -> float:
    value = np.nan if is_blank(unit.cards.get("BAD_DATA")) else unit.real("BAD_DATA", np.nan)
    return value if abs(value) < 1e38 else np.nan


def _fields(unit: _Unit) -> dict[int, Field]:
    """The columns of numbers, by their number."""
    fields, offset = {}, 0
    for n in range(1, min(unit.count("TFIELDS"), 999) + 1):
        match = re.fullmatch(r"(\d*)([A-Z]).*", unit.cards.get(f"TFORM{n}", "").upper())
        if not match or match[2] not in _NUMBERS | _OTHER_BYTES:
            raise unit.damaged(f"TFORM{n} is '{unit.cards.get(f'TFORM{n}', '')}'")
        repeat, code = int(match[1] or 1), match[2]
        if code in _OTHER_BYTES:
            offset += ceil(repeat * _OTHER_BYTES[code])
            continue
        dtype = np.dtype(_NUMBERS[code])
        slope, zero = unit.real(f"TSCAL{n}", 1), unit.real(f"TZERO{n}", 0)
        if not (slope and isfinite(slope) and isfinite(zero)):
            raise unit.damaged(f"TSCAL{n} and TZERO{n} are {slope:g} and {zero:g}")
        null = unit.real(f"TNULL{n}", np.nan) if dtype.kind in "iu" else np.nan
        if repeat:
            blank = int(null) if isfinite(null) else None
            fields[n] = Field(offset, repeat, dtype, slope, zero, blank, code == "L")
        offset += repeat * dtype.itemsize
    if offset != unit.count("NAXIS1") or unit.count("NAXIS") != 2 or unit.count("BITPIX") != 8:
        raise unit.damaged(f"its columns take {offset} bytes a row, which the table's shape belies")
    return fields
