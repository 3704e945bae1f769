"""Entropies, distances and entanglement, with their gradients, on the simulated accelerator."""

import pytest
import torch

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device, cases, real

MEASURES = cases(
    purity=lambda ket, rho: tq.purity(rho),
    mutual=lambda ket, rho: tq.entropy_mutual(rho, 0, 1),
    relative=lambda ket, rho: tq.entropy_relative(ket, rho),
    entanglement=lambda ket, rho: tq.entanglement(ket, 0),
    concurrence=lambda ket, rho: tq.concurrence(ket) + tq.concurrence(rho),
    negativity=lambda ket, rho: tq.negativity(ket, 0) + tq.negativity(rho, 0),
    fidelity=lambda ket, rho: tq.fidelity(ket, rho) + tq.fidelity(ket.proj(), rho),
    tracedist=lambda ket, rho: tq.tracedist(ket, rho) + tq.tracedist(ket, ket.conj()),
    distances=lambda ket, rho: tq.bures_angle(ket, rho) + tq.hellinger_dist(ket, rho),
)


@pytest.mark.parametrize("measure", **MEASURES)
def test_measure_and_gradient(measure):
    def compute(device):
        x = real([0.3, 0.5], device, requires_grad=True)
        bell = tq.bell_state("00", device=device)
        ket = (bell + (1 + 1j) * x * tq.basis([2, 2], [0, 1], device=device)).unit()
        rho = (1 - x) * bell.proj() + x * tq.qeye([2, 2], device=device) / 4
        value = measure(ket, rho)
        return value, torch.autograd.grad(value.sum(), x)

    assert_same_on_device(compute)
