"""Splits with inverse variances w: their weighted mean, and a map of noise like the mean's.

The odd splits make one half and the even ones the other. With A and B the halves' weighted means,
and W_A and W_B their summed weights, the noise map is (A - B) sqrt(W_A W_B) / (W_A + W_B). It has
the variance of the mean's noise, and is independent of that noise.

For a cross-spectrum the halves are `paired`: the two maps are (A + B) / 2 and (A - B) / 2. Only
then is the difference of their spectra free of noise, whatever that of each half is.
"""

from collections.abc import Sequence

import numpy as np

from ....core.streams import Array, Source


def even_shares(count: int, *, null: bool, paired: bool) -> list[float]:
    """The factor on each of so many splits, if all have the same weight."""
    sizes = ((count + 1) // 2, count // 2)
    if paired:
        return [(-1) ** (k * null) / (2 * sizes[k % 2]) for k in range(count)]
    if not null:
        return [1 / count] * count
    return [(-1) ** k * (sizes[1 - k % 2] / sizes[k % 2]) ** 0.5 / count for k in range(count)]


class Coadded(Source):
    """The mean, or with `null` the noise map. A pixel is missing if either half lacks it."""

    def __init__(
        self, splits: Sequence[Source], ivars: Sequence[Source], *, null: bool, paired: bool
    ) -> None:
        super().__init__(splits[0].components, splits[0].length)
        self.splits, self.ivars, self.null, self.paired = splits, ivars, null, paired

    def fill(self, start: int, out: Array) -> None:
        sums, weights = np.zeros((2, 2, *out.shape), np.float32)
        for k, (split, ivar) in enumerate(zip(self.splits, self.ivars, strict=True)):
            split.fill(start, out)
            weight = ivar.read(start, start + out.shape[1])
            known = (weight > 0) & ~np.isnan(out)
            np.add(sums[k % 2], out * weight, out=sums[k % 2], where=known)
            np.add(weights[k % 2], weight, out=weights[k % 2], where=known)
        weights[weights == 0] = np.nan
        if self.paired:
            sums /= weights
            weights /= weights
        if self.null:
            ratio = np.sqrt(weights[1] / weights[0])
            sums[0] *= ratio
            sums[1] /= -ratio
        np.divide(sums[0] + sums[1], weights[0] + weights[1], out=out)
        out[:, np.isnan(out).any(axis=0)] = np.nan
