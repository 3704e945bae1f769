"""The zip: one JSON document, and one flat array of each dtype in which all arrays lie in turn."""

import errno
import json
import os
import re
import shutil
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from typing import Any, BinaryIO

import numpy as np
import torch

from torchquantum_open.core.matrix.checks import require_room

DOCUMENT = "data.json"
DTYPES = {
    name: np.dtype(name).newbyteorder("<")
    for name in (
        "bool",
        *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
        *("float16", "float32", "float64", "complex64", "complex128"),
    )
}
_NAMES = {(dtype.kind, dtype.itemsize): name for name, dtype in DTYPES.items()}

# NumPy's own parser evaluates literals of any kind, and these are all that the format has.
_NPY_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00(..)\{'descr': '(.{3,4})', 'fortran_order': False, "
    rb"'shape': \((\d{1,19}),\), \} *\n",
    re.DOTALL,
)
_ZIP_FAULTS = (zipfile.BadZipFile, EOFError, RuntimeError, OverflowError, struct.error)
_CHUNK = 1 << 22


class Pools:
    """The arrays that are to be written."""

    def __init__(self) -> None:
        self._arrays: dict[str, dict[int, np.ndarray]] = {}
        self._lengths: dict[str, int] = {}
        self._bytes = 0

    def add(self, array: np.ndarray) -> dict[str, Any]:
        """Take in `array`, and say where it lies."""
        if (name := _NAMES.get((array.dtype.kind, array.itemsize))) is None:
            raise TypeError(
                f"an array of dtype {array.dtype} has no place in the format; convert it with "
                ".astype() or .tolist()"
            )
        self._bytes += array.nbytes
        _require_memory(self._bytes)
        offset, arrays = self._lengths.get(name, 0), self._arrays.setdefault(name, {})
        self._lengths[name] = offset + array.size
        if array.size:
            arrays[offset] = np.asarray(array, DTYPES[name], order="C")
        return {"dtype": name, "offset": offset, "shape": list(array.shape)}

    def take(self, name: str, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        return self._arrays[name][offset] if prod(shape) else np.empty(shape, DTYPES[name])

    def write(self, file: BinaryIO, document: Any) -> None:
        text = json.dumps(document, allow_nan=False, separators=(",", ":"))
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_member(DOCUMENT, len(text)), text)
            for name, arrays in self._arrays.items():
                dtype, length = DTYPES[name], self._lengths[name]
                header = {"descr": dtype.str, "fortran_order": False, "shape": (length,)}
                with archive.open(_member(f"{name}.npy", length * dtype.itemsize), "w") as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for array in arrays.values():
                        member.write(_bytes_of(array))


