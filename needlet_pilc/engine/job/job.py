"""A run with all its files opened and checked, and all its defaults settled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ...core.cautions import Caution
from ...core.streams import Array
from ...ilc.methods import Method
from ...io.maps.opening import StoredMap
from ...io.results import ResultFile
from ...io.tables.catalogues import Catalogue
from ...io.tables.emission import Emission
from ...sphere.alm import AlmLayout
from ...sphere.frames import frames_differ
from ...sphere.grids import RingGrid
from ...sphere.pixelization import Pixelization
from ..settings.description import Run
from .channels import Grid, MapSet, OpenChannel, Role
from .input_filters import Geometry, InputFilters
from .scalar_maps import Mask
from .scales import Scales


@dataclass(frozen=True, eq=False)
class FieldJob:
    """The cleaning of temperature, or of polarization."""

    method: Method
    channels: list[OpenChannel]
    filters: InputFilters
    scales: Scales
    has_noise_maps: bool
    #: When a result with several footprints is applied: its layers after the first.
    later_layers: Sequence["FieldJob"] = ()

    @property
    def stokes(self) -> str:
        return self.method.stokes

    @property
    def stokes_spin(self) -> int:
        return 0 if self.stokes == "T" else 2

    @property
    def roles(self) -> set[Role]:
        return {slot.role for channel in self.channels for slot in channel.maps[self.stokes]}

    @property
    def outputs(self) -> list[MapSet]:
        """The sets of maps that are cleaned: the data, and the noise if there is any."""
        return [MapSet.DATA, MapSet.NOISE] if self.has_noise_maps else [MapSet.DATA]

    @property
    def fitted_on(self) -> MapSet:
        """The set of maps whose variance is minimized."""
        apart = Role.FIT_FILE in self.roles or (
            self.has_noise_maps
            and any(c.spec.splits and c.spec.file is not None for c in self.channels)
        )
        return MapSet.FIT if apart else MapSet.DATA

    @property
    def map_sets(self) -> list[MapSet]:
        return list(dict.fromkeys([self.fitted_on, *self.outputs]))


@dataclass(eq=False)
class Inputs:
    """The opened files of a run."""

    channels: list[OpenChannel]
    files: dict[Path, Any]  # each with its identity when it was opened
    mask: Mask | None = None
    regions: StoredMap | None = None
    labels: Array | None = None
    rotation_measure: StoredMap | None = None
    fill: StoredMap | Catalogue | None = None
    grid: Grid | None = None  # that the run names for its result
    spectra: dict[str, Emission] = field(default_factory=dict)  # of components, from tables
    protected: Sequence[Path] = ()  # all that was read, which no output may replace

    @property
    def scalars(self) -> dict[str, StoredMap]:
        """The maps that are not channels, by their keys."""
        maps = {"mask": self.mask and self.mask.stored, "regions": self.regions}
        others = {"rotation_measure": self.rotation_measure, "fill": self.fill}
        return {key: m for key, m in (maps | others).items() if isinstance(m, StoredMap)}


@dataclass(frozen=True, eq=False)
class Job:
    """All that the runner needs. With `saved`, that result's weights are used and none fitted."""

    run: Run
    inputs: Inputs
    geometry: Geometry
    fields: list[FieldJob]
    warnings: Sequence[Caution]
    saved: ResultFile | None = None
    #: Whether this is one of several layers, each with a footprint of its own.
    layered: bool = False
    #: Whether the two halves of the splits count alike, as their cross-spectrum needs.
    pairs_halves: bool = False
    #: Further cards for the header of the map.
    cards: Mapping[str, str] = field(default_factory=dict)

    @property
    def layout(self) -> AlmLayout:
        return AlmLayout(self.geometry.lmax)

    @property
    def rings(self) -> RingGrid:
        """Those on which the result is synthesized."""
        return self.geometry.pixelization.rings(windowed=self.run.pixel_window)

    @property
    def whitens(self) -> bool:
        return self.run.whitens and self.saved is None

    @cached_property
    def saved_key(self) -> str:
        """Tells apart what depends on nothing but the saved result."""
        return f"{self.saved.id}{self.saved.root}" if self.saved else ""

    @property
    def adapts(self) -> bool:
        return self.run.adaptive and self.saved is None

    @property
    def changes_frames(self) -> bool:
        inputs = self.inputs
        maps = [m for c in inputs.channels for own in c.maps.values() for m in own.values()]
        given = [*maps, *inputs.scalars.values(), *filter(None, [inputs.fill])]
        return any(frames_differ(stored.frame, self.geometry.frame) for stored in given)

    @property
    def no_usable_sky(self) -> str:
        """The fault of a run whose weights have nothing to be fitted on."""
        limits = ["present in every channel"] + ["kept by the mask"] * bool(self.inputs.mask)
        if self.geometry.pixelization.sky_fraction < 1:
            limits.append(f"on the result's `grid`, which is {self.geometry.pixelization}")
        return f"no pixel is {' and '.join(limits)}"

    def transforms(self, field: FieldJob) -> bool:
        return self.run.whitens or not field.filters.direct.all()

    def removes_dipoles(self, field: FieldJob) -> bool:
        """Weights in format 1 were made for maps that kept theirs."""
        return field.stokes == "T" and not (self.saved and self.saved.version < 2)

    def fades(self, field: FieldJob) -> bool:
        """Whether what the mask hides could spread out of it, through a filter in l."""
        spreads = self.whitens or self.is_nonlocal(field)
        return spreads and self.inputs.mask is not None and self.inputs.mask.has_zeros

    def is_nonlocal(self, field: FieldJob) -> bool:
        """Whether a pixel of the result depends on more than that pixel of the inputs."""
        return self.run.domain != "pixel" or field.method.fields == "EB"

    def with_warnings(self, *warnings: Caution) -> "Job":
        return replace(self, warnings=[*self.warnings, *warnings])

    def is_second(self, field: FieldJob) -> bool:
        """Whether this is temperature beside polarization, whose datasets have other names."""
        return field.stokes == "T" and len(self.fields) > 1

    def title(self, stage: str, field: FieldJob) -> str:
        """The name under which a stage of this field is shown."""
        return f"{stage} ({field.stokes})" if len(self.fields) > 1 else stage

    def iterations(self, pixelization: Pixelization, lmax: int) -> int:
        if self.run.iterations is not None:
            return self.run.iterations
        return pixelization.iterations(lmax)
