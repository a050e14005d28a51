"""Shares the cores and a memory budget among the processes of a command."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ...core.errors import InputError
from ...core.workspace import DEFAULT_BLOCK, Workspace
from ...kernels.compiled import load_kernels
from ...sphere.frames import load_healpy
from ..settings.resources import Resources
from ..settings.values import size_text
from .executors import ProcessGroup
from .machine import (
    addressable_threads,
    allowed_cores,
    available_memory,
    available_threads,
    library_memory,
)
from .scratch import DiskStorage

# The FITS writer's span, the catalogue of sources, and HDF5's caches.
_BESIDE_BLOCKS = 45e6
_BLOCKS_PER_THREAD = 5


@dataclass(frozen=True)
class ProcessLimits:
    """What one process may use: see `Workspace`."""

    threads: int
    block: int
    buffer_limit: int

    @contextmanager
    def workspace(self, folder: Path) -> Iterator[Workspace]:
        load_kernels()  # in a worker, before there are any data beside the compiler
        # Once glibc has seen so large a block freed, it stops returning smaller ones to the system.
        np.empty(2 * self.block, np.uint8)
        with (
            threadpool_limits(1),
            Workspace(
                self.threads, self.block, self.buffer_limit, DiskStorage(folder)
            ) as workspace,
        ):
            yield workspace


def node_budget(memory: int | None, threads: int | None, group: ProcessGroup) -> int:
    """The bytes that all processes of a node may use together, once the libraries are loaded."""
    return memory or int(0.8 * available_memory(group.processes, worker_threads(threads, group)))


def process_budget(resources: Resources, group: ProcessGroup) -> int:
    return node_budget(resources.memory, resources.threads, group) // group.processes


def worker_threads(wanted: int | None, group: ProcessGroup) -> int:
    """The threads of each worker. More than there are cores would only take memory."""
    cores = group.threads or len(allowed_cores())
    threads = min(wanted or group.threads or available_threads(), cores) // group.workers
    return max(1, min(threads, addressable_threads()))


def limits_for(
    resources: Resources, group: ProcessGroup, nside: int, held: float = 0, task: str = "simulate"
) -> ProcessLimits:
    """What each process may use beside `held` bytes. Refuses a budget that is too small."""
    load_kernels()
    load_healpy()
    importlib.import_module("astropy.io.fits")
    fixed = library_memory() + _BESIDE_BLOCKS + held
    room = process_budget(resources, group) - fixed
    cores = worker_threads(resources.threads, group)
    smallest = max(DEFAULT_BLOCK >> 3, 1024 * nside)  # a transform takes eight m at a time
    block = int(np.clip(room / (2 * _BLOCKS_PER_THREAD * cores), smallest, 8 * smallest))
    threads = min(cores, int(room // (_BLOCKS_PER_THREAD * block)))
    if threads < 1:
        least = size_text(group.processes * (fixed + _BLOCKS_PER_THREAD * smallest + 5e6))
        sharing = f" in {group.processes} processes" if group.processes > 1 else ""
        raise InputError(f'there is too little memory to {task}{sharing}: "{least}" would do')
    return ProcessLimits(threads, block, int(room - threads * _BLOCKS_PER_THREAD * block))
