"""The sky on which spectra are measured: a mask on the maps' grid, less what the maps lack."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.cautions import Caution
from ..core.errors import Findings, InputError
from ..core.streams import Array, Computed, Source, Span
from ..core.workspace import Workspace
from ..engine.job.scalar_maps import Mask, MaskWeight
from ..engine.stages.prepare.unpacking import ring_ordered
from ..sphere.apodization import Apodized, apodize
from ..sphere.frames import FRAME_NAMES, frames_differ
from ..sphere.pixelization import Healpix, Pixelization
from ..sphere.resample import SkyMap
from .master.weighting import Weighting

# A pixel holds the mean of the sky in it, so it is dropped if a finer mask hides more than this.
_MOST_HIDDEN = 0.1
_LITTLE_LEFT = 0.25


@dataclass(frozen=True)
class Coverage:
    """Where some maps are analysed. `weight` is None for the whole sky."""

    share: float  # of the sky, before apodization
    weight: Apodized | None
    #: The weight of each of T, E and B where they differ, and those that follow the depth.
    by_field: Mapping[str, Apodized] | None = None
    deep: str = ""
    dimmed: bool = False  # where the foregrounds are bright

    def in_words(self, weighting: Weighting, estimator: str = "") -> str:
        if self.weight is None:
            return "The whole sky, without a mask"
        words = f"{estimator} on an" if estimator else "An"
        words += f" effective {100 * weighting.sky_fraction:.3g} % of the sky, "
        degrees, radius = self.weight.degrees, self.weight.hole_radius
        words += f"apodized over {degrees:.3g} degrees" if degrees else "with the mask as it is"
        words += f" except at holes of up to {2 * radius:g} degrees across" * bool(radius)
        words += f", weighted by depth in {' and '.join(self.deep)}" * bool(self.deep)
        words += ", weighted down where the foregrounds are bright" * self.dimmed
        way = "pure B" if weighting.has_pure_b else "plain spin-2 B, which is not purified"
        return words + f", with {way}" * ("B" in weighting.fields)

    def cautions(self, weighting: Weighting) -> list[Caution]:
        if self.weight is None:
            return []
        found = []
        little = weighting.sky_fraction < _LITTLE_LEFT * self.share
        if self.weight.degrees and little and not (self.deep or self.dimmed):
            found.append(
                Caution(
                    "little_sky",
                    f"the mask and the maps keep {100 * self.share:.3g} % of the sky, and the "
                    f"weight only an effective {100 * weighting.sky_fraction:.3g} %; try a "
                    "smaller `apodize`",
                )
            )
        if "B" in weighting.fields and not weighting.has_pure_b and self.share < 1:
            found.append(
                Caution(
                    "impure_b",
                    "this weight is too sharp for pure B to help, so the E that leaks into B is "
                    "subtracted in the mean only, and adds to its scatter",
                )
            )
        return found


def mask_on_sky(
    mask: Mask,
    channel_frames: Sequence[str | None],
    result_frame: str | None,
    findings: Findings,
    workspace: Workspace,
    *,
    on_car: bool = False,
) -> SkyMap:
    """From 0 to 1. A mask that states no frame is in that of most channels.

    That is a doubtful guess `on_car`: such maps are mostly equatorial, and HEALPix masks Galactic.
    """
    native = ring_ordered(mask.stored, "given-mask", workspace)
    frame, counts = native.frame, Counter(filter(None, channel_frames))
    if frame is None and counts:
        frame = counts.most_common(1)[0][0]
        whose = "most channels'" if len(counts) > 1 else "the channels'"
        if on_car or len(counts) > 1 or frames_differ(frame, result_frame):
            findings.warn(
                "mask_frame",
                (
                    f"{mask.stored.origin}: the mask states no frame, and is taken to be in "
                    f"{whose}, which is {FRAME_NAMES[frame]}; the result is "
                    f"{FRAME_NAMES[result_frame or frame]}"
                ),
            )
    return SkyMap(MaskWeight(native.values, mask.peak), frame, native.pixelization)


def mask_on_grid(mask: SkyMap, grid: Pixelization, frame: str | None) -> Source:
    """Its value at each pixel's centre, or a finer mask's mean over what it keeps of the pixel."""
    if mask.nside < 2 * grid.nside:
        return mask.on(grid, frame, average=False)

    def with_flags(start: int, stop: int) -> Array:
        values = mask.values.read(start, stop)
        return np.vstack([values, values > 0])

    means = mask.holding(Computed(2, mask.values.length, with_flags)).on(grid, frame, average=True)

    def read(start: int, stop: int) -> Array:
        values, kept = means.read(start, stop)
        return np.asarray(values / np.where(kept < 1 - _MOST_HIDDEN, np.inf, kept))

    return Computed(1, means.length, read)


def find_coverage(
    maps: Sequence[Source],
    mask: Source | None,
    degrees: float | None,
    workspace: Workspace,
    grid: Pixelization | None = None,
) -> Coverage:
    """For the pixels that the mask keeps and all the maps have. Give at least one or the other."""
    pixels = (mask or maps[0]).length
    grid = grid or Healpix.of_size(pixels)
    kept = workspace.storage.temporary("kept", 1, pixels, np.float32)

    def survey(span: Span) -> tuple[int, float]:
        weight = np.ones((1, span[1] - span[0]), np.float32) if mask is None else mask.read(*span)
        for values in maps:
            weight *= ~np.isnan(values.read(*span)).any(axis=0)
        kept.write(span[0], weight)
        return int(np.count_nonzero(weight == 1)), float(
            grid.rings().areas(*span) @ (weight[0] != 0)
        )

    whole, counted = np.sum([*workspace.map(survey, workspace.spans(pixels, 64))], axis=0)
    if not counted:
        raise InputError("no pixel is left: each is masked, or missing from a map")
    if whole == pixels and grid.sky_fraction == 1:
        return Coverage(1.0, None)
    return Coverage(round(counted / (4 * np.pi), 12), apodize(kept, degrees, workspace, grid))
