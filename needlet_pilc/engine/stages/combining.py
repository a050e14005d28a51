"""What cleaning and separation share between a_lm and maps: steps, their records, synthesis."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array, Source, Store
from ...domains.sums import Fit
from ...ilc.methods import moment_count, moments_of_some
from ...ilc.solver import Estimator
from ...io.hdf5 import Shape
from ...sphere.alm import AlmLayout, FilteredAlm
from ...sphere.transforms import synthesize
from ...sphere.windows import synthesis_windows
from ..job.channels import MapSet
from ..job.job import FieldJob, Job
from ..runtime.scratch import Checkpoint
from ..runtime.session import Step
from .costs import CostModel, StageCost
from .prepare.cleaning import Cleaning

_SYNTHESIS = "Synthesizing the map"


def for_fitting(
    alms: Sequence[FilteredAlm], factor: Array | None, estimator: Estimator
) -> list[FilteredAlm]:
    """The a_lm whose moments the estimator takes, whitened if there is a `factor`."""
    turned = [alm.times_i() for alm in alms] if estimator.unfolded else []
    return [alm if factor is None else alm.times(factor) for alm in [*alms, *turned]]


def fitted_sets(field: FieldJob) -> list[MapSet]:
    subtracts = MapSet.NOISE in field.outputs and any(
        e.noise_share for e in field.scales.estimators
    )
    return [field.fitted_on, MapSet.NOISE] if subtracts else [field.fitted_on]


def check_usable(job: Job, moments: Array) -> None:
    if not moments[..., -1].sum() > 0:
        raise InputError(job.no_usable_sky)


def fit_shapes(groups: int, field: FieldJob) -> dict[str, Shape]:
    """The room that `store_fit` needs in a checkpoint."""
    size = moment_count(len(field.filters.names) * field.method.components)
    return {"diagnostics": (groups, size + 2, np.float64)}


def store_fit(fit: Fit, active: Array, components: int, checkpoint: Checkpoint) -> None:
    """Moments are stored for all inputs, with zeros for those that are not active."""
    table = np.zeros((checkpoint["diagnostics"].components, checkpoint["diagnostics"].length))
    table[:, :-2][:, moments_of_some(active, components)] = fit.moments
    table[:, -2], table[:, -1] = fit.modes, fit.loss
    checkpoint["diagnostics"].write(0, table)
    if fit.directions is not None and fit.sigma is not None:
        checkpoint.notes |= {"directions": fit.directions.tolist(), "sigma": fit.sigma.tolist()}


def load_fit(checkpoints: Sequence[Checkpoint]) -> Fit:
    table = np.concatenate([checkpoint["diagnostics"].read() for checkpoint in checkpoints])
    fit = Fit(table[:, :-2], table[:, -2], table[:, -1])
    if "directions" in checkpoints[0].notes:
        fit.directions, fit.sigma = (
            np.concatenate([c.notes[name] for c in checkpoints]) for name in ("directions", "sigma")
        )
    return fit


def alm_shape(cleaning: Cleaning, lmax: int | None = None) -> Shape:
    size = AlmLayout(lmax or cleaning.job.geometry.lmax).size()
    return cleaning.field.method.components, size, np.complex64


def band_inputs(cleaning: Cleaning, j: int) -> dict[MapSet, list[FilteredAlm]]:
    """Those that take part in a band, for each set of maps.

    They end with the band, since the filters of all bands are held at once.
    """
    scales = cleaning.field.scales
    lmax, active = scales.bands[j].lmax, scales.active[j]
    return {
        name: [alm.up_to(lmax) for alm in compress(cleaning.inputs(name), active)]
        for name in cleaning.field.map_sets
    }


def band_step(cleaning: Cleaning, j: int, kind: str, shapes: Mapping[str, Shape]) -> Step:
    lmax, name = cleaning.field.scales.bands[j].lmax, f"{kind}-{cleaning.field.stokes}-{j}"
    return Step(name, f"band {j}, up to l = {lmax}", cleaning.key, shapes, size=lmax)


def sum_of_bands(
    cleaning: Cleaning, checkpoints: Sequence[Checkpoint], name: str, filters: Array | float = 1.0
) -> FilteredAlm:
    """Of the bands that have a_lm of this name, with their windows and any `filters` undone."""
    bands, lmax = cleaning.field.scales.bands, cleaning.job.geometry.lmax
    undo = synthesis_windows(np.array([band.window for band in bands]))[:, None] / filters
    parts = [
        FilteredAlm.of(AlmLayout(band.lmax), own[name]).up_to(lmax).times(factor)
        for band, own, factor in zip(bands, checkpoints, undo, strict=True)
        if name in own.arrays
    ]
    return FilteredAlm.sum(parts)


def write_maps(cleaning: Cleaning, maps: Mapping[str, tuple[Source, Store]]) -> None:
    """Synthesize some a_lm, each into its store. The keys are shown as they are finished."""
    job, session, spin = cleaning.job, cleaning.session, cleaning.field.stokes_spin
    cleaning.discard("alm", "faded", "unpacked")
    with session.stage(cleaning.title(_SYNTHESIS), len(maps)) as advance:
        for name, (alm, out) in maps.items():
            synthesize(alm, job.layout, job.layout.lmax, spin, job.rings, out, session.workspace)
            advance(name)


def synthesis_cost(model: CostModel, count: int, scratch: float) -> StageCost:
    # The allocator still holds some of the blocks of the bands.
    stage = StageCost(_SYNTHESIS, shared=min(28e6, 0.3 * model.map_bytes), scratch=scratch)
    model.add_transforms(stage, model.job.rings, model.job.geometry.lmax, count)
    return stage
