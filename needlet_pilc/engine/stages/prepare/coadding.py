"""A channel's splits as their mean, and as a map of noise like that of the map that is cleaned.

The odd splits make one half and the even ones the other. With A and B the halves' weighted means,
and W_A and W_B their summed weights, the noise map is (A - B) sqrt(W_A W_B) / (W_A + W_B). It has
the variance of the mean if the weights are inverse variances, or if they are all equal and the
halves have equally many splits. Otherwise, and beside a `file`, it is scaled to what the maps show.
If f is the plain mean of the splits s, or the best mean of any data that include them, then the
variance of its noise is -<(s_i - f)(s_j - f)> for any i and j that differ.

For a cross-spectrum the halves are `paired`: the two maps are (A + B) / 2 and (A - B) / 2. Only
then is the difference of their spectra free of noise, whatever that of each half is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....core.cautions import Caution
from ....core.streams import Array, Source, Span, spans

_BATCH = 1 << 18  # values of all splits together
_RUNS, _NEIGHBOURS = 64, 8  # the runs of pixels in a sample, and the pixels that are averaged
_SURE = 4.0  # standard deviations
_NOTABLE_MISMATCH, _NOTABLE_GAP = 0.1, 0.01


@dataclass(frozen=True)
class Splits:
    """Maps in one pixel order. A pixel is missing if fewer than `fewest` of them have it."""

    maps: Sequence[Source]
    ivars: Sequence[Source]  # one for each, or none
    fewest: int
    paired: bool
    #: A factor on the noise map, by which of the splits a pixel has: see `_patterns`.
    scales: Mapping[int, float] = field(default_factory=dict)

    def stream(self, *, null: bool) -> Source:
        return _Coadded(self, null=null)

    def read(self, span: Span) -> tuple[Array, Array]:
        """Values as (splits, components, pixels) and their weights, both 0 where they are missing.

        The weights have axes of length 1 where they do not vary.
        """
        shape = (len(self.maps), self.maps[0].components, span[1] - span[0])
        values, weights = np.empty(shape, np.float32), np.ones((shape[0], 1, 1), np.float32)
        for split, out in zip(self.maps, values, strict=True):
            split.fill(span[0], out)
        if self.ivars:
            weights = np.array(np.broadcast_arrays(*(ivar.read(*span) for ivar in self.ivars)))
        if np.isnan(values.max()) or not weights.min() > 0:
            known = ((weights > 0) & ~np.isnan(values)).all(axis=1, keepdims=True)
            values, weights = np.where(known, values, 0), np.where(known, weights, 0)
        return values, weights

    def combined(self, values: Array, weights: Array, *, null: bool) -> Array:
        """The mean, or with `null` the noise map."""
        weighted = values * weights if self.ivars else values
        sums, totals = (
            np.array([own[0::2].sum(axis=0), own[1::2].sum(axis=0)]) for own in (weighted, weights)
        )
        # Where one half has nothing, the splits of the other are dealt out between the two.
        lopsided = np.flatnonzero((totals[0, 0] == 0) != (totals[1, 0] == 0))
        if lopsided.size:
            first = np.cumsum(weights[:, :1, lopsided] > 0, axis=0) % 2
            for halves, own in ((sums, weighted), (totals, weights)):
                halves[..., lopsided] = [
                    (own[..., lopsided] * s).sum(0) for s in (first, 1 - first)
                ]
        totals[:, :, totals[self.fewest - 1, 0] == 0] = np.nan
        if not (null or self.paired):
            return np.asarray(sums.sum(axis=0) / totals.sum(axis=0))
        means = sums / np.where(totals > 0, totals, np.nan)
        if self.paired:
            return np.asarray((means[0] - means[1] if null else means[0] + means[1]) / 2)
        share = totals[0] / totals.sum(axis=0)
        factor = np.sqrt(share * (totals[1] / totals.sum(axis=0)))
        patterns = _patterns(weights) if self.scales else None
        for pattern, scale in self.scales.items():
            factor[:, patterns == pattern] *= scale
        return np.asarray((means[0] - means[1]) * factor)


class _Coadded(Source):
    def __init__(self, splits: Splits, *, null: bool) -> None:
        super().__init__(splits.maps[0].components, splits.maps[0].length)
        self.splits, self.null = splits, null

    def fill(self, start: int, out: Array) -> None:
        for first, last in spans(out.shape[1], _BATCH // (len(self.splits.maps) * len(out))):
            values, weights = self.splits.read((start + first, start + last))
            out[:, first:last] = self.splits.combined(values, weights, null=self.null)


def _patterns(weights: Array) -> Array:
    """For each pixel, a number whose bits say which splits have it."""
    bits = np.uint64(1) << np.arange(len(weights), dtype=np.uint64)
    return np.asarray(bits @ (weights[:, 0] > 0))


def matched(splits: Splits, file: Source | None, name: str) -> tuple[Splits, list[Caution]]:
    """The splits with their noise map scaled to the noise of `file`, or else to their mean's."""
    values, weights, cleaned = _sample(splits, file)
    counts, warnings = (weights[:, 0] > 0).sum(axis=0), []
    if (lost := (counts == 1).sum() / max(np.count_nonzero(counts), 1)) > _NOTABLE_GAP:
        message = (
            f"channel '{name}': about {lost:.0%} of its sky is in only one of its `splits`, and "
            "is left out because its noise cannot be known"
        )
        warnings.append(Caution("lone_split", message))
    kept = (counts > 1) & ~np.isnan(cleaned).any(axis=0)
    if file is None:
        odd = (weights[0::2, 0] > 0).sum(axis=0)
        balanced = (2 * odd == counts) | ((odd % np.maximum(counts, 1) == 0) & (counts % 2 == 0))
        kept &= ~balanced & (not splits.ivars)
    if splits.paired or kept.sum() < _NEIGHBOURS**3:
        return splits, warnings
    values, weights, cleaned = values[..., kept], weights[..., kept], cleaned[:, kept]
    wanted, found = _variances(splits, values, weights, cleaned)
    patterns, scales = _patterns(weights), {}
    for pattern in np.unique(patterns).tolist():
        own = patterns == pattern
        if ratio := _sure_ratio(wanted[own], found[own], 0.0):
            scales[pattern] = ratio
    offsets = np.where(weights > 0, values - cleaned, np.nan)
    apart = np.mean((np.nanmin(offsets, axis=0) > 0) | (np.nanmax(offsets, axis=0) < 0)) > 0.05
    doubt = None
    if min(scales.values(), default=1) < 0.2 * apart:
        doubt, scales = "its `file` differs from its `splits` by more than their noise", {}
    elif apart and any(abs(ratio - 1) > _NOTABLE_MISMATCH for ratio in scales.values()):
        doubt = (
            "its `file` is no mean of its `splits`, and is taken to be the best mean of more data"
        )
    splits = replace(splits, scales={key: ratio**0.5 for key, ratio in scales.items()})
    if doubt := doubt or _unevenness(splits, values, weights, cleaned):
        message = f"channel '{name}': the noise map may be too strong or too weak, since {doubt}"
        warnings.append(Caution("uncertain_noise", message))
    return splits, warnings


