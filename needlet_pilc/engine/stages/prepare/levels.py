"""A look at each channel's values, for signs of a wrong unit or an empty map."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ....core.errors import Findings
from ....core.streams import Array, Source, spans
from ....ilc.components import SpectralModel
from ...job.channels import OpenChannel

_SAMPLES, _SAMPLE_PIXELS = 24, 1024
# Noise may set neighbours this much further apart than any foreground would, as it does
# WMAP's and a future satellite's. A wrong prefix is a factor of 1000.
_SLACK = 50
_NEIGHBOURS = 3
_PLAUSIBLE = (3e-3, 5e4)  # uK_CMB: the CMB alone is above, and the sky near 100 GHz below


def _spread(values: Source) -> Array:
    step = (values.length // (_SAMPLES * _SAMPLE_PIXELS) | 1) * _SAMPLE_PIXELS
    chosen = [
        (start, min(start + _SAMPLE_PIXELS, stop)) for start, stop in spans(values.length, step)
    ]
    return np.concatenate([values.read(*span) for span in chosen], axis=1)


def known_share(values: Source) -> float:
    """Roughly, the share of a map's pixels that are not missing."""
    return float(np.mean(~np.isnan(_spread(values)[0])))


def sample(values: Source) -> Array:
    """Some known pixels from all over the map; if these are empty, the first that are not."""
    found = _spread(values)
    for span in spans(values.length, 1 << 18):
        if np.nansum(np.abs(found), dtype=float) > 0:
            break
        found = values.read(*span)
    return found[:, ~np.isnan(found).any(axis=0)]


def check_levels(
    channels: Sequence[OpenChannel], stokes: str, maps: Sequence[Source], findings: Findings
) -> None:
    samples, levels = [sample(values) for values in maps], {}
    stored = {channel: next(iter(channel.maps[stokes].values())) for channel in channels}
    for channel, values in zip(channels, samples, strict=True):
        where, filled = f"channel '{channel.name}': {stored[channel].origin}", values.any(axis=0)
        if not filled.any():
            findings.problem(f"{where}: every pixel of {' and '.join(stokes)} is zero or missing")
        elif not channel.spec.external:
            if level := _level(values[:, filled]):
                levels[channel] = level
            if filled.mean() < 0.98 and channel.spec.zero_is_missing is None:
                findings.warn(
                    "zero_pixels",
                    f"{where}: about {100 - 100 * filled.mean():.0f} % of the pixels are exactly "
                    "0, and count as data. If they are unobserved, set `zero_is_missing = true`",
                )
    places = {channel: stored[channel].places() for channel in channels}
    for one, other in combinations(channels, 2):
        if places[one] == places[other]:
            findings.warn(
                "listed_twice",
                f"{stored[one].origin}: is listed twice, as '{one.name}' and '{other.name}'",
            )
    _check_units(levels, findings)


def _level(values: Array) -> float:
    """The typical size of the values. A temperature map's zero level says nothing of its unit."""
    centred = values - np.median(values) if len(values) == 1 else values
    return float(np.median(np.abs(centred).max(axis=0)))


def _check_units(levels: dict[OpenChannel, float], findings: Findings) -> None:
    if not levels:
        return
    ghz = {c: np.log(c.passband.nominal) if c.passband else 0.0 for c in levels}
    lowest, highest = min(levels.values()), max(levels.values())
    near_minimum = any(not c.passband or 20 < c.passband.nominal < 400 for c in levels)
    if highest < _PLAUSIBLE[0] or (lowest > _PLAUSIBLE[1] and near_minimum):
        findings.warn(
            "odd_units",
            f"the channels' typical values are {lowest:.2g} to {highest:.2g} uK_CMB, which is "
            "unlike the sky's; check their `unit`",
        )
    for channel, level in levels.items():
        others = sorted(
            (c for c in levels if c is not channel), key=lambda c: abs(ghz[c] - ghz[channel])
        )
        verdicts = [
            _verdict(channel, other, level / levels[other]) for other in others[:_NEIGHBOURS]
        ]
        if abs(sum(verdicts)) > len(verdicts) / 2:
            other = others[verdicts.index(1 if sum(verdicts) > 0 else -1)]
            findings.warn(
                "odd_unit",
                f"channel '{channel.name}' has a typical value of {level:.2g} uK_CMB, against "
                f"{levels[other]:.2g} in '{other.name}'; check its `unit`",
            )


def _verdict(channel: OpenChannel, other: OpenChannel, ratio: float) -> int:
    """1 or -1 if no mixture of CMB, dust and synchrotron could give this ratio of levels."""
    ratios = [1.0]
    if channel.passband and other.passband:
        for name in ("dust", "synchrotron"):
            mine, theirs = SpectralModel().response(name, [channel.passband, other.passband])
            ratios.append(mine / theirs)
    else:
        ratios += [0.1, 10]
    return int(ratio > _SLACK * max(ratios)) - int(ratio < min(ratios) / _SLACK)
