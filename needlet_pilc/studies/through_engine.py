"""Simulations that go through the engine, from the user's files or from built-in skies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..core.errors import Findings, InputError
from ..core.progress import Silent
from ..core.streams import Array, Combination, Source, Stacked
from ..core.workspace import Workspace
from ..engine.job.channels import Role, Slot, open_channel
from ..engine.job.job import Job
from ..engine.job.preparation import prepare
from ..engine.replay import Replay
from ..engine.result import Result
from ..engine.runner import execute
from ..engine.settings.description import Run
from ..engine.settings.numbered import check_numbered, numbered
from ..engine.settings.run_file import validated
from ..engine.stages.prepare.unpacking import ring_ordered
from ..ilc.methods import METHODS, Method
from ..io import datasets
from ..io.hdf5 import DiskArray, allocate
from ..io.maps.opening import MapOpener, Stated
from ..io.results import ResultFile
from ..sky.footprint import observed
from ..sky.observing import Observer
from .description import COMPONENT_KEYS
from .records import MapStatistics, Record, case_record

#: Channels as a run takes them.
ChannelTables = list[dict[str, Any]]

_OTHER_MAPS = ("splits", "noise", "fit_file")


def scratch_map(path: Path, values: Source, workspace: Workspace) -> Path:
    """Write a bare RING map for the engine to read."""
    shape = (values.components, values.length, np.float32)
    workspace.copy(values, allocate(path, {"map": shape})["map"])
    return path


def on_scratch(table: Mapping[str, Any], path: Path, frame: str | None) -> dict[str, Any]:
    """The same channel, read from a bare map in uK_CMB."""
    kept = {k: v for k, v in table.items() if k not in ("extension", "columns", *_OTHER_MAPS)}
    labels = {"ordering": "RING", "convention": "COSMO", "frame": frame, "zero_is_missing": False}
    return kept | labels | {"file": path, "unit": "uK_CMB"}


@dataclass(frozen=True)
class UserSimulations:
    """The user's channels, with {sim} or {sim:04d} where the index goes."""

    channels: ChannelTables

    def __post_init__(self) -> None:
        check_numbered(self.channels)

    def named(self, index: int) -> dict[str, ChannelTables]:
        """By part, without touching any file."""
        tables = numbered(self.channels, index)
        own = [{k: v for k, v in t.items() if k not in COMPONENT_KEYS.values()} for t in tables]
        parts = {"total": own}
        for part, key in COMPONENT_KEYS.items():
            if key in tables[0]:
                parts[part] = [
                    {k: v for k, v in kept.items() if k not in _OTHER_MAPS} | {"file": table[key]}
                    for kept, table in zip(own, tables, strict=True)
                ]
        return parts

    def made(self, index: int, folder: Path, workspace: Workspace) -> dict[str, ChannelTables]:
        del folder, workspace
        return self.named(index)


@dataclass(frozen=True)
class BuiltInSimulations:
    """The skies that `simulate` would write."""

    observer: Observer
    fields: Sequence[str]  # "T", "QU" or both
    foregrounds: Sequence[DiskArray]

    def named(self, index: int) -> dict[str, ChannelTables]:
        """The foregrounds stand in for a sky that is not made yet: they have its grid and beams."""
        del index
        return {"total": [self._table(k, sky.path) for k, sky in enumerate(self.foregrounds)]}

    def made(self, index: int, folder: Path, workspace: Workspace) -> dict[str, ChannelTables]:
        observer = self.observer
        parts = {"total": [], "foregrounds": self.named(index)["total"], "noise": []}
        cmb, noise = (
            {s: observer.empty(f"{name}-{s}", s, workspace) for s in self.fields}
            for name in ("cmb", "noise")
        )
        whole_cmb, whole_noise = Stacked([*cmb.values()]), Stacked([*noise.values()])
        for k, foregrounds in enumerate(self.foregrounds):
            for stokes in self.fields:
                if k == 0 or observer.fwhm(k) != observer.fwhm(k - 1):
                    observer.cmb(index, observer.fwhm(k), stokes, cmb[stokes], workspace)
                observer.noise(index, k, stokes, noise[stokes], workspace)
            total = Combination([(1, whole_cmb), (1, foregrounds), (1, whole_noise)])
            for part, sky in (("total", total), ("noise", whole_noise)):
                path = scratch_map(
                    folder / f"{part}-{k}.h5", observed(observer.sky, sky), workspace
                )
                parts[part].append(self._table(k, path))
        return parts

    def _table(self, k: int, path: Path) -> dict[str, Any]:
        detector, fwhm = self.observer.detectors[k], self.observer.fwhm(k)
        own = {"name": detector.name, "frequency": detector.frequency, "fwhm": fwhm}
        return on_scratch(own, path, "G")


_MEAN_WEIGHT_NSIDE = 16


@dataclass(frozen=True)
class Cleaner:
    """Makes the engine's jobs. Relative paths start from the study's `source` file."""

    keys: Mapping[str, Any]  # of every fit, beside the method and the channels
    resources: Mapping[str, Any]
    source: Path | None

    def run(self, tables: ChannelTables, output: Path | None = None, **keys: Any) -> Run:
        given = {**self.resources, **keys, "output": output, "channel": tables}
        return validated(Run, given, self.source)

    def fitting(self, method: str, tables: ChannelTables, output: Path | None = None) -> Job:
        return prepare(self.run(tables, output, method=method, **self.keys))


