"""The description of a run: every key of a run file, its type and its meaning."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from tempfile import gettempdir
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
    model_validator,
)

from ...core.errors import InputError, suggestion
from ...core.limits import MAX_BANDS, MAX_CHANNELS, MAX_LMAX, MAX_NSIDE
from ...ilc.components import COMPONENTS, EMITTERS, Component, SpectralModel
from ...ilc.methods import METHODS
from ...io.tables.bandpasses import BRIGHTNESS_TEMPERATURE, SURFACE_BRIGHTNESS
from ...io.units import GHZ_PER
from . import values
from .numbered import is_numbered, read_numbers
from .values import (
    Convention,
    Count,
    FileOrArray,
    FilePath,
    Frame,
    MapLocation,
    Multipoles,
    NotNegative,
    Number,
    Ordering,
    Positive,
    Share,
    Table,
    UnitName,
    listed,
    one_of,
    one_or_more,
)

DOMAINS = ("pixel", "harmonic", "needlet")
_WINDOWS = ("cosine", "standard", "mexican", "gaussian", "table")
_WINDOW_ALIASES = {"marinucci": "standard", "gaussian_difference": "gaussian"}
_COMPONENT_ALIASES = {"sz": "tsz", "freefree": "free_free"}
_GHZ_UNITS = {unit.lower(): unit for unit in GHZ_PER}
_NAMES = (
    f"The built-in components are {', '.join(EMITTERS)} and [their moments](components.md). "
    "You can also name a `[[component]]` of your own."
)
_WEIGHTINGS = (SURFACE_BRIGHTNESS, BRIGHTNESS_TEMPERATURE)
_STRING = {"type": "string"}

Name = Annotated[str, Field(min_length=1)]
Arcmin = Annotated[NotNegative, Field(le=10800)]
Ghz = Annotated[Positive, Field(lt=1e5)]
Columns = Annotated[
    dict[str, Count | str],
    BeforeValidator(values.by_stokes),
    WithJsonSchema({"type": ["array", "object", "string", "integer"]}),
]
Biases = Annotated[
    list[Share], Field(min_length=1), BeforeValidator(listed), one_or_more({"type": "number"})
]
Depths = Annotated[
    list[Positive],
    Field(min_length=1, max_length=2),
    BeforeValidator(listed),
    one_or_more({"type": "number"}),
]


_NoiseShare = Annotated[NotNegative, Field(le=1)]
NoiseShares = Annotated[
    Annotated[_NoiseShare, Tag("as number")]
    | Annotated[list[_NoiseShare], Field(min_length=1), Tag("as list")],
    Discriminator(lambda value: "as list" if isinstance(value, list | tuple) else "as number"),
]


def _one_or_each(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _component_name(value: str) -> str:
    word = values.plain_word(value)
    if word == "ksz":
        raise ValueError(
            "the kinetic SZ effect has the CMB's spectrum, so no weights can tell the two apart; "
            'write "cmb", which keeps or cancels both'
        )
    return _COMPONENT_ALIASES.get(word, word)


ComponentName = Annotated[str, Field(pattern=r"^[ -~]{1,40}$"), AfterValidator(_component_name)]


def _per_band(value: Any) -> Any:
    value = listed(value)
    return value if any(isinstance(item, list | tuple) for item in value) else [value]


class ScalarMap(Table):
    """A map with one value in each pixel: a mask, the labels of regions, or a rotation measure.

    If you need no key but `file`, you can give the path in place of the table.
    """

    file: FileOrArray
    """The file that holds the map. It may have any resolution."""
    column: Count | str | None = None
    """The column to read, by its name or by its position counted from 0. By default it is the first."""
    extension: Count | str | None = None
    """The FITS extension or the HDF5 dataset that holds the map."""
    ordering: Ordering | None = None
    """The order of the HEALPix pixels, RING or NESTED. Give it if the file does not say."""
    frame: Frame | None = None
    """The map's coordinates: galactic, equatorial or ecliptic. Give them if the file does not say."""


def _as_table(value: Any) -> Any:
    return value if isinstance(value, Mapping | Table | Real | None) else {"file": value}


MapOrPath = Annotated[ScalarMap, BeforeValidator(_as_table, json_schema_input_type=ScalarMap | str)]


