"""Checks a study's input, and prepares what all its simulations share."""

from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Product, Source
from ..core.workspace import Workspace
from ..engine.job.job import Job
from ..engine.job.preparation import paths_in
from ..engine.job.scalar_maps import open_mask
from ..engine.replay import prepare_replay
from ..engine.result import Result
from ..engine.runtime.scratch import Checkpoint, fingerprint
from ..engine.runtime.session import Session, Step, Work
from ..engine.settings.description import ScalarMap
from ..ilc.methods import METHODS
from ..io.files import check_folder, check_output, identity
from ..io.hdf5 import DiskArray
from ..io.maps.opening import MapOpener
from ..power.coverage import Coverage, find_coverage, mask_on_grid, mask_on_sky
from ..power.master.binning import bin_edges, resolved_width
from ..power.master.estimator import Master
from ..sky.footprint import disc, observed, sky_mask
from ..sky.galaxy import Galaxy, GalaxyMaker
from ..sky.instruments import load_instrument
from ..sky.observing import Observer
from ..sphere.beams import log_gaussian_beam, pixel_window
from ..sphere.pixelization import Healpix
from ..sphere.resample import SkyMap
from ..sphere.taper import TAPER_DEGREES
from .description import MonteCarlo
from .linear import is_linear
from .provenance import file_stamp, provenance
from .records import MapStatistics, OnePassRunner, SimulationRunner
from .through_engine import BuiltInSimulations, Cleaner, EngineRunner, UserSimulations, scratch_map

_DEFAULT_BINS, _NARROWEST_BIN = 32, 6


@dataclass(frozen=True)
class CleanedMaps:
    """What the cleaned maps will be like."""

    channels: list[str]
    frequencies: list[float | None]
    nside: int
    frame: str | None
    transfer: Array  # the beam times the pixel window, up to lmax
    channel_frames: list[str | None]
    direct: bool  # whether pixels are combined as they are, and so keep their noise past lmax

    @property
    def lmax(self) -> int:
        return int(self.transfer.shape[-1] - 1)


