"""What `fit-r` is asked for, and the job that brings the channels to a small common grid."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from math import ceil
from pathlib import Path
from statistics import mode
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.streams import Array
from ..engine.job.job import Job
from ..engine.job.preparation import methods_of, prepare
from ..engine.job.scalar_maps import Mask, open_mask
from ..engine.job.simulated import simulation_numbers
from ..engine.settings.description import MapOrPath, Run
from ..engine.settings.numbered import numbered
from ..engine.settings.values import Count, Multipoles, NotNegative, Table
from ..engine.stages.prepare.simulated import USUAL_BAND_LIMIT
from ..ilc.components import SpectralModel
from ..ilc.varying_spectra import VaryingSpectra
from ..io.maps.opening import MapOpener
from ..power.channel_powers import plain_run
from ..sphere.beams import pixel_window
from .theory import SpectrumFile, TensorFile, Theory

# Past this, the tensor modes are far below lensing.
_DEFAULT_LMAX, _HIGHEST_LMAX = 149, 340
_FEWEST_MODES_PER_CHANNEL = 10
#: The maps are faded out between these multiples of the fit's last l, so that nothing rings.
_FADE_FROM, _FADE_TO = 1.07, 1.5
_FAINTEST_DEFAULT_BEAM, _FAINTEST_BEAM = 0.1, 0.01
# In degrees. The sky under a taper is not used, so a narrow one keeps more of a patch.
_TAPER = 2.0
_FEWEST_SIMULATIONS, _ENOUGH_SIMULATIONS = 4, 10


def _lensing(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    parts = re.split(r"\+/?-|\u00b1", value.strip().lower())
    if parts == ["free"]:
        return "free"
    try:
        return [*map(float, parts)] if parts[1:] else float(value)
    except ValueError:
        raise ValueError("must be a number, one with its error such as 0.6+-0.1, or free") from None


def _spectrum(value: Any) -> Any:
    return value if isinstance(value, Mapping | Table) else {"file": value}


class TensorSettings(Table):
    """The keywords of `fit_r`."""

    mask: MapOrPath | None = None
    apodize: Annotated[NotNegative, Field(le=90)] | None = None
    depth_weight: bool = True
    lmin: Annotated[Count, Field(ge=2)] | None = None
    lmax: Annotated[Count, Field(ge=10, le=_HIGHEST_LMAX)] | None = None
    bins: Annotated[Multipoles, Field(min_length=1)] | None = None
    lensing: Annotated[
        Annotated[NotNegative, Tag("float")]
        | Annotated[tuple[NotNegative, NotNegative], Tag("list")]
        | Annotated[Literal["free"], Tag("str")],
        Discriminator(lambda v: "str" if v == "free" else "list" if np.ndim(v) else "float"),
        BeforeValidator(_lensing),
    ] = 1.0
    lensing_spectrum: Annotated[SpectrumFile, BeforeValidator(_spectrum)] | None = None
    tensor_spectrum: Annotated[TensorFile, BeforeValidator(_spectrum)] | None = None
    sims: Annotated[Count, Field(ge=32, le=100_000)] = 128
    seed: Annotated[Count, Field(lt=2**63)] = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.edges and (self.lmin or self.lmax):
            raise ValueError(
                "the edges in `bins` say where the fit starts and ends; give no `lmin` or `lmax`"
            )
        if self.edges and not 2 <= self.edges[0] < self.edges[-1] <= _HIGHEST_LMAX + 1:
            raise ValueError(f"bins: the edges must lie from 2 to {_HIGHEST_LMAX + 1}")
        return self

    @property
    def edges(self) -> list[int] | None:
        return self.bins if self.bins and self.bins[1:] else None

    @property
    def last(self) -> int | None:
        return self.edges[-1] - 1 if self.edges else self.lmax

    @property
    def lensing_prior(self) -> tuple[float, float]:
        """The amplitude and its error, which is 0 if it is fixed and infinite if it is free."""
        if isinstance(self.lensing, str):
            return 1.0, np.inf
        return self.lensing if isinstance(self.lensing, tuple) else (self.lensing, 0.0)


@dataclass(frozen=True)
class TensorJob:
    """A job whose one field is polarization, and the last multipole of the fit."""

    job: Job
    settings: TensorSettings
    mask: Mask | None
    lmax: int
    theory: Theory
    numbers: list[int]  # of the run's own simulations

    @property
    def fade(self) -> Array:
        ell = np.arange(self.job.geometry.lmax + 1)
        first = min(_FADE_FROM * self.lmax, ell[-1] - 1)
        return np.asarray(np.cos(np.pi / 2 * np.clip((ell - first) / (ell[-1] - first), 0, 1)) ** 2)

    @property
    def transfer(self) -> Array:
        """What the sky's E and B have been multiplied by in the common maps."""
        geometry, beam = self.job.geometry, self.job.fields[0].filters.beam * self.fade
        window = pixel_window(geometry.nside, geometry.lmax, 2) if self.job.run.pixel_window else 1
        return np.asarray(beam * window)

    @property
    def has_splits(self) -> Array:
        return np.array([bool(channel.spec.splits) for channel in self.job.fields[0].channels])

    @property
    def usual_spectra(self) -> VaryingSpectra:
        passbands = [c.passband for c in self.job.fields[0].channels if c.passband]
        return VaryingSpectra.of(SpectralModel(**dict(self.job.run.foregrounds)), passbands)

    def check_noise(self, total: Array, noise: Array, active: Array, counts: Array) -> None:
        """Refuse too few modes, and a channel whose `noise` is next to none of its `total`."""
        channels = self.job.fields[0].channels
        if counts.sum() < _FEWEST_MODES_PER_CHANNEL * len(channels):
            raise InputError(
                f"this sky holds about {counts.sum():.0f} B modes, too few to fit the "
                f"weights of {len(channels)} channels; use more sky or fewer channels"
            )
        silent = np.einsum("bkk->k", noise) <= 1e-12 * np.einsum("bkk->k", total)
        for channel in compress(channels, silent & active.any(axis=0)):
            fault = (
                "`splits` are the same map" if channel.spec.splits else "`simulated_noise` is zero"
            )
            raise InputError(
                f"channel '{channel.name}': its {fault}, so its noise would be taken for r"
            )

    def active(self, edges: Array, width: int) -> Array:
        """The channels that serve each bin, as (bins, channels). A mask mixes l over `width`."""
        needed = np.minimum(_FADE_TO * (edges[1:] - 1), self.job.geometry.lmax)
        return self.job.fields[0].filters.usable(edges[:-1] - start_margin(width), needed)


