"""Scratch files: checkpoints that outlive a killed run, and temporaries that do not."""

import fcntl
import hashlib
import json
import os
import shutil
import socket
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from ...core.errors import InputError, PilcError
from ...core.streams import Source, Span, Store, spans
from ...core.workspace import Workspace
from ...io.files import read_at, writing
from ...io.hdf5 import DiskArray, Shape, allocate

_CHECKED_BYTES = 2 << 20
_MOST_RUNS = 256  # at once, with one output


def fingerprint(*things: Any) -> str:
    """A digest of settings, arrays and file identities, and of the code that would use them."""

    def plain(thing: Any) -> Any:
        if isinstance(thing, np.ndarray):
            return thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()
        return repr(thing)

    text = json.dumps([_code_digest(), things], default=plain)
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@dataclass
class Checkpoint:
    """One HDF5 file of finished work, with what was noted about it."""

    arrays: dict[str, DiskArray]
    notes: dict[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> DiskArray:
        return self.arrays[name]

    @property
    def path(self) -> Path:
        return next(iter(self.arrays.values())).path


@dataclass(frozen=True)
class CheckpointFolder:
    """The checkpoints in a folder. Each counts once its seal, a small JSON file, is in place."""

    folder: Path
    prefix: str = ""  # keeps the checkpoints of one layer apart from another's

    def begin(self, name: str, shapes: Mapping[str, Shape]) -> Checkpoint:
        self.discard(name)
        # A new name each time: a worker of a killed run may still be writing to the old one.
        return Checkpoint(
            allocate(self.folder / f"{self.prefix}{name}.{os.urandom(4).hex()}.h5", shapes)
        )

    def seal(
        self, name: str, key: str, checkpoint: Checkpoint, workspace: Workspace | None = None
    ) -> None:
        arrays = {
            n: (a.offset, a.components, a.length, a.dtype.str) for n, a in checkpoint.arrays.items()
        }
        seal = {
            "key": key,
            "file": checkpoint.path.name,
            "checksum": _checksum(checkpoint.path, workspace),
        }
        draft = checkpoint.path.with_suffix(".draft")
        with writing(draft):
            draft.write_text(json.dumps(seal | {"arrays": arrays, "notes": checkpoint.notes}))
            draft.replace(self.folder / f"{self.prefix}{name}.json")

    def find(self, name: str, key: str) -> Checkpoint | None:
        """The checkpoint, if it was made from the same things and every byte is as written."""
        with suppress(OSError, ValueError, KeyError, TypeError, InputError):
            seal = json.loads((self.folder / f"{self.prefix}{name}.json").read_text())
            path = self.folder / seal["file"]
            if seal["key"] == key and seal["checksum"] == _checksum(path):
                arrays = {n: DiskArray(path, a[0], tuple(a[1:])) for n, a in seal["arrays"].items()}
                return Checkpoint(arrays, seal["notes"])
        return None

    def discard(self, pattern: str, workspace: Workspace | None = None) -> None:
        """The seals go first. Freeing the pages of large files takes long enough to share out."""
        paths = sorted(
            self.folder.glob(f"{self.prefix}{pattern}.*"), key=lambda p: p.suffix != ".json"
        )
        list((workspace.map if workspace else map)(partial(Path.unlink, missing_ok=True), paths))


def digest(flags: Source) -> str:
    """Of a stream that is small enough to be read by one thread."""
    parts = (hashlib.sha256(flags.read(*span).data) for span in spans(flags.length, _CHECKED_BYTES))
    return fingerprint([part.hexdigest() for part in parts])


def _checksum(path: Path, workspace: Workspace | None = None) -> str:
    """Word sums of each 4 KiB, digested: as fast as reading, and enough for torn writes."""

    def of_span(span: Span) -> bytes:
        words = np.zeros((-((span[0] - span[1]) // 4096), 512), np.uint64)
        read_at(path, span[0], words.view(np.uint8).reshape(-1)[: span[1] - span[0]])
        return bytes(words.sum(axis=1).data)

    size = path.stat().st_size
    sums = (workspace.map if workspace else map)(of_span, spans(size, _CHECKED_BYTES))
    return f"{size}-{hashlib.sha256(b''.join(sums)).hexdigest()}"


class DiskStorage:
    """Temporary HDF5 files. One that is large enough is used again, which spares the page cache."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._tag = folder, os.urandom(4).hex()
        self._files: dict[str, DiskArray] = {}

    def temporary(self, name: str, components: int, length: int, dtype: DTypeLike) -> Store:
        size = components * length * np.dtype(dtype).itemsize
        if name not in self._files or self._files[name].length < size:
            path = self._folder / f"temporary-{self._tag}-{name}.h5"
            self._files[name] = allocate(path, {"bytes": (1, size, np.uint8)})["bytes"]
        file = self._files[name]
        return DiskArray(file.path, file.offset, (components, length, dtype))

    def release(self, prefix: str = "") -> None:
        for name in [name for name in self._files if name.startswith(prefix)]:
            self._files.pop(name).path.unlink(missing_ok=True)


def scratch_folder(parent: Path, output: Path, slot: int = 0) -> Path:
    digest = hashlib.sha256(os.fsencode(output.resolve())).hexdigest()[:8]
    return parent / f"{output.name[:48]}.scratch-{digest}-{slot}"


class Scratch:
    """A folder that one run owns. It is removed unless it has work to go on from, or to `keep`.

    A run that finds the folder taken uses the next, so runs never share a file.
    """

    def __init__(self, parent: Path, output: Path, *, keep: bool = False) -> None:
        self._keep = keep
        self._lock: int | None = None
        for slot in range(_MOST_RUNS):
            self.folder = scratch_folder(parent, output, slot)
            with writing(self.folder):
                if self._take():
                    break
        else:
            raise PilcError(
                f"{self.folder}: this and all {_MOST_RUNS - 1} scratch folders before it seem to "
                "be in use; delete those of runs that have ended, or name another folder as "
                "`scratch`"
            )
        self.tag = hashlib.sha256(os.fsencode(self.folder)).hexdigest()[:12]
        self._sweep()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._sweep()
        finished = [seal.name for seal in self.folder.glob("*.json")]
        if failure and issubclass(failure, InputError):  # what only found the fault can go
            finished = [
                name for name in finished if not name.startswith(("survey", "unpacked", "coverage"))
            ]
        if not (finished and (failure or self._keep)):
            # Renamed first, so that a run that is starting cannot walk into the removal.
            doomed = self.folder.with_name(f"{self.folder.name}.{os.urandom(4).hex()}")
            with suppress(OSError):
                shutil.rmtree(self.folder.rename(doomed))
        else:
            (self.folder / "owner").unlink(missing_ok=True)
        if self._lock is not None:
            os.close(self._lock)

    def _take(self) -> bool:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR)
        except FileNotFoundError:  # its owner has just finished
            return False
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(lock)
            held = isinstance(error, BlockingIOError | PermissionError) and _has_locks(self.folder)
            return not held and self._sign(locked=False)
        with suppress(FileNotFoundError):
            still_there = os.fstat(lock).st_ino == (self.folder / "lock").stat().st_ino
            if still_there and self._sign(locked=True):
                self._lock = lock
                return True
        os.close(lock)
        return False

    def _sign(self, *, locked: bool) -> bool:
        """Become the owner by name, since one node may have locks here and another none.

        An earlier owner is gone if it held the lock that is now ours, or was a process of this
        host that has ended.
        """
        owner = self.folder / "owner"
        with suppress(OSError, ValueError):
            host, process, *had_lock = owner.read_text().split()
            if locked and had_lock:
                owner.unlink()
            elif host == socket.gethostname():
                try:
                    os.kill(int(process), 0)
                except ProcessLookupError:
                    owner.unlink()
        try:
            with owner.open("x") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}{' locked' * locked}")
        except (FileExistsError, FileNotFoundError):
            return False
        return True

    def _sweep(self) -> None:
        """Delete temporaries and half-written checkpoints."""
        keep = {"lock", "owner"}
        for seal in self.folder.glob("*.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                keep |= {json.loads(seal.read_text())["file"], seal.name}
        for path in self.folder.glob("*"):
            if path.name not in keep:
                with suppress(OSError):
                    path.unlink()


def _has_locks(folder: Path) -> bool:
    """Some file systems refuse every lock with the error that means it is held."""
    try:
        with tempfile.TemporaryFile(dir=folder) as unheld:
            fcntl.flock(unheld, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
