"""The threads, block size and temporary storage that a piece of work may use."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .streams import Array, InMemory, Source, Span, Store, spans

Item = TypeVar("Item")
Value = TypeVar("Value")

DEFAULT_BLOCK = 8 << 20


class Storage(Protocol):
    """Hands out temporary stores. Asking for a name again ends the life of the earlier store."""

    def temporary(self, name: str, components: int, length: int, dtype: DTypeLike) -> Store: ...

    def release(self, prefix: str = "") -> None: ...


class MemoryStorage:
    """Temporary stores in memory, for work that is known to be small."""

    def temporary(self, name: str, components: int, length: int, dtype: DTypeLike) -> Store:
        del name
        return InMemory(np.empty((components, length), dtype))

    def release(self, prefix: str = "") -> None:
        """The stores go when their last user does."""


class Workspace:
    """One pool of threads runs all reads, transforms and kernels, so that no pools compete.

    `block` is the size in bytes of the data that a thread takes at a time. `buffer_limit` is the
    size of the one large array that transforms share; None sets no limit.
    """

    def __init__(
        self,
        threads: int = 1,
        block: int = DEFAULT_BLOCK,
        buffer_limit: int | None = None,
        storage: Storage | None = None,
    ) -> None:
        self.threads, self.block, self.buffer_limit = threads, block, buffer_limit
        self.storage: Storage = storage or MemoryStorage()
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="needlet-pilc")
        self._buffer = np.empty(0, np.uint8)
        self._stopping = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.drop_buffer()
        self.storage.release()

    def map(self, work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Results in order, with few enough in flight to bound their memory."""
        pending: deque[Future[Value]] = deque()
        try:
            for item in items:
                pending.append(self._pool.submit(work, item))
                if len(pending) > 2 * self.threads:
                    yield _oldest(pending)
            while pending:
                yield _oldest(pending)
        finally:
            # After a failure nothing may still be writing when the caller cleans up.
            self._stopping = bool(pending)
            wait([future for future in pending if not future.cancel()])
            self._stopping = False

    def check_stopped(self) -> None:
        """Lets a long piece of work end early once its result is no longer wanted."""
        if self._stopping:
            raise CancelledError

    def each(self, work: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Each thread takes the next item itself, which spares a hand-over for every one."""
        waiting = deque(items)

        def lane(_: int) -> None:
            try:
                while not self._stopping:
                    try:
                        item = waiting.popleft()
                    except IndexError:
                        return
                    work(item)
            finally:
                waiting.clear()

        deque(self.map(lane, range(min(self.threads, len(waiting)))), maxlen=0)

    def spans(self, length: int, item_bytes: int) -> list[Span]:
        """Spans that fill a block. They start on multiples of 1024, as FITS rows often do."""
        return spans(length, max(1024, self.block // item_bytes // 1024 * 1024))

    def copy(self, source: Source, target: Store) -> None:
        # A byte of packed flags stands for eight pixels.
        item_bytes = (
            4 * source.components * (source.dtype.itemsize if source.dtype != np.uint8 else 32)
        )
        self.each(
            lambda span: target.write(span[0], source.read(*span)),
            self.spans(source.length, item_bytes),
        )

    def kept(self, name: str, source: Source) -> Store:
        """Compute `source` once, into temporary storage."""
        store = self.storage.temporary(name, source.components, source.length, source.dtype)
        self.copy(source, store)
        return store

    def buffer(self, size: int) -> Array | None:
        """The shared array as `size` bytes, or None if that is over the limit."""
        if self.buffer_limit is not None and size > self.buffer_limit:
            return None
        if size > self._buffer.size:
            self.drop_buffer()
            self._buffer = np.empty(size, np.uint8)
        return self._buffer[:size]

    @property
    def held(self) -> int:
        """The bytes of the shared array so far."""
        return self._buffer.size

    def drop_buffer(self) -> None:
        self._buffer = np.empty(0, np.uint8)


def _oldest(pending: deque[Future[Value]]) -> Value:
    """The future stays in the queue while it is awaited, so that an interrupt still finds it."""
    value = pending[0].result()
    pending.popleft()
    return value