class Fill(ScalarMap):
    """The point sources to cut out, as a mask or as a catalogue.

    If you need no key but `file`, you can give the path in place of the table.
    """

    file: FileOrArray
    """A mask whose zeros are the holes, or a catalogue of sources."""
    radius: Annotated[Positive, Field(le=1200)] | None = None
    """The radius in arcmin of the hole around every source of a catalogue. It replaces the catalogue's own column of radii."""


class CarGrid(Table):
    """A grid of equal steps in longitude and latitude (CAR), as ground-based surveys use.

    Give either `file` or `resolution`. You can give the path in place of the table.
    """

    file: FileOrArray | None = None
    """Any CAR map. The result is made on the same grid."""
    resolution: Annotated[Number, Field(ge=0.25, le=1800)] | None = None
    """The side of a pixel in arcmin. The rows are laid out so that the poles lie half a row beyond the first and the last of the whole sky."""
    latitudes: (
        Annotated[list[Annotated[Number, Field(ge=-90, le=90)]], Field(min_length=2, max_length=2)]
        | None
    ) = None
    """The southern and northern edges, in degrees, of a grid that is given by `resolution`. By default it reaches from pole to pole."""
    longitudes: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    """The two edges in longitude, in degrees, of a grid that is given by `resolution`. The grid runs from the first towards higher longitude. By default it goes all the way round."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.file is None) == (self.resolution is None):
            raise ValueError("give either `file` or `resolution`")
        if self.resolution is None and (self.latitudes or self.longitudes):
            raise ValueError("`latitudes` and `longitudes` go with `resolution`")
        if self.latitudes and self.latitudes[0] >= self.latitudes[1]:
            raise ValueError("`latitudes` must rise")
        return self


class CurveFile(Table):
    """Where to find one beam or spectrum in a file that may hold many.

    If you need no key but `file`, you can give the path in place of the table.
    """

    file: FileOrArray
    """The text, FITS, HDF5 or .npy file that holds the table. In Python it may also be an array."""
    extension: Count | str | None = None
    """The FITS extension to read, by name or by number, or the name of the HDF5 group. Give it if the file has several tables."""
    column: Count | str | None = None
    """The column of values, by its name or by its position counted from 0. Give it if several could be meant."""


class BandpassFile(CurveFile):
    """Where to find one bandpass in a file that may hold many.

    If you need no key but `file`, you can give the path in place of the table.
    """

    weighting: Annotated[str, BeforeValidator(one_of(_WEIGHTINGS))] | None = None
    """The quantity that the transmission multiplies: surface_brightness or brightness_temperature. By default it is surface brightness, except in the files of Planck LFI and WMAP, and in ACT's HDF5 file."""


class IvarFile(Table):
    """Where to find the noise weights in a file that holds other things too.

    If you need no key but `file`, you can give the path in place of the table.
    """

    file: FileOrArray
    """The file that holds the weights, which may be the map's own."""
    column: Columns | None = None
    """The column to read, by its name or by its position counted from 0. Give two for Q and U, or three for T, Q and U, if they have their own. By default the columns are chosen by their names and units."""
    extension: Count | str | None = None
    """The FITS extension or the HDF5 dataset that holds the weights."""


class RecordedBandpass(BandpassFile):
    """A result's own samples, which are summed as they are so that its units stay the same."""


def _form(value: Any) -> str:
    if isinstance(value, Mapping | Table):
        return "as table"
    return "as edges" if isinstance(value, list | tuple) else "as path"


def _band_edges(edges: list[float]) -> list[float]:
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise ValueError("a list must be the lower and the upper edge of the band, in GHz")
    return edges


_Path = Annotated[FileOrArray, Tag("as path")]
_TABLE_OR_PATH = Discriminator(
    _form, custom_error_type="form", custom_error_message="must be a path or a table"
)
Beam = Annotated[Annotated[CurveFile, Tag("as table")] | _Path, _TABLE_OR_PATH]
Ivar = Annotated[Annotated[IvarFile, Tag("as table")] | _Path, _TABLE_OR_PATH]
Bandpass = Annotated[
    Annotated[BandpassFile, Tag("as table")]
    | Annotated[list[Positive], AfterValidator(_band_edges), Tag("as edges")]
    | _Path,
    Discriminator(_form),
]


def _numbered(where: Any) -> Any:
    parts = where.values() if isinstance(where, Mapping) else [where]
    if not all(map(is_numbered, parts)):
        raise ValueError("must be a path with {sim} or {sim:03d} where a simulation's number goes")
    return where


