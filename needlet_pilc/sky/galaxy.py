"""Foregrounds before any beam: dust, synchrotron and faint point sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import Findings, InputError
from ..core.streams import Array, Combination, Computed, Product, Source, Store
from ..core.workspace import Storage, Workspace
from ..engine.job.scalar_maps import open_scalar
from ..engine.settings.description import ScalarMap
from ..engine.stages.prepare.unpacking import ring_ordered
from ..ilc.components import EMITTERS, SpectralModel
from ..ilc.passband import Passband
from ..io.maps.opening import MapOpener, Stated, StoredMap
from ..sphere.alm import AlmLayout, FilteredAlm
from ..sphere.beams import pixel_window
from ..sphere.frames import frames_differ
from ..sphere.grids import healpix_grid
from ..sphere.transforms import analyse, synthesize
from .description import SkyDescription
from .randomness import Purpose, RandomStreams, WhiteAlm, stokes_rows


@dataclass(frozen=True)
class _Diffuse:
    """A built-in component, in uK_CMB at its reference frequency and at high latitude."""

    purpose: Purpose
    ee_at_80: float  # l (l + 1) C_l / 2 pi
    bb_over_ee: float
    slope: float  # of C_l
    typical_intensity: float
    parameters: Mapping[str, tuple[float, float]]  # the mean and rms over the sky


_DIFFUSE = {
    "dust": _Diffuse(
        Purpose.DUST,
        300.0,
        0.5,
        -2.4,
        1000.0,
        {
            "beta": (SpectralModel.dust_beta, 0.04),
            "temperature": (SpectralModel.dust_temperature, 1.5),
        },
    ),
    "synchrotron": _Diffuse(
        Purpose.SYNCHROTRON, 2.5, 0.35, -2.8, 60.0, {"beta": (SpectralModel.synchrotron_beta, 0.1)}
    ),
}
_PLAUSIBLE = {
    ("dust", "beta"): (-1, 5),
    ("dust", "temperature"): (3, 1000),
    ("synchrotron", "beta"): (-6, 0),
}
_DISC_THICKNESS, _HIGH_LATITUDE = 0.1, 0.3  # in sin(b)
_SOURCES, _FAINTEST_JY, _BRIGHTEST_JY = 45_000, 0.01, 0.05  # at radio's reference frequency
_SOURCE_POLARIZATION, _SOURCE_INDEX_RMS = 0.04, 0.3


class ByLatitude(Source):
    """A map that is a function of |sin b| alone."""

    def __init__(self, nside: int, profile: Callable[[Array], Array]) -> None:
        super().__init__(1, 12 * nside**2)
        self.nside = nside
        # Rounded, so that mirror rings get the same value.
        self.rings = profile(np.abs(np.cos(healpix_grid(nside).theta)).round(12))

    def fill(self, start: int, out: Array) -> None:
        pixels = np.arange(start, start + out.shape[1])
        out[0] = self.rings[healpix_grid(self.nside).ring_of(pixels)]


def galactic_cut(nside: int, sky_fraction: float) -> Source:
    """1 on the share of the sky that is furthest from the plane, else 0."""
    cut = ByLatitude(nside, lambda height: height >= 1 - sky_fraction)
    if not cut.rings.any():
        raise InputError(f"sky_fraction = {sky_fraction} leaves no pixel at nside {nside}")
    return cut


def rotation(r45: float, frequency: float) -> complex:
    """The toy rotation's factor on Q + iU."""
    return complex(np.exp(2j * np.radians(r45) * (45 / frequency) ** 2))


def _pointwise(function: Callable[..., Array], first: Source, *others: Source) -> Source:
    """A function of the same pixels of several maps."""
    return Computed(
        first.components,
        first.length,
        lambda *span: function(*(source.read(*span) for source in (first, *others))),
    )


