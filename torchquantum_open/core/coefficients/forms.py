"""Telling the forms of coefficient apart."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchquantum_open.core.arguments import to_tensor
from torchquantum_open.core.coefficients.base import Coefficient, Constant
from torchquantum_open.core.coefficients.expression import Expression
from torchquantum_open.core.coefficients.function import Function, Network, with_dict
from torchquantum_open.core.coefficients.piecewise import UntimedSamples
from torchquantum_open.core.tracking import host_array
from torchquantum_open.core.with_qutip import is_qutip_coefficient


def as_coefficient(spec: Any, name: str) -> Coefficient:
    """The coefficient that `spec` describes, not yet bound; errors will call it `name`.

    A tensor is a constant, batched if it has axes. A NumPy array or a list is samples in time.
    """
    if isinstance(spec, Coefficient):
        return spec
    if isinstance(spec, nn.Module):
        return Network(spec, name)
    if isinstance(spec, str):
        return Expression(spec, name)
    if isinstance(spec, Tensor):
        return Constant(spec, name)
    if isinstance(spec, int | float | complex | np.generic | np.ndarray | list | tuple):
        values = to_tensor(spec, name)
        if not np.isfinite(host_array(values)).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity")
        return UntimedSamples(values, name) if values.ndim else Constant(values, name)
    if is_qutip_coefficient(spec):
        return Function(partial(with_dict, spec), name)
    # Quantum objects are callable too.
    if callable(spec) and not hasattr(spec, "dims"):
        return Function(spec, name)
    raise TypeError(
        f"{name} must be a number, tensor, function of t, module, array of samples or string, "
        f"got {type(spec).__name__}"
    )
