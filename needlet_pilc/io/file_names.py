"""What the name of a public or simulated map says of it."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True)
class NameHints:
    """Nominal values: a starting point for a run file, never used by a run itself."""

    name: str | None = None
    ghz: float | None = None
    fwhm: float | None = None  # arcmin
    unit: str | None = None


# By band: the centre in GHz and the beam in arcmin.
_PLANCK = {
    "030": (28.4, 32.3), "044": (44.1, 27.0), "070": (70.4, 13.2), "100": (100.0, 9.7),
    "143": (143.0, 7.3), "217": (217.0, 5.0), "353": (353.0, 4.9), "545": (545.0, 4.8),
    "857": (857.0, 4.6),
}  # fmt: skip
#: Edges in GHz of the top-hats with the same MJy/sr per K_CMB and the same dust as HFI's bands.
HFI_TOP_HATS = {545.0: [463.9, 651.0], 857.0: [712.8, 1012.9]}
_WMAP = {
    "k": (22.8, 52.8), "ka": (33.0, 39.6), "q": (40.7, 30.6), "v": (60.8, 21.0), "w": (93.5, 13.2),
}  # fmt: skip
_QUIJOTE = {"11": (11.1, 55.4), "13": (12.9, 55.8), "17": (16.8, 39.0), "19": (18.8, 40.3)}
_NUMBER = r"(?<![\d.])(\d+(?:[.p]\d+)?)[ _-]?"
_SMOOTHED_TO = _NUMBER + "(arcmin|amin|acm|deg)(?!rad)"
_STOKES_WORD = re.compile(r"(?<![a-z0-9])(?:stokes|map)?([itqu])(?:stokes|map|pol)?(?![a-z0-9])")
_WORD = r"(?<![a-z0-9])(?:{})(?![a-z0-9])"
# By the words of a name, in order of precedence. Cross-linking and source maps are no sky.
_KINDS = {
    "other": "xlink|srcs",
    "ivar": "ivar",
    "hits": "n?hits|hitmap",
    "map_srcfree": "srcfree",
    "map": "map",
}
_SPLIT = _WORD.format(
    r"(?:set|split|half|halfmission|halfring|ringhalf|hm)[_-]?(?:\d+|[ab])"
    r"|(?:odd|even)(?:ring)?|[ab]$"
)
_WHOLE_DATA = _WORD.format("coadd|full")


def name_hints(file_name: str) -> NameHints:
    text = file_name.lower()
    hints = _instrument(text)
    if hints.ghz is None and (match := re.search(_NUMBER + "([gm])hz", text)):
        hints = replace(hints, ghz=_number(match[1]) / (1 if match[2] == "g" else 1000) or None)
    if match := re.search(_SMOOTHED_TO, text):
        return replace(hints, fwhm=_number(match[1]) * (60 if match[2] == "deg" else 1))
    if re.search("smth|smooth", text):
        # WMAP and QUIJOTE release theirs at one degree. Anyone else's could be at any beam.
        released = "smth" in text and re.match("wmap|quijote", text)
        return replace(hints, fwhm=60.0 if released else None)
    return hints


def stokes_in_name(file_name: str) -> list[tuple[str, str]]:
    """For each word that could name a Stokes parameter: T, Q or U, and the name without it."""
    text = file_name.lower()
    return [
        (match[1].upper().replace("I", "T"), f"{text[: match.start(1)]}*{text[match.end(1) :]}")
        for match in _STOKES_WORD.finditer(text)
    ]


class PartOfChannel(NamedTuple):
    """What a file's name says of its place among the files of one channel."""

    channel: str  # the name without the words below
    split: str | None  # None for the whole data
    kind: str  # map, map_srcfree, ivar, hits or other


def part_in_name(file_name: str) -> PartOfChannel:
    text = re.sub(r"(\.(fits?|gz|h5|hdf5?|npy))+$", "", file_name.lower())
    kind = next((k for k, words in _KINDS.items() if re.search(_WORD.format(words), text)), "map")
    text = re.sub(_WORD.format("|".join(_KINDS.values())), "", text).rstrip("_-.")
    split = re.search(_SPLIT, text)
    rest = re.sub(_WHOLE_DATA, "", re.sub(_SPLIT, "", text))
    return PartOfChannel(re.sub(r"[_.-]+", "_", rest).strip("_"), split and split[0], kind)


def is_smoothed_name(file_name: str) -> bool:
    """Whether the name says that the map no longer has its instrument's beam."""
    return re.search(f"smth|smooth|{_SMOOTHED_TO}", file_name.lower()) is not None


def is_mask_name(file_name: str) -> bool:
    return re.search(r"(?<!un)mask(?!ed)", file_name.lower()) is not None


def _instrument(text: str) -> NameHints:
    if match := re.search(r"wmap.*[_-](ka|k|q|v|w)([1-4]?)(?:_v\d|_iqu|_map)", text):
        name = f"wmap_{match[1].title()}{match[2]}"
        return NameHints(name, *_WMAP[match[1]], "mK_CMB" if text.startswith("wmap") else None)
    planck = (
        r"(?:[lh]fi|planck|npipe|sroll|^bp|^cg).*?(?<![\dn])0?(30|44|70|100|143|217|353|545|857)"
    )
    if match := re.search(planck + r"(?!\d|[ _-]?a(?:rc)?min)", text):
        return NameHints(f"planck_{match[1].zfill(3)}", *_PLANCK[match[1].zfill(3)])
    if match := re.search(r"quijote.*?(?<!\d)(11|13|17|19)ghz", text):
        return NameHints(f"quijote_{match[1]}", *_QUIJOTE[match[1]], "mK_CMB")
    if re.search(r"(?<![a-z])s-?pass", text):
        return NameHints("spass", 2.303, 8.9, "K_RJ")
    if match := re.search(r"(?<![a-z0-9])([lmh](?:[1-4]|ft))[_-](\d{2,3})(?!\d)", text):
        return NameHints(f"{match[1].upper()}-{match[2]}", float(match[2]))  # LiteBIRD
    if match := re.search(r"(?<![a-z0-9])f(0[1-9]\d|[1-3]\d\d)(?![a-z0-9])", text):
        array = re.search(r"^act.*_(pa\d)_", text)  # the Simons Observatory names its bands alike
        hints = NameHints(f"act_{array[1]}_{match[0]}", unit="uK_CMB") if array else NameHints()
        return replace(hints, ghz=float(match[1]))
    return NameHints()


def _number(text: str) -> float:
    return float(text.replace("p", "."))
