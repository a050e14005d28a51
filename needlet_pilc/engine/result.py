"""A result, read from its file as its parts are asked for."""

import os
import shutil
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError
from ..core.streams import Array, Computed
from ..domains.local import interpolated
from ..ilc.methods import METHODS, hermitian
from ..io import datasets
from ..io.files import check_output, replacing, same_file, user_path, writing
from ..io.maps.wcs import astropy_wcs, wcs_cards
from ..io.results import ResultFile, check_no_study
from ..sphere.cells import CellGrid
from ..sphere.grids import healpix_grid
from ..sphere.pixelization import Car
from ..sphere.resample import SkyMap
from .fits_copy import FITS_SUFFIXES, write_fits_copy
from .runtime.private import PrivateFolder

_DEFAULT_WEIGHT_NSIDE = 64


class Result:
    """A cleaned map, with the weights that made it and a record of the run.

    `clean` and `apply` return one, and `Result(path)` opens one that was saved. Each part is read
    from the file when it is asked for, so opening even a large result takes little memory.

    Args:
        path: The HDF5 file of a result.
        inputs: Files that `save` must never replace, beside those that the run names.

    Attributes:
        path: The file that holds the result. It is a temporary one unless `is_saved` is true.
    """

    def __init__(self, path: str | os.PathLike[str], *, inputs: Sequence[Path] = ()) -> None:
        self.path, self._inputs = user_path(path), inputs
        # Copies and layers share this reference, and an unsaved file lasts until the last is gone.
        self._private = PrivateFolder.holding(self.path)
        self._file = ResultFile(self.path)
        self._labels, self._pixelization = self._file.attributes("map"), self._file.pixelization

    def __repr__(self) -> str:
        if self.is_saved:
            return f"Result({str(self.path)!r})"
        return (
            f"<unsaved Result: {', '.join(self.components)} in {self.unit}, {self._pixelization}>"
        )

    def _repr_html_(self) -> str:
        """A summary for notebooks."""
        run, names = self.run, self.channels()
        rows = [
            ("result", self.path if self.is_saved else "unsaved; keep it with save(path)"),
            ("method", f"{' and '.join(run['method'])}, in the {run['domain']} domain"),
            ("map", f"{', '.join(self.components)} in {self.unit}, at {self._pixelization}"),
            ("beam", "see beam()" if self.fwhm is None else f"{self.fwhm:g} arcmin"),
            ("lmax", run["lmax"]),
            (f"{len(names)} channels", ", ".join(names)),
            ("time", f"{sum(stage['seconds'] for stage in self.stages):.1f} s"),
            *(("warning", message) for message in self.warnings),
        ]
        cells = (
            f'<tr><th>{key}</th><td style="text-align: left">{escape(str(value))}</td></tr>'
            for key, value in rows
        )
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'

    @property
    def is_saved(self) -> bool:
        """Whether `path` outlasts this object. It does not if the run had no `output`."""
        return self._private is None

    @property
    def name(self) -> str:
        """What messages call this result: its path, or "the unsaved result"."""
        return str(self.path) if self.is_saved else "the unsaved result"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a copy of the result that lasts, and return its path.

        The copy appears whole or not at all. It replaces an existing file, unless that is one of
        the run's inputs. This object goes on reading its own file.

        Args:
            path: Where to write. A name that ends in .fits gets the maps alone, as the run's `fits`
                key writes them. One that ends in .h5 gets the whole result, which `Result` opens.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a result is saved to a path, and not to a {type(path).__name__}")
        target = user_path(path)
        suffix = target.suffix.lower()
        inputs = [*self._inputs, *self._named_inputs()]
        check_output(target, inputs)
        if suffix not in ("", ".h5", ".hdf5", ".hdf", *FITS_SUFFIXES):
            raise InputError(f"{target}: a result is saved as .h5, or its maps as .fits")
        as_fits = suffix in FITS_SUFFIXES
        if not as_fits and self.is_saved and same_file(target, self.path):
            with self._file.open():  # which fails if another run has replaced it
                return target
        check_output(target, [self.path])
        check_no_study(target)
        with replacing([target]) as (draft,):
            if as_fits:
                write_fits_copy(self._file.layer(0), draft)
            else:
                with writing(target):
                    shutil.copyfile(self.path, draft)
            with self._file.open():  # the same check, now that all of it has been read
                return target

    @cached_property
    def run(self) -> dict[str, Any]:
        """The settings of the run, by the keys of a run file, with the defaults filled in."""
        return dict(self._file.json("/run"))

    @property
    def nside(self) -> int | None:
        """The HEALPix nside of the map, or None if the map is on a CAR grid."""
        return self._labels.get("NSIDE")

    @property
    def wcs(self) -> Any:
        """The astropy WCS that places a CAR `map` on the sky, or None for a HEALPix map."""
        car = self._pixelization
        return astropy_wcs(wcs_cards(car, self.run.get("frame"))) if isinstance(car, Car) else None

    @property
    def unit(self) -> str:
        """The unit of the map. It is "uK_CMB" unless the run had another `target`."""
        return str(self._labels["UNITS"])

    @property
    def fwhm(self) -> float | None:
        """The FWHM of the map's beam in arcmin, or None if that is not a known Gaussian."""
        return self._labels.get("FWHM")

    @property
    def components(self) -> list[str]:
        """The names of the rows of `map`: ["Q", "U"], ["T"] or ["T", "Q", "U"]."""
        return str(self._labels["COLUMNS"]).split()

    @property
    def warnings(self) -> list[Caution]:
        """The warnings that the run gave, as strings that each have a `code`.

        Read them before you trust the map.
        """
        return self._file.warnings

    @property
    def stages(self) -> list[dict[str, Any]]:
        """The stages of the run, each with its `name`, its `seconds` and its `peak_memory`.

        The memory is the most bytes that the process had held by the end of the stage.
        """
        return list(self._file.json("/stages"))

    @property
    def versions(self) -> dict[str, str]:
        """The versions of needlet-pilc and of the libraries that made the result, by name."""
        return dict(self._file.json("/versions"))

    @cached_property
    def map(self) -> Array:
        """The whole cleaned map in `unit`, which is UNSEEN (-1.6375e30) where there are no data.

        A HEALPix map has the shape (components, pixels), in RING order. A CAR map has the shape
        (components, rows, columns). A partial sky is still multiplied by its `taper`. The array
        is kept in memory once it is read; `read` gives a part of a map that is too large for that.
        """
        return self._as_image(self.read())

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Read the pixels from `start` up to `stop`, as an array of (components, pixels).

        Pixels are counted ring by ring from the north, on a CAR grid too.

        Args:
            start: The first pixel.
            stop: The pixel after the last. By default the map is read to its end.
        """
        return self._file.array("/map", np.s_[:, start:stop])

    @property
    def noise(self) -> Array | None:
        """A map of the noise in `map`, with the same shape, or None if the run had none.

        It is the half-difference of the channels' `splits`, or their `noise` maps, put through
        the same weights as the data.
        """
        return self._optional_map("noise")

    def taper(self, field: str | None = None) -> Array | None:
        """The map, from 0 to 1, by which the edge of a partial sky was faded out, or None.

        `map` is still multiplied by it. `spectra` divides it out when it is given the result.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._optional_map(datasets.beside("taper", second=self._is_second(field)))

    def channel_count(self, field: str | None = None) -> Array | None:
        """A map of how many channels each pixel was cleaned with, or None if all had the same.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._optional_map(datasets.beside("channel_count", second=self._is_second(field)))

    def layers(self, field: str | None = None) -> list["Result"]:
        """The parts of a run with `footprints = "each"`, one for each set of channels.

        Each is a `Result` with the same maps as this one, and with its own channels, weights and
        fit. The first is the topmost, which is used wherever it has data. Any other run has one.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        views = [copy(self) for _ in range(self._file.layer(0).layers(self._field(field)))]
        for number, view in enumerate(views):
            view._file = self._file.layer(number)
        return views

    def channels(self, field: str | None = None) -> list[str]:
        """The names of the channels, in the order of their weights.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return list(self._names(field)["channels"])

    def templates(self, field: str | None = None) -> list[str]:
        """The names of the templates in the order of their `alphas`. An ILC has none.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        names = self._names(field)
        return list(names["inputs"][1:]) if METHODS[names["method"]].templates else []

    def beam(self, field: str | None = None) -> Array:
        """The beam B_l of the map from l = 0 to lmax, without the pixel window.

        It has one row for T, or two for E and B. It is 1 everywhere if the run stated no beam.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._recipe("beam", field)

    def windows(self, field: str | None = None) -> Array:
        """The window in l of each needlet band, as an array of (bands, lmax + 1).

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        self._need_domain("needlet", "windows")
        return self._recipe("windows", field)

    def edges(self, field: str | None = None) -> Array:
        """The edges in l of the harmonic domain's bins. A bin includes its lower edge.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        self._need_domain("harmonic", "bins")
        return self._recipe("edges", field)

    def weights(self, band: int | None = None, field: str | None = None) -> Array:
        """The complex weight of each channel, with the channels on the last axis.

        A first axis runs over the regions, the harmonic bins, or the cells of a needlet band, if
        the run has any. Methods that weight Q and U, or E and B, separately have an axis of two
        before the channels.

        Args:
            band: The number of a needlet band, counted from 0. Other domains take none.
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._file.array(self._dataset("weights", band, field))

    def alphas(self, band: int | None = None, field: str | None = None) -> Array:
        """How much of each template was subtracted, in an array that is laid out like `weights`.

        Args:
            band: The number of a needlet band, counted from 0. Other domains take none.
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        if not self.templates(field):
            raise InputError(f"{self.name}: only template fitting has alphas")
        return self._file.array(self._dataset("alphas", band, field))

    def weight_maps(
        self, band: int | None = None, nside: int | None = None, field: str | None = None
    ) -> Array:
        """The weights of a needlet `band`, or of the pixel domain, as complex HEALPix maps.

        The shape is (channels, pixels) in RING order, after an axis of two for methods with two
        sets of weights.

        Args:
            band: The number of a needlet band, counted from 0. Other domains take none.
            nside: The HEALPix resolution of the maps. By default it is the result's, up to 64.
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        if self.run["domain"] == "harmonic":
            raise InputError(
                f"{self.name}: harmonic weights are the same everywhere; see `weights`"
            )
        name = self._dataset("weights", band, field)
        grid = healpix_grid(nside or min(self._pixelization.nside, _DEFAULT_WEIGHT_NSIDE))
        if (blended := name.replace("regions", "blended")) in self._file:
            name = blended
        if name.endswith("global"):
            return np.repeat(self._file.array(name)[..., None], grid.pixels, axis=-1)
        if name.endswith("regions"):
            regions = Computed(
                1,
                self._pixelization.size,
                lambda *span: self._file.layer(0).array(datasets.REGIONS, slice(*span)),
            )
            labels = SkyMap(regions, None, self._pixelization, np.nan).on_grid(grid, None).read()[0]
            by_pixel: Array = self._file.array(name)[np.searchsorted(self.labels, labels)]
            return np.moveaxis(by_pixel, 0, -1)
        cells = CellGrid(self._file.attributes(name)["cell_rows"])
        maps = np.empty((*self._file.shape(name)[1:], grid.pixels), np.complex64)
        for index in np.ndindex(maps.shape[:-1]):
            maps[index] = interpolated(self._file.array(name, (slice(None), *index)), cells, grid)
        return maps

    def polar_weight_maps(
        self, band: int | None = None, nside: int | None = None, field: str | None = None
    ) -> tuple[Array, Array]:
        """`weight_maps` as two arrays: the modulus |w|, and the angle in degrees.

        The angle is that by which the weight turns the polarization: w = |w| exp(2i angle).

        Args:
            band: The number of a needlet band, counted from 0. Other domains take none.
            nside: The HEALPix resolution of the maps. By default it is the result's, up to 64.
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        maps = self.weight_maps(band, nside, field)
        return np.abs(maps), np.degrees(np.angle(maps)) / 2

    @property
    def labels(self) -> Array:
        """The labels of the pixel domain's regions, in the order of their weights.

        If there is one more set of weights than of labels, it is for the pixels without a label.
        """
        labels = self._optional(f"/{datasets.LABELS}")
        return np.empty(0, np.int64) if labels is None else labels.astype(np.int64)

    def covariance(self, group: int = 0, field: str | None = None) -> tuple[Array, Array]:
        """The covariances C+ and C- between the inputs, in the region, bin or band `group`.

        They are the real and imaginary parts of the covariance of Q + iU, averaged over the sky
        that informed the weights. If the run whitened its maps, they are of the whitened maps.
        For temperature, C+ is the covariance about the mean and C- is zero. Each has the shape
        (inputs, inputs), and is in uK_CMB^2 unless it is whitened.

        Args:
            group: The number of the region, bin or band, counted from 0.
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        moments = self._fit("moments", field, group)[None]
        of_moments = METHODS["ilc"].covariance if self._field(field) == "T" else hermitian
        matrix = of_moments(moments)[0, 0]
        return matrix.real, matrix.imag

    def modes(self, field: str | None = None) -> Array:
        """For each region, bin or band, the number of independent modes behind its weights.

        The fewer there are, the more signal the weights cancel by chance: see `expected_loss`.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._fit("modes", field)

    def expected_loss(self, field: str | None = None) -> Array:
        """For each region, bin or band, the share of the signal's amplitude that is lost.

        Weights that are fitted to the data cancel a little of the signal, through its chance
        correlations with foregrounds and noise. For adaptive weights on Q and U, the share is
        that of B, which loses more than E.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._fit("loss", field)

    def directions(self, field: str | None = None) -> Array | None:
        """For each band, how many combinations of the adaptive weights vary over the sky.

        It is None unless the run was adaptive.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        return self._optional(datasets.fit(self._field(field), "directions"))

    def locality(self, field: str | None = None) -> Array | None:
        """For each band, the smallest scale over which the adaptive weights were fitted.

        The scale is the sigma of a Gaussian window in degrees, and is 180 for a band that has the
        same weights everywhere. It is None unless the run was adaptive.

        Args:
            field: "QU" or "T". By default it is polarization, if the run cleaned that.
        """
        sigma = self._optional(datasets.fit(self._field(field), "sigma"))
        return None if sigma is None else np.degrees(sigma)

    def _named_inputs(self) -> list[Path]:
        read = {k: v for k, v in self.run.items() if k not in ("output", "fits", "scratch")}
        return [*_paths_in([read, self._file.attributes("/").get("weights_from")])]

    def _field(self, field: str | None) -> str:
        present = self._file.names(datasets.RECIPE)
        chosen = field.upper() if field else "QU" if "QU" in present else "T"
        if chosen not in ("T", "QU") or chosen not in present:
            raise InputError(
                f"{self.name}: has no field '{field}'; its map is of {''.join(self.components)}"
            )
        return chosen

    def _is_second(self, field: str | None) -> bool:
        return self._field(field) == "T" and len(self.components) > 1

    def _names(self, field: str | None) -> Any:
        return self._file.recipe_names(self._field(field))

    def _recipe(self, name: str, field: str | None) -> Array:
        return self._file.array(datasets.recipe(self._field(field), name))

    def _optional(self, name: str) -> Array | None:
        return self._file.array(name) if name in self._file else None

    def _optional_map(self, name: str) -> Array | None:
        values = self._optional(f"/{name}")
        return None if values is None else self._as_image(values)

    def _as_image(self, values: Array) -> Array:
        car = self._pixelization
        return np.ascontiguousarray(car.image(values)) if isinstance(car, Car) else values

    def _fit(self, name: str, field: str | None, group: int | None = None) -> Array:
        dataset = datasets.fit(self._field(field), name)
        if dataset not in self._file:
            raise InputError(f"{self.name}: nothing was fitted: it used another result's weights")
        count = self._file.shape(dataset)[0]
        if group is not None and not -count <= group < count:
            raise InputError(f"{self.name}: give a region, bin or band from 0 to {count - 1}")
        return self._file.array(dataset, () if group is None else group)

    def _need_domain(self, domain: str, what: str) -> None:
        if self.run["domain"] != domain:
            raise InputError(f"{self.name}: the {self.run['domain']} domain has no {what}")

    def _dataset(self, root: str, band: int | None, field: str | None) -> str:
        path = partial(datasets.weights, second=self._is_second(field), alphas=root == "alphas")
        if band is not None:
            self._need_domain("needlet", "bands")
        if self.run["domain"] != "needlet":
            return next(filter(self._file.__contains__, map(path, ("global", "regions", "bins"))))
        count = len(self.windows(field))
        if band is None or not -count <= band < count:
            raise InputError(f"{self.name}: give a band from 0 to {count - 1}")
        return path(f"band_{band % count}")


ResultOrPath = Result | str | os.PathLike[str]


def as_result(given: ResultOrPath) -> Result:
    if not isinstance(given, Result | str | os.PathLike):
        raise InputError(
            "a result or the path of one is needed, and what was given is of the type "
            + type(given).__name__
        )
    return given if isinstance(given, Result) else Result(given)


def _paths_in(stored: Any) -> Iterator[Path]:
    """A stored run holds its paths as absolute ones."""
    if isinstance(stored, str) and stored.startswith(os.sep):
        yield Path(stored)
    elif isinstance(stored, list | dict):
        for item in stored.values() if isinstance(stored, dict) else stored:
            yield from _paths_in(item)
