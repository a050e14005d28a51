"""What `fit-r` is asked for, and the job that brings the channels to a small common grid."""

from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from statistics import mode
from typing import Annotated

import numpy as np
from pydantic import Field

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.streams import Array
from ..engine.job.job import Job
from ..engine.job.preparation import methods_of, prepare
from ..engine.job.scalar_maps import Mask, open_mask
from ..engine.settings.description import Harmonic, MapOrPath, Run, Target
from ..engine.settings.values import Count, NotNegative, Table
from ..io.maps.opening import MapOpener
from ..sphere.beams import pixel_window

# Past this, the tensor modes are far below lensing.
_DEFAULT_LMAX, _HIGHEST_LMAX = 149, 340
#: The maps are faded out between these multiples of the fit's last l, so that nothing rings.
_FADE_FROM, _FADE_TO = 1.07, 1.5
_FAINTEST_DEFAULT_BEAM, _FAINTEST_BEAM = 0.1, 0.01
# In degrees. The sky under a taper is not used, so a narrow one keeps more of a patch.
_TAPER = 2.0


class TensorSettings(Table):
    """The keywords of `fit_r`."""

    mask: MapOrPath | None = None
    apodize: Annotated[NotNegative, Field(le=90)] | None = None
    lmin: Annotated[Count, Field(ge=2)] | None = None
    lmax: Annotated[Count, Field(ge=10, le=_HIGHEST_LMAX)] | None = None
    lensing: NotNegative = 1.0
    sims: Annotated[Count, Field(ge=32, le=100_000)] = 128
    seed: Annotated[Count, Field(lt=2**63)] = 0


@dataclass(frozen=True)
class TensorJob:
    """A job whose one field is polarization, and the last multipole of the fit."""

    job: Job
    settings: TensorSettings
    mask: Mask | None
    lmax: int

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

    def active(self, edges: Array) -> Array:
        """The channels that serve each bin, as (bins, channels). A mask mixes nearby l into it."""
        needed = np.minimum(_FADE_TO * (edges[1:] - 1), self.job.geometry.lmax)
        return self.job.fields[0].filters.usable(
            edges[:-1] - start_margin(edges[1] - edges[0]), needed
        )


def start_margin(width: int) -> int:
    """How far above its first multipole a channel can serve, for bins of this width."""
    return 3 * int(width) // 2


def prepare_fit(
    given: Run, run_file: Path | None, settings: TensorSettings, output: Path | None
) -> TensorJob:
    """`output` only names the scratch folder, and is checked against the inputs."""
    _check_channels(given)
    band_limit = ceil(_FADE_TO * (settings.lmax or _DEFAULT_LMAX))
    run = given.model_copy(
        update={
            # A method for T stays, so that channels without Q and U are passed over.
            "method": [*("ilc" for m in methods_of(given) if m.stokes == "T"), "prilc"],
            "domain": "harmonic",
            "harmonic": Harmonic(),
            "output": output,
            "target": Target(),
            "deproject": [[]],
            "component": [],
            "taper": given.taper or _TAPER,
            "noise_share": 0.0,
            "footprints": "common",
            "pixel": type(given.pixel)(),
            "needlet": type(given.needlet)(),
        }
        | dict.fromkeys(("adaptive", "whiten"), False)
        | dict.fromkeys(("fits", "mask", "itf", "nside", "grid", "lmax"))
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
    job = job.with_warnings(*findings.warnings)
    if not any(channel.has_beam for channel in job.fields[0].channels) and given.fwhm is None:
        job = job.with_warnings(
            Caution(
                "r_without_beam",
                "the run states no beam, so none is removed, and r is too low if the maps have one",
            )
        )
    return TensorJob(job, settings, mask, _last_multipole(job, settings.lmax))


def frames_of(job: Job) -> list[str]:
    """Those that the channels state, Galactic first, so that their order settles no tie."""
    return sorted(filter(None, (c.grid("QU")[1] for c in job.fields[-1].channels)), reverse=True)


def _check_channels(run: Run) -> None:
    findings = Findings()
    own = {number: spec for number, spec in enumerate(run.channel, 1) if not spec.external}
    if not all(spec.splits for spec in own.values()):
        findings.problem(
            "r is fitted to the cross-spectrum of two halves of the data, which holds no noise "
            "bias. Give every channel `splits`: maps of the same sky with independent noise"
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
