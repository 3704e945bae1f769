"""Which instructions the innermost loops of a compiled kernel use, on x86."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numba

PACKED_FMA, PACKED, NARROW = KINDS = ("packed FMA", "other packed", "scalar or 128-bit")
_WIDE_FMA = re.compile(r"vfn?m(add|sub)\d+pd.*%[yz]mm")
_WIDE = re.compile(r"v(add|sub|mul|div|max|unpck[lh])pd.*%[yz]mm")
_NARROW = re.compile(r"\b(v?(add|sub|mul|div)|vfn?m(add|sub)\d+)[sp]d\b")


def of_kernel(kernel: Any, *arguments: Any) -> str:
    """For such `arguments`, or those it was called with. Numba's cache has no assembly."""
    options = {name: value for name, value in kernel.targetoptions.items() if name != "nopython"}
    fresh = numba.njit(**options)(kernel.py_func)
    signature = tuple(map(numba.typeof, arguments)) or kernel.signatures[0]
    fresh.compile(signature)
    return fresh.inspect_asm(signature)


def inner_loops(assembly: str) -> Iterator[tuple[str, str]]:
    """The function and the text of each loop that has no other inside it."""
    function, lines, labels = "", assembly.splitlines(), {}
    for number, line in enumerate(lines):
        if line.startswith("_ZN"):
            function, labels = _plain_name(line), {}
        elif label := re.match(r"(\.LBB\w+):", line):
            labels[label[1]] = number
        elif (jump := re.match(r"\s+j\w+\s+(\.LBB\w+)", line)) and jump[1] in labels:
            yield function, "\n".join(lines[labels[jump[1]] : number])
            labels = {}


def census(assembly: str) -> dict[str, Counter[str]]:
    """For each function, how many inner loops on floating-point numbers it has of each kind."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for function, loop in inner_loops(assembly):
        for kind, pattern in zip(KINDS, (_WIDE_FMA, _WIDE, _NARROW), strict=True):
            if pattern.search(loop):
                counts[function][kind] += 1
                break
    return counts


def _plain_name(symbol: str) -> str:
    """The module and function in a mangled name, which puts each part after its length."""
    parts, rest = [], symbol.removeprefix("_ZN")
    while digits := re.match(r"\d+", rest):
        end = digits.end() + int(digits[0])
        parts, rest = [*parts, rest[digits.end() : end]], rest[end:]
    return re.sub(r"_[0-9a-f]{10}$", "", ".".join(parts[-2:]))
