"""The estimators. Each is a choice of fields and of a covariance; the solver does the rest.

"The paper" is Fernandez-Cobos et al. 2016 (arXiv:1601.01515). Moments have shape (cells, size).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from math import isqrt

import numpy as np

from ..core.streams import Array

Products = Callable[[int, int], Array]


def moment_count(rows: int) -> int:
    """The size of a cell's moments, as `kernels.gram` packs them. The last is the total weight."""
    return (rows + 1) * (rows + 2) // 2


@lru_cache
def _packed_index(size: int) -> Array:
    row, column = np.indices((isqrt(2 * size),) * 2)
    larger = np.maximum(row, column)
    return np.asarray(larger * (larger + 1) // 2 + np.minimum(row, column))


def moments_of_some(maps: Array, components: int) -> Array:
    """Flags the moments that involve only the flagged maps."""
    rows = np.append(np.repeat(maps, components), True)
    return np.asarray(np.outer(rows, rows)[np.tril_indices(rows.size)])


def gram_matrix(moments: Array) -> Array:
    """Unpacked, with the row of ones last."""
    return np.asarray(moments[..., _packed_index(moments.shape[-1])])


def with_covariance(moments: Array, covariance: Array) -> Array:
    """The moments of maps that have this much more covariance between their rows."""
    padded = np.pad(covariance, (0, 1))
    return np.asarray(moments + moments[..., -1:] * padded[np.tril_indices(len(padded))])


def about_zero(moments: Array) -> Array:
    """Clears the plain sums in place, so that no method removes a mean."""
    moments[..., -isqrt(2 * moments.shape[-1]) : -1] = 0
    return moments


def _products(moments: Array, components: int) -> Products:
    """A function of (a, b) that gives <x_ka x_lb>, as (cells, channels, channels)."""
    index = _packed_index(moments.shape[-1])[:-1, :-1]
    total = np.where(moments[:, -1:] > 0, moments[:, -1:], 1)[..., None]
    return lambda a, b: moments[:, index[a::components, b::components]] / total


def hermitian(moments: Array) -> Array:
    """H_kl = <conj(P_k) P_l> = C+ + iC-, as (cells, 1, channels, channels).

    C+ = <Q_k Q_l + U_k U_l> and C- = <Q_k U_l - U_k Q_l>. The variance of sum_k w_k P_k is w^H H w.
    These are equations 14 to 16 of the paper.
    """
    mean = _products(moments, 2)
    out = (mean(0, 0) + mean(1, 1)).astype(np.complex128)
    out.imag = mean(0, 1) - mean(1, 0)
    return out[:, None]


def _joint(moments: Array) -> Array:
    """C+ alone, as (cells, 1, channels, channels): the covariance in the paper's equation 25."""
    mean = _products(moments, 2)
    return np.asarray(mean(0, 0) + mean(1, 1))[:, None]


def _apart(moments: Array) -> Array:
    """<Q_k Q_l> and <U_k U_l>, or the same of E and B, as (cells, 2, channels, channels)."""
    mean = _products(moments, 2)
    return np.stack([mean(0, 0), mean(1, 1)], axis=1)


def _about_the_mean(moments: Array) -> Array:
    """<T_k T_l> - <T_k><T_l>, as (cells, 1, channels, channels): the paper's equation 4."""
    sums = moments[:, _packed_index(moments.shape[-1])[-1]]
    means = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return np.asarray(_products(moments, 1)(0, 0) - means[:, :, None] * means[:, None])[:, None]


@dataclass(frozen=True)
class Method:
    """An estimator."""

    name: str
    fields: str  # what is combined: "QU", "EB" or "T"
    covariance: Callable[[Array], Array]  # from moments, as (cells, sets, channels, channels)
    sets: int = 1  # two when each field has its own real weights
    templates: bool = False
    undefined: dict[str, str] = field(default_factory=dict, hash=False)  # domain: why not

    @property
    def components(self) -> int:
        return len(self.fields)

    @property
    def stokes(self) -> str:
        """The maps that go in and come out."""
        return "T" if self.fields == "T" else "QU"

    @property
    def spin(self) -> int:
        """The spin of the fields that are combined."""
        return 2 if self.fields == "QU" else 0

    @property
    def is_complex(self) -> bool:
        return self.covariance is hermitian

    @property
    def samples_per_mode(self) -> int:
        """Real weights shared by two fields are fitted on twice the numbers."""
        return 2 if self.covariance is _joint else 1


_NO_QU_ALM = {
    "harmonic": "Q and U are not scalars, so neither has a_lm of its own to weight; "
    "use the pixel or needlet domain, or weight E and B"
}

METHODS = {
    method.name: method
    for family, templates in (("ilc", False), ("itf", True))
    for method in (
        Method("p" + family, "QU", hermitian, 1, templates),
        Method("pr" + family, "QU", _joint, 1, templates),
        Method("qu" + family, "QU", _apart, 2, templates, _NO_QU_ALM),
        Method("eb" + family, "EB", _apart, 2, templates),
        Method(family, "T", _about_the_mean, 1, templates),
    )
}
