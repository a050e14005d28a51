"""Drafts a run file from the headers and names of some files."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..core.errors import Findings, InputError
from ..io.file_names import (
    HFI_TOP_HATS,
    NameHints,
    is_mask_name,
    is_smoothed_name,
    name_hints,
    part_in_name,
    stokes_in_name,
)
from ..io.files import check_new, check_output, replacing, writing
from ..io.maps.columns import Column, column_labels, held_stokes, is_single_map, lone_column
from ..io.maps.labels import canonical, is_blank, stokes_of
from ..io.maps.opening import MapOpener, column_unit
from ..io.maps.storage import MapTable, TableHeader
from ..io.maps.weights import holds_only_weights
from ..io.units import EXAMPLES, parse_unit
from .grouping import WEIGHTS, ChannelFiles, grouped
from .inspection import holds_mask
from .pairing import BandTable, band_tables, best_tables, files_beside
from .simulation_files import Series, find_simulations, is_simulation_name

_GHZ_PER = {"ghz": 1.0, "mhz": 1e-3, "hz": 1e-9}
_PREAMBLE = """\
# A run file for `needlet-pilc clean`. Paths start from this file's folder.
# TODO marks what could not be learnt, and CHECK what was guessed.
"""
_SETTINGS = """\
domain = "needlet"  # or "harmonic", "pixel"
adaptive = true  # lowers the error; false gives a plain needlet ILC
output = {output}
# fits = "cmb.fits"  # a copy that healpy reads
# fwhm = 60  # the result's beam in arcmin; default: the widest channel's
# nside = 512  # default: the finest channel's
# memory = "4GB"  # default: most of what is free
"""


@dataclass
class _Channel:
    """A channel's files, by Stokes parameter if it has several, and the columns in them."""

    files: dict[str, Path]
    held: dict[str, list[Column]]
    tables: Sequence[MapTable]
    hints: NameHints = field(init=False)
    parts: ChannelFiles | None = None

    def __post_init__(self) -> None:
        self.hints = name_hints(self.path.name)

    @property
    def path(self) -> Path:
        return next(iter(self.files.values()))

    @property
    def columns(self) -> list[Column]:
        return [c for columns in self.held.values() for c in columns] or [(self.tables[0], 0)]

    @property
    def header(self) -> TableHeader:
        return self.columns[0][0].header

    @property
    def ghz(self) -> float | None:
        return _header_frequency(self.header) or self.hints.ghz


def write_draft(paths: Sequence[Path], run_file: Path, *, force: bool) -> list[str]:
    """Write the run file, and return its lines that the user must look at."""
    check_output(run_file, paths)
    if not force:
        check_new(run_file)
    text = draft_run(paths, run_file)
    with replacing([run_file]) as (draft,), writing(run_file):
        draft.write_text(text, encoding="utf-8")
    lines = enumerate(text.split("\n"), 1)
    return [f"line {n}: {line}" for n, line in lines if re.search("# (TODO|CHECK):", line)]


