"""Spherical harmonic coefficients in healpy's order, read a few m at a time."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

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

    @cached_property
    def _parts(self) -> list[tuple[_Stream, Array, int, int]]:
        """The terms that are not zero as the kernel takes them, with their first and last l."""
        return [
            (alm, np.repeat(factor.astype(np.float32), 2, axis=1), int(held[0]), int(held[-1]))
            for alm, factor in self.terms
            if (held := np.flatnonzero(factor.any(axis=0))).size
        ]

    def fill(self, start: int, out: Array) -> None:
        self.fill_together([self], start, [out])

    @staticmethod
    def fill_together(sources: Sequence[Source], start: int, outs: Sequence[Array]) -> None:
        alms = cast("Sequence[FilteredAlm]", sources)
        _compute(
            alms, (alms[0].layout.m_of(start), alms[0].layout.m_of(start + outs[0].shape[1])), outs
        )


def _resized(factor: Array, size: int) -> Array:
    lacking = [(0, 0)] * (factor.ndim - 1) + [(0, size - factor.shape[-1])]
    return factor[..., :size] if factor.shape[-1] >= size else np.pad(factor, lacking)


def _compute(alms: Sequence[FilteredAlm], ms: Span, outs: Sequence[Array]) -> None:
    """Fill `outs` with some m of the sums, reading once each stream that they share."""
    users = defaultdict[tuple[Source, AlmLayout], list[Any]](list)
    for alm, out in zip(alms, outs, strict=True):
        out[...] = 0
        for (source, layout, swapped), factor, low, high in alm._parts:
            if high >= ms[0]:
                users[source, layout].append((swapped, factor, low, high, alm.layout.lmax, out))
    for (source, layout), uses in users.items():
        last = min(ms[1], 1 + max(use[3] for use in uses))
        start, stop = layout.first(ms[0]), min(layout.first(last), source.length)
        if start >= stop:
            continue
        values = source.read(start, stop).view(np.float32)
        for swapped, factor, low, high, lmax, out in uses:
            for row, of_l, target in zip(values[:: -1 if swapped else 1], factor, out, strict=True):
                add_filtered(
                    row, layout.lmax, of_l, ms[0], low, high, target.view(np.float32), lmax
                )


def store_alms(alms: Sequence[FilteredAlm], outs: Sequence[Store], workspace: Workspace) -> None:
    """Compute some a_lm in one pass over their terms. A store may be a term of its own sum."""
    widest = max(stream.layout.lmax for alm in alms for stream, _ in alm.terms)
    step = workspace.block // (8 * alms[0].components * (len(alms) + 2) * (widest + 1))

    def of_span(ms: Span) -> None:
        parts = [
            (alm, out, *alm.layout.index_span((ms[0], min(ms[1], alm.layout.lmax + 1))))
            for alm, out in zip(alms, outs, strict=True)
            if ms[0] <= alm.layout.lmax
        ]
        values = [np.empty((alm.components, b - a), np.complex64) for alm, _, a, b in parts]
        _compute([part[0] for part in parts], ms, values)
        for (_, out, start, _), own in zip(parts, values, strict=True):
            out.write(start, own)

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
