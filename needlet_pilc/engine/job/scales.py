"""The bands or bins of a run, and the inputs that take part in each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.errors import Findings, InputError, suggestion
from ...core.limits import MAX_BANDS
from ...core.streams import Array
from ...domains.adaptive import window_ladder
from ...domains.harmonic import default_edges
from ...domains.needlet import Band, band_modes, sigma_for_bias
from ...ilc.methods import Method
from ...ilc.solver import Estimator, noise_exposure
from ...io.tables.curves import read_windows
from ...sphere import windows as shapes
from ..settings.description import Needlet, Run
from .channels import OpenChannel, channel_names
from .constraints import estimators
from .input_filters import InputFilters

# Bands past this would pay a second whitened synthesis for no measurable gain.
_UNFOLDED_LMAX = 200
_LARGE_LMAX = 1000
_GLOBAL_T_LMAX = 100
_FEWEST_MODES_PER_CHANNEL = 30
_KEYS_OF = {
    "table": {"table"},
    "gaussian": {"fwhms"},
    "standard": {"base", "lowest"},
    "mexican": {"base", "lowest", "order"},
    "cosine": {"peaks"},
}


@dataclass(frozen=True, eq=False)
class Scales:
    """A group is a needlet band, a harmonic bin, or all multipoles in the pixel domain."""

    active: Array  # (groups, inputs)
    edges: Array
    bands: Sequence[Band] = ()
    estimators: Sequence[Estimator] = ()

    def with_bands(self, **changes: Any) -> "Scales":
        return replace(self, bands=[replace(band, **changes) for band in self.bands])

    @property
    def shares(self) -> Array:
        """Each group's share of the result at each l, as (groups, lmax + 1)."""
        if self.bands:
            windows = np.array([band.window for band in self.bands])
            return np.asarray(windows * shapes.synthesis_windows(windows))
        return np.repeat(np.eye(len(self.active)), np.diff(self.edges), axis=1)


def make_scales(
    run: Run,
    method: Method,
    channels: Sequence[OpenChannel],
    filters: InputFilters,
    sky_fraction: float,
    findings: Findings,
) -> Scales:
    lmax, lmin = filters.beam.shape[1] - 1, 0 if method.stokes == "T" else 2
    edges, windows = np.array([0, lmax + 1]), np.empty((0, lmax + 1))
    bottoms, tops, labels = np.array([0]), np.array([0]), ["the sky"]
    if run.domain == "harmonic":
        edges = _edges(run, method, filters, lmax, sky_fraction)
        bottoms, tops = edges[:-1], edges[1:] - 1
        labels = [f"bin l = {a} to {b - 1}" for a, b in pairwise(edges)]
    elif run.domain == "needlet":
        windows = _windows(run, lmin, lmax, _usable_peaks(run, lmax, channels, method, filters))
        present = np.asarray(windows[:, lmin:].any(axis=1))
        if run.needlet.peaks and not present.all():
            findings.warn(
                "empty_bands",
                f"needlet: {(~present).sum()} of the bands lie outside l = {lmin} to {lmax}",
            )
        run = _without_bands(run, present)
        windows = windows[present]
        bottoms = np.argmax(windows != 0, axis=1)
        tops = np.array([shapes.highest_multipole(window) for window in windows])
        labels = [f"band {j} (up to l = {top})" for j, top in enumerate(tops)]
    active = filters.usable(bottoms, tops)
    for row in np.flatnonzero(~active.any(axis=0)):
        findings.warn(
            "channel_unused",
            f"channel '{filters.names[row]}' is not used: no band or bin lies within its range of "
            "l",
        )
    if run.domain == "needlet" and run.needlet.channels is not None:
        active &= [_listed(run, names, channels, filters) for names in run.needlet.channels]
    solvers = estimators(run, method, channels, filters, active, labels)
    if run.whitens and method.is_complex:
        solvers = [
            replace(solver, unfolded=run.domain != "needlet" or bool(top <= _UNFOLDED_LMAX))
            for solver, top in zip(solvers, tops, strict=True)
        ]
    biases = run.needlet.bias or [run.default_bias] * len(windows)
    bands = [
        Band(window, _sigma(run, window, solver, bias), run.needlet.hole)
        for window, solver, bias in zip(windows, solvers, biases, strict=False)
    ]
    return Scales(active, edges, bands, solvers)


def _sigma(run: Run, window: Array, estimator: Estimator, bias: float) -> float:
    """The width of a band's window on the sky, or the least that adaptive weights may use."""
    if not run.needlet.local:
        return np.pi
    if not run.adaptive:
        return sigma_for_bias(window, estimator, bias)
    # T's foregrounds are far brighter on scales larger than a window, which local weights distort.
    if estimator.method.fields == "T" and window[2] > 0.5 and not window[_GLOBAL_T_LMAX:].any():
        return np.pi
    return min(window_ladder(band_modes(window, estimator.real_form) / (4 * np.pi)), default=np.pi)


def _without_bands(run: Run, present: Array) -> Run:
    """The run with one entry in each of its lists for each band that is present."""
    chosen = {}
    lists = {"bias": run.needlet.bias, "channels": run.needlet.channels, "deproject": run.deproject}
    for key, given in {**lists, "noise_share": run.noise_shares}.items():
        if given is None:
            continue
        each = [*given] * present.size if len(given) == 1 else [*given]
        if len(each) == present.size:
            each = [item for item, kept in zip(each, present, strict=True) if kept]
        if len(each) != present.sum():
            raise InputError(f"`{key}` has {len(given)} entries for {present.size} needlet bands")
        chosen[key] = each
    own = {key: chosen.pop(key) for key in ("deproject", "noise_share")}
    return run.model_copy(update={**own, "needlet": run.needlet.model_copy(update=chosen)})


