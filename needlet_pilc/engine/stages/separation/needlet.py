"""Foregrounds in the needlet domain: each band is one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from ....core.streams import Array, Records, Stacked, Store
from ....core.workspace import Workspace
from ....domains.foregrounds import WhiteNoise, cell_map, separate_band
from ....domains.local import LocalMoments
from ....domains.needlet import Band, apply_band, band_maps, band_moments, band_weight
from ....ilc.methods import about_zero
from ....ilc.solver import Estimator
from ....ilc.subspace import least_ratio
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Step, Work
from ..combining import (
    alm_shape,
    band_step,
    fit_shapes,
    for_fitting,
    load_fit,
    store_fit,
    sum_of_bands,
    synthesis_cost,
    write_maps,
)
from ..costs import CostModel, FieldCost, StageCost
from ..prepare.cleaning import Cleaning
from .common import (
    MATRICES_PER_CELL,
    Separation,
    common_whitening,
    folded_estimators,
    modes_grid,
    summed_sets,
    white_variances,
)

_EIGEN_SECONDS = 2e-6  # of one core, for each element of a cell's matrix


@dataclass(frozen=True)
class _BandWork:
    """Finds a band's modes, and writes the a_lm of its foregrounds at the wanted channels."""

    band: Band
    estimator: Estimator
    active: Array
    wanted: Sequence[int]
    fitted: Sequence[Sequence[FilteredAlm]]  # the sky, and the noise unless it is `white`
    data: Sequence[FilteredAlm]
    white: Array | None
    usable: SkyMap | None
    taper: SkyMap | None

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        band, method = self.band, self.estimator.method
        weight = band_weight(self.usable, band.grid, workspace)
        summed = partial(band_moments, weight=weight, band=band, workspace=workspace)
        noise: LocalMoments | WhiteNoise
        if self.white is None:
            noise = summed("noise", band_maps(self.fitted[1], band, method.spin, workspace))
        else:
            taper = self.taper and [self.taper.on_grid(band.grid, self.taper.frame)]
            noise = WhiteNoise(self.white, summed("taper", taper) if taper else None)
        signal = summed("sky", band_maps(self.fitted[0], band, method.spin, workspace))
        rows = np.cumsum(self.active) - 1
        weights = {int(rows[k]): self._room(k, workspace) for k in self.wanted}
        counts = Records(checkpoint["counts"], (1,))
        fit = separate_band(signal, noise, band, self.estimator, weights, counts, workspace)
        totals = about_zero(np.array([signal.total, noise.total]))
        checkpoint.notes["least_ratio"] = least_ratio(self.estimator, *totals)
        store_fit(fit, self.active, method.components, checkpoint)
        maps = band_maps(self.data, band, method.spin, workspace) if weights else []
        for k, own in zip(self.wanted, weights.values(), strict=True):
            apply_band(maps, self.data, band, method.spin, own, checkpoint[str(k)], workspace)

    def _room(self, k: int, workspace: Workspace) -> Records:
        size = self.band.cells.count * self.estimator.maps
        store = workspace.storage.temporary(f"weights-{k}", 1, size, np.complex128)
        return Records(store, (1, self.estimator.maps))


def separate_needlets(cleaning: Cleaning, outputs: Mapping[int, Store]) -> Separation:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    whitening = common_whitening(cleaning)
    wanted = [[k for k in outputs if active[k]] for active in scales.active]

    def step(j: int) -> Step:
        band = scales.bands[j]
        shapes: dict[str, Shape] = {"counts": (1, band.cells.count, np.float32)}
        shapes |= fit_shapes(1, field) | {str(k): alm_shape(cleaning, band.lmax) for k in wanted[j]}
        return band_step(cleaning, j, f"modes-{fingerprint(wanted[j])[:12]}", shapes)

    def works() -> list[Work]:
        return [_work(cleaning, j, whitening, own) for j, own in enumerate(wanted)]

    steps = [*map(step, range(len(wanted)))]
    checkpoints = cleaning.session.run_steps(cleaning.title("Separating bands"), steps, works)
    summed = partial(sum_of_bands, cleaning, checkpoints)
    write_maps(cleaning, {field.channels[k].name: (summed(str(k)), o) for k, o in outputs.items()})
    counts = [
        cell_map(checkpoint["counts"], band.cells, modes_grid(job).nside)
        for checkpoint, band in zip(checkpoints, scales.bands, strict=True)
    ]
    ratios = np.array([checkpoint.notes["least_ratio"] for checkpoint in checkpoints])
    return Separation(load_fit(checkpoints), ratios, Stacked(counts))


def _work(cleaning: Cleaning, j: int, whitening: Array, wanted: Sequence[int]) -> Work:
    field, scales, taper = cleaning.field, cleaning.field.scales, cleaning.footprint.taper
    band, active, estimator = scales.bands[j], scales.active[j], folded_estimators(field)[j]
    factor = cleaning.fit_filter(whitening, band.window)
    assert factor is not None
    white = white_variances(cleaning, band.window * factor)

    def inputs(name: MapSet) -> list[FilteredAlm]:
        return list(compress(cleaning.alms.inputs(name), active))

    return _BandWork(
        band,
        estimator,
        active,
        wanted,
        [for_fitting(inputs(name), factor, estimator) for name in summed_sets(field)],
        inputs(MapSet.DATA),
        None if white is None else white[active],
        cleaning.usable.weight,
        cleaning.usable.on_result(taper) if taper else None,
    )


def needlet_separation_costs(model: CostModel, wanted: int) -> FieldCost:
    field, stage, temporary = model.field, StageCost("Separating bands"), 0.0
    sets, kept = len(summed_sets(field)), 0
    for band, active in zip(field.scales.bands, field.scales.active, strict=True):
        count = int(active.sum())
        model.add_transforms(stage, band.grid, band.lmax, count * (sets + 1) + wanted)
        model.add_passes(stage, band.grid.pixels, sets + wanted / 2)
        weights = 16 * band.cells.count * count * wanted
        temporary = max(temporary, model.add_cells(stage, band, count) + weights)
        row_cells = int(band.cells.counts.max())
        stage.needs(row_cells * (4 * model.moment_bytes + 16 * MATRICES_PER_CELL * count**2))
        stage.seconds += band.cells.count * count**2 * _EIGEN_SECONDS
        kept += 8 * model.components * wanted * model.job.layout.size(band.lmax)
    stage.scratch = model.all_alms + kept + model.workers * temporary
    return FieldCost(
        [stage, synthesis_cost(model, wanted, kept + wanted * model.map_bytes)], 0, kept
    )
