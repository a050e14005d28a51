"""Finds the columns that hold T, Q and U."""

from collections.abc import Sequence
from contextlib import suppress

from ...core.errors import InputError, suggestion
from .labels import stokes_of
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


def named_column(tables: Sequence[MapTable], column: int | str) -> Column:
    """A column by its name, in any letter case, or by its position from 0."""
    first = tables[0].header
    if isinstance(column, int):
        if not 0 <= column < len(first.columns):
            raise InputError(f"{first.origin}: no column {column}; {_contents(tables)}")
        return tables[0], column
    for table in tables:
        names = [name.lower() for name in table.header.columns]
        if column.lower() in names:
            return table, names.index(column.lower())
    choices = [name for table in tables for name in table.header.columns]
    raise InputError(f"{first.origin}: no column '{column}'; {suggestion(column, choices)}")


def stokes_columns(tables: Sequence[MapTable], stokes: str) -> list[list[Column]]:
    """Every place in the file that holds all of `stokes`, in the file's order."""
    places = [_by_column_name(table) for table in tables] + [_by_extension(tables)]
    found = [[place[s] for s in stokes] for place in places if set(stokes) <= place.keys()]
    if found:
        return found
    if stokes == "T" and is_single_map(tables) and not places[0]:
        return [[(tables[0], 0)]]
    message = (
        f"{tables[0].header.origin}: no {' and '.join(stokes)} found; {_contents(tables)}. "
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
    for place in [*map(_by_column_name, tables), _by_extension(tables)]:
        if stokes in place:
            return place[stokes]
    header = tables[0].header
    # healpy names any single map T.
    if _value_columns(tables[0]) == 1 and stokes_of(header.columns[0]) in (None, "T"):
        return tables[0], 0
    raise InputError(f"{header.origin}: was given as {stokes}, but {_contents(tables)}")


def _by_column_name(table: MapTable) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for index, name in enumerate(table.header.columns):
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
    names = [stokes_of(t.header.name) or stokes_of(t.header.columns[0]) for t in singles]
    if len(singles) == 3 and all(t.header.columns[0].upper() == "SIGNAL" for t in singles):
        names = names if any(names) else [*"TQU"]
    # Reversed, so that the first of a name wins, as it does among whole extensions.
    return {name: (table, 0) for name, table in [*zip(names, singles, strict=True)][::-1] if name}


def _value_columns(table: MapTable) -> int:
    extras = ("N_OBS", "NOBS", "HITS", "SERROR")
    names = table.header.columns
    return 1 + sum(name.upper() not in extras for name in names[1:])


def _contents(tables: Sequence[MapTable]) -> str:
    return "its columns are " + "; ".join(", ".join(table.header.columns) for table in tables)