def _listed(
    run: Run, names: Sequence[str], channels: Sequence[OpenChannel], filters: InputFilters
) -> Array:
    """The inputs whose channels are all among the names."""
    known = channel_names(run.channel)
    for name in set(names) - set(known):
        raise InputError(
            f"needlet, channels: no channel is named '{name}'; {suggestion(name, known)}"
        )
    left_out = np.array([bool(names) and channel.name not in names for channel in channels])
    return np.asarray(~filters.signs[:, left_out].any(axis=1))


def _edges(
    run: Run, method: Method, filters: InputFilters, lmax: int, sky_fraction: float
) -> Array:
    if run.harmonic.edges is not None:
        return np.array([0, *(edge for edge in run.harmonic.edges[1:-1] if edge <= lmax), lmax + 1])
    if len(run.deproject) > 1:
        raise InputError("deproject: a list for each bin needs `edges` under [harmonic]")
    if len(run.noise_shares) > 1:
        raise InputError("noise_share: a share for each bin needs `edges` under [harmonic]")
    samples = method.samples_per_mode * sky_fraction / noise_exposure(run.subtracted_noise)
    modes = (len(filters.names) - 1) / (run.harmonic.bias or run.default_bias) / samples
    return default_edges(
        lmax, modes, np.append(filters.reach, filters.starts[filters.starts > 0] - 1)
    )


def _windows(run: Run, lmin: int, lmax: int, default_peaks: list[int]) -> Array:
    settings = run.needlet
    given = {
        key for keys in _KEYS_OF.values() for key in keys if getattr(settings, key) is not None
    }
    implied = [kind for kind, keys in _KEYS_OF.items() if given and given <= keys]
    kind = settings.windows or next(iter(implied), "cosine")
    if stray := given - _KEYS_OF[kind]:
        raise InputError(f"needlet: `{min(stray)}` has no meaning for {kind} windows")
    base, lowest = settings.base or 2.0, settings.lowest or 32.0
    if kind == "cosine":
        return shapes.cosine_windows(settings.peaks or default_peaks, lmax)
    if kind == "standard":
        windows = shapes.standard_windows(base, lowest, lmax)
    elif kind == "mexican":
        windows = shapes.mexican_windows(base, settings.order or 1, lowest, lmax)
    elif kind == "gaussian":
        fwhms = settings.fwhms or shapes.default_gaussian_fwhms(lmax)
        if any(a <= b for a, b in pairwise(fwhms)):
            raise InputError("needlet, fwhms: must fall strictly")
        windows = shapes.gaussian_windows(fwhms, lmax)
    else:
        windows = _tabulated(settings, lmin, lmax)
    return shapes.without_tails(windows)


def _default_peaks(run: Run, lmax: int) -> list[int]:
    """On large maps, a narrow last band takes an eighth of an adaptive run, and gains 2 % there."""
    peaks = shapes.default_peaks(lmax)
    narrow = run.adaptive and lmax > _LARGE_LMAX and peaks[-2] >= 0.7 * lmax
    return peaks[:-1] if narrow else peaks


def _usable_peaks(
    run: Run, lmax: int, channels: Sequence[OpenChannel], method: Method, filters: InputFilters
) -> list[int]:
    """The default peaks, without those below which a CAR patch has too few modes for a band."""
    area = min(channel.grid(method.stokes)[0].sky_fraction for channel in channels)
    fewest = _FEWEST_MODES_PER_CHANNEL * len(channels) * (area < 1)
    first, *middle, last = _default_peaks(run, lmax)
    return _with_peaks_at(
        filters.starts, [first, *(p for p in middle if area * p**2 >= fewest), last]
    )


def _with_peaks_at(starts: Array, peaks: list[int]) -> list[int]:
    """A band begins at the peak before its own, so this lets channels join where they start."""
    wanted = list[int]()
    for start in np.unique(starts[(starts > 2) & (starts < 0.8 * peaks[-1])])[::-1].tolist():
        if not wanted or start < 0.75 * wanted[-1]:
            wanted.append(start)
    apart = [peak for peak in peaks[1:-1] if all(not 0.75 < peak / own < 1.33 for own in wanted)]
    return sorted({peaks[0], *apart, *wanted, peaks[-1]})


def _tabulated(settings: Needlet, lmin: int, lmax: int) -> Array:
    if settings.table is None:
        raise InputError("needlet: windows from a table need `table`")
    table = read_windows(settings.table)[:, : lmax + 1]
    if len(table) > MAX_BANDS:
        raise InputError(f"needlet, table: {len(table)} bands are past the limit of {MAX_BANDS}")
    windows = np.pad(table, ((0, 0), (0, lmax + 1 - table.shape[1])))
    uncovered = np.flatnonzero(~windows[:, lmin:].any(axis=0))
    if uncovered.size:
        raise InputError(
            f"needlet, table: no window covers l = {uncovered[0] + lmin}, so the sky there "
            "would be lost; extend the table or lower `lmax`"
        )
    return windows