class Setup:
    """Making one reads headers and masks, and refuses bad input. `runner` does the long work."""

    def __init__(self, spec: MonteCarlo, source: Path | None) -> None:
        self.spec, self.source, self.findings = spec, source, Findings()
        opener = MapOpener(self.findings)
        self.methods, self.fields = _methods_and_fields(spec)
        self.stokes = METHODS[self.methods[0]].stokes
        self.mask = open_mask(spec.mask, opener) if spec.mask else None
        self.shared_files = [*paths_in([spec.mask, spec.weights, spec.instrument])]
        self.shared_files += paths_in([spec.dust, spec.synchrotron])
        self.patterns = UserSimulations(spec.channel) if spec.channel else None
        if self.patterns:
            self.cleaned = self._probe(self.patterns, self._cleaner(spec.mask, {}))
        else:
            self._open_built_in()
        self.findings.raise_problems()
        every_file = {path for index in spec.indices for path in self._files(index)}
        check_output(spec.output, [*every_file, *self.shared_files, *filter(None, [source])])
        check_folder(spec.scratch or spec.output.parent)
        # A file that two simulations name is named by all.
        of_another = set(self._files(spec.first + 1))
        self._common = [path for path in self._files(spec.first) if path in of_another]
        self.provenance = provenance(spec, self._common)
        self._key = fingerprint(self.provenance, [identity(path) for path in self.shared_files])

    def _open_built_in(self) -> None:
        spec, fwhm = self.spec, self.spec.fwhm
        if fwhm is None and spec.is_plain_pixel:
            fwhm = max(detector.fwhm for detector in load_instrument(spec.instrument))
        self.observer = observer = Observer.of(spec, fwhm)
        self.maker = GalaxyMaker(spec, self.fields, self.findings)
        self.cut = sky_mask(spec.model_copy(update={"sky_fraction": 1}) if spec.mask else spec)
        self.interior = _interior(spec)
        beam = np.exp(log_gaussian_beam(observer.fwhm(0), spec.band_limit, 2))
        self.cleaned = CleanedMaps(
            [detector.name for detector in observer.detectors],
            [detector.frequency for detector in observer.detectors],
            spec.nside,
            "G",
            beam * pixel_window(spec.nside, spec.band_limit, 2),
            ["G"],
            direct=True,
        )

    def key(self, index: int) -> str:
        """Changes with anything that this simulation's record depends on."""
        files = [identity(path) if path.is_file() else None for path in self._files(index)]
        return fingerprint(self._key, index, files)

    def stamp(self, index: int) -> str | None:
        """Changes with the files that only this simulation reads. None if any is missing."""
        own = [path for path in self._files(index) if path not in self._common]
        return file_stamp(own) if all(path.is_file() for path in own) else None

    def _files(self, index: int) -> list[Path]:
        """Those that the engine reads for one simulation, other than built-in maps."""
        spec, cleaner = self.spec, self._cleaner(None, {})
        parts = self.patterns.named(index).values() if self.patterns else [[{"file": np.empty(0)}]]
        return [*paths_in([cleaner.run(tables, **spec.run_keys) for tables in parts])]

    def runner(
        self, session: Session, keeping: Workspace, memory: int
    ) -> tuple[SimulationRunner, Master | None]:
        """`keeping` holds maps until the study ends. `memory` is one process's."""
        spec, folder = self.spec, session.store.folder
        simulations = self.patterns or BuiltInSimulations(
            self.observer, self.fields, self._foregrounds(session)
        )
        linear_methods = all(is_linear(METHODS[name]) for name in self.methods)
        if spec.is_plain_pixel and linear_methods and not spec.patch:
            assert isinstance(simulations, BuiltInSimulations)
            statistics = self._statistics(session, keeping)
            linear = OnePassRunner(
                self.observer, simulations.foregrounds, self.methods, spec.fits, statistics
            )
            return linear, statistics.master
        mask = spec.mask
        if not (mask or self.patterns):
            path = scratch_map(folder / "cut.h5", self.cut, session.workspace)
            mask = ScalarMap(file=path, ordering="RING", frame="G")
        cleaner = self._cleaner(mask, {"memory": memory, "threads": session.limits.threads})
        if not self.patterns:
            self.cleaned = self._probe(simulations, cleaner)
        statistics = self._statistics(session, keeping)
        grid = self.cleaned.nside, self.cleaned.frame
        return EngineRunner(
            simulations, cleaner, self.methods, spec.fits, spec.weights, statistics, grid, folder
        ), statistics.master

    def _cleaner(self, mask: ScalarMap | None, resources: dict[str, Any]) -> Cleaner:
        spec = self.spec
        keys: dict[str, Any] = {"domain": spec.domain, "mask": mask}
        if not spec.channel:
            keys |= {"gain_error": 0}
            # Where it is the default anyway, a run without transforms would warn that it is idle.
            if not spec.is_plain_pixel or spec.band_limit != 2 * spec.nside:
                keys |= {"lmax": spec.band_limit}
        return Cleaner(keys | spec.run_keys, resources, self.source)

    def _probe(
        self, simulations: UserSimulations | BuiltInSimulations, cleaner: Cleaner
    ) -> CleanedMaps:
        """From the first simulation that the engine accepts. The others fail in their turn."""
        spec, refusal = self.spec, None
        for index in spec.indices if self.patterns else spec.indices[:1]:
            tables = simulations.named(index)["total"]
            try:
                if spec.weights:
                    job = prepare_replay(spec.weights, cleaner.run(tables))
                    return _cleaned_maps(job, self.stokes)
                jobs = [cleaner.fitting(method, tables) for method in self.methods]
            except InputError as error:
                refusal = refusal or error
                continue
            first, *others = (_cleaned_maps(job, self.stokes) for job in jobs)
            if not all(
                other.nside == first.nside and np.array_equal(other.transfer, first.transfer)
                for other in others
            ):
                raise InputError(
                    "the methods would give maps of different beams or nsides, which cannot be "
                    "compared; set `fwhm` and `nside` under [clean]"
                )
            return first
        assert refusal
        raise refusal

    def _foregrounds(self, session: Session) -> list[DiskArray]:
        shapes = {"map": (len("".join(self.fields)), 12 * self.spec.nside**2, np.float32)}
        names = self.cleaned.channels
        steps = [Step(f"foregrounds-{k}", name, self._key, shapes) for k, name in enumerate(names)]

        def works() -> list[Work]:
            galaxy = self.maker.make(session.lasting, session.workspace)
            return [
                partial(_observe, self.observer, galaxy, self.fields, k) for k in range(len(steps))
            ]

        checkpoints = session.run_steps("Simulating foregrounds", steps, works)
        session.lasting.release()
        return [checkpoint["map"] for checkpoint in checkpoints]

    def _statistics(self, session: Session, keeping: Workspace) -> MapStatistics:
        spec, cleaned = self.spec, self.cleaned
        sky, grid = None if self.patterns else SkyMap(self.cut, "G"), (cleaned.nside, cleaned.frame)
        if self.mask:
            found = Findings()
            sky = mask_on_sky(
                self.mask, cleaned.channel_frames, cleaned.frame, found, session.workspace
            )
            session.warn(*found.warnings)
        masks = [mask for mask in (sky, None if self.patterns else self.interior) if mask]
        mask = None
        if masks:
            product = reduce(_times, [mask.at_nside(*grid, average=True) for mask in masks])
            mask = keeping.kept("mask", product)
        parts = [part for part in spec.spectra if part in spec.parts]
        if not parts:
            return MapStatistics(self.stokes, mask, None, parts)
        coverage = Coverage(1.0, None)
        if masks:
            on_grid = [mask_on_grid(m, Healpix(cleaned.nside), cleaned.frame) for m in masks]
            coverage = find_coverage([], reduce(_times, on_grid), spec.apodize, keeping)
        width = max(_NARROWEST_BIN, cleaned.lmax // _DEFAULT_BINS, resolved_width(coverage.share))
        if spec.edges and spec.edges[-1] - 1 > cleaned.lmax:
            raise InputError(
                f"the bins reach l = {spec.edges[-1] - 1}, and the maps end at l = {cleaned.lmax}"
            )
        master = Master(
            cleaned.nside,
            spec.edges or bin_edges(cleaned.lmax, width),
            coverage.weight,
            fields=self.stokes.replace("QU", "EB"),
            lmax=3 * cleaned.nside - 1 if cleaned.direct else cleaned.lmax,
            transfer=cleaned.transfer,
            workspace=keeping,
        )
        session.warn(*coverage.cautions(master.weighting), *master.cautions)
        keeping.drop_buffer()
        return MapStatistics(self.stokes, mask, master, parts)


def _times(one: Source, other: Source) -> Source:
    return Product(one, other)


def _methods_and_fields(spec: MonteCarlo) -> tuple[list[str], list[str]]:
    """The methods that are studied, and the fields that each sky needs."""
    if not spec.weights:
        return spec.methods, [METHODS[spec.methods[0]].stokes]
    stored = {METHODS[name].stokes: name for name in Result(spec.weights).run["method"]}
    of_temperature = "QU" not in stored if spec.temperature is None else spec.temperature
    if (stokes := "T" if of_temperature else "QU") not in stored:
        raise InputError(f"{spec.weights}: has no weights for {' and '.join(stokes)}")
    return [stored[stokes]], [field for field in ("T", "QU") if field in stored]


def _interior(spec: MonteCarlo) -> SkyMap | None:
    """The part of a patch on which the cleaned maps are measured: all that no taper reaches."""
    if spec.patch is None:
        return None
    keys = Result(spec.weights).run if spec.weights else spec.run_keys
    taper = keys.get("taper")
    taper = taper if isinstance(taper, int | float) else TAPER_DEGREES
    margin = taper + 2 * float(np.degrees(np.sqrt(np.pi / 3) / spec.nside))
    if spec.patch.radius <= margin:
        raise InputError(
            f"a study leaves out the outer {margin:.3g} degrees of a patch, where the maps are "
            "tapered, and this patch has nothing further in; widen it, raise `nside`, or set a "
            "narrower `taper` under [clean]"
        )
    return SkyMap(disc(spec.patch, spec.nside, margin), "G")


def _cleaned_maps(job: Job, stokes: str) -> CleanedMaps:
    geometry, channels = job.geometry, job.inputs.channels
    field, spin = next(f for f in job.fields if f.stokes == stokes), 2 * (stokes == "QU")
    window = pixel_window(geometry.nside, geometry.lmax, spin) if job.run.pixel_window else 1
    return CleanedMaps(
        [channel.name for channel in channels],
        [channel.passband.nominal if channel.passband else None for channel in channels],
        geometry.nside,
        geometry.frame,
        field.filters.beam * window,
        [channel.grid(stokes)[1] for channel in field.channels],
        direct=bool(field.filters.direct.any()),
    )


def _observe(
    observer: Observer,
    galaxy: Galaxy,
    fields: list[str],
    channel: int,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    sky, out, row = observer.sky, checkpoint["map"], 0
    for stokes in fields:
        rows = out.rows(row, len(stokes))
        observer.foregrounds(galaxy, sky.foregrounds, channel, stokes, rows, workspace)
        row += len(stokes)
    if sky.patch:
        workspace.copy(observed(sky, out), out)
