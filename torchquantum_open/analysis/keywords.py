"""The solvers' shared keywords, for functions that integrate but return no `Result`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.tracking import host_array

# These say what a `Result` holds.
_OF_RESULTS = ("e_ops", "saveat", "events", "store_states")


def given_names(keywords: Mapping[str, Any]) -> list[str]:
    """The keywords, and the keys of `options`, that are not None."""
    options = keywords.get("options")
    pairs = [*keywords.items(), *(options.items() if isinstance(options, Mapping) else ())]
    return [name for name, value in pairs if value is not None and name != "options"]


def refuse_result_keywords(function: str, keywords: Mapping[str, Any]) -> None:
    for name in given_names(keywords):
        if name in _OF_RESULTS:
            raise TypeError(f"{name} does not apply to {function}; leave it out")


def with_defaults(keywords: Mapping[str, Any], **defaults: Any) -> dict[str, Any]:
    """`keywords`, and those of `defaults` that are given neither in them nor in `options`."""
    given = given_names(keywords)
    return {**keywords, **{name: value for name, value in defaults.items() if name not in given}}


def read_period(T: Any) -> Tensor:
    """The times 0 and T, with the history of T."""
    period = as_number(T, "T")
    if period.ndim or period.is_complex() or not 0 < host_array(period) < np.inf:
        raise ValueError(f"T must be one positive time, shared by a batch; got {T!r}")
    return torch.stack([torch.zeros_like(period), period])
