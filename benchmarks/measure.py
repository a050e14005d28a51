"""Floors, and the time and memory of a process."""

import re
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event, Thread

import ducc0
import numpy as np

from .skies import Sky

# A process inherits the peak size of the one that starts it, so a small one stands between.
_GO_BETWEEN = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Usage:
    """Wall seconds, and the peak resident bytes."""

    seconds: float
    memory: int


def measure(words: Sequence[object], folder: Path | None = None) -> Usage:
    command = [sys.executable, "-S", "-c", _GO_BETWEEN, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, check=False)
    if done.returncode:
        raise RuntimeError(f"{words} failed:\n{done.stderr[-3000:]}")
    seconds, memory = done.stdout.split()
    return Usage(float(seconds), int(memory))


def program(*arguments: object) -> Usage:
    return measure([sys.executable, "-m", "needlet_pilc", *arguments])


def transform_floor(sky: Sky, threads: int) -> float:
    """One float32 spin-2 adjoint synthesis for each channel, at the best of a few tries."""
    values = np.random.default_rng(0).standard_normal((2, 12 * sky.nside**2), np.float32)
    rings, times = ducc0.healpix.Healpix_Base(sky.nside, "RING").sht_info(), []
    for _ in range(2 if sky.nside > 1024 else 5):
        start = time.perf_counter()
        ducc0.sht.adjoint_synthesis(
            map=values, lmax=2 * sky.nside, spin=2, nthreads=threads, **rings
        )
        times.append(time.perf_counter() - start)
    return min(times) * len(sky.channels)


def reading_floor(sky: Sky) -> float:
    """Reading every file twice into one small buffer, at the best of a few tries."""
    buffer, times = bytearray(4 << 20), []
    for _ in range(3):
        start = time.perf_counter()
        for path in sky.files * 2:
            with path.open("rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass
        times.append(time.perf_counter() - start)
    return min(times)


def serial_shares(profiler: str, *arguments: object) -> tuple[float, float]:
    """The shares of a run on one thread that are the main thread's, and that else hold the GIL.

    py-spy samples the run twice. Imports and the loading of kernels are left out.
    """
    counts = {}
    with TemporaryDirectory() as folder:
        for mode in ("--idle", "--gil"):
            path = Path(folder, "stacks")
            words = [profiler, "record", mode, "-f", "raw", "-o", path, "--"]
            subprocess.run(
                [*words, sys.executable, "-m", "needlet_pilc", *arguments],
                capture_output=True,
                check=False,
            )
            counts[mode] = Counter[str]()
            for line in path.read_text().splitlines():
                stack, samples = line.rsplit(" ", 1)
                if not re.search(r"importlib|load_kernels|remind", stack):
                    kind = (
                        "pool"
                        if "_worker (" in stack
                        else "waiting"
                        if "_oldest (" in stack
                        else "main"
                    )
                    counts[mode][kind] += int(samples)
    whole = counts["--idle"]["main"] + counts["--idle"]["waiting"]
    return counts["--idle"]["main"] / whole, counts["--gil"]["pool"] / whole


@contextmanager
def scratch_watch(folder: Path) -> Iterator[list[int]]:
    """The bytes that the scratch folders in a folder take on the disk, every half second."""
    sizes, ended = [0], Event()

    def watch() -> None:
        while not ended.wait(0.5):
            with suppress(OSError):
                sizes.append(
                    sum(512 * path.stat().st_blocks for path in folder.glob("*.scratch-*/*"))
                )

    Thread(target=watch).start()
    try:
        yield sizes
    finally:
        ended.set()
