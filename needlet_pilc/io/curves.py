"""Tables of a function: beams, bandpasses and needlet windows, from FITS, text or arrays."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.limits import MAX_TEXT_BYTES
from ..core.streams import Array
from ..ilc.passband import SPEED_OF_LIGHT, Passband
from .files import file_format, open_bytes
from .text import NumberTable, read_numbers

_MULTIPOLE_NAMES = ("l", "ell", "multipole", "multipoles")
_BEAM_NAMES = {
    "t|tt|i|int|temp|temperature|intensity": "T",
    "e|ee|gradient|grad|p|pol|polari[sz]ation": "E",
    "b|bb|curl": "B",
}
_GHZ_PER = {"GHz": 1.0, "1/cm": SPEED_OF_LIGHT / 1e7, "MHz": 1e-3, "Hz": 1e-9}
_LONGEST = 200_000  # multipoles


def read_table(where: Path | Array) -> NumberTable:
    """An array is taken with its longer axis as the rows of the table."""
    if not isinstance(where, Path):
        if (
            where.ndim not in (1, 2)
            or where.dtype.kind not in "fiu"
            or not np.isfinite(where).all()
        ):
            raise InputError("the array must have one or two axes of finite real numbers")
        values = np.atleast_2d(np.asarray(where, float))
        return NumberTable(values.T if len(values) > values.shape[1] else values, None, "")
    return _fits_table(where) if file_format(where) == "fits" else read_numbers(where)


def _fits_table(path: Path) -> NumberTable:
    from astropy.io import fits

    with open_bytes(path) as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is too large for a beam, bandpass or window table")
    try:
        with warnings.catch_warnings(action="ignore"):
            table = _only_table(path, fits.HDUList.fromstring(content))
            if table.header["NAXIS1"] * table.header["NAXIS2"] > len(content):
                raise EOFError
            columns = [c for c in table.columns if table.data[c.name].dtype.kind in "fiu"]
            values = np.array([np.ravel(table.data[column.name]) for column in columns], float)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - astropy raises many kinds for a damaged file
        raise InputError(f"{path}: the table is truncated or damaged ({error!r})") from None
    if values.size < 2 or not np.isfinite(values).all():
        raise InputError(f"{path}: the table is empty, or holds NaN or infinity")
    return NumberTable(values, [c.name for c in columns], " ".join(c.unit or "" for c in columns))


def _only_table(path: Path, units: Iterable[Any]) -> Any:
    tables = [unit for unit in units if hasattr(unit, "columns")]
    curves = [table for table in tables if "ORDERING" not in table.header]
    if not curves:
        cause = "is a map" if tables else "holds no table"
        raise InputError(f"{path}: {cause}, where a table of a function is needed")
    if len(curves) > 1:
        names = ", ".join(table.name or "unnamed" for table in curves[:6])
        raise InputError(
            f"{path}: holds {len(curves)} tables ({names}); save the one you mean alone"
        )
    return curves[0]


def _origin(where: Path | Array) -> str:
    return str(where) if isinstance(where, Path) else "the array"


def _by_multipole(where: Path | Array) -> tuple[Array, list[str] | None]:
    """The table's functions at l = 0, 1, 2 and so on, with their names."""
    table = read_table(where)
    values, names = table.values, table.names
    named = [i for i, name in enumerate(names or []) if name.lower() in _MULTIPOLE_NAMES]
    if not named and (len(values) == 1 or values[0].max() < 2):
        return values, names
    index = named[0] if named else 0
    order = np.argsort(values[index], kind="stable")
    ell, functions = values[index, order], np.delete(values, index, axis=0)[:, order]
    if not len(functions) or not 0 <= ell[0] <= 2 or ell[-1] > _LONGEST or not np.diff(ell).all():
        raise InputError(
            f"{_origin(where)}: the multipoles must start at 0, 1 or 2, not repeat, and have "
            f"values beside them; these run from {ell[0]:g} to {ell[-1]:g}"
        )
    every = np.arange(int(ell[-1]) + 1)
    if np.diff(ell).max() > 1:
        from scipy.interpolate import PchipInterpolator

        filled = PchipInterpolator(ell, functions, axis=1)(np.maximum(every, ell[0]))
    else:
        filled = np.array([np.interp(every, ell, function) for function in functions])
    return filled, names and names[:index] + names[index + 1 :]


