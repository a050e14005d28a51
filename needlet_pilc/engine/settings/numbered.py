"""Sets of simulations: paths with {sim} or {sim:03d} in them, and the numbers that go there."""

import glob
import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from numbers import Integral
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ...core.errors import InputError

_PLACEHOLDER = re.compile(r"\{sim(?::(0\d{1,2})?d?)?\}")
_MOST = 10**6


def is_numbered(value: Any) -> bool:
    """Whether any path in a value differs from one simulation to the next."""
    return bool(_PLACEHOLDER.search(str(value)))


def check_numbered(channels: Iterable[Mapping[str, Any]]) -> None:
    for number, table in enumerate(channels, 1):
        data = table.get("splits") if table.get("file") is None else table["file"]
        if data is not None and not table.get("external") and not is_numbered(data):
            raise InputError(
                f"channel {number}: '{data}' would be the same in every simulation; "
                "put {sim} or {sim:04d} where the index goes"
            )


def numbered(value: Any, number: int) -> Any:
    """A path, or any table or list that holds some, for one simulation."""
    if isinstance(value, BaseModel):
        given = {key: numbered(getattr(value, key), number) for key in value.model_fields_set}
        return value.model_copy(update=given)
    if isinstance(value, Mapping):
        return {key: numbered(item, number) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [numbered(item, number) for item in value]
    if isinstance(value, str | Path):
        text = _PLACEHOLDER.sub(lambda found: format(number, f"{found[1] or ''}d"), str(value))
        return Path(text) if isinstance(value, Path) else text
    return value


def numbers_on_disk(path: Path) -> list[int]:
    """Those for which a numbered path exists."""
    parts = _PLACEHOLDER.split(str(path))[::2]
    pattern = re.compile(r"(\d+)".join(map(re.escape, parts)))
    matches = map(pattern.fullmatch, glob.iglob("*".join(map(glob.escape, parts))))  # noqa: PTH207
    found = {int(match[1]) for match in matches if match and match.groups()}
    return sorted(number for number in found if numbered(path, number).exists())


def read_numbers(given: str | int | Iterable[int]) -> list[int]:
    """From text such as "0-99" or "3, 7, 10-19", which includes both ends, or from numbers."""
    fault = f"simulations are numbered as in '0-99' or '3,7,10-19', and not as in {given!r}"
    items = given.split(",") if isinstance(given, str) else given
    numbers = set[int]()
    for item in items if isinstance(items, Iterable) else [items]:
        found = re.fullmatch(r"\s*(\d+)\s*(?:[-\u2013]\s*(\d+)\s*)?", str(item))
        if not (found and isinstance(item, str | Integral)):
            raise InputError(fault)
        first, last = int(found[1]), int(found[2] or found[1])
        if not 0 <= last - first < _MOST:
            raise InputError(fault)
        numbers.update(range(first, last + 1))
    if not numbers:
        raise InputError(fault)
    return sorted(numbers)


def index_ranges(indices: Iterable[int], most: int = 10) -> str:
    """Such as "0 to 99, 104, 200 to 299"."""
    ranges = []
    for _, pairs in groupby(enumerate(sorted(set(indices))), lambda pair: pair[1] - pair[0]):
        first, *others = (index for _, index in pairs)
        ranges.append(f"{first} to {others[-1]}" if others else str(first))
    return ", ".join(ranges[:most]) + ", ..." * (len(ranges) > most)
