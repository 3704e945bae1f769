"""Where compiled kernels are kept between processes."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, config, sigutils

_FILED = re.compile(r".*_([0-9a-f]{10})-\d+\.py\w+(\.\d+)?\.nb[ic]")


class _InstalledLocator(caching.InTreeCacheLocator):
    def ensure_cache_path(self) -> None:
        """Numba would pass over a folder that it can read but not write."""


class _InstalledFormat(caching.CompileResultCacheImpl):
    _locator_classes = (_InstalledLocator,)


class _Installed(caching.FunctionCache):
    _impl_class = _InstalledFormat


class Store(caching.NullCache):
    """Numba's cache of one kernel, for the sources that have this `digest`.

    Unless NUMBA_CACHE_DIR is set, it also reads what a read-only installation was left with.
    """

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        self._digest, self._writable, self._readable = digest, None, []
        with suppress(RuntimeError):  # No folder can be written to.
            self._writable = caching.FunctionCache(function)
            self._readable.append(self._writable)
        if self._writable is None or not config.CACHE_DIR:
            with suppress(RuntimeError):  # The source is not a file.
                self._readable.append(_Installed(function))

    def load_overload(self, signature: Any, context: Any) -> Any:
        arguments, _ = sigutils.normalize_signature(signature)
        for source in self._readable:
            with suppress(OSError):
                found = source.load_overload(signature, context)
                # Processes that compile at once can file different signatures under one number.
                if found is not None and found.signature.args == tuple(arguments):
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is not None:
            with suppress(OSError):  # A full disk costs only the next process's time.
                _drop_stale(Path(self._writable.cache_path), self._digest)
                self._writable.save_overload(signature, compiled)


@cache
def _drop_stale(folder: Path, digest: str) -> None:
    """Delete the kernels of other sources. Each folder of sources has a cache folder of its own."""
    for path in folder.glob("*.nb[ic]"):
        if (filed := _FILED.fullmatch(path.name)) and filed[1] != digest:
            with suppress(OSError):
                path.unlink()