def _numbers(given: Any) -> Any:
    try:
        read_numbers(given)
    except InputError as error:
        raise ValueError(str(error)) from None
    return given


SimulatedMaps = Annotated[
    list[Annotated[MapLocation, AfterValidator(_numbered)]],
    Field(min_length=1, max_length=64),
    BeforeValidator(_one_or_each, json_schema_input_type=list[MapLocation] | MapLocation),
]


class Simulations(Table):
    """These keys describe [your own simulations](fit-r.md) of the channels, which `clean` ignores.

    In their paths, `{sim}` or `{sim:03d}` stands for the number of a simulation.
    """

    truth: SimulatedMaps | None = None
    """The skies that went into each simulation of the signal, as maps without a beam or a pixel window. It is best to give one of E modes alone and one of B modes alone."""
    numbers: (
        Annotated[
            str | list[Count],
            BeforeValidator(_numbers),
            one_or_more({"type": ["string", "integer"]}),
        ]
        | None
    ) = None
    """The simulations to use, such as "0-99" or "3, 7, 10-19". By default they are all that are found."""
    unit: UnitName | None = None
    """The unit of the maps in `truth`. It overrides their headers."""
    ordering: Ordering | None = None
    """The order of their HEALPix pixels, RING or NESTED. It overrides their headers."""
    frame: Frame | None = None
    """Their coordinates. If neither this nor their headers say, they are those of the channels."""
    convention: Convention | None = None
    """Their convention for the sign of U, COSMO or IAU. It overrides their headers."""