class _PointSources(Source):
    """Each source fills one pixel. Their counts fall as dN/dS = S^-2."""

    def __init__(self, seed: int, nside: int, stokes: str, frequency: float) -> None:
        super().__init__(len(stokes), 12 * nside**2)
        random = RandomStreams(seed, Purpose.SOURCES).generator(0, 0)
        self.pixels = (np.sort(random.random(_SOURCES)) * self.length).astype(np.int64)
        flux = 1 / random.uniform(1 / _BRIGHTEST_JY, 1 / _FAINTEST_JY, _SOURCES)
        index = random.normal(SpectralModel.radio_beta + 2, _SOURCE_INDEX_RMS, _SOURCES)
        flux *= EMITTERS["radio"].law(frequency, EMITTERS["radio"].reference, index)
        intensity = 1e6 * Passband.at(frequency).kelvin_per_jansky * flux * self.length / 4 / np.pi
        angle = random.uniform(0, 2 * np.pi, _SOURCES)
        shares = np.ones(1) if stokes == "T" else np.array([np.cos(angle), np.sin(angle)])
        self.values = np.atleast_2d(shares * intensity)
        self.values *= 1 if stokes == "T" else _SOURCE_POLARIZATION

    def fill(self, start: int, out: Array) -> None:
        inside = slice(*np.searchsorted(self.pixels, [start, start + out.shape[1]]))
        for row, values in zip(out, self.values, strict=True):
            row[:] = np.bincount(self.pixels[inside] - start, values[inside], row.size)


@dataclass(frozen=True)
class Galaxy:
    """Stored amplitudes and spectral parameters, by component and then by their name."""

    sky: SkyDescription
    maps: Mapping[str, Mapping[str, Source]]

    def emission(self, names: list[str], stokes: str, frequency: float) -> Source:
        """The sum of some components in uK_CMB, turned by the toy rotation."""
        turn = 1 if stokes == "T" else rotation(self.sky.r45, frequency)
        return Combination([(turn, self._one(name, stokes, frequency)) for name in names])

    def _one(self, name: str, stokes: str, frequency: float) -> Source:
        if name == "sources":
            return _PointSources(self.sky.foreground_seed, self.sky.nside, stokes, frequency)
        template, maps, own = getattr(self.sky, name), self.maps[name], EMITTERS[name]
        reference = (template and template.frequency) or own.reference or frequency
        units = Passband.at(frequency).cmb_per_rj / Passband.at(reference).cmb_per_rj

        def scaled(amplitude: Array, *parameters: Array) -> Array:
            return np.asarray(units * amplitude * own.law(frequency, reference, *parameters))

        return _pointwise(scaled, maps[stokes], *(maps[key] for key in own.parameters))


