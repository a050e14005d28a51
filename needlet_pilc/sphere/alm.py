"""Spherical harmonic coefficients in healpy's order, read a few m at a time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..core.streams import Array, Source, Span, Store, spans
from ..core.workspace import Storage, Workspace
from ..kernels.harmonics import add_filtered


@dataclass(frozen=True)
class AlmLayout:
    """Each m in turn, from l = m to `lmax`. A stream that ends early lacks the highest m."""

    lmax: int

    def first(self, m: int) -> int:
        """The index of (l = m, m)."""
        return m * (2 * self.lmax + 3 - m) // 2

    def size(self, mmax: int | None = None) -> int:
        return self.first((self.lmax if mmax is None else mmax) + 1)

    def index_span(self, ms: Span) -> Span:
        return self.first(ms[0]), self.first(ms[1])

    def m_of(self, index: int) -> int:
        """The m whose coefficients start at `index`."""
        return bisect_left(range(self.lmax + 2), index, key=self.first)

    def origins(self, ms: Span) -> Array:
        """For each m, the index that l = 0 would have."""
        m = np.arange(*ms)
        return m * (2 * self.lmax + 1 - m) // 2

    def m_spans(self, coefficients: int) -> list[Span]:
        """Spans of m that hold at most so many coefficients, or one m."""
        return spans(self.lmax + 1, max(1, coefficients // (self.lmax + 1)))


class _Stream(NamedTuple):
    """Stored a_lm in a layout of their own, perhaps with their two components swapped."""

    source: Source
    layout: AlmLayout
    swapped: bool = False


class FilteredAlm(Source):
    """A sum of a_lm streams, each times its own function of l, of shape (components, multipoles).

    A plain source among the `terms` has this layout, and the terms of another `FilteredAlm` keep
    theirs. Past its end, a stream or a function is zero. It is read in whole values of m.
    """

    def __init__(self, layout: AlmLayout, terms: Iterable[tuple[Source | _Stream, Array]]) -> None:
        summed = dict[_Stream, Array]()
        for alm, factor in terms:
            stream = alm if isinstance(alm, _Stream) else _Stream(alm, layout)
            size = min(layout.lmax, stream.layout.lmax) + 1
            summed[stream] = summed.get(stream, 0) + _resized(factor, size)
        super().__init__(next(iter(summed)).source.components, layout.size(), np.complex64)
        self.layout, self.terms = layout, [*summed.items()]
        self._sums = dict[tuple[FilteredAlm, ...], _Sums]()  # by the others that it is read with

    @classmethod
    def of(cls, layout: AlmLayout, alm: Source) -> "FilteredAlm":
        return cls(layout, [(alm, np.ones((alm.components, layout.lmax + 1)))])

    @classmethod
    def sum(cls, alms: Sequence["FilteredAlm"]) -> "FilteredAlm":
        """In the layout of the first."""
        return cls(alms[0].layout, (term for alm in alms for term in alm.terms))

    def up_to(self, lmax: int) -> "FilteredAlm":
        return FilteredAlm(AlmLayout(lmax), self.terms)

    def times(self, factor: Array | complex) -> "FilteredAlm":
        """By a number or a function of l. An imaginary part multiplies Q + iU by i."""
        factor = np.atleast_1d(factor)
        factor = _resized(factor, self.layout.lmax + 1) if factor.shape[-1] > 1 else factor
        terms = [(alm, own * factor.real[..., : own.shape[-1]]) for alm, own in self.terms]
        if factor.imag.any():
            terms += self.times_i().times(factor.imag).terms
        return FilteredAlm(self.layout, terms)

    def times_i(self) -> "FilteredAlm":
        """The a_lm of i(Q + iU): E becomes -B, and B becomes E."""
        signs = np.array([[-1], [1]])
        return FilteredAlm(
            self.layout,
            [(alm._replace(swapped=not alm.swapped), signs * own[::-1]) for alm, own in self.terms],
        )

    def fill(self, start: int, out: Array) -> None:
        self.fill_together([self], start, out)

    @staticmethod
    def fill_together(sources: Sequence[Source], start: int, out: Array) -> None:
        first, *others = alms = cast("Sequence[FilteredAlm]", sources)
        if (sums := first._sums.get(tuple(others))) is None:
            sums = first._sums[tuple(others)] = _Sums(alms)
        whole = np.ascontiguousarray(out)
        ms = first.layout.m_of(start), first.layout.m_of(start + out.shape[1])
        sums.compute(ms, whole.reshape(-1), np.arange(len(out)) * out.shape[1])
        if whole is not out:
            out[...] = whole


def _resized(factor: Array, size: int) -> Array:
    lacking = [(0, 0)] * (factor.ndim - 1) + [(0, size - factor.shape[-1])]
    return factor[..., :size] if factor.shape[-1] >= size else np.pad(factor, lacking)


class _Sums:
    """Computes the components of some a_lm with one read, and one call, for each stream."""

    def __init__(self, alms: Sequence[FilteredAlm]) -> None:
        uses = defaultdict[tuple[Source, AlmLayout], list[list[int]]](list)
        factors, size, first = [np.empty(0, np.float32)], 0, 0
        for alm in alms:
            for (source, layout, swapped), factor in alm.terms:
                for row, of_l in enumerate(factor):
                    if (held := np.flatnonzero(of_l)).size:
                        own, ends = 1 - row if swapped else row, held[[0, -1]].tolist()
                        uses[source, layout].append(
                            [own, first + row, alm.layout.lmax, *ends, size]
                        )
                        factors.append(of_l[ends[0] : ends[1] + 1].astype(np.float32))
                        size += 2 * factors[-1].size
            first += alm.components
        self._factors = np.repeat(np.concatenate(factors), 2)
        # Each stream with its uses, and the m before which both it and they end.
        self._streams = [
            (
                source,
                layout,
                np.array(own),
                min(layout.m_of(source.length), 1 + max(u[4] for u in own)),
            )
            for (source, layout), own in uses.items()
        ]

    def compute(self, ms: Span, out: Array, starts: Array) -> None:
        """Each component goes to its place in the flat array `out`."""
        reals, starts = out.view(np.float32), 2 * starts
        reals[:] = 0
        for source, layout, uses, end in self._streams:
            if ms[0] < (stop := min(ms[1], end)):
                values = source.read(*layout.index_span((ms[0], stop))).view(np.float32)
                add_filtered(values, layout.lmax, ms[0], stop, uses, self._factors, starts, reals)


def store_alms(alms: Sequence[FilteredAlm], outs: Sequence[Store], workspace: Workspace) -> None:
    """Compute some a_lm in one pass over their terms. A store may be a term of its own sum."""
    widest = max(stream.layout.lmax for alm in alms for stream, _ in alm.terms)
    step = workspace.block // (8 * alms[0].components * (len(alms) + 2) * (widest + 1))

    sums, components = _Sums(alms), alms[0].components

    def of_span(ms: Span) -> None:
        places = [
            a.layout.index_span((min(ms[0], a.layout.lmax + 1), min(ms[1], a.layout.lmax + 1)))
            for a in alms
        ]
        starts = np.cumsum([0, *np.repeat([b - a for a, b in places], components)])
        values = np.empty(starts[-1], np.complex64)
        sums.compute(ms, values, starts)
        parts = np.split(values, starts[components:-1:components])
        for out, (start, _), own in zip(outs, places, parts, strict=True):
            if own.size:
                out.write(start, own.reshape(components, -1))

    top = max(alm.layout.lmax for alm in alms)
    workspace.each(of_span, spans(top + 1, min(max(1, step), 64)))


def kept_alms(
    alms: Sequence[FilteredAlm], name: str, storage: Storage, workspace: Workspace
) -> list[FilteredAlm]:
    """The same a_lm, computed once into temporary storage."""
    outs = [
        storage.temporary(f"{name}-{k}", alm.components, alm.length, np.complex64)
        for k, alm in enumerate(alms)
    ]
    store_alms(alms, outs, workspace)
    return [FilteredAlm.of(alm.layout, out) for alm, out in zip(alms, outs, strict=True)]


def weighted_sum_of(alms: Sequence[FilteredAlm], weights: Iterable[Array | complex]) -> FilteredAlm:
    """Each weight is a number or a function of l."""
    return FilteredAlm.sum([alm.times(w) for alm, w in zip(alms, weights, strict=True)])


def cross_spectra(first: Source, second: Source, layout: AlmLayout) -> Array:
    """C_l between each component of two a_lm streams: (components, components, lmax + 1)."""
    total = np.zeros((first.components, second.components, layout.lmax + 1))
    for ms in layout.m_spans(1 << 17):
        span = layout.index_span(ms)
        left, right = first.read(*span).astype(np.complex128), second.read(*span)
        products = (left[:, None].conj() * right[None]).real
        for m in range(*ms):
            at = layout.first(m) - span[0]
            total[..., m:] += (2 if m else 1) * products[..., at : at + layout.lmax + 1 - m]
    return total / (2 * np.arange(layout.lmax + 1) + 1)
