"""Compiles kernels once per machine and loads them from Numba's cache afterwards."""

import ctypes
import hashlib
import importlib
import mmap
import os
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from threading import Lock
from typing import Any, ParamSpec, TypeVar, cast

import numba
from llvmlite import binding

from ..core.cautions import Caution
from ..core.progress import WarningsOnly

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

# Not the full fast-math set: NaN marks a missing pixel, so it must be honoured.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_MODULES = ("combine", "decode", "gram", "harmonics", "holes", "reorder", "smooth", "solve")
_KERNELS: list["_Kernel"] = []
_LOADING = Lock()


class _Kernel:
    """A function, and its compiled form from the cache if that works."""

    def __init__(self, function: Callable[..., Any], signature: str) -> None:
        self.function, self.signature = function, signature
        try:
            self.dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # neither the install nor the home folder can hold a cache
            self.dispatcher = numba.njit(**_OPTIONS)(function)

    def load(self) -> Exception | None:
        """Make it ready, and return what went wrong with the cache."""
        failure = None
        if self.dispatcher.signatures:
            return None
        try:
            self.dispatcher.compile(self.signature)
        except Exception as error:  # noqa: BLE001 - a damaged pickle raises many kinds
            failure = error
        if not self.dispatcher.signatures:  # it failed in reading the cache, and not in writing it
            with suppress(OSError):
                self.dispatcher.recompile()  # empties the cache's index, for the next run
            self.dispatcher = numba.njit(**_OPTIONS)(self.function)
            self.dispatcher.compile(self.signature)
        self.dispatcher.disable_compile()
        return failure


def kernel(signature: str) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """Declare a kernel that takes exactly these types."""

    def declare(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        compiled = _Kernel(function, signature)
        _KERNELS.append(compiled)

        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
            load_kernels()
            return cast("Value", compiled.dispatcher(*args, **kwargs))

        return call

    return declare


def helper(function: Function) -> Function:
    """Declare a function that only kernels call."""
    return cast("Function", numba.njit(**_OPTIONS)(function))


@cache
def load_kernels(*, compile_here: bool = False) -> None:
    """Make every kernel ready.

    The compiler's memory is never given back, so a cold cache is filled by another process.
    """
    with _LOADING:
        for module in _MODULES:
            importlib.import_module(f"{__package__}.{module}")
        folder = _KERNELS[0].dispatcher.stats.cache_path
        stamp = Path(folder, f"compiled-{_build_name()}") if folder else None
        cold = stamp is not None and not os.path.exists(stamp)  # noqa: PTH110 - it never raises
        if cold and not compile_here:
            _compile_elsewhere()
        failure = None
        for compiled in _KERNELS:
            failure = compiled.load() or failure
            if failure and compile_here:
                return  # the caller has to compile in any case
        if failure and sys.stderr:
            message = (
                f"the cache of kernels in {folder} cannot be used ({failure}), so they were "
                "compiled again; set NUMBA_CACHE_DIR to a folder with room"
            )
            WarningsOnly().warn(Caution("kernel_cache", message))
        with suppress(OSError):
            if stamp and failure:
                stamp.unlink()
            elif stamp and cold:
                stamp.touch()
        _page_out_compiler()


def _page_out_compiler() -> None:
    """Loading has read 50 MB of LLVM's code. Linux reads it again if anything is compiled later."""
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
            if found := re.match(r"(\w+)-(\w+) r-xp .*/lib(llvmlite|LLVM)[^/]*$", line):
                start, stop = (int(address, 16) for address in found.groups()[:2])
                size = ctypes.c_size_t(stop - start)
                ctypes.CDLL(None).madvise(ctypes.c_void_p(start), size, mmap.MADV_DONTNEED)


def _build_name() -> str:
    changed = [Path(__file__).with_name(f"{name}.py").stat().st_mtime_ns for name in _MODULES]
    build = (changed, numba.__version__, sys.version, binding.get_host_cpu_features().flatten())
    return hashlib.sha256(repr(build).encode()).hexdigest()[:16]


def _compile_elsewhere() -> None:
    code = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as module; "
    if sys.stderr and sys.stderr.isatty():
        sys.stderr.write("compiling the kernels, which happens once on each machine\n")
    with suppress(OSError):  # if this fails, the caller compiles
        subprocess.run(
            [sys.executable, "-c", code + "module.load_kernels(compile_here=True)"],
            check=False,
            capture_output=True,
        )
