"""A run in the pixel domain: two passes over the maps, after any transforms that they need."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from ....core.streams import Array, Combination, Records, Source, Store
from ....core.workspace import Workspace
from ....domains.local import LocalSum
from ....domains.pixel import (
    Regions,
    apply_regions,
    blend,
    blend_sigma,
    fit_regions,
    region_moments,
)
from ....domains.sums import Fit
from ....ilc.methods import with_covariance
from ....sphere.alm import FilteredAlm, weighted_sum_of
from ....sphere.cells import CellGrid
from ....sphere.grids import RingGrid
from ....sphere.ordering import to_ring
from ....sphere.transforms import analyse, synthesize
from ...job.channels import MapSet
from ...job.job import FieldJob, Job
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..combining import check_usable, fitted_sets, for_fitting
from ..costs import CostModel, FieldCost, StageCost
from ..prepare.cleaning import Cleaning
from ..prepare.dipoles import dipole_covariance, is_faint
from ..prepare.unpacking import scalar_sky
from ..prepare.whitening import first_pass
from .weights import SavedWeights, Solution, Weights


def stays_nested(job: Job, field: FieldJob) -> bool:
    """Whether the passes can run in NESTED order, so that only the result is reordered."""
    inputs = job.inputs
    maps = [stored for channel in field.channels for stored in channel.maps[field.stokes].values()]
    others = (inputs.mask, inputs.regions, inputs.rotation_measure)
    needs_rings = job.transforms(field) or job.removes_dipoles(field) or any(others)
    return all(m.nested for m in maps) and not needs_rings


class PixelRun:
    """One field in the pixel domain."""

    def __init__(self, cleaning: Cleaning) -> None:
        self.cleaning, self.job, self.field, self.session = (
            cleaning,
            cleaning.job,
            cleaning.field,
            cleaning.session,
        )
        self.grid = self.job.rings
        self.workspace = self.session.workspace
        self.nested = stays_nested(self.job, self.field)
        self.whitening = first_pass(cleaning).whitening if self.job.whitens else None
        self._streams: dict[tuple[MapSet, int], Source] = {}

    @cached_property
    def regions(self) -> Regions | None:
        inputs, geometry = self.job.inputs, self.job.geometry
        if inputs.regions is None or inputs.labels is None:
            return None
        sky = scalar_sky("regions", inputs.regions, self.session)
        labels = sky.holding(sky.values, outside=np.nan).on(*geometry.grid, average=False)
        same = labels is sky.values
        return Regions(inputs.labels, labels if same else self.session.keep("labels", labels))

    def maps(self, map_set: MapSet, *, fitted: bool = False) -> list[Source]:
        """The inputs on the result's grid. Fitted ones are whitened if the run is."""
        white = fitted and self.whitening is not None
        return [
            self._maps.get((map_set, white, row)) or self._direct(map_set, row)
            for row in self._rows(white)
        ]

    def _rows(self, whitened: bool) -> range:
        twice = whitened and self.field.scales.estimators[0].unfolded
        return range(len(self.field.filters.names) * (1 + twice))

    @cached_property
    def _maps(self) -> dict[tuple[MapSet, bool, int], Source]:
        """The inputs that need a transform, by set, whether whitened, and number."""
        field, cleaning, white = self.field, self.cleaning, self.whitening is not None
        sets = [(name, False) for name in field.outputs]
        sets += [] if self.job.saved else [(name, white) for name in fitted_sets(field)]
        keys = [
            (name, whitened, row)
            for name, whitened in dict.fromkeys(sets)
            for row in self._rows(whitened)
            if whitened or not field.filters.direct[row]
        ]
        if not keys:
            return {}
        shape = (field.method.components, self.grid.pixels, np.float32)
        steps = [
            Step(
                f"input-{field.stokes}-{name}-{whitened:d}-{row}",
                field.filters.names[row % len(field.filters.names)],
                cleaning.key,
                {"map": shape},
            )
            for name, whitened, row in keys
        ]

        def work(name: MapSet, whitened: bool, row: int) -> Work:
            spreads = whitened or self.job.is_nonlocal(field)
            alms = (cleaning if spreads else cleaning.alms).inputs(name)
            if whitened:
                alms = for_fitting(alms, self.whitening, field.scales.estimators[0])
            return partial(_synthesize_input, alms[row], field.method.spin, self.grid)

        title = cleaning.title("Synthesizing inputs")
        checkpoints = self.session.run_steps(title, steps, lambda: [work(*key) for key in keys])
        if not self._lacks_scalars:
            cleaning.discard("alm", "faded")
        return {key: checkpoint["map"] for key, checkpoint in zip(keys, checkpoints, strict=True)}

    @property
    def _lacks_scalars(self) -> bool:
        """E and B on a part of the sky do not give its Q and U, which depend on them everywhere."""
        return self.field.method.fields == "EB" and self.job.geometry.pixelization.sky_fraction < 1

    def _direct(self, map_set: MapSet, row: int) -> Source:
        signs = self.field.filters.signs[row]
        for k in np.flatnonzero(signs).tolist():
            if (map_set, k) not in self._streams:
                sky = self.cleaning.maps.calibrated(
                    map_set, k, self.cleaning.footprint, self.cleaning.dipoles
                )
                name = f"ring-{map_set}-{k}"
                sky = sky.left_nested() if self.nested else sky
                self._streams[map_set, k] = sky.stream(name, self.session.lasting, self.workspace)
        terms = [(signs[k], self._streams[map_set, k]) for k in np.flatnonzero(signs).tolist()]
        return terms[0][1] if len(terms) == 1 else Combination(terms)

    def moments(self, regions: Regions | None) -> list[Array]:
        """Of the signal, and of the noise if it is subtracted."""
        sets = {name: self.maps(name, fitted=True) for name in fitted_sets(self.field)}
        usable, moments = self.cleaning.usable.of_pixels, []
        with self.session.stage(self.cleaning.title("Summing covariances"), len(sets)) as advance:
            for name, maps in sets.items():
                moments.append(region_moments(maps, usable, regions, self.workspace))
                advance(name)
        check_usable(self.job, moments[0])
        return moments

    def _with_faint_dipoles(self, moments: list[Array]) -> list[Array]:
        dipoles = self.cleaning.dipoles
        if dipoles is None or self.regions or self.whitening is not None:
            return moments
        added = [
            dipole_covariance(self.cleaning.maps, dipoles, name) for name in fitted_sets(self.field)
        ]
        if not is_faint(added[0], moments[0], self.field.scales.estimators[0]):
            return moments
        return [with_covariance(*pair) for pair in zip(moments, added, strict=True)]

    def weights(self) -> tuple[Array, Fit | None]:
        saved = SavedWeights.of(self.job, self.field, "regions" if self.regions else "global")
        if saved:
            return saved.read(), None
        signal, *noise = self._with_faint_dipoles(self.moments(self.regions))
        estimator = self.field.scales.estimators[0]
        return fit_regions(signal, noise[0] if noise else None, self.regions, estimator)

    def clean(self, outputs: Mapping[MapSet, Store]) -> Solution:
        weights, fit = self.weights()
        everything = np.ones(weights.shape[2], bool)
        named = {"regions" if self.regions else "global": Weights(Records.of(weights), everything)}
        sets = {name: self.maps(name) for name in outputs}
        with self.session.stage(self.cleaning.title("Applying weights"), len(sets)) as advance:
            if self.regions and self.job.run.pixel.blend:
                named["blended"] = self._blended(weights, self.regions)
            for name, maps in sets.items():
                alms = self.cleaning.inputs(name) if self._lacks_scalars else []
                self._apply(maps, weights, named.get("blended"), outputs[name], alms)
                advance(name)
        self.cleaning.discard("input", "unpacked", "alm", "faded")
        self.session.lasting.release("ring-")
        return Solution(named, weights[-1, 0], fit, self.whitening, self.regions)

    def _blended(self, weights: Array, regions: Regions) -> Weights:
        sigma = blend_sigma(self.job.run.pixel.blend, self.grid)
        cells, name = CellGrid.for_window(sigma), f"blended-{self.field.stokes}"
        store = self.session.lasting.temporary(
            name, 1, cells.count * weights[0].size, np.complex128
        )
        records = Records(store, weights.shape[1:])
        blend(weights, regions, self.grid, sigma, records, self.workspace)
        return Weights(
            records, np.ones(weights.shape[2], bool), {"sigma": sigma, "cell_rows": cells.rows}
        )

    def _apply(
        self,
        maps: Sequence[Source],
        weights: Array,
        blended: Weights | None,
        out: Store,
        alms: Sequence[FilteredAlm] = (),
    ) -> None:
        """With `alms`, the weights of the whole sky act on those, and the rest on the maps.

        That rest holds no signal, so none is lost where the maps end.
        """
        job, workspace, scalars = self.job, self.workspace, self.field.method.fields == "EB"
        summed = out
        if scalars or self.nested:
            summed = workspace.storage.temporary("summed", out.components, out.length, np.float32)
        if blended:
            cells = CellGrid(int(blended.attributes["cell_rows"]))
            workspace.copy(
                LocalSum(maps, blended.records, cells, self.grid, workspace.block), summed
            )
        else:
            apply_regions(maps, weights - weights[-1] * bool(alms), self.regions, summed, workspace)
        if self.nested:
            to_ring(summed, job.geometry.nside, out, workspace)
        elif scalars:
            layout, iterations = (
                job.layout,
                job.iterations(job.geometry.pixelization, job.geometry.lmax),
            )
            alm = workspace.storage.temporary("alm", 2, layout.size(), np.complex64)
            analyse(summed, self.grid, 0, layout.lmax, layout, alm, workspace, iterations)
            cleaned = FilteredAlm.of(layout, alm)
            if alms:
                common = weighted_sum_of(alms, weights[-1].T[..., None])
                cleaned = FilteredAlm.sum([cleaned, common])
            synthesize(cleaned, layout, layout.lmax, 2, self.grid, out, workspace)


