"""Compilation of kernels: a cache that cannot go stale, and a notice for the first wait."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from torchquantum_open.engines.native.store import Store

_ENGINE = Path(__file__).parent
# Kernels take constants from these too, and Numba compiles the values in.
_SHARED = ("contract.py", "watch.py")
_KERNELS: set[Callable[..., Any]] = set()


@cache
def _digest(folder: Path) -> str:
    """Of the sources that a kernel in `folder` can use: those beside it, and the engine's own."""
    shared = [_ENGINE.parent / name for name in _SHARED]
    sources = sorted({*shared, *_ENGINE.glob("*.py"), *folder.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    # Numba checks only a kernel's own file for changes, though its callees are compiled into it.
    # The cache is filed under this name, so a change to any file of the engine starts a new one.
    digest = _digest(Path(function.__code__.co_filename).parent)
    function.__qualname__ += f"_{digest}"
    _KERNELS.add(function)
    jit_options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(**jit_options)(function)
    dispatcher._cache = Store(function, digest)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, so it need not count references to its arrays."""
    return _compile(function, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a function that only kernels call. It compiles faster."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """A `subroutine` for inner loops: in a small system, passing arguments outweighs its work."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that makes arrays."""
    return _compile(function, _nrt=True)


class _CompilationNotice(event.Listener):
    """Explains the wait, once. Numba raises this event only when its cache has nothing."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func in _KERNELS:
            self.given = True
            print(
                "torchquantum_open: compiling CPU kernels for this installation (about half a "
                "minute); later runs load them from the cache.",
                file=sys.stderr,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


_NOTICE = _CompilationNotice()
event.register("numba:compile", _NOTICE)
