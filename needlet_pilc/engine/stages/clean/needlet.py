"""A run in the needlet domain: each band is one step."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ....core.streams import Records, Store
from ....domains.local import mean_weights
from ....io import datasets
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.windows import synthesis_windows
from ...job.channels import MapSet
from ..costs import CostModel, FieldCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import first_pass
from .adaptive import adaptive_costs, adaptive_works
from .bands import band_works, bands_cost, run_bands
from .fitting import check_usable, fit_shapes, load_fit
from .synthesis import synthesis_cost, write_maps
from .weights import Solution, Weights


def run_needlet(cleaning: Cleaning, outputs: Mapping[MapSet, Store]) -> Solution:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    first = first_pass(cleaning) if job.whitens else None
    factor = first.whitening if first else None
    # What each band's a_lm are multiplied by while its weights act on them.
    filters = np.ones((len(scales.bands), field.method.components, job.geometry.lmax + 1))
    if job.saved and (stored := datasets.recipe(field.stokes, "band_filters")) in job.saved:
        filters = job.saved.array(stored)
    works = (
        partial(adaptive_works, cleaning, first)
        if first and job.adapts
        else partial(band_works, cleaning, factor, filters)
    )
    checkpoints = run_bands(cleaning, "Cleaning bands", partial(_step, cleaning), works)
    cleaning.discard("alm", "faded", "unpacked")
    fit = None if job.saved else load_fit(checkpoints)
    if fit:
        check_usable(fit.moments)
    for j, checkpoint in enumerate(checkpoints):
        if checkpoint.notes.get("global"):
            scales.bands[j] = replace(scales.bands[j], sigma=np.pi)
        if factor is not None and checkpoint.notes.get("whitened"):
            filters[j] = np.where(scales.bands[j].window != 0, factor, 1)
    undo = synthesis_windows(np.array([band.window for band in scales.bands]))[:, None] / filters
    cleaned = {
        name: FilteredAlm(
            job.layout, [(c[name], f) for c, f in zip(checkpoints, undo, strict=True)]
        )
        for name in outputs
    }
    write_maps(cleaning, cleaned, outputs)
    weights, overall = {}, np.zeros(scales.active.shape[1], complex)
    for j, (band, active) in enumerate(zip(scales.bands, scales.active, strict=True)):
        shape = (field.method.sets, int(active.sum()))
        records = Records(checkpoints[j]["weights"], shape, band.cells.count)
        weights[f"band_{j}"] = Weights(
            records, active, {"sigma": band.sigma, "cell_rows": band.cells.rows}
        )
        if field.stokes == "T" and band.window[0]:
            overall[active] += scales.shares[j, 0] * mean_weights(records, band.cells)
    return Solution(
        weights, overall, fit, factor, band_filters=filters if (filters != 1).any() else None
    )


def _step(cleaning: Cleaning, j: int) -> tuple[str, dict[str, Shape]]:
    field, band = cleaning.field, cleaning.field.scales.bands[j]
    alm = (field.method.components, cleaning.job.layout.size(band.lmax), np.complex64)
    size = band.cells.count * field.method.sets * int(field.scales.active[j].sum())
    shapes: dict[str, Shape] = {"weights": (1, size, np.complex128), **fit_shapes(1, field)}
    return "band", shapes | dict.fromkeys(field.outputs, alm)


def needlet_costs(model: CostModel) -> FieldCost:
    bands, sets = model.field.scales.bands, len(model.field.outputs)
    weights = model.weight_bytes(sum(band.cells.count for band in bands))
    alms = sum(model.job.layout.size(band.lmax) for band in bands)
    kept = 8 * model.components * sets * alms + weights
    stages = adaptive_costs(model, kept) if model.job.adapts else [bands_cost(model, kept)]
    return FieldCost([*stages, synthesis_cost(model, kept)], weights, kept)
