"""Saving to a file, and loading from one."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.core.arguments import CPU
from torchquantum_open.core.with_qutip import is_qutip_object
from torchquantum_open.saving import ensembles, hierarchies, objects, results, values
from torchquantum_open.saving.archive import Archive, Pools, replacing
from torchquantum_open.saving.tree import Fields, Kind, Reader, Writer, brief

__all__ = ["qload", "qsave"]

FORMAT, VERSION = "torchquantum_open", 1
_SUFFIX, _DEFAULT_NAME = ".qu", "qutip_data"

# All that a file can ask for.
KINDS = {
    kind.name: kind
    for module in (values, objects, results, hierarchies, ensembles)
    for kind in module.KINDS
}
_BY_TYPE = {cls: kind for kind in KINDS.values() for cls in kind.types}


def qsave(data: Any, filename: str | os.PathLike = _DEFAULT_NAME, *, name: Any = None) -> None:
    """Write `data` as a zip of arrays and JSON. An old file is replaced whole, or not at all.

    Values are saved, without their autograd history or their device.

    Args:
        data: quantum objects, results, tensors, arrays, numbers, strings or None, in any lists,
            tuples and dicts.
        filename: ".qu" is added to it, unless it ends so.
        name: another name for `filename`.

    Raises:
        TypeError: for anything else, such as a function. It says where that is in `data`.
    """
    if name is not None and filename != _DEFAULT_NAME:
        raise TypeError("filename and name are the same argument; give only one")
    path, writer = _path(filename if name is None else name), Writer(_kind_of)
    try:
        node = writer.node(data, "data")
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"cannot save {writer.place}: {error}") from None
    document = {"format": FORMAT, "version": VERSION, "shared": writer.shared, "data": node}
    # What qload would refuse, such as a result that was edited, must not replace a good file.
    _read(document, writer.pools, CPU, "cannot save")
    with replacing(path) as file:
        writer.pools.write(file, document)


def qload(filename: str | os.PathLike, *, device: torch.device | str | None = None) -> Any:
    """Read what `qsave` wrote. No code in a file is ever run.

    Args:
        filename: ".qu" is added to it, unless it ends so.
        device: where all tensors and quantum objects go; by default the CPU.

    Raises:
        ValueError: if the file is damaged, foreign, or from a newer version of the format.
    """
    path = _path(filename)
    # This settles "cuda" as one device, and fails early if there is none.
    device = CPU if device is None else torch.empty(0, dtype=torch.uint8, device=device).device
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            document = archive.document()
            _require_version(document)
            archive.check_arrays()
            return _read(document, archive, device, "it is damaged at")
        except ValueError as error:
            raise ValueError(f"cannot load {path!r}: {error}") from None


def _path(filename: Any) -> str:
    if not isinstance(filename, str | os.PathLike):
        raise TypeError(f"filename must be a string or a Path, got {type(filename).__name__}")
    path = os.fsdecode(filename)
    if not os.path.basename(path):
        raise ValueError(f"filename must end in the name of a file, got {path!r}")
    return path if path.endswith(_SUFFIX) else path + _SUFFIX


def _require_version(document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("its JSON is of another format, so qsave did not write it")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"it is damaged: its version is {brief(version)}")
    if version > VERSION:
        raise ValueError(
            f"it has version {brief(version)} of the format, and this installation reads up to "
            f"version {VERSION}; upgrade torchquantum_open"
        )


def _read(document: dict, arrays: Archive | Pools, device: torch.device, complaint: str) -> Any:
    reader = Reader(KINDS, arrays, device)
    fields = Fields(reader, {k: v for k, v in document.items() if k not in ("format", "version")})
    try:
        for k, node in enumerate(fields.raw("shared", list)):
            reader.shared.append(reader.value(node, f"shared[{k}]"))
        data = reader.value(fields.raw("data"), "data")
        fields.require_all_read()
    except ValueError as error:
        raise ValueError(f"{complaint} {reader.place or 'the top'}: {error}") from None
    return data


def _kind_of(value: Any) -> Kind:
    kind = _BY_TYPE.get(type(value))
    if kind is None:
        raise TypeError(f"{_type_name(value)} has no place in the format; {_remedy(value)}")
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return values.STRINGS
    return values.SPARSE_TENSOR if isinstance(value, Tensor) and value.is_sparse else kind


def _type_name(value: Any) -> str:
    package, name = type(value).__module__.partition(".")[0], type(value).__name__
    return f"the type {name}" if package in ("builtins", FORMAT) else f"the type {package}.{name}"


def _remedy(value: Any) -> str:
    if is_qutip_object(value) or hasattr(value, "tocoo"):
        return "convert it with tq.Qobj()"
    if isinstance(value, nn.Module) or callable(value):
        return objects.HOLDS_CODE
    if isinstance(value, BaseException) and hasattr(value, "result"):
        return "save its .result"
    return "convert it to plain lists, tuples, dicts, arrays, numbers or strings"
