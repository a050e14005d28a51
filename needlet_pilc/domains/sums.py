"""The two streaming passes that all domains share: moments in, weighted sums out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..core.cautions import Caution
from ..core.streams import Array, Source, Span, Stacked
from ..core.workspace import Workspace
from ..ilc.methods import moment_count
from ..kernels.combine import combine
from ..kernels.gram import accumulate

_UNWEIGHTED = np.empty(0, np.float32)


@dataclass
class Fit:
    """What fitting one set of weights found, with one entry per region, bin or band."""

    moments: Array  # over the usable sky
    modes: Array  # independent samples behind each set of weights
    loss: Array  # the share of the signal's amplitude that chance correlations take
    directions: Array | None = None  # along which adaptive weights vary over the sky
    sigma: Array | None = None  # in radians, of the smallest window that they made use of
    warnings: list[Caution] = field(default_factory=list)


def sample_bytes(maps: int, components: int) -> int:
    """The memory that a pass takes for one pixel: the maps, their weight and the sum."""
    return 4 * maps * components + 12 * components + 8


def add_moments(
    maps: Sequence[Source],
    span: Span,
    weight: Source | None,
    segments: Array,
    measure: Array,
    moments: Array,
) -> None:
    """Add a span of the maps to the moments of its segments' cells."""
    given = _UNWEIGHTED if weight is None else weight.read(*span)[0]
    accumulate(_real(Stacked(maps).read(*span)), given, segments, measure, moments)


def empty_moments(cells: int, maps: Sequence[Source]) -> Array:
    return np.zeros((cells, moment_count(sum(source.components for source in maps))))


def total_moments(
    cells: int,
    maps: Sequence[Source],
    parts: Sequence[Span],
    add: Callable[[Span, Array], None],
    workspace: Workspace,
) -> Array:
    """Sum `add(part, moments)` over the parts, in an order that timing does not change."""

    def lane(first: int) -> Array:
        moments = empty_moments(cells, maps)
        for part in parts[first :: workspace.threads]:
            workspace.check_stopped()
            add(part, moments)
        return moments

    total = empty_moments(cells, maps)
    for moments in workspace.map(lane, range(workspace.threads)):
        total += moments
    return total


def weighted_sum(
    maps: Sequence[Source], span: Span, weights: Array, segments: Array, tents: Array | None = None
) -> Array:
    """A span of the maps combined with the weights of its segments' cells."""
    values = _real(Stacked(maps).read(*span))
    out = np.zeros((maps[0].components, values.shape[1]), np.float32)
    if tents is None:
        tents = np.tile([1.0, 0.0, 0.0], (len(segments), 1))
    combine(values, weights, segments, tents, out)
    return out.view(maps[0].dtype)


def _real(values: Array) -> Array:
    """The real and imaginary parts of a_lm count as samples, by Parseval's theorem."""
    return values.view(np.float32)
