"""Text as people save it: any common encoding, separator and comment style."""

import codecs
import re
import unicodedata
from dataclasses import dataclass, field
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_TEXT_BYTES
from ...core.streams import Array
from ..files import open_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DIGITS = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
_NUMBER = re.compile(f"{DIGITS}|[+-]?(?:nan|inf)", re.IGNORECASE)
BRACKETS = r"\[.*?\]|\((?:[^()]|\([^()]*\))*\)"
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|-*|n/a|none|db|[gmt]?hz|1/cm|cm\^?-1|arcmin|arcsec|deg(?:rees)?|rad|"
    r"[nmu\u03bc]?k(?:[\W_].*|arcmin|cmb.*|rj.*)?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#|!|//|^\s*[%;](?![\s;]*[\d+-])")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")


@dataclass(frozen=True)
class NumberTable:
    """Columns of numbers, with their names where the file gives one to each."""

    values: Array  # (columns, rows)
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)  # one for each name, empty if it has none
    preamble: str = ""  # titles and comments

    def label(self, index: int) -> str:
        """A column's name, or else its position."""
        return self.names[index] if self.names else str(index)

    def headings(self, index: int) -> list[str]:
        """What is said of a column: its unit, and then its name."""
        return [self.units[index], self.names[index]] if self.names else []

    def in_decibels(self, index: int) -> bool:
        return any(re.search(r"(?<![a-z])dbi?(?![a-z])", h.lower()) for h in self.headings(index))


def read_text(path: Path) -> str:
    """The file's text with plain line ends. Bytes that are not Unicode are read as Windows-1252."""
    with open_bytes(path) as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: is too large for a text file, at over {MAX_TEXT_BYTES >> 20} MiB"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:400].count(0) > len(data[:400]):
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"{path}: is not a text file, or is damaged {encoding}") from None
        text = re.sub("[\udc80-\udcff]", _stray_byte, data.decode(errors="surrogateescape"))
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _stray_byte(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def read_lines(path: Path) -> list[str]:
    """The lines of a table, with typeset digits, spaces and signs made plain."""
    text = unicodedata.normalize("NFKC", read_text(path))
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{PRIME}", "'").split("\n")


def without_comment(line: str) -> str:
    return _COMMENT.split(_SPREADSHEET_ERROR.sub("error", line), maxsplit=1)[0]


def read_numbers(path: Path) -> NumberTable:
    """A table of numbers. Text before it is taken for titles; text inside it is refused."""
    lines = read_lines(path)
    bare = [without_comment(line) for line in lines]
    labels = _row_labels(bare)
    if labels:
        bare = [line.replace(labels.get(n, ""), "", 1) for n, line in enumerate(bare)]
    bare, notes = _without_notes(lines, bare)
    decimal_comma = _has_decimal_commas(bare)
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(bare):
        cells = _cells(line.replace(",", ".") if decimal_comma else line)
        if cells and all(map(_NUMBER.fullmatch, cells)):
            rows.append((number, cells))
            fault = _ambiguity(line, decimal_comma=decimal_comma)
        else:
            fault = "is not all numbers" if cells and (rows or _is_spoilt_row(cells)) else None
        if fault:
            raise InputError(f"{path}: line {number + 1} {fault}: '{lines[number].strip()[:60]}'")
    if not rows:
        raise InputError(f"{path}: holds no table of numbers")
    above, width = rows[0][0] - 1, len(rows[0][1])
    if above >= 0 and _lacks_a_number(_cells(bare[above]), width):
        raise InputError(f"{path}: line {above + 1} is not all numbers: '{lines[above][:60]}'")
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}: line {number + 1} has {len(cells)} numbers, and the first row {width}"
            )
    values = np.array([[float(cell.lower().replace("d", "e")) for cell in row] for _, row in rows])
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        raise InputError(f"{path}: line {rows[int(finite.argmin())][0] + 1} holds NaN or infinity")
    preamble = lines[: rows[0][0]]
    headings = [*labels.values()] or _headings(preamble, width + notes)[:width]
    names = [re.sub(BRACKETS, "", heading).strip() or heading for heading in headings]
    units = [" ".join(re.findall(BRACKETS, heading)) for heading in headings]
    return NumberTable(values if labels else values.T, names, units, "\n".join(preamble))


