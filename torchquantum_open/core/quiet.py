"""Silencing a known warning, safely among threads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring(
    message: str = "", category: type[Warning] = Warning, module: str = ""
) -> Iterator[None]:
    """Ignore the warnings that match, as `warnings.filterwarnings` would, until the block ends.

    `catch_warnings` puts back a whole list of filters, so two threads in it leave each other's
    behind. This adds one filter and removes that one. It holds in all threads, so keep it narrow.
    """
    entry = ("ignore", re.compile(message), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The filters were reset meanwhile.
            filters.remove(entry)
