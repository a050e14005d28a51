"""Text as people save it: any common encoding, separator and comment style."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.limits import MAX_TEXT_BYTES
from ..core.streams import Array
from .files import open_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r"#|!|//|^\s*[%;](?![\s;]*[\d+-])")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)")


@dataclass(frozen=True)
class NumberTable:
    """Columns of numbers, with their names where the file gives one to each."""

    values: Array  # (columns, rows)
    names: list[str] | None
    preamble: str  # titles, comments and units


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


def read_numbers(path: Path) -> NumberTable:
    """A table of numbers. Text before it is taken for titles; text inside it is refused."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\N{MINUS SIGN}", "-")
    lines = text.split("\n")
    bare = [_COMMENT.split(_SPREADSHEET_ERROR.sub("error", line), maxsplit=1)[0] for line in lines]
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
    if len(rows) < 2:
        raise InputError(f"{path}: holds no table of numbers")
    width = len(rows[0][1])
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
    return NumberTable(values.T, _names(preamble, width), "\n".join(preamble))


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


def _names(preamble: list[str], width: int) -> list[str] | None:
    """The last line before the numbers that has a word for each column."""
    for line in reversed(preamble):
        line = re.sub(r"\[.*?\]|\(.*?\)|^[\s#%!/]+", "", line)  # noqa: PLW2901
        for cells in (_cells(line), [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]):
            if len(cells) == width and all(re.search(r"[^\W\d]", cell) for cell in cells):
                return cells
    return None
