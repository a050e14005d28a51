"""The work on one needlet band whose weights are adaptive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ....core.streams import Array, Records, Source, Store, spans
from ....core.workspace import Workspace
from ....domains.adaptive import BandFilter, band_filter, fit_locally, window_ladder
from ....domains.local import LocalMoments
from ....domains.needlet import Band, apply_band, band_maps, band_modes, band_weight
from ....domains.pilot import choose_basis
from ....domains.sums import Fit
from ....ilc.shrinkage import as_complex, nested_weights
from ....ilc.solver import Estimator
from ....sphere.alm import FilteredAlm, copy_alm, mix_alm
from ....sphere.cells import window_area
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint
from ...runtime.session import Work
from ..costs import CostModel, StageCost
from ..prepare.cleaning import Cleaning
from ..prepare.whitening import FirstPass, plain_weights
from .bands import add_cells
from .fitting import fitted_sets, store_fit
from .pilot import BandSample, pilot_cost, sample_bands

# From this l on, real weights do as well on the whitened maps, which saves making the plain ones.
_WHITENED_FROM = 200


def adaptive_works(cleaning: Cleaning, first: FirstPass) -> list[Work]:
    field, scales, filters = cleaning.field, cleaning.field.scales, []
    for band in scales.bands:
        factor = cleaning.fit_filter(first.whitening, band.window)
        assert factor is not None
        filters.append(band_filter(band.window, factor, field.method))
    plain, samples = plain_weights(cleaning, first), sample_bands(cleaning, filters)
    return [
        _AdaptiveBand(
            band,
            scales.estimators[j],
            scales.active[j],
            plain[j],
            samples[j],
            {name: [*compress(cleaning.inputs(name), scales.active[j])] for name in field.map_sets},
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
    sample: BandSample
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
        sums = {name: self._mixed(name, basis, workspace) for name in self.inputs}
        moments, maps = self._moments(sums, workspace) if directions else ([], None)
        sigmas, density = window_ladder(density) if directions else [], density * self.filter.modes
        whole = real.method.covariance(self.sample.samples[-1].moments[None])[0, 0]
        local, found = fit_locally(
            moments, band.window, sigmas, density, real.on_sums(basis, whole), start, workspace
        )
        band = band if directions else replace(band, sigma=np.pi)
        moves = self._write_weights(local, basis, checkpoint, workspace)
        whitened = bool(
            directions and self.may_stay_whitened and not basis[:, estimator.maps :].any()
        )
        checkpoint.notes |= {"global": not directions, "whitened": whitened}
        outputs = [name for name in self.inputs if name in checkpoint.arrays]
        for name in sorted(outputs, key=lambda name: name != self.fitted[0]):
            alms = [alm.times(self.filter.factor) if whitened else alm for alm in sums[name]]
            ready = maps if whitened and name == self.fitted[0] else None
            self._apply(alms, ready, band, moves, checkpoint[name], workspace)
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

    def _mixed(self, name: MapSet, basis: Array, workspace: Workspace) -> list[FilteredAlm]:
        """The a_lm of the sums of the inputs that the rows of `basis` stand for."""
        alms, like = [*self.inputs[name]], self.inputs[name][0]
        if basis[:, len(alms) :].any():
            alms += [alm.times_i() for alm in alms]
        size, storage = like.layout.size(self.band.lmax), workspace.storage
        outs = [
            storage.temporary(f"sum-{name}-{k}", like.components, size, np.complex64)
            for k in range(len(basis))
        ]
        mix_alm(alms, basis[:, : len(alms)], self.band.lmax, outs, workspace)
        return [FilteredAlm.of(like.layout, out) for out in outs]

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
        self, local: Records, basis: Array, checkpoint: Checkpoint, workspace: Workspace
    ) -> Records:
        """Store the inputs' own weights, and return those of the rows after the first."""
        count, sets = self.estimator.maps, local.shape[0]
        rows = as_complex(basis, count)
        weights = Records(checkpoint["weights"], (sets, count))
        shape = (sets, max(len(basis) - 1, 1))
        moves = Records(
            workspace.storage.temporary("moves", 1, local.count * sets * shape[1], np.complex128),
            shape,
        )
        for start, stop in spans(local.count, max(1, workspace.block // (32 * weights.size))):
            values = local.read(start, stop)[..., :-1]
            weights.write(start, values @ rows)
            moves.write(start, values[..., -shape[1] :].astype(np.complex128))
        return moves

    def _apply(
        self,
        alms: Sequence[FilteredAlm],
        maps: Sequence[Source] | None,
        band: Band,
        moves: Records,
        out: Store,
        workspace: Workspace,
    ) -> None:
        """The first sum has the weight 1 everywhere, so it is never made into a map for this."""
        first, *others = alms
        terms = first.times(band.window).terms
        if others:
            spin = self.estimator.method.spin
            maps = maps[1:] if maps else band_maps(others, band, spin, workspace)
            apply_band(maps, others, band, spin, moves, out, workspace)
            terms = [*terms, *FilteredAlm.of(first.layout, out).terms]
        copy_alm(FilteredAlm(first.layout, terms), out, workspace)


def adaptive_costs(model: CostModel, kept: float) -> list[StageCost]:
    """There is room for every direction, and the time is that of a usual few."""
    pilot, stage, temporary = pilot_cost(model), StageCost("Cleaning bands"), 0.0
    scales, sets = model.field.scales, len(model.field.map_sets)
    for band, estimator in zip(scales.bands, scales.estimators, strict=True):
        most, usual = estimator.real_form.freedom + estimator.method.sets, min(estimator.freedom, 2)
        made = (usual + 1) * model.fitted_sets + len(model.field.outputs) * (usual + 1) - usual
        model.add_transforms(stage, band.grid, band.lmax, made)
        model.add_passes(stage, band.grid.pixels, 0.5 * sets)
        alms = 8 * model.components * model.job.layout.size(band.lmax) * most * sets
        seconds = stage.seconds
        temporary = max(temporary, alms + add_cells(model, stage, band, most))
        stage.seconds = seconds + band.cells.count * 3e-5
    stage.shared, stage.scratch = pilot.shared, model.all_alms + kept + model.workers * temporary
    return [pilot, stage]
