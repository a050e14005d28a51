"""Foregrounds in the harmonic domain: one matrix of weights for each bin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ....core.streams import Array, InMemory, Store
from ....core.workspace import Workspace
from ....domains.harmonic import apply_bins, bin_modes, bin_moments
from ....domains.pixel import region_moments
from ....domains.sums import Fit
from ....ilc.methods import moments_of_some
from ....ilc.subspace import foreground_weights, least_ratio, white_moments
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ...job.channels import MapSet
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step, Work
from ..combining import (
    alm_shape,
    fit_shapes,
    for_fitting,
    load_fit,
    store_fit,
    synthesis_cost,
    write_maps,
)
from ..costs import CostModel, FieldCost
from ..prepare.cleaning import Cleaning
from .common import (
    Separation,
    common_whitening,
    folded_estimators,
    summed_sets,
    white_variances,
)


@dataclass(frozen=True)
class _BinsWork:
    """Finds each bin's modes, and writes the a_lm of the foregrounds at the wanted channels."""

    scales: Scales
    wanted: Sequence[int]
    fitted: Sequence[Sequence[FilteredAlm]]  # the sky, and the noise unless it is `white`
    data: Sequence[FilteredAlm]
    white: Array | None  # (bins, size): the moments of the stated noise
    sky_fraction: float

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        scales, components = self.scales, self.data[0].components
        sums = [bin_moments(alms, alms[0].layout, scales.edges, workspace) for alms in self.fitted]
        noise = sums[1] if self.white is None else self.white
        modes = bin_modes(scales.edges, 2) * self.sky_fraction
        bins, inputs = scales.active.shape
        weights, counts, ratios = np.zeros((bins, inputs, inputs), np.complex128), [], []
        for b, (active, estimator) in enumerate(zip(scales.active, scales.estimators, strict=True)):
            own = moments_of_some(active, components)
            matrices, found = foreground_weights(
                estimator, sums[0][b, own][None], noise[b, own][None], modes[b : b + 1]
            )
            weights[b][np.ix_(active, active)] = matrices[0]
            counts.append(int(found[0]))
            ratios.append(least_ratio(estimator, sums[0][b, own], noise[b, own]))
        checkpoint.notes |= {"counts": counts, "least_ratios": ratios}
        loss = np.minimum(1, (scales.active.sum(axis=1) - 1) / np.maximum(modes, 1))
        store_fit(Fit(sums[0], modes, loss), np.ones(inputs, bool), components, checkpoint)
        for k in self.wanted:
            row = np.ascontiguousarray(weights[:, k : k + 1])
            apply_bins(self.data, scales.edges, row, checkpoint[str(k)], workspace)


def separate_bins(cleaning: Cleaning, outputs: Mapping[int, Store]) -> Separation:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    whitening, bins = common_whitening(cleaning), len(scales.active)
    shapes: dict[str, Shape] = fit_shapes(bins, field) | {
        str(k): alm_shape(cleaning) for k in outputs
    }

    def work() -> list[Work]:
        factor = cleaning.fit_filter(whitening, np.ones(job.geometry.lmax + 1))
        assert factor is not None
        estimators = folded_estimators(field)
        inputs = cleaning.alms.inputs
        return [
            _BinsWork(
                replace(scales, estimators=estimators),
                list(outputs),
                [for_fitting(inputs(name), factor, estimators[0]) for name in summed_sets(field)],
                inputs(MapSet.DATA),
                _stated_moments(cleaning, factor),
                cleaning.usable.fraction,
            )
        ]

    key = fingerprint(cleaning.key, list(outputs))
    step = Step(f"modes-{field.stokes}", f"{bins} bins", key, shapes)
    (checkpoint,) = cleaning.session.run_steps(cleaning.title("Separating bins"), [step], work)
    maps = {field.channels[k].name: (checkpoint[str(k)], out) for k, out in outputs.items()}
    write_maps(cleaning, maps)
    counts = np.repeat(np.array(checkpoint.notes["counts"], np.float32)[:, None], 12, axis=1)
    ratios = np.array(checkpoint.notes["least_ratios"])
    return Separation(load_fit([checkpoint]), ratios, InMemory(counts))


def _stated_moments(cleaning: Cleaning, factor: Array) -> Array | None:
    ell, edges = np.arange(cleaning.job.geometry.lmax + 1), cleaning.field.scales.edges
    taper, sums, moments = cleaning.footprint.taper, np.ones((1, 1)), []
    if taper is not None:
        grid = cleaning.job.rings
        sums = region_moments([taper], grid.relative_areas(), None, cleaning.session.workspace)
        sums[:, -1] = 4 * np.pi / grid.pixel_area.max()  # the a_lm are of the whole sphere
    for low, high in pairwise(edges):
        window = ((low <= ell) & (ell < high)) * factor
        if (variances := white_variances(cleaning, window)) is None:
            return None
        moments.append(white_moments(variances, sums[:, 0], sums[:, -1]))
    return np.concatenate(moments)


def harmonic_separation_costs(model: CostModel, wanted: int) -> FieldCost:
    bins, kept = len(model.field.scales.active), wanted * model.alm_bytes
    stage = model.binning("Separating bins", bins, len(summed_sets(model.field)), wanted)
    stage.shared += bins * (2 * model.moment_bytes + 16 * model.inputs**2)
    return FieldCost(
        [stage, synthesis_cost(model, wanted, kept + wanted * model.map_bytes)], 0, kept
    )
