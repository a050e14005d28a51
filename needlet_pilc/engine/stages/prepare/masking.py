"""The stage that cleans the masked sky apart, and fades it out of the inputs."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ....core.streams import Array, Source
from ....core.workspace import Workspace
from ....domains.harmonic import bin_moments
from ....domains.masked import fade, faded_scales, hidden_share, own_weights, weighted_by_multipole
from ....domains.whitening import narrow_edges, whitening_filter
from ....ilc.solver import Estimator
from ....sphere.alm import FilteredAlm, copy_alm
from ....sphere.grids import RingGrid, band_grid
from ...job.channels import MapSet
from ...job.constraints import first_pass_estimator, kept_response
from ...job.job import FieldJob, Job
from ...job.result_grid import shared_extent
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..costs import CostModel, StageCost
from .analysis import ChannelAlms
from .footprint import UsableSky


class FadedAlms:
    """The inputs of one field, alike under the mask. `domains.masked` has the reasons."""

    def __init__(self, field: FieldJob, alms: ChannelAlms, usable: UsableSky, key: str) -> None:
        self.alms, self.usable, self.key = alms, usable, key
        self.job, self.field, self.session = alms.job, field, alms.session
        self._shape = (self.field.method.components, self.job.layout.size(), np.complex64)

    def inputs(self, map_set: MapSet) -> list[FilteredAlm]:
        rows = range(len(self.field.filters.names))
        return [FilteredAlm.of(self.job.layout, self._faded[map_set, row]) for row in rows]

    @cached_property
    def weights(self) -> Array:
        """Those of the masked sky, as (bands or bins, sets, inputs)."""
        job, field, scales = self.job, self.field, self.field.scales
        if job.saved:
            return job.saved.recipe(field.stokes, "masked_weights")
        sets = 2 if field.method.fields == "EB" else 1
        shape = (len(scales.active), sets * scales.active.shape[1], np.complex128)
        step = Step(f"masked-{field.stokes}", "its weights", self.key, {"weights": shape})

        def work() -> list[Work]:
            estimator = first_pass_estimator(job.run, field.method, field.channels, field.filters)
            inputs, footprint = self.alms.inputs(field.fitted_on), self.alms.footprint
            fading = footprint.fit_filter(None, np.ones(job.geometry.lmax + 1))
            return [
                partial(
                    _fit,
                    inputs,
                    scales,
                    field.filters.ranges,
                    estimator,
                    footprint.sky_fraction,
                    fading,
                )
            ]

        title = job.title("Fitting the masked sky", field)
        (checkpoint,) = self.session.run_steps(title, [step], work)
        return checkpoint["weights"].read().reshape(len(scales.active), sets, -1)

    @cached_property
    def _faded(self) -> dict[tuple[MapSet, int], Source]:
        field, session, names = self.field, self.session, self.field.filters.names
        steps = {
            (name, row): Step(
                f"faded-{field.stokes}-{name}-{row}", names[row], self.key, {"alm": self._shape}
            )
            for name in field.map_sets
            for row in range(len(names))
        }
        title = self.job.title("Fading the masked sky", field)
        made = session.run_steps(title, [*steps.values()], self._fadings)
        session.lasting.release("masked-")
        return {key: checkpoint["alm"] for key, checkpoint in zip(steps, made, strict=True)}

    def _fadings(self) -> list[Work]:
        job, field, session, layout = self.job, self.field, self.session, self.job.layout
        by_multipole = np.tensordot(field.scales.shares.T, self.weights, 1)
        inputs = {name: self.alms.inputs(name) for name in field.map_sets}
        assert self.usable.mask is not None
        grid = _fading_grid(job, field)
        hidden = session.lasting.temporary("masked-share", 1, grid.pixels, np.float32)
        hidden_share(self.usable.mask, layout, grid, hidden, session.workspace)
        scales, works = faded_scales(field.filters.gains, field.filters.raised), list[Work]()
        responses = field.filters.signs @ kept_response(job.run, field.channels)
        for name, alms in inputs.items():
            cleaned = session.lasting.temporary(f"masked-{name}", *self._shape)
            copy_alm(weighted_by_multipole(alms, by_multipole), cleaned, session.workspace)
            for alm, response, own in zip(alms, responses, scales, strict=True):
                factor = np.full((alm.components, layout.lmax + 1), response)
                works.append(
                    partial(_fade, alm, FilteredAlm(layout, [(cleaned, factor)]), own, hidden, grid)
                )
        return works


def _fading_grid(job: Job, field: FieldJob) -> RingGrid:
    grids = [channel.grid(field.stokes) for channel in field.channels]
    return band_grid(job.geometry.lmax).within(shared_extent(grids, job.geometry.frame))


def _fit(
    inputs: Sequence[FilteredAlm],
    scales: Scales,
    ranges: Array,
    first_pass: Estimator,
    sky_fraction: float,
    fading: Array | None,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    layout, shares = inputs[0].layout, scales.shares
    # No bin may straddle the end of a group, past which an input can lack the signal.
    ends = [np.flatnonzero(share)[-1] + 1 for share in shares if share.any()]
    edges = np.union1d(narrow_edges(layout.lmax), np.clip([*ends, *ranges[0]], 2, layout.lmax + 1))
    moments = bin_moments(inputs, layout, edges, workspace)
    factor = whitening_filter(moments, edges, ranges, first_pass, sky_fraction)
    filters = np.sqrt(shares)[:, None] * factor * (1 if fading is None else fading)
    weights = own_weights(moments, edges, filters, scales.active, scales.estimators)
    checkpoint["weights"].write(0, weights.reshape(len(weights), -1))


def _fade(
    alm: FilteredAlm,
    signal: FilteredAlm,
    scales: Array,
    hidden: Source,
    grid: RingGrid,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    fade(alm, signal, scales, hidden, grid, checkpoint["alm"], workspace)


def masking_costs(model: CostModel) -> list[StageCost]:
    lmax, sets = model.job.geometry.lmax, len(model.field.map_sets)
    bins = narrow_edges(lmax).size + len(model.field.scales.active)
    fitting = model.binning("Fitting the masked sky", bins, fitted=1, outputs=0, masked=False)
    band_maps = (
        4 * _fading_grid(model.job, model.field).pixels * (1 + model.workers * model.components)
    )
    scratch = model.all_alms + sets * model.alm_bytes + band_maps
    fading = StageCost("Fading the masked sky", scratch=scratch)
    model.add_transforms(fading, model.job.rings, lmax, 1)
    model.add_transforms(
        fading, _fading_grid(model.job, model.field), lmax, 2 * sets * model.inputs
    )
    return [fading] if model.job.saved else [fitting, fading]
