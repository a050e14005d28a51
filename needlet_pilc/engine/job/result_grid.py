"""The grid and frame of a result, and the latitudes at which it needs work."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from ...core.errors import InputError
from ...io.maps.opening import MapOpener
from ...sphere.frames import FRAME_NAMES, frames_differ
from ...sphere.grids import WHOLE_SKY, Extent
from ...sphere.pixelization import Car, Healpix
from ..settings.description import CarGrid, Run
from .channels import Grid


def named_grid(spec: CarGrid, opener: MapOpener) -> Grid:
    if spec.resolution is None:
        assert spec.file is not None
        header = opener.tables(spec.file)[0].header
        if not isinstance(header.pixelization, Car):
            raise InputError(f"{header.origin}: is HEALPix; for such a result, give `nside`")
        return header.pixelization, header.frame
    half_turn = round(10800 / spec.resolution)
    if abs(half_turn * spec.resolution / 10800 - 1) > 1e-4:
        raise InputError(
            f"a whole number of pixels of {spec.resolution:g} arcmin must fit in 180 degrees"
        )
    south, north = (90 - np.array(spec.latitudes or [-90, 90])) * half_turn / 180
    first, last = floor(north + 1e-6), ceil(south - 1e-6)
    west, east = np.array(spec.longitudes or [-180, 180]) * half_turn / 180
    columns = ceil((east - west) % (2 * half_turn) - 1e-6) or 2 * half_turn
    place = first + 0.5, (floor(west + 1e-6) + 1.0) % (2 * half_turn)
    return Car(last - first, columns, float(half_turn), 2 * half_turn, *place), None


def result_grid(
    run: Run, named: Grid | None, leading: Sequence[Grid], every: Sequence[Grid]
) -> Grid:
    """`leading` are the channels from whose grids the default is taken.

    The frame is None unless the run or a CAR grid settles it.
    """
    if run.nside:
        return Healpix(run.nside), run.frame
    pixelization, frame = named or max(leading, key=_preference)
    if not isinstance(pixelization, Car):
        return pixelization, run.frame
    if named and not (frame or run.frame):
        frame = next((own for other, own in every if isinstance(other, Car)), None)
    if frames_differ(run.frame, frame):
        raise InputError(
            f"the result's CAR grid is {FRAME_NAMES[frame or '']}, and `frame` is not; give "
            "`nside`, or a `grid` by its `resolution`"
        )
    if named is None and run.footprints == "each":
        for other, own in every:
            alike = isinstance(other, Car) and not frames_differ(own, frame)
            area = (
                (other.extent, other.longitudes)
                if isinstance(other, Car) and alike
                else (WHOLE_SKY, None)
            )
            pixelization = pixelization.widened(*area)
    if pixelization.cards and not str(pixelization.cards["CTYPE1"]).startswith(
        {"C": "R"}.get(frame or "", frame or "")
    ):
        pixelization = replace(pixelization, cards={})  # a channel's `frame` has overruled them
    return pixelization, frame or run.frame


def _preference(grid: Grid) -> float:
    """The finest wins, but CAR does against HEALPix that is up to twice as fine."""
    return grid[0].nside * (2.01 if isinstance(grid[0], Car) else 1)


def shared_extent(grids: Sequence[Grid], frame: str | None) -> Extent:
    """The colatitudes that all the grids cover, as far as can be told without turning them."""
    extents = [WHOLE_SKY, *(own.extent for own, its in grids if not frames_differ(its, frame))]
    north, south = max(north for north, _ in extents), min(south for _, south in extents)
    return (north, south) if north < south else WHOLE_SKY
