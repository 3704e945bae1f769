"""Every constructor refuses what no machine holds, with the size and an alternative."""

import numpy as np
import pytest

import torchquantum_open as tq

HUGE, WIDE, SPINS = 10**14, 2**22, [2] * 50
REQUESTS = [
    *((name, HUGE) for name in ("destroy", "num", "position", "jmat", "charge", "tunneling")),
    *((name, SPINS) for name in ("qeye", "qzero", "basis", "fock_dm", "zero_ket", "rand_ket")),
    *((name, WIDE) for name in ("qft", "phase", "rand_dm", "rand_unitary", "rand_herm")),
    *((name, WIDE, 1) for name in ("coherent", "coherent_dm", "displace", "squeeze")),
    *((name, qubits) for name in ("w_state", "ghz_state") for qubits in (50, HUGE)),
    *((name, [9] * 200, 8) for name in ("enr_destroy", "enr_identity", "enr_state_dictionaries")),
    ("enr_fock", [9] * 200, 8, [0] * 200),
    ("enr_thermal_dm", [9] * 200, 8, 1),
    ("maximally_mixed_dm", [2] * 5000),
    ("ket", "0" * 50),
    ("thermal_dm", HUGE, 1),
    ("thermal_dm", WIDE, np.ones(10**6)),
    ("coherent", HUGE, 1, 0, "analytic"),
    ("spin_coherent", WIDE, 0, 0, "dm"),
    ("fdestroy", 50, 0),
    ("fdestroy", HUGE, 0),
    ("swap", WIDE, WIDE),
    ("qdiags", [1], HUGE),
    ("expand_operator", tq.sigmax(), SPINS, 0),
    ("multisite_operator", SPINS, (0, tq.sigmax())),
    ("multisite_operator", tq.Lattice(WIDE, WIDE), (0, tq.sigmax())),
    *(("DissipativeIsing", *[1] * 7, tq.Lattice(side, 8)) for side in (5, WIDE)),
    ("DrudeLorentzBath", tq.sigmaz(), 1, 1, 1, HUGE),
    ("LorentzianPadeBath", tq.sigmam(), 1, 1, 0, 1, WIDE),
    ("hadamard_transform", 22),
    ("globalphase", 1, 50),
]


@pytest.mark.parametrize("call", REQUESTS, ids=lambda call: call[0])
def test_the_request_is_refused(call):
    name, *args = call
    make = getattr(tq, name, None) or getattr(tq.gates, name)
    with pytest.raises(ValueError, match=r"(iB|2\^\d+ entries).*; (use|lower|apply) "):
        make(*args)
