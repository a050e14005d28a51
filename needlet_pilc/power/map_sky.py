"""Any map file or array as a sky whose spectra can be measured."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.streams import Array, Computed, Source, Stacked
from ..core.workspace import Workspace
from ..engine.fits_copy import read_copied_beam, read_copied_depth
from ..engine.job.channels import gaussian_log_beam, open_beam, open_passband
from ..engine.job.scalar_maps import open_scalar
from ..engine.settings.description import Arcmin, Bandpass, Beam, Columns, Ghz, MapOrPath
from ..engine.settings.values import (
    Convention,
    Count,
    Frame,
    MapLocation,
    Ordering,
    Table,
    UnitName,
)
from ..engine.stages.prepare.depth import Depth
from ..engine.stages.prepare.unpacking import ring_ordered
from ..ilc.passband import Passband
from ..io.files import file_format
from ..io.maps.columns import AbsentStokesError, held_stokes
from ..io.maps.opening import MapOpener, Stated, StoredMap, column_unit
from ..io.maps.writers import UNSEEN
from ..io.results import is_result
from ..io.units import parse_unit
from ..sphere.frames import frames_differ
from .sky import (
    MeasurableSky,
    intact_under_taper,
    mixed_layers,
    parts_of,
    taper_name,
    unmasked,
    without_tapers,
)

_MICROKELVIN, _NO_UNIT = "uK_CMB", "(unknown unit)"


class MapDescription(Table):
    """A map and what the user says of it. Most keys are those of a channel."""

    file: MapLocation
    fwhm: Arcmin | None = None
    beam: Beam | None = None
    pixel_window: bool | None = None
    unit: UnitName | None = None
    frequency: Ghz | None = None
    bandpass: Bandpass | None = None
    ordering: Ordering | None = None
    frame: Frame | None = None
    convention: Convention | None = None
    extension: Count | str | None = None
    columns: Columns | None = None
    zero_is_missing: bool | None = None
    band_limit: Annotated[Count, Field(ge=2)] | None = None
    taper: MapOrPath | None = None
    wcs: Any = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.fwhm is not None and self.beam is not None:
            raise ValueError("give `fwhm` or `beam`, not both")
        if self.wcs is not None and not hasattr(self.wcs, "celestial"):
            raise ValueError("`wcs` must be an astropy WCS, such as `Result.wcs`")
        return self


class _Image(np.ndarray[Any, Any]):
    """An array that carries a WCS, as pixell's do."""

    wcs: Any


