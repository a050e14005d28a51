"""A Gaussian window between two rows of cells."""

import numpy as np

from ..core.streams import Array
from .compiled import kernel


@kernel("void(f8[:, ::1], f8, f8, f8, f8, f8, f8[:, ::1], UniTuple(i8, 2), UniTuple(i8, 2))")
def add_windowed(
    source: Array,
    source_theta: float,
    theta: float,
    sigma: float,
    inner: float,
    outer: float,
    out: Array,
    source_arc: tuple[int, int],
    arc: tuple[int, int],
) -> None:
    """Add to each cell of `out` the source cells at distances d from `inner` to `outer`.

    Each counts exp(-d^2 / 2 sigma^2) times. A row's n cells are centred at the longitudes
    (i + 1/2) 2 pi / n, and all angles are in radians. Both arrays may hold only an arc of their
    row, which is given as its first cell and the row's n.
    """
    offset, count = source_arc
    step = 2 * np.pi / count
    along, across = np.cos(theta) * np.cos(source_theta), np.sin(theta) * np.sin(source_theta)
    widest = np.pi
    if across > 1e-12 and outer < np.pi:
        widest = np.arccos(max(-1.0, min(1.0, (np.cos(outer) - along) / across)))
    for cell in range(out.shape[0]):
        phi = (arc[0] + cell + 0.5) * 2 * np.pi / arc[1]
        first = int(np.floor((phi - widest) / step - 0.5))
        last = min(int(np.ceil((phi + widest) / step - 0.5)), first + count - 1)
        target = out[cell]
        for near in range(first, last + 1):
            held = near % count - offset
            if not 0 <= held < source.shape[0]:
                continue
            cosine = along + across * np.cos((near + 0.5) * step - phi)
            distance = np.arccos(max(-1.0, min(1.0, cosine)))
            if inner <= distance <= outer:
                share = np.exp(-0.5 * (distance / sigma) ** 2)
                record = source[held]
                for i in range(target.size):
                    target[i] += share * record[i]
