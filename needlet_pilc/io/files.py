"""Bytes in and out, with errors that name the file."""

import errno
import fcntl
import gzip
import os
import time
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

import numpy as np

from ..core.errors import InputError, PilcError
from ..core.streams import Array

_SIGNATURES = {b"SIMPLE  =": "fits", b"\x89HDF\r\n\x1a\n": "hdf5", b"\x93NUMPY": "npy"}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file") from None
    except EOFError:
        raise InputError(f"{path}: the file is truncated") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a PilcError."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cause += "; make room and run the same command again"
        raise PilcError(f"{path}: cannot be written ({cause})") from None


def user_path(text: str | os.PathLike[str], folder: str | Path = "") -> Path:
    """The absolute path that was typed, with `~` expanded.

    An accent can be one character or two, so the form that exists on disk is taken.
    """
    typed = os.path.expanduser(text)  # noqa: PTH111 - it never raises
    try:
        os.fsencode(typed)
    except UnicodeEncodeError:
        raise InputError(f"{typed!a}: this locale cannot name the file; set PYTHONUTF8=1") from None
    forms = [typed, unicodedata.normalize("NFC", typed), unicodedata.normalize("NFD", typed)]
    paths = [Path(folder, form).absolute() for form in forms]
    return max(paths, key=lambda path: len(nearest_existing(path).parts))


def is_gzip(path: Path) -> bool:
    with reading(path):
        # Files are opened more than once, and a pipe would lose its first bytes.
        if path.is_fifo() or path.is_char_device():
            raise InputError(f"{path}: is a pipe or a device, where a plain file is needed")
        with path.open("rb") as file:
            return file.read(2) == b"\x1f\x8b"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzip."""
    with reading(path), gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        yield cast("IO[bytes]", file)


def file_format(path: Path) -> str:
    """One of fits, hdf5, npy, empty or other, by the first bytes."""
    with open_bytes(path) as file:
        head = file.read(4096 + 8)
    for signature, name in _SIGNATURES.items():
        starts = (0, 512, 1024, 2048, 4096) if name == "hdf5" else (0,)
        if any(head.startswith(signature, start) for start in starts):
            return name
    return "other" if head else "empty"


def identity(path: Path) -> tuple[str, int, int, int]:
    """Changes whenever the file does: unlike mtime, ctime cannot be set back."""
    with reading(path):
        status = path.stat()
    return str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def check_unchanged(identities: Mapping[Path, object]) -> None:
    """A file that changed while it was read may have given a mixture of old and new."""
    if changed := [path for path, before in identities.items() if identity(path) != before]:
        raise InputError(
            *(f"{path}: the file changed during the run; run again" for path in changed)
        )


def same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return one.resolve() == other.resolve()


def read_at(path: Path, offset: int, out: Array, stride: int = 0) -> None:
    """Fill a contiguous array with positioned reads: mapped pages would count as resident.

    With a `stride`, only its rows need be contiguous, and they lie so many bytes apart in the file.
    """
    try:
        _move_bytes(path, os.O_RDONLY, offset, out if stride else [out], stride)
    except (OSError, EOFError):
        with reading(path):
            raise


def write_at(path: Path, offset: int, values: Array, stride: int = 0) -> None:
    try:
        rows = map(np.ascontiguousarray, values) if stride else [values]
        _move_bytes(path, os.O_WRONLY, offset, rows, stride)
    except OSError:
        with writing(path):
            raise


def _move_bytes(path: Path, mode: int, offset: int, rows: Iterable[Array], stride: int) -> None:
    descriptor = os.open(path, mode)
    try:
        for row, values in enumerate(rows):
            view, place = values.data.cast("B"), offset + row * stride
            while view:
                if mode == os.O_WRONLY:
                    count = os.pwrite(descriptor, view, place)
                elif not (count := os.preadv(descriptor, [view], place)):
                    raise EOFError
                view, place = view[count:], place + count
    finally:
        os.close(descriptor)


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Refuse an output that cannot be written, or that would replace an input."""
    if any(same_file(path, given) for given in inputs):
        raise InputError(f"{path}: is both an input and an output; choose another output")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: an output must be a plain file, and this is not one")
    check_folder(path.parent)


def check_new(path: Path) -> None:
    """For commands whose output could be mistaken for an input on the command line."""
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already; choose another output, or add --force")


def check_text_output(path: Path, inputs: Sequence[Path]) -> None:
    """A table or a page may replace an earlier one, but no data and no run file."""
    check_output(path, inputs)
    holds_data = path.is_file() and file_format(path) in _SIGNATURES.values()
    if holds_data or path.suffix.lower() in (".toml", ".h5", ".hdf5", ".fits", ".npy"):
        raise InputError(f"{path}: is the name of data or settings; choose another output")


def check_folder(folder: Path) -> None:
    """Refuse a folder that is not writable and cannot be made."""
    existing = nearest_existing(folder)
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file, where a folder is needed")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing}: the folder is not writable")


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if os.path.exists(place))  # noqa: PTH110


@contextmanager
def replacing(paths: Sequence[Path], tag: str | None = None) -> Iterator[list[Path]]:
    """Yield drafts that take the place of `paths` together once the block has succeeded.

    Runs that may be killed pass a `tag` of their own, so that the next one takes over the drafts.
    """
    tag = tag or os.urandom(6).hex()
    drafts = [
        path.with_name(f".{path.name[:48]}.{tag}-{i}.partial") for i, path in enumerate(paths)
    ]
    try:
        for path in paths:
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft, path in zip(drafts, paths, strict=True):
            with writing(path), draft.open("rb+") as file:
                os.fsync(file.fileno())
        with writing(paths[0]), _locked_folder(paths[0].parent):
            for draft, path in reversed(list(zip(drafts, paths, strict=True))):
                draft.replace(path)
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def _locked_folder(folder: Path) -> Iterator[None]:
    """Keeps two runs from interleaving their renames, where the file system has locks."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            for _ in range(100):  # renames are quick, so a longer hold is another program's
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        yield
    finally:
        os.close(descriptor)
