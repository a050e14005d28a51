"""Finds by their names the files that are splits and inverse variances of one channel."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..io.file_names import part_in_name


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


def grouped(paths: Sequence[Path]) -> tuple[list[ChannelFiles], list[Path]]:
    """The channels, and the files that belong to none and are no sky."""
    groups = defaultdict[tuple[Path, str], dict[tuple[str, str | None], Path]](dict)
    channels, strays = [], []
    for path in paths:
        part = part_in_name(path.name)
        if part.kind == "other":
            strays.append(path)
        elif groups[path.parent, part.channel].setdefault((part.kind, part.split), path) != path:
            strays += [path] * (part.kind == "ivar")
            channels += [ChannelFiles(path)] * (part.kind != "ivar")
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
        ivar = [group.get(("ivar", split)) for split in used]
        own = ChannelFiles(
            maps.get(None) if len(used) > 1 else maps[used[0]],
            [maps[split] for split in splits] if len(used) > 1 else [],
            [path for path in (ivar if all(ivar) else [group.get(("ivar", None))]) if path],
        )
        own.unused = [p for p in group.values() if p not in (own.file, *own.splits, *own.ivar)]
        channels.append(own)
    return sorted(channels, key=lambda channel: paths.index(channel.first)), strays
