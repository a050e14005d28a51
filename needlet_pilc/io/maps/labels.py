"""The words by which files name orderings, frames, conventions and Stokes parameters."""

import re

from ...core.errors import InputError, suggestion

_WORDS = {
    "ordering": {"RING": "RING", "NESTED": "NESTED", "NEST": "NESTED"},
    "frame": {
        **dict.fromkeys(["G", "GAL", "GALACTIC"], "G"),
        **dict.fromkeys(["C", "Q", "EQU", "EQUATORIAL", "CELESTIAL", "ICRS", "FK5", "J2000"], "C"),
        **dict.fromkeys(["E", "ECL", "ECLIPTIC"], "E"),
    },
    "convention": {"COSMO": "COSMO", "HEALPIX": "COSMO", "IAU": "IAU"},
}
_STOKES = re.compile(
    r"(?:STOKES|MAP|SIGNAL)?([ITQU])(?:STOKES|POLARI[SZ]ATION|POL|MEAN|MAP|SIGNAL)?"
)


def is_blank(text: str | None) -> bool:
    return text is None or text.strip().lower() in ("", "unknown", "none", "n/a")


def canonical(kind: str, text: str) -> str:
    """The one spelling of an ordering, frame or convention."""
    try:
        return _WORDS[kind][text.strip().upper()]
    except KeyError:
        raise InputError(f"unknown {kind} '{text}'; {suggestion(text, _WORDS[kind])}") from None


def stokes_of(name: str) -> str | None:
    """T, Q or U, if a column or extension of this name holds one."""
    plain = re.sub(r"[^A-Z0-9]", "", name.upper())
    if plain in ("TEMPERATURE", "INTENSITY", "TEMP"):
        return "T"
    match = _STOKES.fullmatch(plain)
    return match[1].replace("I", "T") if match else None
