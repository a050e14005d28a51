"""Foregrounds in the needlet domain: each band is one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ....core.streams import Array, Records, Source, Stacked, Store
from ....core.workspace import Workspace
from ....domains.foregrounds import WhiteNoise, cell_map, separate_band
from ....domains.local import LocalMoments
from ....domains.needlet import Band, apply_band, band_maps, band_weight
from ....ilc.methods import about_zero
from ....ilc.solver import Estimator
from ....ilc.subspace import least_ratio
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.resample import SkyMap
from ....sphere.windows import synthesis_windows
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Work
from ..clean.bands import add_cells, run_bands
from ..clean.fitting import fit_shapes, for_fitting, load_fit, store_fit
from ..costs import CostModel, FieldCost, StageCost
from ..prepare.cleaning import Cleaning
from .common import (
    MATRICES_PER_CELL,
    Separation,
    channels_cost,
    common_whitening,
    modes_grid,
    summed_sets,
    white_variances,
    write_channels,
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

        def summed(name: str, maps: Sequence[Source]) -> LocalMoments:
            moments = LocalMoments(f"cells-{name}", maps, weight, band.grid, band.cells, workspace)
            if weight:
                moments.allow_widening(workspace)
            return moments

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

    def step(j: int) -> tuple[str, dict[str, Shape]]:
        band = scales.bands[j]
        alm = (field.method.components, job.layout.size(band.lmax), np.complex64)
        shapes: dict[str, Shape] = {"counts": (1, band.cells.count, np.float32)}
        shapes |= fit_shapes(1, field) | {str(k): alm for k in wanted[j]}
        return f"modes-{fingerprint(wanted[j])[:12]}", shapes

    def works() -> list[Work]:
        return [_work(cleaning, j, whitening, own) for j, own in enumerate(wanted)]

    checkpoints = run_bands(cleaning, "Separating bands", step, works)
    cleaning.discard("alm", "unpacked")
    undo = synthesis_windows(np.array([band.window for band in scales.bands]))
    undo = np.repeat(undo[:, None], field.method.components, axis=1)
    alms = {
        k: FilteredAlm(
            job.layout,
            [(checkpoints[j][str(k)], undo[j]) for j in np.flatnonzero(scales.active[:, k])],
        )
        for k in outputs
    }
    write_channels(cleaning, alms, outputs)
    counts = [
        cell_map(checkpoint["counts"], band.cells, modes_grid(job).nside)
        for checkpoint, band in zip(checkpoints, scales.bands, strict=True)
    ]
    ratios = np.array([checkpoint.notes["least_ratio"] for checkpoint in checkpoints])
    return Separation(load_fit(checkpoints), ratios, Stacked(counts))


def _work(cleaning: Cleaning, j: int, whitening: Array, wanted: Sequence[int]) -> Work:
    field, scales, taper = cleaning.field, cleaning.field.scales, cleaning.footprint.taper
    band, active, estimator = scales.bands[j], scales.active[j], scales.estimators[j]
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
        temporary = max(temporary, add_cells(model, stage, band, count) + weights)
        row_cells = int(band.cells.counts.max())
        stage.needs(row_cells * (4 * model.moment_bytes + 16 * MATRICES_PER_CELL * count**2))
        stage.seconds += band.cells.count * count**2 * _EIGEN_SECONDS
        kept += 8 * model.components * wanted * model.job.layout.size(band.lmax)
    stage.scratch = model.all_alms + kept + model.workers * temporary
    return FieldCost([stage, channels_cost(model, wanted, kept)], 0, kept)
