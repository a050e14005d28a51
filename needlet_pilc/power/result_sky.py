"""The map of a result as a stream, and a workspace to study it in."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array, Computed, Source
from ..core.workspace import Workspace
from ..engine.fits_copy import lowest_multipole
from ..engine.result import Result
from ..engine.runtime.executors import ProcessGroup
from ..engine.runtime.limits import limits_for
from ..engine.runtime.private import PrivateFolder
from ..engine.settings.resources import Resources
from ..engine.stages.prepare.depth import Depth
from ..io import datasets
from ..io.files import check_folder, same_file
from ..io.maps.writers import UNSEEN
from ..io.results import ResultFile
from ..sphere.resample import SkyMap
from .sky import (
    MeasurableSky,
    intact_under_taper,
    mixed_layers,
    parts_of,
    taper_name,
    unmasked,
    without_tapers,
)

# The coarse maps of the apodization, and the blocks of a_lm that are multiplied together.
_WORKING_BYTES = 50e6


@contextmanager
def workspace_for(result: Result, resources: Resources, held: float = 0) -> Iterator[Workspace]:
    """A workspace in which to study a result, within the memory budget beside `held` bytes."""
    nside = ResultFile(result.path).pixelization.nside
    with workspace_beside(result.path, nside, resources, held) as workspace:
        yield workspace


@contextmanager
def workspace_beside(
    path: Path | None,
    nside: int,
    resources: Resources,
    held: float,
    group: ProcessGroup | None = None,
) -> Iterator[Workspace]:
    """The same for any map."""
    limits = limits_for(
        resources, group or ProcessGroup(), nside, held + _WORKING_BYTES, "study this map"
    )
    with scratch_beside(path, resources) as folder, limits.workspace(folder.path) as workspace:
        yield workspace


def scratch_beside(path: Path | None, resources: Resources) -> PrivateFolder:
    """Scratch goes beside a map's file, if it has one and that is allowed."""
    beside = path.parent if path and os.access(path.parent, os.W_OK) else None
    parent = resources.scratch or beside or Path(tempfile.gettempdir())
    check_folder(parent)
    return PrivateFolder(parent)


class ResultSky(MeasurableSky):
    """What a result says of its map."""

    def __init__(self, result: Result) -> None:
        self.result, self.file = result, ResultFile(result.path)
        self.pixelization = self.file.pixelization
        self.name, self.path, self.unit = result.name, result.path, result.unit
        self.lmax, self.frame = int(result.run["lmax"]), result.run.get("frame")
        self.has_pixel_window, self.has_noise = result.run["pixel_window"], "noise" in self.file
        self.fields = "".join(result.components).replace("QU", "EB")
        self.lowest = lowest_multipole(self.file, parts_of(self.fields))

    @property
    def band_limit(self) -> int:
        """Pixels that were combined as they are hold power past the run's lmax."""
        direct = (self.file.recipe(part, "direct").any() for part in parts_of(self.fields))
        return 3 * self.nside - 1 if any(direct) else self.lmax

    @property
    def intact_lmax(self) -> int:
        if not self.is_tapered:
            return self.lmax
        return intact_under_taper(self.lmax, self.result.run.get("taper"))

    @property
    def is_tapered(self) -> bool:
        return any(name.startswith("taper") for name in self.file.names("/"))

    def depth(self, stokes: str) -> Depth | None:
        return Depth.stored(self.file, stokes)

    def is_same_map(self, other: MeasurableSky) -> bool:
        return isinstance(other, ResultSky) and same_file(self.result.path, other.result.path)

    def channel_frames(self, fields: str) -> list[str | None]:
        names = (self.file.recipe_names(part) for part in parts_of(fields))
        return [frame for own in names for frame in own["frames"]]

    @property
    def lost_polarization(self) -> list[Caution]:
        """The run's warnings that its weights cancel some of the signal in Q and U."""
        return [
            message.after(f"{self.name}: ")
            for message in self.result.warnings
            if message.code in ("few_modes", "calibration") and message.field == "QU"
        ]

    def beam(self, fields: str) -> Array:
        return np.concatenate([self.result.beam(part) for part in parts_of(fields)])

    def caveats(self, fields: str, *, masked: bool) -> list[Caution]:
        found = [mixed_layers(self.name)] * (datasets.LAYERS in self.file and not masked)
        if self.result.fwhm is None and (self.beam(fields) == 1).all():
            found.append(
                Caution("no_beam", f"{self.name}: its run stated no beam, so none is removed")
            )
        if "mask" in self.result.run and not masked:
            found.append(unmasked(self.name))
        return found

    def on_sky(self, values: Source) -> SkyMap:
        """Values on the result's grid, as a map that is missing beyond it."""
        return SkyMap(values, self.frame, self.pixelization, np.nan)

    def stored(self, fields: str, dataset: str = "map") -> Source:
        """The rows for these fields as they are in the file, with NaN for UNSEEN."""
        first = self.fields.index(fields)

        def read(start: int, stop: int) -> Array:
            values = self.file.array(dataset, np.s_[first : first + len(fields), start:stop])
            return np.where(np.isfinite(values) & (values != UNSEEN), values, np.nan)

        return Computed(len(fields), self.pixelization.size, read)

    def untapered(self, fields: str, dataset: str = "map") -> Source:
        """The same divided by the taper, and NaN where that is too low."""
        names = {part: taper_name(part, self.fields) for part in parts_of(fields)}
        tapers = {part: self._scalar(name) for part, name in names.items() if name in self.file}
        return without_tapers(self.stored(fields, dataset), tapers)

    def _scalar(self, name: str) -> Source:
        return Computed(
            1, self.pixelization.size, lambda *span: self.file.array(name, slice(*span))[None]
        )
