"""A run in the harmonic domain."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ....core.streams import Array, Records, Store
from ....core.workspace import Workspace
from ....domains.adaptive import shrink_bins
from ....domains.harmonic import HarmonicMask, apply_bins, fit_bins, masked_moments
from ....domains.sums import Fit
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ...job.channels import MapSet
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..combining import (
    alm_shape,
    fit_shapes,
    fitted_sets,
    for_fitting,
    load_fit,
    store_fit,
    synthesis_cost,
    write_maps,
)
from ..costs import CostModel, FieldCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import first_pass, plain_weights
from .weights import SavedWeights, Solution, Weights

_BinSolver = Callable[..., tuple[Array, Fit]]


def run_harmonic(cleaning: Cleaning, outputs: Mapping[MapSet, Store]) -> Solution:
    job, field, session = cleaning.job, cleaning.field, cleaning.session
    saved = SavedWeights.of(job, field, "bins")
    first = first_pass(cleaning) if job.whitens else None
    scales, factor = field.scales, first.whitening if first else None
    bins, inputs = scales.active.shape
    shapes: dict[str, Shape] = dict.fromkeys(outputs, alm_shape(cleaning))
    shapes |= {
        "weights": (1, bins * field.method.sets * inputs, np.complex128),
        **fit_shapes(bins, field),
    }

    def work() -> list[Work]:
        clean = partial(_clean, {name: cleaning.inputs(name) for name in outputs}, scales)
        if saved:
            return [partial(clean, saved)]
        estimator = scales.estimators[0]
        faded = cleaning.fit_filter(factor, np.ones(job.geometry.lmax + 1))
        fitted = [
            for_fitting(cleaning.inputs(name), faded, estimator) for name in fitted_sets(field)
        ]
        solver: _BinSolver = fit_bins
        if first and job.adapts:
            solver = partial(
                shrink_bins, plain=plain_weights(cleaning, first), whitening=first.whitening
            )
        mask, fraction = cleaning.harmonic_mask, cleaning.usable.fraction
        return [partial(clean, partial(_fit, solver, fitted, mask, scales, fraction))]

    step = Step(f"bins-{field.stokes}", f"{bins} bins", cleaning.key, shapes)
    (checkpoint,) = session.run_steps(cleaning.title("Cleaning bins"), [step], work)
    write_maps(cleaning, {name: (checkpoint[name], out) for name, out in outputs.items()})
    weights = Weights(
        Records(checkpoint["weights"], (field.method.sets, inputs)), np.ones(inputs, bool)
    )
    return Solution(
        {"bins": weights},
        weights.records.read(0, 1)[0, 0],
        None if saved else load_fit([checkpoint]),
        factor,
    )


def _fit(
    solver: _BinSolver,
    fitted: Sequence[Sequence[FilteredAlm]],
    mask: HarmonicMask | None,
    scales: Scales,
    sky_fraction: float,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    method = scales.estimators[0].method
    moments = [masked_moments(alms, mask, method.spin, scales.edges, workspace) for alms in fitted]
    noise = moments[1] if len(moments) > 1 else None
    weights, fit = solver(
        moments[0], noise, scales.edges, scales.active, scales.estimators, sky_fraction
    )
    checkpoint["weights"].write(0, weights.reshape(1, -1))
    store_fit(fit, np.ones(scales.active.shape[1], bool), method.components, checkpoint)


def _clean(
    inputs: Mapping[MapSet, Sequence[FilteredAlm]],
    scales: Scales,
    fit: Work | SavedWeights,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    if isinstance(fit, SavedWeights):
        checkpoint["weights"].write(0, fit.read().reshape(1, -1))
    else:
        fit(checkpoint, workspace)
    bins, count = scales.active.shape
    weights = checkpoint["weights"].read().reshape(bins, -1, count)
    for name, alms in inputs.items():
        apply_bins(alms, scales.edges, weights, checkpoint[name], workspace)


def harmonic_costs(model: CostModel) -> FieldCost:
    bins, outputs = len(model.field.scales.active), len(model.field.outputs)
    cleaning, kept = (
        model.binning("Cleaning bins", bins, model.fitted_sets, outputs),
        outputs * model.alm_bytes,
    )
    return FieldCost([cleaning, synthesis_cost(model, outputs, kept)], 0, kept)
