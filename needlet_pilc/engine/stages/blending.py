"""Lays the cleaned maps of several layers over one another.

Under a layer's taper t, its channels' beams do not quite agree. So a layer takes over from those
below it only further in, as a second rise b goes from 0 to 1. At the outer edge of all layers there
is nothing to give way to, and there the tapered maps themselves are added up. The shares of the
layers add up to the result's taper in every pixel, so the CMB has no seam. A layer whose beams
differ too much for that is *trimmed*: it has a share only as b rises, which is then the taper.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.streams import Array, Combination, Computed, Product, Source, Span, Store, spans
from ...core.workspace import Workspace
from ...domains.pixel import region_moments
from ...ilc.methods import gram_matrix
from ...io.maps.writers import UNSEEN, MarkingUnseen
from ...sphere.dipole import WithDipole, directions
from ...sphere.grids import RingGrid
from .costs import BYTE_SECONDS, CostModel, StageCost
from .prepare.cleaning import Cleaning

_WHOLE = 0.999
_LONE_RISE = 0.4  # of the taper's width
_CLEAR_DIPOLE = 20  # times the variance that is left beside it
_BATCH = 1 << 17  # pixels of all layers together


@dataclass(frozen=True)
class Layer:
    """A finished map, which is UNSEEN outside its footprint and tapered towards its edge."""

    sky: Source
    taper: Source | None
    inner: Source | None  # the rise b
    channels: int
    level: Source | None = None  # a monopole and dipole that are added to it

    @classmethod
    def of(cls, cleaning: Cleaning, sky: Source) -> "Layer":
        edge, grid = cleaning.footprint.edge, cleaning.job.geometry.grid
        if edge:  # a lone layer has none to give way to, so it loses as little sky as it can
            width = edge.width * (1 if cleaning.job.layered else _LONE_RISE)
            edge = replace(edge.further_in(), width=width)
        inner = edge.on(*grid) if edge else None
        field = cleaning.field
        used = field.filters.signs[field.scales.active.any(axis=0)].any(axis=0).sum()
        return cls(sky, cleaning.footprint.taper, inner, int(used))

    def read(self, span: Span) -> tuple[Array, Array, Array]:
        """The map, t and b, which are all 0 where it has no data."""
        values = self.sky.read(*span)
        seen = values[0] != UNSEEN
        taper, inner = (
            seen * (rise.read(*span)[0] if rise else np.float32(1))
            for rise in (self.taper, self.inner)
        )
        if self.level:
            values += taper * self.level.read(*span)
        return np.where(seen, values, 0), taper, inner


class Blend:
    """Of layers, the topmost first."""

    def __init__(self, layers: Sequence[Layer], trimmed: Container[int] = ()) -> None:
        self.trimmed = trimmed
        self.layers, self.length = layers, layers[0].sky.length
        self.is_tapered = all(layer.taper for layer in layers)

    @property
    def sky(self) -> Source:
        return self._part(0, self.layers[0].sky.components)

    @property
    def taper(self) -> Source:
        return self._part(1, 1)

    @property
    def channel_count(self) -> Source:
        """The fewest channels of any layer that has a part in each pixel."""
        return self._part(2, 1)

    def _part(self, which: int, components: int) -> Source:
        def read(start: int, stop: int) -> Array:
            batches = spans(stop, _BATCH // len(self.layers), start)
            return np.concatenate([self._read(span)[which] for span in batches], axis=-1)

        return Computed(components, self.length, read)

    def _read(self, span: Span) -> tuple[Array, Array, Array]:
        parts = [layer.read(span) for layer in self.layers]
        left = np.ones(span[1] - span[0], np.float32)
        shares = []
        for _, _, inner in parts:
            shares.append(left * inner)
            left = left * (1 - inner)
        sky, total, count = (
            np.zeros_like(parts[0][0]),
            np.zeros_like(left),
            np.full_like(left, np.inf),
        )
        for number, (share, (values, taper, _)) in enumerate(zip(shares, parts, strict=True)):
            if number not in self.trimmed:
                np.add(share, left, out=share)
                left = left * (1 - taper)
            sky += share * values
            total += share * taper
            np.minimum(count, self.layers[number].channels, out=count, where=share * taper > 0)
        # Without a taper to record, a pixel that is only partly there would pass for a whole one.
        sky[:, total <= (0 if self.is_tapered else _WHOLE)] = np.nan
        return sky, total, np.where(np.isinf(count), 0, count)


def levelled(layers: Sequence[Layer], grid: RingGrid, workspace: Workspace) -> list[Layer]:
    """Each layer of T takes the zero level that those below it have where they overlap.

    The channels' zero levels are arbitrary, and would otherwise leave a step. A lone channel holds
    all its foregrounds, so it sets no level for others.
    """
    first, *others = sorted(range(len(layers)), key=lambda n: (layers[n].channels == 1, -n))
    done = {first: layers[first]}
    for n in others:
        level = _mismatch(Blend([done[k] for k in sorted(done)]), layers[n], grid, workspace)
        done[n] = replace(layers[n], level=WithDipole(None, grid, level))
    return [done[n] for n in sorted(done)]


def _mismatch(others: Blend, layer: Layer, grid: RingGrid, workspace: Workspace) -> Array:
    """The monopole that the layer lacks, and the dipole if only one side has the solar one.

    Any other slope across the overlap is a residual, which must not be carried over the layer.
    """
    own = Blend([layer])
    overlap = Product(_whole(others.taper), _whole(own.taper))
    difference = _zero_filled(Combination([(1, others.sky), (-1, own.sky)]))
    gram = gram_matrix(region_moments([difference, *directions(grid)], overlap, None, workspace)[0])

    def fitted(basis: list[int]) -> tuple[Array, float]:
        amplitudes = np.linalg.lstsq(gram[np.ix_(basis, basis)], gram[basis, 0], rcond=1e-9)[0]
        return np.pad(amplitudes, (0, 4 - len(basis))), gram[0, 0] - amplitudes @ gram[basis, 0]

    (flat, left_by_flat), (sloped, left) = fitted([-1]), fitted([-1, -4, -3, -2])
    return sloped if left_by_flat > _CLEAR_DIPOLE * left else flat


def _whole(taper: Source) -> Source:
    return Computed(1, taper.length, lambda *span: taper.read(*span) > _WHOLE)


def _zero_filled(sky: Source) -> Source:
    return Computed(1, sky.length, lambda *span: np.nan_to_num(sky.read(*span)))


def layer_store(cleaning: Cleaning, name: str) -> Store:
    """Room in scratch for a map of this layer."""
    shape = (cleaning.field.method.components, cleaning.job.geometry.pixelization.size, np.float32)
    store = cleaning.session.lasting.temporary(f"layer-{name}", *shape)
    return MarkingUnseen(store, cleaning.footprint.hidden)


def blended(cleanings: Sequence[Cleaning], maps: Sequence[Source]) -> Blend:
    first, layers = cleanings[0], [*map(Layer.of, cleanings, maps)]
    if first.field.stokes == "T":
        layers = levelled(layers, first.job.rings, first.session.workspace)
    return Blend(layers, [n for n, cleaning in enumerate(cleanings) if cleaning.is_trimmed])


def blending_cost(model: CostModel, layers: int) -> StageCost:
    stage = StageCost("Blending layers", model.block + 80 * _BATCH, 12e6 + 1e6 * layers)
    stage.seconds = 40 * layers * model.map_bytes * BYTE_SECONDS
    return stage
