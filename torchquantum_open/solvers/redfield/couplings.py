"""The arguments of the Bloch-Redfield equation, checked and brought to one form."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import as_number, tensor_on
from torchquantum_open.core.forms import is_qobj
from torchquantum_open.core.matrix import Dense, Matrix, Sparse
from torchquantum_open.core.matrix.checks import require_room
from torchquantum_open.core.matrix.entries import tolerance
from torchquantum_open.core.tracking import host_array, is_varied
from torchquantum_open.solvers.equation import Weighted, sum_by_coefficient
from torchquantum_open.solvers.intake import Call, Operator, require_dims
from torchquantum_open.solvers.parts import common_space
from torchquantum_open.solvers.redfield.spectra import Spectrum, bath_spectrum, read_spectrum


class Coupling(NamedTuple):
    """An operator B that gives the bath the energy w at the rate S(w) |⟨final|B|initial⟩|²."""

    operator: Operator
    spectrum: Spectrum


class Model(NamedTuple):
    """`sec_cutoff` is infinite for no secular approximation."""

    H: Operator
    couplings: list[Coupling]
    c_ops: list[Operator]
    sec_cutoff: float

    @property
    def dtype(self) -> torch.dtype:
        operators = (self.H, *(coupling.operator for coupling in self.couplings), *self.c_ops)
        dtypes = {matrix.dtype for operator in operators for matrix, _ in operator.parts}
        return torch.complex128 if torch.complex128 in dtypes else torch.complex64

    @property
    def precision(self) -> float:
        """Energies closer than this fraction of the largest are one level."""
        return 1e-6 if any(h.dtype == torch.complex64 for h, _ in self.H.parts) else 1e-12

    @property
    def is_driven(self) -> bool:
        """Whether the eigenbasis or a spectrum changes with time."""
        varies = any(f is not None for _, f in self.H.parts)
        return any(varies or coupling.spectrum.timed for coupling in self.couplings)


def read_model(H: Any, a_ops: Any, c_ops: Any, sec_cutoff: Any, call: Call) -> Model:
    hamiltonian, collapses = _read_hamiltonian(H, call), call.operators(c_ops, "c_ops")
    if hamiltonian.issuper:
        raise TypeError(
            "H must be a Hamiltonian, whose levels set the rates, but is a superoperator; "
            "put further superoperators in c_ops"
        )
    common_space(hamiltonian, collapses)
    _require_hermitian(hamiltonian, call, "put losses in c_ops")
    couplings = []
    for index, (operator, spectrum) in enumerate(listed_pairs(a_ops)):
        A = call.operator(operator, f"the operator of a_ops[{index}]")
        require_dims(A.name, A.dims, hamiltonian.dims, "H")
        couplings += _couplings(A, spectrum, f"the spectrum of a_ops[{index}]", call)
    for coupling in couplings:
        coupling.spectrum.unit = 1 / (float(np.ptp(call.span)) or 1.0)
    return Model(hamiltonian, couplings, collapses, _read_cutoff(sec_cutoff))


def _read_hamiltonian(H: Any, call: Call) -> Operator:
    """A function t -> Qobj is fitted to round-off, since a coarser fit would split its levels."""
    options = call.options
    call.options = replace(options, settings=replace(options.settings, rtol=1e-13, atol=0))
    hamiltonian, call.options = call.operator(H, "H"), options
    return hamiltonian


def listed_pairs(a_ops: Any) -> list[tuple[Any, Any]]:
    """Each coupling as (operator, spectrum). One pair, or one bath, may stand for a list."""
    if a_ops is None:
        return []
    is_list = isinstance(a_ops, list | tuple | torch.nn.ModuleList)
    if not is_list or (len(a_ops) == 2 and (is_qobj(a_ops[0]) or hasattr(a_ops[0], "isconstant"))):
        a_ops = [a_ops]
    pairs = []
    for index, item in enumerate(a_ops):
        item = (item.Q, item) if hasattr(item, "Q") else item
        if not isinstance(item, list | tuple) or len(item) != 2:
            raise TypeError(
                f"a_ops[{index}] must be a pair (operator, spectrum) or a bath, got "
                f"{type(item).__name__}; collapse operators go in c_ops="
            )
        pairs.append((item[0], item[1]))
    return pairs


def _couplings(A: Operator, spec: Any, name: str, call: Call) -> list[Coupling]:
    if hasattr(spec, "power_spectrum_plus"):
        adjoint = A._replace(parts=[(a.dag(), f and f.conj()) for a, f in A.parts])
        return [
            Coupling(adjoint, bath_spectrum(lambda w: spec.power_spectrum_plus(-w), name)),
            Coupling(A, bath_spectrum(spec.power_spectrum_minus, name)),
        ]
    spectrum = read_spectrum(spec, name, call.options.args, call.options.params)
    _require_hermitian(A, call, "couple through A + A.dag(), and 1j * (A - A.dag()) if need be")
    return [Coupling(A, spectrum)]


def _read_cutoff(sec_cutoff: Any) -> float:
    number = as_number(sec_cutoff, "sec_cutoff")
    if number.ndim or number.is_complex() or np.isnan(host_array(number)) or is_varied(number):
        raise ValueError(
            "sec_cutoff must be one real number without a gradient, negative for no secular "
            f"approximation; got {sec_cutoff!r}"
        )
    value = float(host_array(number))
    return value if value >= 0 else np.inf


def _require_hermitian(operator: Operator, call: Call, advice: str) -> None:
    varies = any(f is not None for _, f in operator.parts)
    fractions = np.random.default_rng(0).random(64 if varies else 1)
    times = call.span[0] + np.ptp(call.span) * fractions
    with torch.no_grad():
        values = host_array(at_times(operator.parts, tensor_on(times, device_of(operator))))
    allowed = tolerance(*(matrix.dtype for matrix, _ in operator.parts))
    # Conjugate functions that are written separately are also sampled separately.
    allowed = max(allowed, 10 * call.options.coefficient_tolerance * varies)
    skew = np.abs(values - values.swapaxes(-1, -2).conj()).max((-3, -2, -1))
    if (skew > allowed * np.abs(values).max((-3, -2, -1))).any():
        raise ValueError(f"{operator.name} must be Hermitian; {advice}")


def device_of(operator: Operator) -> torch.device:
    return operator.parts[0][0].device


def dense(matrix: Matrix) -> Tensor:
    """The entries in double precision, with a time axis: shape (*batch, 1, n, n)."""
    return matrix.to_dense().values.to(torch.complex128).unsqueeze(-3)


def compact(values: Tensor, dtype: torch.dtype) -> Matrix:
    """`values` as a matrix of `dtype`: sparse if most entries are zero and have no derivative."""
    matrix = Dense(values.to(dtype))
    sparse: Sparse = matrix.to_sparse()
    return sparse if 4 * sparse.pattern.nnz <= values.shape[-1] ** 2 else matrix


def at_times(parts: Weighted, times: Tensor) -> Tensor:
    """Σ f(t) A, of shape (*batch, len(times), n, n)."""
    require_room((len(times), *parts[0][0].shape), parts[0][0].values, copies=16)
    terms = [
        dense(a) if f is None else dense(a) * f._sample(times)[..., None, None]
        for a, f in sum_by_coefficient(parts)
    ]
    total = sum(terms[1:], terms[0])
    return total.expand(*total.shape[:-3], len(times), -1, -1)