def read_beam(where: Path | Array) -> Array:
    """B_l for T, E and B, with shape (3, multipoles). One column serves for all three."""
    functions, names = _by_multipole(where)
    found: dict[str, Array] = {}
    for name, function in zip(names or [], functions, strict=False):
        for spellings, field in _BEAM_NAMES.items():
            if re.fullmatch(
                f"(?:bl|b|beam)?({spellings})(?:beam)?", re.sub(r"[\W_]", "", name.lower())
            ):
                found.setdefault(field, function)
    if "E" in found:
        beam = np.array([found.get("T", found["E"]), found["E"], found.get("B", found["E"])])
    else:
        beam = _beams_by_position(_origin(where), functions, names)
    if beam.shape[1] < 3 or not (0.5 < beam[:, 2].min() <= beam[:, 2].max() < 1.5):
        raise InputError(f"{_origin(where)}: is not a beam: B_l must be near 1 at l = 2")
    return beam


def _beams_by_position(origin: str, functions: Array, names: list[str] | None) -> Array:
    """T, E and B in that order. Error bars, and the square of the beam, are passed over."""
    if names and "_2_" in names[0]:
        raise InputError(f"{origin}: holds windows of power spectra, where B_l is needed")
    first, low = functions[0], functions[:, min(2, functions.shape[1] - 1)]
    beams = [0]
    for index in np.flatnonzero(np.abs(low - low[0]) < 0.2 * abs(low[0]))[1:].tolist():
        other, apart = functions[index, 2:], np.abs(functions[index] - first)[2:].sum()
        if np.abs(other - first[2:] ** 2).sum() < 0.01 * apart:
            continue
        if np.abs(other**2 - first[2:]).sum() < 0.01 * apart:
            beams[0] = index
        else:
            beams.append(index)
    if len(beams) > 4 or (names and len(beams) > 1):
        which = ", ".join(names[index] for index in beams) if names else f"{len(beams)} columns"
        raise InputError(
            f"{origin}: any of {which} could be the beam; keep one, or name them T, E and B"
        )
    return functions[[beams[min(index, len(beams) - 1)] for index in range(3)]]


def read_windows(where: Path | Array) -> Array:
    """Needlet windows, one to a column, with shape (bands, multipoles)."""
    return _by_multipole(where)[0]


def read_bandpass(where: Path | Array, nominal: float | None) -> Passband:
    """Frequency and transmission. The unit is in the header, or else follows from `nominal`."""
    table, origin = read_table(where), _origin(where)
    if len(table.values) < 2:
        raise InputError(f"{origin}: a bandpass needs two columns, frequency and transmission")
    names = [name.lower() for name in table.names or []]
    axis = next((i for i, n in enumerate(names) if re.match(r"freq|wave|nu\b|ghz", n)), 0)
    if names and re.match(r"wavel|lambda", names[axis]):
        raise InputError(f"{origin}: is against wavelength, where GHz or 1/cm is needed")
    rest = [i for i in range(len(table.values)) if i != axis]
    other = next((i for i in rest if names and re.match(r"trans|resp|weight", names[i])), rest[0])
    order = np.argsort(table.values[axis], kind="stable")
    order = order[table.values[axis, order] != 0]
    frequency, transmission = table.values[axis, order], table.values[other, order]
    if frequency.size < 2 or frequency[0] < 0 or frequency[0] == frequency[-1]:
        raise InputError(f"{origin}: a bandpass needs several positive frequencies")
    if transmission.max() <= 0 or transmission.min() < -0.1 * transmission.max():
        raise InputError(
            f"{origin}: the transmission must be positive, and linear rather than in dB"
        )
    centre = Passband.tabulated(None, frequency, transmission).nominal
    stated = _frequency_unit(names[axis] if names else "", table.preamble)
    units = [stated] if stated else list(_GHZ_PER)
    fitting = [u for u in units if nominal is None or 0.7 < centre * _GHZ_PER[u] / nominal < 1.4]
    if not fitting:
        raise InputError(
            f"{origin}: the band is centred on {centre:.4g} {stated or 'GHz'}, "
            f"far from the channel's {nominal:g} GHz"
        )
    if nominal is None and not stated:
        raise InputError(f"{origin}: does not say whether it is in GHz or 1/cm; give `frequency`")
    return Passband.tabulated(nominal, frequency * _GHZ_PER[fitting[0]], transmission)


def _frequency_unit(name: str, preamble: str) -> str | None:
    """A title such as '100 GHz channel' names no unit, so one after a number does not count."""
    text = f"{name} {preamble}".lower()
    if re.search(r"wavenumber|1/cm|cm\^?\(?-1", text):
        return "1/cm"
    found = [
        u for u in ("GHz", "MHz", "Hz") if re.search(rf"(?<![\da-z])(?<!\d ){u.lower()}\b", text)
    ]
    return found[0] if len(found) == 1 else None