def _without_notes(lines: list[str], bare: list[str]) -> tuple[list[str], int]:
    """The rows without a last column of words that the header names, and whether there was one."""
    first = next(
        (n for n, line in enumerate(bare) if re.match(rf'[\s"]*{DIGITS}[\s",;|]', line)), 0
    )
    width = len([*takewhile(_NUMBER.fullmatch, _cells(bare[first]))])
    if not 1 < width < len(_cells(bare[first])) or not _headings(lines[:first], width + 1):
        return bare, 0
    cut = [
        re.split(r"""[\s,;|"']+(?!nan|inf)[^\W\d]""", row, maxsplit=1)[0] for row in bare[first:]
    ]
    return bare[:first] + cut, 1


def _lacks_a_number(cells: list[str], width: int) -> bool:
    """Whether the line just above the table is a row with a cell such as n/a."""
    blank = re.compile(r"n/?a|error|null|none|\?+", re.IGNORECASE)
    return (
        len(cells) == width
        and any(map(blank.fullmatch, cells))
        and any(map(_NUMBER.fullmatch, cells))
    )


def _row_labels(lines: list[str]) -> dict[int, str]:
    """By line, the names of a few long rows that each start with one."""
    filled = {number: line for number, line in enumerate(lines) if line.strip()}
    rows = {number: _cells(line) for number, line in filled.items()} if len(filled) < 9 else {}
    named = all(len(cells) > 16 and not _NUMBER.fullmatch(cells[0]) for cells in rows.values())
    return {number: cells[0] for number, cells in rows.items()} if named else {}


def _cells(line: str) -> list[str]:
    return re.sub(r"""["',;|]""", " ", line).split()


def _is_spoilt_row(cells: list[str]) -> bool:
    """Whether a line above the table is its first row with a fault in it, and not a title."""
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    if len(numbers) >= 2 and numbers[:2] == cells[:2]:
        return True
    titled = re.search("hz|arcmin|deg|beam|band|version", " ".join(cells).lower())
    return 2 * len(numbers) >= len(cells) and "." in "".join(numbers) and not titled


def _ambiguity(line: str, *, decimal_comma: bool) -> str | None:
    """Why a row's numbers could land in the wrong columns."""
    if not decimal_comma and (_has_inner_comma(line) or re.search(r'"[+-]?[\d.]+,\d[^",]*"', line)):
        return "has a comma inside a number; use decimal points, and do not group thousands"
    if re.search(r"\d\W*?(?:,[ \"]*,|;[ \"]*;)\W*\d", line):
        return "has an empty cell"
    return None


def _has_inner_comma(line: str) -> bool:
    return bool(re.search(r"\d,\d", line) and re.search(r"""\d["']?[;|\s]+["']?[\d+-]""", line))


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether commas stand inside numbers that something else separates."""
    numeric = [line.strip() for line in lines if re.fullmatch(r"""[\d\s,;"'.eE+|-]+""", line)]
    return not any("." in line for line in numeric) and any(map(_has_inner_comma, numeric))


def header_cells(line: str) -> list[list[str]]:
    """The ways to read a line as headings: by separators alone, or by spaces too.

    A unit in brackets stays with the name before it, unless the line has nothing else.
    """
    line = re.sub(r"^[\s#%!/]+", "", line)
    if not re.sub(rf"""{BRACKETS}|[\s"',;|-]""", "", line):
        return [re.findall(f"{BRACKETS}|-+", line)]
    words = re.findall(rf"""(?:\s*(?:{BRACKETS})|[^\s"',;|])+""", line)
    hidden = re.sub(rf'{BRACKETS}|"[^"]*"', lambda part: part[0].replace(",", " "), line)
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;|]|\t+", hidden.rstrip(",;|\t "))]
    # pandas gives no name to its column of row numbers.
    indexed = ["index", *cells[1:]] if not cells[0] else cells
    return [indexed, list(dropwhile(lambda cell: not cell, cells)), [w.strip() for w in words]]


def is_unit_line(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells))


def _headings(preamble: list[str], width: int) -> list[str]:
    """The last line before the numbers that has a word for each column, and a line of units."""
    units: list[str] = []
    for line in reversed(preamble):
        for cells in (cells for cells in header_cells(line) if len(cells) == width):
            if is_unit_line(cells) and not units:
                units = cells
                break
            if all(re.search(r"[^\W\d]", cell) for cell in cells):
                return [f"{c} [{u}]" for c, u in zip(cells, units, strict=True)] if units else cells
    return units if re.search(r"\w", "".join(units)) else []
