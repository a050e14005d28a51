"""Says what was understood of a map, mask, beam, bandpass or result."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array
from ..engine.result import Result
from ..ilc.passband import Passband
from ..io.file_names import name_hints, part_in_name
from ..io.files import file_format, is_gzip
from ..io.maps.columns import Column, column_labels, held_stokes
from ..io.maps.labels import canonical, is_blank
from ..io.maps.opening import MapOpener, column_unit
from ..io.maps.storage import MapTable, RowTable, TableHeader
from ..io.maps.weights import holds_only_weights, is_weighted
from ..io.results import is_result, is_study
from ..io.tables.bandpasses import read_bandpass
from ..io.tables.beams import read_beam
from ..io.tables.curves import Curve, list_tables, read_table
from ..io.tables.text import NumberTable
from ..io.units import Unit, parse_unit
from ..sphere.frames import FRAME_NAMES
from ..sphere.pixelization import Car, Healpix, Pixelization

Facts = list[tuple[str, str]]

_BATCH = 1 << 16
_FORMATS = {"fits": "FITS", "hdf5": "HDF5", "npy": "NumPy"}


@dataclass
class _Tally:
    """Sums over a column's known values."""

    count: int = 0
    zeros: int = 0
    ones: int = 0
    total: float = 0.0
    squares: float = 0.0
    low: float = np.inf
    high: float = -np.inf

    def add(self, values: Array) -> None:
        known = values[~np.isnan(values)].astype(np.float64)
        self.count += known.size
        self.zeros += int(np.count_nonzero(known == 0))
        self.ones += int(np.count_nonzero(known == 1))
        self.total += float(known.sum())
        self.squares += float(np.square(known).sum())
        self.low, self.high = known.min(initial=self.low), known.max(initial=self.high)

    @property
    def is_mask(self) -> bool:
        return self.ones > 0 and self.low > -0.05 and self.high < 1.05

    def text(self, grid: Pixelization) -> str:
        pixels, whole = grid.size, "sky" if isinstance(grid, Healpix) else "map"
        if not self.count:
            return "every pixel is missing"
        if self.is_mask:
            kind = "binary" if self.zeros + self.ones == self.count else "apodized"
            return f"{kind}, keeps {100 * self.total / pixels:.1f} % of the {whole}"
        text = f"{self.low:.4g} to {self.high:.4g}, rms {np.sqrt(self.squares / self.count):.4g}"
        for count, state in ((pixels - self.count, "missing"), (self.zeros, "at 0")):
            text += f", {count} {state} ({100 * count / pixels:.3g} %)" if count else ""
        return text


def describe(path: Path, frequency: float | None = None, extension: str | None = None) -> Facts:
    """Reads the values too, in batches. `frequency`, in GHz, serves for units and bandpasses."""
    kind, curve = file_format(path), Curve(path, extension)
    if kind == "empty":
        raise InputError(f"{path}: is empty")
    if is_result(path):
        return _result_facts(Result(path))
    if is_study(path):
        return [("kind", "a Monte Carlo study; `report` shows it")]
    if kind == "other" and path.suffix.lower() == ".toml":
        return [("kind", "settings; `plan` checks a run file")]
    if kind == "other":
        return _curve_facts(curve, frequency)
    try:
        tables = MapOpener(Findings()).tables(path, extension)
    except InputError as not_a_map:
        if not _is_table(path):
            raise
        return _curve_facts(curve, frequency, *not_a_map.problems)
    if kind == "fits" and is_blank(tables[0].header.ordering):
        try:  # a beam that happens to have 12 nside^2 rows
            return _beam_facts(read_beam(curve, Findings()))
        except InputError:
            pass
    return _map_facts(path, tables)


def holds_mask(table: MapTable) -> bool:
    """Whether every column's values run from 0 to 1."""
    return all(tally.is_mask for tally in _tallies(table))


