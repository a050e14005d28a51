"""Opens any supported map as a stream in uK_CMB and the COSMO convention."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import Findings, InputError
from ...core.streams import Array, Source, Store, spans
from ...ilc.passband import Passband
from ...sphere.grids import is_power_of_two
from ...sphere.pixelization import Healpix
from ..files import file_format, identity, is_gzip
from ..units import EXAMPLES, Unit, parse_unit
from .arrays import array_table, hdf5_tables, npy_table
from .columns import (
    AbsentStokesError,
    Column,
    chosen_tables,
    column_labels,
    lone_column,
    named_column,
    stokes_columns,
)
from .fits import fits_tables
from .labels import canonical, is_blank, stokes_of
from .storage import Batch, MapTable, TableHeader
from .weights import is_weighted, unweighted, weight_columns

#: One file or array with all the Stokes parameters, or one for each of "T", "Q" and "U".
Location = Path | Array | Mapping[str, Path | Array]

_BATCH = 1 << 17


@dataclass(frozen=True)
class Stated:
    """What the user says of a map. It overrides the file."""

    extension: int | str | None = None
    columns: Mapping[str, int | str] | None = None
    unit: str | None = None
    ordering: str | None = None
    frame: str | None = None
    convention: str | None = None
    zero_is_missing: bool | None = None


class StoredMap(Source):
    """Columns of a file, in the file's own pixel order. A `sequential` one must be unpacked."""

    def __init__(
        self,
        columns: Sequence[Column],
        scales: Sequence[float],
        *,
        nested: bool,
        frame: str | None,
        zero_is_missing: bool,
    ) -> None:
        header = columns[0][0].header
        super().__init__(len(columns), header.pixelization.size)
        self.columns, self.scales = columns, scales
        self.origin, self.pixelization = header.origin, header.pixelization
        self.nside = self.pixelization.nside
        self.nested, self.frame = nested, frame
        self.zero_is_missing = zero_is_missing
        self.sequential = any(table.sequential for table, _ in columns)
        self.overhead = max(table.overhead for table, _ in columns)
        self._groups: list[tuple[MapTable, list[int], slice]] = []
        for table, group in groupby(enumerate(columns), lambda item: item[1][0]):
            rows, found = zip(*group, strict=True)
            self._groups.append(
                (table, [index for _, index in found], slice(rows[0], rows[-1] + 1))
            )

    def fill(self, start: int, out: Array) -> None:
        for table, indices, rows in self._groups:
            table.fill(indices, self.scales[rows], start, out[rows])
        self._finish(out)

    def batches(self) -> Iterator[tuple[slice, Batch]]:
        """All values once, with the components they belong to. Unlisted pixels do not come."""
        for table, indices, rows in self._groups:
            for batch in table.batches(indices, self.scales[rows], _BATCH):
                yield rows, batch

    def unpack(self, rows: Sequence[Store]) -> None:
        """Write each component to its own store."""
        for start, stop in spans(self.length, 8 * _BATCH):
            for row in rows:
                row.write(start, np.full((1, stop - start), np.nan, np.float32))
        for chosen, (where, values) in self.batches():
            for row, line in zip(rows[chosen], values, strict=True):
                if isinstance(where, int):
                    row.write(where, line[None])
                else:
                    self._place(row, where, line[None])
        for start, stop in spans(self.length if self._needs_finishing() else 0, _BATCH):
            values = np.concatenate([row.read(start, stop) for row in rows])
            self._finish(values)
            for row, line in zip(rows, values, strict=True):
                row.write(start, line[None])

    def _place(self, row: Store, pixels: Array, values: Array) -> None:
        if np.unique(pixels).size < pixels.size or not np.isnan(row.gather(pixels)).all():
            raise InputError(f"{self.origin}: the PIXEL column lists a pixel more than once")
        row.scatter(pixels, values)

    def identity(self) -> Any:
        """Changes when the values that are read would."""
        tables = [(table.identity(), indices) for table, indices, _ in self._groups]
        return tables, list(self.scales), self.nested, self.frame, self.zero_is_missing

    def places(self) -> list[Any]:
        """Equal for two maps that are the same columns of one file, by whatever path."""
        return [_place_of(column) for column in self.columns]

    def _needs_finishing(self) -> bool:
        return self.zero_is_missing

    def _finish(self, values: Array) -> None:
        if self.zero_is_missing and not values[0].all():
            values[:, ~values.any(axis=0)] = np.nan


class WeightMap(StoredMap):
    """Weights in proportion to the inverse variance: the stored values to some `power`.

    They are 0 or NaN where nothing was observed. Two maps can be compared if they have the same
    `measure`.
    """

    def __init__(self, stored: StoredMap, power: int, measure: str) -> None:
        super().__init__(
            stored.columns,
            stored.scales,
            nested=stored.nested,
            frame=stored.frame,
            zero_is_missing=False,
        )
        self.power, self.measure = power, measure

    def identity(self) -> Any:
        return super().identity(), self.power

    def _needs_finishing(self) -> bool:
        return True

    def _finish(self, values: Array) -> None:
        if (negative := (values < 0).any(axis=1)).any():
            table, index = self.columns[int(negative.argmax())]
            raise InputError(
                f"{self.origin}: is given as `ivar`, but {column_labels(table)[index]} has "
                "negative values; choose the column of weights with ivar = {file = ..., "
                "column = ...}, or set unobserved pixels to 0"
            )
        if self.power != 1:
            with np.errstate(divide="ignore", over="ignore"):
                values **= self.power
            values[np.isinf(values)] = 0  # a variance of 0 marks a pixel that was never seen


