"""Gates on qubits, where |0⟩ is `basis(2, 0)` and controls come first.

X, Y and Z are the Pauli matrices. Users reach these through `torchquantum_open.gates`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import tensor_on
from torchquantum_open.core.matrix.storage import take
from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType, Parameter

_I, _II = np.eye(2), np.eye(4)
_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
_XX, _YY = np.kron(_X, _X), np.kron(_Y, _Y)
_S, _T = np.diag([1, 1j]), np.diag([1, (1 + 1j) * math.sqrt(0.5)])
_SQRT_X = (1 + 1j) / 2 * _I + (1 - 1j) / 2 * _X


def rx(phi: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The rotation exp(−iφX/2)."""
    return _dense(_rotation(checks.real_parameter(phi, "phi", device), _X), None, dtype)


def ry(phi: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The rotation exp(−iφY/2)."""
    return _dense(_rotation(checks.real_parameter(phi, "phi", device), _Y), None, dtype)


def rz(phi: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The rotation exp(−iφZ/2)."""
    return _phases(checks.real_parameter(phi, "phi", device), np.array([-0.5, 0.5]), dtype)


def qrot(theta: Parameter, phi: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The rotation exp[−iθ(X cos φ + Y sin φ)/2], about an axis in the equator."""
    angle, azimuth = checks.real_parameters(device, theta=theta, phi=phi)
    axis = _times(azimuth.cos(), _X) + _times(azimuth.sin(), _Y)
    matrix = _times((angle / 2).cos(), _I) - 1j * (angle / 2).sin()[..., None, None] * axis
    return _dense(matrix, None, dtype)


def phasegate(theta: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """diag(1, exp(iθ))."""
    return _phases(checks.real_parameter(theta, "theta", device), np.array([0, 1.0]), dtype)


def s_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """S = diag(1, i)."""
    return _sparse(_S, device, dtype)


def t_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """T = diag(1, exp(iπ/4))."""
    return _sparse(_T, device, dtype)


def snot(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The Hadamard gate (X + Z)/√2."""
    return _sparse((_X + _Z) * math.sqrt(0.5), device, dtype)


def sqrtnot(*, device: Device = None, dtype: DType = None) -> Qobj:
    """√X = [(1 + i) + (1 − i)X]/2."""
    return _dense(_SQRT_X, device, dtype)


def cnot(*, device: Device = None, dtype: DType = None) -> Qobj:
    """X on qubit 1 where qubit 0 is |1⟩."""
    return _sparse(_controlled(_X), device, dtype)


def cy_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """Y on qubit 1 where qubit 0 is |1⟩."""
    return _sparse(_controlled(_Y), device, dtype)


def cz_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """diag(1, 1, 1, −1). `csign` is the same gate."""
    return _sparse(_controlled(_Z), device, dtype)


csign = cz_gate


def cs_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """diag(1, 1, 1, i)."""
    return _sparse(_controlled(_S), device, dtype)


def ct_gate(*, device: Device = None, dtype: DType = None) -> Qobj:
    """diag(1, 1, 1, exp(iπ/4))."""
    return _sparse(_controlled(_T), device, dtype)


def cphase(theta: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """diag(1, 1, 1, exp(iθ))."""
    return _phases(checks.real_parameter(theta, "theta", device), np.array([0, 0, 0, 1.0]), dtype)


def swap(*, device: Device = None, dtype: DType = None) -> Qobj:
    """SWAP, which exchanges |01⟩ and |10⟩."""
    return _sparse(_exchange(_X), device, dtype)


def iswap(*, device: Device = None, dtype: DType = None) -> Qobj:
    """exp[iπ(XX + YY)/4], which exchanges |01⟩ and |10⟩ with a factor i."""
    return _sparse(_exchange(1j * _X), device, dtype)


def sqrtswap(*, device: Device = None, dtype: DType = None) -> Qobj:
    """[(1 + i) + (1 − i) SWAP]/2."""
    return _sparse(_exchange(_SQRT_X), device, dtype)


def sqrtiswap(*, device: Device = None, dtype: DType = None) -> Qobj:
    """exp[iπ(XX + YY)/8]."""
    return _sparse(_exchange((_I + 1j * _X) * math.sqrt(0.5)), device, dtype)


def swapalpha(alpha: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """SWAP to the power α: the singlet gains the phase exp(iπα), and the triplet none."""
    phase = torch.exp(1j * math.pi * checks.real_parameter(alpha, "alpha", device))
    singlet = (_II - _exchange(_X)) / 2
    matrix = tensor_on(_II - singlet, phase.device) + _times(phase, singlet)
    return _within(_II + abs(singlet), matrix, dtype)


def berkeley(*, device: Device = None, dtype: DType = None) -> Qobj:
    """exp[iπ(2XX + YY)/8]."""
    along_y = math.cos(math.pi / 8) * _II + 1j * math.sin(math.pi / 8) * _YY
    return _dense((_II + 1j * _XX) @ along_y * math.sqrt(0.5), device, dtype)


def molmer_sorensen(theta: Parameter, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The Mølmer-Sørensen gate exp(−iθXX/2)."""
    matrix = _rotation(checks.real_parameter(theta, "theta", device), _XX)
    return _within(_II + _XX, matrix, dtype)


def fredkin(*, device: Device = None, dtype: DType = None) -> Qobj:
    """SWAP on qubits 1 and 2 where qubit 0 is |1⟩."""
    return _sparse(_controlled(_exchange(_X)), device, dtype)


def toffoli(*, device: Device = None, dtype: DType = None) -> Qobj:
    """X on qubit 2 where qubits 0 and 1 are both |1⟩."""
    return _sparse(_controlled(_controlled(_X)), device, dtype)


def globalphase(
    theta: Parameter, N: int = 1, *, device: Device = None, dtype: DType = None
) -> Qobj:
    """exp(iθ) times the identity on N qubits."""
    angle, size = checks.real_parameter(theta, "theta", device), _size(N)
    room.require_sparse(*angle.shape, size)
    return _phases(angle, np.ones(size), dtype)


def hadamard_transform(N: int = 1, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The Hadamard gate on each of N qubits: ⟨j|H|k⟩ = ±2^(−N/2), by the parity of j & k."""
    size = _size(N)
    room.require(size, size, copies=2, advice="apply snot to each qubit, with expand_operator")
    levels = np.arange(size)
    is_odd = np.bitwise_count(levels[:, None] & levels) % 2
    return _dense(np.where(is_odd, -1, 1) / math.sqrt(size), device, dtype)


def _size(N: int) -> int:
    qubits = checks.integer(N, "N", minimum=1)
    room.require_sites(qubits)
    return 2**qubits


def _controlled(gate: np.ndarray) -> np.ndarray:
    return np.kron(np.diag([1, 0]), np.eye(len(gate))) + np.kron(np.diag([0, 1]), gate)


def _exchange(gate: np.ndarray) -> np.ndarray:
    """`gate` on |01⟩ and |10⟩."""
    return np.diag([1, 0, 0, 1]) + np.pad(gate, 1)


def _times(factor: Tensor, matrix: np.ndarray) -> Tensor:
    return factor[..., None, None] * tensor_on(matrix.astype(np.complex128), factor.device)


def _rotation(angle: Tensor, axis: np.ndarray) -> Tensor:
    """exp(−i·angle·axis/2), for an `axis` whose square is 1."""
    return _times((angle / 2).cos(), np.eye(len(axis))) + _times((angle / 2).sin(), -1j * axis)


def _phases(angle: Tensor, multiples: np.ndarray, dtype: DType) -> Qobj:
    diagonal = torch.exp(1j * angle[..., None] * tensor_on(multiples, angle.device))
    return assembly.diagonal_operator(_qubits(len(multiples)), diagonal, None, dtype)


def _dense(matrix: np.ndarray | Tensor, device: Device, dtype: DType) -> Qobj:
    # A copy, as the result may share the memory of an array, and some of ours are constants.
    matrix = matrix.copy() if isinstance(matrix, np.ndarray) else matrix
    return assembly.dense_operator(_qubits(matrix.shape[-1]), matrix, device, dtype)


def _sparse(matrix: np.ndarray, device: Device, dtype: DType) -> Qobj:
    rows, cols = matrix.nonzero()
    qubits = _qubits(len(matrix))
    return assembly.sparse_operator(qubits, rows, cols, matrix[rows, cols], device, dtype)


def _within(support: np.ndarray, matrix: Tensor, dtype: DType) -> Qobj:
    """A sparse gate that is zero outside `support`, whatever its parameter."""
    values = take(matrix.flatten(-2), np.flatnonzero(support))
    rows, cols = support.nonzero()
    return assembly.sparse_operator(_qubits(len(support)), rows, cols, values, None, dtype)


def _qubits(size: int) -> list[int]:
    return [2] * (size.bit_length() - 1)
