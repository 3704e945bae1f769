"""Each gate against its definition, and against QuTiP's."""

import numpy as np
import pytest
import qutip
import torch
from scipy.linalg import block_diag, expm

import torchquantum_open as tq
from torchquantum_open.gates import cnot

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
XX, YY, ZZ = (np.kron(P, P) for P in (X, Y, Z))
H, SWAP = (X + Z) / np.sqrt(2), (np.eye(4) + XX + YY + ZZ) / 2


def power(involution, exponent):
    return expm(0.5j * np.pi * exponent * (np.eye(len(involution)) - involution))


GATES = {
    "rx": ((0.7,), expm(-0.35j * X)),
    "ry": ((0.7,), expm(-0.35j * Y)),
    "rz": ((0.7,), expm(-0.35j * Z)),
    "qrot": ((0.7, 2), expm(-0.35j * (np.cos(2) * X + np.sin(2) * Y))),
    "phasegate": ((0.7,), power(Z, 0.7 / np.pi)),
    "s_gate": ((), power(Z, 1 / 2)),
    "t_gate": ((), power(Z, 1 / 4)),
    "snot": ((), H),
    "sqrtnot": ((), power(X, 1 / 2)),
    "cnot": ((), block_diag(1, 1, X)),
    "cy_gate": ((), block_diag(1, 1, Y)),
    "cz_gate": ((), block_diag(1, 1, Z)),
    "csign": ((), block_diag(1, 1, Z)),
    "cs_gate": ((), np.diag([1, 1, 1, 1j])),
    "ct_gate": ((), np.diag([1, 1, 1, 1j**0.5])),
    "cphase": ((0.7,), np.diag([1, 1, 1, np.exp(0.7j)])),
    "swap": ((), SWAP),
    "iswap": ((), expm(0.25j * np.pi * (XX + YY))),
    "sqrtswap": ((), power(SWAP, 1 / 2)),
    "sqrtiswap": ((), expm(0.125j * np.pi * (XX + YY))),
    "swapalpha": ((0.7,), power(SWAP, 0.7)),
    "berkeley": ((), expm(0.125j * np.pi * (2 * XX + YY))),
    "molmer_sorensen": ((0.7,), expm(-0.35j * XX)),
    "fredkin": ((), block_diag(np.eye(4), SWAP)),
    "toffoli": ((), block_diag(np.eye(6), X)),
    "globalphase": ((0.7, 2), np.exp(0.7j) * np.eye(4)),
    "hadamard_transform": ((3,), np.kron(np.kron(H, H), H)),
}


@pytest.mark.parametrize("name", GATES)
def test_gate(name):
    args, expected = GATES[name]
    make, theirs = getattr(tq.gates, name), getattr(qutip.gates, name)(*args)
    gate = make(*args)
    np.testing.assert_allclose(gate.full(), expected, rtol=0, atol=1e-15)
    np.testing.assert_allclose(gate.full(), theirs.full(), rtol=0, atol=1e-15)
    assert (gate.dims, gate.issparse) == (theirs.dims, theirs.dtype is not qutip.data.Dense)
    assert make(*args, dtype=torch.complex64).dtype == torch.complex64
    assert make(*args, device="meta").device.type == "meta"
    assert not make(*args, dtype="dense").issparse


def test_the_namespace_holds_the_gates_alone():
    assert {name for name in dir(tq.gates) if not name.startswith("__")} == GATES.keys()
    assert set(tq.gates.__all__) == GATES.keys()
    assert cnot is tq.gates.cnot


def test_writing_to_a_gate_spoils_no_other():
    tq.gates.sqrtnot().data.zero_()
    assert tq.gates.sqrtnot() ** 2 == tq.sigmax()


def test_a_complex_angle_is_refused():
    with pytest.raises(TypeError, match="phi must be real"):
        tq.gates.rx(1j)
