"""An instrument's channels from a text table, whose columns may have names, units and notes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ...ilc.passband import Passband
from ..units import ARCMIN_PER, GHZ_PER, parse_unit, stated_unit
from .text import (
    BRACKETS,
    DIGITS,
    header_cells,
    is_total,
    is_unit_line,
    read_lines,
    split_cells,
    without_comment,
)

Row = tuple[int, list[str]]  # the number of a line from 0, and its cells

_LAYOUT = "frequency in GHz, FWHM in arcmin, depth of Q and U in uK arcmin, and optionally of T"
_QUANTITIES = ("frequency", "FWHM", "depth of Q and U", "depth of T")
_SUFFIX = (
    r"[GMT]?Hz|arcmin|arcsec|deg|\u00b0|'|[nmu\u03bc]?K(?:_?(?:CMB|RJ))?[ .*_-]?(?:arcmin|deg)"
)
_VALUE = re.compile(rf"({DIGITS}) ?({_SUFFIX})?", re.IGNORECASE)
_WORD = re.compile(rf'"[^"]*"|{DIGITS} (?:{_SUFFIX})(?!\S)|\S+', re.IGNORECASE)
# A double prime, and its stand-ins where they cannot be quotation marks.
_SECONDS = r"""\u2033|(?<=[\d\[(])''|(?<=[\[(])"(?=[\])])"""
_BRIGHTNESS = r"rj|rayleigh|antenna|brightness|k_?(?:a|ant|b)(?![a-z])"
# Headings are matched as words in lower case, in this order. The first kind is passed over.
_KINDS = {
    "other": r"name|label|notes?|comments?|id|index|band ?width|bw|delta|err\w*|net|knee|"
    r"min|max|low|high",
    "depth": r"depth\w*|sens\w*|noise\w*|rms|^[nmu]?k(?:cmb|rj)?|^sigma(?! beam)|"
    r"^(?:[tipqu]|temp\w*|pol\w*)(?! fwhm| beam| angle| eff\w*)",
    "FWHM": r"fwhm\w*|beam\w*|res|resolution|theta|^arcmin|^deg",
    "frequency": r"freq\w*|nu|^f|[gmt]hz|cent(?:re|er)",
}
_OTHER_UNITS = (
    r"(?<![\da-z])(?<!\d )"
    r"(?:deg|degrees?|arcsec|rad|radians?|[mt]?hz|[mn]k|rj|[km]?jy|sqrt)(?![a-z])"
)


def read_instrument(path: Path) -> Array:
    """Rows of GHz, FWHM in arcmin, and the depths of Q and U and of T in uK_CMB arcmin."""
    lines = [*map(_with_arcsec, read_lines(path))]
    try:
        lines = _in_columns(lines)
        rows = _rows(lines)
        titles = lines[: rows[0][0]]
        columns = _named_columns(titles, rows) or _columns_in_order(titles, rows)
        if not any(re.search(_OTHER_UNITS, heading.lower()) for _, heading in columns.values()):
            _check_no_loose_unit(lines[rows[-1][0] + 1 :])
        values = {kind: _values(kind, rows, *columns[kind]) for kind in columns}
        ghz = values["frequency"]
        if ghz.size > 1 and np.array_equal(ghz - ghz[0], range(ghz.size)) and ghz[0] in (0, 1):
            raise InputError("the column of frequencies seems to count the rows; name the columns")
        if min(map(np.min, values.values())) < 0 or ghz.min() < 1 or ghz.max() > 1500:
            raise InputError("frequencies must be from 1 to 1500 GHz, and nothing negative")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for kind in values.keys() & _QUANTITIES[2:]:
        for k, (_, cells) in enumerate(rows):
            if re.search(_BRIGHTNESS, f"{cells[columns[kind][0]]} {columns[kind][1]}".lower()):
                values[kind][k] *= Passband.at(ghz[k]).cmb_per_rj
    polarization, temperature = (values.get(kind) for kind in _QUANTITIES[2:])
    if polarization is None:
        polarization = np.sqrt(2) * values["depth of T"]
    if temperature is None:
        temperature = polarization / np.sqrt(2)
    return np.array([ghz, values["FWHM"], polarization, temperature])


def _with_arcsec(line: str) -> str:
    line = re.sub(_SECONDS, "arcsec", line)
    return re.sub(r'(?<=\d)"', "arcsec", line) if line.count('"') == 1 else line


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell.replace(",", ".")) is not None


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"[;|]|,(?!\d)", " ", line)
    return split_cells(line, separator.replace("\t", "\t+"), _WORD)


def _separates(separator: str, line: str) -> bool:
    """Spaces may group thousands between other separators, but commas may be decimal."""
    cells = _split(line, separator)
    values = sum(map(_is_value, cells))
    if values and not _is_value(cells[0]) and _kind(cells[0]):  # the row of one quantity
        return not any(mark in cells[0] for mark in ";|\t")
    return len(cells) > 2 and values > (2 if separator in ", " else 1)


def _cells(lines: Sequence[str]) -> list[list[str]]:
    """By the separator that suits most of the lines."""
    bare = [without_comment(line) for line in lines]
    separator = max(";|\t, ", key=lambda mark: sum(_separates(mark, line) for line in bare))
    return [_split(line, separator) for line in bare]


def _in_columns(lines: list[str]) -> list[str]:
    """The same table, turned if it has a named row for each quantity, as papers print it."""
    named, titles = list[list[str]](), list[str]()
    for line, cells in zip(lines, _cells(lines), strict=True):
        first = next((i for i, cell in enumerate(cells) if _is_value(cell)), 0)
        name, rest = " ".join(cells[:first]).strip(), [*filter(None, cells[first:])]
        # A title may name a quantity and a year, but does not go on in numbers.
        if _kind(name) in _QUANTITIES and sum(map(_is_value, rest)) > max(1, len(rest) / 2):
            named.append([name, *rest])
        elif not any(map(_is_value, cells)):
            titles.append(line)
    kinds = {_kind(name) for name, *_ in named}
    if len(kinds) < 2 or any(map(_is_header, titles)):
        return lines
    if not (kinds >= {*_QUANTITIES[:2]} and kinds & {*_QUANTITIES[2:]}):
        raise InputError("has a row for each quantity; name them frequency, FWHM and depth")
    for name, *cells in named:
        if not all(map(_is_value, cells)):
            raise InputError(f"the row '{name}' must hold only numbers")
        if len(cells) != len(named[0]) - 1:
            raise InputError(
                f"the rows '{named[0][0]}' and '{name}' must have one number for each channel"
            )
    return [*titles, *(";".join(cells) for cells in zip(*named, strict=True))]


def _rows(lines: Sequence[str]) -> list[Row]:
    """The lines from the first channel on, in cells."""
    split = enumerate(_cells(lines))
    rows = [(n, cells) for n, cells in split if any(cells) and not is_total(cells)]
    heading = next((n for n, line in enumerate(lines) if _is_header(line)), -1)
    for start, (number, cells) in enumerate(rows):
        count = sum(map(_is_value, cells))
        # Above a header, only a line that is mostly numbers is a channel and not a title.
        mostly = count > 2 and 2 * count > len(cells)
        like_the_last = _is_value(cells[0]) and len(cells) == len(rows[-1][1])
        if mostly or (number > heading and (count > 1 or like_the_last)):
            used = [i for i in range(max(len(c) for _, c in rows)) if _is_used(rows[start:], i)]
            return [(n, [c[i] for i in used if i < len(c)]) for n, c in rows[start:]]
    raise InputError(f"holds no table of numbers; an instrument has {_LAYOUT}")


def _is_used(rows: Sequence[Row], index: int) -> bool:
    """Spreadsheets leave empty columns at the sides."""
    filled = [i for _, cells in rows for i, cell in enumerate(cells) if cell]
    return min(filled) <= index <= max(filled)


def _words(heading: str) -> str:
    heading = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[a-z]+", heading.lower().translate({0x3BC: "u", 0x3BD: "nu"})))


def _kind(heading: str) -> str | None:
    words = _words(heading)
    kind = next((k for k, p in _KINDS.items() if re.search(rf"\b(?:{p})\b", words)), None)
    if kind != "depth":
        return None if kind == "other" else kind
    of_t = re.search(r"\b(?:t|i|tt|temp\w*|int|intensity|(?:depth|sens|noise)[ti])\b", words)
    return "depth of T" if of_t else "depth of Q and U"


def _is_header(line: str) -> bool:
    return any(
        len({_kind(cell) for cell in cells} - {None}) > 1 and not any(map(_is_value, cells))
        for cells in header_cells(line)
    )


def _named_columns(titles: Sequence[str], rows: Sequence[Row]) -> dict[str, tuple[int, str]] | None:
    """Each quantity's column and heading, from the last line that heads the rows cell by cell."""
    found: list[str] | None = None
    for line in reversed(titles):
        ways = [cells for cells in header_cells(line) if _fits_over(cells, rows)]
        cells = min(ways, key=lambda way: abs(len(way) - len(rows[0][1])), default=None)
        if cells and (found or _is_header(line) or is_unit_line(cells)):
            found = [f"{c} {u}" for c, u in zip(cells, found, strict=False)] if found else cells
            if not is_unit_line(cells):
                break
    if not found or len({_kind(heading) for heading in found} - {None}) < 2:
        return None
    columns: dict[str, tuple[int, str]] = {}
    for index, heading in enumerate(found):
        kind = _kind(heading)
        if kind in columns and _words(heading) == _words(columns[kind][1]) and index == 3:
            kind = "depth of T"
        if kind in columns:
            raise InputError(f"both '{columns[kind][1]}' and '{heading}' could be the {kind}")
        if kind:
            columns[kind] = index, heading
    for needed in (_QUANTITIES[:1], _QUANTITIES[1:2], _QUANTITIES[2:]):
        if not columns.keys() & needed:
            raise InputError(f"none of the columns {', '.join(found)} is named as the {needed[0]}")
    for number, cells in rows if _kind(found[-1]) else ():
        if any(map(_is_value, cells[len(found) :][:1])):
            raise InputError(f"line {number + 1} has more numbers than the header has names")
    if not any(re.search(_OTHER_UNITS, heading.lower()) for heading in found):
        _check_no_loose_unit(titles)
    return columns


def _fits_over(headings: Sequence[str], rows: Sequence[Row]) -> bool:
    """A last column of notes may be empty, or hold several words."""
    if len(headings) < 3 or any(map(_is_value, headings)):
        return False
    cells, last = rows[0][1], len(headings) - 1
    if _kind(headings[last]) is None:
        return len(cells) >= last and (len(cells) <= last + 1 or not _is_value(cells[last]))
    return len(cells) > last and not any(map(_is_value, cells[last + 1 : last + 2]))


def _columns_in_order(titles: Sequence[str], rows: Sequence[Row]) -> dict[str, tuple[int, str]]:
    """Without a header, the columns of numbers are in the usual order and units."""
    _check_no_loose_unit(titles)
    numeric: list[int] = []
    for index in range(max(len(cells) for _, cells in rows)):
        if any(index < len(cells) and _is_value(cells[index]) for _, cells in rows):
            numeric.append(index)
        elif len(numeric) > 2:
            break  # notes follow
    if len(numeric) > 3:
        first, second = (_values("", rows, index, "") for index in numeric[:2])
        if "hz" in rows[0][1][numeric[0]].lower() and np.allclose(first, second, rtol=0.1):
            del numeric[0]  # names such as 90GHz, before the frequencies
    if len(numeric) not in (3, 4):
        raise InputError(f"has {len(numeric)} columns of numbers; name them, or give {_LAYOUT}")
    for line in filter(_is_header, titles):
        kinds = tuple(dict.fromkeys(filter(None, map(_kind, header_cells(line)[-1]))))
        if kinds != _QUANTITIES[: len(numeric)]:
            raise InputError(f"'{line.strip()[:60]}' needs one name for each column below it")
    return {kind: (index, "") for kind, index in zip(_QUANTITIES, numeric, strict=False)}


def _check_no_loose_unit(titles: Sequence[str]) -> None:
    if unit := re.search(_OTHER_UNITS, "\n".join(titles).lower()):
        raise InputError(
            f"a title or note speaks of '{unit[0]}'; put units in the columns' names, as in "
            "fwhm[deg]"
        )


def _values(kind: str, rows: Sequence[Row], index: int, heading: str) -> Array:
    """A column in GHz, arcmin or uK arcmin. A cell's own unit comes before the heading's."""
    every = [cell for _, cells in rows for cell in cells if _is_value(cell)]
    commas = [cell for cell in every if "," in cell]
    grouped = any("." in c for c in every) or all(re.search(r",\d{3}\b", c) for c in commas)
    values = []
    for number, cells in rows:
        cell = cells[index] if index < len(cells) else ""
        match = _VALUE.fullmatch(cell if grouped else cell.replace(",", "."))
        value = float(match[1].lower().replace("d", "e")) if match else np.nan
        if not match or not np.isfinite(value):
            advice = "; use decimal points, and do not group thousands" * ("," in cell)
            where = f"where the {kind or 'column'} needs a number"
            raise InputError(f"line {number + 1} has '{cell}' {where}{advice}")
        values.append(value * _factor(kind, match[2] or heading) if kind else value)
    return np.array(values)


def _factor(kind: str, text: str) -> float:
    """From the unit in `text` to the usual one."""
    text = re.sub(r"(?i)(fwhm|beam|theta)(?=deg|arcsec|rad|\u00b0)", r"\1 ", text)
    ghz, arcmin = stated_unit(GHZ_PER, text), stated_unit(ARCMIN_PER, text)
    words = _words(re.sub(r"(?i)(?<=k)(?=arcmin|amin|deg)", " ", text)).split()
    kelvin = next((unit for unit in map(parse_unit, words) if unit), None)
    bracketed = _words(" ".join(re.findall(BRACKETS, text)))
    if not (
        ghz or arcmin or kelvin or re.fullmatch(r"(?:[tipqu]\b ?|pol|temp|and |fwhm)*", bracketed)
    ):
        raise InputError(f"the unit in '{text}' is not understood")
    if kind == "frequency" and not (arcmin or kelvin):
        return GHZ_PER[ghz or "GHz"]
    if kind == "FWHM" and not (ghz or kelvin or {"sigma", "sr", "area", "hwhm"} & {*words}):
        return ARCMIN_PER[arcmin or "arcmin"]
    per_other = re.search(r"jy|sqrt|\u221a|\brts\b|\bs\b|pix|beam|\^ ?2|\*\*2|k2", text.lower())
    if kind.startswith("depth") and not (ghz or per_other):
        return (1e6 * kelvin.factor if kelvin else 1) * ARCMIN_PER[arcmin or "arcmin"]
    raise InputError(f"'{text}' is not a unit of the {kind}; an instrument has {_LAYOUT}")
