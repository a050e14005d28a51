"""The stage that samples every band for its adaptive weights."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ....core.streams import Array, Records
from ....core.workspace import Workspace
from ....domains.adaptive import BandFilter
from ....domains.needlet import Band
from ....domains.pilot import Pilot, sample_cells, whole_sky
from ....ilc.methods import moment_count, moments_of_some
from ....ilc.shrinkage import Sample
from ....ilc.solver import Estimator
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.resample import SkyMap
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint
from ...runtime.session import Work
from ..costs import CostModel, StageCost
from ..prepare.cleaning import Cleaning
from .bands import run_bands
from .fitting import fitted_sets, for_fitting


class BandSample(NamedTuple):
    """What the pilot found in one band."""

    cells: Records  # the moments of its cells
    density: float  # of its modes, in a steradian
    samples: list[Sample]  # the whole sky on all scales up to the band's, and on its own


def fitted_alms(cleaning: Cleaning, factor: Array, j: int) -> list[list[FilteredAlm]]:
    """The filtered inputs of a band: of the signal, and of the noise if it is subtracted."""
    scales = cleaning.field.scales
    return [
        for_fitting(
            [*compress(cleaning.inputs(name), scales.active[j])], factor, scales.estimators[j]
        )
        for name in fitted_sets(cleaning.field)
    ]


def sample_bands(cleaning: Cleaning, filters: Sequence[BandFilter]) -> list[BandSample]:
    scales, sets = cleaning.field.scales, len(fitted_sets(cleaning.field))
    pairs = list(zip(scales.bands, scales.estimators, strict=True))
    pilots = [
        Pilot.of(band, estimator, cleaning.usable.fraction, own.modes)
        for (band, estimator), own in zip(pairs, filters, strict=True)
    ]
    components = cleaning.field.method.components
    sizes = [moment_count(components * e.maps * (1 + e.unfolded)) for e in scales.estimators]

    def describe(j: int) -> tuple[str, dict[str, Shape]]:
        cells = min(pilots[j].cells.count, pilots[j].most_cells)
        whole = moment_count(components * scales.estimators[j].real_form.maps)
        return "pilot", {
            "cells": (1, cells * sizes[j], np.float64),
            "whole": (sets, whole, np.float64),
        }

    def works() -> list[Work]:
        usable = cleaning.usable.weight
        return [
            partial(
                _sample,
                fitted_alms(cleaning, filters[j].factor, j),
                band,
                pilots[j],
                estimator,
                usable,
            )
            for j, (band, estimator) in enumerate(pairs)
        ]

    found = run_bands(cleaning, "Sampling bands", describe, works)
    return [
        BandSample(
            Records(own["cells"], (sizes[j],), own.notes["cells"]),
            pilots[j].density,
            _samples(found, scales, j),
        )
        for j, own in enumerate(found)
    ]


def _sample(
    sets: Sequence[Sequence[FilteredAlm]],
    band: Band,
    pilot: Pilot,
    estimator: Estimator,
    usable: SkyMap | None,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    cells = sample_cells(sets, band, pilot, estimator, usable, workspace)
    checkpoint.notes["cells"] = len(cells[0])
    whole = np.zeros((len(cells), checkpoint["whole"].length))
    if len(cells[0]):
        checkpoint["cells"].write(0, cells[0].reshape(1, -1))
        whole[:] = whole_sky(cells, pilot.density, estimator)[: len(cells)]
    checkpoint["whole"].write(0, whole)


def _samples(found: Sequence[Checkpoint], scales: Scales, j: int) -> list[Sample]:
    """Other scales help a band only if they hold all of its inputs."""
    active, method = scales.active[j], scales.estimators[j].method
    sums = {
        k: other["whole"].read()[
            :, moments_of_some(np.tile(active[inputs], 1 + method.is_complex), method.components)
        ]
        for k, (other, inputs) in enumerate(zip(found, scales.active, strict=True))
        if (inputs >= active).all()
    }
    tops = np.array([band.lmax for band in scales.bands])
    larger = [own for k, own in sums.items() if tops[k] <= tops[j]]
    totals = [np.sum(larger, axis=0)] * (len(larger) > 1) + [sums[j]]
    return [Sample(s[0], s[1] if len(s) > 1 else None, float(s[0, -1])) for s in totals]


def pilot_cost(model: CostModel) -> StageCost:
    stage, temporary = StageCost("Sampling bands"), 0.0
    scales, mask = model.field.scales, model.job.inputs.mask
    for band, estimator in zip(scales.bands, scales.estimators, strict=True):
        pilot = Pilot.of(band, estimator, mask.sky_fraction if mask else 1.0)
        count = estimator.maps * (1 + estimator.unfolded)
        model.add_transforms(
            stage,
            band.grid,
            band.lmax,
            count * model.fitted_sets * max(pilot.grid.rings / band.grid.rings, 0.15),
        )
        model.add_passes(stage, pilot.grid.pixels, model.fitted_sets)
        record = 8 * moment_count(count * model.components)
        stage.per_thread = max(
            stage.per_thread, model.block + 3 * record * int(pilot.cells.counts.max())
        )
        stage.shared = max(stage.shared, pilot_bytes(pilot, estimator))
        # A small patch is sampled on all of its rings.
        temporary = max(
            temporary,
            4 * pilot.grid.pixels * (model.components * count + 1) + record * pilot.cells.count,
        )
    stage.scratch = model.all_alms + model.workers * temporary + len(scales.bands) * stage.shared
    return stage


def pilot_bytes(pilot: Pilot, estimator: Estimator) -> int:
    """The memory in which the pilot's cells are worked on."""
    rows = estimator.method.components * estimator.real_form.maps
    return 4 * 8 * rows**2 * min(pilot.cells.count, pilot.most_cells)
