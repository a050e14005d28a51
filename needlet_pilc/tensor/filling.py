"""The B modes that filling holes makes, above all out of the CMB's E.

They are the same in both halves, and would pass for r. They depend on the maps' finest scales, so
they are measured on the maps themselves: the same holes are cut a few degrees further along the
rings, where the sky is known. What their filling gets wrong is moved back, to meet the mask where
the real holes do.
"""

import numpy as np

from ..core.streams import Array, Bits, Combination, Computed, Source
from ..engine.job.channels import Grid, MapSet
from ..engine.stages.prepare.footprint import grid_name, missing_sky
from ..sphere.alm import FilteredAlm
from ..sphere.frames import frames_differ
from ..sphere.grids import RingGrid
from ..sphere.holes import Completed
from ..sphere.transforms import analyse, rotate
from .modes import MaskedModes, map_of
from .skies import ChannelSkies

# In steps. They go both ways, so that the slope of the foregrounds cancels.
_SHIFTS = (1, -1, 2, -2)
_STEP_DEGREES, _SHORTEST_STEP_PIXELS = 3.0, 4


def filling_power(skies: ChannelSkies, modes: MaskedModes, mask: Array, name: str) -> Array:
    """Their cross-spectra between the channels' halves, as (bins, channels, channels)."""
    cleaning, frame = skies.cleaning, skies.request.job.geometry.frame
    grids, flags = cleaning.maps.grids, cleaning.footprint.flags
    holed = [g for g in flags if (missing_sky(flags[g], g).coarse(skies.nside, frame) * mask).any()]
    total = np.zeros((modes.ell.size, len(grids), len(grids)))
    if not holed:
        return total
    with skies.session.stage(f"Measuring the filled holes ({name})", len(_SHIFTS)) as advance:
        for steps in _SHIFTS:
            holes = {grid: _moved_holes(skies, grid, steps) for grid in holed}
            for map_set, sign in ((cleaning.field.fitted_on, 1), (MapSet.NOISE, -1)):
                rows = np.zeros((len(grids), modes.size))
                for k in (k for k, grid in enumerate(grids) if grid in holed):
                    rows[k] = _filling_error(skies, modes, map_set, k, holes[grids[k]], steps)
                total += sign * modes.products(rows) / len(_SHIFTS)
            advance(f"shift {steps}")
    return total


def _moved_holes(skies: ChannelSkies, grid: Grid, steps: int) -> Source:
    footprint, rings, workspace = skies.cleaning.footprint, grid[0].rings(), skies.session.workspace
    missing, taper = Bits(footprint.flags[grid], rings.pixels), footprint.tapers.get(grid)
    # Where the taper is zero, nothing is filled.
    filled = Computed(
        1,
        rings.pixels,
        lambda *span: missing.read(*span) * (taper is None or taper.read(*span) > 0),
    )
    moved = workspace.storage.temporary(f"holes-{grid_name(grid)}", 1, rings.pixels, np.float32)
    workspace.copy(_along_rings(filled, rings, steps), moved)
    return moved


def _along_rings(values: Source, rings: RingGrid, steps: int) -> Source:
    pixels = steps * max(round(rings.longest_ring * _STEP_DEGREES / 360), _SHORTEST_STEP_PIXELS)

    def moved(start: int, stop: int) -> Array:
        first, last = rings.rings_of((start, stop))[[0, -1]]
        starts = rings.starts[first : last + 2]
        lines = np.split(values.read(starts[0], starts[-1]), starts[1:-1] - starts[0], axis=1)
        whole = np.hstack([np.roll(line, pixels, axis=1) for line in lines])
        return np.asarray(whole[:, start - starts[0] : stop - starts[0]])

    return Computed(values.components, values.length, moved)


def _filling_error(
    skies: ChannelSkies, modes: MaskedModes, map_set: MapSet, k: int, holes: Source, steps: int
) -> Array:
    job, cleaning, workspace = skies.request.job, skies.cleaning, skies.session.workspace
    pixelization, frame = cleaning.maps.grids[k]
    channel = cleaning.maps.calibrated(map_set, k, cleaning.footprint)
    sky = channel.stream("whole", workspace.storage, workspace)
    error = Combination([(1, Completed(sky, pixelization, holes, None)), (-1, sky)])
    alm = workspace.storage.temporary("error", 2, job.layout.size(), np.complex64)
    rings = pixelization.rings()
    analyse(_along_rings(error, rings, -steps), rings, 2, skies.lmax, job.layout, alm, workspace)
    if frame and job.geometry.frame and frames_differ(frame, job.geometry.frame):
        rotate(alm, job.layout, skies.lmax, frame, job.geometry.frame, workspace)
    factors = cleaning.field.filters.factors[k] * skies.request.fade
    common = map_of(FilteredAlm(job.layout, [(alm, factors)]), skies.lmax, skies.nside, workspace)
    return np.asarray(modes.of_map(common, workspace)[1])
