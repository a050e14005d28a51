"""Finds by their names the files that are splits and inverse variances of one channel."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..io.file_names import PartOfChannel, part_in_name, stokes_in_name

#: The kinds of file that can be a channel's `ivar`, the better first.
WEIGHTS = ("ivar", "hits")


@dataclass
class ChannelFiles:
    """There is a `file`, or two or more `splits`, or both."""

    file: Path | None
    splits: list[Path] = field(default_factory=list)
    ivar: list[Path] = field(default_factory=list)
    unused: list[Path] = field(default_factory=list)

    @property
    def first(self) -> Path:
        return self.file or self.splits[0]


def _parts(paths: Sequence[Path]) -> dict[Path, PartOfChannel]:
    """A bare last number is a split's, if several channels count up alike from 0 or 1."""
    parts = {path: part_in_name(path.name) for path in paths}
    ends = {
        p: re.fullmatch(r"(.+)_(\d\d?)", part.channel)
        for p, part in parts.items()
        if not part.split
    }
    counts = defaultdict[str, set[int]](set)
    for end in filter(None, ends.values()):
        counts[end[1]].add(int(end[2]))
    stems = {
        stem
        for stem, own in counts.items()
        if min(own) <= 1 < len(own) == max(own) + 1 - min(own)
        and not any(s != "T" for s, _ in stokes_in_name(stem))
    }
    return parts | {
        path: parts[path]._replace(channel=end[1], split=end[2])
        for path, end in ends.items()
        if end and end[1] in stems and len(stems) > 1
    }


def grouped(paths: Sequence[Path]) -> tuple[list[ChannelFiles], list[Path]]:
    """The channels, and the files that belong to none and are no sky."""
    groups = defaultdict[tuple[Path, str], dict[tuple[str, str | None], Path]](dict)
    channels, strays = [], []
    for path, part in _parts(paths).items():
        if part.kind == "other":
            strays.append(path)
        elif groups[path.parent, part.channel].setdefault((part.kind, part.split), path) != path:
            strays += [path] * (part.kind in WEIGHTS)
            channels += [ChannelFiles(path)] * (part.kind not in WEIGHTS)
    for group in groups.values():
        kinds = [kind for kind in ("map", "map_srcfree") if any(own == kind for own, _ in group)]
        maps = {split: path for (kind, split), path in group.items() if kinds and kind == kinds[0]}
        # Splits of different kinds, such as half missions and odd rings, hold the same data.
        by_kind = defaultdict[str, list[str]](list)
        for split in sorted(filter(None, maps), key=lambda split: (len(split), split)):
            by_kind[re.sub(r"^(odd|even)|[_-]?(\d+|[ab])$", "", split)].append(split)
        splits = max(by_kind.values(), key=len, default=[])
        if not maps:
            strays += group.values()
            continue
        used = [*splits] if len(splits) > 1 else [None if None in maps else splits[0]]
        choices = (
            [group.get((kind, s)) for s in own] for kind in WEIGHTS for own in (used, [None])
        )
        own = ChannelFiles(
            maps.get(None) if len(used) > 1 else maps[used[0]],
            [maps[split] for split in splits] if len(used) > 1 else [],
            [*filter(None, next(filter(all, choices), []))],
        )
        own.unused = [p for p in group.values() if p not in (own.file, *own.splits, *own.ivar)]
        channels.append(own)
    return sorted(channels, key=lambda channel: paths.index(channel.first)), strays