def _map_facts(path: Path, tables: Sequence[MapTable]) -> Facts:
    held, facts, masks = held_stokes(tables), [], []
    roles = {c: s for stokes, found in held.items() for s, c in zip(stokes, found, strict=True)}
    for table in tables:
        header, tallies = table.header, _tallies(table)
        masks += [tally.is_mask for tally in tallies]
        facts += _table_facts(table, polarized="QU" in held)
        for index, (name, tally) in enumerate(zip(column_labels(table), tallies, strict=True)):
            role = None if tally.is_mask else roles.get((table, index))
            read = f"read as {role}; " if role else ""
            facts.append((f"column {index}", f"{name}: {read}{tally.text(header.pixelization)}"))
    stored = _FORMATS[file_format(path)] + (", gzip" if is_gzip(path) else "")
    if all(masks):
        return [("kind", "mask"), ("format", stored), *(f for f in facts if f[0] != "convention")]
    named = part_in_name(path.name).kind
    if named in ("ivar", "hits", "other") or holds_only_weights(tables):
        kind = "inverse variance or other noise weights; give it as a channel's `ivar`"
        kind = "a by-product of map-making, by its name" if named == "other" else kind
        return [("kind", kind), ("format", stored), *(f for f in facts if f[0] != "convention")]
    holds = ", ".join("".join(held)) or "none found by name; give `columns`, or a file for each"
    units = dict.fromkeys(map(_unit_text, roles or [(tables[0], 0)]))
    return [
        ("kind", "map"),
        ("format", stored),
        ("stokes", holds),
        *(("unit", text) for text in units),
        *facts,
    ]


