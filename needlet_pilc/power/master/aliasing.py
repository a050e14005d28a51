"""What the analysis of a whole sky loses past l = 2 nside, where pixels confuse pairs of modes.

An odd number of iterations undoes the exchange within each pair, and damps both modes instead. So
the loss depends on l alone, and one sky with the same power in every mode measures it.
"""

import numpy as np

from ...core.streams import Array, Source, Stacked
from ...core.workspace import Workspace
from ...sphere.alm import AlmLayout, FilteredAlm, cross_spectra
from ...sphere.transforms import synthesize
from .weighting import Weighting


def whole_sky_response(weighting: Weighting, workspace: Workspace) -> dict[tuple[str, str], Array]:
    """By measured and true spectrum, the share of the true one that is found at each l."""
    fields, layout = weighting.fields, weighting.layout
    exact = np.arange(layout.lmax + 1) <= 2 * weighting.nside
    response = {(a + b, a + b): np.ones(exact.size) for a in fields for b in fields}
    if exact.all():
        return response
    alm = weighting.weighted_maps(_probe(weighting, workspace), workspace, "probe")
    found = cross_spectra(alm, alm, layout)
    for name, _ in list(response):
        first, second = (fields.index(field) for field in name.replace("B", "E"))
        response[name, name] = np.where(exact, 1, found[first, second])
    if "B" in fields:
        response["EE", "BB"] = response["BB", "EE"] = np.where(exact, 0, found[-1, -1])
    return response


def _probe(weighting: Weighting, workspace: Workspace) -> Source:
    """Maps with TT = EE = TE = 1, and no B."""
    layout, grid = weighting.layout, weighting.grid
    phases, maps = _phases(layout, workspace), []
    for field, spin, amplitudes in (("T", 0, [1]), ("E", 2, [1, 0])):
        if field in weighting.fields:
            of_l = np.outer(amplitudes, np.arange(layout.lmax + 1) >= 2).astype(float)
            alm = FilteredAlm(layout, [(Stacked([phases] * len(of_l)), of_l)])
            out = workspace.storage.temporary(f"probe-{field}", len(of_l), grid.pixels, np.float32)
            synthesize(alm, layout, layout.lmax, spin, grid, out, workspace)
            maps.append(out)
    return Stacked(maps)


def _phases(layout: AlmLayout, workspace: Workspace) -> Source:
    """a_lm of modulus 1, the same at every call."""
    alm = workspace.storage.temporary("phases", 1, layout.size(), np.complex64)
    rng = np.random.default_rng(0)
    for ms in layout.m_spans(1 << 17):
        start, stop = layout.index_span(ms)
        values = np.exp(2j * np.pi * rng.random(stop - start))
        real = np.arange(start, stop) < layout.first(1)
        alm.write(start, np.where(real, np.sign(values.real), values).astype(np.complex64)[None])
    return alm
