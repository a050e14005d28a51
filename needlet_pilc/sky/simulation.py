"""Simulates a sky: its channels, their components, and a run that cleans it."""

import os
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any, overload

import numpy as np

from ..core.errors import Findings
from ..core.progress import Progress, choose_progress
from ..core.streams import Array, Combination, Computed, InMemory, Product, Source, Stacked
from ..core.workspace import Workspace
from ..engine.runtime.executors import ProcessGroup
from ..engine.runtime.limits import limits_for
from ..engine.runtime.session import Session, open_session
from ..engine.settings.run_file import Description, read_description, validated
from ..ilc.quadratic import contrasts
from ..io.files import check_folder, replacing, user_path, writing
from ..io.maps.writers import MapLabels, MarkingUnseen, write_fits_maps
from ..sphere.pixelization import Healpix
from .description import FOREGROUNDS, Simulation
from .footprint import disc, observed, sky_mask
from .galaxy import Galaxy, GalaxyMaker
from .observing import Observer
from .outputs import (
    HITS,
    MODES,
    SIMULATION,
    TOTAL,
    SimulatedSky,
    SkyFolder,
    map_kinds,
    map_name,
    noise_kinds,
    split_kinds,
)
from .randomness import Purpose, RandomStreams
from .scanning import filtered, hits
from .theory import cmb_spectra, tensor_spectra

# Simulated B modes have the shapes of both lensing and tensor modes.
_SIMULATED_R = 0.05


@overload
def simulate(
    description: Description | None = None,
    *,
    output: str | os.PathLike[str],
    progress: bool | Progress = False,
    **keys: Any,
) -> Path: ...
@overload
def simulate(
    description: Description | None = None, *, progress: bool | Progress = False, **keys: Any
) -> Path | SimulatedSky: ...
def simulate(
    description: Description | None = None, *, progress: bool | Progress = False, **keys: Any
) -> Path | SimulatedSky:
    """Simulate the channels of an instrument, and return a run that `clean` takes.

        sky = simulate(instrument="litebird", nside=128, seed=3)

    Args:
        description: The path of a TOML file, or a mapping with the same keys.
        progress: Whether to show the stages on standard error.
        **keys: Keys of a sky, which override those of `description`. Among them are `instrument`,
            `nside`, `seed`, `r`, `splits`, a common `fwhm` in arcmin, a `patch` in degrees, and
            `output`, a folder for the maps. `uneven`, `knee`, `filter` and `simulations` make a
            ground-based survey. The manual lists them all.

    Returns:
        With `output`, the path of the run file in that folder. Without it no file is left behind,
        and the run is a dictionary that holds the maps as arrays, with the true CMB in `sky.cmb`
        and the components in `sky.maps("noise")` and so on.
    """
    simulator, shown = SkySimulator(description, keys), choose_progress(progress)
    output = simulator.spec.output
    return simulator.write(output, shown) if output else simulator.in_memory(shown)


