"""Chooses how B is estimated under a weight. Every choice is unbiased; they differ in scatter."""

from collections.abc import Iterator

import numpy as np

from ...core.streams import Computed, Source
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout, FilteredAlm
from ...sphere.apodization import Apodized
from ...sphere.pixelization import Pixelization
from ...sphere.transforms import analyse
from .terms import Term, coupling, purifying_terms, white_response

# In units of the lensing BB: roughly the CMB's EE, and the noise of a deep survey. Reionization
# raises EE below the given l.
_EE, _NOISE, _REIONIZATION = 200, 3, 15


def terms_of_b(
    weight: Apodized, plain: Term, grid: Pixelization, workspace: Workspace
) -> list[Term]:
    """Pure B, unless the weight is so rough that its derivatives add more than they take away."""
    choices = [[plain]]
    for name, smooth, rest in _factorings(weight, grid, plain.layout.lmax, workspace):
        extra = purifying_terms(name, plain, smooth, rest, grid.rings(), workspace)
        choices.append([plain, *extra])
    return min(choices, key=lambda terms: _scatter(terms, grid.nside, workspace))


def _factorings(
    weight: Apodized, grid: Pixelization, lmax: int, workspace: Workspace
) -> Iterator[tuple[str, FilteredAlm, Source]]:
    """Ways to write the weight as a field that is differentiated, times a rest that is not."""
    if weight.envelope:
        yield "envelope", weight.envelope, weight.mask
    if not weight.binary:
        values, layout = weight.values, AlmLayout(min(5 * grid.nside // 2, lmax))
        alm = workspace.storage.temporary("whole-weight", 1, layout.size(), np.complex64)
        analyse(values, grid.rings(), 0, layout.lmax, layout, alm, workspace, 3)
        seen = Computed(1, values.length, lambda *span: values.read(*span) != 0)
        yield "whole", FilteredAlm(layout, [(alm, np.ones((1, layout.lmax + 1)))]), seen


def _scatter(terms: list[Term], nside: int, workspace: Workspace) -> float:
    """The logarithm of the power that the estimate holds on a sky like ours, summed in bands."""
    ell = np.arange(terms[0].factor.size)
    top = min(ell.size, 2 * nside + 1)
    edges = np.unique(np.geomspace(max(2, min(10, top // 4)), top, 6).round().astype(int))
    of_b, of_e = coupling(terms, terms, (2, 2), ell**0.0, edges, workspace)[..., :top]
    ee = _EE * (1 + (_REIONIZATION / np.maximum(ell[:top], 2)) ** 2)
    white = np.add.reduceat(white_response(terms)[:top], edges[:-1]) / np.diff(edges)
    return float(np.log(of_b.sum(axis=1) + _NOISE * white + np.abs(of_e @ ee)).sum())
