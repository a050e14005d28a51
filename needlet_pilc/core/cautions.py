"""Warnings as text with a code, so that nothing has to be decided by their English."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Self


class Caution(str):
    """The message of a warning.

    Attributes:
        code: The short word under which the manual lists it.
        field: "T" or "QU" if it is about the weights of only one of them, and else "".
    """

    code: str
    field: str

    def __new__(cls, code: str, message: str, field: str = "") -> Self:
        caution = super().__new__(cls, message)
        caution.code, caution.field = code, field
        return caution

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str]]:
        return type(self), self.record

    @property
    def record(self) -> tuple[str, str, str]:
        """Plain strings from which `Caution(*record)` makes it again."""
        return self.code, str(self), self.field

    def after(self, prefix: str) -> "Caution":
        return Caution(self.code, prefix + self, self.field)


@cache
def warning_table() -> dict[str, dict[str, dict[str, str]]]:
    """What each warning says and means, by heading and then by code."""
    return tomllib.loads(files(__package__).joinpath("warnings.toml").read_text("utf-8"))


def codes_of(cautions: Iterable[Caution]) -> list[list[str]]:
    """What a file keeps beside the messages."""
    return [[caution.code, caution.field] for caution in cautions]


def with_codes(messages: Sequence[str], codes: Sequence[Sequence[str]] | None) -> list[Caution]:
    """The warnings of a file. One that was written without codes gets them from the wording."""
    if codes is None:
        return [_recognized(message) for message in messages]
    return [Caution(code, text, field) for text, (code, field) in zip(messages, codes, strict=True)]


def _recognized(message: str) -> Caution:
    """A warning may quote another, so the one that starts first counts."""
    starts = {
        code: found.start()
        for group in warning_table().values()
        for code, entry in group.items()
        if "says" in entry and (found := re.search(_pattern(entry["says"]), message))
    }
    method = re.search(r"the (\w*)(?:ilc|itf) weights", message)
    field = "" if method is None else "QU" if method[1] else "T"
    return Caution(min(starts, key=starts.__getitem__, default="unknown"), message, field)


def _pattern(says: str) -> str:
    return ".*".join(re.escape(clause.strip()) for clause in says.split("…") if clause.strip())
