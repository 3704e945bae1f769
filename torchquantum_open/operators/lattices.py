"""Rectangular lattices, operators on chosen sites, and the dissipative spin model on a lattice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from torch import Tensor

from torchquantum_open.core.linalg import tensor
from torchquantum_open.core.matrix import add
from torchquantum_open.core.qobj import Qobj, as_qobj
from torchquantum_open.core.subsystems import require_product
from torchquantum_open.core.tracking import host_array, is_tracked, is_varied
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Parameter
from torchquantum_open.operators.discrete import qeye, qzero
from torchquantum_open.operators.spins import sigmam, sigmax, sigmay, sigmaz

__all__ = ["DissipativeIsing", "Lattice", "multisite_operator"]

_WRAPS = {"periodic": True, "open": False, "periodic_bc": True, "open_bc": False}
_PAULIS = {"x": sigmax, "y": sigmay, "z": sigmaz}


@dataclass(frozen=True)
class Lattice:
    """A grid of Nx by Ny sites. The site at (x, y) has the number x + Nx·y, all counted from 0."""

    Nx: int
    Ny: int

    def __post_init__(self) -> None:
        for name in ("Nx", "Ny"):
            object.__setattr__(self, name, checks.integer(getattr(self, name), name, minimum=1))

    @property
    def N(self) -> int:
        """The number of sites."""
        return self.Nx * self.Ny


def multisite_operator(
    lattice_or_dims: Lattice | Sequence[int],
    *pairs: tuple[int, Qobj],
    device: Device = None,
    dtype: DType = None,
) -> Qobj:
    """The sparse tensor product with each `(site, operator)` in its place and identities elsewhere.

    The first argument lists the size of each site, or is a `Lattice`, whose sites all have the size
    of the operators. Sites count from 0. Device and precision are by default the operators'.
    """
    if not pairs:
        raise TypeError("multisite_operator needs at least one (site, operator) pair")
    placed = _by_site(pairs, device, assembly.precision(dtype))
    first = next(iter(placed.values()))
    sizes = _site_sizes(lattice_or_dims, first.shape[0])
    for site, operator in placed.items():
        if not 0 <= site < len(sizes):
            raise ValueError(
                f"a site must lie in 0, ..., {len(sizes) - 1}, got {site}; sites count from 0"
            )
        if operator.dims != [[sizes[site]]] * 2:
            raise ValueError(
                f"the operator on site {site} must have dims {[[sizes[site]]] * 2}, got "
                f"{operator.dims}; give an operator on that site alone, and list the sizes of the "
                "sites if they differ"
            )
    room.require_sparse(math.prod(sizes))
    identities = {size: qeye(size, device=first.device, dtype=first.dtype) for size in set(sizes)}
    factors = [placed.get(site, identities[size]) for site, size in enumerate(sizes)]
    return assembly.converted(tensor(factors), dtype)


def DissipativeIsing(
    Jx: Parameter,
    Jy: Parameter,
    Jz: Parameter,
    hx: Parameter,
    hy: Parameter,
    hz: Parameter,
    gamma: Parameter,
    lattice: Lattice,
    boundary_condition: str = "periodic",
    order: int = 1,
    *,
    device: Device = None,
    dtype: DType = None,
) -> tuple[Qobj, list[Qobj]]:
    """The sparse `(H, c_ops)` of decaying spins on a "periodic" or "open" lattice.

    H = Σₐ Jₐ Σ⟨i,j⟩ σᵃᵢσᵃⱼ + Σₐ hₐ Σᵢ σᵃᵢ  for a = x, y, z,  and  c_ops[i] = √γ σ⁻ᵢ

    ⟨i,j⟩ counts once each pair of sites in one row or column at the distance `order`, which on a
    periodic lattice is taken the shorter way round. An array of couplings or rates is a batch.
    """
    if not isinstance(lattice, Lattice):
        raise TypeError(f"lattice must be a Lattice, got {lattice!r}; use Lattice(Nx, Ny)")
    checks.choice(boundary_condition, "boundary_condition", _WRAPS)
    order = checks.integer(order, "order", minimum=1)
    given = {"Jx": Jx, "Jy": Jy, "Jz": Jz, "hx": hx, "hy": hy, "hz": hz}
    *strengths, rate = checks.real_parameters(device, **given, gamma=gamma)
    couplings = dict(zip(given, strengths, strict=True))
    _require_decay_rate(gamma)
    room.require_sites(lattice.N)

    sites = [(site,) for site in range(lattice.N)]
    bonds = _bonds(lattice, _WRAPS[boundary_condition], order)
    # The products of one sum are all held at once, and so are the c_ops.
    room.require_sparse(2**lattice.N, len(bonds) + len(sites))
    where: dict[str, Any] = {"device": rate.device, "dtype": assembly.precision(dtype)}
    H = zero = qzero([2] * lattice.N, **where)
    for name, coupling in couplings.items():
        groups = bonds if name.startswith("J") else sites
        if _is_absent(coupling):
            term = zero  # which still takes the coupling's batch axes
        elif groups:
            term = _sum_of_products(lattice, _PAULIS[name[1]](**where), groups)
        else:
            raise ValueError(
                f"{name} would have no effect, as no two sites of {lattice} with "
                f"{boundary_condition!r} boundaries are order = {order} apart; "
                "lower order, or use a larger lattice"
            )
        H = H + coupling * term
    decay = rate.sqrt() * sigmam(**where)
    c_ops = [multisite_operator(lattice, (site, decay), dtype=dtype) for site in range(lattice.N)]
    return assembly.converted(H, dtype), c_ops


def _by_site(pairs: tuple[Any, ...], device: Device, dtype: DType) -> dict[int, Qobj]:
    placed: dict[int, Qobj] = {}
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or isinstance(pair[0], tuple):
            raise TypeError(
                "each argument after the first must be one (site, operator) pair, got "
                f"{pair!r:.80}; unpack a list of pairs with *"
            )
        site = checks.integer(pair[0], "a site")
        if site in placed:
            raise ValueError(
                f"site {site} is given twice; multiply its operators in the order that you mean, "
                "and give the product once"
            )
        operator = as_qobj(pair[1], f"the operator on site {site}")
        require_product(operator._dims, "multisite_operator")
        placed[site] = operator.to(device=device, dtype=dtype).to_sparse()
    return placed


def _site_sizes(lattice_or_dims: Any, lattice_site_size: int) -> list[int]:
    if isinstance(lattice_or_dims, Lattice):
        room.require_sites(lattice_or_dims.N, lattice_site_size)
        return [lattice_site_size] * lattice_or_dims.N
    # A lone integer could be a number of sites as well as the size of one.
    if not isinstance(lattice_or_dims, list | tuple) and not getattr(lattice_or_dims, "ndim", 0):
        raise TypeError(
            "lattice_or_dims must be a Lattice or a list with the size of each site, got "
            f"{lattice_or_dims!r}; for n qubits, pass [2] * n"
        )
    return checks.integers(lattice_or_dims, "lattice_or_dims", minimum=1)


def _bonds(lattice: Lattice, wraps: bool, order: int) -> list[tuple[int, int]]:
    def distance(gap: int, length: int) -> int:
        return min(gap, length - gap) if wraps else gap

    def along(length: int) -> list[tuple[int, int]]:
        pairs = combinations(range(length), 2)
        return [(i, j) for i, j in pairs if distance(j - i, length) == order]

    Nx, Ny = lattice.Nx, lattice.Ny
    in_rows = [(i + Nx * y, j + Nx * y) for i, j in along(Nx) for y in range(Ny)]
    return in_rows + [(x + Nx * i, x + Nx * j) for i, j in along(Ny) for x in range(Nx)]


def _sum_of_products(lattice: Lattice, operator: Qobj, groups: Sequence[tuple[int, ...]]) -> Qobj:
    """The sum over `groups` of the product of `operator` on each site of the group."""
    terms = [multisite_operator(lattice, *((site, operator) for site in g)) for g in groups]
    return terms[0]._like(add(*(term._matrix for term in terms)))


def _is_absent(coupling: Tensor) -> bool:
    """Whether a term can stay out of the pattern. A zero that has a derivative cannot."""
    return not (is_tracked(coupling) or coupling.is_meta or host_array(coupling).any())


def _require_decay_rate(gamma: Parameter) -> None:
    rate = checks.non_negative_parameter(gamma, "gamma", None)
    if is_varied(rate) and not rate.is_meta and not host_array(rate).all():
        raise ValueError(
            "gamma must be positive to be differentiated, as √gamma has no derivative at 0; build "
            "the model with gamma=1 and solve with [gamma * lindblad_dissipator(c) for c in c_ops]"
        )
