"""Finds the columns that hold T, Q and U."""

import re
from collections.abc import Sequence
from contextlib import suppress

from ...core.errors import InputError, suggestion
from .labels import is_blank, stokes_of, stokes_pair, weight_kind
from .storage import MapTable

Column = tuple[MapTable, int]


class AbsentStokesError(InputError):
    """The file is sound, but does not hold the Stokes parameters that were asked for."""


def chosen_tables(tables: Sequence[MapTable], extension: int | str | None) -> Sequence[MapTable]:
    if extension is None:
        return tables
    for table in tables:
        header = table.header
        if str(extension).lower() in (header.name.lower(), header.cards.get("EXTENSION")):
            return [table]
    found = ", ".join(f"{t.header.cards.get('EXTENSION', '')} ({t.header.name})" for t in tables)
    raise InputError(f"{tables[0].header.origin}: no map in extension {extension}; it has {found}")


def column_labels(table: MapTable) -> list[str]:
    """The columns' names. A lone map takes its own from POLTYPE, WTYPE or its extension."""
    header = table.header
    first, *others = header.columns
    # healpy names any single map T, and so does the reader of images.
    if _value_columns(table) == 1 and stokes_of(first) in (None, "T"):
        first = _own_label(table) or first
    return [first, *others]


def _own_label(table: MapTable) -> str | None:
    header = table.header
    for key in ("WTYPE", "POLTYPE"):
        if not is_blank(header.cards.get(key)):
            return header.cards[key]
    # A word with digits is a band or a split, as in Q_150GHz.
    name = "_".join(re.findall(r"(?<![^\W_])[A-Za-z]+(?![^\W_])", header.name))
    if stokes_of(name) or stokes_pair(name) == name.upper().replace("I", "T"):
        return name
    return header.name if weight_kind(name) and not weight_kind(header.columns[0]) else None


def named_column(tables: Sequence[MapTable], column: int | str) -> Column:
    """A column by its name, in any letter case, or by its position from 0.

    If every extension holds one map, the position counts the extensions.
    """
    origin = tables[0].header.origin
    every = [(table, index) for table in tables for index in range(len(table.header.columns))]
    if isinstance(column, int):
        counted = every if len(every) == len(tables) else every[: len(tables[0].header.columns)]
        if not 0 <= column < len(counted):
            raise InputError(f"{origin}: no column {column}; {contents(tables)}")
        return counted[column]
    labels = [name for table in tables for name in column_labels(table)]
    for names in (labels, [table.header.columns[index] for table, index in every]):
        for name, found in zip(names, every, strict=True):
            if name.lower() == column.lower():
                return found
    raise InputError(f"{origin}: no column '{column}'; {suggestion(column, labels)}")


def stokes_columns(tables: Sequence[MapTable], stokes: str) -> list[list[Column]]:
    """Every place in the file that holds all of `stokes`, in the file's order."""
    places = _places(tables)
    found = [[place[s] for s in stokes] for place in places if set(stokes) <= place.keys()]
    if found:
        return found
    if stokes == "T" and is_single_map(tables) and not (places[0] or _own_label(tables[0])):
        return [[(tables[0], 0)]]
    message = (
        f"{tables[0].header.origin}: no {' and '.join(stokes)} found; {contents(tables)}. "
        "If they have other names, give `columns`"
    )
    holds_other = any(place.keys() == {"T"} or place.keys() == {"Q", "U"} for place in places)
    raise (AbsentStokesError if holds_other or _value_columns(tables[0]) == 1 else InputError)(
        message
    )


def held_stokes(tables: Sequence[MapTable]) -> dict[str, list[Column]]:
    """The columns that a run would read as "T" and as "QU", for those that the file has."""
    held = {}
    for stokes in ("T", "QU"):
        with suppress(InputError):
            held[stokes] = stokes_columns(tables, stokes)[0]
    return held


def is_single_map(tables: Sequence[MapTable]) -> bool:
    return len(tables) == 1 and _value_columns(tables[0]) == 1


def lone_column(tables: Sequence[MapTable], stokes: str) -> Column:
    """The column of a file that was given for one Stokes parameter."""
    for place in _places(tables):
        if stokes in place:
            return place[stokes]
    header = tables[0].header
    if _is_unlabelled(tables[0]):
        return tables[0], 0
    raise InputError(f"{header.origin}: was given as {stokes}, but {contents(tables)}")


def _is_unlabelled(table: MapTable) -> bool:
    """Whether it is one map, of which the name T says nothing."""
    lone = _value_columns(table) == 1 and stokes_of(table.header.columns[0]) in (None, "T")
    return lone and _own_label(table) is None


def _places(tables: Sequence[MapTable]) -> list[dict[str, Column]]:
    """The sets of Stokes parameters that belong together: in one table, or one to a table."""
    labelled = {
        stokes_of(column_labels(table)[0])
        for table in tables
        if _value_columns(table) == 1 and not _is_unlabelled(table)
    } - {None}
    if labelled and labelled != {"Q", "U"}:  # so a map without a label need not be T
        tables = [t for t in tables if not _is_unlabelled(t) or t.header.columns[0] != "T"]
    return [*map(_by_column_name, tables), _by_extension(tables)]


def _by_column_name(table: MapTable) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for index, name in enumerate(column_labels(table)):
        stokes = stokes_of(name)
        if stokes in found:
            first = table.header.columns[found[stokes][1]]
            raise InputError(
                f"{table.header.origin}: both {first} and {name} could be {stokes}; give `columns`"
            )
        if stokes:
            found[stokes] = (table, index)
    return found


def _by_extension(tables: Sequence[MapTable]) -> dict[str, Column]:
    """One Stokes parameter to each extension or dataset."""
    singles = [table for table in tables if _value_columns(table) == 1]
    if len(singles) < 2:
        return {}
    names = [stokes_of(column_labels(table)[0]) for table in singles]
    if len(singles) == 3 and all(t.header.columns[0].upper() == "SIGNAL" for t in singles):
        names = names if any(names) else [*"TQU"]
    # Reversed, so that the first of a name wins, as it does among whole extensions.
    return {name: (table, 0) for name, table in [*zip(names, singles, strict=True)][::-1] if name}


def _value_columns(table: MapTable) -> int:
    extras = ("N_OBS", "NOBS", "HITS", "SERROR")
    names = table.header.columns
    return 1 + sum(name.upper() not in extras for name in names[1:])


def contents(tables: Sequence[MapTable]) -> str:
    return "its columns are " + "; ".join(", ".join(column_labels(table)) for table in tables)
