"""A run's channels at one beam and under one weight, whatever the run's own method is."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.streams import Array, Computed, Product, Source
from ..domains.harmonic import HarmonicMask, masked_moments
from ..engine.job.channels import MapSet
from ..engine.job.job import Job
from ..engine.job.preparation import methods_of, prepare
from ..engine.settings.description import Harmonic, Needlet, Pixel, Run, Target
from ..engine.stages.costs import CostModel, StageCost
from ..engine.stages.prepare.cleaning import Cleaning
from ..engine.stages.prepare.depth import depth_of
from ..ilc.methods import gram_matrix
from ..sphere.grids import band_grid
from .coverage import Coverage, find_coverage
from .depth import by_depth, joint_depth, noise_over_cmb
from .master.binning import bin_edges, resolved_width

MOST_BINS = 32
_NARROWEST_BIN = 10
# Under a taper the channels' beams differ.
_LEAST_TAPER = 0.9


def plain_run(run: Run, **keys: Any) -> Run:
    """The run without its own way of cleaning or its outputs, and with other `keys`."""
    plain = {
        "method": ["ilc" if method.stokes == "T" else "prilc" for method in methods_of(run)],
        "domain": "harmonic",
        "harmonic": Harmonic(),
        "pixel": Pixel(),
        "needlet": Needlet(),
        "target": Target(),
        "deproject": [[]],
        "component": [],
        "noise_share": 0.0,
        "footprints": "common",
        "adaptive": False,
        "whiten": False,
    }
    plain |= dict.fromkeys(("output", "fits", "itf"))
    return run.model_copy(update=plain | keys)


def plain_job(run: Run, run_file: Path | None, lmax: int, **keys: Any) -> Job:
    """One that makes the a_lm of the channels up to `lmax` at most, and fits nothing."""
    return prepare(plain_run(run, **keys), run_file, highest_lmax=lmax)


def common_coverage(cleaning: Cleaning, *, weighted: bool = False) -> Coverage:
    """The sky that the mask keeps and all channels see, perhaps `weighted` by their depth."""
    grid, taper = cleaning.job.geometry.pixelization, cleaning.footprint.taper
    kept: Source = Computed(
        1, grid.size, lambda *s: np.asarray(taper is None or taper.read(*s) >= _LEAST_TAPER)
    )
    if mask := cleaning.usable.mask:
        kept = Product(kept, mask.values)
    found = find_coverage([], kept, None, cleaning.session.workspace, grid)
    if weighted and (depth := joint_depth([depth_of([cleaning.maps])])):
        ratios = noise_over_cmb(depth, "B", np.array([50, 100]))
        found = by_depth(found, {"EB": (depth.values, ratios)}, grid, cleaning.session.workspace)
    if found.weight is None:
        return found
    lasting = cleaning.session.keep("common-weight", found.weight.values)
    return replace(found, weight=replace(found.weight, values=lasting))


def default_edges(coverage: Coverage, lmin: int | None, lmax: int) -> Array:
    width = max(_NARROWEST_BIN, resolved_width(coverage.share), -(-lmax // MOST_BINS))
    return bin_edges(lmax, width, min(lmin or width, lmax))


def channel_powers(cleaning: Cleaning, coverage: Coverage, edges: Array) -> Array:
    """Of T, or of E and of B, as (fields, bins, channels, channels), up to a factor in each bin."""
    alms, session, mask = cleaning.alms.inputs(MapSet.DATA), cleaning.session, None
    if coverage.weight:
        sky = cleaning.usable.on_result(coverage.weight.values)
        mask = HarmonicMask.of(sky, cleaning.field.filters.raised)
    with session.stage(cleaning.title("Comparing channels"), 1) as advance:
        moments = masked_moments(alms, mask, cleaning.field.stokes_spin, edges, session.workspace)
        advance("their spectra")
    step, products = alms[0].components, gram_matrix(moments)[:, :-1, :-1]
    powers = np.array([products[:, k::step, k::step] for k in range(step)])
    return np.asarray(powers / np.diff(edges**2)[:, None, None])


def powers_cost(model: CostModel) -> StageCost:
    stage = model.binning("Comparing channels", MOST_BINS, 1, 0, masked=False)
    model.add_transforms(
        stage, band_grid(model.job.geometry.lmax), model.job.geometry.lmax, 2 * model.inputs
    )
    stage.scratch += (model.inputs + 4) * model.alm_bytes + 4 * model.map_bytes
    stage.shared += 45e6  # SciPy, the apodization, and the drawing of a page
    return stage
