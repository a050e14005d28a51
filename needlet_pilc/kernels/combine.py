"""The weighted sum of channels."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel

_TILE = 1024


@kernel("void(f4[:, ::1], c16[:, :, ::1], i8[:, ::1], f8[:, ::1], f4[:, ::1])")
def combine(values: Array, weights: Array, segments: Array, tents: Array, out: Array) -> None:
    """Add, over each segment, the channels times one cell's weights and a tent function.

    values    (channels * components, samples), a channel's components side by side
    weights   (cells, sets, channels): one complex set for x0 + i x1, or a real set for each
    segments  (n, 3): start, stop, cell
    tents     (n, 3): height, centre, slope, for the factor height (1 - slope |sample - centre|)
    out       (components, samples)
    """
    first, second = np.empty(_TILE), np.empty(_TILE)
    paired = out.shape[0] == 2
    for s in range(segments.shape[0]):
        cell = weights[segments[s, 2]]
        height, centre, slope = tents[s, 0], tents[s, 1], tents[s, 2]
        for start in range(segments[s, 0], segments[s, 1], _TILE):
            count = min(_TILE, segments[s, 1] - start)
            first[:count] = 0.0
            second[:count] = 0.0
            for k in range(cell.shape[1]):
                a, b, d = cell[0, k].real, cell[0, k].imag, cell[-1, k].real
                if paired:
                    x, y = values[2 * k, start:], values[2 * k + 1, start:]
                    for p in range(count):
                        first[p] += a * x[p] - b * y[p]
                        second[p] += b * x[p] + d * y[p]
                else:
                    x = values[k, start:]
                    for p in range(count):
                        first[p] += a * x[p]
            for component in range(out.shape[0]):
                total, target = second if component else first, out[component, start:]
                for p in range(count):
                    target[p] += height * (1.0 - slope * abs(start + p - centre)) * total[p]
