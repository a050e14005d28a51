"""Simulates a sky: its channels, their components, and a run that cleans it."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import Any, overload

import numpy as np

from ..core.errors import Findings
from ..core.progress import Progress, choose_progress
from ..core.streams import Array, Combination, InMemory, Source, Stacked
from ..core.workspace import Workspace
from ..engine.runtime.executors import ProcessGroup
from ..engine.runtime.limits import limits_for
from ..engine.runtime.session import Session, open_session
from ..engine.settings.run_file import Description, read_description, validated
from ..io.files import check_folder, replacing, user_path, writing
from ..io.maps.writers import MapLabels, MarkingUnseen, write_fits_maps
from ..sphere.pixelization import Healpix
from .description import FOREGROUNDS, Simulation
from .footprint import observed, sky_mask
from .galaxy import Galaxy, GalaxyMaker
from .observing import Observer
from .outputs import SPLITS, TOTAL, SimulatedSky, SkyFolder, map_kinds, map_name
from .randomness import Purpose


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
            `output`, a folder for the maps. The manual lists them all.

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
            for k, kind, values in self._channels(session):
                detector = observer.detectors[k]
                cards = {"FREQ": detector.frequency, "FWHM": observer.fwhm(k), "FWHMUNIT": "arcmin"}
                draft = drafts[map_name(detector.name, kind)]
                write_fits_maps(draft, {"MAP": (values, labels)}, cards)
            truth = {"MAP": (self._true_cmb(session.workspace), labels)}
            write_fits_maps(drafts["cmb.fits"], truth, {"FWHM": observer.result_fwhm})
            mask_labels = MapLabels(["MASK"], Healpix(spec.nside), "", "G")
            write_fits_maps(drafts["mask.fits"], {"MASK": (self.mask, mask_labels)})
            for name, text in folder.texts.items():
                with writing(output / name):
                    drafts[name].write_text(text, encoding="utf-8")
        folder.remove_leftovers()
        return run_file

    def in_memory(self, progress: Progress) -> SimulatedSky:
        spec, detectors, group = self.spec, self.observer.detectors, ProcessGroup()
        maps: dict[str, dict[str, Array]] = {kind: {} for kind in map_kinds(spec)}
        rows = len("".join(self.fields)) * (len(maps) * len(detectors) + 1) + 1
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
            return SimulatedSky(spec, self.observer, maps, cmb, _as_array(self.mask, workspace)[0])

    def _channels(self, session: Session) -> Iterator[tuple[int, str, Source]]:
        """Each kind of map of each channel. The next channel's maps take their storage."""
        session.warn(*self.findings.warnings)
        workspace, detectors = session.workspace, self.observer.detectors
        with session.stage("Simulating channels", len(detectors)) as advance:
            galaxy = self.maker.make(session.lasting, workspace)
            for k, detector in enumerate(detectors):
                by_field = [dict(self._channel(galaxy, k, s, workspace)) for s in self.fields]
                for kind in map_kinds(self.spec):
                    yield k, kind, observed(self.spec, Stacked([maps[kind] for maps in by_field]))
                advance(detector.name)

    def _channel(
        self, galaxy: Galaxy, k: int, stokes: str, workspace: Workspace
    ) -> Iterator[tuple[str, Source]]:
        spec, observer = self.spec, self.observer
        kinds = ["cmb", "foregrounds", "noise", *(n for n in FOREGROUNDS if n in spec.components)]
        out = {kind: observer.empty(f"{kind}-{stokes}", stokes, workspace) for kind in kinds}
        observer.cmb(spec.index, observer.fwhm(k), stokes, out["cmb"], workspace)
        observer.foregrounds(galaxy, spec.foregrounds, k, stokes, out["foregrounds"], workspace)
        observer.noise(spec.index, k, stokes, out["noise"], workspace)
        for name in kinds[3:]:
            observer.foregrounds(galaxy, [name], k, stokes, out[name], workspace)
        yield from out.items()
        total = Combination([(1, out[kind]) for kind in kinds[:3]])
        yield TOTAL, total
        if spec.splits:
            # A half has twice the noise power, and the halves' mean is the channel.
            difference = observer.empty(f"difference-{stokes}", stokes, workspace)
            observer.noise(spec.index, k, stokes, difference, workspace, Purpose.SPLIT)
            for kind, sign in zip(SPLITS, (1, -1), strict=True):
                yield kind, Combination([(1, total), (sign, difference)])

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
