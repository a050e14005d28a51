"""Arrays that are only ever touched a span at a time.

A map, a set of a_lm or a table of cells is a stream of shape (components, length). Whether it
lives in memory, in a file, or is computed as it is read makes no difference to its user.
A missing pixel is NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Span = tuple[int, int]

_LOOKUP_SPAN = 1 << 18


def spans(length: int, step: int, start: int = 0) -> list[Span]:
    """Cut start..length into pieces of at most `step`."""
    return [(first, min(first + step, length)) for first in range(start, length, step)]


class Source(ABC):
    """A stream that any number of threads may read at once."""

    #: Of a map: the rings that are read besides those of any span, which makes short ones wasteful.
    rings_beside = 0

    def __init__(self, components: int, length: int, dtype: DTypeLike = np.float32) -> None:
        self.components = components
        self.length = length
        self.dtype = np.dtype(dtype)

    @abstractmethod
    def fill(self, start: int, out: Array) -> None:
        """Put the columns from `start` on into `out`, whose rows are contiguous."""

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        stop = self.length if stop is None else stop
        out = np.empty((self.components, stop - start), self.dtype)
        self.fill(start, out)
        return out

    @staticmethod
    def fill_together(sources: Sequence["Source"], start: int, out: Array) -> None:
        """Fill the rows of several sources of one kind, which may share some of the work."""
        for source, rows in zip(sources, _rows_of(sources, out), strict=True):
            source.fill(start, rows)

    def nonzero(self, start: int, stop: int) -> Array:
        """Where the first component is above zero, counted from `start`."""
        return np.flatnonzero(self.read(start, stop)[0] > 0)

    def gather(self, indices: Array) -> Array:
        """The columns at `indices`, which may lie anywhere."""
        out = np.empty((self.components, indices.size), self.dtype)
        for start, stop, which in _by_span(indices):
            out[:, which] = self.read(start, stop)[:, indices[which] - start]
        return out


class Store(Source):
    """A stream that can be written too. Threads may write disjoint spans at once."""

    @abstractmethod
    def write(self, start: int, values: Array) -> None:
        """Store `values` as the columns from `start` on."""

    def scatter(self, indices: Array, values: Array) -> None:
        """Store `values` at `indices`, from one thread only."""
        for start, stop, which in _by_span(indices):
            stored = self.read(start, stop)
            stored[:, indices[which] - start] = values[:, which]
            self.write(start, stored)


def _by_span(indices: Array) -> Iterator[tuple[int, int, Array | slice]]:
    """Group indices so that each group lies within a short span."""
    if indices.size == 0:
        return
    low, high = int(indices.min()), int(indices.max())
    if high - low < _LOOKUP_SPAN:
        yield low, high + 1, slice(None)
        return
    groups = ((indices - low) // _LOOKUP_SPAN).astype(np.uint16)
    order = np.argsort(groups, kind="stable")
    for which in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        chosen = indices[which]
        yield int(chosen.min()), int(chosen.max()) + 1, which


class InMemory(Store):
    """A stream over a NumPy array."""

    def __init__(self, array: Array) -> None:
        self.array = np.atleast_2d(array)
        super().__init__(self.array.shape[0], self.array.shape[1], self.array.dtype)

    def fill(self, start: int, out: Array) -> None:
        out[...] = self.array[:, start : start + out.shape[1]]

    def write(self, start: int, values: Array) -> None:
        self.array[:, start : start + values.shape[1]] = values


class Computed(Source):
    """A stream whose columns from start to stop are what a function returns."""

    def __init__(
        self,
        components: int,
        length: int,
        compute: Callable[[int, int], Array],
        dtype: DTypeLike = np.float32,
    ) -> None:
        super().__init__(components, length, dtype)
        self.compute = compute

    def fill(self, start: int, out: Array) -> None:
        out[...] = self.compute(start, start + out.shape[1])


class Part(Source):
    """So many columns of another source, from its column `first` on."""

    def __init__(self, source: Source, first: int, length: int) -> None:
        super().__init__(source.components, length, source.dtype)
        self.source, self.first = source, first

    def fill(self, start: int, out: Array) -> None:
        self.source.fill(self.first + start, out)


class Stacked(Source):
    """The components of several sources, one after another."""

    def __init__(self, sources: Sequence[Source]) -> None:
        super().__init__(sum(s.components for s in sources), sources[0].length, sources[0].dtype)
        self.sources = sources

    def fill(self, start: int, out: Array) -> None:
        self.sources[0].fill_together(self.sources, start, out)


def _rows_of(sources: Sequence[Source], values: Array) -> list[Array]:
    ends = accumulate(source.components for source in sources)
    return [values[first:last] for first, last in pairwise([0, *ends])]


class StackedStores(Stacked, Store):
    """The same for stores."""

    sources: Sequence[Store]

    def write(self, start: int, values: Array) -> None:
        for store, rows in zip(self.sources, _rows_of(self.sources, values), strict=True):
            store.write(start, rows)


class Combination(Source):
    """A weighted sum of sources. A complex factor multiplies Q + iU."""

    def __init__(self, terms: Sequence[tuple[complex, Source]]) -> None:
        first = terms[0][1]
        super().__init__(first.components, first.length, first.dtype)
        self.terms = terms

    def fill(self, start: int, out: Array) -> None:
        out[...] = 0
        for factor, source in self.terms:
            values = source.read(start, start + out.shape[1])
            out += factor.real * values
            if factor.imag:
                out[0] -= factor.imag * values[1]
                out[1] += factor.imag * values[0]


class Product(Source):
    """A source times a one-component source."""

    def __init__(self, source: Source, factor: Source) -> None:
        super().__init__(source.components, source.length, source.dtype)
        self.source, self.factor = source, factor

    def fill(self, start: int, out: Array) -> None:
        self.source.fill(start, out)
        out *= self.factor.read(start, start + out.shape[1])


class Bits(Source):
    """Flags packed eight to a byte, read as a map of zeros and ones."""

    def __init__(self, packed: Source, length: int) -> None:
        super().__init__(1, length)
        self.packed = packed

    def fill(self, start: int, out: Array) -> None:
        count, skip = out.shape[1], start % 8
        packed = self.packed.read(start // 8, (start + count + 7) // 8)
        out[0] = np.unpackbits(packed[0])[skip : skip + count]

    def nonzero(self, start: int, stop: int) -> Array:
        packed = self.packed.read(start // 8, (stop + 7) // 8)[0]
        which = np.flatnonzero(packed)
        bits = np.flatnonzero(np.unpackbits(packed[which]))
        found = 8 * which[bits >> 3] + (bits & 7) - start % 8
        return np.asarray(found[(found >= 0) & (found < stop - start)])

    def gather(self, indices: Array) -> Array:
        return ((self.packed.gather(indices >> 3) >> (7 - (indices & 7))) & 1).astype(self.dtype)


class PackedFlags(Source):
    """Where a map is above zero, eight pixels to a byte, as `Bits` reads them."""

    def __init__(self, flags: Source) -> None:
        super().__init__(1, (flags.length + 7) // 8, np.uint8)
        self.flags = flags

    def fill(self, start: int, out: Array) -> None:
        for first, last in spans(out.shape[1], _LOOKUP_SPAN // 8):
            span = 8 * (start + first), min(8 * (start + last), self.flags.length)
            out[:, first:last] = np.packbits(self.flags.read(*span) > 0, axis=1)


class Records:
    """A one-component store seen as a list of equally shaped records, such as one per cell."""

    def __init__(self, store: Store, shape: tuple[int, ...], count: int | None = None) -> None:
        self.store, self.shape = store, shape
        self.size = prod(shape)
        self.count = store.length // self.size if count is None else count

    @classmethod
    def of(cls, array: Array) -> "Records":
        return cls(InMemory(np.ascontiguousarray(array).reshape(1, -1)), array.shape[1:])

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        stop = self.count if stop is None else stop
        return self.store.read(start * self.size, stop * self.size).reshape(-1, *self.shape)

    def write(self, start: int, records: Array) -> None:
        self.store.write(start * self.size, records.reshape(1, -1))
