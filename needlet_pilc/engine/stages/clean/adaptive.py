"""Adaptive needlet bands: a pilot samples all inputs, and then a few sums of them are cleaned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.streams import Array, Records, Store, spans
from ....core.workspace import Workspace
from ....domains.adaptive import FITTED_ARC, BandFilter, band_filter, fit_locally, window_ladder
from ....domains.local import LocalMoments
from ....domains.needlet import (
    Band,
    apply_moves,
    band_maps,
    band_modes,
    band_sums,
    band_weight,
)
from ....domains.pilot import Pilot, choose_basis, sample_cells, whole_sky
from ....domains.sums import Fit
from ....ilc.methods import moment_count, moments_of_some
from ....ilc.shrinkage import Sample, as_complex, nested_weights
from ....ilc.solver import Estimator
from ....sphere.alm import AlmLayout, FilteredAlm
from ....sphere.cells import window_area
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..combining import band_inputs, band_step, fitted_sets, for_fitting, store_fit
from ..costs import USUAL_DIRECTIONS, CostModel, StageCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import FirstPass, plain_weights

# From this l on, real weights do as well on the whitened maps, which saves making the plain ones.
_WHITENED_FROM = 200
_NOISY_FROM = 1500  # past this l, few skies call for weights that vary


class _BandSample(NamedTuple):
    """What the pilot found in one band."""

    cells: Records  # the moments of its cells
    density: float  # of its modes, in a steradian
    samples: list[Sample]  # the whole sky on all scales up to the band's, and on its own


def adaptive_works(cleaning: Cleaning, first: FirstPass) -> list[Work]:
    field, scales, filters = cleaning.field, cleaning.field.scales, []
    for band in scales.bands:
        factor = cleaning.fit_filter(first.whitening, band.window)
        assert factor is not None
        filters.append(band_filter(band.window, factor, field.method))
    plain, samples = plain_weights(cleaning, first), _sample_bands(cleaning, filters)
    return [
        _AdaptiveBand(
            band,
            scales.estimators[j],
            scales.active[j],
            plain[j],
            samples[j],
            band_inputs(cleaning, j),
            fitted_sets(field),
            filters[j],
            not band.window[:_WHITENED_FROM].any()
            and np.array_equal(filters[j].factor * band.window, first.whitening * band.window),
            cleaning.usable.weight,
        )
        for j, band in enumerate(scales.bands)
    ]


@dataclass(frozen=True)
class _AdaptiveBand:
    """Fits the weights, and writes them with the cleaned a_lm of each set of maps."""

    band: Band
    estimator: Estimator
    active: Array
    plain: Array  # the weights from which the fit starts
    sample: _BandSample
    inputs: Mapping[MapSet, Sequence[FilteredAlm]]
    fitted: Sequence[MapSet]
    filter: BandFilter
    may_stay_whitened: bool
    usable: SkyMap | None

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        estimator, real, band = self.estimator, self.estimator.real_form, self.band
        base, loss = nested_weights(estimator, self.plain, self.sample.samples)
        cells = self.sample.cells.read()
        total, density = cells.sum(axis=0), band_modes(band.window, real) / (4 * np.pi)
        basis, start = choose_basis(
            cells if band.sigma < np.pi else cells[:0], self.sample.density, estimator, base
        )
        del cells
        directions = len(basis) - len(base)
        rows = as_complex(basis, estimator.maps)
        sums = {n: band_sums(alms, rows, band, n, workspace) for n, alms in self.inputs.items()}
        moments, maps = self._moments(sums, workspace) if directions else ([], None)
        sigmas, density = window_ladder(density) if directions else [], density * self.filter.modes
        whole = real.method.covariance(self.sample.samples[-1].moments[None])[0, 0]
        local, found = fit_locally(
            moments, band.window, sigmas, density, real.on_sums(basis, whole), start, workspace
        )
        band = band if directions else replace(band, sigma=np.pi)
        moves = self._write_weights(local, rows, checkpoint, workspace)
        whitened = bool(
            directions and self.may_stay_whitened and not basis[:, estimator.maps :].any()
        )
        checkpoint.notes |= {"global": not directions, "whitened": whitened}
        outputs = [name for name in self.inputs if name in checkpoint.arrays]
        for name in sorted(outputs, key=lambda name: name != self.fitted[0]):
            alms = [alm.times(self.filter.factor) if whitened else alm for alm in sums[name]]
            ready = maps[1:] if maps and whitened and name == self.fitted[0] else None
            apply_moves(
                alms, ready, band, estimator.method.spin, moves, checkpoint[name], workspace
            )
        # What the pilot fits to its own modes is lost to those alone, and so counts less.
        piloted = loss + directions * (estimator.freedom - directions) / max(
            self.sample.samples[-1].modes, 1
        )
        loss = self.filter.exposure * (piloted * self.sample.density / density + found.loss)
        modes = density * min(window_area(found.sigma), total[-1])
        figures = np.array([[modes], [min(loss, 1)]])
        fit = Fit(
            estimator.own_moments(total[None]),
            figures[0],
            figures[1],
            np.array([directions]),
            np.array([found.sigma]),
        )
        store_fit(fit, self.active, estimator.method.components, checkpoint)

    def _moments(
        self, sums: Mapping[MapSet, Sequence[FilteredAlm]], workspace: Workspace
    ) -> tuple[list[LocalMoments], list[Store]]:
        """Also returns the signal's band maps, which come last so that they are still there."""
        band, moments = self.band, list[LocalMoments]()
        weight = band_weight(self.usable, band.grid, workspace)
        for name in reversed(self.fitted):
            alms = [alm.times(self.filter.factor) for alm in sums[name]]
            maps = band_maps(alms, band, self.estimator.method.spin, workspace)
            moments.insert(
                0, LocalMoments(f"cells-{name}", maps, weight, band.grid, band.cells, workspace)
            )
        return moments, maps

    def _write_weights(
        self, local: Records, rows: Array, checkpoint: Checkpoint, workspace: Workspace
    ) -> Records:
        """Store the inputs' own weights, and return those of the rows after the first."""
        count, sets = self.estimator.maps, local.shape[0]
        weights = Records(checkpoint["weights"], (sets, count))
        shape = (sets, max(len(rows) - 1, 1))
        moves = Records(
            workspace.storage.temporary("moves", 1, local.count * sets * shape[1], np.complex128),
            shape,
        )
        for start, stop in spans(local.count, max(1, workspace.block // (32 * weights.size))):
            values = local.read(start, stop)[..., :-1]
            weights.write(start, values @ rows)
            moves.write(start, values[..., -shape[1] :].astype(np.complex128))
        return moves


def adaptive_costs(model: CostModel, kept: float) -> list[StageCost]:
    """There is memory for every direction. The time and the scratch are those of a usual sky."""
    pilot, stage, temporary = _pilot_cost(model), StageCost("Cleaning bands"), 0.0
    scales, sets = model.field.scales, len(model.field.map_sets)
    for band, estimator in zip(scales.bands, scales.estimators, strict=True):
        most = estimator.real_form.freedom + estimator.method.sets
        usual = min(estimator.freedom, USUAL_DIRECTIONS) * bool(band.window[:_NOISY_FROM].any())
        made = (usual + 1) * model.fitted_sets + len(model.field.outputs) * (usual + 1) - usual
        model.add_transforms(stage, band.grid, band.lmax, made * bool(usual))
        model.add_passes(stage, band.grid.pixels, 0.2 * sets)
        alms = 8 * model.components * AlmLayout(band.lmax).size() * (usual + 1) * sets
        seconds = stage.seconds
        model.add_cells(stage, band, most, FITTED_ARC)
        temporary = max(temporary, usual * (alms + model.add_cells(stage, band, 2, FITTED_ARC)))
        stage.seconds = seconds + band.cells.count * 3e-5
    stage.shared, stage.scratch = pilot.shared, model.all_alms + kept + model.workers * temporary
    return [pilot, stage]


def _fitted_alms(cleaning: Cleaning, factor: Array, j: int) -> list[list[FilteredAlm]]:
    """The filtered inputs of a band: of the signal, and of the noise if it is subtracted."""
    inputs, estimator = band_inputs(cleaning, j), cleaning.field.scales.estimators[j]
    return [for_fitting(inputs[name], factor, estimator) for name in fitted_sets(cleaning.field)]


def _sample_bands(cleaning: Cleaning, filters: Sequence[BandFilter]) -> list[_BandSample]:
    scales, sets = cleaning.field.scales, len(fitted_sets(cleaning.field))
    pairs = list(zip(scales.bands, scales.estimators, strict=True))
    pilots = [
        Pilot.of(band, estimator, cleaning.usable.fraction, own.modes)
        for (band, estimator), own in zip(pairs, filters, strict=True)
    ]
    components = cleaning.field.method.components
    sizes = [moment_count(components * e.maps * (1 + e.unfolded)) for e in scales.estimators]

    def step(j: int) -> Step:
        cells = min(pilots[j].cells.count, pilots[j].most_cells)
        whole = moment_count(components * scales.estimators[j].real_form.maps)
        shapes = {"cells": (1, cells * sizes[j], np.float64), "whole": (sets, whole, np.float64)}
        return band_step(cleaning, j, "pilot", shapes)

    def works() -> list[Work]:
        usable = cleaning.usable.weight
        return [
            partial(
                _sample,
                _fitted_alms(cleaning, filters[j].factor, j),
                band,
                pilots[j],
                estimator,
                usable,
            )
            for j, (band, estimator) in enumerate(pairs)
        ]

    steps = [*map(step, range(len(pairs)))]
    found = cleaning.session.run_steps(cleaning.title("Sampling bands"), steps, works)
    return [
        _BandSample(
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


def _pilot_cost(model: CostModel) -> StageCost:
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
        stage.shared = max(stage.shared, _pilot_bytes(pilot, estimator))
        # A small patch is sampled on all of its rings.
        temporary = max(
            temporary,
            4 * pilot.grid.pixels * (model.components * count + 1) + record * pilot.cells.count,
        )
    stage.scratch = model.all_alms + model.workers * temporary + len(scales.bands) * stage.shared
    return stage


def _pilot_bytes(pilot: Pilot, estimator: Estimator) -> int:
    """The memory in which the pilot's cells are worked on."""
    rows = estimator.method.components * estimator.real_form.maps
    return 4 * 8 * rows**2 * min(pilot.cells.count, pilot.most_cells)
