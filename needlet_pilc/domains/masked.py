"""Keeps what lies under the mask from spreading when weights depend on scale.

Weights that were fitted outside the mask leave a bright residual under it, and a filter in l
spreads that over the sky. So the masked sky is first cleaned with weights of its own, which gives
a map c. Each input x, whose response to the signal is r, then becomes

    x - h (x - r c),

where h is 1 under the mask and 0 away from it. The bracket holds no signal, so the signal is
unchanged everywhere. Under the mask all inputs now agree, and any weights return c there.

That takes two transforms of each input, so on a large map it is done only for the largest scales.
On the others, the few `bright_modes` of the bracket are faded in its place, and the rest is noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.streams import Array, Computed, Product, Source, Span, Store
from ..core.workspace import Workspace
from ..ilc.methods import METHODS
from ..ilc.solver import Estimator
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.grids import Extent, RingGrid
from ..sphere.resample import SkyMap
from ..sphere.transforms import analyse, synthesize
from .harmonic import group_weights
from .whitening import summed_under

# The mask's edge is smoothed over this many times 1 / lmax, and h starts to rise where that has
# reached the given level, so that little of the sky that is kept gets the masked sky's weights.
_EDGE_SIGMA, _EDGE_LEVEL = 2.0, 0.25
# Multiplying by h couples scales, so noise that undoing a beam has raised must stay out of it.
_FULLY_FADED, _NOT_FADED = 3.0, 10.0
#: On a large map, the inputs' own fading dies out from this l to twice it, in small transforms.
WHOLLY_FADED, SMALL_LMAX = 125, 320


def is_large(lmax: int) -> bool:
    return lmax > 1.2 * SMALL_LMAX


def own_weights(
    moments: Array, edges: Array, filters: Array, active: Array, estimators: Sequence[Estimator]
) -> Array:
    """Weights for each band or bin as (groups, sets, inputs), fitted on the whole sky.

    What is bright under the mask dominates such a fit. If nothing is, the fit still has all the
    sky's modes, however little the mask hides. `moments` are of the a_lm in the bins `edges`, and
    each group is fitted under one of the `filters`, of shape (groups, components, lmax + 1).
    """
    method = estimators[0].method
    if method.fields == "QU" and method.sets > 1:  # Q and U have no a_lm of their own
        method = METHODS["pritf" if method.templates else "prilc"]
    plain = [
        replace(e, method=method, unfolded=method.is_complex, noise_share=0.0) for e in estimators
    ]
    in_bins = np.sqrt(np.add.reduceat(filters**2, edges[:-1], axis=2) / np.diff(edges))
    summed = [summed_under(moments, factors, unfolded=method.is_complex) for factors in in_bins]
    return group_weights(np.array(summed), None, active, plain)


def hidden_shares(
    mask: SkyMap, grids: Mapping[int, RingGrid], outs: Mapping[int, Store], workspace: Workspace
) -> dict[int, Extent]:
    """Write h for some band limits: the mask's zeros, with an edge that does not ring.

    Returns for each the colatitudes at which h is above zero.
    """
    # What lies beyond a mask's own grid is hidden too, so such a one is transformed as h - 1.
    beyond, layout = float(mask.pixelization.sky_fraction < 1), AlmLayout(max(grids))
    zeros = Computed(
        1, mask.values.length, lambda *span: (mask.values.read(*span) <= 0) - np.float32(beyond)
    )
    alm = workspace.storage.temporary("zeros", 1, layout.size(), np.complex64)
    analyse(zeros, mask.pixelization.rings(), 0, layout.lmax, layout, alm, workspace)

    def steepen(out: Store, span: Span) -> Array:
        x = np.clip((out.read(*span) + (beyond - _EDGE_LEVEL)) / (1 - _EDGE_LEVEL), 0, 1)
        out.write(span[0], x * x * (3 - 2 * x))
        return span[0] + np.flatnonzero(x)[[0, -1]] if x.any() else np.empty(0, np.int64)

    extents = {}
    for lmax, grid in grids.items():
        gaussian = np.exp(-0.5 * (_EDGE_SIGMA * np.arange(lmax + 1) / lmax) ** 2)
        smooth = FilteredAlm.of(layout, alm).up_to(lmax).times(gaussian)
        synthesize(smooth, smooth.layout, lmax, 0, grid, outs[lmax], workspace)
        ends = np.concatenate(
            [*workspace.map(partial(steepen, outs[lmax]), workspace.spans(grid.pixels, 32))]
        )
        north, south = grid.theta[
            grid.ring_of(ends[[0, -1]] if ends.size else np.zeros(2))
        ].tolist()
        extents[lmax] = north, south
    return extents


def faded_scales(gains: Array, raised: Array, *, large: bool) -> Array:
    """How fully each input is faded at each l, as (inputs, lmax + 1).

    It falls smoothly to zero where the input's `gains` start or end, or its noise is `raised` far.
    """
    ell = np.arange(gains.shape[1])
    fall = np.log(raised / _FULLY_FADED) / np.log(_NOT_FADED / _FULLY_FADED)
    for row, gain in zip(fall, gains, strict=True):
        if (end := int(np.flatnonzero(gain)[-1])) < ell[-1]:
            np.maximum(row, 5 * ell / max(end, 1) - 4, out=row)
        if start := int(np.argmax(gain > 0)):
            np.maximum(row, 5 - 4 * ell / start, out=row)
    fall = np.maximum(fall, ell / WHOLLY_FADED - 1) if large else fall
    return np.asarray(np.cos(np.pi / 2 * np.clip(fall, 0, 1)) ** 2)


def hidden_part(
    alm: FilteredAlm, hidden: Source, grid: RingGrid, lmax: int, out: Store, workspace: Workspace
) -> None:
    """Write the a_lm of a map times h, up to `lmax`."""
    layout, spin = alm.layout, 2 * (alm.components - 1)
    sky = workspace.storage.temporary("rest", alm.components, grid.pixels, np.float32)
    synthesize(alm, layout, layout.lmax, spin, grid, sky, workspace)
    analyse(Product(sky, hidden), grid, spin, lmax, AlmLayout(lmax), out, workspace)
