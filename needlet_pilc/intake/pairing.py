"""Finds by their names the beams and bandpasses that go with some maps."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import Findings, InputError
from ..io.file_names import name_hints
from ..io.files import file_format
from ..io.tables.bandpasses import read_bandpass
from ..io.tables.beams import read_beam
from ..io.tables.curves import Curve, list_tables

_KEYS = {"bandpass": r"pass_?band|band_?pass", "beam": r"beam|(?<![a-z])bl(?![a-z])"}
_FILES = "|".join([*_KEYS.values(), "rimo"])
_PLANCK = r"^bandpass_f?(\d{3})$|^(?:beamwf|bl_).*?(?<!\d)(\d{3})x\2(?!\d)"
# A release has several beams for a band. These words mark that of the CMB in the whole data.
_WANTED = ("coadd", "jitter_cmb", "tform", "_teb_", "fullsky")
_UNWANTED = r"leak|(?<![a-z])(?:set|split|hm)\d"
# A table that has one of these words is only for maps that have the same.
_OF_ONE_KIND = r"(?<![a-z])(?:pa\d|night|daydeep|daywide|day|wmap|planck|act|spt)(?![a-z])"


@dataclass(frozen=True)
class BandTable:
    """A beam or a bandpass, with the name that tells its band."""

    key: str  # of a channel: beam or bandpass
    curve: Curve
    name: str

    def suits(self, map_name: str, ghz: float | None) -> bool:
        hints = name_hints(map_name)
        if planck := re.search(_PLANCK, self.name):
            return hints.name == f"planck_{planck[1] or planck[2]}"
        own = name_hints(self.name)
        kinds = set(re.findall(_OF_ONE_KIND, f"{map_name} {hints.name}".lower()))
        alike = kinds >= set(re.findall(_OF_ONE_KIND, self.name)) and own.name in (None, hints.name)
        return alike and own.ghz is not None and own.ghz in (ghz, hints.ghz)

    def is_sound(self, ghz: float | None) -> bool:
        try:
            if self.key == "beam":
                read_beam(self.curve, Findings())
            else:
                read_bandpass(self.curve, ghz, Findings())
        except InputError:
            return False
        return True


def band_tables(path: Path) -> list[BandTable]:
    """The beams and bandpasses that the names of a file and of its tables speak of."""
    found, file_name = [], path.name.lower()
    with suppress(InputError):
        inner = [*list_tables(path)] if file_format(path) in ("fits", "hdf5") else []
        rimo = len(inner) == 1 and re.search(_PLANCK, inner[0].lower())
        for extension in inner if len(inner) > 1 or rimo or path.suffix == ".h5" else [None]:
            name = (extension or "").lower() or file_name
            texts = (name, file_name)
            keys = (key for text in texts for key, words in _KEYS.items() if re.search(words, text))
            if key := next(keys, None):
                found.append(BandTable(key, Curve(path, extension or None), name))
    return found


def files_beside(maps: Iterable[Path]) -> Iterator[Path]:
    """Those named as tables, in the maps' folders or in folders such as `beams` inside them."""
    for folder in dict.fromkeys(path.parent for path in maps):
        for path in sorted(folder.glob("*")):
            if re.search(_FILES, path.name.lower()):
                yield from filter(Path.is_file, [path, *sorted(path.glob("*"))])


def best_tables(
    tables: Sequence[BandTable], key: str, map_name: str, ghz: float | None
) -> list[BandTable]:
    """One, unless there is none or the names cannot decide."""
    scores = {
        table: sum(word in table.name for word in _WANTED)
        for table in tables
        if table.key == key
        and table.suits(map_name, ghz)
        and not re.search(_UNWANTED, table.name)
        and table.is_sound(ghz)
    }
    return [table for table, score in scores.items() if score == max(scores.values())]
