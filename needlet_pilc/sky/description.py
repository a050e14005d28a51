"""The keys that describe a simulated sky."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from ..core.errors import suggestion
from ..core.limits import MAX_NSIDE
from ..engine.settings.description import Arcmin, MapOrPath
from ..engine.settings.resources import Resources
from ..engine.settings.values import (
    Count,
    FilePath,
    NotNegative,
    Number,
    Positive,
    Table,
    UnitName,
    listed,
    one_of,
)
from ..io.files import user_path
from .instruments import INSTRUMENTS

FOREGROUNDS = ("dust", "synchrotron", "sources")
COMPONENTS = ("cmb", "foregrounds", "noise", *FOREGROUNDS)


def words(choices: tuple[str, ...]) -> BeforeValidator:
    """Reads a list of distinct words, or one text with commas. "none" is the empty list."""

    def read(value: Any) -> list[str]:
        items = value.split(",") if isinstance(value, str) else listed(value)
        return [] if items == ["none"] else list(dict.fromkeys(map(one_of(choices), items)))

    return BeforeValidator(read)


def _instrument(value: Any, info: ValidationInfo) -> str | Path:
    name = str(value).strip().lower().replace("-", "_")
    if name in INSTRUMENTS:
        return name
    path = user_path(str(value), (info.context or {}).get("folder", ""))
    if not path.is_file():
        raise ValueError(
            f"'{value}' is neither a known instrument nor a file; " + suggestion(name, INSTRUMENTS)
        )
    return path


class SynchrotronTemplate(Table):
    """A map of a foreground, in Galactic coordinates, in place of the built-in one."""

    file: FilePath
    """Q and U, and T if it is simulated, at any nside. It is taken to have no beam."""
    frequency: Positive
    """Of the map, in GHz."""
    unit: UnitName | None = None
    """Overrides the header."""
    beta: Number | MapOrPath | None = None
    """The spectral index: a number or a map. Default: the built-in map."""


class DustTemplate(SynchrotronTemplate):
    """The same for dust."""

    temperature: Positive | MapOrPath | None = None
    """In K: a number or a map. Default: the built-in map."""


class Patch(Table):
    """A disc on the sky, outside which nothing is observed. Its angles are in degrees."""

    longitude: Number = 0.0
    """The Galactic longitude of its centre."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] = -90.0
    """The Galactic latitude of its centre. Default: the south pole."""
    radius: Annotated[Positive, Field(lt=180)]


def _as_patch(value: Any) -> Any:
    if isinstance(value, Mapping | Patch):
        return value
    if len(numbers := _numbers(value)) not in (1, 3):
        raise ValueError("give a radius, or a Galactic longitude, latitude and radius, in degrees")
    return dict(zip(("longitude", "latitude", "radius")[-len(numbers) :], numbers, strict=True))


def _numbers(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else listed(value)


class SkyDescription(Table):
    """An instrument and what it sees."""

    instrument: Annotated[Any, PlainValidator(_instrument)] = "core"
    """core, planck, litebird, litebird_2022, so_sat, or the path of a table."""
    nside: Annotated[Count, Field(ge=2, le=MAX_NSIDE)] = 64
    lmax: Annotated[Count, Field(ge=2)] | None = None
    """The band limit, at most 3 nside - 1. Default: 2 nside."""
    fwhm: Arcmin | None = None
    """One beam, in arcmin, to which every channel and its noise are brought."""
    seed: Annotated[Count, Field(lt=2**63)] = 0
    """Of the CMB and the noise."""
    r: NotNegative = 0.0
    """The tensor-to-scalar ratio."""
    foregrounds: Annotated[list[str], words(FOREGROUNDS)] = Field(default=list(FOREGROUNDS))
    """Any of dust, synchrotron and sources."""
    foreground_seed: Annotated[Count, Field(lt=2**63)] = 0
    """Of the built-in foregrounds, which `seed` leaves alone."""
    dust: DustTemplate | None = None
    synchrotron: SynchrotronTemplate | None = None
    r45: Number = 0.0
    """Turns the foregrounds' polarization by r45 (45 GHz / frequency)^2 degrees."""
    noise: NotNegative = 1.0
    """A factor on the instrument's noise."""
    sky_fraction: Annotated[Positive, Field(le=1)] = 0.8
    """The share of the sky that the cut in Galactic latitude keeps."""
    patch: Annotated[Patch, BeforeValidator(_as_patch)] | None = None
    """Only this disc is observed. Default: the whole sky."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("dust", "synchrotron"):
            if getattr(self, name) and name not in self.foregrounds:
                raise ValueError(f"there is a [{name}] template, but `foregrounds` leaves it out")
        return self

    @property
    def band_limit(self) -> int:
        return self.lmax or 2 * self.nside


class Simulation(SkyDescription, Resources):
    """One sky."""

    output: FilePath | None = None
    """The folder that the maps are written to. Without it they are returned as arrays."""
    index: Annotated[Count, Field(lt=2**32)] = 0
    """Which simulation of a study with this seed it is."""
    temperature: bool = True
    """Whether the maps have T beside Q and U."""
    splits: bool | Annotated[int, Field(ge=2, le=64)] = False
    """The number of versions of each channel that have independent noise. True means two."""
    uneven: Annotated[Number, Field(ge=1, le=1e6)] = 1.0
    """The noise's variance at the patch's edge, over that at its centre."""
    knee: Annotated[list[NotNegative], BeforeValidator(_numbers)] = Field(default=[])
    """The l below which 1/f noise outweighs the white: one for all channels, or one for each."""
    knee_slope: Annotated[Number, Field(ge=-6, lt=0)] = -2.5
    """The power of l with which the C_l of the 1/f noise falls."""
    filter: Annotated[list[Count], BeforeValidator(_numbers)] = Field(default=[])
    """The highest |m| that is taken from each ring: one for all channels, or one for each."""
    shared_error: NotNegative = 0.0
    """The r whose B modes are added, as an error, to the splits `shared_by` of every channel."""
    shared_by: Annotated[list[Count], BeforeValidator(_numbers)] = Field(default=[0, 1])
    """The splits that hold that error, counted from 0."""
    simulations: Annotated[Count, Field(le=100_000)] = 0
    """The number of simulations of signal and of noise that are observed as the sky is."""
    components: Annotated[list[str], words(COMPONENTS)] = Field(default=list(COMPONENTS[:3]))
    """The components of each channel that also get maps of their own."""

    @model_validator(mode="after")
    def _parts_exist(self) -> Self:
        for name in set(self.components) & set(FOREGROUNDS) - set(self.foregrounds):
            raise ValueError(f"`components` has {name}, but `foregrounds` leaves it out")
        if self.shared_error and max(self.shared_by, default=64) >= self.split_count:
            raise ValueError(
                f"`shared_error` needs `splits`, of which there are {self.split_count}, and "
                "`shared_by` must name some of them, counted from 0"
            )
        if self.simulations and self.output is None:
            raise ValueError("`simulations` are written as files, so they need an `output`")
        return self

    @property
    def split_count(self) -> int:
        return 2 if self.splits is True else int(self.splits)