class MapOpener:
    """Opens maps, reading each file's headers once, and notes what deserves a warning."""

    def __init__(self, findings: Findings, authority: str = "the run file") -> None:
        self.findings, self.authority = findings, authority
        self.seen: dict[Path, Any] = {}
        self._tables: dict[tuple[Path, str | None], list[MapTable]] = {}

    def tables(self, where: Path | Array, extension: int | str | None = None) -> Sequence[MapTable]:
        if not isinstance(where, Path):
            return [array_table(where)]
        self.seen.setdefault(where, identity(where))
        kind = file_format(where)
        dataset = str(extension) if kind == "hdf5" and extension is not None else None
        if (where, dataset) not in self._tables:
            self._tables[where, dataset] = _tables_of(where, kind, dataset)
            for table in self._tables[where, dataset]:
                for source in table.header.sources:
                    self.seen.setdefault(source, identity(source))
        return chosen_tables(self._tables[where, dataset], extension if kind == "fits" else None)

    def columns(self, where: Location, stokes: str, stated: Stated) -> list[Column]:
        """Those of the sky's "T" or "QU". Weighted maps are divided by their weights."""
        chosen = self._stored_columns(where, stokes, stated)
        if not any(is_weighted(table) for table, _ in chosen):
            return chosen
        table = chosen[0][0]
        if len({own.path for own, _ in chosen}) > 1:
            raise InputError(
                f"{_origins(chosen)}: WEIGHTED maps of Q and U must be in one file with their "
                "weights"
            )
        in_fits = table.path and "EXTENSION" in table.header.cards
        tables = self.tables(table.path) if table.path and in_fits else [table]
        return unweighted(dict(zip(stokes, chosen, strict=True)), tables)

    def _stored_columns(self, where: Location, stokes: str, stated: Stated) -> list[Column]:
        given = stated.columns or {}
        if isinstance(where, Mapping):
            if not set(stokes) <= where.keys():
                raise AbsentStokesError(f"`file` has no entry for {' and '.join(stokes)}")
            tables = {s: self.tables(where[s], stated.extension) for s in stokes}
            return [
                named_column(tables[s], given[s]) if s in given else lone_column(tables[s], s)
                for s in stokes
            ]
        found = self.tables(where, stated.extension)
        if set(stokes) <= given.keys():
            return [named_column(found, given[s]) for s in stokes]
        places = stokes_columns(found, stokes)
        if len({place[0][0] for place in places}) > 1:
            header = places[0][0][0].header
            self.findings.warn(
                "several_extensions",
                f"{header.origin}: several extensions hold {' and '.join(stokes)}; "
                f"the first, '{header.name}', is used. Choose with `extension`",
            )
        return places[0]

    def stokes_map(
        self,
        where: Location,
        stokes: str,
        stated: Stated,
        passband: Passband | None,
        *,
        raw: bool = False,
    ) -> StoredMap:
        """T, or Q and U. With `raw`, a map whose unit is not known keeps its numbers."""
        columns, problems = self.columns(where, stokes, stated), Findings()
        scales = [1.0] * len(columns)
        for index, (table, _) in enumerate(columns):
            with problems.checking():
                unit = self.unit(columns[index], stated.unit, raw=raw)
                if unit and (passband or unit.kind == "cmb" or not raw):
                    with problems.checking(f"{table.header.origin}: "):
                        scales[index] = unit.to_microkelvin(passband)
        with problems.checking():
            opened = self.scaled_map(columns, scales, stated)
        problems.raise_problems()
        return opened

    def scaled_map(
        self, columns: list[Column], scales: list[float], stated: Stated, *, signed: bool = True
    ) -> StoredMap:
        """One column, or those of Q and U times `scales`, and as COSMO if they are `signed`."""
        problems = Findings()
        if len(columns) == 2:
            if len({_place_of(column) for column in columns}) == 1:
                problems.problem(f"{_origins(columns)}: the same column is given as Q and as U")
            with problems.checking():
                if signed and self.label("convention", columns, stated) == "IAU":
                    scales = [scales[0], -scales[1]]
        with problems.checking():
            zeros = stated.zero_is_missing
            zeros = columns[0][0].header.zero_is_missing if zeros is None else zeros
            opened = self._stored(columns, scales, stated, zero_is_missing=zeros)
            cards = columns[0][0].header.cards
            if zeros and cards.get("ZQUANTIZ") == "SUBTRACTIVE_DITHER_1":
                self.findings.warn(
                    "dithered",
                    f"{opened.origin}: its compression adds noise to the zeros, so unobserved "
                    "pixels may count as observed",
                )
        problems.raise_problems()
        return opened

    def scalar_map(
        self, where: Path | Array, column: int | str | None, stated: Stated
    ) -> StoredMap:
        """A mask or the like, from the first column unless one is named."""
        chosen = named_column(self.tables(where, stated.extension), column or 0)
        return self._stored([chosen], [1.0], stated, zero_is_missing=False)

    def weight_map(
        self, where: Path | Array, stokes: str, stated: Stated, passband: Passband | None
    ) -> WeightMap:
        """The weights of "T" or "QU", from hits, variances or their inverses."""
        found = weight_columns(self.tables(where, stated.extension), stokes, stated.columns)
        scales, measures = zip(*(column.scale(passband) for column in found), strict=True)
        stored = self._stored([c.column for c in found], [*scales], stated, zero_is_missing=False)
        return WeightMap(stored, found[0].power, measures[0])

    def _stored(
        self, columns: list[Column], scales: list[float], stated: Stated, *, zero_is_missing: bool
    ) -> StoredMap:
        header = columns[0][0].header
        if len({table.header.pixelization for table, _ in columns}) > 1:
            raise InputError(f"{_origins(columns)}: Q and U differ in nside or grid")
        ordering = self.label("ordering", columns, stated)
        for own in (table.header for table, _ in columns if is_blank(table.header.ordering)):
            # Bare arrays, which have no name, are RING.
            if stated.ordering is None and (own.name or ordering == "NESTED"):
                raise InputError(
                    f'{own.origin}: has no ORDERING; give `ordering`, "RING" or "NESTED"'
                )
        grid = header.pixelization
        if ordering == "NESTED" and not (isinstance(grid, Healpix) and is_power_of_two(grid.nside)):
            raise InputError(f"{header.origin}: {grid} cannot be NESTED")
        frame = self.label("frame", columns, stated)
        return StoredMap(
            columns,
            scales,
            nested=ordering == "NESTED",
            frame=frame,
            zero_is_missing=zero_is_missing,
        )

    def label(self, kind: str, columns: Sequence[Column], stated: Stated) -> str | None:
        """The ordering, frame or convention."""
        given: str | None = getattr(stated, kind)
        found = set()
        for table, _ in columns:
            text, origin = getattr(table.header, kind), table.header.origin
            if is_blank(text):
                continue
            try:
                found.add(label := canonical(kind, text))
            except InputError as error:
                if given is None:
                    raise InputError(f"{origin}: {error} (or give `{kind}`)") from None
                label = text
            if given not in (None, label):
                self._overridden(table.header, kind, text, given)
        if given is None and len(found) > 1:
            raise InputError(f"{_origins(columns)}: Q and U differ in {kind}")
        return given or next(iter(found), None)

    def unit(self, column: Column, given: str | None, *, raw: bool) -> Unit | None:
        """With `raw`, None for a unit that is not known."""
        header, text = column[0].header, column_unit(column)
        found = None if text is None else parse_unit(text)
        if given is not None:
            unit = parse_unit(given)
            assert unit, "the run description has checked it"
            if text is not None and not (found and found.agrees_with(unit)):
                self._overridden(header, "unit", text, given)
            return unit
        if found and found.kind != "bare":
            return found
        if raw:
            return None
        if text is None:
            cause = "does not state its unit"
        else:
            cause = f"has the unit '{text}', which " + (
                "may be CMB or RJ" if found else "is unknown"
            )
        raise InputError(f"{header.origin}: {cause}; give `unit`: {EXAMPLES}")

    def _overridden(self, header: TableHeader, key: str, found: str, given: str | None) -> None:
        self.findings.warn(
            "header_overridden",
            f"{header.origin}: the header gives the {key} as '{found}' and {self.authority} as "
            f"'{given}', which overrides it",
        )


