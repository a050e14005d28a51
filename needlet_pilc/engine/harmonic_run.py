"""A run in the harmonic domain."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..core.errors import Findings
from ..core.streams import Records, Source, Store
from ..core.workspace import Workspace
from ..domains.harmonic import apply_bins, bin_moments, fit_bins, masked
from ..io.hdf5 import Shape
from ..sphere.alm import FilteredAlm
from ..sphere.resample import SkyMap
from .fitting import (
    Outcome,
    SavedWeights,
    Weights,
    fit_shapes,
    fitted_sets,
    for_fitting,
    load_fit,
    store_fit,
    whitening,
    write_maps,
)
from .grouping import Grouping, make_grouping
from .scratch import Piece
from .session import Step, Work
from .skies import Skies


def run_harmonic(skies: Skies, outputs: Mapping[str, Store]) -> Outcome:
    job, part, session = skies.job, skies.part, skies.session
    saved = SavedWeights.of(job, part, "bins")
    if not saved and skies.footprint.taper is not None:  # a partial sky has fewer modes to a bin
        findings = Findings()
        part.grouping = make_grouping(
            job.run, part.method, part.channels, part.mixing, skies.sky_fraction, findings
        )
        session.warn(*findings.warnings)
    grouping, factor = part.grouping, whitening(skies)
    bins, inputs = grouping.active.shape
    shapes: dict[str, Shape] = {
        name: (part.method.components, job.layout.size(), np.complex64) for name in outputs
    }
    shapes |= {
        "weights": (1, bins * part.method.sets * inputs, np.complex128),
        **fit_shapes(bins, part),
    }

    def work() -> list[Work]:
        cleaning = partial(_clean, {name: skies.inputs(name) for name in outputs}, grouping)
        if saved:
            return [partial(cleaning, saved)]
        estimator = grouping.estimators[0]
        faded = skies.footprint.fit_filter(factor, np.ones(job.geometry.lmax + 1))
        fitted = [for_fitting(skies.inputs(name), faded, estimator) for name in fitted_sets(part)]
        return [partial(cleaning, partial(_fit, fitted, skies.mask, grouping, skies.sky_fraction))]

    step = Step(f"bins-{part.stokes}", f"{bins} bins", skies.key, shapes)
    (piece,) = session.pieces(skies.title("Cleaning bins"), [step], work)
    skies.discard("alm", "unpacked")
    write_maps(skies, {name: piece[name] for name in outputs}, outputs)
    weights = Weights(Records(piece["weights"], (part.method.sets, inputs)), np.ones(inputs, bool))
    return Outcome({"bins": weights}, None if saved else load_fit([piece]), factor)


def _fit(
    fitted: Sequence[Sequence[FilteredAlm]],
    mask: SkyMap | None,
    grouping: Grouping,
    sky_fraction: float,
    piece: Piece,
    workspace: Workspace,
) -> None:
    method, moments = grouping.estimators[0].method, []
    for inputs in fitted:
        if method.fields == "T":  # the mean is left out
            inputs = [alm.times(np.arange(alm.layout.lmax + 1) > 0) for alm in inputs]  # noqa: PLW2901
        alms: Sequence[Source] = (
            masked("masked", inputs, mask, method.spin, workspace) if mask else inputs
        )
        moments.append(bin_moments(alms, inputs[0].layout, grouping.edges, workspace))
    noise = moments[1] if len(moments) > 1 else None
    weights, fit = fit_bins(
        moments[0], noise, grouping.edges, grouping.active, grouping.estimators, sky_fraction
    )
    piece["weights"].write(0, weights.reshape(1, -1))
    store_fit(fit, np.ones(grouping.active.shape[1], bool), method.components, piece)


def _clean(
    inputs: Mapping[str, Sequence[FilteredAlm]],
    grouping: Grouping,
    fit: Work | SavedWeights,
    piece: Piece,
    workspace: Workspace,
) -> None:
    if isinstance(fit, SavedWeights):
        piece["weights"].write(0, fit.read().reshape(1, -1))
    else:
        fit(piece, workspace)
    bins, count = grouping.active.shape
    weights = piece["weights"].read().reshape(bins, -1, count)
    for name, alms in inputs.items():
        apply_bins(alms, grouping.edges, weights, piece[name], workspace)
