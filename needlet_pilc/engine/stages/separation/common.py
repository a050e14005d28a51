"""What the domains share when they map foregrounds."""

from dataclasses import dataclass, replace

import numpy as np

from ....core.streams import Array, Source
from ....domains.sums import Fit
from ....ilc.solver import Estimator
from ....sphere.pixelization import Healpix, Pixelization
from ...job.channels import MapSet
from ...job.depths import stated_levels, unit_variances
from ...job.job import FieldJob, Job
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


def folded_estimators(field: FieldJob) -> list[Estimator]:
    """E and B are fitted under one filter here, which commutes with complex weights."""
    return [replace(estimator, unfolded=False) for estimator in field.scales.estimators]
