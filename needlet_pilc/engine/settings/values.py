"""The kinds of value that a run description holds, and how each is read from what was typed."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from ...core.errors import suggestion
from ...core.streams import Array
from ...io.files import user_path
from ...io.maps.labels import canonical
from ...io.maps.opening import Location
from ...io.units import EXAMPLES, parse_unit

#: How a stored run starts the text that stands for an array.
ARRAY_MARK = "<array of shape"

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?", re.IGNORECASE)
_STRING = {"type": "string"}


class Table(BaseModel):
    """A table of a run file. Unknown keys are refused."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        str_strip_whitespace=True,
    )


def size_text(size: float) -> str:
    """A size as a run file takes it, never rounded down."""
    return f"{np.ceil(size / 1e8) / 10:g}GB" if size >= 2e9 else f"{np.ceil(size / 1e6):.0f}MB"


def parse_size(value: Any) -> int:
    if isinstance(value, int) and value >= 10**6:
        return value
    match = _SIZE.fullmatch(str(value).strip())
    if not match:
        raise ValueError('give a size with its unit, such as "600MB" or "2GB"')
    return int(
        float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2].lower()))
    )


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("must be the path of a file")
    if re.search(r"[\0-\x1f]", str(value)):
        raise ValueError(
            f"{str(value)!r} has a control character; put a path with backslashes in single quotes"
        )
    return user_path(value, (info.context or {}).get("folder", ""))


def _path_or_array(value: Any, info: ValidationInfo) -> Path | Array:
    return value if isinstance(value, np.ndarray) else _path(value, info)


def _location(value: Any, info: ValidationInfo) -> Location:
    if isinstance(value, list | tuple):
        if len(value) not in (2, 3):
            raise ValueError("a list must be of Q and U, or of I, Q and U")
        value = dict(zip("TQU"[-len(value) :], value, strict=True))
    if isinstance(value, Mapping):
        return {s: _path_or_array(item, info) for s, item in by_stokes(value).items()}
    return _path_or_array(value, info)


def by_stokes(value: Any) -> dict[str, Any]:
    """A list or table of things for Q and U, or T, keyed by T, Q and U."""
    if not isinstance(value, Mapping):
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) not in (1, 2, 3):
            raise ValueError("give one for T, two for Q and U, or three for T, Q and U")
        return dict(zip(("T", "QU", "TQU")[len(items) - 1], items, strict=True))
    keyed = {str(key).upper().replace("I", "T"): item for key, item in value.items()}
    if not keyed or not keyed.keys() <= {"T", "Q", "U"} or ("Q" in keyed) != ("U" in keyed):
        raise ValueError("the keys must be q and u, or t, or all three")
    return keyed


def _described(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _described(item) for key, item in value.items()}
    return f"{ARRAY_MARK} {value.shape}>" if isinstance(value, np.ndarray) else str(value)


def plain_word(value: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(value).strip().lower())


def one_of(
    choices: Iterable[str], aliases: Mapping[str, str] | None = None
) -> Callable[[Any], str]:
    """Reads a word in any letter case."""

    def read(value: Any) -> str:
        word = plain_word(value)
        word = (aliases or {}).get(word, word)
        if word not in choices:
            raise ValueError(f"'{value}' is not known; {suggestion(word, choices)}")
        return word

    return read


def _label(kind: str) -> BeforeValidator:
    return BeforeValidator(lambda value: canonical(kind, str(value)))


def _unit(text: str) -> str:
    unit = parse_unit(text)
    if unit is None or unit.kind == "bare":
        cause = "does not say CMB or RJ" if unit else "is not a known unit"
        raise ValueError(f"'{text}' {cause}; use {EXAMPLES}")
    return text


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _rising(values: list[int]) -> list[int]:
    if any(a >= b for a, b in pairwise(values)):
        raise ValueError("must rise strictly")
    return values


def listed(value: Any) -> Any:
    """One value stands for a list of one."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value if isinstance(value, list | tuple | range) else [value]


def one_or_more(schema: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [schema, {"type": "array", "items": schema}]})


_AS_TEXT = PlainSerializer(_described, when_used="json")
_NUMBER = BeforeValidator(_no_truth_value)

FilePath = Annotated[Path, PlainValidator(_path), _AS_TEXT, WithJsonSchema(_STRING)]
FileOrArray = Annotated[Any, PlainValidator(_path_or_array), _AS_TEXT, WithJsonSchema(_STRING)]
MapLocation = Annotated[
    Any,
    PlainValidator(_location),
    _AS_TEXT,
    WithJsonSchema({"type": ["string", "array", "object"]}),
]
Size = Annotated[int, PlainValidator(parse_size), WithJsonSchema({"type": ["string", "integer"]})]
Number = Annotated[float, _NUMBER]
Positive = Annotated[float, Field(gt=0), _NUMBER]
NotNegative = Annotated[float, Field(ge=0), _NUMBER]
Share = Annotated[float, Field(gt=0, lt=1), _NUMBER]
Count = Annotated[int, Field(ge=0), _NUMBER]
Multipoles = Annotated[list[Count], BeforeValidator(listed), AfterValidator(_rising)]
Ordering = Annotated[str, _label("ordering")]
Frame = Annotated[str, _label("frame")]
Convention = Annotated[str, _label("convention")]
UnitName = Annotated[str, AfterValidator(_unit)]
