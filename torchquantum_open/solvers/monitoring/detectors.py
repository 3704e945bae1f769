"""From the operators that are monitored to the channels of a diffusion."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number
from torchquantum_open.core.matrix import matmul
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.solvers.equation import Weighted, sum_by_coefficient
from torchquantum_open.solvers.intake import Call, Operator
from torchquantum_open.solvers.parts import damping_part, times


class Detectors:
    """The `sc_ops` of one call, with their efficiencies.

    Attributes:
        seen: one operator for each current: √η S, or √(η/2) S and −i√(η/2) S.
        shape: that of the currents at one time.
        scale: the factor from the signal of a channel to its current.
    """

    def __init__(self, sc_ops: Any, heterodyne: Any, eta: Any, call: Call) -> None:
        if not isinstance(heterodyne, bool | int | np.bool_):
            raise TypeError(
                f"heterodyne must be True or False, got {type(heterodyne).__name__}; "
                "pass e_ops by keyword"
            )
        self.operators = call.operators(sc_ops, "sc_ops")
        for S in self.operators:
            if S.issuper:
                raise TypeError(f"{S.name} must be an operator; a superoperator belongs in c_ops")
        self._efficiencies = _read_eta(eta, self.operators, call)
        phases = (0.5**0.5, -1j * 0.5**0.5) if heterodyne else (1,)
        detected = [
            S if eta is None else _scaled(S, eta.sqrt())
            for S, eta in zip(self.operators, self._efficiencies, strict=True)
        ]
        self.seen = [_scaled(S, phase) for S in detected for phase in phases]
        self.shape = (len(detected), 2) if heterodyne else (len(detected),)
        self.scale = math.sqrt(len(phases))

    def missed(self) -> list[tuple[Operator, Tensor]]:
        """Each S whose detector is not perfect, with 1 − η."""
        pairs = zip(self.operators, self._efficiencies, strict=True)
        return [(S, 1 - eta) for S, eta in pairs if eta is not None]

    def unseen(self) -> list[Operator]:
        """The operators √(1 − η) S."""
        return [_scaled(S, share.sqrt()) for S, share in self.missed()]


def stratonovich_part(S: Operator) -> Weighted:
    """−½ (S + S†) S, which beside S ∘ dy conserves the norm on average."""
    terms = product(sum_by_coefficient(S.parts), repeat=2)
    square = [(matmul(a, b).scale(-0.5), times(f, g)) for (a, f), (b, g) in terms]
    return [*square, *damping_part(S)]


def _scaled(S: Operator, factor: complex | Tensor) -> Operator:
    return S._replace(parts=[(matrix.scale(factor), f) for matrix, f in S.parts])


def _read_eta(given: Any, operators: list[Operator], call: Call) -> list[Tensor | None]:
    """For each operator η, with its batch shape; None where it is just 1."""
    if given is None or not operators:
        return [None] * len(operators)
    eta = as_number(given, "eta", device=operators[0].parts[0][0].device)
    eta = torch.atleast_1d(eta)
    if eta.shape[-1] not in (1, len(operators)):
        raise ValueError(
            f"eta must be one number, or one for each of the {len(operators)} sc_ops along its "
            f"last axis; got shape {tuple(eta.shape)}. For a batch, pass eta[:, None]"
        )
    values = host_array(eta)
    if eta.is_complex() or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"eta must lie in [0, 1], got {values.squeeze().tolist()}")
    ends = (0, 1) if call.solver == "ssesolve" else (0,)
    if is_varied(eta) and np.isin(values, ends).any():
        raise ValueError(
            f"{call.solver} has no derivative to eta at {' or '.join(map(str, ends))}, where a "
            "signal goes as its root; start inside the range, or detach it"
        )
    call.add_batch(tuple(eta.shape[:-1]), "eta")
    columns = eta.expand(*eta.shape[:-1], len(operators)).unbind(-1)
    return [c if is_varied(c) or (host_array(c) < 1).any() else None for c in columns]
