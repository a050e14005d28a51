"""A run in the needlet domain: each band is one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from ....core.streams import Array, Records, Source, Store
from ....core.workspace import Workspace
from ....domains.local import mean_weights
from ....domains.needlet import Band, apply_band, band_maps, band_moments, band_weight, fit_band
from ....domains.whitening import band_whitening
from ....ilc.methods import Method
from ....ilc.solver import Estimator
from ....io import datasets
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..combining import (
    alm_shape,
    band_step,
    check_usable,
    fit_shapes,
    fitted_sets,
    for_fitting,
    load_fit,
    store_fit,
    sum_of_bands,
    synthesis_cost,
    write_maps,
)
from ..costs import CostModel, FieldCost, StageCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import first_pass
from .adaptive import adaptive_costs, adaptive_works
from .weights import SavedWeights, Solution, Weights


def run_needlet(cleaning: Cleaning, outputs: Mapping[MapSet, Store]) -> Solution:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    first = first_pass(cleaning) if job.whitens else None
    factor = first.whitening if first else None
    # What each band's a_lm are multiplied by while its weights act on them.
    filters = np.ones((len(scales.bands), field.method.components, job.geometry.lmax + 1))
    if job.saved and datasets.recipe(field.stokes, "band_filters") in job.saved:
        filters = job.saved.recipe(field.stokes, "band_filters")
    works = (
        partial(adaptive_works, cleaning, first)
        if first and job.adapts
        else partial(_band_works, cleaning, factor, filters)
    )
    steps = [_step(cleaning, j) for j in range(len(scales.bands))]
    checkpoints = cleaning.session.run_steps(cleaning.title("Cleaning bands"), steps, works)
    fit = None if job.saved else load_fit(checkpoints)
    if fit:
        check_usable(job, fit.moments)

    weights, overall = {}, np.zeros(scales.active.shape[1], complex)
    for j, (checkpoint, active) in enumerate(zip(checkpoints, scales.active, strict=True)):
        band = scales.bands[j]
        band = replace(band, sigma=np.pi) if checkpoint.notes.get("global") else band
        if factor is not None and checkpoint.notes.get("whitened"):
            filters[j] = np.where(band.window != 0, factor, 1)
        shape = (field.method.sets, int(active.sum()))
        records = Records(checkpoint["weights"], shape, band.cells.count)
        weights[f"band_{j}"] = Weights(
            records, active, {"sigma": band.sigma, "cell_rows": band.cells.rows}
        )
        if field.stokes == "T" and band.window[0]:
            overall[active] += scales.shares[j, 0] * mean_weights(records, band.cells)
    cleaned = partial(sum_of_bands, cleaning, checkpoints, filters=filters)
    write_maps(cleaning, {name: (cleaned(name), out) for name, out in outputs.items()})
    return Solution(
        weights, overall, fit, factor, band_filters=filters if (filters != 1).any() else None
    )


def _step(cleaning: Cleaning, j: int) -> Step:
    field, band = cleaning.field, cleaning.field.scales.bands[j]
    size = band.cells.count * field.method.sets * int(field.scales.active[j].sum())
    shapes: dict[str, Shape] = {"weights": (1, size, np.complex128), **fit_shapes(1, field)}
    shapes |= dict.fromkeys(field.outputs, alm_shape(cleaning, band.lmax))
    return band_step(cleaning, j, "band", shapes)


@dataclass(frozen=True)
class _BandWork:
    """Fits or reads the weights, and writes them with the cleaned a_lm of each set of maps."""

    band: Band
    method: Method
    active: Array
    inputs: Mapping[MapSet, Sequence[FilteredAlm]]  # by set of maps
    fitted: Sequence[MapSet]
    whitening: Array | None
    usable: SkyMap | None
    solver: Estimator | SavedWeights

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        band, spin = self.band, self.method.spin
        weights = Records(checkpoint["weights"], (self.method.sets, int(self.active.sum())))
        waiting = [name for name in self.inputs if name in checkpoint.arrays]
        if isinstance(self.solver, SavedWeights):
            self.solver.copy_to(weights, self.active)
        else:
            maps = self._fit(self.solver, weights, checkpoint, workspace)
            if self.whitening is None and self.fitted[0] in waiting:
                name = waiting.pop(waiting.index(self.fitted[0]))
                apply_band(
                    maps, self._active(name), band, spin, weights, checkpoint[name], workspace
                )
        for name in waiting:
            maps = band_maps(self._active(name), band, spin, workspace)
            apply_band(maps, self._active(name), band, spin, weights, checkpoint[name], workspace)

    def _active(self, map_set: MapSet) -> list[FilteredAlm]:
        return list(compress(self.inputs[map_set], self.active))

    def _fit(
        self, estimator: Estimator, weights: Records, checkpoint: Checkpoint, workspace: Workspace
    ) -> Sequence[Source]:
        """Returns the signal's band maps, which come last so that they are still there."""
        band, moments = self.band, {}
        weight = band_weight(self.usable, band.grid, workspace)
        for name in reversed(self.fitted):
            alms = for_fitting(self._active(name), self.whitening, estimator)
            maps = band_maps(alms, band, self.method.spin, workspace)
            moments[name] = band_moments(name, maps, weight, band, workspace)
        signal = moments[self.fitted[0]]
        fit = fit_band(signal, moments.get(MapSet.NOISE), band, estimator, weights, workspace)
        store_fit(fit, self.active, self.method.components, checkpoint)
        return maps


def _band_works(cleaning: Cleaning, whitening: Array | None, filters: Array) -> list[Work]:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    works = list[Work]()
    for j, band in enumerate(scales.bands):
        saved = SavedWeights.of(job, field, f"band_{j}")
        inputs = {
            name: [alm.times(filters[j]) for alm in cleaning.inputs(name)]
            for name in field.map_sets
        }
        works.append(
            _BandWork(
                band,
                field.method,
                scales.active[j],
                inputs,
                [] if saved else fitted_sets(field),
                cleaning.fit_filter(
                    band_whitening(whitening, field.method, band.lmax), band.window
                ),
                cleaning.usable.weight,
                saved or scales.estimators[j],
            )
        )
    return works


def needlet_costs(model: CostModel) -> FieldCost:
    bands, sets = model.field.scales.bands, len(model.field.outputs)
    weights = model.weight_bytes(sum(band.cells.count for band in bands))
    alms = sum(model.job.layout.size(band.lmax) for band in bands)
    kept = 8 * model.components * sets * alms + weights
    stages = adaptive_costs(model, kept) if model.job.adapts else [_bands_cost(model, kept)]
    return FieldCost([*stages, synthesis_cost(model, sets, kept)], weights, kept)


def _bands_cost(model: CostModel, kept: float) -> StageCost:
    stage, temporary = StageCost("Cleaning bands"), 0.0
    outputs = len(model.field.outputs)
    reused = not model.job.whitens and model.field.fitted_on is MapSet.DATA and not model.job.saved
    scales = model.field.scales
    for j, band in enumerate(scales.bands):
        count = int(scales.active[j].sum())
        fitted = count * (1 + (bool(model.fitted_sets) and scales.estimators[j].unfolded))
        made = fitted * model.fitted_sets + count * (outputs - reused)
        model.add_transforms(stage, band.grid, band.lmax, made + outputs)
        model.add_passes(stage, band.grid.pixels, model.fitted_sets + outputs)
        temporary = max(temporary, model.add_cells(stage, band, fitted))
    stage.scratch = model.all_alms + kept + model.workers * temporary
    return stage
