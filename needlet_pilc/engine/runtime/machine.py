"""What the machine, or the batch job's share of it, has to offer."""

import ctypes
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_MOST_FOR_LIBRARIES, _USUAL_FOR_LIBRARIES = 320e6, 250e6
# For `ulimit -v` and `-d`: what the limit counts, and how much of that a thread and its partner in
# ducc0's pool take without using it, beside their stacks. That is two buffers of BLAS, and for
# `-v` two arenas of malloc.
_ADDRESS_LIMITS = {
    resource.RLIMIT_AS: ("VmSize", 192 << 20),
    resource.RLIMIT_DATA: ("VmData", 64 << 20),
}
_LATE_LIBRARIES = 100e6  # of address space, for those that are loaded during a run
_USUAL_STACK = 8 << 20


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def available_threads() -> int:
    """The cores in the affinity mask, within the cgroup's quota."""
    limits = [len(allowed_cores())]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(
            folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(ceil(quota[0] / quota[1]))
    return max(1, min(limits))


def addressable_threads() -> int:
    """The threads of a process that take at most half of the address space that it has left."""
    return max(1, min((room // (2 * each) for room, each in _address_room()), default=sys.maxsize))


def available_memory(processes: int = 1, threads: int = 1) -> int:
    """The bytes that so many processes, of so many threads each, could together grow to."""
    free = _proc_bytes("/proc/meminfo", "MemAvailable")
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [free + resident_memory() if free else total]
    for folder in _cgroup_folders("memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        limits += _numbers(*(folder / name for name in names))
    for room, each in _address_room():  # these limits hold for each process on its own
        limits.append(processes * max(1, int(library_memory()) + room - threads * each))
    return min(limits + _slurm_memory())


def _address_room() -> Iterator[tuple[int, int]]:
    """For each limit on address space, the bytes that are left and those that a thread takes."""
    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    for kind, (counted, reserved) in _ADDRESS_LIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            taken = _proc_bytes("/proc/self/status", counted) + _LATE_LIBRARIES
            yield int(limit - taken), reserved + 2 * max(stack, _USUAL_STACK)


def _slurm_memory() -> list[int]:
    """What a job was given on this node, which Slurm may enforce without cgroups. 0 means all."""

    def number(*names: str) -> int:
        # The CPUs of several nodes are listed as in "8(x2),4".
        found = (re.findall(r"(?:^|,)(\d+)", os.environ.get(f"SLURM_{n}", "")) for n in names)
        return next((min(map(int, counts)) for counts in found if counts), 1)

    shares = {
        "NODE": 1,
        "CPU": number("CPUS_ON_NODE", "JOB_CPUS_PER_NODE", "CPUS_PER_TASK"),
        "GPU": number("GPUS_ON_NODE"),
    }
    sizes = []
    for name, count in shares.items():
        text = os.environ.get(f"SLURM_MEM_PER_{name}", "").strip().upper()
        if size := re.fullmatch(r"(\d+)([KMGT]?)B?", text):
            sizes.append(count * int(size[1]) * 1024 ** " KMGT".index(size[2] or "M"))
    return [size for size in sizes if size]


def resident_memory() -> int:
    return _proc_bytes("/proc/self/status", "VmRSS") or peak_memory()


def library_memory() -> float:
    """What a budget must allow for the libraries, once they are loaded.

    A larger process holds a caller's own data, which the budget does not count.
    """
    resident = resident_memory()
    return resident if resident <= _MOST_FOR_LIBRARIES else _USUAL_FOR_LIBRARIES


def peak_memory() -> int:
    """The highest resident size so far. On Linux, getrusage would count the parent's too."""
    unit = 1 if sys.platform == "darwin" else 1024
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return _proc_bytes("/proc/self/status", "VmHWM") or usage


def return_free_memory() -> None:
    """Have glibc give back what one stage freed, before the next allocates otherwise."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, whose limits also bind, in v1 or v2."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / part for part in (relative, *relative.parents))


def _numbers(*paths: Path) -> list[int]:
    return [int(word) for path in paths for word in _text(path).split() if word.isdecimal()]


def _proc_bytes(path: str, key: str) -> int:
    lines = [line for line in _text(Path(path)).splitlines() if line.startswith(key + ":")]
    return int(lines[0].split()[1]) * 1024 if lines else 0


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
