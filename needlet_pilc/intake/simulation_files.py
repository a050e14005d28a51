"""Finds by their names the simulations that lie beside some maps."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..io.file_names import name_hints, part_in_name

_MAP = r"\.(fits?|h5|hdf5?|npy)(\.gz)?$"
_SIMULATION = r"(?<![a-z])(?:sim(?:ulation)?|mc|real(?:i[sz]ation)?|seed)s?[_-]?"
_KIND = rf"{_SIMULATION}(?![a-z])|noise|signal"
_NO_TRUTH = {"hits", "ivar", "mask", "dust", "synchrotron", "foregrounds"}
_DEPTH = 3  # of folders inside one of simulations


@dataclass(frozen=True)
class Series:
    """Files whose paths differ in one number."""

    path: Path  # with {sim}
    words: frozenset[str]
    numbers: frozenset[int]
    #: How much that number looks like a simulation's, and not a split's or a channel's.
    rank: tuple[bool, bool, bool, int]


@dataclass
class FoundSimulations:
    """`signal` and `noise` are by channel. `doubtful` are series that could not be placed."""

    truth: list[Series] = field(default_factory=list)
    signal: dict[int, list[Series]] = field(default_factory=dict)
    noise: dict[int, list[Series]] = field(default_factory=dict)
    doubtful: list[Series] = field(default_factory=list)


def is_simulation_name(file_name: str) -> bool:
    return re.search(rf"{_SIMULATION}\d", file_name.lower()) is not None


def _words(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"[a-z0-9]+", re.sub(_MAP, "", text.lower())))


def _files_near(folder: Path) -> Iterator[tuple[Path, Path]]:
    """In the folder, in its folders of simulations, and in those beside it. Each with its root."""
    yield from ((folder, path) for path in folder.glob("*"))
    inside = [p for p in folder.glob("*") if re.search(rf"{_KIND}|^\d+$", p.name.lower())]
    beside = [p for p in folder.parent.glob("*") if re.search(rf"{_SIMULATION}$", p.name.lower())]
    for own in {*inside, *beside} - {folder}:
        for depth in range(1, _DEPTH + 1):
            yield from ((own.parent, path) for path in own.glob("/".join("*" * depth)))


def _series(maps: Sequence[Path]) -> list[Series]:
    found, own = defaultdict[tuple[Path, str, str], list[str]](list), set(maps)
    for root, path in {pair for folder in {m.parent for m in maps} for pair in _files_near(folder)}:
        text = str(path.relative_to(root))
        if re.search(_MAP, text.lower()) and path not in own:
            for digits in re.finditer(r"\d+", re.sub(_MAP, "", text, flags=re.IGNORECASE)):
                found[root, text[: digits.start()], text[digits.end() :]].append(digits[0])
    series = []
    for (root, before, after), texts in found.items():
        width, whole = min(map(len, texts)), f"{before} {after}"
        named = bool(re.search(rf"{_SIMULATION}$", before.lower()))
        padded = any(len(text) > 1 and text[0] == "0" for text in texts)
        if len(texts) > 1 and (after[0] == "/" or re.search(_KIND, whole.lower())):
            path = root / f"{before}{{sim{f':0{width}d' * padded}}}{after}"
            rank = named, after[0] == "/", padded and width > 2, len(before)
            series.append(Series(path, _words(whole), frozenset(map(int, texts)), rank))
    return sorted(series, key=lambda s: (len(str(s.path)), s.path))


def find_simulations(channels: Sequence[Sequence[Path]], splits: Sequence[int]) -> FoundSimulations:
    """For channels with these files, and so many splits each."""
    names = [_words(part_in_name(files[0].name).channel) for files in channels]
    marks = [own - frozenset.intersection(*names) for own in names]
    # A trailing number that tells a channel's splits apart is no mark of the channel.
    marks = [
        own.intersection(*(_words(f.name) for f in files))
        for own, files in zip(marks, channels, strict=True)
    ]
    bands = [name_hints(files[0].name).ghz for files in channels]
    by_channel = defaultdict[tuple[int | None, bool], list[Series]](list)
    for series in _series([path for files in channels for path in files]):
        fitting = [k for k, own in enumerate(marks) if own and own <= series.words]
        if (
            not fitting
            and (ghz := name_hints(" ".join(series.words)).ghz)
            and bands.count(ghz) == 1
        ):
            fitting = [bands.index(ghz)]
        k = max(fitting, key=lambda k: len(marks[k]), default=None)
        by_channel[k, "noise" in "".join(series.words)].append(series)
    found, signal = FoundSimulations(), {}
    for (k, is_noise), each in by_channel.items():
        if k is None:
            continue
        best = max(own.rank[:3] for own in each)
        own = _one_numbering([series for series in each if series.rank[:3] == best])
        if not is_noise:
            signal[k] = own
            continue
        if len(own) > max(splits[k], 1):
            own = [s for s in own if bool(splits[k]) == _is_split(s)] or own
        if len(own) == max(splits[k], 1):
            found.noise[k] = own
        else:
            found.doubtful += own
    _pair(found, signal, by_channel[None, False], len(channels))
    return found


def _one_numbering(series: list[Series]) -> list[Series]:
    """Where two numbers of a path could be the simulation's, it is the one with more values."""
    longest = max(series, key=lambda own: (len(own.numbers), own.rank))
    return [
        own
        for own in series
        if 2 * len(own.numbers & longest.numbers) > len(longest.numbers)
        and _shape(own) == _shape(longest)
    ]


def _shape(series: Series) -> int:
    """The count of numbers before the simulation's own."""
    return len(re.findall(r"\d+", str(series.path).split("{sim")[0]))


def _is_split(series: Series) -> bool:
    name = re.sub(r"\{sim.*?\}", "", series.path.name)
    return part_in_name(name).split is not None or bool(
        re.search(r"(?<![a-z0-9])n?\d\b", name.replace("_", " "))
    )


def _pair(
    found: FoundSimulations, signal: dict[int, list[Series]], others: list[Series], channels: int
) -> None:
    """Each truth goes with the one signal of each channel that shares most words with it."""
    every = [series for own in signal.values() for series in own]
    truth = [
        t
        for t in others
        if every
        and t.rank[:3] == every[0].rank[:3]
        and not t.words & _NO_TRUTH
        and 2 * len(t.numbers & every[0].numbers) > len(every[0].numbers)
    ]
    paired = {}
    for k, own in signal.items():
        shared = [[len(t.words & series.words) for series in own] for t in truth]
        chosen = [own[row.index(max(row))] for row in shared if row.count(max(row)) == 1]
        if truth and len({*chosen}) == len(truth):
            paired[k] = chosen
    if len(paired) == channels:
        found.truth, found.signal = truth, paired
    else:
        found.doubtful += [*truth, *every]
