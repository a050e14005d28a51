"""A result's layers, stored maps and weights in any direction, read a block at a time."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from ..core.errors import InputError
from ..core.streams import Array, Source, spans
from ..engine.archive import load_grids
from ..engine.result import Result
from ..engine.stages.prepare.footprint import grid_name, missing_sky
from ..io import datasets
from ..io.results import ResultFile
from ..power.result_sky import ResultSky
from ..sphere.cells import CellGrid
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


_BLOCK = 1 << 18  # weights that are read at once


class StoredWeights:
    """Those of a needlet band or of the pixel domain, in the layer that `file` starts in."""

    def __init__(self, result: Result, file: ResultFile, field: str, band: int | None) -> None:
        self._result, self._file, self._name = result, file, _dataset(result, file, field, band)
        self._channels = len(result.channels(field))
        self._shape = file.shape(self._name)
        self._count = 1 if self._name.endswith("global") else self._shape[0]
        self._sets = prod(self._shape) // (self._count * self._channels)

    @property
    def is_uniform(self) -> bool:
        """Whether the whole sky has one set of weights."""
        return self._count == 1

    def mean(self, angles: Array) -> Array:
        """(sets, channels), over these directions."""
        entries, shares = self._stencil(angles)
        entries, shares = entries.ravel(), shares.ravel() / len(angles)
        total = np.zeros((self._sets, self._channels), complex)
        for first, block, within in self._blocks(entries):
            total += np.tensordot(
                np.bincount(entries[within] - first, shares[within], len(block)), block, 1
            )
        return total

    def at(self, angles: Array, channels: Sequence[int]) -> Array:
        """(channels, sets, directions)."""
        entries, shares = self._stencil(angles)
        out = np.zeros((len(channels), self._sets, len(angles)), np.complex64)
        for first, block, within in self._blocks(entries):
            own = block[..., channels].T.astype(np.complex64)
            places = np.where(within, entries - first, 0)
            for place, share in zip(places, (shares * within).astype(np.float32), strict=True):
                out += own.take(place, axis=2) * share
        return out

    def _blocks(self, entries: Array) -> Iterator[tuple[int, Array, Array]]:
        for first, last in spans(self._count, max(_BLOCK // (self._sets * self._channels), 1)):
            if (within := (entries >= first) & (entries < last)).any():
                block = self._file.array(self._name, () if self.is_uniform else slice(first, last))
                yield first, block.reshape(-1, self._sets, self._channels), within

    def _stencil(self, angles: Array) -> tuple[Array, Array]:
        """The cells or regions behind each direction and their shares, as (1 or 4, directions)."""
        ones = np.ones((1, len(angles)))
        if self.is_uniform:
            return np.zeros(ones.shape, np.int64), ones
        if self._name.endswith("regions"):
            labels = StoredRow(self._file.layer(0), datasets.REGIONS)
            found = SkyMap(labels, None, self._file.pixelization, np.nan).at(angles, None)
            return np.searchsorted(self._result.labels, found), ones
        return _between_cells(CellGrid(self._file.attributes(self._name)["cell_rows"]), angles)


def _dataset(result: Result, file: ResultFile, field: str, band: int | None) -> str:
    group = "weights" + "/temperature" * (field == "T" and len(result.components) > 1)
    if result.run["domain"] == "harmonic":
        raise InputError(f"{result.name}: harmonic weights are the same everywhere on the sky")
    if result.run["domain"] == "pixel" and band is None:
        return next(n for k in ("global", "blended", "regions") if (n := f"{group}/{k}") in file)
    count = len(result.windows(field))
    if band is None or not -count <= band < count:
        raise InputError(f"{result.name}: give a band from 0 to {count - 1}")
    return f"{group}/band_{band % count}"


def _between_cells(cells: CellGrid, angles: Array) -> tuple[Array, Array]:
    """Linear along the two nearest rows and then between them, as the result's format says."""
    place, turns = angles[:, 0] / cells.side, angles[:, 1] / (2 * np.pi)
    above = np.minimum(place.astype(np.int64), cells.rows - 2)
    entries, shares = [], []
    for row, share in ((above, 1 + above - place), (above + 1, place - above)):
        count, first = cells.counts[row], cells.starts[row]
        along = turns * count - 0.5
        before = np.floor(along).astype(np.int64)
        entries += [first + before % count, first + (before + 1) % count]
        shares += [share * (1 + before - along), share * (along - before)]
    return np.array(entries), np.array(shares)
