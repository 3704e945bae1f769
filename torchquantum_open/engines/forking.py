"""Keeps a forked child from waiting for threads that only its parent has.

Our own threads and locks last for one solve. Those dealt with here belong to Python and to the
libraries that a solve uses.
"""

import ctypes
import os
import sys
import threading
import time
from functools import cached_property
from importlib import _bootstrap
from pathlib import Path
from typing import Any

import torch

# Locks that are held across a fork, if their modules are loaded.
_LOCKS = (
    ("numba.core.compiler_lock", "global_compiler_lock._lock"),
    ("tqdm.std", "TqdmDefaultWriteLock.th_lock"),
)
# The busy thread might be waiting for the one that forks, so the wait has an end.
_PATIENCE_SECONDS, _POLL_SECONDS = 60.0, 0.005
_OMP_PAUSE_SOFT = 1
# Linux lists the threads here. Those of a library may spin for good, so this wait is short.
_TASKS, _ENDING_SECONDS = Path("/proc/self/task"), 0.1


class _Fork(threading.local):
    """What a thread has done to prepare its fork."""

    held: tuple[Any, ...] = ()
    paused = False

    def prepare(self) -> None:
        self.paused = _pause_openmp()
        _await_ending_threads()
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            # An import may need a lock and a lock's holder may import, so never wait with one held.
            if not _others_are_importing() and self._take_locks() and not _others_are_importing():
                return
            self.release()
            time.sleep(_POLL_SECONDS)

    def _take_locks(self) -> bool:
        for module, path in _LOCKS:
            lock: Any = sys.modules.get(module)
            for name in path.split("."):
                lock = getattr(lock, name, None)
            if lock is not None:
                if not lock.acquire(timeout=0.1):
                    return False
                self.held += (lock,)
        return True

    def release(self) -> None:
        held, self.held = self.held, ()
        for lock in held:
            lock.release()

    def enter_child(self) -> None:
        self.release()
        _renew_property_locks()
        if not self.paused:
            torch.set_num_threads(1)


def _pause_openmp() -> bool:
    """End this thread's OpenMP workers, for which GNU's runtime would wait in the child for ever.

    Parent and child each start new ones when they next need them.
    """
    try:
        return bool(ctypes.CDLL(torch._C.__file__).omp_pause_resource_all(_OMP_PAUSE_SOFT) == 0)
    except (OSError, AttributeError):
        return False


def _await_ending_threads() -> None:
    """A joined thread runs on briefly, and frees its buffers under MKL's lock."""
    deadline = time.monotonic() + _ENDING_SECONDS
    while time.monotonic() < deadline:
        living = {str(thread.native_id) for thread in threading.enumerate()}
        if not any(_is_busy(task) for task in _TASKS.glob("*") if task.name not in living):
            return
        time.sleep(_POLL_SECONDS / 10)


def _is_busy(task: Path) -> bool:
    try:
        return (task / "stat").read_bytes().rpartition(b") ")[2][:1] in (b"R", b"D")
    except OSError:  # It has ended.
        return False


def _others_are_importing() -> bool:
    """A child could never import a module that was half imported at the fork."""
    references = list(getattr(_bootstrap, "_module_locks", {}).values())
    owners = {getattr(reference(), "owner", None) for reference in references}
    return bool(owners - {None, threading.get_ident()})


def _renew_property_locks() -> None:
    """Before Python 3.12, a `cached_property` has one lock for all instances of its class."""
    if sys.version_info >= (3, 12):
        return
    ours = (m for name, m in list(sys.modules.items()) if name.startswith("torchquantum_open."))
    classes = {item for module in ours for item in vars(module).values() if isinstance(item, type)}
    for kind in classes:
        for member in vars(kind).values():
            if isinstance(member, cached_property):
                member.lock = threading.RLock()  # type: ignore[attr-defined]


def guard_forks() -> None:
    """Prepare for each later fork of this process."""
    if hasattr(os, "register_at_fork"):
        fork = _Fork()
        os.register_at_fork(
            before=fork.prepare, after_in_parent=fork.release, after_in_child=fork.enter_child
        )
