"""Measured bandpowers: their errors, their table, and the fit of r to them."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..core.cautions import Caution
from ..core.errors import InputError, suggestion
from ..core.progress import Progress
from ..core.streams import Array
from ..io.tables.text import read_numbers
from ..sky.theory import cmb_spectra, highest_multipole, tensor_spectra
from .estimate import Estimate
from .likelihood import TensorFit, fit_tensor
from .master.estimator import Master
from .sacc_file import write_sacc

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

    def __init__(self, master: Master, estimate: Estimate, origin: Origin, shown: Progress) -> None:
        self._master, self._estimate, self._origin, self._shown = master, estimate, origin, shown
        self._units, self._values, self._noise = list(origin.units), estimate.values, estimate.noise
        self.estimator = origin.estimator
        self.warnings = list(origin.warnings)

    def __repr__(self) -> str:
        first, last = self.edges[0], self.edges[-1] - 1
        return f"<Spectra {' '.join(self.names)} in {self.ell.size} bins, l = {first} to {last}>"

    @property
    def names(self) -> list[str]:
        """The spectra that were measured, such as "EE", "BB" and "EB"."""
        return [*self._values]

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

        It is not subtracted from the map's own. Spectra of splits or with simulations have none.

        Args:
            name: One of `names`.
        """
        return self._noise[self._known(name)] if self._noise else None

    def sigma(self, name: str) -> Array:
        """The error as (bins,) in `unit`, which is the root of the diagonal of `covariance`.

        Args:
            name: One of `names`.
        """
        return np.asarray(np.sqrt(self._estimate.variances[self._known(name)]))

    def covariance(self, names: str | Sequence[str] | None = None) -> Array:
        """The covariance between bins and spectra, as a square matrix in `unit` squared.

        Args:
            names: One or more of `names`, by default all. The rows are the bins of each in turn.
        """
        wanted = [names] if isinstance(names, str) else names or self.names
        return self._estimate.covariance([*map(self._known, wanted)])

    def windows(self, name: str, source: str | None = None) -> Array:
        """The matrix, of shape (bins, multipoles from 0), that takes C_l to the mean bandpowers.

        Args:
            name: One of `names`.
            source: The spectrum whose C_l it takes, by default `name`. That of "BB" from "EE" is
                what the subtraction of leaked E leaves.
        """
        source = self._known(source or name)
        return np.asarray(
            sum(self._estimate.windows(self._known(name), s) for s in {source, source[::-1]})
        )

    def modes(self, name: str) -> Array:
        """Roughly, the number of independent modes that the weighted sky leaves, as (bins,).

        Args:
            name: One of `names`.
        """
        return self._master.modes_of(self._known(name))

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
        windows = self.windows(name)[:, 2 : len(theory)]
        return np.asarray(windows @ theory[2 : 2 + windows.shape[1]])

    def table(self) -> str:
        """Text that `numpy.loadtxt` reads. The last comment names the columns."""
        columns = {name: self[name] for name in self.names}
        columns |= {f"sigma_{name}": self.sigma(name) for name in self.names}
        if self._noise:
            columns |= {f"noise_{name}": self._noise[name] for name in self.names}
        columns |= self._estimate.corrections
        notes = [
            self._origin.title,
            self.estimator,
            f"The mean C_l from l_min to l_max, in {self.unit}, without beam and pixel window",
            *[_PURE_B] * self._master.weighting.has_pure_b,
            *(f"warning: {message}" for message in self.warnings),
        ]
        lines = ["# " + " ".join(note.split()) for note in notes]
        lines.append("# l_min l_max      l" + "".join(f" {name:>13}" for name in columns))
        for b, row in enumerate(np.transpose([*columns.values()])):
            place = f"{self.edges[b]:7d} {self.edges[b + 1] - 1:5d} {self.ell[b]:6.1f}"
            lines.append(place + "".join(f"{value:14.6e}" for value in row))
        return "\n".join(lines) + "\n"

    def covariance_table(self) -> str:
        """`covariance()` as text that `numpy.loadtxt` reads."""
        rows = (" ".join(f"{value:.8e}" for value in row) for row in self.covariance())
        order = f"the {self.ell.size} bins of each of {', '.join(self.names)} in turn"
        return "\n".join([f"# The covariance of {order}, in ({self.unit})^2", *rows, ""])

    def to_sacc(self, path: str | os.PathLike[str]) -> Path:
        """Write the spectra with their windows and covariance. It needs the extra `sacc`.

        Args:
            path: The SACC file, in FITS format. It may replace an earlier one, and no other file.
        """
        windows = {name: self.windows(name) for name in self.names}
        about: dict[str, str | float] = {
            "estimator": self.estimator,
            "noise_removed": self._estimate.is_noise_free,
        }
        return write_sacc(
            path,
            self.ell,
            self._values,
            windows,
            self.covariance(),
            units=self._units,
            metadata=about,
        )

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
                none between two results, between splits or after simulations of it.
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
        if noise is None and not (self._estimate.is_noise_free or self._noise):
            raise InputError(
                "the two maps are copies of one, so their noise would be taken for r"
                if len(self._units) > 1
                else "the noise would be taken for r: give `noise` (--noise), run with `splits`, "
                "or fit the spectra between two results with independent noise"
            )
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
        """As a function of the model: the covariance's own, with the model in place of the data."""
        modes = self._master.modes_of("BB")
        level = self.sigma("BB") * np.sqrt(modes / 2)
        rest = np.maximum(level - self._estimate.smoothed["BB"], -level / 2)
        return lambda model: 2 * ((model + rest) ** 2 + drawn_noise**2) / modes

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