class GalaxyMaker:
    """Opens and checks the user's templates at once, and makes the maps when asked."""

    def __init__(self, sky: SkyDescription, fields: list[str], findings: Findings) -> None:
        self.sky, self.fields = sky, fields
        self.grid, self.layout = healpix_grid(sky.nside), AlmLayout(sky.band_limit)
        self.given: dict[tuple[str, str], StoredMap | float] = {}
        opener = MapOpener(findings)
        for name in _DIFFUSE:
            if getattr(sky, name):
                with findings.checking(f"{name}: "):
                    self._open(name, opener)
        self.files: dict[Path, Any] = opener.seen

    def _open(self, name: str, opener: MapOpener) -> None:
        template = getattr(self.sky, name)
        stated, passband = Stated(unit=template.unit), Passband.at(template.frequency)
        for stokes in self.fields:
            stored = opener.stokes_map(template.file, stokes, stated, passband)
            if frames_differ(stored.frame, "G"):
                raise InputError(f"{stored.origin}: a template must be in Galactic coordinates")
            _check_values(stored, stokes, -np.inf, np.inf)
            self.given[name, stokes] = stored
        for parameter in _DIFFUSE[name].parameters:
            value = getattr(template, parameter)
            if value is not None:
                value = open_scalar(value, opener) if isinstance(value, ScalarMap) else value
                _check_values(value, parameter, *_PLAUSIBLE[name, parameter])
                self.given[name, parameter] = value

    def make(self, storage: Storage, workspace: Workspace) -> Galaxy:
        maps: dict[str, dict[str, Source]] = {}
        for name in (name for name in _DIFFUSE if name in self.sky.foregrounds):
            maps[name] = {}
            for part in (*self.fields, *_DIFFUSE[name].parameters):
                make = self._amplitude if part in self.fields else self._parameter
                source = make(name, part, workspace)
                maps[name][part] = store = storage.temporary(
                    f"{name}-{part}", source.components, source.length, np.float32
                )
                workspace.copy(source, store)
        return Galaxy(self.sky, maps)

    def _amplitude(self, name: str, stokes: str, workspace: Workspace) -> Source:
        if isinstance(stored := self.given.get((name, stokes)), StoredMap):
            return self._regridded(stored, workspace)
        model = _DIFFUSE[name]
        disc = ByLatitude(self.sky.nside, _disc)
        if stokes == "T":
            field = self._unit_field(name, 0, workspace)
            patches = _pointwise(lambda g: model.typical_intensity * np.exp(g / 2), field)
            return Product(patches, disc)
        ee = 2 * np.pi * model.ee_at_80 / (80 * 81) * self._power_law(model.slope, 80)
        spectra = np.array([ee, model.bb_over_ee * ee])
        return Product(self._gaussian(name, stokes_rows(stokes), spectra, workspace), disc)

    def _parameter(self, name: str, parameter: str, workspace: Workspace) -> Source:
        given = self.given.get((name, parameter))
        if isinstance(given, StoredMap):
            return ring_ordered(given, "given", workspace).at_nside(
                self.sky.nside, "G", average=True
            )
        if given is not None:
            return ByLatitude(self.sky.nside, lambda height: np.full_like(height, given))
        parameters = _DIFFUSE[name].parameters
        mean, rms = parameters[parameter]
        field = self._unit_field(name, 3 + list(parameters).index(parameter), workspace)
        return _pointwise(lambda g: mean + rms * g, field)

    def _power_law(self, slope: float, pivot: float) -> Array:
        ell = np.arange(self.layout.lmax + 1)
        return np.asarray((ell >= 2) * (np.maximum(ell, 2) / pivot) ** slope)

    def _unit_field(self, name: str, row: int, workspace: Workspace) -> Source:
        """A smooth scalar field of unit variance."""
        spectrum = self._power_law(-3.0, 1)
        spectrum *= 4 * np.pi / (spectrum @ (2 * np.arange(spectrum.size) + 1))
        return self._gaussian(name, range(row, row + 1), spectrum[None], workspace)

    def _gaussian(self, name: str, rows: range, spectra: Array, workspace: Workspace) -> Source:
        streams = RandomStreams(self.sky.foreground_seed, _DIFFUSE[name].purpose)
        return self._map_of(WhiteAlm(streams, rows, self.layout), np.sqrt(spectra), workspace)

    def _regridded(self, stored: StoredMap, workspace: Workspace) -> Source:
        """Through a_lm, which keeps Q and U a spin-2 field, and without its own pixel window."""
        spin, lmax = 2 * (stored.components - 1), min(self.layout.lmax, 2 * stored.nside)
        sky = ring_ordered(stored, "given", workspace).values
        alm = workspace.storage.temporary("alm", sky.components, self.layout.size(lmax), "c8")
        analyse(sky, healpix_grid(stored.nside), spin, lmax, self.layout, alm, workspace, 2)
        window = pixel_window(stored.nside, self.layout.lmax, spin)
        return self._map_of(alm, np.tile(1 / window, (sky.components, 1)), workspace)

    def _map_of(self, alm: Source, factors: Array, workspace: Workspace) -> Store:
        layout, spin = self.layout, 2 * (alm.components - 1)
        out = workspace.storage.temporary("field", alm.components, self.grid.pixels, np.float32)
        filtered = FilteredAlm(layout, [(alm, factors)])
        synthesize(filtered, layout, layout.lmax, spin, self.grid, out, workspace)
        return out


def _disc(height: Array) -> Array:
    """A slab's brightness against |sin b|, with a mean square of 1 at high latitude."""
    mean_square = 1 / ((_HIGH_LATITUDE + _DISC_THICKNESS) * (1 + _DISC_THICKNESS))
    return np.asarray(1 / (height + _DISC_THICKNESS) / np.sqrt(mean_square))


def _check_values(given: StoredMap | float, what: str, low: float, high: float) -> None:
    if not isinstance(given, StoredMap):
        if not low <= given <= high:
            raise InputError(f"{what} must be from {low} to {high}, and is {given}")
        return
    known = 0
    for _, (_, values) in given.batches():
        known += int(np.isfinite(values).sum())
        if (values < low).any() or (values > high).any():
            raise InputError(f"{given.origin}: {what} must be from {low} to {high} everywhere")
    if known < given.components * given.length:
        raise InputError(f"{given.origin}: has missing pixels; a template must cover the sky")