def draft_run(paths: Sequence[Path], run_file: Path) -> str:
    if len(data := [path for path in paths if not is_simulation_name(path.name)]) > 2 and any(
        part_in_name(path.name).kind == "map" and not is_mask_name(path.name) for path in data
    ):
        paths = data
    findings, tables, given_tables = Findings(), {}, dict[Path, list[BandTable]]()
    for path in dict.fromkeys(paths):
        with findings.checking():
            if re.search("[\ud800-\udfff]", str(path)):
                raise InputError(f"{str(path)!a}: a run file cannot hold a name that is not UTF-8")
            try:
                tables[path] = MapOpener(findings).tables(path)
            except InputError:
                if not (found := band_tables(path)):
                    raise
                given_tables[path] = found
    findings.raise_problems()
    masks = [p for p in tables if is_mask_name(p.name) and holds_mask(tables[p][0])]
    # Weights that are not named ivar cannot be grouped by name, and are no channel either.
    weights = [
        path
        for path in tables
        if part_in_name(path.name).kind not in WEIGHTS and holds_only_weights(tables[path])
    ]
    groups, strays = grouped([path for path in tables if path not in masks + weights])
    channels = _channels({group.first: tables[group.first] for group in groups})
    _attach(groups, channels)
    if not channels:
        raise InputError("the files are all masks or tables, and a run needs frequency maps")
    channels.sort(key=lambda channel: channel.ghz or float("inf"))
    shared = _share_weights(channels, [*strays, *weights])
    methods, folder = _methods(channels), run_file.parent
    names = [methods[stokes] for stokes in sorted(methods, reverse=True)]
    few = "  # TODO: an ILC needs at least two channels" if len(channels) < 2 else ""
    lines = [_PREAMBLE, f"method = {json.dumps(names if len(names) > 1 else names[0])}{few}"]
    output = _quoted(f"{run_file.stem}-cmb.h5")
    lines += [_SETTINGS.format(output=output).rstrip(), *_mask_lines(masks, tables, folder)]
    if (
        len({(c.header.pixelization.sky_fraction, c.header.pixelization.extent) for c in channels})
        > 1
    ):
        note = "CHECK: the channels cover different skies; this cleans all that any of them sees"
        lines.append(f'# footprints = "each"  # {note}')
    beside = [path for path in files_beside(tables) if path not in paths]
    curves = [t for found in (*given_tables.values(), *map(band_tables, beside)) for t in found]
    strays += weights + [
        path
        for path, found in given_tables.items()
        if not any(table.suits(c.path.name, c.ghz) for table in found for c in channels)
    ]
    lines += [
        f"# CHECK: {_path_text(path, folder)} belongs to none of the maps"
        for path in strays
        if path != shared
    ]
    top, simulated = _simulation_lines(channels, folder)
    lines += top
    given = [channel.hints.name for channel in channels]
    for channel, own in zip(channels, simulated, strict=True):
        block = _channel_lines(channel, folder, named=given.count(channel.hints.name) == 1)
        block += _table_lines(channel, curves, folder) + own
        if channel.ghz and (count := [other.ghz for other in channels].count(channel.ghz)) > 1:
            block.append(f"# CHECK: {count} files are at this frequency; keep only full maps")
        if channel.held and not channel.held.keys() & methods.keys():
            why = "CHECK: left out, as no other channel holds what this one does"
            block = [f"# {line}" for line in [why, *block]]
        lines += ["", *block]
    return "\n".join(lines) + "\n"


def _channels(tables: dict[Path, Sequence[MapTable]]) -> list[_Channel]:
    """Files of one map each, whose names differ only in Q, U and I, make one channel."""
    groups: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    for path, found in tables.items():
        for stokes, rest in stokes_in_name(path.name) if is_single_map(found) else ():
            if stokes_of(column_labels(found[0])[0]) in (None, "T", stokes):
                groups[path.parent, rest][stokes] = path
    channels, left = [], dict(tables)
    for group in groups.values():
        if group.keys() >= {"Q", "U"} and left.keys() >= set(group.values()):
            files = {stokes: group[stokes] for stokes in "TQU" if stokes in group}
            held = {
                stokes: [lone_column(left.pop(files[s]), s) for s in stokes]
                for stokes in ("T", "QU")
                if stokes[0] in files
            }
            channels.append(_Channel(files, held, tables[files["Q"]]))
    return channels + [_Channel({"": p}, held_stokes(found), found) for p, found in left.items()]


def _attach(groups: Sequence[ChannelFiles], channels: list[_Channel]) -> None:
    """Give each channel its splits and inverse variances, as far as a run could use them."""
    by_first = {group.first: group for group in groups}
    for channel in channels:
        channel.parts = by_first[channel.path]
        if len(channel.files) > 1:  # Q and U apart: each file stands for itself
            others = [path for own in channel.files.values() for path in by_first[own].splits]
            channel.parts = ChannelFiles(
                channel.path, unused=[p for p in others if p not in channel.files.values()]
            )
    parts = [channel.parts for channel in channels if channel.parts]
    if all(own.splits for own in parts) or any(own.ivar or len(own.splits) > 2 for own in parts):
        return
    for own in parts:
        if own.file:
            own.unused, own.splits = own.unused + own.splits, []


def _share_weights(channels: Sequence[_Channel], strays: Sequence[Path]) -> Path | None:
    """A file such as hits.fits, given or beside the maps, serves channels without their own."""
    beside = (p for folder in {c.path.parent for c in channels} for p in sorted(folder.glob("*")))
    found = [
        p for p in strays if part_in_name(p.name).kind in WEIGHTS and not name_hints(p.name).ghz
    ]
    found = found or [
        p for p in beside if part_in_name(p.name) in [("", None, kind) for kind in WEIGHTS]
    ]
    if len(found) != 1:
        return None
    try:
        grid = MapOpener(Findings()).tables(found[0])[0].header.pixelization
    except InputError:
        return None
    lacking = [
        c.parts for c in channels if c.parts and not c.parts.ivar and c.header.pixelization == grid
    ]
    for parts in lacking:
        parts.ivar = found
    return found[0] if lacking else None