def _sample(splits: Splits, file: Source | None) -> tuple[Array, Array, Array]:
    """Values, weights and the map that is cleaned, in runs of pixels from all over the sky."""
    length, run = splits.maps[0].length, 2 * _BATCH // (_RUNS * len(splits.maps))
    starts = spans(length, max(length // _RUNS, run))
    # Steps of the golden ratio fall evenly along the rings.
    starts = [
        (a + int(n * 0.618034 % 1 * max(b - a - run, 0)), b) for n, (a, b) in enumerate(starts)
    ]
    parts = []
    for span in ((start, min(start + run, stop)) for start, stop in starts):
        values, weights = splits.read(span)
        cleaned = file.read(*span) if file else splits.combined(values, weights, null=False)
        parts.append((values, np.broadcast_to(weights, values.shape), cleaned))
    values, weights, cleaned = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
    return values, weights, cleaned


def _variances(splits: Splits, values: Array, weights: Array, cleaned: Array) -> Array:
    """In each pixel, estimates of the variances of the cleaned map's noise and of the noise map."""
    offsets, counts = np.where(weights > 0, values - cleaned, 0), (weights > 0).sum(axis=0)
    products = np.square(offsets, dtype=float).sum(axis=0) - offsets.sum(axis=0, dtype=float) ** 2
    null = splits.combined(values, weights, null=True)
    return np.asarray(np.sum([products / (counts * (counts - 1)), null**2], axis=1))


def _sums(values: Array, count: int) -> Array:
    """Over each so many neighbours along the last axis."""
    whole = values.shape[-1] // count
    return np.asarray(
        values[..., : whole * count].reshape(*values.shape[:-1], whole, count).sum(-1)
    )


def _sure_ratio(wanted: Array, found: Array, least: float) -> float | None:
    """That of the two sums, if it is off 1 by more than chance and by more than `least`."""
    excess = _sums(wanted - found, _NEIGHBOURS)
    if excess.size < _NEIGHBOURS**2 or not found.any():
        return None
    chance = _SURE * excess.std() * excess.size**0.5
    sure = abs(excess.sum()) > max(chance, max(least, 1e-3) * found.sum())
    return float(wanted.sum() / found.sum()) if sure else None


def _unevenness(splits: Splits, values: Array, weights: Array, cleaned: Array) -> str | None:
    """Why no one factor makes the noise map right, if that shows."""
    wanted, found = _sums(_variances(splits, values, weights, cleaned), _NEIGHBOURS)
    misfit = 2 * (wanted - found) / np.maximum(np.abs(wanted) + found, 1e-300)
    misfit -= misfit.mean()
    # Chance alone would not repeat itself a little further along.
    repeated = misfit[2:] * misfit[:-2]
    if repeated.mean() > max(_SURE * repeated.std() / repeated.size**0.5, _NOTABLE_MISMATCH**2):
        return "the depths of its `splits` differ from place to place; give an `ivar` for each"
    values, weights, cleaned, counts = (
        _sums(own, _NEIGHBOURS) / _NEIGHBOURS for own in (values, weights, cleaned, weights > 0)
    )
    alike = (counts % 1 == 0).all(axis=(0, 1))
    smooth = _variances(splits, values[..., alike], weights[..., alike], cleaned[:, alike])
    if _sure_ratio(smooth[0], smooth[1], _NOTABLE_MISMATCH):
        return "the depths of its `splits` differ from scale to scale"
    return None
