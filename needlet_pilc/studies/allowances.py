"""Shares a memory budget among the processes of a simulation, and opens their session."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..core.progress import Progress
from ..core.workspace import DEFAULT_BLOCK
from ..engine.executors import Team
from ..engine.resources import available_memory, available_threads, library_memory
from ..engine.scratch import Scratch, Shelf
from ..engine.session import Allowance, Session
from ..engine.values import size_text
from ..kernels.compiled import load_kernels
from ..sphere.alm import load_filter
from .sky_description import Resources

# The FITS writer's span, the catalogue of sources, and HDF5's caches.
_BESIDE_BLOCKS = 45e6
_BLOCKS_PER_THREAD = 5


def process_budget(resources: Resources, team: Team) -> int:
    """The bytes for each process of a node."""
    return (resources.memory or int(0.8 * available_memory())) // team.processes


def allowance_for(
    resources: Resources, team: Team, nside: int, held: float = 0, task: str = "simulate"
) -> Allowance:
    """What each process may use beside `held` bytes. Refuses a budget that is too small."""
    load_kernels()
    load_filter()
    importlib.import_module("astropy.io.fits")
    fixed = library_memory() + _BESIDE_BLOCKS + held
    room = process_budget(resources, team) - fixed
    cores = max(1, (resources.threads or team.threads or available_threads()) // team.workers)
    smallest = max(DEFAULT_BLOCK >> 3, 1024 * nside)  # a transform takes eight m at a time
    block = int(np.clip(room / (2 * _BLOCKS_PER_THREAD * cores), smallest, 8 * smallest))
    threads = min(cores, int(room // (_BLOCKS_PER_THREAD * block)))
    if threads < 1:
        least = size_text(team.processes * (fixed + _BLOCKS_PER_THREAD * smallest + 5e6))
        sharing = f" in {team.processes} processes" if team.processes > 1 else ""
        raise InputError(f'there is too little memory to {task}{sharing}: "{least}" would do')
    return Allowance(threads, block, int(room - threads * _BLOCKS_PER_THREAD * block))


@contextmanager
def session_for(
    output: Path, resources: Resources, allowance: Allowance, team: Team, progress: Progress
) -> Iterator[tuple[Session, str]]:
    """A session in the output's scratch folder, and the tag of the output's drafts."""
    with Scratch(resources.scratch or output.parent, output) as scratch:
        shelf = Shelf(scratch.folder)
        with allowance.workspace(shelf.folder) as workspace, team.working() as executor:
            yield Session(shelf, allowance, workspace, executor, progress), scratch.tag
