"""The spectra that r is fitted with: the built-in ones, or the user's own BB."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ..core.errors import Findings, InputError, suggestion
from ..core.streams import Array
from ..engine.job.channels import curve_of
from ..engine.settings.description import CurveFile
from ..engine.settings.values import Positive
from ..io.tables.theory import FORMS, UNITS, read_bb
from ..sky.theory import cmb_spectra, tensor_spectra

# A table is compared with the built-in spectrum at these l, to catch a wrong unit or file.
_LOW, _HIGH = slice(2, 10), slice(60, 100)
_LEAST_SHARE, _MOST_SHARE, _MOST_TILT, _MOST_OFF_UNITY = 0.02, 5.0, 3.0, 1.6


def _choice(choices: Mapping[str, str]) -> BeforeValidator:
    def plain(word: Any) -> str:
        return str(word).lower().translate(str.maketrans("\u03bc\u00b5\u00b2", "uu2", "_^ *"))

    def read(word: Any) -> str:
        if (known := {plain(own): own for own in choices}.get(plain(word))) is None:
            raise ValueError(f"'{word}' is not known; {suggestion(str(word), choices)}")
        return known

    return BeforeValidator(read)


class SpectrumFile(CurveFile):
    """A table with BB, and what it does not say of itself."""

    form: Annotated[str, _choice(FORMS)] | None = None
    unit: Annotated[str, _choice(UNITS)] | None = None


class TensorFile(SpectrumFile):
    """The same for tensor modes, with the r that they were computed for."""

    r: Positive | None = None


class Theory(NamedTuple):
    """C_l in uK^2 from l = 0, as (EE and BB, multipoles)."""

    scalar: Array
    tensor: Array  # for r = 1

    @classmethod
    def of(
        cls,
        lmax: int,
        fitted: int,
        lensing: SpectrumFile | None,
        tensor: TensorFile | None,
        findings: Findings,
    ) -> "Theory":
        """The user's tables must reach the last multipole that is `fitted`."""
        top = max(lmax, _HIGH.stop)
        own = [np.array([cl["EE"], cl["BB"]]) for cl in (cmb_spectra(top), tensor_spectra(top))]
        for spectra, table, name in zip(own, (lensing, tensor), ("lensing", "tensor"), strict=True):
            if table:
                spectra[1] = _own_bb(table, spectra[1], fitted, name, findings)
        return cls(*(spectra[:, : lmax + 1] for spectra in own))


def _own_bb(table: SpectrumFile, usual: Array, fitted: int, name: str, findings: Findings) -> Array:
    """Past its end, it goes on in the shape of the `usual` one."""
    curve, r = curve_of(table), getattr(table, "r", None)
    values = read_bb(curve, table.form, table.unit)[: usual.size] / (r or 1)
    if values.size <= (needed := max(fitted, _HIGH.stop)):
        raise InputError(f"{curve}: ends at l = {values.size - 1}, and must reach {needed}")
    low, high = (values[part].sum() / usual[part].sum() for part in (_LOW, _HIGH))
    found = f"{curve}: near l = 80 its BB is {high:.3g} times the built-in {name} spectrum"
    if name == "tensor" and not r and not 1 / _MOST_OFF_UNITY < high < _MOST_OFF_UNITY:
        raise InputError(f"{found} for r = 1; give the `r` that it was computed for")
    if not _LEAST_SHARE < high < _MOST_SHARE or values.min() < 0:
        raise InputError(f"{found}, or is negative; check its `form`, its `unit` and its `column`")
    last = values[-1] / usual[values.size - 1]
    if (low if name == "lensing" else last) > _MOST_TILT * high:
        other = "tensor modes" if name == "lensing" else "lensing"
        findings.warn("odd_spectrum", f"{found}, but has another shape, as if it held {other} too")
    return np.append(values, usual[values.size :] * last)