class Channel(Table):
    """A channel is the map of the sky at one frequency. Give one such table for each channel."""

    file: MapLocation | None = None
    """The map, as a FITS, HDF5 or .npy file. If the Stokes parameters have files of their own, write `{q = ..., u = ..., t = ...}`. In Python, arrays may stand for the files."""
    name: Name | None = None
    """The name by which other keys and messages refer to the channel. By default it is the file's name without its suffix."""
    frequency: Ghz | None = None
    """The channel's frequency in GHz. It is needed to convert units other than CMB kelvin, to keep or remove a component by its spectrum, and to undo Faraday rotation."""
    bandpass: Bandpass | None = None
    """The channel's response across its band, over which the spectra of components are averaged. Give a table of frequency (in GHz or 1/cm) and transmission, or the two edges of a flat band in GHz."""
    fwhm: Arcmin | None = None
    """The full width at half maximum of the channel's Gaussian beam, in arcmin. If all maps already have the same beam, you can leave the beam out of every channel."""
    beam: Beam | None = None
    """The beam as a table, in place of `fwhm`. The table holds either B_l, with columns for T, E and B if they differ, or the beam's profile against angle."""
    pixel_window: bool | None = None
    """Whether this map is smoothed by the window of its pixels. By default the run's `pixel_window` decides."""
    unit: UnitName | None = None
    """The map's unit: K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ, MJy/sr or Jy/sr. It overrides the file's header."""
    ordering: Ordering | None = None
    """The order of the HEALPix pixels, RING or NESTED. It overrides the file's header. An array is taken to be RING by default."""
    frame: Frame | None = None
    """The map's coordinates: galactic, equatorial or ecliptic. They override the file's header."""
    convention: Convention | None = None
    """The convention for the sign of U, COSMO or IAU. It overrides the file's header. If neither says, COSMO is assumed."""
    extension: Count | str | None = None
    """The FITS extension that holds the map, by number or by name, or the name of its HDF5 dataset."""
    columns: Columns | None = None
    """The columns to read, if their names do not tell: one for T, two for Q and U, or three for T, Q and U. Give names, or positions counted from 0."""
    zero_is_missing: bool | None = None
    """Whether a pixel that is exactly 0 counts as unobserved. By default it does in CAR images and in HDF5 files as TOAST writes them, and not in other maps."""
    gain: Positive = 1.0
    """A known error of calibration: the factor by which the whole map, with its CMB, is too large. The map is divided by it."""
    angle: Number = 0.0
    """A known error of the polarization angle, in degrees, which is undone. It means that Q + iU in the COSMO convention, with its CMB, was multiplied by exp(2i angle)."""
    gain_error: Annotated[NotNegative, Field(lt=1)] | None = None
    """The rms relative uncertainty of this channel's gain. It overrides the run's `gain_error`."""
    angle_error: NotNegative | None = None
    """The rms uncertainty of this channel's polarization angle, in degrees. It overrides the run's `angle_error`."""
    fit_file: MapLocation | None = None
    """Another map on which the weights are fitted. They are then applied to `file`."""
    splits: Annotated[list[MapLocation], Field(min_length=2, max_length=64)] | None = None
    """Two or more maps of the same sky with independent noise, such as the halves of a mission. Their mean is cleaned unless `file` is given too. The difference between the odd and the even ones gives a map of the noise."""
    ivar: (
        Annotated[
            list[Ivar],
            Field(min_length=1),
            BeforeValidator(_one_or_each, json_schema_input_type=list[Ivar] | Ivar),
        ]
        | None
    ) = None
    """A map of the noise's inverse variance, of its variance, or of hits, which are told apart by the names and units of the columns. Pixels where it is 0 count as unobserved. If you give one for each of the `splits`, the splits are weighted by them when they are averaged."""
    multipoles: Annotated[Multipoles, Field(min_length=1, max_length=2)] | None = None
    """The lowest and the highest multipole at which the map holds the true sky, or only the lowest. The channel is not used outside them. Give this for a map whose large scales were filtered out."""
    noise: MapLocation | None = None
    """A simulated map of the channel's noise. The share `noise_share` of its covariance is subtracted from that of the data before the weights are fitted."""
    depth: Depths | None = None
    """The level of white noise in uK_CMB arcmin, which the `foregrounds` command needs if there are no `splits` and no `noise`. Give two numbers, for T and for each of Q and U, or one for the field that is cleaned. If both fields are cleaned, a single number is that of Q and U, and T is taken to have 1/sqrt(2) of it."""
    simulated_signal: SimulatedMaps | None = None
    """Each sky of the simulations' `truth` as this channel's map-maker returns it, with the beam and without noise. It is read and calibrated with this channel's keys."""
    simulated_noise: SimulatedMaps | None = None
    """Simulations of this channel's noise alone, one for each of the `splits`, or one for `file` if there are none. They are read and calibrated with this channel's keys."""
    external: bool = False
    """Set this to true for a map that holds no CMB and serves only as a template in template fitting. Such a map needs no unit."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file is None and self.splits is None:
            raise ValueError("`file` is missing")
        for one, other in (("fwhm", "beam"), ("splits", "noise"), ("splits", "fit_file")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give `{one}` or `{other}`, not both")
        if self.ivar and len(self.ivar) not in (1, len(self.splits or [])):
            raise ValueError("`ivar` must be one map, or one for each of the `splits`")
        return self

    @property
    def lmin(self) -> int:
        return self.multipoles[0] if self.multipoles else 0

    @property
    def lmax(self) -> int:
        return self.multipoles[1] if self.multipoles and self.multipoles[1:] else MAX_LMAX


class Pixel(Table):
    """These keys apply in the pixel domain, where one set of weights serves all angular scales."""

    regions: MapOrPath | None = None
    """A map of whole numbers that divides the sky into regions. Each region gets its own weights."""
    blend: NotNegative = 0.0
    """The FWHM, in degrees, over which the weights of neighbouring regions are blended to hide the seams."""
    whiten: bool | None = None
    """Whether to whiten in this domain. It overrides the run's `whiten`."""


class Harmonic(Table):
    """These keys apply in the harmonic domain, where each bin of multipoles has its own weights."""

    edges: Annotated[Multipoles, Field(min_length=2)] | None = None
    """The multipoles at which the bins begin and end. A bin includes its lower edge. The first bin is extended down to 0, and the last up to `lmax`."""
    bias: Share | None = None
    """The share of the CMB's amplitude that the weights may cancel by chance. If there are no `edges`, the bins are made as narrow as this allows. The default is 0.002, or 0.01 when whitening."""
    whiten: bool | None = None
    """Whether to whiten in this domain. It overrides the run's `whiten`."""