class MapSky(MeasurableSky):
    """A map that is not a result. The header of a result's FITS copy says what the result would."""

    def __init__(self, given: MapDescription, findings: Findings) -> None:
        self._given, self._opener = given, MapOpener(findings, "the caller")
        places = given.file.values() if isinstance(given.file, dict) else [given.file]
        paths = [place for place in places if isinstance(place, Path)]
        self.path = paths[0] if paths else None
        self.name = " and ".join(dict.fromkeys(map(str, paths))) or "the array"
        if results := [path for path in paths if is_result(path)]:
            raise InputError(f"{results[0]}: is a result, which describes itself; give it alone")
        self._passband = self._open_passband(findings)
        self._copied = self._copied_extensions()
        extension = "MAP" if self._copied and given.extension is None else given.extension
        self._stored = {"map": self._open_maps(extension)}
        first, *others = maps = [*self._stored["map"].values()]
        if any(
            m.pixelization != first.pixelization or frames_differ(m.frame, first.frame)
            for m in others
        ):
            raise InputError(f"{self.name}: T differs from Q and U in its grid or its frame")
        self.pixelization = first.pixelization
        self.frame = next((m.frame for m in maps if m.frame), None)
        self.fields = "".join(self._stored["map"]).replace("QU", "EB")
        header = first.columns[0][0].header
        self._cards = header.cards
        self.has_noise = "NOISE" in self._copied and header.name == "MAP"
        if self.has_noise:
            self._stored["noise"] = self._open_maps("NOISE")
        self._stored["taper"] = self._open_tapers()
        self.unit = self._find_unit(findings)
        stated = given.pixel_window
        self.has_pixel_window = self._own_card("PIXWIN") != "False" if stated is None else stated
        self.lowest = int(self._number("LOWEST") or 0)
        self.lmax, self._band_limit = self._limits()
        self._beam, self._states_beam = self._find_beam(findings)
        self.lmax = self._beam.shape[1] - 1
        self._ordered: dict[str, dict[str, Source]] = {}

    @property
    def files(self) -> dict[Path, Any]:
        """The files that it reads, each with its identity when it was opened."""
        return self._opener.seen

    @property
    def overhead(self) -> int:
        """The memory that reading takes beyond the values."""
        return max(m.overhead for maps in self._stored.values() for m in maps.values())

    @property
    def band_limit(self) -> int:
        return self._band_limit

    @property
    def intact_lmax(self) -> int:
        if not self._stored["taper"]:
            return self.lmax
        return intact_under_taper(self.lmax, self._number("TAPERDEG"))

    def depth(self, stokes: str) -> Depth | None:
        is_ours = self._copied and self._cards.get("EXTNAME") in ("MAP", "NOISE")
        return read_copied_depth(self._given.file, stokes) if is_ours else None

    def is_same_map(self, other: MeasurableSky) -> bool:
        if not isinstance(other, MapSky) or other.pixelization != self.pixelization:
            return False
        mine, theirs = ([m.places() for m in sky._stored["map"].values()] for sky in (self, other))
        same = self._given.file is other._given.file or mine == theirs
        return same and np.array_equal(self._beam, other._beam)

    def channel_frames(self, fields: str) -> list[str | None]:  # noqa: ARG002 - one for all
        return [self._own_card("CHANSYS") or self.frame]

    def beam(self, fields: str) -> Array:
        return self._beam[[self.fields.index(field) for field in fields]]

    def unpack(self, fields: str, name: str, workspace: Workspace) -> None:
        """Give random access in RING order. This must come before `untapered`."""
        for kind, maps in self._stored.items():
            self._ordered[kind] = {
                part: ring_ordered(stored, f"{name}-{kind}-{part}", workspace).values
                for part, stored in maps.items()
                if part in parts_of(fields)
            }

    def untapered(self, fields: str, dataset: str = "map") -> Source:
        stored = Stacked([self._ordered[dataset][part] for part in parts_of(fields)])

        def read(start: int, stop: int) -> Array:
            values = stored.read(start, stop)
            return np.where(np.isfinite(values), values, np.nan)

        return without_tapers(Computed(len(fields), stored.length, read), self._ordered["taper"])

    def caveats(self, fields: str, *, masked: bool) -> list[Caution]:  # noqa: ARG002 - as above
        found = [mixed_layers(self.name)] * ("CHANNEL_COUNT" in self._copied and not masked)
        found += [unmasked(self.name)] * (self._own_card("MASKED") == "True" and not masked)
        if self._may_be_tapered():
            found.append(
                Caution(
                    "untapered",
                    f"{self.name}: covers part of the sky. If it is the map of a result, its edge "
                    "is tapered, which lowers these spectra; give `taper=result.taper()`, or the "
                    "result",
                )
            )
        if not self._states_beam:
            found.append(
                Caution(
                    "unknown_beam",
                    f"{self.name}: its beam is not known, so none is removed; give `fwhm` in "
                    "arcmin or `beam`, or `fwhm` = 0 if it has none",
                )
            )
        return found

    def _may_be_tapered(self) -> bool:
        """A result's map has UNSEEN beyond its taper, and no other trace of it."""
        values = self._given.file
        if not isinstance(values, np.ndarray) or self._given.taper is not None:
            return False
        sample = values.flat[:: max(values.size // 10_007, 1)]
        return bool(np.mean(sample == UNSEEN) > 0.01)

    def _open_passband(self, findings: Findings) -> Passband | None:
        given = self._given
        if given.bandpass is not None:
            return open_passband(given.bandpass, given.frequency, findings)
        return None if given.frequency is None else Passband.at(given.frequency)

    def _copied_extensions(self) -> list[str]:
        """The names of the maps in a FITS file that this program wrote, and else none."""
        if not isinstance(self._given.file, Path) or file_format(self._given.file) != "fits":
            return []
        headers = [table.header for table in self._opener.tables(self._given.file)]
        ours = headers[0].name == "MAP" and {"METHOD", "DOMAIN"} <= headers[0].cards.keys()
        return [header.name for header in headers] if ours else []

    def _open_maps(self, extension: int | str | None) -> dict[str, StoredMap]:
        given = self._given
        keys = {key: getattr(given, key) for key in Stated.__dataclass_fields__}
        stated, where = replace(Stated(**keys), extension=extension), self._with_wcs(given.file)
        maps, absence = {}, list[str]()
        for part in ("T", "QU"):
            if given.columns and part[0] not in given.columns:
                continue
            try:
                maps[part] = self._opener.stokes_map(where, part, stated, self._passband, raw=True)
            except AbsentStokesError as error:
                absence += error.problems
        if not maps:
            raise InputError(absence[-1])
        return maps

    def _with_wcs(self, where: Any) -> Any:
        if isinstance(where, dict):
            return {stokes: self._with_wcs(own) for stokes, own in where.items()}
        if isinstance(where, Path) or hasattr(where, "wcs"):
            return where
        if self._given.wcs is None:
            if where.ndim == 3:
                raise InputError(
                    f"the array: has shape {where.shape}. A HEALPix map has the shape (components, "
                    "pixels), and a CAR map needs its `wcs`, such as `Result.wcs`"
                )
            return where
        filled = np.ma.filled(where.astype(float), np.nan) if np.ma.is_masked(where) else where
        image = np.asarray(filled).view(_Image)
        image.wcs = self._given.wcs
        return image

    def _open_tapers(self) -> dict[str, StoredMap]:
        parts = parts_of(self.fields)
        if (given := self._given.taper) is not None:
            placed = given.model_copy(update={"file": self._with_wcs(given.file)})
            taper = open_scalar(placed, self._opener)
            if taper.pixelization != self.pixelization:
                raise InputError(f"taper: has {taper.pixelization}, and not {self.pixelization}")
            return dict.fromkeys(parts, taper)
        if not self._copied or self._cards.get("EXTNAME") not in ("MAP", "NOISE"):
            return {}
        held = "".join(held_stokes(self._opener.tables(self._given.file, "MAP")))
        return {
            part: self._opener.scalar_map(self._given.file, None, Stated(extension=name))
            for part in parts
            if (name := taper_name(part, held).upper()) in self._copied
        }

    def _find_unit(self, findings: Findings) -> str:
        """uK_CMB if the values could be converted. Otherwise they are measured as they are."""
        units = set()
        for column in (column for m in self._stored["map"].values() for column in m.columns):
            text = self._given.unit or column_unit(column)
            unit = parse_unit(text) if text else None
            converted = unit and (unit.kind == "cmb" or (unit.kind != "bare" and self._passband))
            bare_array = text is None and column[0].path is None
            units.add(_MICROKELVIN if converted or bare_array else text or _NO_UNIT)
        if len(units) > 1:
            raise InputError(
                f"{self.name}: its columns differ in unit ({', '.join(sorted(units))}); "
                "give `unit`, or choose some of them with `columns`"
            )
        (found,) = units
        if found != _MICROKELVIN and not self._copied:
            known = parse_unit(found)
            needed = "`frequency`" if known and known.kind != "bare" else "`unit`"
            says = "states no unit" if found == _NO_UNIT else f"is in '{found}'"
            findings.warn(
                "unconverted",
                f"{self.name}: {says}, and its values are used as they are; give {needed} to have "
                f"the spectra in {_MICROKELVIN}^2",
            )
        return found

    def _limits(self) -> tuple[int, int]:
        """The last multipole that can be measured, and the last that holds any power."""
        most = 3 * self.nside - 1
        band_limit = min(most, int(self._given.band_limit or self._number("LMAX") or most))
        if self._given.band_limit is None and self._own_card("DIRECT") == "True":
            band_limit = most
        ends = [self._number(key) for key in ("RUNLMAX", "LWHOLE")]
        return int(min([band_limit, *filter(None, ends)])), band_limit

    def _find_beam(self, findings: Findings) -> tuple[Array, bool]:
        """Also whether anything stated it. A table may end before `lmax`."""
        given, fwhm = self._given, self._given.fwhm
        rows = ["TEB".index(field) for field in self.fields]
        if given.beam is not None:
            return open_beam(given.beam, findings)[rows, : self.lmax + 1], True
        if fwhm is None and self._own_card("BEAMEXT"):
            table = read_copied_beam(given.file)
            if table is None:
                raise InputError(f"{self.name}: has lost its BEAM extension; give `beam` or `fwhm`")
            held = {1: "T", 2: "EB"}.get(len(table), "TEB")
            return table[[held.index(field) for field in self.fields], : self.lmax + 1], True
        # Other programs write a FWHM in degrees or radians without saying so.
        in_header = (
            self._number("FWHM", ours=False) if self._cards.get("FWHMUNIT") == "arcmin" else None
        )
        if None not in (fwhm, in_header) and fwhm != in_header:
            findings.warn(
                "fwhm_overridden",
                f"{self.name}: the header gives the FWHM as {in_header:g} arcmin and the caller "
                f"as {fwhm:g}, which overrides it",
            )
        fwhm = in_header if fwhm is None else fwhm
        logs = [gaussian_log_beam(fwhm or 0.0, part, self.lmax) for part in parts_of(self.fields)]
        return np.exp(np.concatenate(logs)), fwhm is not None

    def _own_card(self, key: str) -> str | None:
        """In other programs' files, these names may mean anything."""
        return self._cards.get(key) if self._copied else None

    def _number(self, key: str, *, ours: bool = True) -> float | None:
        text = self._own_card(key) if ours else self._cards.get(key)
        if text is None:
            return None
        with suppress(ValueError):
            if 0 <= float(text) < np.inf:
                return float(text)
        raise InputError(f"{self.name}: the header's {key} is '{text}', where a number is needed")
