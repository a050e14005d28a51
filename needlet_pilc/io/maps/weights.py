"""Noise weights in files: which columns hold them, and maps that are stored times them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array, spans
from ...ilc.passband import Passband
from ..units import parse_unit, squared_unit
from .columns import Column, column_labels, contents, named_column
from .labels import is_blank, stokes_of, stokes_pair, weight_kind
from .storage import Batch, MapTable, SequentialTable

#: The inverse variance is a column's value to this power. Earlier kinds are preferred.
POWERS = {"inverse variance": 1, "variance": -1, "rms": -2, "hits": 1}

_TRIANGLE = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_CHOOSE = "choose with ivar = {file = ..., column = ..., extension = ...}"
# Of a matrix scaled to a unit diagonal. Below it, float32's rounding would show in the sky.
_LEAST_DETERMINANT = 1e-5
_SOLVED_AT_ONCE = 1 << 14


@dataclass(frozen=True)
class NoiseColumn:
    """A column as a measure of the noise."""

    column: Column
    kind: str | None  # one of POWERS, if its name or its unit says
    pair: str | None  # TT to UU, or PP for both Q and U; None if it serves all three

    @property
    def label(self) -> str:
        return column_labels(self.column[0])[self.column[1]]

    @property
    def unit(self) -> str:
        text = self.column[0].header.units[self.column[1]]
        return "" if text is None or is_blank(text) else text

    @property
    def power(self) -> int:
        return POWERS[self.kind or "inverse variance"]

    def scale(self, passband: Passband | None) -> tuple[float, str]:
        """The factor to a power of uK_CMB, and words for the unit that the weights then have."""
        if self.kind == "hits":
            return 1.0, "hits"
        squared = squared_unit(self.unit)
        text, exponent = squared or (self.unit if self.kind == "rms" else "", 1)
        unit = parse_unit(text)
        if unit is None:
            return 1.0, self.unit if squared else "no stated unit"
        unit = replace(unit, kind="cmb") if unit.kind == "bare" else unit
        return unit.to_microkelvin(passband) ** exponent, "a unit of the sky"


def _noise_column(column: Column) -> NoiseColumn:
    """The column's name and unit say most, and then its extension's name."""
    header, plain = column[0].header, NoiseColumn(column, None, None)
    kind, pair = weight_kind(plain.label), stokes_pair(plain.label)
    if squared := squared_unit(plain.unit):
        by_unit = "variance" if squared[1] > 0 else "inverse variance"
        if kind and kind != "hits" and POWERS[kind] * POWERS[by_unit] < 0:
            raise InputError(
                f"{header.origin}: {plain.label} is named as {kind}, and has the unit "
                f"'{plain.unit}' of {by_unit}; correct the header"
            )
        kind = kind if kind == "hits" else by_unit
    kind = kind or weight_kind(header.name)
    if pair is None and len(header.columns) == len(_TRIANGLE) and re.search(r"\d$", plain.label):
        pair = _TRIANGLE[column[1]]  # rows without names, as TOAST writes them
    elif pair is None:
        words = re.findall("[A-Za-z]+", plain.label.upper())
        letter = next(
            filter(None, map(stokes_of, words)), "P" * bool({"P", "PP", "POL"} & {*words})
        )
        pair = 2 * letter or None
    return NoiseColumn(column, kind, pair)


def _noise_columns(tables: Sequence[MapTable]) -> list[NoiseColumn]:
    return [_noise_column((t, index)) for t in tables for index in range(len(t.header.columns))]


def holds_only_weights(tables: Sequence[MapTable]) -> bool:
    return all(c.kind or stokes_pair(c.label) for c in _noise_columns(tables))


def weight_columns(
    tables: Sequence[MapTable], stokes: str, given: Mapping[str, int | str] | None
) -> list[NoiseColumn]:
    """The weights of "T" or "QU": one column for each letter, or one for both."""
    origin, path = tables[0].header.origin, tables[0].path
    if given:
        names = [given[s] for s in stokes if s in given] or [*given.values()][:1]
        found = [_noise_column(named_column(tables, name)) for name in dict.fromkeys(names)]
    else:
        every = _noise_columns(tables)
        found = [c for c in every if c.kind or stokes_pair(c.label)] or every
    of_file = weight_kind(path.name.removesuffix(".gz").removesuffix(".fits")) if path else None
    found = [c if c.kind else replace(c, kind=of_file) for c in found]
    if not given:
        found = _best(found, stokes, tables)
    for c in found:
        if not (c.kind or stokes_pair(c.label)) and parse_unit(c.unit):
            raise InputError(
                f"{origin}: {c.label} is in {c.unit}, as a sky is, and is not named as hits, a "
                f"variance, its inverse or an rms; {contents(tables)}"
            )
    if len({c.power for c in found}) > 1:
        raise InputError(f"{origin}: {found[0].label} and {found[1].label} differ in kind")
    return found


def _best(
    found: Sequence[NoiseColumn], stokes: str, tables: Sequence[MapTable]
) -> list[NoiseColumn]:
    """Each Stokes parameter's own weights, else shared ones, else those of the other field."""
    own, other = (["TT"], ["QQ"]) if stokes == "T" else (["QQ", "UU"], ["TT"])
    shared: list[Sequence[str | None]] = [[None], ["PP"]] if stokes == "T" else [["PP"], [None]]
    unnamed_matrix = any(
        c.pair == "TQ" and not (c.kind or stokes_pair(c.label)) for c in found
    )  # which could be a covariance or its inverse
    for pairs in () if unnamed_matrix else (own, *shared, other):
        for kind in POWERS:
            fitting = [c for c in found if (c.kind or "inverse variance") == kind]
            each = [[c for c in fitting if c.pair == pair] for pair in pairs]
            if all(len(columns) == 1 for columns in each):
                return [columns[0] for columns in each]
            if all(each):
                raise InputError(
                    f"{tables[0].header.origin}: several columns or extensions could be the "
                    f"weights; {contents(tables)}; {_CHOOSE}"
                )
    raise InputError(
        f"{tables[0].header.origin}: no weights of {' and '.join(stokes)} are found by name or "
        f"unit; {contents(tables)}; {_CHOOSE}"
    )


