"""Reads a run description from a TOML file or a mapping, and words what is wrong with it."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from ...core.errors import InputError, suggestion
from ...io.files import file_format, user_path
from ...io.tables.text import read_text
from .description import Run

Model = TypeVar("Model", bound=BaseModel)
_REPEATED = ("channel", "component")
Description = str | os.PathLike[str] | Mapping[str, Any] | BaseModel


def read_toml(path: Path) -> dict[str, Any]:
    if file_format(path) in ("fits", "hdf5", "npy"):
        raise InputError(f"{path}: holds data, where a TOML file of settings is needed")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise InputError(f"{path}: is not valid TOML: {error}{_toml_hint(line)}") from None


def _toml_hint(line: str) -> str:
    hints = {
        "[\u201c\u201d\u201e\u2018\u2019]": "use straight quotes",
        "\u00a0": "it holds a no-break space",
        r'".*\\': "put a path with backslashes in single quotes",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r"=\s*\d+,\d": "use a decimal point",
        r"=\s*\d*\s*[A-Za-z/~]": "put text in quotes",
        r"^\[channel\]": "each channel starts with [[channel]]",
    }
    hint = next((f"; {text}" for pattern, text in hints.items() if re.search(pattern, line)), "")
    return f": '{line[:80]}'{hint}" if line else ""


def read_description(description: Description) -> tuple[dict[str, Any], Path | None]:
    """The keys that were given, and the file that they came from."""
    if isinstance(description, BaseModel):
        return description.model_dump(exclude_unset=True), None
    if isinstance(description, Mapping):
        return dict(description), None
    if not isinstance(description, str | os.PathLike):
        raise InputError(
            "the settings must be the path of a TOML file or a dictionary with its keys, "
            f"and not of the type {type(description).__name__}"
        )
    path = user_path(description)
    return read_toml(path), path


def validated(model: type[Model], keys: Mapping[str, Any], path: Path | None) -> Model:
    try:
        return model.model_validate(keys, context={"folder": path.parent} if path else None)
    except ValidationError as error:
        messages = dict.fromkeys(_message(model, fault) for fault in error.errors())
        raise InputError(*(f"{path}: {text}" if path else text for text in messages)) from None


def load_run(description: Description) -> tuple[Run, Path | None]:
    """A run, and the file that it came from."""
    keys, path = read_description(description)
    return validated(Run, keys, path), path


def _message(model: type[BaseModel], fault: Mapping[str, Any]) -> str:
    place, table, known = "", model, {}
    for step in fault["loc"]:
        if isinstance(step, int):
            place += f" {step + 1}"
        elif step in table.model_fields or (
            fault["type"] == "extra_forbidden" and step == fault["loc"][-1]
        ):
            place, known = f"{place}, {step}", table.model_fields
            if step in known:
                table = next(_tables_in(known[step].annotation), table)
    place = place.removeprefix(", ")
    *outer, key = place.split(", ")
    inside = f" in {', '.join(outer)}" if outer else ""
    if fault["type"] == "extra_forbidden":
        return f"unknown key '{key}'{inside}; {_advice(key, known, model)}"
    if fault["type"] == "missing":
        return f"the key '{key}' is missing{inside}"
    if fault["type"] == "list_type" and key in _REPEATED:
        return f"{key}: each {key} starts with [[{key}]], in double brackets"
    text = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if fault["type"] != "value_error" and isinstance(fault["input"], str | int | float):
        text += f", and is {fault['input']!r}"
    return f"{place}: {text}" if place else str(text)


def _advice(key: str, known: Mapping[str, Any], model: type[BaseModel]) -> str:
    limits = "multipoles" in known and key in ("lmin", "lmax")
    own = "a channel's own range is `multipoles = [lowest, highest]`"
    if key in model.model_fields:
        return "it belongs at the top of the file, above the first [table]" + f"; {own}" * limits
    if limits:
        return own
    for name, field in model.model_fields.items():
        if any(key in table.model_fields for table in _tables_in(field.annotation)):
            brackets = f"[[{name}]]" if name in _REPEATED else f"[{name}]"
            return f"it belongs under {brackets}"
    return suggestion(key, known)


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _tables_in(inner)