@dataclass(frozen=True)
class EngineRunner:
    """Fits each method with `clean`, and puts the parts through its weights with `apply`."""

    simulations: UserSimulations | BuiltInSimulations
    cleaner: Cleaner
    methods: Sequence[str]
    fits: Sequence[str]
    fixed: Path | None
    statistics: MapStatistics
    grid: tuple[int, str | None]  # the nside and frame that `statistics` measures
    scratch: Path

    def record(self, index: int, workspace: Workspace) -> Record:
        record: Record = {}
        with TemporaryDirectory(prefix="runner-", dir=self.scratch) as name:
            folder = Path(name)
            parts = self.simulations.made(index, folder, workspace)
            fitted_on = {"real": parts["total"]}
            if "ideal" in self.fits:
                fitted_on["ideal"] = list(self._without_cmb(parts, folder, workspace))
            for method in self.methods:
                for fit in self.fits:
                    workspace.drop_buffer()  # the engine has the whole budget
                    if self.fixed:
                        fitted, replay = Result(self.fixed), Replay(self.fixed, self.scratch)
                    else:
                        job = self.cleaner.fitting(method, fitted_on[fit], folder / "fitted.h5")
                        fitted = execute(self._checked(job), Silent())
                        replay = Replay(fitted.path, folder)
                    results = {
                        part: fitted
                        if (fit, part) == ("real", "total")
                        else replay.execute(
                            self._checked(
                                replay.job(self.cleaner.run(tables, folder / f"{part}.h5"))
                            )
                        )
                        for part, tables in parts.items()
                    }
                    weights = _mean_weights(fitted, METHODS[method])
                    record |= case_record(method, fit, weights, *self._measure(results, workspace))
                    said = [
                        *record.get("warnings", ()),
                        *(w.record for w in results["total"].warnings),
                    ]
                    record["warnings"] = np.array(said, str)
        return record

    def _checked(self, job: Job) -> Job:
        if (job.geometry.nside, job.geometry.frame) != self.grid:
            raise InputError("its maps differ in nside or frame from the other simulations'")
        return job

    def _without_cmb(
        self, parts: Mapping[str, ChannelTables], folder: Path, workspace: Workspace
    ) -> Iterator[dict[str, Any]]:
        """Each channel as its foregrounds plus its noise."""
        opener, stokes = MapOpener(Findings()), self.statistics.stokes
        for k, table in enumerate(parts["total"]):
            skies = []
            for part in ("foregrounds", "noise"):
                (spec,) = self.cleaner.run([parts[part][k]], folder / "unused").channel
                channel = open_channel(spec.name or str(k + 1), spec, [stokes], opener)
                opener.findings.raise_problems()
                skies.append(ring_ordered(channel.maps[stokes][Slot(Role.FILE)], part, workspace))
            frames = {sky.frame for sky in skies} - {None}
            if skies[0].nside != skies[1].nside or len(frames) > 1:
                raise InputError(f"channel {k + 1}: its components differ in nside or frame")
            both = Combination([(1, sky.values) for sky in skies])
            path = scratch_map(folder / f"ideal-{k}.h5", both, workspace)
            yield on_scratch(table, path, next(iter(frames), None))

    def _measure(
        self, results: Mapping[str, Result], workspace: Workspace
    ) -> tuple[dict[str, float], Record]:
        opener = MapOpener(Findings())
        maps: dict[str, Source] = {
            part: opener.stokes_map(result.path, self.statistics.stokes, Stated(), None, raw=True)
            for part, result in results.items()
        }
        if {"foregrounds", "noise"} <= maps.keys():
            maps["residual"] = Combination([(1, maps["foregrounds"]), (1, maps["noise"])])
        self._check_taper(results["total"], opener, workspace)
        variances = {part: self.statistics.variance(sky, workspace) for part, sky in maps.items()}
        return variances, self.statistics.spectra(maps, workspace)

    def _check_taper(self, result: Result, opener: MapOpener, workspace: Workspace) -> None:
        """A taper under the mask would lower what is measured without a sign."""
        is_second = self.statistics.stokes == "T" and len(result.components) > 1
        name = datasets.beside("taper", second=is_second)
        if name not in ResultFile(result.path):
            return
        mask = self.statistics.mask
        taper = opener.scalar_map(result.path, None, Stated(name, ordering="RING"))
        for span in workspace.spans(taper.length, 32):
            kept = np.ones(1, bool) if mask is None else mask.read(*span)[0] > 0
            if (kept & (taper.read(*span)[0] < 0.999)).any():
                raise InputError(
                    "the maps cover part of the sky and are tapered towards its edge, where the "
                    "cleaned map is too faint; give a `mask` that hides the tapered edge"
                )


def _mean_weights(result: Result, method: Method) -> Array:
    """As (regions, bins or bands, sets, channels). A band's are averaged over the sphere."""
    field = method.stokes
    if result.run["domain"] == "needlet":
        bands = range(len(result.windows(field)))
        maps = (result.weight_maps(band, _MEAN_WEIGHT_NSIDE, field) for band in bands)
        weights = np.array([values.mean(-1) for values in maps])
    else:
        weights = result.weights(field=field)
    names, used = [table["name"] for table in result.run["channel"]], result.channels(field)
    weights = weights.reshape(-1, method.sets, len(used))
    everyone = np.zeros((*weights.shape[:2], len(names)), complex)
    everyone[..., [names.index(name) for name in used]] = weights
    return everyone
