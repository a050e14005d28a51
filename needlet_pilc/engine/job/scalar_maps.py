"""Opens and checks the maps that are not channels: mask, regions, sources and rotation measure."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_REGIONS
from ...core.streams import Array, Source
from ...io.files import file_format
from ...io.maps.opening import MapOpener, Stated, StoredMap
from ...io.tables.catalogues import Catalogue, read_catalogue
from ..settings.description import Fill, ScalarMap


@dataclass(frozen=True)
class Mask:
    """A mask with its highest value and the share of the sky that it keeps."""

    stored: StoredMap
    peak: float
    sky_fraction: float
    has_zeros: bool


class MaskWeight(Source):
    """A mask from 0 to 1, with missing pixels at 0."""

    def __init__(self, values: Source, peak: float) -> None:
        super().__init__(1, values.length)
        self.values, self.peak = values, peak

    def fill(self, start: int, out: Array) -> None:
        self.values.fill(start, out)
        np.fmax(out, 0, out=out)
        out /= self.peak


def open_scalar(spec: ScalarMap, opener: MapOpener) -> StoredMap:
    stated = Stated(extension=spec.extension, ordering=spec.ordering, frame=spec.frame)
    return opener.scalar_map(spec.file, spec.column, stated)


def open_mask(spec: ScalarMap, opener: MapOpener) -> Mask:
    stored, low, high = open_scalar(spec, opener), 0.0, 0.0
    kept, grid, area = 0, stored.pixelization.rings(), 0.0
    for _, (where, batch) in stored.batches():
        values = np.nan_to_num(batch[0]) if np.isnan(batch[0].max(initial=0)) else batch[0]
        first = where if isinstance(where, int) else 0  # only HEALPix has lists of pixels
        area += grid.integral(first, values)
        kept += int(np.count_nonzero(values > 0))
        low, high = float(values.min(initial=low)), float(values.max(initial=high))
    if low < -0.05 * max(high, 1):
        raise InputError(f"{stored.origin}: is not a mask: its values go down to {low:.3g}")
    if high == 0:
        raise InputError(f"{stored.origin}: the mask is 0 everywhere, so no pixel could be used")
    if high > 1.05:
        opener.findings.warn(
            "mask_scaled", f"{stored.origin}: the mask goes up to {high:.4g}, and is scaled to 1"
        )
    fraction, columns = round(area / high / (4 * np.pi), 12), stored.columns[0][0].header.columns
    if spec.column is None and len(columns) > 1:
        opener.findings.warn(
            "mask_column",
            f"{stored.origin}: the mask is the first column, {columns[0]}, which keeps "
            f"{100 * fraction:.0f} % of the sky. To choose among {', '.join(columns)}, "
            "write mask = {file = ..., column = ...}",
        )
    return Mask(stored, high, fraction, kept < stored.length)


def open_fill(spec: Fill, opener: MapOpener) -> StoredMap | Catalogue:
    """A mask if the file holds a map, and else a catalogue."""
    where, not_a_map = spec.file, tuple[str, ...]()
    is_list = not isinstance(where, Path) and where.shape[1:] in ((2,), (3,))
    if not is_list and not (isinstance(where, Path) and file_format(where) == "other"):
        try:
            open_scalar(spec, opener)
        except InputError as error:
            if not isinstance(where, Path) or file_format(where) != "fits":
                raise
            not_a_map = error.problems
        else:
            if spec.radius:
                raise InputError("`radius` is for a catalogue, and this is a mask")
            return open_mask(spec, opener).stored
    try:
        return read_catalogue(where, spec.radius, spec.frame, opener.findings)
    except InputError as error:
        raise InputError(*error.problems, *(f"as a mask, {text}" for text in not_a_map)) from None


def region_labels(stored: StoredMap) -> Array:
    """The distinct labels, sorted."""
    labels = np.empty(0, np.float32)
    for _, (_, values) in stored.batches():
        labels = np.union1d(labels, values[~np.isnan(values)])
        if (labels != np.rint(labels)).any() or np.abs(labels).max(initial=0) >= 2**24:
            raise InputError(f"{stored.origin}: labels must be whole numbers below {2**24}")
        if labels.size > MAX_REGIONS:
            raise InputError(f"{stored.origin}: has more than the limit of {MAX_REGIONS} regions")
    if not labels.size:
        raise InputError(f"{stored.origin}: holds no label")
    return labels
