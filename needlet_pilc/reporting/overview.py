"""The weights of a result, reduced to what a picture can show."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..core.streams import Array
from ..engine.result import Result
from ..ilc.methods import METHODS
from ..power.result_sky import ResultSky
from ..sphere.windows import synthesis_windows
from .canvas import Canvas, Survey
from .sampling import StoredWeights, layer_at

_MOST_GROUPS = 12
_ROWS = 150  # of a weight's map, which is smooth and is shown small


class Overview:
    """One field of a result or of one of its layers: "QU" or "T", by default polarization."""

    def __init__(self, result: Result, field: str | None = None) -> None:
        self.result, self.sky, self.channels = result, ResultSky(result), result.channels(field)
        self.field = field.upper() if field else "QU" if "Q" in result.components else "T"
        self.method = next(
            m for n in result.run["method"] if (m := METHODS[n]).stokes == self.field
        )
        #: The same as `field`, in the letters of spectra.
        self.fields = self.field.replace("QU", "EB")
        self.domain: str = result.run["domain"]
        self.layers = result.layers(self.field)
        self.layer = [own.channels(self.field) for own in self.layers].index(self.channels)
        self.file = self.sky.file.layer(self.layer)
        self._means: dict[int | None, Array] = {}

    @property
    def set_names(self) -> list[str]:
        """One name for each set of weights."""
        return list(self.method.fields) if self.method.sets > 1 else [""]

    @cached_property
    def inputs(self) -> list[str]:
        """What the covariances are between: the channels, or the data and the templates."""
        return list(self.file.recipe_names(self.field)["inputs"])

    @cached_property
    def windows(self) -> Array:
        return self.result.windows(self.field)

    @cached_property
    def bands(self) -> list[int | None]:
        """The needlet bands, or the one None of another domain."""
        if self.domain != "needlet":
            return [None]
        return list(range(len(self.windows)))

    @cached_property
    def shown_bands(self) -> list[int | None]:
        bands = self.bands
        return [bands[i] for i in evenly_chosen(len(bands))]

    def is_observed(self, angles: Array) -> Array:
        """Whether the result has data in these directions."""
        values = self.sky.on_sky(self.sky.stored(self.fields)).at(angles, None)
        return np.asarray(~np.isnan(values[0]))

    def is_used(self, angles: Array) -> Array:
        """Whether it is this layer's weights that made the result in these directions."""
        used = self.is_observed(angles)
        if len(self.layers) > 1:
            used &= layer_at(self.sky, self.field, angles) == self.layer
        return used

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.sky.pixelization, self.is_used)

    @cached_property
    def canvas(self) -> Canvas:
        """For maps of the weights."""
        return self._survey.canvas(_ROWS)

    def group_name(self, group: int) -> str:
        if self.domain == "needlet":
            window = np.abs(self.windows[group])
            first, last = np.flatnonzero(window > 0.01 * window.max())[[0, -1]]
            return f"Band {group}, l = {first} to {last}"
        if self.domain == "harmonic":
            first, end = self.result.edges(self.field)[group : group + 2]
            return f"Bin {group}, l = {first} to {end - 1}"
        labels = self.result.labels
        if group < labels.size:
            return f"Region {labels[group]}"
        return "Unlabelled pixels" if labels.size else "The usable sky"

    def weights_on_canvas(self, band: int | None, channels: Sequence[int]) -> Array:
        """(channels, sets, points), with NaN where the weights were not used."""
        stored = self.stored_weights(band)
        values = stored.at(self.canvas.angles, channels)
        return np.where(self.canvas.seen, values, np.nan)

    def stored_weights(self, band: int | None) -> StoredWeights:
        return StoredWeights(self.result, self.file, self.field, band)

    def mean_weights(self, band: int | None) -> Array:
        """(sets, channels), over the sky where they were used, or over the modes of the bins."""
        if band not in self._means:
            if self.domain == "harmonic":
                modes = np.diff(self.result.edges(self.field) ** 2)
                self._means[band] = np.average(self.bin_weights(), axis=0, weights=modes)
            else:
                self._means[band] = self.stored_weights(band).mean(self._survey.even_sample)
        return self._means[band]

    def bin_weights(self) -> Array:
        """(bins, sets, channels) of the harmonic domain."""
        weights = self.result.weights(field=self.field)
        return weights.reshape(len(weights), -1, len(self.channels))

    def weights_by_multipole(self) -> Array:
        """(lmax + 1, sets, channels): each band's mean weight counts by its share of that l."""
        if self.domain == "harmonic":
            return np.repeat(self.bin_weights(), np.diff(self.result.edges(self.field)), axis=0)
        shares = np.ones((1, self.sky.lmax + 1))
        if self.domain == "needlet":
            shares = self.windows * synthesis_windows(self.windows)
        return np.tensordot(shares.T, [self.mean_weights(band) for band in self.bands], 1)

    def by_weight(self, bands: list[int | None]) -> list[int]:
        """The channels, from the largest mean weight in these bands to the smallest."""
        size = np.mean([self.mean_weights(band).real for band in bands], axis=(0, 1))
        return [int(k) for k in np.argsort(-np.abs(size), kind="stable")]


def texts_in(value: Any) -> Iterator[str]:
    """Every string anywhere in a stored run."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)


def evenly_chosen(count: int, most: int = _MOST_GROUPS) -> list[int]:
    """All the indices, or an even choice of them."""
    return [int(i) for i in np.unique(np.linspace(0, count - 1, min(count, most)).round())]
