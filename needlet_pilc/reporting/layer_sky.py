"""The maps that a result keeps beside its sky, and where each of its layers was used."""

import numpy as np

from ..core.streams import Array, Source
from ..engine.archive import load_grids
from ..engine.stages.prepare.footprint import grid_name, missing_sky
from ..io import datasets
from ..io.results import ResultFile
from ..power.result_sky import ResultSky
from ..sphere.frames import angles_in
from ..sphere.resample import SkyMap


class StoredRow(Source):
    """A dataset that holds one row of values, as a stream."""

    def __init__(self, file: ResultFile, name: str, dtype: type = np.float32) -> None:
        super().__init__(1, file.shape(name)[-1], dtype)
        self._file, self._name = file, name

    def fill(self, start: int, out: Array) -> None:
        out[...] = self._file.array(self._name, np.s_[..., start : start + out.shape[1]])


def stored_map(sky: ResultSky, name: str) -> SkyMap | None:
    """A scalar map on the result's grid, such as the mask, if the result has it."""
    return sky.on_sky(StoredRow(sky.file, name)) if name in sky.file else None


def channel_count(sky: ResultSky, field: str) -> SkyMap | None:
    second = field == "T" and len(sky.fields) > 1
    return stored_map(sky, datasets.beside("channel_count", second=second))


def layer_at(sky: ResultSky, field: str, angles: Array) -> Array:
    """The number of the layer that is used in each direction. It means nothing where none is.

    That is the topmost layer that sees the place. Where it is still blended with a layer of fewer
    channels, which the count of channels shows, the place counts for the latter.
    """
    layers, counts = np.zeros(len(angles), np.int8), channel_count(sky, field)
    if counts is None:
        return layers
    fewest = counts.at(angles, None)[0]
    for number in reversed(range(sky.file.layers(field))):
        file = sky.file.layer(number)
        grids = load_grids(file, field)
        used = fewest == len(grids)
        for grid in set(grids):
            used &= grid[0].pixel_at(angles_in(angles, sky.frame, grid[1])) >= 0
            if (name := datasets.missing(field, grid_name(grid))) in file:
                missing = missing_sky(StoredRow(file, name, np.uint8), grid)
                used &= missing.at(angles, sky.frame)[0] == 0
        layers[used] = number
    return layers