class Archive:
    """An open file. Nothing is allocated that the file does not hold, byte for byte."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        # For each dtype, the byte at which its entries start, and their number.
        self._pools: dict[str, tuple[int, int]] = {}
        self._taken = dict.fromkeys(DTYPES, 0)
        file.seek(0)
        _require_zip(file.read(4))
        with _as_damage():
            self._zip = zipfile.ZipFile(file)
        if DOCUMENT not in self._zip.namelist():
            raise ValueError(
                f"it is a zip without {DOCUMENT}, so qsave did not write it; for a .npz file use "
                "numpy.load, and for one from torch.save use torch.load"
            )
        _require_memory(self._size)

    def document(self) -> Any:
        info = self._zip.getinfo(DOCUMENT)
        self._require_plain(info)
        with _as_damage():
            return json.loads(self._zip.read(info).decode(), parse_constant=_refuse_constant)

    def check_arrays(self) -> None:
        """Compare each member with its header and its checksum."""
        members = self._zip.infolist()
        if len(set(self._zip.namelist())) < len(members):
            raise ValueError("it is damaged: two members have the same name")
        for info in members:
            if info.filename == DOCUMENT:
                continue
            name = info.filename.removesuffix(".npy")
            if name not in DTYPES or name == info.filename:
                raise ValueError(f"it has the unknown member {info.filename!r:.60}")
            self._require_plain(info)
            with _as_damage(), self._zip.open(info) as member:
                header, length = _read_header(member.read(256), name, info.file_size)
                while member.read(_CHUNK):
                    pass
                self._file.seek(info.header_offset + 26)
                start = info.header_offset + 30 + sum(struct.unpack("<HH", self._file.read(4)))
            self._pools[name] = start + header, length

    def take(self, name: str, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        """An array in memory of its own, so that it keeps no other alive."""
        (start, length), count = self._pools.get(name, (0, 0)), prod(shape)
        # Arrays that overlapped could fill any memory from a small file.
        self._taken[name] += count
        if max(offset + count, self._taken[name]) > length:
            raise ValueError(
                f"an array of shape {shape} at offset {offset} does not fit among the others in "
                f"the {length} entries of {name}.npy"
            )
        array = np.empty(shape, DTYPES[name])
        self._file.seek(start + offset * array.itemsize)
        if self._file.readinto(_bytes_of(array)) != array.nbytes:  # type: ignore[attr-defined]
            raise ValueError("the file ends too early")
        if name == "bool" and array.view(np.uint8).max(initial=0) > 1:
            raise ValueError("an array of booleans has bytes other than 0 and 1")
        return array

    def _require_plain(self, info: zipfile.ZipInfo) -> None:
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError(
                f"its member {info.filename} is compressed, which qsave never does; if you trust "
                "the file, unpack it and pack it again with zip -0"
            )
        fits = 0 <= info.header_offset <= self._size - info.file_size
        if not fits or info.compress_size != info.file_size:
            raise ValueError(
                f"it is damaged: {info.filename} claims {info.file_size:,} bytes from byte "
                f"{info.header_offset:,} on, in a file of {self._size:,}"
            )


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
    temporary = os.path.join(folder, f".qsave-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            # Before any data, which may be private. Some file systems have no modes.
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    # This makes the new name durable, where the system can do that for a folder.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _member(name: str, size: int) -> zipfile.ZipInfo:
    """Without a date, so that equal data give equal files. The size decides on Zip64."""
    info = zipfile.ZipInfo(name)
    info.file_size, info.external_attr = size, 0o644 << 16
    return info


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _require_zip(start: bytes) -> None:
    if not start:
        raise ValueError("it is empty")
    if start[0] == 0x80 and start[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise ValueError(
            "it is a pickle, as QuTiP's qsave writes, and reading one can run any code; if you "
            "trust it, convert it with tq.qsave(tq.Qobj(qutip.qload(old)), new), or likewise "
            "the states and expect of a result"
        )
    if not b"PK\x03\x04".startswith(start):
        raise ValueError("it is not a zip, so qsave did not write it, or its start is damaged")


def _read_header(start: bytes, name: str, size: int) -> tuple[int, int]:
    """The length in bytes of a .npy header, and the number of entries after it."""
    found, dtype = _NPY_HEADER.match(start), DTYPES[name]
    if not found or (found[1], found[2]) != (bytes([found.end() - 10, 0]), dtype.str.encode()):
        raise ValueError(f"{name}.npy is not a flat array of {name}")
    length = int(found[3])
    if found.end() + length * dtype.itemsize != size:
        raise ValueError(f"{name}.npy claims {length:,} entries, but has {size:,} bytes")
    return found.end(), length


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError("it is damaged: its JSON is nested too deeply") from None
    except (*_ZIP_FAULTS, ValueError, OSError) as error:
        # A damaged offset makes a seek invalid. Any other OSError is about the disk.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise ValueError(f"it is truncated or damaged ({error!s:.200})") from None


def _require_memory(size: int) -> None:
    try:
        if size > _CHUNK:
            require_room((size,), torch.empty(0, dtype=torch.uint8, device="cpu"))
    except ValueError:
        raise ValueError(
            f"its arrays take {size / 2**30:,.1f} GiB, more than this machine's memory; use "
            "several smaller files, or map the members of the zip with NumPy"
        ) from None
