"""Binned spectra of a map, or between two, within a memory budget."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..core.errors import Findings, InputError, suggestion
from ..core.progress import Progress, choose_progress
from ..core.streams import Array, Source
from ..core.workspace import Workspace
from ..engine.job.scalar_maps import open_mask
from ..engine.result import Result, ResultOrPath
from ..engine.runtime.executors import ProcessGroup
from ..engine.settings.description import MapOrPath
from ..engine.settings.resources import Resources
from ..engine.settings.run_file import Description, validated
from ..engine.settings.values import Count, Multipoles, NotNegative
from ..io.files import check_unchanged, user_path
from ..io.maps.opening import MapOpener
from ..io.results import is_result, is_study
from ..sphere.frames import frames_differ
from ..sphere.pixelization import Car, Pixelization
from ..sphere.resample import SkyMap
from .bandpowers import Origin, Spectra
from .coverage import Coverage, find_coverage, mask_on_grid, mask_on_sky
from .depth import by_depth, joint_depth, noise_over_cmb
from .estimate import Estimator
from .map_sky import MapDescription, MapSky
from .master.binning import bin_edges, resolved_width
from .master.covariance import covariance_bytes
from .master.estimator import Master, master_bytes
from .replayed import Replayed, Simulated
from .result_sky import ResultSky, scratch_beside, workspace_beside
from .sky import MeasurableSky

MapLike = ResultOrPath | Array | Sequence[Any] | Mapping[str, Any]

_FAINTEST_DEFAULT_BEAM, _FAINTEST_BEAM = 1e-2, 1e-4
_NARROWEST_DEFAULT_BIN, _MOST_DEFAULT_BINS = 10, 64
_MOST_SHIFT = 0.02  # of a pixel, between cut-outs of one grid: the rounding of their headers


class Settings(Resources):
    """The keywords of `spectra`."""

    mask: MapOrPath | None = None
    apodize: Annotated[NotNegative, Field(le=90)] | None = None
    bins: Annotated[Multipoles, Field(min_length=1)] | None = None
    lmin: Annotated[Count, Field(ge=2)] | None = None
    lmax: Annotated[Count, Field(ge=2)] | None = None
    depth_weight: bool = True
    workers: Annotated[Count, Field(ge=1, le=1024)] | None = None


def spectra(
    result: MapLike,
    other: MapLike | None = None,
    *,
    mask: str | os.PathLike[str] | Array | Mapping[str, Any] | None = None,
    apodize: float | None = None,
    bins: int | Sequence[int] | Array | None = None,
    lmin: int | None = None,
    lmax: int | None = None,
    depth_weight: bool = True,
    splits: bool | Description = False,
    simulations: bool | Description = False,
    fwhm: float | None = None,
    beam: str | os.PathLike[str] | Array | Mapping[str, Any] | None = None,
    pixel_window: bool | None = None,
    unit: str | None = None,
    frequency: float | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    workers: int | ProcessGroup | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progress: bool | Progress = False,
    **description: Any,
) -> Spectra:
    """Measure the binned power spectra of a map, or the cross-spectra between two.

    The beam and the pixel window are removed, and so is the effect of the mask. A result and its
    FITS copy describe themselves. For any other map, the keywords from `fwhm` to `frequency`, and
    those under `description`, say what its header does not. They apply to each of the two maps
    that is not a result. To describe one map alone, give a dictionary in its place, such as
    `{"file": array, "fwhm": 30}`.

    Args:
        result: A result, the path of a result or of any map file, or an array. An array has the
            shape (components, pixels), or (components, rows, columns) on a CAR grid. It holds
            (Q, U), (T, Q, U) or T alone, and is UNSEEN or NaN where there are no data.
        other: A second map of any of these kinds, on the same grid. Two cut-outs of one CAR grid
            are measured where they overlap.
        mask: The sky to use, from 0 to 1, as a file or an array at any resolution.
        apodize: The width in degrees over which the weight rises from masked and missing pixels.
            The default is 5, and 0 uses the mask as it is.
        bins: The width of the bins in l, or their edges. A bin includes its lower edge.
        lmin: The first multipole. The default is 2.
        lmax: The last multipole. The default is 2 nside, or less if the map or its beam ends
            before that.
        depth_weight: Whether to weight the sky by its depth, if a result's channels had `ivar`.
        splits: Whether to give the mean of the cross-spectra between a result's splits, which has
            no noise bias. They are those of the result's run, or of a run that is given here.
        simulations: Whether to undo the transfer function and subtract the noise, from simulations
            that go through a result's weights. They are those of its run, or of a run given here.
        fwhm: The map's Gaussian beam in arcmin.
        beam: In place of `fwhm`, a table of B_l from l = 0, as a file or an array.
        pixel_window: Whether the map is smoothed by its pixel window. By default it is.
        unit: The map's unit. An array is taken to be in uK_CMB by default.
        frequency: The frequency in GHz at which a unit such as K_RJ is converted to uK_CMB.
        memory: The most memory to use, in bytes or as text such as "600MB".
        threads: The most threads to use.
        workers: The processes among which `simulations` are shared out. The default is 1.
        scratch: The folder for intermediate files.
        progress: Whether to show the stages on standard error.
        **description: `ordering`, `frame`, `convention`, `extension`, `columns`, `bandpass` and
            `zero_is_missing` mean what they do for a channel of a run. `wcs` places a plain array
            on a CAR grid. `taper` is a map that the array was multiplied by, such as
            `Result.taper()`, and is divided out. `band_limit` is the last multipole at which the
            map holds any power, by default 3 nside - 1.

    Returns:
        The spectra by name, as in `found["BB"]`, with their multipoles `ell`, their errors
        `sigma`, and their `covariance` and `windows`.
    """
    keys = {"mask": mask, "apodize": apodize, "bins": bins, "lmin": lmin, "lmax": lmax}
    keys |= {"memory": memory, "threads": threads, "scratch": scratch, "depth_weight": depth_weight}
    ranks = workers if isinstance(workers, ProcessGroup) else None  # that MPI has started
    settings = validated(Settings, keys | {"workers": None if ranks else workers}, None)
    group = ranks or ProcessGroup.local(1 if simulations is False else settings.workers or 1)
    shown = choose_progress(progress)
    description |= {"fwhm": fwhm, "beam": beam, "pixel_window": pixel_window}
    description |= {"unit": unit, "frequency": frequency}
    findings = Findings()
    request = Request(_open_skies(result, other, description, findings), settings, findings)
    first, maps = request.skies[0], [sky for sky in request.skies if isinstance(sky, MapSky)]
    held = request.memory + sum(sky.overhead for sky in maps)
    with ExitStack() as stack:
        workspace = stack.enter_context(
            workspace_beside(first.path, first.nside, settings, held, group)
        )
        parts, simulated = list[ResultSky](), None
        if splits is not False or simulations is not False:
            if other is not None or not isinstance(first, ResultSky):
                raise InputError("`splits` and `simulations` need one result, for its weights")
            folder = stack.enter_context(scratch_beside(first.path, settings))
            replayed = Replayed(first, folder.path, settings, group, held, findings)
            simulated = None if simulations is False else Simulated(replayed, simulations)
            parts = [] if splits is False else replayed.splits(splits, shown)
        for number, sky in enumerate(maps):
            sky.unpack(request.fields, f"given{number}", workspace)
        found = request.measure(workspace, shown, parts, simulated)
    for sky in maps:
        check_unchanged(sky.files)
    for message in found.warnings:
        shown.warn(message)
    return found


def _open_skies(
    first: MapLike, second: MapLike | None, description: Mapping[str, Any], findings: Findings
) -> list[MeasurableSky]:
    if unknown := sorted(description.keys() - (MapDescription.model_fields.keys() - {"file"})):
        known = [*Settings.model_fields, *MapDescription.model_fields]
        advice = suggestion(unknown[0], [key for key in known if key != "file"])
        raise InputError(f"`spectra` has no keyword '{unknown[0]}'; {advice}")
    stated = {key: value for key, value in description.items() if value is not None}
    given = [first] if second is None else [first, second]
    skies = [_open_sky(own, stated, findings) for own in given]
    if stated and not any(isinstance(sky, MapSky) for sky in skies):
        raise InputError(
            f"{skies[0].name}: a result knows its own beam, unit and grid; leave out "
            + ", ".join(f"`{key}`" for key in stated)
        )
    # A map shares its noise with itself.
    return skies[:1] if skies[0].is_same_map(skies[-1]) else skies


def _open_sky(given: Any, stated: Mapping[str, Any], findings: Findings) -> MeasurableSky:
    if isinstance(given, str | os.PathLike):
        path = user_path(given)
        given = Result(path) if is_result(path) or is_study(path) else path
    if isinstance(given, Result):
        return ResultSky(given)
    if isinstance(given, list | tuple) and len(given) == 1:
        (given,) = given
    rows = given if isinstance(given, list | tuple) and given else [given]
    if not isinstance(given, Mapping) and not all(
        isinstance(row, np.ndarray | str | os.PathLike) for row in rows
    ):
        raise InputError(
            "spectra are measured on a result, a map file or a NumPy array, and what was given "
            f"is of the type {type(given).__name__}"
        )
    own = given if isinstance(given, Mapping) else {"file": given}
    own = {key: value for key, value in own.items() if key not in ("name", "depth")}  # a channel's
    if own.keys() & {"fwhm", "beam"}:
        stated = {key: value for key, value in stated.items() if key not in ("fwhm", "beam")}
    return MapSky(validated(MapDescription, {**stated, **own}, None), findings)


def _shared_grid(first: Pixelization, second: Pixelization, pair: str) -> Pixelization:
    if first == second:
        return first
    if not (isinstance(first, Car) and isinstance(second, Car)):
        raise InputError(f"{pair}: differ in nside or CAR grid: {first} and {second}")
    if (
        first.per_turn != second.per_turn
        or abs(first.per_half_turn - second.per_half_turn) > _MOST_SHIFT
    ):
        one, other = (
            f"{21600 / car.per_turn:.7g} x {10800 / car.per_half_turn:.7g}"
            for car in (first, second)
        )
        raise InputError(f"{pair}: are on different CAR grids, of {one} and {other} arcmin pixels")
    rows, columns = (abs(shift - round(shift)) for shift in first.offset(second))
    if max(rows, columns) > _MOST_SHIFT:
        raise InputError(
            f"{pair}: are on different CAR grids, whose pixels are shifted by {rows:.2g} of a row "
            f"and {columns:.2g} of a column"
        )
    if (shared := first.overlap(second)) is None:
        raise InputError(
            f"{pair}: do not overlap: they cover {_place(first)}, and {_place(second)}"
        )
    return shared


def _place(car: Car) -> str:
    north, south = 90 - np.degrees(car.extent)
    west, east = np.degrees(car.longitudes or (0, 0)).round(6) % 360
    along = f"longitudes {west:.5g} to {east:.5g}" if car.longitudes else "all longitudes"
    return f"latitudes {round(south, 6):.5g} to {round(north, 6):.5g} at {along}"


class Request:
    """One or two skies, checked against each other and against the settings."""

    def __init__(
        self, skies: Sequence[MeasurableSky], settings: Settings, findings: Findings | None = None
    ) -> None:
        self.skies, self.settings, self.findings = skies, settings, findings or Findings()
        first, last = skies[0], skies[-1]
        self.nside, self.fields = first.nside, "".join(f for f in first.fields if f in last.fields)
        pair = f"{first.name} and {last.name}"
        if not self.fields:
            raise InputError(f"{pair}: one has only temperature, and the other only polarization")
        if frames_differ(first.frame, last.frame):
            raise InputError(f"{pair}: are in different frames")
        self.grid = _shared_grid(first.pixelization, last.pixelization, pair)
        bins = settings.bins or []
        self.edges = np.array(bins) if len(bins) > 1 else None
        self.width = bins[0] if len(bins) == 1 else None
        if self.edges is not None and (settings.lmin or settings.lmax):
            raise InputError("give either the edges of the bins, or `lmin` and `lmax`")
        if self.width == 0:
            raise InputError("bins: the width must be at least 1")
        lowest = max(skies, key=lambda sky: sky.lowest)
        self.lmin = settings.lmin or max(lowest.lowest, 2)
        if (bins[0] if len(bins) > 1 else self.lmin) < lowest.lowest:
            self.findings.warn(
                "low_bins",
                f"{lowest.name}: its channels lack the sky below l = {lowest.lowest}, so the bins "
                "there are too low",
            )
        self.lmax = self._highest(bins[-1] - 1 if len(bins) > 1 else settings.lmax)
        if self.lmin > self.lmax:
            raise InputError(f"lmin = {self.lmin} is past the last multipole, {self.lmax}")
        self.band_limit = max(sky.band_limit for sky in skies)
        #: For each of the fields whose depth is known.
        self.depths = {
            field: depth
            for field in self.fields
            if (depth := joint_depth([sky.depth("T" if field == "T" else "QU") for sky in skies]))
        }

    def _highest(self, wanted: int | None) -> int:
        floor = _FAINTEST_DEFAULT_BEAM if wanted is None else _FAINTEST_BEAM
        reaches = []
        for sky in self.skies:
            reach = 1 + int(np.cumprod((sky.beam(self.fields)[:, 2:] > floor).all(axis=0)).sum())
            if wanted is not None and wanted > reach:
                cause = "its lmax" if reach == sky.lmax else f"where its beam falls to {floor:g}"
                raise InputError(f"{sky.name}: l = {wanted} is past l = {reach}, {cause}")
            if wanted is not None and wanted > sky.intact_lmax:
                self.findings.warn(
                    "tapered_power",
                    f"{sky.name}: its taper and its lmax take a few percent of the power "
                    f"past l = {sky.intact_lmax}; clean with a higher `lmax` to keep it",
                )
            reaches += [reach, sky.intact_lmax]
        return wanted or min(*reaches, 2 * self.nside)

    def _edges(self, share: float) -> Array:
        if self.edges is not None:
            return self.edges
        default = max(
            _NARROWEST_DEFAULT_BIN, self.lmax // _MOST_DEFAULT_BINS, resolved_width(share)
        )
        return bin_edges(self.lmax, self.width or default, self.lmin)

    @property
    def memory(self) -> int:
        """The bytes of the binned couplings and of their covariance."""
        edges, reach = self._edges(1.0), self.band_limit
        return sum(size(edges, reach, self.fields) for size in (master_bytes, covariance_bytes))

    def measure(
        self,
        workspace: Workspace,
        progress: Progress,
        splits: Sequence[ResultSky] = (),
        simulations: Simulated | None = None,
    ) -> Spectra:
        """With `splits`, it is the mean between them that is measured, and not the sky itself."""
        first, skies = self.skies[0], splits or self.skies
        maps = [(self._on_grid(sky), sky.has_pixel_window) for sky in skies]
        if len(maps) == 1 and first.has_noise:
            maps.append((first.untapered(self.fields, "noise"), first.has_pixel_window))
        with progress.stage("Measuring spectra", len(maps) + 3) as advance:
            coverage = self.coverage([own for own, _ in maps], workspace)
            advance("the weight")
            master, depth = self.master(coverage, workspace), self.depths.get(self.fields[-1])
            estimator, alms = Estimator(master, depth, workspace, is_cmb=first.is_cmb), []
            advance("the coupling of multipoles")
            for k, (own, windowed) in enumerate(maps):
                alms.append(estimator.alm(own, f"sky{k}", windowed))
                advance("the map" if k < len(skies) else "the noise")
            if splits:
                estimate = estimator.of_splits(alms)
            else:
                estimate = (estimator.between if len(skies) > 1 else estimator.of_one)(*alms)
            advance("the covariance")
        words = coverage.in_words(master.weighting, "MASTER")
        words += f". The mean of the cross-spectra between {len(splits)} splits" * bool(splits)
        if simulations:
            own_map = None if splits else alms
            estimate, done = simulations.correct(estimate, estimator, own_map, workspace, progress)
            words += f". {done}"
        for sky in self.skies:
            self.findings.add(*sky.caveats(self.fields, masked=self.settings.mask is not None))
        self.findings.add(*coverage.cautions(master.weighting), *master.cautions)
        origin = Origin(
            "Spectra of " + " x ".join(sky.name for sky in self.skies),
            [sky.unit for sky in self.skies],
            words,
            self.findings.warnings,
            [message for sky in self.skies for message in sky.lost_polarization],
        )
        return Spectra(master, estimate, origin, progress)

    def coverage(self, maps: Sequence[Source], workspace: Workspace) -> Coverage:
        mask, settings = self._mask(workspace), self.settings
        coverage = find_coverage(maps, mask, settings.apodize, workspace, self.grid)
        if not (self.depths and settings.depth_weight):
            return coverage
        ell = np.linspace(self._edges(1.0)[0], self.lmax, 32).astype(int)
        depths = dict.fromkeys(self.fields, (np.ones(12), np.ones(1)))
        for field, depth in self.depths.items():
            # Of any other target the signal is not known, and is taken to be like the noise.
            ratios = noise_over_cmb(depth, field, ell) if self.skies[0].is_cmb else np.ones(1)
            depths[field] = depth.values, ratios
        return by_depth(coverage, depths, self.grid, workspace)

    def _on_grid(self, sky: MeasurableSky) -> Source:
        own = SkyMap(sky.untapered(self.fields), None, sky.pixelization, np.nan)
        return own.on(self.grid, None, average=False)

    def _mask(self, workspace: Workspace) -> Source | None:
        if self.settings.mask is None:
            return None
        opened = open_mask(self.settings.mask, MapOpener(self.findings))
        frames = [frame for sky in self.skies for frame in sky.channel_frames(self.fields)]
        frame = self.skies[0].frame or self.skies[-1].frame
        on_car = isinstance(self.grid, Car)
        mask = mask_on_sky(opened, frames, frame, self.findings, workspace, on_car=on_car)
        return mask_on_grid(mask, self.grid, frame)

    def master(self, coverage: Coverage, workspace: Workspace) -> Master:
        return Master(
            self.grid,
            self._edges(coverage.share),
            coverage.by_field or coverage.weight,
            fields=self.fields,
            lmax=self.band_limit,
            transfer=self.skies[0].transfer(self.fields),
            other_transfer=self.skies[-1].transfer(self.fields),
            workspace=workspace,
        )
