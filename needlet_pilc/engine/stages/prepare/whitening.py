"""The stage that measures the spectrum which is divided out before weights are fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.streams import Array
from ....core.workspace import Workspace
from ....domains.harmonic import HarmonicMask, masked_moments
from ....domains.masked import SMALL_LMAX, is_large
from ....domains.whitening import narrow_edges, whitening_filter
from ....ilc.methods import METHODS, moment_count, moments_of_some
from ....ilc.solver import Estimator
from ....sphere.alm import FilteredAlm
from ...job.constraints import first_pass_estimator
from ...runtime.scratch import Checkpoint
from ...runtime.session import Step
from ..costs import CostModel, StageCost
from .cleaning import Cleaning


class FirstPass(NamedTuple):
    """What the spectra of the inputs give before any weights are fitted."""

    whitening: Array  # (components, lmax + 1)
    totals: Mapping[tuple[int, int], Array]  # the moments of all l in some ranges


def first_pass(cleaning: Cleaning) -> FirstPass:
    job, field, ranges = cleaning.job, cleaning.field, cleaning.field.filters.ranges
    components = field.method.components
    reaches = sorted({_shared_range(ranges, active) for active in field.scales.active})
    shapes = {
        "filter": (components, job.geometry.lmax + 1, np.float64),
        "totals": (len(reaches), moment_count(components * ranges.shape[1]), np.float64),
    }
    step = Step(f"whitening-{field.stokes}", "spectrum of a first pass", cleaning.key, shapes)
    estimator = first_pass_estimator(job.run, field.method, field.channels, field.filters)
    work = partial(_whitening, ranges, reaches, estimator, cleaning.usable.fraction)

    def sky() -> tuple[list[FilteredAlm], HarmonicMask | None]:
        """A smooth spectrum will do, so a large map is masked only on its largest scales."""
        inputs, mask = cleaning.inputs(field.fitted_on), cleaning.harmonic_mask
        if mask is None or not is_large(job.geometry.lmax):
            return inputs, mask
        if cleaning.faded:
            return inputs, mask.up_to(SMALL_LMAX, cleaning.faded.outside())
        share = min(cleaning.usable.fraction / cleaning.footprint.sky_fraction, 1)
        scale = np.full(job.geometry.lmax + 1, share**0.5)
        return inputs, mask.up_to(SMALL_LMAX, [alm.times(scale) for alm in inputs])

    (checkpoint,) = cleaning.session.run_steps(
        cleaning.title("Whitening"),
        [step],
        lambda: [partial(work, *sky())],
    )
    return FirstPass(
        checkpoint["filter"].read(), dict(zip(reaches, checkpoint["totals"].read(), strict=True))
    )


def _shared_range(ranges: Array, active: Array) -> tuple[int, int]:
    """The first and last l that all the active inputs hold."""
    return int(ranges[0, active].max()), int(ranges[1, active].min())


def plain_weights(cleaning: Cleaning, first: FirstPass) -> list[Array]:
    """For each band or bin, the real weights that its inputs get on all scales together.

    Adaptive weights start from these, so they only differ from them for a reason.
    """
    field, found = cleaning.field, []
    method = METHODS["prilc"] if field.method.fields == "QU" else field.method
    for active, own in zip(field.scales.active, field.scales.estimators, strict=True):
        estimator = replace(own, method=method, unfolded=False)
        moments = first.totals[_shared_range(field.filters.ranges, active)].copy()
        moments = moments[moments_of_some(active, method.components)][None]
        moments[0, -1] = 4 * np.pi * cleaning.usable.fraction
        found.append(
            np.broadcast_to(estimator.weights(moments)[0].real, (own.method.sets, own.maps))
        )
    return found


def _whitening(
    ranges: Array,
    totalled: Sequence[tuple[int, int]],
    estimator: Estimator,
    sky_fraction: float,
    inputs: Sequence[FilteredAlm],
    mask: HarmonicMask | None,
    checkpoint: Checkpoint,
    workspace: Workspace,
) -> None:
    moments, edges = narrow_moments(inputs, mask, workspace)
    factor = whitening_filter(moments, edges, ranges, estimator, sky_fraction)
    checkpoint["filter"].write(0, factor)
    if estimator.method.fields == "T":
        # Halfway to white: plain moments rest on T's few largest modes, and white ones on noise.
        moments *= factor[0, edges[:-1], None]
    totals = [
        moments[(edges[:-1] >= first) & (edges[1:] <= max(last, 2) + 1)].sum(axis=0)
        for first, last in totalled
    ]
    checkpoint["totals"].write(0, np.array(totals))


def narrow_moments(
    inputs: Sequence[FilteredAlm], mask: HarmonicMask | None, workspace: Workspace
) -> tuple[Array, Array]:
    """The moments of T, or of E and B, in narrow bins, and the edges of those."""
    edges = narrow_edges(inputs[0].layout.lmax)
    # E and B are masked as scalars, so that neither leaks into the other.
    return masked_moments(inputs, mask, 0, edges, workspace), edges


def whitening_cost(model: CostModel) -> StageCost:
    bins = narrow_edges(model.job.geometry.lmax).size
    return model.binning("Whitening", bins, fitted=1, outputs=0)