def start_margin(width: int) -> int:
    """How far above its first multipole a channel can serve, for bins of this width."""
    return 3 * int(width) // 2


def prepare_fit(
    given: Run, run_file: Path | None, settings: TensorSettings, output: Path | None
) -> TensorJob:
    """`output` only names the scratch folder, and is checked against the inputs."""
    _check_channels(given)
    if numbers := simulation_numbers(given):
        given = _with_stand_ins(given, numbers)
        if "sims" not in settings.model_fields_set:
            settings = settings.model_copy(update={"sims": max(settings.sims, len(numbers))})
    # A lower `lmax` then finds the simulations already transformed.
    band_limit = max(
        ceil(_FADE_TO * (settings.last or _DEFAULT_LMAX)), USUAL_BAND_LIMIT * bool(numbers)
    )
    run = plain_run(
        given,
        # A method for T stays, so that channels without Q and U are passed over.
        method=[*("ilc" for m in methods_of(given) if m.stokes == "T"), "prilc"],
        output=output,
        taper=given.taper or _TAPER,
        **dict.fromkeys(("mask", "nside", "grid", "lmax")),
    )
    # The smallest usual grid that holds the band limit, since every simulation is made on it.
    nside = 1 << (ceil(band_limit / 2) - 1).bit_length()
    job = prepare(run.model_copy(update={"nside": nside}), run_file, highest_lmax=band_limit)
    finest = max(channel.grid("QU")[0].nside for channel in job.fields[-1].channels)
    frame = given.frame or mode(frames_of(job) or [job.geometry.frame])
    if finest < nside or frame != job.geometry.frame:
        run = run.model_copy(update={"nside": min(finest, nside), "frame": frame})
        job = prepare(run, run_file, highest_lmax=band_limit)
    if given.footprints == "each":
        job = job.with_warnings(
            Caution(
                "common_sky",
                "r is fitted on the sky that all channels see, whatever `footprints` is",
            )
        )
    job = replace(job, fields=job.fields[-1:], pairs_halves=True)
    findings, spec = Findings(), settings.mask or given.mask
    opener = MapOpener(findings)
    mask = open_mask(spec, opener) if spec else None
    job.inputs.files |= opener.seen
    if not any(channel.has_beam for channel in job.fields[0].channels) and given.fwhm is None:
        findings.warn(
            "r_without_beam",
            "the run states no beam, so none is removed, and r is too low if the maps have one",
        )
    if 0 < len(numbers) < _ENOUGH_SIMULATIONS:
        message = f"with only {len(numbers)} simulations, the error of r is itself uncertain"
        findings.warn("few_simulations", message)
    lmax, tables = (
        _last_multipole(job, settings.last),
        (settings.lensing_spectrum, settings.tensor_spectrum),
    )
    theory = Theory.of(job.geometry.lmax, lmax, *tables, findings)
    return TensorJob(job.with_warnings(*findings.warnings), settings, mask, lmax, theory, numbers)


