"""Beams, from tables of B_l or of a radial profile."""

import re

import numpy as np

from ...core.errors import Findings, InputError
from ...core.limits import MAX_LMAX
from ...core.streams import Array
from ...sphere.beams import profile_transform
from ..units import ARCMIN_PER, stated_unit
from .curves import (
    Curve,
    at_every_multipole,
    finite,
    multipole_axis,
    multipole_column,
    other_columns,
    read_table,
)
from .text import NumberTable

_FIELDS = {
    "t|tt|i|int|temp|temperature|intensity": "T",
    "e|ee|gradient|grad|p|pol|polari[sz]ation": "E",
    "b|bb|curl": "B",
}
_ANGLE = r"theta|\u03b8|radi(?:us|al)|(?<!solid.)angle|offset|separation"
_HARMONIC = r"multipole|window|trans(?:fer|form)|tform|(?<![a-z])(?:ell|b?_?l)(?![a-z])"
_SQUARED = r"(?:\^|\*\*|^b_?(?:l|ell))2$|squared?$|_sqr?$"
# Some mean B_l by these, and others its square.
_MAYBE_SQUARED = r"w_?(?:l|ell)|tt|ee|bb|beam_?2"
_SQUARE_IN_TITLE = r"b_?(?:l|ell)\)?(?:\^|\*\*)2"
_NAME_THE_AXIS = "head it `l`, or `theta_arcmin` or `theta_deg` if this is a radial profile"


def read_beam(curve: Curve, findings: Findings) -> Array:
    """B_l for T, E and B, with shape (3, multipoles). One column serves for all three."""
    table = read_table(curve)
    if (angles := _angle_axis(curve, table)) is not None:
        return _from_profile(curve, table, angles, findings)
    axis = multipole_axis(table)
    if axis is not None and multipole_column(table.names) is None and (table.values[0] % 1).any():
        doubt = f"{curve}: the first column is not of whole numbers"
        if np.median(np.abs(np.diff(table.values[0]))) < 1:
            raise InputError(f"{doubt}; {_NAME_THE_AXIS}")
        findings.warn("beam_axis", f"{doubt}, and is taken for multipoles; {_NAME_THE_AXIS}")
    columns = other_columns(curve, table, axis)
    chosen = _by_name(table, columns) or _by_position(curve, table, columns)
    beam = at_every_multipole(curve, table, chosen)
    labels = [table.label(index).lower() for index in chosen]
    for function, label in zip(beam, labels, strict=True):
        if re.search(_SQUARED, label):
            function[:] = np.sqrt(np.maximum(function, 0))
    titled = (
        not table.names and len(columns) == 1 and re.search(_SQUARE_IN_TITLE, _titles(curve, table))
    )
    if titled or re.fullmatch(_MAYBE_SQUARED, labels[0]):
        findings.warn(
            "beam_squared",
            f"{curve}: may hold the square of the beam, and is taken for B_l; head its column "
            "`B_l` or `B_l^2`",
        )
    beam = _normalized(curve, beam, findings)
    if axis is not None and not _says_multipoles(curve, table) and _is_very_wide(beam[0]):
        findings.warn(
            "beam_wide",
            f"{curve}: the first column is taken for multipoles, which makes the beam degrees "
            f"wide; {_NAME_THE_AXIS}",
        )
    return beam


def _says_multipoles(curve: Curve, table: NumberTable) -> bool:
    return multipole_column(table.names) is not None or bool(
        re.search(_HARMONIC, _titles(curve, table))
    )


def _titles(curve: Curve, table: NumberTable) -> str:
    return f"{curve.file_name} {table.preamble}".lower()


def _is_very_wide(function: Array) -> bool:
    """As a profile in whole arcmin looks, of any beam up to two degrees."""
    return bool(function[2:62].min() < 0.5)


def _by_name(table: NumberTable, columns: list[int]) -> list[int] | None:
    found: dict[str, int] = {}
    for index in columns:
        name = re.sub(r"[\W_]", "", table.label(index).lower())
        for spellings, field in _FIELDS.items():
            if re.fullmatch(f"(?:bl|b|beam)?({spellings})(?:beam)?", name):
                found.setdefault(field, index)
    return [found.get(field, found["E"]) for field in "TEB"] if "E" in found else None


