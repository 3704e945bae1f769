"""Constructors, algebra and measures, with their gradients, on the simulated accelerator."""

import copy

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.devices.accelerator import DEVICE
from tests.devices.comparison import assert_same_on_device, cases, real

CONSTRUCTORS = [
    *((name, 4) for name in ["destroy", "create", "num", "position", "momentum", "qeye", "qft"]),
    *((name, 3) for name in ["maximally_mixed_dm", "w_state", "ghz_state", "jmat"]),
    *(
        (name,)
        for name in [
            "sigmax",
            "sigmay",
            "sigmaz",
            "sigmap",
            "sigmam",
            "bell_state",
            "triplet_states",
        ]
    ),
    *((name, 3, 1) for name in ["basis", "fock_dm", "fdestroy", "fcreate", "spin_state"]),
    *((name, 4) for name in ["rand_ket", "rand_dm", "rand_unitary"]),
    ("projection", 3, 0, 1),
    *((name, 3) for name in ["qzero", "zero_ket", "charge", "tunneling", "rand_herm"]),
    *((name, [2, 3], 2) for name in ["enr_destroy", "enr_identity"]),
    ("Qobj", [[1, 2j], [3, 4]]),
]
WITH_PARAMETER = cases(
    displace=lambda x, **where: tq.displace(4, x, **where),
    squeeze=lambda x, **where: tq.squeeze(4, x, **where),
    phase=lambda x, **where: tq.phase(4, x, **where),
    coherent=lambda x, **where: tq.coherent(4, x, **where),
    coherent_analytic=lambda x, **where: tq.coherent_dm(4, x, method="analytic", **where),
    thermal=lambda x, **where: tq.thermal_dm(4, x, **where),
    thermal_analytic=lambda x, **where: tq.thermal_dm(4, x, "analytic", **where),
    qrot=lambda x, **where: tq.gates.qrot(x, 0.2, **where),
    cphase=lambda x, **where: tq.gates.cphase(x, **where),
    swapalpha=lambda x, **where: tq.gates.swapalpha(x, **where),
    qdiags=lambda x, **where: tq.qdiags([x], 1, **where),
    expanded=lambda x, **where: tq.expand_operator(tq.gates.rx(x), [3, 2], 1, **where),
    restricted=lambda x, **where: tq.enr_ptrace(
        tq.enr_tensor([tq.enr_thermal_dm([2, 2], 1, x, **where)] * 2, newexcitations=2), [0, 3]
    ),
    spin_coherent=lambda x, **where: tq.spin_coherent(1, x, 0.2, **where),
)
OPERATIONS = cases(
    sums=lambda A, psi: [A + A.dag(), A - 2, 1j + A, -A, A + A.to_dense(), sum([A, A.trans()])],
    products=lambda A, psi: [A * A.conj(), A * psi, psi.dag() * A, A.to_dense() * A, A**3, A**0],
    numbers=lambda A, psi: [A * torch.tensor(2.0), A / torch.tensor(2.0), A + torch.tensor(2.0)],
    arrays=lambda A, psi: [A * np.array([1.0, 2.0]), A / np.float64(2), A + np.array([1.0, 2.0])],
    tensor=lambda A, psi: [tq.tensor(A, A.to_sparse()), tq.tensor(psi, psi), psi.proj()],
    entries=lambda A, psi: [A.tr(), A.diag(), A.matrix_element(psi.dag(), psi), A.overlap(A)],
    subsystems=lambda A, psi: [A.ptrace(0), psi.ptrace(1), A.permute([1, 0]), psi.permute([1, 0])],
    partial_transpose=lambda A, psi: [tq.partial_transpose(A, [0, 1])],
    storage=lambda A, psi: [A.to_sparse(), A.to_dense(), A.tidyup(0.2), A.copy()],
    data=lambda A, psi: [tq.Qobj(A.data)],
    exponentials=lambda A, psi: [A.expm(), (9j * A).expm(), A.sinm(), A.cosm()],
    roots=lambda A, psi: [A.sqrtm(), A.logm(), A.inv()],
    hermitian_roots=lambda A, psi: [(A * A.dag()).sqrtm(), (A * A.dag()).logm()],
    norms=lambda A, psi: [A.norm(kind) for kind in ("tr", "fro", "one", "max")] + [tq.svdvals(A)],
    unit=lambda A, psi: [A.unit(), psi.unit(), psi.norm(), tq.dot(psi, A, psi)],
    expect=lambda A, psi: [tq.expect(A, psi), tq.expect(A, A), tq.expect(A + A.dag(), [psi, psi])],
    variance=lambda A, psi: [tq.variance(A, psi), tq.variance(A, psi.proj())],
    superoperators=lambda A, psi: [tq.liouvillian(A, [A]), tq.sprepost(A, A), tq.spre(A)(A)],
    dissipator=lambda A, psi: [tq.lindblad_dissipator(A, chi=0.3), tq.liouvillian(None, [A])],
    stacking=lambda A, psi: [tq.vector_to_operator(tq.spost(A) * tq.operator_to_vector(A))],
    evolving=lambda A, psi: [(tq.QobjEvo([A, [A.dag(), "cos(t)"]]).dag() * A + 1)(0.3)],
)