def _simulation_lines(
    channels: Sequence[_Channel], folder: Path
) -> tuple[list[str], list[list[str]]]:
    """The lines of the run, and those of each channel."""
    parts = [channel.parts or ChannelFiles(channel.path) for channel in channels]
    files = [[*filter(None, [own.file]), *own.splits] for own in parts]
    found = find_simulations(files, [len(own.splits) for own in parts])

    def listed(key: str, series: Sequence[Series]) -> list[str]:
        paths = (f"    {_path_text(own.path, folder)}," for own in series)
        return [f"{key} = [  # CHECK: found by their names", *paths, "]"] * bool(series)

    note = "may be simulations; see `simulated_signal`, `simulated_noise` and `truth`"
    top = [f"# TODO: {_path_text(own.path, folder)} {note}" for own in found.doubtful[:4]]
    used = [
        own for each in (found.truth, *found.signal.values(), *found.noise.values()) for own in each
    ]
    table = listed("truth", found.truth)
    if len({own.numbers for own in used}) > 1:
        whole = sorted(frozenset.intersection(*(own.numbers for own in used)))
        table.append(f"numbers = {whole}  # CHECK: the others lack some of their files")
    each = [
        listed("simulated_signal", found.signal.get(k, []))
        + listed("simulated_noise", found.noise.get(k, []))
        for k in range(len(channels))
    ]
    return top + ["", "[simulations]", *table] * bool(table), each


def _file_lines(channel: _Channel, where: str, facts: str, folder: Path) -> list[str]:
    parts = channel.parts or ChannelFiles(channel.path)
    lines = [f"file = {where}  # {facts}" if parts.file else f"# {facts}"]
    for key, paths in (("splits", parts.splits), ("ivar", parts.ivar)):
        if paths:
            listed = (f"    {_path_text(path, folder)}," for path in paths)
            lines += [f"{key} = [  # CHECK: grouped by their names", *listed, "]"]
    return lines + [f"# CHECK: {_path_text(path, folder)} is not used" for path in parts.unused]


def _methods(channels: Sequence[_Channel]) -> dict[str, str]:
    """Polarization where there is any, and temperature too if some channels have nothing else."""
    able = {s: [c for c in channels if s in c.held or not c.held] for s in ("T", "QU")}
    if len(able["QU"]) == len(channels) or len(able["T"]) < 2 <= len(able["QU"]):
        return {"QU": "pilc"}
    return {"T": "ilc", "QU": "pilc"} if len(able["QU"]) >= 2 else {"T": "ilc"}


def _mask_lines(
    masks: Sequence[Path], tables: dict[Path, Sequence[MapTable]], folder: Path
) -> list[str]:
    lines: list[str] = []
    for path in masks:
        where, columns = _path_text(path, folder), tables[path][0].header.columns
        line = f"mask = {where}  # CHECK: taken for a mask by its name and values"
        if len(columns) > 1:
            line = f"mask = {{file = {where}, column = {_quoted(columns[0])}}}"
            line += f"  # CHECK: choose from {_plain(', '.join(columns))}"
        lines.append(f"# {line}" if lines else line)
    return lines or ['# mask = "mask.fits"  # pixels at 0 do not inform the weights']


def _channel_lines(channel: _Channel, folder: Path, *, named: bool) -> list[str]:
    header, hints = channel.header, channel.hints
    files = [f"{s.lower()} = {_path_text(path, folder)}" for s, path in channel.files.items()]
    where = f"{{{', '.join(files)}}}" if len(files) > 1 else _path_text(channel.path, folder)
    holds = ", ".join("".join(channel.held)) or "no Stokes parameter by name"
    lines = ["[[channel]]", *_file_lines(channel, where, f"{header.pixelization}; {holds}", folder)]
    if named and hints.name:
        lines.append(f"name = {_quoted(hints.name)}")
    if not channel.held:
        choices = _plain(", ".join(header.columns))
        lines.append(f'# columns = ["", ""]  # TODO: those of Q and U, among {choices}')
    elif len(files) == 1 and is_single_map(channel.tables):
        named_as = {stokes for stokes, _ in stokes_in_name(channel.path.name)}
        if named_as & {"Q", "U"}:
            lines.append("# CHECK: read as T; for Q or U, write file = {q = ..., u = ...}")
    if ghz := _header_frequency(header):
        lines.append(f"frequency = {ghz:.10g}  # GHz, from the header")
    elif hints.ghz:
        lines.append(f"frequency = {hints.ghz:.10g}  # CHECK: GHz, from the file's name")
    else:
        lines.append("# frequency =  # TODO: GHz; needed for a unit other than CMB kelvin")
    return [*lines, *_unit_lines(channel), *_label_lines(channel)]


