"""The work on one needlet band whose windows on the sky are fixed, or whose weights are saved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

from ....core.streams import Array, Records, Source
from ....core.workspace import Workspace
from ....domains.local import LocalMoments
from ....domains.needlet import Band, apply_band, band_maps, band_weight, fit_band
from ....domains.sums import sample_bytes
from ....domains.whitening import band_whitening
from ....ilc.methods import Method, moment_count
from ....ilc.solver import Estimator
from ....io.hdf5 import Shape
from ....sphere.alm import FilteredAlm
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..costs import BYTE_SECONDS, CostModel, StageCost
from ..prepare.cleaning import Cleaning
from .fitting import fitted_sets, for_fitting, store_fit
from .weights import SavedWeights


@dataclass(frozen=True)
class BandWork:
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
            moments[name] = LocalMoments(
                f"cells-{name}", maps, weight, band.grid, band.cells, workspace
            )
            if weight:
                moments[name].allow_widening(workspace)
        signal = moments[self.fitted[0]]
        fit = fit_band(signal, moments.get(MapSet.NOISE), band, estimator, weights, workspace)
        store_fit(fit, self.active, self.method.components, checkpoint)
        return maps


def run_bands(
    cleaning: Cleaning,
    title: str,
    describe: Callable[[int], tuple[str, Mapping[str, Shape]]],
    works: Callable[[], Sequence[Work]],
) -> list[Checkpoint]:
    """A step for each band. `describe` gives the kind and the shapes of a band's checkpoint."""
    bands, steps = cleaning.field.scales.bands, []
    # The largest first: their temporaries then fit the rest, and workers finish together.
    order = sorted(range(len(bands)), key=lambda j: -bands[j].lmax)
    for j in order:
        kind, shapes = describe(j)
        name, label = f"{kind}-{cleaning.field.stokes}-{j}", f"band {j}, up to l = {bands[j].lmax}"
        steps.append(Step(name, label, cleaning.key, shapes))

    def in_order() -> list[Work]:
        by_band = works()
        return [by_band[j] for j in order]

    made = cleaning.session.run_steps(cleaning.title(title), steps, in_order)
    return [made[order.index(j)] for j in range(len(order))]


def band_works(cleaning: Cleaning, whitening: Array | None, filters: Array) -> list[Work]:
    job, field, scales = cleaning.job, cleaning.field, cleaning.field.scales
    works = list[Work]()
    for j, band in enumerate(scales.bands):
        saved = SavedWeights.of(job, field, f"band_{j}")
        inputs = {
            name: [alm.times(filters[j]) for alm in cleaning.inputs(name)]
            for name in field.map_sets
        }
        works.append(
            BandWork(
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


def bands_cost(model: CostModel, kept: float) -> StageCost:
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
        temporary = max(temporary, add_cells(model, stage, band, fitted))
    stage.scratch = model.all_alms + kept + model.workers * temporary
    return stage


def add_cells(model: CostModel, stage: StageCost, band: Band, count: int) -> float:
    """Adds the work on the cells of `count` maps, and returns the band's temporary scratch."""
    row_cells = int(band.cells.counts.max())
    record = 8 * moment_count(count * model.components)
    maps = 4 * band.grid.pixels * (model.components * (count + 1) + 1)
    if not model.fitted_sets:
        return maps
    row, matrices = row_cells * record, row_cells * count**2 * 16 * model.field.method.sets
    ring = band.grid.longest_ring * sample_bytes(count, model.components)
    stage.needs(
        min(max(model.block, ring), ring * band.grid.rings / band.cells.rows) + 3 * row + 2e6
    )
    stage.needs(4 * row + matrices * (3 if model.fitted_sets == 1 else 12))
    stage.seconds += model.fitted_sets * band.cells.count * (30 * record * BYTE_SECONDS / 2 + 1e-5)
    return maps + 1.5 * model.fitted_sets * band.cells.count * record
