"""A run in the needlet domain: each band is one step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....core.streams import Array, Records, Store, spans
from ....core.workspace import Workspace
from ....domains.local import mean_weights
from ....domains.needlet import (
    Band,
    apply_band,
    apply_moves,
    band_maps,
    band_moments,
    band_sums,
    band_weight,
    fit_band,
    spanning_basis,
)
from ....domains.whitening import band_whitening
from ....ilc.solver import Estimator
from ....io import datasets
from ....io.hdf5 import Shape
from ....sphere.alm import AlmLayout, FilteredAlm
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...job.job import FieldJob
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..combining import (
    alm_shape,
    band_inputs,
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
from ..costs import USUAL_DIRECTIONS, CostModel, FieldCost, StageCost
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
    reduced, works = None, partial(_band_works, cleaning, factor)
    if job.saved:
        reduced = _reduced_weights(cleaning)
        works = partial(_saved_works, cleaning, reduced, filters)
    elif first and job.adapts:
        works = partial(adaptive_works, cleaning, first)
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
        records = Records((reduced or checkpoints)[j]["weights"], shape, band.cells.count)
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


def _weight_shape(field: FieldJob, j: int) -> Shape:
    count = field.scales.bands[j].cells.count * field.method.sets
    return 1, count * int(field.scales.active[j].sum()), np.complex128


def _step(cleaning: Cleaning, j: int) -> Step:
    field = cleaning.field
    shapes: dict[str, Shape] = dict.fromkeys(
        field.outputs, alm_shape(cleaning, field.scales.bands[j].lmax)
    )
    if not cleaning.job.saved:
        shapes |= {"weights": _weight_shape(field, j), **fit_shapes(1, field)}
    return band_step(cleaning, j, "band", shapes)


@dataclass(frozen=True)
class _SavedBand:
    """Puts each set of maps through saved weights, with as few band maps as those allow."""

    band: Band
    spin: int
    inputs: Mapping[MapSet, Sequence[FilteredAlm]]
    reduced: Checkpoint  # of `_reduce`

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        rank, sets = self.reduced.notes["rank"], self.reduced.notes["sets"]
        basis = self.reduced["basis"].read()[: rank + 1]
        moves = Records(self.reduced["moves"], (sets, max(rank, 1)), self.band.cells.count)
        for name, alms in self.inputs.items():
            sums = band_sums(alms, basis, self.band, "saved", workspace)
            apply_moves(sums, None, self.band, self.spin, moves, checkpoint[name], workspace)


def _reduce(
    saved: SavedWeights, band: Band, active: Array, checkpoint: Checkpoint, workspace: Workspace
) -> None:
    weights = Records(checkpoint["weights"], (saved.sets, int(active.sum())))
    saved.copy_to(weights, active)
    basis, to_moves = spanning_basis(weights, band.cells, workspace.block)
    checkpoint["basis"].write(0, basis)
    checkpoint.notes |= {"rank": len(basis) - 1, "sets": saved.sets}
    moves = Records(checkpoint["moves"], (saved.sets, max(len(basis) - 1, 1)))
    for span in spans(
        weights.count * (len(basis) > 1), max(1, workspace.block // (64 * weights.size))
    ):
        moves.write(span[0], (weights.read(*span) - basis[0]) @ to_moves)


def _reduced_weights(cleaning: Cleaning) -> list[Checkpoint]:
    """For each band, the saved weights as a few sums of the inputs and the factors on those."""
    job, field, steps, works = cleaning.job, cleaning.field, list[Step](), list[Work]()
    for j, (band, active) in enumerate(zip(field.scales.bands, field.scales.active, strict=True)):
        saved, count = SavedWeights.of(job, field, f"band_{j}"), int(active.sum())
        assert saved is not None
        shapes: dict[str, Shape] = dict.fromkeys(("weights", "moves"), _weight_shape(field, j))
        step = band_step(cleaning, j, "reduced", shapes | {"basis": (count + 1, count, complex)})
        steps.append(replace(step, key=job.saved_key, shared=True))
        works.append(partial(_reduce, saved, band, active))
    return cleaning.session.run_steps(cleaning.title("Reading weights"), steps, lambda: works)


@dataclass(frozen=True)
class _BandWork:
    """Fits the weights, and writes them with the cleaned a_lm of each set of maps."""

    band: Band
    estimator: Estimator
    active: Array
    inputs: Mapping[MapSet, Sequence[FilteredAlm]]
    fitted: Sequence[MapSet]
    whitening: Array | None
    usable: SkyMap | None

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        band, method, moments = self.band, self.estimator.method, {}
        weights = Records(checkpoint["weights"], (method.sets, self.estimator.maps))
        weight = band_weight(self.usable, band.grid, workspace)
        for name in reversed(self.fitted):  # the signal's band maps come last, and so are kept
            alms = for_fitting(self.inputs[name], self.whitening, self.estimator)
            maps = band_maps(alms, band, method.spin, workspace)
            moments[name] = band_moments(name, maps, weight, band, workspace)
        signal, noise = moments[self.fitted[0]], moments.get(MapSet.NOISE)
        fit = fit_band(signal, noise, band, self.estimator, weights, workspace)
        store_fit(fit, self.active, method.components, checkpoint)
        outputs = [name for name in self.inputs if name in checkpoint.arrays]
        for name in sorted(outputs, key=lambda name: name != self.fitted[0]):
            if self.whitening is not None or name != self.fitted[0]:
                maps = band_maps(self.inputs[name], band, method.spin, workspace)
            alms, out = [*self.inputs[name]], checkpoint[name]
            apply_band(maps, alms, band, method.spin, weights, out, workspace)


def _band_works(cleaning: Cleaning, whitening: Array | None) -> list[Work]:
    field, scales = cleaning.field, cleaning.field.scales
    return [
        _BandWork(
            band,
            scales.estimators[j],
            scales.active[j],
            band_inputs(cleaning, j),
            fitted_sets(field),
            cleaning.fit_filter(band_whitening(whitening, field.method, band.lmax), band.window),
            cleaning.usable.weight,
        )
        for j, band in enumerate(scales.bands)
    ]


def _saved_works(cleaning: Cleaning, reduced: Sequence[Checkpoint], filters: Array) -> list[Work]:
    field, works = cleaning.field, list[Work]()
    for j, (band, factor) in enumerate(zip(field.scales.bands, filters, strict=True)):
        inputs = {n: [a.times(factor) for a in own] for n, own in band_inputs(cleaning, j).items()}
        works.append(_SavedBand(band, field.method.spin, inputs, reduced[j]))
    return works


def needlet_costs(model: CostModel) -> FieldCost:
    bands, sets = model.field.scales.bands, len(model.field.outputs)
    weights = model.weight_bytes(sum(band.cells.count for band in bands))
    alms = sum(AlmLayout(band.lmax).size() for band in bands)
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
        count = (
            min(count, USUAL_DIRECTIONS) if model.job.saved and model.job.run.adaptive else count
        )
        fitted = count * (1 + (bool(model.fitted_sets) and scales.estimators[j].unfolded))
        made = fitted * model.fitted_sets + count * (outputs - reused)
        model.add_transforms(stage, band.grid, band.lmax, made + outputs)
        model.add_passes(stage, band.grid.pixels, model.fitted_sets + outputs)
        temporary = max(temporary, model.add_cells(stage, band, fitted))
    stage.scratch = model.all_alms + kept + model.workers * temporary
    return stage
