"""From the bytes of a file to values in the engine's units."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..core.streams import Array
from .compiled import helper, kernel

# No sky is this bright in any unit, and UNSEEN stays above it after a change of unit.
_ABSURD = np.float32(1e20)


def _bits_to_float(_context: Any, word: Any, swap: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.select(arguments[1], builder.bswap(arguments[0]), arguments[0])
        return builder.bitcast(bits, context.get_value_type(types.float32))

    return types.float32(word, swap), generate


_as_float = intrinsic(_bits_to_float)


@helper
def _screened(value: np.float32, bad: np.float32, scale: np.float32) -> np.float32:
    return value * scale if (abs(value) < _ABSURD) & (value != bad) else np.float32(np.nan)


@kernel("void(u4[::1], i8, i8, i8, i8, b1, f4, f4, f4[::1])")
def decode(
    words: Array,
    column: int,
    stride: int,
    repeat: int,
    skip: int,
    swap: bool,
    bad: np.float32,
    scale: np.float32,
    out: Array,
) -> None:
    """Fill `out` from one float32 column of a table, times `scale`, with NaN where missing.

    A row has `stride` words, of which `repeat` from `column` on are the column's. The first
    `skip` values are passed over. `swap` reverses each word's bytes.
    """
    if repeat == 1:
        spaced = words[column + skip * stride :: stride]
        for i in range(out.size):
            out[i] = _screened(_as_float(spaced[i], swap), bad, scale)
        return
    done = 0
    while done < out.size:
        row, within = divmod(skip + done, repeat)
        count = min(repeat - within, out.size - done)
        run, target = words[row * stride + column + within :], out[done:]
        for i in range(count):
            target[i] = _screened(_as_float(run[i], swap), bad, scale)
        done += count


@kernel("void(f4[::1], f4, f4)")
def screen(values: Array, bad: np.float32, scale: np.float32) -> None:
    """Scale `values` in place, with NaN where they are missing."""
    for i in range(values.size):
        values[i] = _screened(values[i], bad, scale)