class Needlet(Table):
    """These keys apply in the needlet domain.

    The maps are split into bands of multipoles, and each band's weights vary over the sky.
    """

    windows: Annotated[str, BeforeValidator(one_of(_WINDOWS, _WINDOW_ALIASES))] | None = None
    """The shape of the bands: cosine, standard, mexican, gaussian or table. By default it is the shape that the other keys imply, or else cosine."""
    peaks: Annotated[Multipoles, Field(min_length=1, max_length=MAX_BANDS)] | None = None
    """For cosine windows, the multipole at which each band peaks. A single peak gives one band that passes all multipoles. By default the peaks are chosen from `lmax`."""
    base: Annotated[Number, Field(ge=1.05)] | None = None
    """For standard and mexican windows, the ratio B between the multipoles of one band and those of the band before. The default is 2."""
    lowest: Annotated[Number, Field(ge=1)] | None = None
    """For standard and mexican windows, the multipole up to which bands are merged into the first, since they have too few modes alone. The default is 32."""
    order: Annotated[Count, Field(ge=1, le=16)] | None = None
    """For mexican windows, the order p. A higher order gives narrower bands. The default is 1."""
    fwhms: Annotated[list[Positive], Field(min_length=1, max_length=MAX_BANDS)] | None = None
    """For gaussian windows, a falling list of FWHMs in arcmin. Each band is the difference between two successive Gaussians. By default they are chosen from `lmax`."""
    table: FileOrArray | None = None
    """Your own windows, as a table with a column of l and one column for each band."""
    bias: Biases | None = None
    """The share of the CMB's amplitude that the weights may cancel by chance, as one number or as one for each band. A smaller share means that each set of weights is fitted over more of the sky. The default is 0.002, or 0.01 when whitening."""
    channels: list[list[Name]] | None = None
    """The channels that each band uses, as one list of names for each band. An empty list means all channels."""
    local: bool = True
    """Whether the weights vary over the sky. If this is false, each band has one set of weights for the whole sky."""
    hole: Annotated[NotNegative, Field(le=2)] = 0.0
    """The radius of a disc around each place that is left out when the weights of that place are fitted, which lessens the loss of CMB. It is in units of the sigma of the Gaussian window over which they are fitted."""
    whiten: bool | None = None
    """Whether to whiten in this domain. It overrides the run's `whiten`."""


class Template(Table):
    """A template is a map of foregrounds without CMB.

    If you need no key but `channels`, you can give the list of names in place of the table.
    """

    channels: Annotated[list[Name], Field(min_length=1, max_length=2), BeforeValidator(listed)]
    """The names of two channels, of which the second is subtracted from the first so that the CMB cancels, or the name of one `external` channel."""
    fwhm: Arcmin | None = None
    """The FWHM, in arcmin, of a wider beam to which the template is smoothed, to lower its noise."""


def _as_template(value: Any) -> Any:
    return value if isinstance(value, Mapping | Template) else {"channels": value}


class TemplateFit(Table):
    """These keys apply to template fitting, which subtracts templates from one channel."""

    data: Name
    """The name of the channel to clean."""
    templates: Annotated[
        list[
            Annotated[
                Template,
                BeforeValidator(_as_template, json_schema_input_type=Template | list[str] | str),
            ]
        ],
        Field(min_length=1, max_length=MAX_CHANNELS),
    ]
    """The list of templates that are fitted to that channel and subtracted from it."""