def column_unit(column: Column) -> str | None:
    """A column's unit. One that lacks it shares that of the other Stokes columns, if they agree."""
    header, index = column[0].header, column[1]
    if not is_blank(header.units[index]):
        return header.units[index]
    for group in ("QU", "TQU"):
        pairs = zip(header.columns, header.units, strict=True)
        units = {
            unit for name, unit in pairs if (stokes_of(name) or "-") in group and not is_blank(unit)
        }
        if len(units) == 1 and (stokes_of(header.columns[index]) or "-") in group:
            return units.pop()
    return None


def _tables_of(path: Path, kind: str, dataset: str | None) -> list[MapTable]:
    if kind == "fits":
        return fits_tables(path)
    if kind in ("hdf5", "npy") and is_gzip(path):
        raise InputError(f"{path}: only FITS can be read through gzip; unpack this file first")
    if kind == "hdf5":
        return hdf5_tables(path, dataset)
    if kind == "npy":
        return [npy_table(path)]
    cause = "is empty" if kind == "empty" else "is not a FITS, HDF5 or .npy file"
    raise InputError(f"{path}: {cause}")


def _place_of(column: Column) -> Any:
    table, index = column
    name = table.header.cards.get("EXTENSION", table.header.name)
    return table.path.resolve() if table.path else id(table), name, index


def _origins(columns: Sequence[Column]) -> str:
    return " and ".join(dict.fromkeys(table.header.origin for table, _ in columns))
