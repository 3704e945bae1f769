"""The hierarchy of some baths, checked and assembled at their present values."""

from collections.abc import Sequence
from math import log10, prod
from typing import Any

import numpy as np
import torch

from torchquantum_open.core.dims import Dims
from torchquantum_open.core.matrix import Matrix, Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.tracking import host_array, is_tracked
from torchquantum_open.operators.baths.base import Bath
from torchquantum_open.operators.baths.expansion import Expansion
from torchquantum_open.operators.checks import integer
from torchquantum_open.solvers.heom.couplings import couplings, link_scales, log_scales
from torchquantum_open.solvers.heom.labels import HierarchyADOs, count_labels
from torchquantum_open.solvers.heom.rounding import cancellation, require_resolved
from torchquantum_open.solvers.intake import Call, require_dims

# What a solve holds, in complex numbers: for each entry of Y the vectors of a step and its share of
# the generator, for each link its weights and indices, and for each count in a label.
_PER_ENTRY, _PER_LINK, _PER_COUNT = 40, 20, 2
# An operator acts from both sides, each with a value and indices, and is copied once.
_PER_ACTION = 6


def listed_baths(bath: Any) -> dict[str, Bath]:
    """Each bath under the name of its argument."""
    several = isinstance(bath, list | tuple | torch.nn.ModuleList)
    named = {f"bath[{k}]": item for k, item in enumerate(bath)} if several else {"bath": bath}
    if not named:
        raise ValueError("bath is an empty list; give at least one, or use mesolve")
    for name, item in named.items():
        if not isinstance(item, Bath):
            raise TypeError(
                f"{name} must be a bath of this library, such as tq.DrudeLorentzBath, got "
                f"{type(item).__module__}.{type(item).__name__}; for a fitted environment, pass "
                "its exponents to tq.BosonicBath or tq.FermionicBath"
            )
    return named


def read_baths(bath: Any, call: Call, space: Dims | None) -> list[Expansion]:
    """The present exponents. Every Q must act on `space`, if that is known."""
    expansions = []
    for name, item in listed_baths(bath).items():
        expansion = item._expansion()
        Q = call.qobj(expansion.Q, f"{name}.Q")
        require_dims(f"{name}.Q", Q._dims, space or Q._dims, "H")
        if not expansion.fermionic and not Q.isherm:
            raise ValueError(
                f"{name}.Q must be Hermitian, as the bath is bosonic; use Q + Q.dag() for an "
                "exchange of quanta"
            )
        expansion.warn_if_too_short(name)
        call.add_batch(tuple(expansion.rates.shape[:-1]), f"the parameters of {name}")
        expansions.append(expansion._replace(Q=Q))
    return expansions


def label_hierarchy(baths: Sequence[Expansion], max_depth: Any, call: Call) -> HierarchyADOs:
    """The labels, provided that a solve with the call's batch would fit in memory."""
    require_hierarchy_fits(baths, max_depth, call)
    exponents = [exponent for bath in baths for exponent in bath.exponents()]
    return HierarchyADOs(exponents, integer(max_depth, "max_depth"))


def require_hierarchy_fits(
    baths: Sequence[Expansion], max_depth: Any, call: Call, own: Sequence[Matrix] = ()
) -> None:
    """`own` are the operators of the system that have yet to become superoperators."""
    depth = integer(max_depth, "max_depth", minimum=0)
    exponents = [kind for bath in baths for kind in bath.kinds]
    fermions = sum(len(bath.kinds) for bath in baths if bath.fermionic)
    bosons, levels = len(exponents) - fermions, baths[0].Q.shape[0]
    count = count_labels(bosons, fermions, depth)
    links = len(exponents) * count_labels(bosons, fermions, depth - 1)
    members = prod(call.batch_shape)
    varieties = prod(np.broadcast_shapes(*(bath.rates.shape[:-1] for bath in baths)))
    # Members are stepped a few at a time, but each has its start and its end.
    needed = count * (levels**2 * (_PER_ENTRY + 3 * members) + _PER_COUNT * len(exponents))
    needed += _PER_LINK * links * varieties
    operators = [*own, *(bath.Q._matrix for bath in baths if depth)]
    needed += _PER_ACTION * levels * sum(map(_entries, operators))
    try:
        require_room((min(needed, 1 << 80),), baths[0].rates)
    except ValueError:
        raise ValueError(
            f"the hierarchy is too large for the memory of {baths[0].Q.device}: {len(exponents)} "
            f"exponents at max_depth={depth} give {_amount(count)} auxiliary operators of "
            f"{levels}×{levels}{f', for each of {members} batch members' * (members > 1)}, which "
            f"need about {_amount(needed >> 26)} GiB; lower max_depth or Nk (a Padé bath with its "
            "terminator needs fewest), or use fewer baths or levels"
        ) from None


def _entries(matrix: Matrix) -> int:
    """Those that a sparse copy would have."""
    if isinstance(matrix, Sparse) or is_tracked(matrix.values):
        return matrix.values.numel()
    return int(np.count_nonzero(host_array(matrix.values)))


def _amount(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"10^{log10(number):.0f}"


class Hierarchy:
    """All of the equation but the system's own Liouvillian.

    Attributes:
        log_scales: the logarithm of what each row of Y is divided by, as (*batch, ADOs).
        keeps_hermitian: whether Hermitian ADOs stay so.
    """

    def __init__(
        self, baths: Sequence[Expansion], max_depth: Any, odd_parity: bool, call: Call
    ) -> None:
        self.ados = label_hierarchy(baths, max_depth, call)
        self.space, self._cancellation = baths[0].Q._dims, cancellation(baths)
        scales = [link_scales(bath, float(np.ptp(call.span))) for bath in baths]
        self.log_scales = log_scales(self.ados, scales)
        self.couplings = list(couplings(self.ados, baths, scales, odd_parity))
        self.keeps_hermitian = not any(
            bath.fermionic or host_array(values).imag.any()
            for bath in baths
            for values in (bath.first, bath.second, bath.rates)
        )

    def require_resolved(self, y: torch.Tensor, size: float) -> None:
        """Refuse states that rounding has spoilt, where ρ began with entries of `size`."""
        require_resolved(y, size, self._cancellation, self.ados.max_depth)

    @property
    def dims(self) -> Dims:
        """Those of Y."""
        return Dims((len(self.ados),), (prod(self.space.shape),))