def _with_stand_ins(run: Run, numbers: list[int]) -> Run:
    """Where a channel has no splits, one simulation stands for their difference in the checks."""
    if len(numbers) < _FEWEST_SIMULATIONS:
        raise InputError(
            f"the errors need {_FEWEST_SIMULATIONS} simulations or more, and there are "
            f"{len(numbers)}"
        )
    channels = [
        spec.model_copy(
            update={"noise": numbered(spec.simulated_noise[0], numbers[0]), "fit_file": None}
        )
        if spec.simulated_noise and not spec.splits
        else spec
        for spec in run.channel
    ]
    return run.model_copy(update={"channel": channels})


def frames_of(job: Job) -> list[str]:
    """Those that the channels state, Galactic first, so that their order settles no tie."""
    return sorted(filter(None, (c.grid("QU")[1] for c in job.fields[-1].channels)), reverse=True)


def _check_channels(run: Run) -> None:
    findings = Findings()
    own = {number: spec for number, spec in enumerate(run.channel, 1) if not spec.external}
    if bare := [str(n) for n, c in own.items() if not (c.splits or c.simulated_noise)]:
        findings.problem(
            f"the noise of channel {', '.join(bare)} would be taken for r. Give it `splits`, which "
            "are maps of the same sky with independent noise, or `simulated_noise`"
        )
    if lacking := [str(n) for n, c in own.items() if c.frequency is None and c.bandpass is None]:
        findings.problem(
            "the foregrounds that hide below the noise are bounded by their spectra, which needs "
            f"a `frequency` or a `bandpass` in channel {', '.join(lacking)}"
        )
    findings.raise_problems()


def _last_multipole(job: Job, wanted: int | None) -> int:
    floor = _FAINTEST_BEAM if wanted else _FAINTEST_DEFAULT_BEAM
    within_beam = int(np.cumprod(job.fields[0].filters.beam[1, 2:] > floor).sum()) + 1
    most = min(int((job.geometry.lmax + 0.5) / _FADE_TO), within_beam)
    if wanted and wanted > most:
        cause = "beam" if most == within_beam else "nside or beam tables"
        raise InputError(f"lmax = {wanted} is too high: the maps' {cause} allow at most {most}")
    return wanted or min(most, _DEFAULT_LMAX)
