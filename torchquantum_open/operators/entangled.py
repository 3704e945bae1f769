"""Named states of several qubits, where |0⟩ is `basis(2, 0)`."""

import numpy as np

from torchquantum_open.core.qobj import Qobj
from torchquantum_open.operators import assembly, checks, room
from torchquantum_open.operators.checks import Device, DType

__all__ = ["bell_state", "ghz_state", "singlet_state", "triplet_states", "w_state"]

_BELL_SIGNS = {
    "00": {0b00: 1, 0b11: 1},
    "01": {0b00: 1, 0b11: -1},
    "10": {0b01: 1, 0b10: 1},
    "11": {0b01: 1, 0b10: -1},
}


def bell_state(state: str = "00", *, device: Device = None, dtype: DType = None) -> Qobj:
    """(|00⟩ ± |11⟩)/√2 for "00" and "01"; (|01⟩ ± |10⟩)/√2 for "10" and "11"."""
    checks.choice(state, "state", _BELL_SIGNS)
    return _superposition(2, _BELL_SIGNS[state], device, dtype)


def singlet_state(*, device: Device = None, dtype: DType = None) -> Qobj:
    """The two-qubit state of total spin 0, (|01⟩ − |10⟩)/√2."""
    return bell_state("11", device=device, dtype=dtype)


def triplet_states(*, device: Device = None, dtype: DType = None) -> list[Qobj]:
    """The two-qubit states of total spin 1, by rising m: |11⟩, (|01⟩ + |10⟩)/√2 and |00⟩."""
    members = ({0b11: 1}, _BELL_SIGNS["10"], {0b00: 1})
    return [_superposition(2, signs, device, dtype) for signs in members]


def w_state(N_qubit: int, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The W state (|10...0⟩ + |01...0⟩ + ... + |00...1⟩)/√N."""
    qubits = _qubits(N_qubit)
    return _superposition(qubits, {2**k: 1 for k in range(qubits)}, device, dtype)


def ghz_state(N_qubit: int, *, device: Device = None, dtype: DType = None) -> Qobj:
    """The Greenberger-Horne-Zeilinger state (|0...0⟩ + |1...1⟩)/√2."""
    qubits = _qubits(N_qubit)
    return _superposition(qubits, {0: 1, 2**qubits - 1: 1}, device, dtype)


def _qubits(N_qubit: int) -> int:
    qubits = checks.integer(N_qubit, "N_qubit", minimum=1)
    room.require_sites(qubits)
    room.require(2**qubits, copies=2)
    return qubits


def _superposition(qubits: int, signs: dict[int, int], device: Device, dtype: DType) -> Qobj:
    """The normalised sum of the basis states that `signs` lists, each with its sign."""
    amplitudes = np.zeros(2**qubits)
    amplitudes[list(signs)] = list(signs.values())
    return assembly.ket([2] * qubits, amplitudes / np.sqrt(len(signs)), device, dtype)