def absolute_paths(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords that override a file name paths from the working folder, not from the file's."""
    named = ("output", "scratch", "mask", "weights", "instrument")
    return {
        key: user_path(value)
        if key in named
        and isinstance(value, str | Path)
        and (key != "instrument" or Path(value).is_file())
        else value
        for key, value in keys.items()
    }


class SkySimulator:
    """Making one checks the input. The maps are then made one channel at a time."""

    def __init__(self, description: Description | None, keys: Mapping[str, Any]) -> None:
        given, path = read_description({} if description is None else description)
        self.spec = spec = validated(Simulation, given | absolute_paths(keys), path)
        self.observer, self.findings = Observer.of(spec, spec.fwhm), Findings()
        self.fields = ["T", "QU"] if spec.temperature else ["QU"]
        self.maker, self.mask = GalaxyMaker(spec, self.fields, self.findings), sky_mask(spec)
        channels = len(self.observer.detectors)
        for key in ("knee", "filter"):
            if len(getattr(spec, key)) not in (0, 1, channels):
                self.findings.problem(
                    f"`{key}` must be one number, or one for each of the {channels} channels"
                )
        self.findings.raise_problems()
        self.inputs = [*self.maker.files, *([path] if path else [])]

    def write(self, output: Path, progress: Progress) -> Path:
        spec, observer, group = self.spec, self.observer, ProcessGroup()
        folder, run_file = SkyFolder(output, spec, observer, self.inputs), output / "run.toml"
        check_folder(spec.scratch or output)
        limits = limits_for(spec, group, spec.nside)
        with (
            open_session(run_file, spec.scratch, limits, group, progress) as session,
            replacing([output / name for name in folder.names], session.tag) as paths,
        ):
            drafts = dict(zip(folder.names, paths, strict=True))
            labels = MapLabels("".join(self.fields), Healpix(spec.nside), "uK_CMB", "G")

            def write(prefix: str, k: int | None, kind: str, values: Source) -> None:
                name, cards = map_name(kind, TOTAL), {}
                if k is not None:
                    detector = observer.detectors[k]
                    name = map_name(detector.name, kind)
                    cards = {
                        "FREQ": detector.frequency,
                        "FWHM": observer.fwhm(k),
                        "FWHMUNIT": "arcmin",
                    }
                write_fits_maps(drafts[prefix + name], {"MAP": (values, labels)}, cards)

            for made in self._channels(session):
                write("", *made)
            if spec.simulations:
                with session.stage("Observing simulations", spec.simulations) as advance:
                    for number in range(spec.simulations):
                        for own in self._simulation(number, session.workspace):
                            write(SIMULATION.format(sim=number), *own)
                        advance(str(number))
            truth = {"MAP": (self._true_cmb(session.workspace), labels)}
            write_fits_maps(drafts["cmb.fits"], truth, {"FWHM": observer.result_fwhm})
            for name, column, values in (
                ("mask.fits", "MASK", self.mask),
                (HITS, "HITS", self._hits),
            ):
                if name in drafts:
                    plain = MapLabels([column], Healpix(spec.nside), "", "G")
                    write_fits_maps(drafts[name], {column: (values, plain)})
            for name, text in folder.texts.items():
                with writing(output / name):
                    drafts[name].write_text(text, encoding="utf-8")
        folder.remove_leftovers()
        return run_file

    def in_memory(self, progress: Progress) -> SimulatedSky:
        spec, detectors, group = self.spec, self.observer.detectors, ProcessGroup()
        maps: dict[str, dict[str, Array]] = {kind: {} for kind in map_kinds(spec)}
        rows = len("".join(self.fields)) * (len(maps) * len(detectors) + 1) + 1 + (spec.uneven > 1)
        task = "hold this sky's maps (with an `output` they would go to files)"
        limits = limits_for(spec, group, spec.nside, 4 * rows * self.mask.length, task)
        parent = spec.scratch or Path(gettempdir())
        check_folder(parent)
        with writing(parent):
            parent.mkdir(parents=True, exist_ok=True)
        with (
            TemporaryDirectory(prefix="needlet-pilc-", dir=parent) as scratch,
            open_session(Path(scratch, "sky"), None, limits, group, progress) as session,
        ):
            workspace = session.workspace
            for k, kind, values in self._channels(session):
                maps[kind][detectors[k].name] = _as_array(values, workspace)
            cmb = _as_array(self._true_cmb(workspace), workspace)
            mask = _as_array(self.mask, workspace)[0]
            counts = _as_array(self._hits, workspace)[0] if spec.uneven > 1 else None
            return SimulatedSky(spec, self.observer, maps, cmb, mask, counts)

    @property
    def _hits(self) -> Source:
        spec = self.spec
        return Product(hits(spec), disc(spec.patch, spec.nside)) if spec.patch else hits(spec)

    def _recorded(self, k: int, fields: list[Source]) -> Source:
        """The map that a channel's map-maker gives."""
        spec, sky = self.spec, observed(self.spec, Stacked(fields))
        return filtered(sky, spec.filter[k % len(spec.filter)], spec.nside) if spec.filter else sky

    def _channels(self, session: Session) -> Iterator[tuple[int, str, Source]]:
        """Each kind of map of each channel. The next channel's maps take their storage."""
        session.warn(*self.findings.warnings)
        workspace, detectors = session.workspace, self.observer.detectors
        with session.stage("Simulating channels", len(detectors)) as advance:
            galaxy = self.maker.make(session.lasting, workspace)
            for k, detector in enumerate(detectors):
                by_field = [dict(self._channel(galaxy, k, s, workspace)) for s in self.fields]
                for kind in map_kinds(self.spec):
                    yield k, kind, self._recorded(k, [maps[kind] for maps in by_field])
                advance(detector.name)

    def _channel(
        self, galaxy: Galaxy, k: int, stokes: str, workspace: Workspace
    ) -> Iterator[tuple[str, Source]]:
        spec, observer = self.spec, self.observer
        kinds = ["cmb", "foregrounds", *(n for n in FOREGROUNDS if n in spec.components)]
        out = {kind: observer.empty(f"{kind}-{stokes}", stokes, workspace) for kind in kinds}
        observer.cmb(spec.index, observer.fwhm(k), stokes, out["cmb"], workspace)
        observer.foregrounds(galaxy, spec.foregrounds, k, stokes, out["foregrounds"], workspace)
        for name in kinds[2:]:
            observer.foregrounds(galaxy, [name], k, stokes, out[name], workspace)
        yield from out.items()
        noise, count = (
            self._noise(Purpose.NOISE, spec.index, k, 0, stokes, workspace),
            spec.split_count,
        )
        # What sets the splits apart. Their mean is the channel, whose noise power each has n times.
        apart = [
            self._noise(Purpose.SPLIT, spec.index, k, n, stokes, workspace)
            for n in range(count - 1)
        ]
        shares = contrasts(count).T * count**0.5 if count else np.empty((0, 0))
        if spec.shared_error and stokes == "QU":
            power = spec.shared_error * tensor_spectra(spec.band_limit)["BB"]
            spectra = {"EE": 0 * power, "BB": power}
            streams = RandomStreams(spec.seed, Purpose.SHARED_ERROR, spec.index)
            error = observer.empty("error", stokes, workspace)
            observer.gaussian_sky(spectra, streams, observer.fwhm(k), stokes, error, workspace)
            held = np.isin(np.arange(count), spec.shared_by)
            noise = Combination([(1, noise), (float(held.mean()), error)])
            apart, shares = [*apart, error], np.c_[shares, held - held.mean()]
        total = Combination([(1, out["cmb"]), (1, out["foregrounds"]), (1, noise)])
        yield from (("noise", noise), (TOTAL, total))
        for kind, own in zip(split_kinds(spec), shares.tolist(), strict=True):
            yield (
                kind,
                Combination([(1, total), *(t for t in zip(own, apart, strict=True) if t[0])]),
            )

    def _noise(
        self, purpose: Purpose, index: int, k: int, draw: int, stokes: str, workspace: Workspace
    ) -> Source:
        """As strong as that of the whole channel."""
        spec, ell = self.spec, np.arange(self.spec.band_limit + 1)
        knee = spec.knee[k % len(spec.knee)] if spec.knee else 0.0
        excess = (knee / np.maximum(ell, 2)) ** -spec.knee_slope * (ell >= 2)
        out = self.observer.empty(f"noise-{purpose}-{draw}-{stokes}", stokes, workspace)
        self.observer.noise(index, k, stokes, out, workspace, purpose, draw, excess)
        if spec.uneven > 1:
            counts = hits(spec)
            rms = Computed(1, out.length, lambda *span: counts.read(*span) ** -0.5)
            workspace.copy(Product(out, rms), out)
        return out

    def _simulation(
        self, number: int, workspace: Workspace
    ) -> Iterator[tuple[int | None, str, Source]]:
        """Its true skies, which have no channel, and each channel's signal and noise."""
        spec, observer, channels = self.spec, self.observer, range(len(self.observer.detectors))
        theory = cmb_spectra(spec.band_limit, _SIMULATED_R)
        for draw, (mode, absent) in enumerate(zip(MODES, (["BB"], ["EE", "TE"]), strict=True)):
            spectra = theory | dict.fromkeys(absent, 0 * theory["EE"])
            streams = RandomStreams(spec.seed, Purpose.SIMULATED_CMB, number, draw)
            for k in (None, *channels):
                fwhm, fields = None if k is None else observer.fwhm(k), list[Source]()
                for s in self.fields:
                    out = observer.empty(f"cmb-{s}", s, workspace)
                    fields.append(observer.gaussian_sky(spectra, streams, fwhm, s, out, workspace))
                yield k, mode, Stacked(fields) if k is None else self._recorded(k, fields)
        kinds = noise_kinds(spec)
        for k, (draw, kind) in product(channels, enumerate(kinds)):
            fields = [
                self._noise(Purpose.SIMULATED_NOISE, number, k, draw, s, workspace)
                for s in self.fields
            ]
            yield k, kind, Combination([(len(kinds) ** 0.5, self._recorded(k, fields))])

    def _true_cmb(self, workspace: Workspace) -> Source:
        observer, index, fwhm = self.observer, self.spec.index, self.observer.result_fwhm
        maps = [
            observer.cmb(index, fwhm, s, observer.empty(f"cmb-{s}", s, workspace), workspace)
            for s in self.fields
        ]
        return observed(self.spec, Stacked(maps))


def _as_array(values: Source, workspace: Workspace) -> Array:
    array = np.empty((values.components, values.length), np.float32)
    workspace.copy(values, MarkingUnseen(InMemory(array)))
    return array
