"""The stage that cleans the masked sky apart, and fades it out of the inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....core.streams import Array, Part, Source
from ....core.workspace import Workspace
from ....domains.bright_modes import BrightModes, bright_modes
from ....domains.harmonic import bin_moments
from ....domains.masked import (
    SMALL_LMAX,
    WHOLLY_FADED,
    faded_scales,
    hidden_part,
    hidden_shares,
    is_large,
    own_weights,
)
from ....domains.whitening import narrow_edges, whitening_filter
from ....ilc.methods import METHODS
from ....ilc.solver import Estimator
from ....io import datasets
from ....io.hdf5 import Shape
from ....sphere.alm import AlmLayout, FilteredAlm, kept_alms, weighted_sum_of
from ....sphere.grids import RingGrid, band_grid
from ....sphere.resample import SkyMap
from ...job.channels import MapSet
from ...job.constraints import first_pass_estimator, kept_response, nulled_responses
from ...job.job import FieldJob, Job
from ...job.result_grid import shared_extent
from ...job.scales import Scales
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step, Work
from ..costs import USUAL_MODES, CostModel, StageCost
from .analysis import ChannelAlms
from .footprint import UsableSky

_MODE_ARRAYS = [f"fade_{name}" for name in BrightModes._fields]


class FadedAlms:
    """The inputs of one field, alike under the mask. `domains.masked` has the reasons."""

    def __init__(self, field: FieldJob, alms: ChannelAlms, usable: UsableSky, key: str) -> None:
        self.alms, self.usable, self.key = alms, usable, key
        self.job, self.field, self.session = alms.job, field, alms.session
        self.kept = field.filters.signs @ kept_response(self.job.run, field.channels)

    def inputs(self, map_set: MapSet) -> list[FilteredAlm]:
        return self._faded[map_set]

    @cached_property
    def _faded(self) -> dict[MapSet, list[FilteredAlm]]:
        modes, count, found = self.fit[1], self.kept.size, {}
        spectra = modes.spectra if modes else np.empty((0, count))
        for name, hidden in self._hidden.items():
            found[name] = [
                weighted_sum_of([alm, hidden[k], *hidden[count:]], [1, -1, *-spectra[:, k]])
                for k, alm in enumerate(self.alms.inputs(name))
            ]
        return found

    def outside(self) -> list[FilteredAlm]:
        """The fitted inputs less the cleaned map under the mask, which leaves only noise there."""
        layout, name = self.job.layout, self.field.fitted_on
        inputs, shape = (
            self.inputs(name),
            (self.field.method.components, layout.size(), np.complex64),
        )
        step = Step(f"faded-{self.field.stokes}-cleaned", "", self.key, {"alm": shape})
        hidden = FilteredAlm.of(
            layout, self.session.once(step, self._fading(self._cleaned(name), layout.lmax))["alm"]
        )
        return [
            weighted_sum_of([alm, hidden], [1, -r])
            for alm, r in zip(inputs, self.kept, strict=True)
        ]

    @cached_property
    def fit(self) -> tuple[Array, BrightModes | None]:
        """The masked sky's weights as (bands or bins, sets, inputs), and a large map's modes."""
        job, field, saved = self.job, self.field, self.job.saved
        if saved:
            weights = saved.recipe(field.stokes, "masked_weights")
            if datasets.recipe(field.stokes, _MODE_ARRAYS[0]) not in saved:
                return weights, None
            return weights, BrightModes(*(saved.recipe(field.stokes, n) for n in _MODE_ARRAYS))
        groups, count = field.scales.active.shape
        sets, most = 2 if field.method.fields == "EB" else 1, _most_modes(count)
        shapes: dict[str, Shape] = {"weights": (groups, sets * count, np.complex128)}
        shapes["filters"] = most, count * (job.geometry.lmax + 1), np.float32
        step = Step(f"masked-{field.stokes}", "its weights", self.key, shapes)

        def work() -> list[Work]:
            footprint, parts = self.alms.footprint, (field.method, field.channels, field.filters)
            return [
                _MaskedFit(
                    self.alms.inputs(field.fitted_on),
                    field.scales,
                    field.filters.ranges,
                    first_pass_estimator(job.run, *parts),
                    nulled_responses(job.run, *parts),
                    footprint.sky_fraction,
                    footprint.fit_filter(None, np.ones(job.geometry.lmax + 1)),
                )
            ]

        (found,) = self.session.run_steps(job.title("Fitting the masked sky", field), [step], work)
        weights = found["weights"].read().reshape(groups, sets, count)
        if "limits" not in found.notes:
            return weights, None
        limits = np.array(found.notes["limits"], np.int64)
        filters = (
            found["filters"].rows(0, limits.size).read().reshape(-1, count, job.geometry.lmax + 1)
        )
        return weights, BrightModes(
            np.reshape(found.notes["spectra"], (-1, count)), filters, limits
        )

    @property
    def recipe(self) -> dict[str, Array]:
        """What a result keeps of the fit."""
        weights, modes = self.fit
        return {"masked_weights": weights} | dict(zip(_MODE_ARRAYS, modes or (), strict=False))

    @cached_property
    def _limits(self) -> list[int]:
        """Those of each input's own fading, and then of each mode's.

        What the weights leave of one mode cancels against the others, so all need the same h, and
        none may be cut short: the edge of a faint one is still bright at the highest l.
        """
        modes, count = self.fit[1], self.kept.size
        if modes is None:
            return [self.job.geometry.lmax] * count
        return [SMALL_LMAX] * count + [int(modes.limits.max(initial=0))] * modes.limits.size

    @cached_property
    def _hidden(self) -> dict[MapSet, list[FilteredAlm]]:
        """What lies under the mask of each input's own rest, and then of each mode."""
        field, names = self.field, self.field.filters.names
        places = [
            (name, k, AlmLayout(limit))
            for name in field.map_sets
            for k, limit in enumerate(self._limits)
        ]
        steps = [
            Step(
                f"faded-{field.stokes}-{name}-{k}",
                names[k] if k < len(names) else f"mode {k - len(names)}",
                self.key,
                {"alm": (field.method.components, layout.size(), np.complex64)},
                layout.lmax,
            )
            for name, k, layout in places
        ]
        made = self.session.run_steps(
            self.job.title("Fading the masked sky", field), steps, self._works
        )
        self.session.lasting.release("masked-")
        found = {name: list[FilteredAlm]() for name in field.map_sets}
        for (name, _, layout), checkpoint in zip(places, made, strict=True):
            found[name].append(FilteredAlm.of(layout, checkpoint["alm"]))
        return found

    @cached_property
    def _shares(self) -> Checkpoint:
        """h for each band limit."""
        job, field, mask = self.job, self.field, self.usable.mask
        assert mask is not None
        limits = [*self._limits, *[job.geometry.lmax] * job.whitens]
        grids = {limit: _fading_grid(job, field, limit) for limit in limits}
        shapes = {str(limit): (1, grid.pixels, np.float32) for limit, grid in grids.items()}
        step = Step(f"hidden-{field.stokes}", "", job.saved_key or self.key, shapes, shared=True)
        return self.session.once(step, partial(_hide, mask, grids))

    def _fading(self, alm: FilteredAlm, lmax: int) -> Work:
        """On the rings that cross the mask."""
        name, whole = str(lmax), _fading_grid(self.job, self.field, lmax)
        grid = whole.within(self._shares.notes[name])
        first = int(whole.starts[np.searchsorted(whole.theta, grid.theta[0])])
        return partial(_fade, alm, Part(self._shares[name], first, grid.pixels), grid, lmax)

    def _cleaned(self, map_set: MapSet) -> FilteredAlm:
        by_multipole = np.tensordot(self.field.scales.shares.T, self.fit[0], 1).T
        return weighted_sum_of(self.alms.inputs(map_set), by_multipole)

    def _works(self) -> list[Work]:
        field, session, modes = self.field, self.session, self.fit[1]
        scales = faded_scales(field.filters.gains, field.filters.raised, large=modes is not None)
        works = list[Work]()
        for name in field.map_sets:
            inputs, cleaned = self.alms.inputs(name), self._cleaned(name)
            amplitudes = [
                weighted_sum_of([*inputs, cleaned], [*own, -self.kept @ own]).up_to(limit)
                for own, limit in (
                    zip(modes.filters, modes.limits.tolist(), strict=True) if modes else ()
                )
            ]
            cleaned, *amplitudes = kept_alms(
                [cleaned.up_to(self._limits[0]), *amplitudes],
                f"masked-{name}",
                session.lasting,
                session.workspace,
            )
            for k, alm in enumerate(inputs):
                factors = [1, -self.kept[k], *(-modes.spectra[:, k] if modes else ())]
                rest = weighted_sum_of([alm.up_to(self._limits[0]), cleaned, *amplitudes], factors)
                works.append(self._fading(rest.times(scales[k]), self._limits[0]))
            works += [self._fading(alm, self._limits[-1]) for alm in amplitudes]
        return works