def _tallies(table: MapTable) -> list[_Tally]:
    tallies = [_Tally() for _ in table.header.columns]
    size = max(1024, _BATCH * 16 // max(len(tallies), 16))
    for _, values in table.batches(range(len(tallies)), [1.0] * len(tallies), size):
        for tally, column in zip(tallies, values, strict=True):
            tally.add(column)
    return tallies


def _table_facts(table: MapTable, *, polarized: bool) -> Facts:
    header, number = table.header, table.header.cards.get("EXTENSION")
    name = f"{number} ({header.name})" if number not in (None, header.name) else header.name
    listed = isinstance(table, RowTable) and table.pixel_field is not None
    no_ordering = "not stated; give `ordering`" if header.name else "not stated; taken as RING"
    facts = [
        ("extension", name),
        *_grid_facts(header.pixelization, _label_text(header, "ordering") or no_ordering, listed),
        ("frame", _label_text(header, "frame") or "not stated"),
    ]
    if polarized:
        convention = _label_text(header, "convention") or "not stated; taken as COSMO"
        facts.append(("convention", convention + ("; U changes sign" * (convention == "IAU"))))
    if is_weighted(table):
        facts.append(("weighted", "holds the sky times its weights, by which a run divides it"))
    if header.zero_is_missing:
        facts.append(("zeros", "count as missing in a channel, as in TOAST's and ACT's maps"))
    return [(key, text) for key, text in facts if text]


def _grid_facts(grid: Pixelization, ordering: str, listed: bool) -> Facts:
    if not isinstance(grid, Car):
        return [
            ("nside", f"{grid.nside}{', as a list of pixels' * listed}"),
            ("ordering", ordering),
        ]
    north, south = 90 - np.degrees(grid.extent)
    west, east = np.degrees(grid.longitudes or (0, 0)) % 360
    along = f"{west:.2f} to {east:.2f}" if grid.longitudes else "all the way round"
    poles = {0.0: "on rows (Clenshaw-Curtis)", 0.5: "between rows (Fejer)"}
    return [
        ("grid", f"{grid}, which holds l up to {3 * grid.nside - 1}"),
        ("covers", f"latitudes {south:.2f} to {north:.2f} degrees, and longitudes {along}"),
        ("poles", poles.get(grid.first_row % 1, "neither on rows nor midway between them")),
    ]


def _label_text(header: TableHeader, kind: str) -> str | None:
    text = getattr(header, kind)
    if is_blank(text):
        return None
    try:
        label = canonical(kind, text)
    except InputError:
        return f"'{text}' is not understood; give `{kind}`"
    return FRAME_NAMES[label] if kind == "frame" else label


def _unit_text(column: Column) -> str:
    text = column_unit(column)
    if text is None:
        return "not stated; give `unit`"
    unit = parse_unit(text)
    if unit is None or unit.kind == "bare":
        return f"'{text}' {'may be CMB or RJ' if unit else 'is not understood'}; give `unit`"
    return unit.name + ("" if unit.kind == "cmb" else ", which needs `frequency` or `bandpass`")


def _result_facts(result: Result) -> Facts:
    run, (table,) = result.run, MapOpener(Findings()).tables(result.path)
    facts = [
        ("kind", "result"),
        ("made by", f"needlet-pilc {result.versions['needlet-pilc']}"),
        ("method", f"{' and '.join(run['method'])} in the {run['domain']} domain"),
        ("whitened", "yes" if run["whiten"] else "no"),
        ("adaptive", "yes" if run.get("adaptive") else "no"),
        ("stokes", ", ".join(result.components)),
        ("unit", result.unit),
        *_grid_facts(table.header.pixelization, "RING", listed=False),
        ("frame", FRAME_NAMES.get(run.get("frame", ""), "not stated")),
        ("convention", "COSMO"),
        ("beam", "no stated Gaussian" if result.fwhm is None else f"{result.fwhm:g} arcmin"),
        ("channels", ", ".join(channel["name"] for channel in run["channel"])),
    ]
    for name, tally in zip(result.components, _tallies(table), strict=True):
        facts.append((name, tally.text(table.header.pixelization)))
    return facts + [("warning", message) for message in result.warnings]


def _is_table(path: Path) -> bool:
    """Whether a FITS, HDF5 or .npy file holds tables of numbers."""
    try:
        return bool(list_tables(path) if file_format(path) != "npy" else read_table(Curve(path)))
    except InputError:
        return False


def _curve_facts(curve: Curve, frequency: float | None, *refusals: str) -> Facts:
    """`refusals` say why the file is not something else."""
    assert isinstance(curve.file, Path)
    whole = curve.extension is None and file_format(curve.file) in ("fits", "hdf5")
    if whole and len(tables := list_tables(curve.file)) > 1:
        kind = f"{len(tables)} tables; `beam` and `bandpass` choose one with `extension`"
        return [("kind", kind), *(("table", f"{n}: {_contents(t)}") for n, t in tables.items())]
    table, remarks = read_table(curve), Findings()
    try:
        facts = _beam_facts(read_beam(curve, remarks))
    except InputError as not_a_beam:
        refusals += tuple(f"as a beam: {problem}" for problem in not_a_beam.problems)
        remarks, name = (
            Findings(),
            "" if table.preamble.startswith("BANDPASS_") else curve.file_name,
        )
        try:
            facts = _bandpass_facts(
                read_bandpass(curve, frequency or name_hints(name).ghz, remarks)
            )
        except InputError as not_a_band:
            raise InputError(*refusals, f"as a bandpass: {not_a_band}") from None
    return facts + [("warning", remark) for remark in remarks.warnings]


def _contents(table: NumberTable) -> str:
    names = ", ".join(table.names[:3]) + ", ..." * (len(table.names) > 3)
    return f"{table.values.shape[1]} rows of {names}" if names else "no numbers"


def _bandpass_facts(band: Passband) -> Facts:
    passed = band.ghz[band.transmission >= band.transmission.max() / 2]
    return [
        ("kind", "bandpass"),
        ("range", f"{band.ghz[0]:.4g} to {band.ghz[-1]:.4g} GHz"),
        ("centre", f"{band.shares @ band.ghz:.5g} GHz, weighted by surface brightness"),
        ("half power", f"{passed[0]:.4g} to {passed[-1]:.4g} GHz"),
        ("1 uK_RJ", f"{band.cmb_per_rj:.5g} uK_CMB"),
        (
            "1 MJy/sr",
            f"{Unit('flux', 1e6).to_microkelvin(band):.5g} uK_CMB at {band.nominal:g} GHz",
        ),
    ]


def _beam_facts(beam: Array) -> Facts:
    facts = [("kind", "beam"), ("multipoles", f"0 to {beam.shape[1] - 1}")]
    shared = (beam == beam[0]).all()
    for name, function in zip(["T, E, B"] if shared else "TEB", beam, strict=False):
        usable = 1 + int(np.cumprod(function[2:] > 0).sum())
        # The Gaussian that falls as far by half power, or by the table's end.
        ell = 1 + int(np.cumprod(function[2 : usable + 1] > function[2] / 2).sum())
        fall = max(np.log(function[2] / function[ell]), 0) / max(ell * (ell + 1) - 6, 1)
        fwhm = 60 * np.degrees(np.sqrt(16 * np.log(2) * fall))
        text = f"{function[2]:.4f} at l = 2, FWHM about {fwhm:.3g} arcmin, usable to l = {usable}"
        facts.append((name, text))
    return facts
