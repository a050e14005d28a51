"""Spherical harmonic transforms that hold neither the map nor the a_lm.

A transform has two halves: FFTs along blocks of rings, and Legendre sums for blocks of m. The
table between them, of ring against m, is the only large array, and goes to temporary storage when
memory is short. The numbers are the same either way.
"""

from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from ..core.streams import Array, Combination, Source, Span, Store, spans
from ..core.workspace import Workspace
from .alm import AlmLayout
from .car_window import apply_window
from .frames import euler_angles
from .grids import RingGrid
from .thinning import thinning


def table_bytes(components: int, rings: int, lmax: int) -> int:
    return 8 * components * rings * (lmax + 1)


def at_once(components: int, grid: RingGrid, lmax: int, workspace: Workspace) -> int:
    """How many maps one transform can make in the memory that it would be given anyway."""
    by_block = workspace.block // (2 * 32 * 8 * components * max(grid.rings, lmax + 1))
    table = table_bytes(components, grid.rings, lmax)
    return max(1, min(by_block + 1, workspace.held // table))


class _Table:
    """The values per component, ring and m."""

    def __init__(self, components: int, grid: RingGrid, lmax: int, workspace: Workspace) -> None:
        self.shape = (components, grid.rings, lmax + 1)
        ring_bytes = 4 * components * max(grid.longest_ring, 2 * lmax + 2)
        self.ring_spans = spans(grid.rings, max(1, min(workspace.block // 4 // ring_bytes, 64)))
        m_bytes = 8 * components * max(grid.rings, lmax + 1)
        self.m_spans = spans(lmax + 1, max(8, min(workspace.block // 2 // m_bytes, 64)))
        size = table_bytes(components, grid.rings, lmax)
        buffer = workspace.buffer(size)
        self.array = None if buffer is None else buffer.view(np.complex64).reshape(self.shape)
        if buffer is None:
            self.store = workspace.storage.temporary("table", 1, size // 8, np.complex64)

    def room(self, rings: Span, ms: Span) -> Array:
        """An array for this part of the table, to fill and then `put`."""
        if self.array is not None:
            return self.array[:, slice(*rings), slice(*ms)]
        return np.empty((self.shape[0], rings[1] - rings[0], ms[1] - ms[0]), np.complex64)

    def put(self, rings: Span, ms: Span, values: Array) -> None:
        for start, part in self._stored_parts(rings, ms, values):
            self.store.write(start, part.reshape(1, -1))

    def get(self, rings: Span, ms: Span) -> Array:
        values = self.room(rings, ms)
        for start, part in self._stored_parts(rings, ms, values):
            part[...] = self.store.read(start, start + part.size).reshape(part.shape)
        return values

    def _stored_parts(self, rings: Span, ms: Span, values: Array) -> list[tuple[int, Array]]:
        """In storage, each span of m is one (ring, component, m) array."""
        if self.array is not None:
            return []
        components, all_rings, _ = self.shape
        by_ring = values.transpose(1, 0, 2)
        return [
            (components * (a * all_rings + rings[0] * (b - a)), by_ring[..., a - ms[0] : b - ms[0]])
            for a, b in self.m_spans
            if ms[0] <= a < ms[1]
        ]


@lru_cache(512)
def _ring_arguments(grid: RingGrid, rings: Span) -> dict[str, Any]:
    chosen = slice(*rings)
    return {
        "nphi": grid.nphi[chosen].astype(np.uint64),
        "phi0": grid.phi0[chosen],
        "ringstart": (np.cumsum(grid.nphi[chosen]) - grid.nphi[chosen]).astype(np.uint64),
    }


@lru_cache(512)
def _m_arguments(layout: AlmLayout, ms: Span) -> dict[str, Any]:
    # The first origin lies before the block. ducc0 takes it as an unsigned number that wraps.
    mstart = (layout.origins(ms) - layout.first(ms[0])).astype(np.uint64)
    return {"mval": np.arange(*ms, dtype=np.uint64), "mstart": mstart}


def _whole_rings(values: Array, grid: RingGrid, rings: Span) -> Array:
    """With zeros for the longitudes that a patch lacks. Its rings are all alike."""
    count, whole = rings[1] - rings[0], int(grid.nphi[slice(*rings)].sum())
    if values.shape[1] == whole:
        return values
    padded = np.zeros((len(values), count, whole // count), values.dtype)
    padded[..., : values.shape[1] // count] = values.reshape(len(values), count, -1)
    return padded.reshape(len(values), -1)


def _stored_part(values: Array, grid: RingGrid, rings: Span) -> Array:
    count, (start, stop) = rings[1] - rings[0], grid.pixel_span(rings)
    if values.shape[1] == stop - start:
        return values
    by_ring = values.reshape(len(values), count, -1)
    return by_ring[..., : (stop - start) // count].reshape(len(values), -1)


def _legendre(
    transform: Any, alm: Array, table: Array, layout: AlmLayout, ms: Span, **arguments: Any
) -> None:
    """One spin-2 transform of both components, or a scalar one of each."""
    arguments |= _m_arguments(layout, ms)
    for first, last in spans(len(alm), 2 if arguments["spin"] else 1):
        transform(alm=alm[first:last], leg=table[first:last], **arguments)


def synthesize(
    alm: Source,
    layout: AlmLayout,
    lmax: int,
    spin: int,
    grid: RingGrid,
    out: Store,
    workspace: Workspace,
) -> None:
    """Write the map of the a_lm up to `lmax`: Q and U from E and B for spin 2."""
    table = _Table(alm.components, grid, lmax, workspace)
    all_rings, all_ms = (0, grid.rings), (0, lmax + 1)
    theta = fewer.theta if (fewer := thinning(grid, lmax)) else grid.theta

    def sum_over_l(ms: Span) -> None:
        values, part = alm.read(*layout.index_span(ms)), table.room(all_rings, ms)
        sums = np.empty((len(part), theta.size, part.shape[2]), np.complex64) if fewer else part
        _legendre(ducc0.sht.alm2leg, values, sums, layout, ms, lmax=lmax, spin=spin, theta=theta)
        if fewer:
            fewer.to_grid.apply(sums, part, ms[0])
        if grid.windowed:
            apply_window(part, grid, ms, spin, 1)
        table.put(all_rings, ms, part)

    def sum_over_m(rings: Span) -> None:
        values = ducc0.sht.leg2map(leg=table.get(rings, all_ms), **_ring_arguments(grid, rings))
        out.write(int(grid.starts[rings[0]]), _stored_part(values, grid, rings))

    workspace.each(sum_over_l, table.m_spans)
    workspace.each(sum_over_m, table.ring_spans)


def analyse(
    sky: Source,
    grid: RingGrid,
    spin: int,
    lmax: int,
    layout: AlmLayout,
    out: Store,
    workspace: Workspace,
    iterations: int = 0,
) -> None:
    """Write a map's a_lm up to `lmax`, and zeros above it for each m up to `lmax`.

    Each iteration cuts the error of HEALPix's quadrature about tenfold, and costs two transforms.
    """
    _quadrature(sky, grid, spin, lmax, layout, out, workspace, add=False)
    for _ in range(iterations):
        model = workspace.storage.temporary("model", sky.components, sky.length, np.float32)
        synthesize(out, layout, lmax, spin, grid, model, workspace)
        residual = Combination([(1, sky), (-1, model)])
        _quadrature(residual, grid, spin, lmax, layout, out, workspace, add=True)


def _quadrature(
    sky: Source,
    grid: RingGrid,
    spin: int,
    lmax: int,
    layout: AlmLayout,
    out: Store,
    workspace: Workspace,
    *,
    add: bool,
) -> None:
    table = _Table(sky.components, grid, lmax, workspace)
    all_rings, all_ms = (0, grid.rings), (0, lmax + 1)
    theta = fewer.theta if (fewer := thinning(grid, lmax)) else grid.theta

    def sum_over_phi(rings: Span) -> None:
        values, part = sky.read(*grid.pixel_span(rings)), table.room(rings, all_ms)
        if values[0, 0] or values.any():
            ducc0.sht.map2leg(
                map=_whole_rings(values, grid, rings),
                leg=part,
                mmax=lmax,
                ringfactor=None if grid.windowed else grid.pixel_area[slice(*rings)],
                **_ring_arguments(grid, rings),
            )
        else:  # these rings miss the patch
            part[...] = 0
        table.put(rings, all_ms, part)

    def sum_over_rings(ms: Span) -> None:
        start, stop = layout.index_span(ms)
        values, part = (
            np.zeros((sky.components, stop - start), np.complex64),
            table.get(all_rings, ms),
        )
        if grid.windowed:
            apply_window(part, grid, ms, spin, -1)
            part *= grid.pixel_area[:, None].astype(np.float32)
        sums = np.empty((len(part), theta.size, part.shape[2]), np.complex64) if fewer else part
        if fewer:
            fewer.from_grid.apply(part, sums, ms[0])
        _legendre(ducc0.sht.leg2alm, values, sums, layout, ms, lmax=lmax, spin=spin, theta=theta)
        out.write(start, values + out.read(start, stop) if add else values)

    workspace.each(sum_over_phi, spans(grid.rings, max(table.ring_spans[0][1], sky.rings_beside)))
    workspace.each(sum_over_rings, table.m_spans)


def rotation_bytes(lmax: int) -> int:
    """The least memory that `rotate` takes."""
    return 8 * AlmLayout(lmax).size()


def rotate(
    alm: Store, layout: AlmLayout, lmax: int, source: str, target: str, workspace: Workspace
) -> None:
    """Turn a_lm to another frame in place. A rotation mixes all m, so whole components are held.

    Turning E and B together shares most of the work, and is done where memory allows.
    """
    own, limit = AlmLayout(lmax), workspace.buffer_limit
    fits = limit is None or alm.components * rotation_bytes(lmax) <= limit
    together = alm.components if fits else 1
    workspace.drop_buffer()
    whole = np.empty((together, own.size()), np.complex64)
    ducc0.misc.resize_thread_pool(workspace.threads)  # OMP_NUM_THREADS may have capped it
    for first in range(0, alm.components, together):
        held = slice(first, first + together)
        for m in range(lmax + 1):
            row = alm.read(layout.first(m), layout.first(m) + lmax + 1 - m)
            whole[:, own.first(m) : own.first(m + 1)] = row[held]
        angles = euler_angles(source, target)
        ducc0.sht.rotate_alm(whole, lmax, *angles, nthreads=workspace.threads, out=whole)
        for m in range(lmax + 1):
            row = alm.read(layout.first(m), layout.first(m) + lmax + 1 - m)
            row[held] = whole[:, own.first(m) : own.first(m + 1)]
            alm.write(layout.first(m), row)
