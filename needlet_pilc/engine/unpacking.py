"""Gives random access to every input, and puts NESTED ones into RING order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.streams import Source, Stacked
from ..core.workspace import Storage, Workspace
from ..io.maps import StoredMap
from ..sphere.ordering import to_ring
from ..sphere.resample import SkyMap
from .scratch import Piece, fingerprint
from .session import Session, Step


@dataclass(frozen=True)
class NativeMap:
    """A map that can be read anywhere, in its own pixel order."""

    values: Source
    nside: int
    nested: bool
    frame: str | None

    def in_ring_order(self, name: str, storage: Storage, workspace: Workspace) -> SkyMap:
        if not self.nested:
            return SkyMap(self.values, self.frame)
        ring = storage.temporary(name, self.values.components, self.values.length, np.float32)
        to_ring(self.values, self.nside, ring, workspace)
        return SkyMap(ring, self.frame)


def ring_ordered(stored: StoredMap, name: str, workspace: Workspace) -> SkyMap:
    """Any map with random access in RING order, through temporary storage if need be."""
    values: Source = stored
    if stored.sequential:
        rows = [
            workspace.storage.temporary(f"{name}-{row}", 1, stored.length, np.float32)
            for row in range(stored.components)
        ]
        stored.unpack(rows)
        values = Stacked(rows)
    native = NativeMap(values, stored.nside, stored.nested, stored.frame)
    return native.in_ring_order(name, workspace.storage, workspace)


def unpacked(maps: Mapping[str, StoredMap], session: Session) -> dict[str, NativeMap]:
    """Compressed maps and lists of pixels go to scratch, as `unpacked-` and their key."""
    packed = {name: stored for name, stored in maps.items() if stored.sequential}
    steps = [
        Step(
            f"unpacked-{name}",
            stored.origin,
            fingerprint(stored.identity()),
            {"map": (stored.components, stored.length, np.float32)},
        )
        for name, stored in packed.items()
    ]
    sources: dict[str, Source] = dict(maps)
    if steps:
        pieces = session.pieces(
            "Unpacking", steps, lambda: [partial(_unpack, m) for m in packed.values()]
        )
        sources |= {name: piece["map"] for name, piece in zip(packed, pieces, strict=True)}
    return {name: NativeMap(sources[name], m.nside, m.nested, m.frame) for name, m in maps.items()}


def _unpack(stored: StoredMap, piece: Piece, _: Workspace) -> None:
    stored.unpack([piece["map"].rows(row, 1) for row in range(stored.components)])