class Target(Table):
    """The target is the component that the weights keep unchanged, and so what the result shows.

    If you need no key but `component`, you can give its name in place of the table.
    """

    component: ComponentName | None = Field(
        default=None, description=f"The component to keep, which is cmb by default. {_NAMES}"
    )
    frequency: Positive | None = None
    """The frequency in GHz at which a foreground is mapped, in uK_RJ. Each built-in one has [a default](components.md). A component from a `table` has none, and is then mapped as a multiple of its table."""
    response: Annotated[list[Number], BeforeValidator(listed)] | None = None
    """Your own spectrum, in place of `component`. For each channel, give the signal in uK_CMB that one `unit` of the target makes in it."""
    unit: Annotated[str, Field(pattern=r"^[ -~]{1,60}$")] | None = None
    """The name of the result's unit. It is needed with `response`, and may be given with a `[[component]]` of your own."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.response is not None and self.component is not None:
            raise ValueError("give `component` or `response`, not both")
        if self.response is not None and self.unit is None:
            raise ValueError("`response` and `unit` go together")
        if self.unit and (self.built_in or self.frequency):
            raise ValueError(
                "`unit` goes with `response` or with a [[component]], and not with `frequency`"
            )
        if self.frequency and self.built_in and not self.built_in.reference:
            raise ValueError(f"`frequency` is for foregrounds, not for {self.component or 'cmb'}")
        return self

    @property
    def built_in(self) -> Component | None:
        return COMPONENTS.get(self.component or "cmb") if self.response is None else None

    @property
    def result_frequency(self) -> float | None:
        return self.frequency or (self.built_in.reference if self.built_in else None)

    @property
    def result_unit(self) -> str:
        if self.built_in:
            return self.built_in.unit
        return self.unit or ("uK_RJ" if self.frequency else f"{self.component}_units")

    @property
    def is_cmb(self) -> bool:
        return self.response is None and self.component in (None, "cmb")


def _as_target(value: Any) -> Any:
    return {"component": value} if isinstance(value, str) else value


def _frequency_unit(value: Any) -> str:
    return _GHZ_UNITS[one_of(_GHZ_UNITS, {"cm_1": "1/cm", "cm^_1": "1/cm"})(value)]


class OwnComponent(Table):
    """A component with a spectrum of your own, to name in `target` or `deproject`.

    Give either `response` or `table`.
    """

    name: ComponentName
    """The name by which `target` and `deproject` refer to it."""
    response: Annotated[list[Number], BeforeValidator(listed)] | None = None
    """The signal in uK_CMB that one unit of the component makes in each channel. Give a value for every `[[channel]]`, in their order."""
    table: Beam | None = None
    """The spectrum, as a table of frequency and brightness that covers every channel's band. It is averaged over the bandpasses."""
    unit: UnitName | None = None
    """The unit of the table's values, as for a channel. Give it if the column's heading does not."""
    frequency_unit: Annotated[str, BeforeValidator(_frequency_unit)] | None = None
    """The unit of the table's frequencies: GHz, MHz, Hz, THz or 1/cm. Give it if the file does not."""

    @model_validator(mode="before")
    @classmethod
    def _units_are_of_a_table(cls, keys: Any) -> Any:
        given = {k for k, v in keys.items() if v is not None} if isinstance(keys, Mapping) else ()
        if "response" in given and ("unit" in given or "frequency_unit" in given):
            raise ValueError(
                "units are for a `table`, and a `response` is in uK_CMB; to name the unit of its "
                'map, write target = {component = "...", unit = "..."}'
            )
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name in COMPONENTS:
            raise ValueError(f"'{self.name}' is built in; give yours another name")
        if (self.response is None) == (self.table is None):
            raise ValueError("give either `response` or `table`")
        return self


def _no_flux_index(beta: float) -> float:
    if beta >= -1:
        raise ValueError(
            f"is an index of brightness temperature, below -1; if {beta:g} is that of the flux "
            f"density, give {beta - 2:g}"
        )
    return beta


class Foregrounds(Table):
    """These keys set [the spectra](components.md) that `target` and `deproject` assume."""

    dust_beta: Annotated[Number, Field(ge=-1, le=5)] = SpectralModel.dust_beta
    """The spectral index of the dust's emissivity. Dust is modelled as a modified black body."""
    dust_temperature: Annotated[Number, Field(ge=3, le=1000)] = SpectralModel.dust_temperature
    """The temperature of the dust in K."""
    synchrotron_beta: Annotated[Number, Field(ge=-6, le=0)] = SpectralModel.synchrotron_beta
    """The spectral index of synchrotron emission, as a power law in brightness temperature."""
    free_free_beta: Annotated[Number, Field(ge=-3, le=-1)] = SpectralModel.free_free_beta
    """The spectral index of free-free emission, as a power law in brightness temperature."""
    cib_beta: Annotated[Number, Field(ge=-1, le=5)] = SpectralModel.cib_beta
    """The spectral index of the emissivity of the cosmic infrared background (CIB), which is modelled as a modified black body."""
    cib_temperature: Annotated[Number, Field(ge=3, le=1000)] = SpectralModel.cib_temperature
    """The CIB's temperature in K as it is observed, which is that of its dust divided by 1 + z."""
    radio_beta: Annotated[Number, Field(ge=-6), AfterValidator(_no_flux_index)] = (
        SpectralModel.radio_beta
    )
    """The spectral index of radio sources, as a power law in brightness temperature. It is the index of their flux density minus 2."""