def with_gradient(results, x):
    values = [r.to_dense().data if isinstance(r, tq.Qobj) else r for r in results]
    return results, torch.autograd.grad(sum(v.sin().real.sum() for v in values), x)


@pytest.mark.parametrize("call", CONSTRUCTORS, ids=lambda call: call[0])
def test_constructor(call):
    def compute(device):
        torch.manual_seed(0)
        return getattr(tq, call[0])(*call[1:], device=device)

    assert_same_on_device(compute)


@pytest.mark.parametrize("build", **WITH_PARAMETER)
def test_constructor_with_a_parameter(build):
    def compute(device):
        x = real([0.3, 0.5], device, requires_grad=True)
        given = [build(value, device=device) for value in (0.3, [0.3, 0.5], real(0.3, "cpu"))]
        return given, with_gradient([build(x), build(x[0], device=device)], x)

    assert_same_on_device(compute)


@pytest.mark.parametrize("storage", ["to_sparse", "to_dense"])
@pytest.mark.parametrize("operation", **OPERATIONS)
def test_operation(operation, storage):
    ladder = tq.tensor(tq.destroy(3), tq.sigmax())
    levels = tq.tensor(tq.num(3) + 1, tq.qeye(2) + 0.1 * tq.sigmaz())
    ket = tq.tensor(tq.coherent(3, 0.4j), tq.basis(2, 0))

    def compute(device):
        V, H, psi = (getattr(q.to(device), storage)() for q in (ladder, levels, ket))
        x = real([0.3, 0.5], device, requires_grad=True)
        return operation(H / 4 + V / 9, psi), with_gradient(operation(H / 4 + x * V, x * psi), x)

    assert_same_on_device(compute)


def test_reading_and_copying():
    host = tq.sigmay() + 2
    moved = host.to(DEVICE)
    assert moved.isherm
    assert str(DEVICE) in repr(moved)
    assert moved[0, 1] == -1j
    assert moved == copy.deepcopy(moved) == host.to(DEVICE)
    assert moved.cpu() == host
    np.testing.assert_array_equal([moved.full(), np.asarray(moved)], [host.full()] * 2)


def test_mixed_devices_are_named():
    with pytest.raises(ValueError, match=r"cpu.*sim|sim.*cpu"):
        tq.sigmax() + tq.sigmax(device=DEVICE)
    with pytest.raises(ValueError, match=r"cpu.*sim|sim.*cpu"):
        tq.sesolve(tq.sigmax(device=DEVICE), tq.basis(2, 0), [0, 1])