def _synthesize_input(
    alm: FilteredAlm, spin: int, grid: RingGrid, checkpoint: Checkpoint, workspace: Workspace
) -> None:
    synthesize(alm, alm.layout, alm.layout.lmax, spin, grid, checkpoint["map"], workspace)


def run_pixel(cleaning: Cleaning, outputs: Mapping[MapSet, Store]) -> Solution:
    return PixelRun(cleaning).clean(outputs)


def pixel_costs(model: CostModel) -> FieldCost:
    job, cells = model.job, None
    if job.run.pixel.blend and job.inputs.regions:
        cells = CellGrid.for_window(blend_sigma(job.run.pixel.blend, job.rings))
    weights = model.weight_bytes(cells.count if cells else 0)
    return FieldCost([*_stage_costs(model, cells)], weights, weights)


def _stage_costs(model: CostModel, cells: CellGrid | None) -> Iterator[StageCost]:
    job, field, geometry = model.job, model.field, model.job.geometry
    sets = field.outputs if job.whitens else field.map_sets
    made = int((~field.filters.direct).sum()) * len(sets)
    made += job.whitens * model.fitted_sets * model.fitted_inputs
    if made:
        stage = StageCost(
            "Synthesizing inputs", scratch=model.unpacked + model.all_alms + made * model.map_bytes
        )
        model.add_transforms(stage, job.rings, geometry.lmax, made)
        yield stage
    nested = sum(m.nested for m in model.stored) if field.filters.direct.any() else 0
    reordered = 1 if stays_nested(job, field) else nested * min(2, len(field.map_sets))
    scratch = model.unpacked + (made + reordered) * model.map_bytes
    regions = 1 if job.inputs.labels is None else job.inputs.labels.size + 1
    names = ["Summing covariances"] * bool(model.fitted_sets) + ["Applying weights"]
    moments = regions * model.moment_bytes
    stages = [
        StageCost(n, shared=(model.fitted_sets + 1) * moments, scratch=scratch) for n in names
    ]
    for stage in stages:
        model.add_passes(stage, model.pixels, len(field.outputs))
        stage.per_thread += moments + (regions > 1) * model.block * 8 / model.inputs
        if nested:
            model.add_reordering(stage, geometry.nside, model.components)
    if cells:
        stages[-1].scratch += 2.2 * model.weight_bytes(cells.count)
        stages[-1].per_thread += 4 * model.weight_bytes(int(cells.counts.max()))
    if field.method.fields == "EB":
        model.add_transforms(stages[-1], job.rings, geometry.lmax, 2 * len(field.outputs))
        stages[-1].scratch += 2 * model.map_bytes + model.alm_bytes
    yield from stages
