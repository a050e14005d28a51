"""What the domains share when they map foregrounds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ....core.streams import Array, Source, Store
from ....domains.sums import Fit
from ....sphere.pixelization import Healpix, Pixelization
from ....sphere.transforms import synthesize
from ...job.channels import MapSet
from ...job.depths import stated_levels, unit_variances
from ...job.job import FieldJob, Job
from ..costs import CostModel, StageCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import first_pass

_MODES_NSIDE = 64  # its pixels are smaller than the cells of all but the finest bands
# The complex matrices that are alive at once for each cell, as its modes are found.
MATRICES_PER_CELL = 12


@dataclass(frozen=True)
class Separation:
    """What mapping one field's foregrounds found. A group is a band, a bin or the whole sky."""

    fit: Fit
    least_ratios: Array  # (groups,): of `ilc.subspace.least_ratio`
    counts: Source  # the number of modes, as a map for each group


def modes_grid(job: Job) -> Pixelization:
    """That of the maps of modes. A harmonic bin has one count for the whole sky."""
    if job.inputs.regions is not None:
        return job.geometry.pixelization
    return Healpix(min(job.geometry.nside, _MODES_NSIDE) if job.run.domain == "needlet" else 1)


def summed_sets(field: FieldJob) -> list[MapSet]:
    """The maps whose moments are summed: the sky's, and the noise's if it is given as maps."""
    return [field.fitted_on, MapSet.NOISE] if MapSet.NOISE in field.outputs else [field.fitted_on]


def common_whitening(cleaning: Cleaning) -> Array:
    """The filter that flattens the CMB for the fit, so that less of it is picked up by chance.

    E and B share it, since two filters would not commute with complex weights. It keeps the beam,
    or scales that the result hardly holds would decide which modes count.
    """
    factor = first_pass(cleaning).whitening
    with np.errstate(divide="ignore"):
        return np.asarray((factor**-2.0).sum(axis=0) ** -0.5 * cleaning.field.filters.beam)


def white_variances(cleaning: Cleaning, filters: Array) -> Array | None:
    """The stated noise under `filters` in l, as (..., channels, components), if no maps show it."""
    levels = stated_levels(cleaning.job, cleaning.field)
    if levels is None or MapSet.NOISE in cleaning.field.outputs:
        return None
    return np.asarray(levels[:, None] * unit_variances(cleaning.field, filters**2))


def write_channels(
    cleaning: Cleaning, alms: Mapping[int, Source], outputs: Mapping[int, Store]
) -> None:
    """Synthesize the foregrounds' a_lm at each channel."""
    job, field, session = cleaning.job, cleaning.field, cleaning.session
    grid, spin = job.rings, field.stokes_spin
    with session.stage(cleaning.title("Synthesizing the maps"), len(alms)) as advance:
        for k, alm in alms.items():
            synthesize(alm, job.layout, job.layout.lmax, spin, grid, outputs[k], session.workspace)
            advance(field.channels[k].name)


def channels_cost(model: CostModel, count: int, scratch: float) -> StageCost:
    stage = StageCost("Synthesizing the maps", scratch=scratch + count * model.map_bytes)
    model.add_transforms(stage, model.job.rings, model.job.geometry.lmax, count)
    return stage