def _by_position(curve: Curve, table: NumberTable, columns: list[int]) -> list[int]:
    """T, E and B in that order. Error bars, and the square of the beam, are passed over."""
    if not columns:
        return []
    if "_2_" in table.label(columns[0]):
        raise InputError(f"{curve}: holds windows of power spectra, where B_l is needed")
    axis = multipole_axis(table)
    order = slice(None) if axis is None else np.argsort(table.values[axis])
    functions = table.values[:, order][:, min(2, table.values.shape[1] - 1) :]
    first, beams = functions[columns[0]], columns[:1]
    for index in columns[1:]:
        other, apart = functions[index], np.abs(functions[index] - first).sum()
        if abs(first[0] - 1) > 0.5 > abs(other[0] - 1):
            raise InputError(
                f"{curve}: the first column is not a beam, and a later one may be; choose with "
                f"`column`. If the first is an axis, {_NAME_THE_AXIS}"
            )
        alike = abs(other[0] - first[0]) < 0.2 * abs(first[0])
        if not alike or np.abs(other - first**2).sum() < 0.01 * apart:
            continue
        if np.abs(other**2 - first).sum() < 0.01 * apart:
            beams[0] = index
        else:
            beams.append(index)
    if len(beams) > 4 or (table.names and len(beams) > 1):
        which = ", ".join(map(table.label, beams)) if table.names else f"{len(beams)} columns"
        raise InputError(
            f"{curve}: any of {which} could be the beam; choose with `column`, or name them T, E "
            "and B"
        )
    return [beams[min(index, len(beams) - 1)] for index in range(3)]


def _normalized(curve: Curve, beam: Array, findings: Findings) -> Array:
    """A level near 1 is a calibration, as LFI's 0.99 is. Any other is a unit, as ACT's is."""
    level = beam[0, :3].max()
    if not 0.5 < level < 1.5 and _falls_like_a_beam(beam[0], level):
        findings.warn(
            "beam_normalized",
            f"{curve}: is not normalized, and is divided by its first value, {level:.6g}",
        )
        beam = beam / level
    if beam.shape[1] < 3 or not (0.5 < beam[:, 2].min() <= beam[:, 2].max() < 1.5):
        raise InputError(
            f"{curve}: is not a beam: B_l must be near 1 at l = 2, or fall smoothly from its first "
            f"value. If the first column is an axis, {_NAME_THE_AXIS}"
        )
    if abs(beam[0, 2] - 1) > 0.02:
        findings.warn("beam_gain", f"the beam is {beam[0, 2]:.3f} at l = 2, which acts as a gain")
    return beam


def _falls_like_a_beam(function: Array, level: float) -> bool:
    """Unlike a power spectrum or a column of errors, a beam starts flat and at its highest."""
    return bool(
        function.size > 16
        and level > 0
        and function[2:5].min() > 0.95 * level
        and function.max() < 1.02 * level
        and function[-1] < 0.99 * level
    )


def _angle_axis(curve: Curve, table: NumberTable) -> int | None:
    """The column of angles, if the table's names, its titles or the file's name speak of one."""
    if len(table.values) < 2 or multipole_column(table.names) is not None:
        return None
    for index, name in enumerate(table.names):
        if re.match(rf"(?:{_ANGLE}|r|arcmin|arcsec|deg|degrees|rad)(?![a-z])", name.lower()):
            return index
    if table.names and stated_unit(ARCMIN_PER, table.units[0]):
        return 0
    angular = re.search(f"{_ANGLE}|profile", _titles(curve, table))
    return 0 if angular and not _says_multipoles(curve, table) else None


def _from_profile(curve: Curve, table: NumberTable, axis: int, findings: Findings) -> Array:
    said = f"{curve}: is a radial profile"
    unit = stated_unit(ARCMIN_PER, *table.headings(axis), table.preamble)
    if unit is None:
        raise InputError(
            f"{said} by its name or titles, and lacks the first column's unit; {_NAME_THE_AXIS}"
        )
    order = np.argsort(finite(curve, table.values[axis]))
    theta = np.radians(table.values[axis, order] * ARCMIN_PER[unit] / 60)
    first, *others = other_columns(curve, table, axis)
    response = finite(curve, table.values[first, order])
    if table.in_decibels(first):
        response = 10 ** (response / 10)
    if any(table.values[index].max() > 0.5 * table.values[first].max() for index in others):
        raise InputError(f"{said} with several columns of values; choose with `column`")
    if fault := _profile_fault(theta, response):
        raise InputError(f"{said}, and {fault}")
    findings.warn("beam_profile", f"{said} against the angle in {unit}, and is transformed to B_l")
    return profile_transform(theta, response, MAX_LMAX)[[0, 1, 1]]


def _profile_fault(theta: Array, response: Array) -> str | None:
    """Why the profile does not settle B_l."""
    peak, core = response.max(), theta[response > response.max() / 2]
    if theta[0] < 0 or theta[-1] > 1.001 * np.pi or not np.diff(theta).all():
        return "its angles must lie from 0 to 180 degrees, and not repeat"
    if peak <= 0 or response.min() < -0.1 * peak or response[0] < 0.5 * peak:
        return "must peak at its centre and be linear, unless its column says dB"
    if core.size < 3 or theta[0] > core[-1] / 4:
        return "needs three angles within its half maximum, from the centre on"
    if abs(response[-1]) > 1e-3 * peak:
        return f"ends at {response[-1] / peak:.2g} of its peak, where it must have fallen to 0.001"
    return None