def _table_lines(channel: _Channel, curves: Sequence[BandTable], folder: Path) -> list[str]:
    """The channel's beam and bandpass: tables if any suit it, and else what its name suggests."""
    name, lines = channel.path.name, {"beam": [_beam_line(channel)], "bandpass": []}
    edges = HFI_TOP_HATS.get(channel.hints.ghz or 0)
    if edges and (channel.hints.name or "").startswith("planck"):
        note = "a top-hat with Planck's MJy/sr per K_CMB; the band itself is in HFI's RIMO file"
        lines["bandpass"] = [f"bandpass = {edges}  # CHECK: {note}"]
    smoothed = is_smoothed_name(name) or "FWHMUNIT" in channel.header.cards
    for key in ["bandpass"] if smoothed else ["beam", "bandpass"]:
        found = []
        for table in best_tables(curves, key, name, channel.ghz):
            assert isinstance(table.curve.file, Path)
            where, extension = _path_text(table.curve.file, folder), table.curve.extension
            if extension is not None:
                where = f"{{file = {where}, extension = {_quoted(str(extension))}}}"
            found.append(f"{key} = {where}")
        if len(found) == 1:
            lines[key] = [f"{found[0]}  # CHECK: paired with the map by their names"]
        else:
            lines[key] += [f"# {line}  # TODO: choose one of these {key} tables" for line in found]
    return lines["beam"] + lines["bandpass"]


def _beam_line(channel: _Channel) -> str:
    card = channel.header.cards.get("FWHM", "")
    if channel.header.cards.get("FWHMUNIT") == "arcmin" and re.fullmatch(r"\d+(\.\d+)?", card):
        return f"fwhm = {card}  # arcmin, from the header"
    if channel.hints.fwhm is not None:
        note = "arcmin, from the file's name; wrong if you smoothed the map"
        return f"fwhm = {channel.hints.fwhm:g}  # CHECK: {note}"
    # The card's unit is not standard: arcmin, degrees and radians all occur.
    says = f" (the header's FWHM is {_plain(card)})" if card else ""
    return f"# fwhm =  # TODO: arcmin{says}, or `beam`; leave out everywhere if the maps share one"


def _unit_lines(channel: _Channel) -> list[str]:
    texts = [column_unit(column) for column in channel.columns]
    units = [parse_unit(text or "") for text in texts]
    if all(unit and unit.kind != "bare" for unit in units):
        return [f"# The header gives the unit as {_plain(texts[-1] or '')}."]
    says = f"the header says '{_plain(texts[-1])}'" if texts[-1] else "the header gives none"
    usual = parse_unit(channel.hints.unit or "")
    pairs = zip(texts, units, strict=True)
    if usual and all(text is None or (unit and unit.agrees_with(usual)) for text, unit in pairs):
        return [f'unit = "{channel.hints.unit}"  # CHECK: usual for this survey; {says}']
    return [f'# unit = ""  # TODO: {says}; one of {EXAMPLES}']


def _label_lines(channel: _Channel) -> list[str]:
    header, lines = channel.columns[-1][0].header, []
    # What a run assumes where the file is silent. Only bare arrays have no name.
    silent = {
        "ordering": "TODO: the header gives none" if header.name else "CHECK: taken to be RING",
        "frame": "CHECK: the header gives none; only needed if the frames differ",
        "convention": "CHECK: the header gives none, so COSMO is assumed",
    }
    choices = {"ordering": "RING", "frame": "galactic", "convention": "COSMO"}
    for kind in [*choices][: 3 if "QU" in channel.held or not channel.held else 2]:
        text, note = getattr(header, kind), silent[kind]
        if not is_blank(text):
            try:
                canonical(kind, text)
                continue
            except InputError:
                note = f"TODO: the header's '{_plain(text)}' is not understood"
        lines.append(f'# {kind} = "{choices[kind]}"  # {note}')
    return lines


def _header_frequency(header: TableHeader) -> float | None:
    """Only with its unit: a bare number could be in GHz, MHz or Hz."""
    for key in ("FREQ", "FREQUENCY", "FREQUENC", "BNDCTR", "REF_FREQ"):
        text = header.cards.get(key, "") + header.cards.get("UNITFREQ", "")
        if match := re.match(r"(\d+\.?\d*(?:e[+-]?\d+)?) *([gm]?hz)", text.lower()):
            return float(match[1]) * _GHZ_PER[match[2]]
    band = re.fullmatch(r"f(\d{3})", header.cards.get("FREQ", ""))  # as ACT writes it
    return float(band[1]) if band else None


def _path_text(path: Path, folder: Path) -> str:
    """Relative if the file is near, so that the two can move together."""
    # `..` starts from where a linked folder really is.
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    if relative.startswith("~"):
        relative = f"./{relative}"
    return _quoted(str(path) if relative.startswith("../../") else relative)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _plain(text: str) -> str:
    """Text from a header, made safe for a comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)