class Run(Table):
    """A run says which maps to clean, how to clean them and where to put the result.

    Only the channels are required. A relative path in a run file starts from that file's folder.
    """

    method: Annotated[
        list[Annotated[str, BeforeValidator(one_of(METHODS))]],
        Field(min_length=1, max_length=2),
        BeforeValidator(listed),
        one_or_more(_STRING),
    ] = Field(default=["pilc"])
    """How the weights are found. For polarization, the internal linear combinations (ILC) are pilc, prilc, quilc and ebilc, and the template fits are pitf, pritf, quitf and ebitf. For temperature they are ilc and itf. To clean I, Q and U together, give a list of one method for temperature and one for polarization."""
    domain: Annotated[str, BeforeValidator(one_of(DOMAINS))] = "needlet"
    """What the weights may vary with. In the pixel domain they are the same on all angular scales, in the harmonic domain they vary with scale, and in the needlet domain they vary with both scale and place."""
    output: FilePath | None = None
    """The HDF5 file to which the result is written. The commands `clean` and `apply` need this or `fits`. In Python you can leave both out, and keep the result later with `Result.save`."""
    fits: FilePath | None = None
    """A FITS file to which a copy of the cleaned map is written, for other programs to read."""
    fwhm: Arcmin | None = None
    """The FWHM of the result's Gaussian beam, in arcmin. By default the result has the widest beam among the channels, or in template fitting that of the channel that is cleaned."""
    nside: Annotated[Count, Field(ge=1, le=MAX_NSIDE)] | None = None
    """The HEALPix nside of the result. By default the result is on the grid of the finest channel, or in template fitting on that of the channel that is cleaned."""
    grid: (
        Annotated[CarGrid, BeforeValidator(_as_table, json_schema_input_type=CarGrid | str)] | None
    ) = None
    """The CAR grid of the result, in place of `nside`."""
    lmax: Annotated[Count, Field(ge=2, le=MAX_LMAX)] | None = None
    """The highest multipole that is kept in spherical harmonic transforms. The default is 2 nside, and the most is 3 nside - 1. On a CAR grid, take 3 nside to be the number of rows from pole to pole."""
    frame: Frame | None = None
    """The result's coordinates: galactic, equatorial or ecliptic. By default they are those of its CAR grid, or else those of most channels."""
    mask: MapOrPath | None = None
    """A map of how much each pixel counts when the weights are fitted. Pixels where it is 0 have no say in the weights, but they are still cleaned."""
    fill: Annotated[Fill, BeforeValidator(_as_table, json_schema_input_type=Fill | str)] | None = (
        None
    )
    """Point sources to cut out of every channel, as a mask that is 0 on them or as a catalogue of positions and radii. The holes are filled in before any transform, so that bright sources do not ring."""
    footprints: Annotated[str, BeforeValidator(one_of(("common", "each")))] = "common"
    """What to do if the channels cover different parts of the sky. With common, only the sky that all of them see is cleaned. With each, every place is cleaned with the channels that see it."""
    taper: Annotated[Positive, Field(le=90)] | None = None
    """The width, in degrees, over which the edge of a partial sky is faded out before a transform. The default is 5, or 3 where footprints overlap, or less for a small patch."""
    pixel_window: bool = True
    """Whether the maps are smoothed by the window of their pixels, as observed maps are. Cleaning depends on this if the maps differ in nside, and `spectra` always does."""
    iterations: Annotated[Count, Field(le=20)] | None = None
    """How many times the harmonic coefficients of each map are refined, which makes them more accurate and takes longer. The default is 3 if nside is at most 64 or `lmax` is above 2 nside, 1 at nside 128, and otherwise 0."""
    whiten: bool = False
    """Whether to flatten the signal's power spectrum before the weights are fitted. The few modes at large scales then no longer dominate the fit, so less signal is cancelled by chance."""
    adaptive: bool = False
    """Whether the data decide how much the weights vary with place and scale. This is the recommended setting. It always whitens, and it needs no `bias`."""
    target: Annotated[Target, BeforeValidator(_as_target, json_schema_input_type=Target | str)] = (
        Target()
    )
    """The component that the weights keep. By default it is the CMB."""
    deproject: Annotated[
        list[list[ComponentName]],
        BeforeValidator(_per_band),
        one_or_more({"anyOf": [_STRING, {"type": "array", "items": _STRING}]}),
    ] = Field(
        default=[[]],
        description="Components that the weights must cancel exactly, at the price of more noise. "
        f"Give one list, or a list for each band or bin. {_NAMES}",
    )
    gain_error: Annotated[NotNegative, Field(lt=1)] | None = None
    """The rms relative uncertainty of the channels' gains, such as 0.01 for 1 %. The weights are chosen so that errors of this size cancel little of the signal. Give 0 to say that the gains are exact."""
    angle_error: NotNegative | None = None
    """The rms uncertainty of the channels' polarization angles, in degrees. The weights allow for it as they do for `gain_error`."""
    rotation_measure: Number | MapOrPath | None = None
    """The Faraday rotation to undo, in rad/m^2 with the IAU's sign. Give one number for the whole sky, or a map."""
    noise_share: NoiseShares | None = None
    """The share of the noise's covariance that is subtracted before the weights are fitted, as one number or as one for each band or bin. A larger share leaves less foreground and more noise. The default is 0 with `adaptive`, and otherwise 1 with `splits`, or 0.5 if any channel has `noise`."""
    memory: values.Size | None = None
    """The most memory that the run may use, such as "600MB". By default it is 80 % of what is free on the machine or in the batch job."""
    threads: Annotated[Count, Field(ge=1, le=1024)] | None = None
    """The most threads to use. The default, and the limit, is the number of cores that this process may use."""
    workers: Annotated[Count, Field(ge=1, le=1024)] = 1
    """The number of processes among which the channels and bands are divided. They share the `threads` and the `memory`."""
    scratch: FilePath | None = None
    """The folder for intermediate files. By default it is the folder of `output` or `fits`, or the system's temporary folder if the run names neither. A result without `output` is kept here too, or else in the temporary folder."""
    pixel: Pixel = Pixel()
    harmonic: Harmonic = Harmonic()
    needlet: Needlet = Needlet()
    itf: TemplateFit | None = None
    foregrounds: Foregrounds = Foregrounds()
    simulations: Simulations | None = None
    channel: Annotated[list[Channel], Field(min_length=1, max_length=MAX_CHANNELS)]
    component: list[OwnComponent] = Field(default=[])

    @model_validator(mode="after")
    def _components_are_known(self) -> Self:
        own = {component.name: component for component in self.component}
        if len(own) < len(self.component):
            raise ValueError("component: two have the same name")
        known, kept = [*own, *COMPONENTS], self.target.component or "cmb"
        for key, name in [("target", kept), *(("deproject", name) for name in self.nulled)]:
            if name not in known:
                advice = suggestion(name, known)
                if "?" not in advice:
                    advice = f"choose from {', '.join([*own, *EMITTERS])}, or add a [[component]]"
                raise ValueError(f"{key}: '{name}' is not known; {advice}")
        if self.target.frequency and kept in own and own[kept].table is None:
            raise ValueError(f"target: `frequency` needs a `table`, and '{kept}' has a `response`")
        return self

    @property
    def nulled(self) -> list[str]:
        """The components that are cancelled in any band or bin."""
        return list(dict.fromkeys(name for names in self.deproject for name in names))

    @property
    def whitens(self) -> bool:
        own: bool | None = getattr(self, self.domain).whiten
        return self.adaptive or (self.whiten if own is None else own)

    @property
    def default_bias(self) -> float:
        return 0.01 if self.whitens else 0.002

    @property
    def has_noise_maps(self) -> bool:
        own = [channel for channel in self.channel if not channel.external]
        return all(channel.splits or channel.noise is not None for channel in own)

    @property
    def noise_shares(self) -> list[float]:
        """One for all bands or bins, or one for each."""
        if self.noise_share is not None:
            return self.noise_share if isinstance(self.noise_share, list) else [self.noise_share]
        if self.adaptive or not self.has_noise_maps:
            return [0.0]
        return [0.5 if any(channel.noise is not None for channel in self.channel) else 1.0]

    @property
    def subtracted_noise(self) -> float:
        return max(self.noise_shares)

    @property
    def outputs(self) -> list[Path]:
        """The files that the run names for its result."""
        return [path for path in (self.output, self.fits) if path]

    @property
    def scratch_parent(self) -> Path:
        """The folder in which the run makes its own folder of intermediate files."""
        return self.scratch or (self.outputs[0].parent if self.outputs else Path(gettempdir()))

    @property
    def result_folder(self) -> Path:
        """The folder in which the HDF5 result takes room, whether it is saved or not."""
        return self.output.parent if self.output else self.scratch or Path(gettempdir())
