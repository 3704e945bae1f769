"""Runs one computation on the CPU and on the simulated accelerator."""

import torch
from torch.utils._pytree import tree_leaves

import torchquantum_open as tq
from tests.devices.accelerator import DEVICE


def cases(**computations):
    """Keywords for `parametrize` that name each computation."""
    return {"argvalues": computations.values(), "ids": computations.keys()}


def real(value, device, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, device=device, requires_grad=requires_grad)


def assert_same_on_device(compute, atol=1e-11):
    """All that `compute(device)` returns is on that device, and equal to the CPU's."""
    # Named without an index, as "cuda" usually is, so it does not equal any tensor's device.
    expected, found = (tree_leaves(compute(device)) for device in ("cpu", DEVICE.type))
    assert expected
    for ours, reference in zip(found, expected, strict=True):
        if isinstance(reference, tq.Qobj):
            assert (ours.dims, ours.issparse) == (reference.dims, reference.issparse)
            ours, reference = ours.to_dense().data, reference.to_dense().data
        if isinstance(reference, torch.Tensor):
            assert ours.device == DEVICE
            ours = ours.cpu()
        torch.testing.assert_close(ours, reference, rtol=0, atol=atol)
