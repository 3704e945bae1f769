"""The kinds for Python's, NumPy's and torch's own values."""

import re
import sys
from collections import OrderedDict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquantum_open.saving.archive import DTYPES
from torchquantum_open.saving.tree import (
    Fields,
    Kind,
    Node,
    Writer,
    brief,
    on_host,
    require_indices,
)

_TORCH_DTYPES = {getattr(torch, name) for name in DTYPES}
_SCALARS = tuple({np.dtype(code).type for code in "?bhilqBHILQefdFD"})


def _read_integer(fields: Fields) -> int:
    if not re.fullmatch("-?0x[0-9a-f]+", digits := fields.raw("hex", str)):
        raise ValueError(f"hex must be a number such as '0x1f', got {brief(digits)}")
    return int(digits, 16)


def _read_float(fields: Fields) -> float:
    if (text := fields.raw("text", str)) not in ("inf", "-inf", "nan"):
        raise ValueError(f"text must be 'inf', '-inf' or 'nan', got {brief(text)}")
    return float(text)


def _write_tuple(writer: Writer, items: tuple) -> Node:
    return {"items": writer.node(list(items), "")}


def _write_dict(writer: Writer, mapping: dict) -> Node:
    keys = writer.node(list(mapping), ".keys()")
    values = [writer.node(value, f"[{brief(key)}]") for key, value in mapping.items()]
    return {"keys": keys, "values": values}


def _read_dict(fields: Fields) -> dict:
    keys = read_keys(fields)
    return dict(zip(keys, fields.listed("values", count=len(keys)), strict=True))


def read_keys(fields: Fields) -> list:
    keys = fields.listed("keys")
    try:
        distinct = len(set(keys))
    except TypeError as error:
        raise ValueError(f"keys must be hashable: {error}") from None
    if distinct < len(keys):
        raise ValueError("keys must differ from each other")
    return keys


def _write_array(writer: Writer, array: np.ndarray) -> Node:
    if array.dtype.hasobject:
        raise TypeError("an array of Python objects needs pickle; save its .tolist()")
    return writer.pools.add(array)


def _read_scalar(fields: Fields) -> Any:
    if (array := fields.entries()).ndim:
        raise ValueError(f"a scalar must have the shape (), got {array.shape}")
    return array[()]


def _write_strings(writer: Writer, array: np.ndarray) -> Node:
    width = max(1, array.itemsize // 4)
    codes = np.asarray(array, f"<U{width}", order="C").reshape(-1).view("<u4")
    return writer.fields(code_points=codes.reshape(*array.shape, width))


def _read_strings(fields: Fields) -> np.ndarray:
    codes = fields.array("code_points", (..., None), "uint32")
    require_indices(codes, "code_points", sys.maxunicode + 1)
    if not 0 < (width := codes.shape[-1]) < 2**29:
        raise ValueError(f"strings cannot have {width} characters")
    return codes.view(f"<U{width}")[..., 0]


def _write_tensor(writer: Writer, tensor: Tensor) -> Node:
    _require_supported(tensor, torch.strided)
    return writer.pools.add(on_host(tensor))


def _write_sparse(writer: Writer, tensor: Tensor) -> Node:
    _require_supported(tensor, torch.sparse_coo)
    tensor = tensor.detach().coalesce()
    arrays = writer.fields(indices=on_host(tensor.indices()), values=on_host(tensor.values()))
    return {"shape": list(tensor.shape), **arrays}


def _read_sparse(fields: Fields) -> Tensor:
    shape, indices = fields.shape("shape"), fields.array("indices", (None, None), "int64")
    if (axes := len(indices)) > len(shape):
        raise ValueError(f"indices has {axes} rows, for a tensor of shape {shape}")
    for row, length in zip(indices, shape, strict=False):
        require_indices(row, "indices", length)
    values = fields.tensor("values", (indices.shape[1], *shape[axes:]), " ".join(DTYPES))
    keys = np.zeros(indices.shape[1] if axes else min(2, indices.shape[1]), np.int64)
    for row, length in zip(indices, shape, strict=False):
        keys = keys * length + row
    if (keys[1:] <= keys[:-1]).any():
        raise ValueError("indices must be sorted, each once")
    return torch.sparse_coo_tensor(
        fields.placed(indices),
        values,
        shape,
        dtype=values.dtype,
        device=values.device,
        is_coalesced=True,
        check_invariants=False,
    )


def _require_supported(tensor: Tensor, layout: torch.layout) -> None:
    if tensor.layout != layout or tensor.is_nested:
        raise TypeError(
            f"a nested tensor, or one of layout {tensor.layout}, has no place in the format; "
            "convert it with .unbind() or .to_sparse_coo()"
        )
    if tensor.dtype not in _TORCH_DTYPES:
        raise TypeError(
            f"a tensor of {tensor.dtype} has no NumPy dtype; convert it with .to(), such as to "
            "torch.float32"
        )


# The types of these two do not tell them from "array" and "tensor".
STRINGS = Kind("string_array", (), _write_strings, _read_strings)
SPARSE_TENSOR = Kind("sparse_tensor", (), _write_sparse, _read_sparse)

KINDS = (
    Kind("integer", (int,), lambda writer, number: {"hex": hex(number)}, _read_integer),
    Kind("float", (float,), lambda writer, number: {"text": repr(number)}, _read_float),
    Kind(
        "complex",
        (complex,),
        lambda writer, number: writer.fields(real=number.real, imag=number.imag),
        lambda fields: complex(fields.value("real", float), fields.value("imag", float)),
    ),
    Kind("tuple", (tuple, torch.Size), _write_tuple, lambda fields: tuple(fields.listed("items"))),
    Kind("dict", (dict, OrderedDict), _write_dict, _read_dict),
    Kind("array", (np.ndarray, np.memmap), _write_array, Fields.entries),
    Kind("scalar", _SCALARS, lambda writer, x: writer.pools.add(np.asarray(x)), _read_scalar),
    Kind(
        "string_scalar",
        (np.str_,),
        lambda writer, text: {"text": str(text)},
        lambda fields: np.str_(fields.raw("text", str)),
    ),
    Kind("tensor", (Tensor, nn.Parameter), _write_tensor, lambda f: f.placed(f.entries())),
    STRINGS,
    SPARSE_TENSOR,
)
