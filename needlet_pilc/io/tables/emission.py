"""A component's spectrum, from a table of its brightness against frequency."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.streams import Array
from ...ilc.passband import Passband, cmb_in_rj, jansky_in_rj
from ..units import EXAMPLES, GHZ_PER, Unit, parse_unit, stated_unit
from .bandpasses import frequency_axis
from .curves import Curve, finite, other_columns, read_table

# Measured bandpasses have faint wings far beyond the band, which a table need not cover.
_UNCOVERED_SHARE = 1e-4
_IN_RJ: dict[str, Callable[[Array], Array]] = {
    "rj": np.ones_like,
    "cmb": cmb_in_rj,
    "flux": jansky_in_rj,
}


@dataclass(frozen=True, eq=False)
class Emission:
    """Values in `unit` at rising frequencies."""

    ghz: Array
    values: Array
    unit: Unit

    def brightness(self, ghz: Array) -> Array:
        """In uK_RJ. Between rows it is a power law, or straight if any value is not positive."""
        if (self.values > 0).all():
            found = np.exp(np.interp(np.log(ghz), np.log(self.ghz), np.log(self.values)))
        else:
            found = np.interp(ghz, self.ghz, self.values)
        per_unit = 1e6 * self.unit.factor * _IN_RJ[self.unit.kind](ghz)
        return np.asarray(found * per_unit * self._covers(ghz))

    def response(self, band: Passband) -> float:
        """The signal in uK_CMB. The table's own rows are sampled too, so no line is missed."""
        shares = np.abs(band.shares) / np.abs(band.shares).sum()
        if shares[~self._covers(band.ghz)].sum() > _UNCOVERED_SHARE:
            wings = [_UNCOVERED_SHARE / 2, 1 - _UNCOVERED_SHARE / 2]
            edges = dict.fromkeys(band.ghz[np.searchsorted(np.cumsum(shares), wings)])
            raise InputError(
                f"the table runs from {self.ghz[0]:g} to {self.ghz[-1]:g} GHz, and does not cover "
                f"{' to '.join(f'{edge:g}' for edge in edges)} GHz"
            )
        return band.refined(self.ghz).in_cmb_units(self.brightness)

    def _covers(self, ghz: Array) -> Array:
        return np.asarray((ghz > self.ghz[0] * (1 - 1e-6)) & (ghz < self.ghz[-1] * (1 + 1e-6)))


def read_emission(curve: Curve, unit: str | None, frequency_unit: str | None) -> Emission:
    """Each unit is the one that is given, or else the one in its column's heading."""
    table = read_table(curve)
    if min(table.values.shape) < 2:
        raise InputError(f"{curve}: a spectrum needs two rows or more of frequency and brightness")
    axis = frequency_axis(curve, table)
    column, *others = other_columns(curve, table, axis)
    if others:
        raise InputError(
            f"{curve}: the columns {', '.join(map(table.label, [column, *others]))} could each be "
            'the spectrum; choose with {file = "...", column = ...}'
        )
    heading = " ".join(table.headings(column))
    if re.search(r"(?i)(?<![a-z])(?:log|ln|lg|db)", " ".join([heading, *table.headings(axis)])):
        raise InputError(f"{curve}: holds logarithms, where the values themselves are needed")
    headed = stated_unit(GHZ_PER, *table.headings(axis))
    along = frequency_unit or headed or stated_unit(GHZ_PER, table.preamble)
    if along is None:
        raise InputError(
            f"{curve}: does not say the unit of its frequencies; give `frequency_unit`"
        )
    said = _unit_in(*table.headings(column))
    own = parse_unit(unit) if unit else said
    if own is None or own.kind == "bare":
        lack = "whether its kelvins are CMB or RJ" if own else "the unit of its values"
        raise InputError(f"{curve}: does not say {lack}; give `unit` as {EXAMPLES}")
    if said and not said.agrees_with(own):
        raise InputError(f"{curve}: says that it is in {said.name}, and `unit` is {unit}")
    if headed not in (None, along):
        raise InputError(f"{curve}: says that it is in {headed}, and `frequency_unit` is {along}")
    frequency, values = finite(curve, table.values[[axis, column]][:, table.values[axis].argsort()])
    if frequency[0] <= 0 or not np.diff(frequency).all():
        raise InputError(f"{curve}: the frequencies must be positive, and none may repeat")
    return Emission(frequency * GHZ_PER[along], values, own)


def _unit_in(unit: str = "", name: str = "") -> Unit | None:
    """That in a heading's brackets, or else that with which a name such as `dust_uK_RJ` ends."""
    texts = [unit] if unit else [name[at.end() :] for at in re.finditer(r"^|[\s_]", name)]
    return next(filter(None, map(parse_unit, texts)), None)