def _most_modes(inputs: int) -> int:
    """With more, the cleaned map is bright too, and fading every input costs little extra."""
    return max(inputs // 2, inputs - 4, 1)


def _fading_grid(job: Job, field: FieldJob, lmax: int) -> RingGrid:
    grids = [channel.grid(field.stokes) for channel in field.channels]
    return band_grid(lmax).within(shared_extent(grids, job.geometry.frame))


@dataclass(frozen=True)
class _MaskedFit:
    """Fits the masked sky's weights, and finds the bright modes of a large map."""

    inputs: Sequence[FilteredAlm]
    scales: Scales
    ranges: Array
    first_pass: Estimator
    nulled: Array
    sky_fraction: float
    fading: Array | None

    def __call__(self, checkpoint: Checkpoint, workspace: Workspace) -> None:
        layout, scales, ranges = self.inputs[0].layout, self.scales, self.ranges
        shares, large = scales.shares, is_large(layout.lmax)
        # No bin may straddle the end of a group, past which an input can lack the signal.
        ends = [np.flatnonzero(share)[-1] + 1 for share in shares if share.any()]
        ends += [*ranges[0], *(ranges[1] + 1 if large else ())]
        edges = np.union1d(narrow_edges(layout.lmax), np.clip(ends, 2, layout.lmax + 1))
        moments = bin_moments(self.inputs, layout, edges, workspace)
        factor = whitening_filter(moments, edges, ranges, self.first_pass, self.sky_fraction)
        filters = np.sqrt(shares)[:, None] * factor * (1 if self.fading is None else self.fading)
        weights = own_weights(moments, edges, filters, scales.active, scales.estimators)
        checkpoint["weights"].write(0, weights.reshape(len(weights), -1))
        if not large:
            return
        joint = METHODS["ilc" if self.inputs[0].components == 1 else "prilc"].covariance(moments)
        kept, stored = self.first_pass.responses[0], checkpoint["filters"]
        modes = bright_modes(joint[:, 0], edges, ranges, kept, self.nulled, WHOLLY_FADED)
        if len(modes.spectra) <= stored.components:
            stored.write(0, modes.filters.reshape(-1, stored.length))
            checkpoint.notes = {"spectra": modes.spectra.tolist(), "limits": modes.limits.tolist()}


def _hide(
    mask: SkyMap, grids: Mapping[int, RingGrid], checkpoint: Checkpoint, workspace: Workspace
) -> None:
    outs = {limit: checkpoint[str(limit)] for limit in grids}
    extents = hidden_shares(mask, grids, outs, workspace)
    checkpoint.notes = {str(limit): extent for limit, extent in extents.items()}


def _fade(
    alm: FilteredAlm,
    hidden: Source,
    grid: RingGrid,
    lmax: int,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    hidden_part(alm, hidden, grid, lmax, checkpoint["alm"], workspace)


def masking_costs(model: CostModel) -> list[StageCost]:
    """The time and the scratch are those of a usual sky."""
    job, lmax, sets = model.job, model.job.geometry.lmax, len(model.field.map_sets)
    bins = narrow_edges(lmax).size + len(model.field.scales.active)
    fitting = model.binning("Fitting the masked sky", bins, fitted=1, outputs=0, masked=False)
    fitting.shared += 24 * len(model.field.scales.active) * model.components * (lmax + 1)
    grid = _fading_grid(job, model.field, lmax)
    band_maps = 4 * grid.pixels * (1 + model.workers * model.components / 2)
    fading = StageCost("Fading the masked sky", scratch=model.all_alms + band_maps)
    fading.shared = 12 * model.inputs**2 * (lmax + 1)
    model.add_transforms(fading, job.rings, lmax, 0.5)
    model.add_transforms(
        fading, grid, lmax, sets * (2 * USUAL_MODES if is_large(lmax) else 2 * model.inputs)
    )
    model.add_passes(fading, 2 * job.layout.size(), 2 * sets)
    return [fading] if job.saved else [fitting, fading]
