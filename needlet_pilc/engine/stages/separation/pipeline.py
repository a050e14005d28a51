"""The foregrounds of one field, from its surveyed maps to a map for each wanted channel."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....core.streams import Store
from ....domains.sums import Fit
from ....ilc.methods import moments_of_some
from ...job.channels import MapSet
from ...job.foreground_job import ForegroundJob
from ..costs import CostModel, FieldCost, Workload
from ..prepare.cleaning import Cleaning
from ..prepare.dipoles import restore_dipoles
from .cautions import check_noise_maps, missing_scales, separation_warnings
from .common import Separation, folded_estimators, modes_grid
from .harmonic import harmonic_separation_costs, separate_bins
from .needlet import needlet_separation_costs, separate_needlets
from .pixel import pixel_separation_costs, separate_pixels

_WORK = {"pixel": separate_pixels, "harmonic": separate_bins, "needlet": separate_needlets}
_COSTS = {
    "pixel": pixel_separation_costs,
    "harmonic": harmonic_separation_costs,
    "needlet": needlet_separation_costs,
}


def separate(cleaning: Cleaning, outputs: Mapping[int, Store]) -> Separation:
    """Write the foregrounds at the channels that `outputs` numbers."""
    job, field, session = cleaning.job, cleaning.field, cleaning.session
    check_noise_maps(cleaning)
    for k in outputs:
        session.warn(*missing_scales(field, k))
    found = _WORK[job.run.domain](cleaning, outputs)
    _restore_dipoles(cleaning, found.fit, outputs)
    session.warn(*separation_warnings(job, field, found))
    return found


def _restore_dipoles(cleaning: Cleaning, fit: Fit, outputs: Mapping[int, Store]) -> None:
    """Each channel gets its own monopole and dipole back, less those of an ILC's CMB.

    Zero levels are arbitrary, so they need not lie in the modes that the foregrounds have.
    """
    if not cleaning.dipoles:
        return
    scales = cleaning.field.scales
    first = int(scales.shares[:, 2].argmax())
    moments = fit.moments.sum(axis=0) if len(scales.active) == 1 else fit.moments[first]
    active, cmb = scales.active[first], np.zeros(scales.active.shape[1])
    own = moments[moments_of_some(active, 1)]
    cmb[active] = folded_estimators(cleaning.field)[first].weights(own[None])[0, 0].real
    for k, out in outputs.items():
        weights, taper = np.eye(cmb.size)[k] - cmb, cleaning.footprint.taper
        restore_dipoles(cleaning.maps, cleaning.dipoles, weights, taper, {MapSet.DATA: out})


def separation_workload(request: ForegroundJob) -> Workload:
    def costs(model: CostModel) -> FieldCost:
        wanted = len(request.wanted(model.field))
        own = _COSTS[model.job.run.domain](model, wanted)
        counts = 4 * modes_grid(model.job).size * len(model.field.scales.active)
        return replace(own, weights=counts, kept=own.kept + counts + wanted * model.map_bytes)

    return Workload(costs, lambda field: len(request.wanted(field)))
