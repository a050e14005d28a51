"""The JSON file that a command writes, and the HTML page beside it."""

from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError
from .files import check_text_output, reading, replacing, writing

# Up to release 1.1, pages had no generator tag. Those of a command all hold these bytes.
_RELEASED_MARKS = {"fit-r": [b'<h2 id="s1">Bandpowers and likelihood</h2>']}


def generator_tag(command: str) -> str:
    """The markup by which a command knows a page for its own."""
    return f'<meta name="generator" content="needlet-pilc {command}">'


def page_beside(numbers: Path) -> Path:
    return numbers.with_suffix(".html")


def check_numbers_and_page(numbers: Path, inputs: Sequence[Path], command: str) -> None:
    """A command may replace its own page, and no other."""
    if (page := page_beside(numbers)) == numbers:
        raise InputError(f"{numbers}: the numbers are JSON, and the page takes the name with .html")
    for path in (numbers, page):
        check_text_output(path, inputs)
    marks = [generator_tag(command).encode(), *_RELEASED_MARKS.get(command, ())]
    with reading(page):
        if page.is_file() and not any(mark in page.read_bytes() for mark in marks):
            raise InputError(f"{page}: is not a page of `{command}`; choose another output")


def write_numbers_and_page(numbers: Path, json: str, html: str) -> None:
    paths = [numbers, page_beside(numbers)]
    with replacing(paths) as drafts:
        for path, draft, text in zip(paths, drafts, (json, html), strict=True):
            with writing(path):
                draft.write_text(text, encoding="utf-8", errors="replace")
