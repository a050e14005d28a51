"""What makes foreground maps doubtful: scales that they lack, or a noise that does not fit."""

import numpy as np

from ....core.cautions import Caution
from ....core.errors import Findings
from ....core.streams import Array
from ....ilc.subspace import chance_ratios
from ...job.channels import MapSet
from ...job.foreground_job import rings
from ...job.job import FieldJob, Job
from ..clean.cautions import fit_warnings
from ..prepare.cleaning import Cleaning
from ..prepare.levels import sample
from .common import Separation

_WHOLE = 0.99  # the share of a multipole's amplitude that counts as all of it
_WRONG_NOISE = 2.0  # in variance


def whole_multipoles(field: FieldJob, k: int) -> Array:
    """Flags the l at which a channel's foregrounds are mapped in full.

    A band or bin adds nothing to a channel that sits out of it, or that is alone in it.
    """
    scales = field.scales
    mapped = scales.active[:, k] & (scales.active.sum(axis=1) > 1)
    return np.asarray(mapped @ scales.shares >= _WHOLE * scales.shares.sum(axis=0))


def check_noise_maps(cleaning: Cleaning) -> None:
    """A channel without noise would make every mode that it takes part in a foreground."""
    field, maps, findings = cleaning.field, cleaning.maps, Findings()
    for k, channel in enumerate(field.channels if MapSet.NOISE in field.outputs else []):
        if not sample(maps.native(MapSet.NOISE, k).values).any():
            findings.problem(
                f"the {field.stokes} noise of channel '{channel.name}' is zero: its `splits` are "
                "the same map, or its `noise` is empty"
            )
    findings.raise_problems()


def missing_scales(field: FieldJob, k: int) -> list[Caution]:
    lacking = 2 + np.flatnonzero(~whole_multipoles(field, k)[2:])
    if not lacking.size:
        return []
    message = Caution(
        "foreground_scales",
        f"the {field.stokes} foregrounds of channel '{field.channels[k].name}' are not at the "
        f"run's beam: they lack part or all of the sky between l = {lacking[0]} and {lacking[-1]}, "
        "where the channel sits out or has no other to be compared with",
    )
    return [message]


def separation_warnings(job: Job, field: FieldJob, found: Separation) -> list[Caution]:
    leaks = fit_warnings(job, field, found.fit)[len(found.fit.warnings) :]
    return [
        *found.fit.warnings,
        *(
            Caution(
                "cmb_in_foregrounds",
                f"CMB that a cleaning would cancel goes into the foregrounds: {text}",
            )
            for text in leaks
        ),
        *_doubtful_noise(field, found),
        *_ringing(job, field),
    ]


def _ringing(job: Job, field: FieldJob) -> list[Caution]:
    # The beam of maps that state none is unknown.
    if not rings(job, field) or (field.filters.beam == 1).all():
        return []
    message = Caution(
        "ringing",
        f"the T maps end at l = {job.geometry.lmax}, where the beam is still "
        f"{field.filters.beam[0, -1]:.2f}, so bright foregrounds will ring; widen `fwhm`, or raise "
        "`lmax` if the maps allow it",
    )
    return [message]


def _doubtful_noise(field: FieldJob, found: Separation) -> list[Caution]:
    """The quietest CMB-free mode cannot hold less than the noise, and seldom holds much more."""
    ratios = found.least_ratios
    modes = found.fit.modes if ratios.size > 1 else found.fit.modes.max(keepdims=True)
    least, greatest = chance_ratios(len(field.channels), modes)
    keys = "check `depth`, `splits` or `noise`"
    if (low := ratios * _WRONG_NOISE < least).any():
        message = Caution(
            "noise_too_high",
            f"the stated {field.stokes} noise is too high: on some scales the maps hold only "
            f"{ratios[low].min():.2g} of its variance, so faint foregrounds are dropped; {keys}. "
            "Maps that were smoothed have no white noise, and need `splits` or `noise`",
        )
    elif not (ratios <= _WRONG_NOISE * greatest).any():
        message = Caution(
            "noise_too_low",
            f"every CMB-free mode of {field.stokes} stands above the stated noise, so little noise "
            f"is removed: either the channels are too few for these foregrounds, or {keys}",
        )
    else:
        return []
    return [message]