def is_weighted(table: MapTable) -> bool:
    """Whether its maps are the sky times its weights, as a map-maker accumulates them."""
    return table.header.cards.get("WEIGHTED", "").upper() in ("TRUE", "T", "1", "YES")


def unweighted(chosen: Mapping[str, Column], tables: Sequence[MapTable]) -> list[Column]:
    """The sky of some weighted columns, by T, Q or U. `tables` are all those of their file."""
    table = next(iter(chosen.values()))[0]
    if any(map(stokes_pair, column_labels(table))):
        tables = [table]
    held: dict[str, list[Column]] = {}
    for c in _noise_columns(tables):
        if c.kind in (None, "inverse variance"):
            is_weight = c.kind or stokes_pair(c.label)
            name = (c.pair or "TT") if is_weight else stokes_of(c.label)
            held.setdefault(name or "", []).append(c.column)
    held |= {stokes: [column] for stokes, column in chosen.items()}
    stokes = "TQU" if held.keys() & {"TQ", "TU"} else "T" if "T" in chosen else "QU"
    pairs = ["".join(pair) for pair in combinations_with_replacement(stokes, 2)]
    needed = [*stokes, *(pair for pair in pairs if pair in held or (stokes, pair) != ("QU", "QU"))]
    if lacking := [name for name in needed if len(held.get(name, ())) != 1]:
        raise InputError(
            f"{table.header.origin}: WEIGHTED says that it holds the sky times its weights, and "
            f"undoing that needs one each of {', '.join(lacking)} in the same file; "
            f"{contents(tables)}. If the map is not weighted, correct the card"
        )
    sky = _Unweighted(table, stokes, {name: held[name][0] for name in needed})
    return [(sky, stokes.index(letter)) for letter in chosen]


class _Unweighted(SequentialTable):
    """The m that solves W m = (the stored maps) in each pixel. It is missing if W is singular."""

    def __init__(self, like: MapTable, stokes: str, inputs: Mapping[str, Column]) -> None:
        units = [table.header.units[index] for table, index in map(inputs.__getitem__, stokes)]
        super().__init__(replace(like.header, columns=[*stokes], units=units), like.path)
        self.header.zero_is_missing = False  # the weights say what is missing
        self.stokes, self.inputs = stokes, inputs
        self.tables = [*dict.fromkeys(table for table, _ in inputs.values())]
        if len({(t.header.pixelization, t.header.ordering) for t in self.tables}) > 1:
            raise InputError(f"{like.header.origin}: its weights and maps differ in their pixels")
        self.overhead = sum(table.overhead for table in self.tables) + 1000 * _SOLVED_AT_ONCE

    def identity(self) -> object:
        return super().identity(), [(t.header.name, index) for t, index in self.inputs.values()]

    def batches(
        self, columns: Sequence[int], scales: Sequence[float], size: int
    ) -> Iterator[Batch]:
        names = [[n for n, (own, _) in self.inputs.items() if own is t] for t in self.tables]
        streams = [
            table.batches([self.inputs[name][1] for name in own], [1.0] * len(own), size)
            for table, own in zip(self.tables, names, strict=True)
        ]
        order = [name for own in names for name in own]
        for parts in zip(*streams, strict=True):
            where, first = parts[0]
            if any(
                not np.array_equal(w, where) or v.shape[1:] != first.shape[1:] for w, v in parts
            ):
                raise InputError(
                    f"{self.header.origin}: its weights and maps are stored in different ways; "
                    "rewrite them alike"
                )
            values = np.concatenate([v for _, v in parts])
            out = np.empty((len(columns), values.shape[1]), np.float32)
            for start, stop in spans(values.shape[1], _SOLVED_AT_ONCE):
                sky = self._solved(dict(zip(order, values[:, start:stop], strict=True)))
                out[:, start:stop] = sky[list(columns)] * np.array(scales)[:, None]
            yield where, out

    def _solved(self, values: Mapping[str, Array]) -> Array:
        weighted = np.array([values[letter] for letter in self.stokes], float).T
        matrix = np.zeros((*weighted.shape, len(self.stokes)))
        for name in values.keys() - {*self.stokes}:
            i, j = map(self.stokes.index, name)
            matrix[:, i, j] = matrix[:, j, i] = values[name]
        sky = np.full(weighted.shape, np.nan)
        with np.errstate(all="ignore"):
            root = np.sqrt(np.einsum("pii->pi", matrix))
            matrix /= root[:, :, None] * root[:, None]
            good = np.linalg.det(np.nan_to_num(matrix, posinf=0, neginf=0)) > _LEAST_DETERMINANT
            good &= np.isfinite(matrix).all(axis=(1, 2))
            sky[good] = np.linalg.solve(matrix[good], (weighted / root)[good, :, None])[..., 0]
            return np.asarray((sky / root).T)
