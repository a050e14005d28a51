"""Maps and matrices as coloured images. A page shows them as they are, without a plot around."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, to_hex
from PIL import Image, ImageColor

from ..core.streams import Array

MISSING = "#9e9e9e"
_SHADES = 254  # the last two colours of a PNG's palette are for missing pixels and the background


@dataclass(frozen=True)
class Picture:
    """An image of `values`, of which those that are `inside` and NaN are missing.

    If it is `signed`, negative values are blue and positive ones red, whatever the limits.
    """

    title: str
    label: str
    values: Array
    limits: tuple[float, float]
    inside: Array
    row_names: Sequence[str] = ()
    signed: bool = True

    @property
    def missing(self) -> Array:
        return np.asarray(self.inside & np.isnan(self.values))

    @property
    def colours(self) -> Colormap:
        if not self.signed:
            return colormaps["viridis"]
        low, high = self.limits
        ends = (0.6, 1.0) if low >= 0 else (0.0, 0.4) if high <= 0 else (0.0, 1.0)
        return ListedColormap(colormaps["RdBu_r"](np.linspace(*ends, _SHADES)))

    def coloured(self) -> Image.Image:
        low, high = self.limits
        shades = np.clip((self.values - low) * (_SHADES / (high - low)), 0, _SHADES - 1)
        indices = np.where(np.isnan(shades), _SHADES + 1 - self.inside, shades).astype(np.uint8)
        palette = self.colours((np.arange(_SHADES) + 0.5) / _SHADES, bytes=True)[:, :3]
        image = Image.fromarray(indices)
        image.putpalette(palette.tobytes() + bytes([*ImageColor.getrgb(MISSING), 255, 255, 255]))
        return image

    def bar_colours(self) -> list[str]:
        return [to_hex(tuple(colour)) for colour in self.colours(np.linspace(0, 1, 11))]

    def limit_labels(self) -> tuple[str, str]:
        """With enough digits to tell the two apart."""
        low, high = self.limits
        digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
        return number(low, digits), number(high, digits)


def symmetric_limits(values: Array) -> tuple[float, float]:
    """Limits about zero that leave out the brightest hundredth of the pixels."""
    finite = np.abs(values[np.isfinite(values)])
    limit = float(np.percentile(finite, 99)) if finite.size else 0.0
    return -(limit or 1.0), limit or 1.0


def number(value: float, digits: int = 2) -> str:
    """Rounded to so many digits, and without an exponent unless it is very large or small."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:g}".replace("-", "\N{MINUS SIGN}")


def plain_unit(unit: str) -> str:
    return unit.replace("uK_CMB", "\N{MICRO SIGN}K").replace("^2", "\N{SUPERSCRIPT TWO}")


def shortened(names: Sequence[str]) -> list[str]:
    """Labels that still tell long names apart: they first lose the words that all of them share."""
    if max(map(len, names)) <= 16:
        return [*names]
    words = [re.split(r"[_\s]+", name) for name in names]
    shared = set.intersection(*map(set, words))
    own = [" ".join(w for w in each if w not in shared) or each[-1] for each in words]
    cut = [n if len(n) <= 20 else f"{n[:11]}\N{HORIZONTAL ELLIPSIS}{n[-8:]}" for n in own]
    return cut if len({*cut}) == len(cut) else [f"{k}: {n}" for k, n in enumerate(cut, 1)]
