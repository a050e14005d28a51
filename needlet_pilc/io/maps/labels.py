"""The words by which files name orderings, frames, conventions, Stokes parameters and weights."""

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
_WEIGHT_KINDS = {  # the first that fits
    "inverse variance": r"(?:i|inv ?|inverse ?)(?:noise ?)?(?:var|cov|covar)(?:iance)?|inv ?noise|"
    r"n ?inv|inv ?n|weights?|wgt|wht|div",
    "hits": r"n?hits?|n ?obs|hitmap",
    "variance": r"w?cov|(?:co)?var(?:iance)?",
    "rms": r"rms|sigma|std ?dev|std$|s?err(?:or)?",  # in ACT's names, std is "standard"
}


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


def stokes_pair(name: str) -> str | None:
    """TT, TQ, TU, QQ, QU or UU, if a word of the name is an element of a matrix of weights."""
    match = re.search(r"(?<![A-Z])W?([ITQU]{2})(?![A-Z])", name.upper())
    return "".join(sorted(match[1].replace("I", "T"), key="TQU".index)) if match else None


def weight_kind(name: str) -> str | None:
    """What a column, extension or file of this name says of the noise, if anything."""
    words = " ".join(re.findall("[a-z]+", name.lower()))
    return next((k for k, p in _WEIGHT_KINDS.items() if re.search(rf"\b(?:{p})\b", words)), None)
