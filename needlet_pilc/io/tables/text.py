"""Text as people save it: any common encoding, separator and comment style."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import dropwhile, islice, takewhile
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
    r"\[.*\]|\(.*\)|-*|n/a|none|db|[gmt]?hz|1/cm|cm\^?-1|arcmin|arcsec|deg(?:rees?)?|"
    r"rad(?:ians?)?|h(?:ours?)?|[hd]:?m:?s|"
    r"[nmu\u03bc]?k(?:[\W_].*|arcmin|cmb.*|rj.*)?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"#|!|//|^\s*[%;](?![\s;]*[\d+-])")
_QUOTED_NAME = re.compile(r'(?<![^\s,;|])"[^"#!][^"]*"')
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'(?!\S)|\S+)""")
_SAMPLED_ROWS = 200  # enough to tell the separator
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


@dataclass(frozen=True)
class CellTable:
    """Columns that may hold words as well as numbers."""

    columns: Sequence[Sequence[str] | Array]
    names: list[str]  # empty if the columns have none
    units: list[str]  # one for each column
    notes: str = ""  # titles and comments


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
    line = _SPREADSHEET_ERROR.sub("error", line)
    mark = _COMMENT.search(_QUOTED_NAME.sub(lambda name: "x" * len(name[0]), line))
    return line[: mark.start()] if mark else line


def split_cells(line: str, separator: str, word: re.Pattern[str] = _WORD) -> list[str]:
    """A line's cells without their quotes. A space stands for any gap between two `word`s."""
    if separator in ",;|":
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
    if separator.startswith("\t"):
        kept = line if separator == "\t" else line.strip()
        return [cell.strip(' "') for cell in re.split(separator, kept)]
    return [cell.strip('"') for cell in word.findall(line)]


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


def is_total(cells: Sequence[str]) -> bool:
    """Whether a row sums up the others, as spreadsheets add one."""
    return any(re.fullmatch(r"(?i)(?:total|sum|combined):?", cell) for cell in cells[:2])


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


def read_cells(
    lines: Sequence[str], is_value: Callable[[str], object], is_heading: Callable[[str], object]
) -> CellTable:
    """A table whose rows hold two values or more, among any words.

    Its header is the last line with a cell that `is_heading`, even in a comment. Every line below
    that is a row, a rule or the units, so that no spoilt row is passed over as a title.
    """
    bare = [without_comment(line) for line in lines]
    sample = [line for line in bare if line.strip()][-_SAMPLED_ROWS:]
    separator = max(
        ("\t", "\t+", ";", "|", ",", " "),
        key=lambda mark: _commonest_width([_row(line, mark) for line in sample], is_value)[1],
    )
    split = [_row(line, separator) for line in bare]
    width = _commonest_width(split, is_value)[0]
    full = [n for n, row in enumerate(split) if len(row) == width and _is_row(row, is_value)]
    if not full:
        raise InputError("holds no rows of numbers")
    used = [i for i in range(width) if any(split[n][i] for n in full)]
    numbers, headers = set(full), []
    for n, line in enumerate(lines[: full[-1]]):
        if n in numbers or (n > full[0] and not bare[n].strip()):
            continue
        if any(is_heading(cell) for way in header_cells(line) for cell in way):
            headers.append(n)
    first = next(n for n in full if not headers or n > headers[0])
    # The cells of each line above the rows, if it has one for each column.
    above = {n: _over_columns(lines[n], split[n], width, used) for n in range(first)}
    worded = [n for n, cells in above.items() if cells and re.search(r"\w", "".join(cells))]
    unit_lines = [n for n in worded if sum(map(_is_unit, above[n])) > 1 and n not in headers]
    typed = [n for n in worded if bare[n].strip() and n not in unit_lines]
    unknown = [n for n in typed if all(above[n])]  # a spreadsheet's title fills one cell
    header = max([n for n in headers if n in worded] or headers or unknown, default=-1)
    if header >= 0 and header not in worded:
        raise InputError(
            f"its heading '{lines[header].strip()[:60]}' must have one name for each of its "
            f"{len(used)} columns"
        )
    unit_lines += [n for n in typed if n > header >= 0 and not any(map(is_value, above[n]))]
    rows = []
    for n, row in enumerate(split):
        is_title = n < first and (n <= header or (header < 0 and not _is_spoilt_row(row)))
        repeated = n > header >= 0 and lines[n] == lines[header]
        if (
            is_title
            or repeated
            or n in unit_lines
            or is_total(row)
            or not re.search(r"\w", bare[n])
        ):
            continue
        if len(row) != width:
            raise InputError(
                f"its rows must be all of one length, and line {n + 1} has {len(row)} cells where "
                f"others have {width}: '{lines[n].strip()[:60]}'"
            )
        rows.append(row)
    notes = [
        line if n < first else line[len(bare[n]) :] * (not bare[n].strip())
        for n, line in enumerate(lines)
        if n != header and n not in unit_lines
    ]
    return CellTable(
        [[row[i] for row in rows] for i in used],
        above.get(header, []),
        [" ".join(above[n][k] for n in unit_lines) for k in range(len(used))],
        "\n".join(filter(None, notes)),
    )


def _row(line: str, separator: str) -> list[str]:
    if separator == "," and _has_inner_comma(line) and not re.search(r"\D,|,\D|\.", line):
        return []  # its commas are decimal
    return split_cells(line, separator)


def _is_row(cells: Sequence[str], is_value: Callable[[str], object]) -> bool:
    return len([*islice(filter(is_value, cells), 2)]) == 2


def _is_unit(cell: str) -> bool:
    return bool(cell.strip("-") and _UNIT.fullmatch(cell))


def _commonest_width(
    rows: Sequence[list[str]], is_value: Callable[[str], object]
) -> tuple[int, int]:
    """The number of cells that most rows have, and how many have it. In a tie, titles lose."""
    widths = Counter(len(row) for row in reversed(rows) if _is_row(row, is_value))
    return widths.most_common(1)[0] if widths else (0, 0)


def _over_columns(line: str, own: list[str], width: int, used: Sequence[int]) -> list[str]:
    """A line's cell for each of the `used` columns, or nothing if it does not fit over them."""
    line = re.sub(r"(?i)^[\s#%!/]*(?:columns?|fields?|units?|format) ?[:=]", "", line)
    for cells in (own, *header_cells(line), *header_cells(without_comment(line))):
        if len(cells) in (width, len(used)):
            return [cells[i] for i in used] if len(cells) == width else cells
    return []
