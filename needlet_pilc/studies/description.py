"""The keys of a Monte Carlo study."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..core.limits import MAX_CHANNELS
from ..engine.settings.description import DOMAINS, MapOrPath
from ..engine.settings.resources import Resources
from ..engine.settings.values import Count, FilePath, Multipoles, NotNegative, one_of
from ..ilc.methods import METHODS
from ..sky.description import SkyDescription, words

#: What the weights are applied to: the whole sky, and two of its components.
PARTS = ("total", "foregrounds", "noise")
#: The keys of a user's channel that name those components.
COMPONENT_KEYS = {"foregrounds": "foreground_file", "noise": "noise_file"}

_SHORTCUTS = ("adaptive", "whiten")
_SET_BY_THE_STUDY = {
    "method", "domain", "output", "fits", "mask", "channel", "workers", *Resources.model_fields,
}  # fmt: skip


class MonteCarlo(SkyDescription, Resources):
    """Many skies, each cleaned by several methods."""

    output: FilePath
    """The HDF5 study. If it exists and has the same settings, the simulations are added to it."""
    sims: Annotated[Count, Field(ge=1, le=10**6)]
    """The number of simulations."""
    first: Annotated[Count, Field(lt=2**31)] = 0
    """The index of the first one."""
    methods: Annotated[list[str], Field(min_length=1), words(tuple(METHODS))] = Field(
        default=["pilc", "prilc", "quilc"]
    )
    temperature: bool | None = None
    """Whether the study is of T in place of Q and U. Default: as the methods or `weights` imply."""
    covariances: Annotated[list[str], Field(min_length=1), words(("real", "ideal"))] = Field(
        default=["real", "ideal"]
    )
    """Weights are fitted on all components (real), or on the foregrounds and noise (ideal)."""
    domain: Annotated[str, BeforeValidator(one_of(DOMAINS))] = "pixel"
    adaptive: bool | None = None
    """As in a run file. It overrides the same key under [clean]."""
    whiten: bool | None = None
    """As in a run file. It overrides the same key under [clean]."""
    weights: FilePath | None = None
    """A result whose weights are applied to every sky, in place of any fit."""
    mask: MapOrPath | None = None
    """For the fit, the variances and the spectra. Default for built-in skies: the Galactic cut."""
    spectra: Annotated[list[str], words(PARTS)] = Field(default=list(PARTS))
    """The cleaned maps whose spectra are taken."""
    edges: Annotated[Multipoles, Field(min_length=2)] | None = None
    """Of the spectra's bins, each of which holds its lower edge."""
    apodize: Annotated[NotNegative, Field(le=90)] | None = None
    """The degrees over which the mask rises, for spectra. Default: 5."""
    purify: bool = False
    """Has no effect: B is pure wherever the mask allows."""
    workers: Annotated[Count, Field(ge=1, le=1024)] = 1
    """Processes that share the simulations, and the `threads` and `memory`."""
    clean: dict[str, Any] = Field(default={})
    """Further keys of a run file."""
    channel: Annotated[list[dict[str, Any]], Field(max_length=MAX_CHANNELS)] = Field(default=[])
    """The user's own simulations: channels as in a run file, with {sim} in their paths."""

    @model_validator(mode="before")
    @classmethod
    def _only_defined_methods_by_default(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("weights"):
            return keys
        if keys.get("temperature"):
            return {"methods": ["ilc"], **keys}
        harmonic = str(keys.get("domain")).strip().lower() == "harmonic"
        return {"methods": ["pilc", "prilc"], **keys} if harmonic else keys

    @model_validator(mode="after")
    def _of_one_field(self) -> Self:
        kinds = {METHODS[name].stokes == "T" for name in self.methods}
        if len(kinds) > 1:
            raise ValueError(
                "`methods` mixes temperature and polarization; run a study for each. With the same "
                "`seed`, both see the same skies"
            )
        if not self.weights and self.temperature not in (None, *kinds):
            raise ValueError(
                f"`temperature` is {str(self.temperature).lower()}, but the `methods` are for "
                + ("polarization; use ilc or itf" if self.temperature else "temperature")
            )
        return self

    @model_validator(mode="after")
    def _no_key_is_ignored(self) -> Self:
        given = self.model_fields_set
        if clashes := sorted(_SET_BY_THE_STUDY & self.clean.keys()):
            raise ValueError(f"[clean] cannot have {_listed(clashes)}, which the study sets")
        if self.channel and (unused := sorted(given & SkyDescription.model_fields.keys())):
            raise ValueError(
                f"{_listed(unused)}: only for built-in skies. When you list your own [[channel]] "
                "tables, set the result's nside, lmax and fwhm under [clean]"
            )
        of_a_fit = {"methods", "covariances", "domain", "clean", *_SHORTCUTS}
        if self.weights and (unused := sorted(given & of_a_fit)):
            raise ValueError(
                f"{_listed(unused)}: of no use with fixed `weights`, because nothing is fitted"
            )
        if self.mask and "sky_fraction" in given:
            raise ValueError("give `mask` or `sky_fraction`, not both")
        for key in COMPONENT_KEYS.values():
            if len({key in table for table in self.channel}) > 1:
                raise ValueError(f"`{key}` must be given for all channels or for none")
        asked = set(self.spectra if "spectra" in given else ())
        if "covariances" in given and "ideal" in self.covariances:
            asked |= COMPONENT_KEYS.keys()
        if lacking := [COMPONENT_KEYS[part] for part in sorted(asked - set(self.parts))]:
            raise ValueError(
                f"these `spectra` or `covariances` need each channel's {_listed(lacking)}"
            )
        return self

    @property
    def indices(self) -> range:
        return range(self.first, self.first + self.sims)

    @property
    def parts(self) -> list[str]:
        """Those of `PARTS` that the skies come with."""
        have = self.channel[0].keys() if self.channel else COMPONENT_KEYS.values()
        return ["total", *(part for part, key in COMPONENT_KEYS.items() if key in have)]

    @property
    def fits(self) -> list[str]:
        """The ways in which weights are found."""
        if self.weights:
            return ["fixed"]
        return [name for name in self.covariances if name == "real" or self.parts == list(PARTS)]

    @property
    def run_keys(self) -> dict[str, Any]:
        """Those under [clean], with `adaptive` and `whiten` from above it."""
        above = {key: value for key in _SHORTCUTS if (value := getattr(self, key)) is not None}
        kept = {key: value for key, value in self.clean.items() if key not in above}
        return kept | {key: True for key, value in above.items() if value}

    @property
    def is_plain_pixel(self) -> bool:
        """Whether these are built-in skies in the pixel domain, with nothing further set."""
        return self.domain == "pixel" and not (self.channel or self.run_keys or self.weights)

    def settings(self) -> dict[str, Any]:
        """The keys that bear on the numbers."""
        idle = {"output", "workers", "purify", *_SHORTCUTS, *Resources.model_fields}
        idle |= set() if self.weights and self.temperature else {"temperature"}
        idle |= SkyDescription.model_fields.keys() if self.channel else {"channel"}
        idle |= {"methods", "covariances", "domain", "clean"} if self.weights else set()
        idle |= {"sky_fraction"} if self.mask else set()
        return self.model_copy(update={"clean": self.run_keys}).model_dump(
            exclude=idle, exclude_none=True
        )


def _listed(keys: list[str]) -> str:
    return ", ".join(f"`{key}`" for key in keys)
