"""Measured bandpowers: their errors, their table, and the fit of r to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError, suggestion
from ..core.progress import Progress
from ..core.streams import Array
from ..io.tables.text import read_numbers
from ..sky.theory import cmb_spectra, highest_multipole, tensor_spectra
from .likelihood import TensorFit, fit_tensor
from .master.estimator import Master, Measurement

_ORDER = ("TT", "EE", "BB", "TE", "TB", "EB")
_REVERSED = ("ET", "BT", "BE")
_PURE_B = "Pure B is noisiest at the lowest l, which count for less within their bin"
_NO_FOREGROUND = Caution(
    "no_foreground_term",
    "r is fitted without a foreground term, so whatever foregrounds are left count as tensor "
    "modes, and neither sigma nor chi^2 need show it; give `foreground` (--foreground)",
)


@dataclass(frozen=True)
class Origin:
    """What some spectra are of, and what their reader should know."""

    title: str
    units: Sequence[str]
    estimator: str
    warnings: Sequence[Caution]
    lost_signal: Sequence[Caution]  # the runs' warnings that bear on r


class Spectra:
    """Binned power spectra. `spectra["BB"]` is the mean C_l of BB, as (bins,) in `unit`.

    Between two maps, "EB" is E of the first with B of the second, and "BE" is the reverse.

    Attributes:
        estimator: How the spectra were estimated, in words.
        warnings: What deserves a look before the spectra are used.
    """

    def __init__(
        self, master: Master, measured: Mapping[str, Measurement], origin: Origin, shown: Progress
    ) -> None:
        self._master, self._origin, self._shown = master, origin, shown
        self._units = list(origin.units)
        self.estimator = origin.estimator
        self._is_cross = "cross" in measured
        self._measured = measured["cross" if self._is_cross else "sky0"]
        self._values = self._measured.values
        self._autos = measured["sky0"], measured["sky1" if self._is_cross else "sky0"]
        self._noise = measured["noise"].values if "noise" in measured else None
        self.warnings = list(origin.warnings)

    def __repr__(self) -> str:
        first, last = self.edges[0], self.edges[-1] - 1
        return f"<Spectra {' '.join(self.names)} in {self.ell.size} bins, l = {first} to {last}>"

    @property
    def names(self) -> list[str]:
        """The spectra that were measured, such as "EE", "BB" and "EB"."""
        return [name for name in _ORDER + _REVERSED * self._is_cross if name in self._values]

    @property
    def edges(self) -> Array:
        """The edges in l, as (bins + 1,). A bin includes its lower edge, and not its upper one."""
        return self._master.edges

    @property
    def ell(self) -> Array:
        """The multipole at the centre of each bin, as (bins,)."""
        return self._master.ell

    @property
    def sky_fraction(self) -> float:
        """The effective share of the sky, <W^2>^2 / <W^4> for the weight W of the pixels."""
        return self._master.weighting.sky_fraction

    @property
    def unit(self) -> str:
        """The unit of the spectra, such as "uK_CMB^2"."""
        units = [f"({unit})" if {*unit} & {*"/ ^"} else unit for unit in self._units]
        return f"{units[0]}^2" if len({*units}) == 1 else " ".join(units)

    def __getitem__(self, name: str) -> Array:
        return self._values[self._known(name)]

    def noise(self, name: str) -> Array | None:
        """A spectrum of the result's noise map as (bins,) in `unit`, or None without such a map.

        It is not subtracted from the map's own.

        Args:
            name: One of `names`.
        """
        return self._noise[self._known(name)] if self._noise else None

    def sigma(self, name: str) -> Array:
        """A rough error as (bins,) in `unit`, from each bin's number of modes and their power.

        Args:
            name: One of `names`.
        """
        first, second = (
            auto.levels[2 * field]
            for auto, field in zip(self._autos, self._known(name), strict=True)
        )
        shared, master = self._measured.levels.get(name, self[name]), self._master
        variance = (first * second + shared**2) / master.modes_of(name) * master.scatter.inflation
        return np.asarray(np.sqrt(variance + self._measured.leak_variance * (name == "BB")))

    def expected(self, name: str, theory: Array) -> Array:
        """The mean bandpowers, as (bins,), of skies that have a given spectrum.

        Args:
            name: One of `names`.
            theory: That spectrum's C_l in `unit`, without a beam, from l = 0 to the last bin's end
                or further.
        """
        if np.ndim(theory) != 1 or len(theory) < self.edges[-1]:
            raise InputError(f"the theory must be a C_l from l = 0 to {self.edges[-1] - 1} or more")
        if not np.isfinite(theory[2:]).all():
            raise InputError("the theory must be finite from l = 2 on")
        return self._master.expected({self._known(name): np.asarray(theory)})[name]

    def table(self) -> str:
        """Text that `numpy.loadtxt` reads. The last comment names the columns."""
        columns = {name: self[name] for name in self.names}
        columns |= {f"sigma_{name}": self.sigma(name) for name in self.names}
        if self._noise:
            columns |= {f"noise_{name}": self._noise[name] for name in self.names}
        notes = [
            self._origin.title,
            self.estimator,
            f"The mean C_l from l_min to l_max, in {self.unit}, without beam and pixel window",
            *[_PURE_B] * self._master.weighting.has_pure_b,
            *(f"warning: {message}" for message in self.warnings),
        ]
        lines = ["# " + " ".join(note.split()) for note in notes]
        lines.append("# l_min l_max      l" + "".join(f"{name:>14}" for name in columns))
        for b, row in enumerate(np.transpose([*columns.values()])):
            place = f"{self.edges[b]:7d} {self.edges[b + 1] - 1:5d} {self.ell[b]:6.1f}"
            lines.append(place + "".join(f"{value:14.6e}" for value in row))
        return "\n".join(lines) + "\n"

    def fit_r(
        self,
        *,
        noise: "Spectra | Array | float | None" = None,
        foreground: "Spectra | Array | None" = None,
        lensing: float = 1.0,
    ) -> TensorFit:
        """Fit BB with r x tensor modes + `lensing` x lensing + noise + A x `foreground`.

        Args:
            noise: The noise's BB in uK_CMB^2, as (bins,) or one number, or the `Spectra` of a noise
                map that went through the same weights. By default it is the result's own, and
                none between two results.
            foreground: The same for a template of the foregrounds that are left.
            lensing: The share of the lensing BB that is in the maps.

        Returns:
            The fit, with `r` and `sigma_r`, and A as `amplitude`.
        """
        measured = self["BB"]
        if {*self._units} != {"uK_CMB"}:
            raise InputError(f"r is fitted to maps in uK_CMB, and these spectra are in {self.unit}")
        if not 0 <= lensing < np.inf:
            raise InputError("the share of lensing must be 0 or more")
        if noise is None and not self._is_cross and not self._noise:
            raise InputError(
                "the noise would be taken for r: give `noise` (--noise), run with `splits`, or fit "
                "the spectra between two results with independent noise"
            )
        if (
            noise is None
            and self._is_cross
            and np.allclose(self._autos[0].values["BB"], measured, 1e-3, 0)
        ):
            raise InputError("the two maps are copies of one, so their noise would be taken for r")
        # A spectrum of one noise map scatters too.
        drawn = isinstance(noise, Spectra) or noise is None
        given = self.noise("BB") if noise is None else noise
        bias = self._bb_of(0.0 if given is None else given, "noise")
        top = max(self.edges[-1] - 1, min(self._master.layout.lmax, highest_multipole()))
        fit = fit_tensor(
            measured,
            self.expected("BB", tensor_spectra(top)["BB"]),
            lensing * self.expected("BB", cmb_spectra(top)["BB"]) + bias,
            None if foreground is None else self._bb_of(foreground, "foreground"),
            variance=self._variance_of_bb(bias * drawn),
        )
        cautions = [_NO_FOREGROUND] * (foreground is None)
        cautions += [
            Caution("lost_signal", f"{message}. Lost signal lowers r")
            for message in self._origin.lost_signal
        ]
        for message in cautions:
            self._shown.warn(message)
        return replace(fit, warnings=tuple(cautions))

    def _variance_of_bb(self, drawn_noise: Array) -> Callable[[Array], Array]:
        """As a function of the model. Leaked E, and noise that two results do not share, add."""
        first, second = (np.maximum(auto.values["BB"] - self["BB"], 0) for auto in self._autos)
        modes = self._master.modes_of("BB")

        def variance(model: Array) -> Array:
            both = model + self._measured.leak
            of_maps = (both + first) * (both + second) + both**2
            return np.asarray((of_maps + 2 * drawn_noise**2) / modes + self._measured.leak_variance)

        return variance

    def _bb_of(self, given: "Spectra | Array | float", what: str) -> Array:
        if isinstance(given, Spectra):
            if not np.array_equal(given.edges, self.edges) or given.unit != self.unit:
                raise InputError(f"the spectra of the {what} have other bins, or another unit")
            return given["BB"]
        if np.shape(given) not in ((), self.ell.shape):
            raise InputError(f"the {what} needs one value for each of the {self.ell.size} bins")
        return np.full(self.ell.shape, given, float)

    def _known(self, name: str) -> str:
        if name not in self._values:
            raise InputError(f"there is no spectrum '{name}'; {suggestion(name, self.names)}")
        return name


def read_template(path: Path, spectra: Spectra) -> Array:
    """BB in the bins of `spectra`, from a table of l and C_l that is interpolated linearly."""
    columns = read_numbers(path).values
    if len(columns) != 2 or (np.diff(columns[0]) <= 0).any():
        raise InputError(f"{path}: must have two columns, l in rising order and C_l")
    first, last = spectra.edges[0], spectra.edges[-1] - 1
    if columns[0, 0] > first or columns[0, -1] < last:
        raise InputError(f"{path}: does not cover the bins, from l = {first} to {last}")
    reach = max(2 * last + 64, min(int(columns[0, -1]) + 1, 1 << 16))
    return spectra.expected("BB", np.interp(np.arange(reach), *columns))
