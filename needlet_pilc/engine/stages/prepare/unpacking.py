"""Gives random access to every input, and puts NESTED ones into RING order."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ....core.streams import Source, Stacked
from ....core.workspace import Storage, Workspace
from ....io.maps.opening import StoredMap
from ....sphere.ordering import to_ring
from ....sphere.pixelization import Pixelization
from ....sphere.resample import SkyMap
from ...runtime.scratch import Checkpoint, fingerprint
from ...runtime.session import Session, Step
from ..costs import CostModel, StageCost

Key = TypeVar("Key")

UNZIP_SECONDS = 1e-8  # of one core, for one byte


@dataclass(frozen=True)
class NativeMap:
    """A map that can be read anywhere, in its own pixel order."""

    values: Source
    pixelization: Pixelization
    nested: bool
    frame: str | None

    def in_ring_order(self, name: str, storage: Storage, workspace: Workspace) -> SkyMap:
        if not self.nested:
            return SkyMap(self.values, self.frame, self.pixelization)
        ring = storage.temporary(name, self.values.components, self.values.length, np.float32)
        to_ring(self.values, self.pixelization.nside, ring, workspace)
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
    native = NativeMap(values, stored.pixelization, stored.nested, stored.frame)
    return native.in_ring_order(name, workspace.storage, workspace)


def unpacked(
    maps: Mapping[Key, StoredMap], session: Session, *, shared: bool = False
) -> dict[Key, NativeMap]:
    """Compressed maps and lists of pixels go to scratch, as `unpacked-` and their key."""
    packed = {name: stored for name, stored in maps.items() if stored.sequential}
    steps = [
        Step(
            f"unpacked-{name}",
            stored.origin,
            fingerprint(stored.identity()),
            {"map": (stored.components, stored.length, np.float32)},
            shared=shared,
        )
        for name, stored in packed.items()
    ]
    sources: dict[Key, Source] = dict(maps)
    if steps:
        checkpoints = session.run_steps(
            "Unpacking", steps, lambda: [partial(_unpack, m) for m in packed.values()]
        )
        sources |= {
            name: checkpoint["map"] for name, checkpoint in zip(packed, checkpoints, strict=True)
        }
    return {
        name: NativeMap(sources[name], m.pixelization, m.nested, m.frame)
        for name, m in maps.items()
    }


def scalar_sky(name: str, stored: StoredMap, session: Session) -> SkyMap:
    native = unpacked({name: stored}, session, shared=True)[name]
    return native.in_ring_order(name, session.lasting, session.workspace)


def _unpack(stored: StoredMap, checkpoint: Checkpoint, _: Workspace) -> None:
    stored.unpack([checkpoint["map"].rows(row, 1) for row in range(stored.components)])


def unpacking_cost(model: CostModel) -> StageCost:
    shared, size = 30e6 + max(m.overhead for m in model.stored), model.unpacked
    return StageCost("Unpacking", 0, shared, scratch=size, seconds=size * UNZIP_SECONDS)
