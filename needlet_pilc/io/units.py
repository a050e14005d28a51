"""Units of maps, frequencies and angles in the spellings that occur, and their factors."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from math import degrees

from ..core.errors import InputError
from ..ilc.passband import SPEED_OF_LIGHT, Passband

EXAMPLES = "K_CMB, mK_CMB, uK_CMB, K_RJ, mK_RJ, uK_RJ, MJy/sr or Jy/sr"
GHZ_PER = {"GHz": 1.0, "1/cm": SPEED_OF_LIGHT / 1e7, "MHz": 1e-3, "Hz": 1e-9, "THz": 1e3}
ARCMIN_PER = {"arcmin": 1.0, "arcsec": 1 / 60, "degrees": 60.0, "radians": 60 * degrees(1)}

_SPELLINGS = {
    "1/cm": r"1/cm|cm ?(?:\^|\*\*)?[({]?-1|icm|inv(?:erse)?[ _]?cm",
    "arcmin": r"arc[ _-]?min(?:ute)?s?|amin|^'$|[\[(]'",
    "arcsec": r"arc[ _-]?sec(?:ond)?s?|asec",
    "degrees": r"deg(?:ree)?s?|\u00b0",
    "radians": r"rad(?:ian)?s?",
}
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "mu": 1e-6, "micro": 1e-6, "n": 1e-9}
_SCALES = {"cmb": "cmb|tcmb|thermodynamic|thermo|therm", "rj": "rj|rayleighjeans|antenna|ant|b"}
_KELVIN = re.compile(f"({'|'.join(_PREFIXES)})(?:k|kelvin)({'|'.join(_SCALES.values())}|)")
_JANSKY = re.compile(r"(m|k|)(?:jy|jansky)(?:/(?:sr|ster|steradian)|sr-1|persr)")


@dataclass(frozen=True)
class Unit:
    """A multiple of a kelvin (cmb, rj, or bare when the text does not say) or of a Jy/sr (flux)."""

    kind: str
    factor: float

    @property
    def name(self) -> str:
        """The usual spelling."""
        prefix = {1e-9: "n", 1e-6: "u", 1e-3: "m", 1.0: "", 1e3: "k", 1e6: "M"}[self.factor]
        return prefix + {"cmb": "K_CMB", "rj": "K_RJ", "bare": "K", "flux": "Jy/sr"}[self.kind]

    def to_microkelvin(self, passband: Passband | None) -> float:
        if self.kind == "cmb":
            return 1e6 * self.factor
        if passband is None:
            raise InputError("a unit other than CMB kelvin needs `frequency` or `bandpass`")
        per_unit = passband.cmb_per_rj if self.kind == "rj" else passband.kelvin_per_jansky
        return 1e6 * self.factor * per_unit

    def agrees_with(self, other: "Unit") -> bool:
        kinds = {self.kind, other.kind}
        compatible = len(kinds) == 1 or ("bare" in kinds and "flux" not in kinds)
        return compatible and self.factor == other.factor


def stated_unit(units: Collection[str], *texts: str) -> str | None:
    """The one of `units` that the first text to name exactly one names.

    A title such as '100 GHz channel' names none, so a unit after a number does not count.
    """
    for text in texts:
        # fwhmDeg and uKarcmin
        words = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=K)(?=[a-z]{3})", " ", text).lower()
        pattern = r"(?<![\da-z])(?<!\d )(?:{})(?![a-z])"
        found = [u for u in units if re.search(pattern.format(_SPELLINGS.get(u, u.lower())), words)]
        if len(found) == 1:
            return found[0]
    return None


def squared_unit(text: str) -> tuple[str, int] | None:
    """For the square of a unit or its inverse, such as K_CMB^2 or 1/uK2: the unit, and 2 or -2."""
    plain = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    match = re.fullmatch(r"(1? ?/)?(.+?)(?:\^|\*\*)?[({]?(-?)2[)}]?(\D.*)?", plain)
    if not match:
        return None
    return match[2] + (match[4] or ""), -2 if bool(match[1]) != bool(match[3]) else 2


def parse_unit(text: str) -> Unit | None:
    """The unit that `text` spells, in any letter case, if it is a map's unit at all."""
    plain = unicodedata.normalize("NFKC", text).replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = re.sub(r"\\(?:mathrm|rm|text)|[\s_,.*^$\\()\[\]{}]", "", plain)
    if match := _JANSKY.fullmatch(plain.lower()):
        # Only the exact SI spelling means milli: mjy/sr and MJY/SR stand for Planck's MJy/sr.
        mega = 1e-3 if plain.startswith("mJy") else 1e6
        return Unit("flux", {"m": mega, "k": 1e3, "": 1.0}[match[1]])
    if match := _KELVIN.fullmatch(plain.lower().replace("-", "").removesuffix("temperature")):
        kinds = [kind for kind, spellings in _SCALES.items() if match[2] in spellings.split("|")]
        return Unit(kinds[0] if kinds else "bare", _PREFIXES[match[1]])
    return None
