"""Sums of products between rows: every covariance comes from here."""

import numpy as np

from ..core.streams import Array
from .compiled import helper, kernel

_TILE = 1024


@helper
def _block(tile: Array, i: int, j: int, count: int, sums: Array) -> None:
    """Four rows against four, so that sixteen sums share eight loads."""
    a0, a1, a2, a3 = tile[i], tile[i + 1], tile[i + 2], tile[i + 3]
    b0, b1, b2, b3 = tile[j], tile[j + 1], tile[j + 2], tile[j + 3]
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
    for p in range(count):
        y0, y1, y2, y3 = b0[p], b1[p], b2[p], b3[p]
        x = a0[p]
        s00, s01, s02, s03 = s00 + x * y0, s01 + x * y1, s02 + x * y2, s03 + x * y3
        x = a1[p]
        s10, s11, s12, s13 = s10 + x * y0, s11 + x * y1, s12 + x * y2, s13 + x * y3
        x = a2[p]
        s20, s21, s22, s23 = s20 + x * y0, s21 + x * y1, s22 + x * y2, s23 + x * y3
        x = a3[p]
        s30, s31, s32, s33 = s30 + x * y0, s31 + x * y1, s32 + x * y2, s33 + x * y3
    sums[i, j], sums[i, j + 1], sums[i, j + 2], sums[i, j + 3] = s00, s01, s02, s03
    sums[i + 1, j], sums[i + 1, j + 1], sums[i + 1, j + 2], sums[i + 1, j + 3] = s10, s11, s12, s13
    sums[i + 2, j], sums[i + 2, j + 1], sums[i + 2, j + 2], sums[i + 2, j + 3] = s20, s21, s22, s23
    sums[i + 3, j], sums[i + 3, j + 1], sums[i + 3, j + 2], sums[i + 3, j + 3] = s30, s31, s32, s33


@helper
def _products(tile: Array, rows: int, count: int, sums: Array) -> bool:
    """Fill the lower triangle of `sums`, and say whether the tile was free of NaN."""
    trace = 0.0
    for i in range(0, rows, 4):
        for j in range(0, i + 1, 4):
            _block(tile, i, j, count, sums)
    for i in range(rows):
        trace += sums[i, i]
    return trace == trace


@helper
def _flush(tile: Array, rows: int, count: int, sums: Array, moments: Array) -> None:
    # Missing pixels are rare, so they are only looked for once they have spoilt a sum.
    if not _products(tile, rows, count, sums):
        present = np.ones(count, np.bool_)
        for i in range(rows):
            for p in range(count):
                present[p] &= tile[i, p] == tile[i, p]
        for i in range(rows):
            for p in range(count):
                tile[i, p] = tile[i, p] if present[p] else 0.0
        _products(tile, rows, count, sums)
    for i in range(rows):
        packed = moments[i * (i + 1) // 2 :]
        for j in range(i + 1):
            packed[j] += sums[i, j]


@kernel("void(f4[:, ::1], f4[::1], i8[:, ::1], f8[::1], f8[:, ::1])")
def accumulate(
    values: Array, weight: Array, segments: Array, measure: Array, moments: Array
) -> None:
    """Add the weighted Gram matrix of `values` and a last row of ones to each cell's moments.

    values    (rows, samples); a sample with NaN in any row is left out
    weight    (samples,), or empty for ones
    segments  (n, 3): start, stop, cell; fastest when sorted by cell
    measure   (n,): a further weight for each segment
    moments   (cells, (rows + 1)(rows + 2) / 2): the lower triangle, row by row
    """
    rows = values.shape[0] + 1
    padded = (rows + 3) // 4 * 4
    # The odd width keeps rows out of each other's cache sets, and the offset aligns them.
    width = _TILE + 8
    memory = np.zeros(padded * width + 8)
    offset = (64 - np.int64(memory.ctypes.data) % 64) // 8
    tile = memory[offset : offset + padded * width].reshape(padded, width)
    sums = np.empty((padded, padded))
    filled, cell = 0, 0
    for s in range(segments.shape[0]):
        start, stop = segments[s, 0], segments[s, 1]
        while start < stop:
            if filled == _TILE or (filled and segments[s, 2] != cell):
                _flush(tile, rows, filled, sums, moments[cell])
                filled = 0
            cell = segments[s, 2]
            count = min(stop - start, _TILE - filled)
            root = tile[rows - 1, filled:]
            if weight.size:
                given = weight[start:]
                for p in range(count):
                    root[p] = np.sqrt(measure[s] * given[p])
            else:
                root[:count] = np.sqrt(measure[s])
            for i in range(rows - 1):
                row, target = values[i, start:], tile[i, filled:]
                for p in range(count):
                    target[p] = root[p] * row[p]
            filled += count
            start += count
    if filled:
        _flush(tile, rows, filled, sums, moments[cell])
