"""The simulated accelerator refuses and allows what CUDA does."""

import pytest
import torch

from tests.devices.accelerator import DEVICE, downloads
from tests.devices.comparison import cases


@pytest.mark.parametrize(
    "mix",
    **cases(
        sum=lambda x, host: x + host,
        product=lambda x, host: host @ x,
        join=lambda x, host: torch.cat([x, host]),
        join_scalars=lambda x, host: torch.stack([x[0], host[0]]),
        into_host_scalar=lambda x, host: host[0].add_(x[0]),
        select=lambda x, host: x.index_select(0, host.long()),
        index_the_host=lambda x, host: host[x.long()],
        host_values=lambda x, host: x.index_put((host.long(),), host),
    ),
)
def test_mixing_is_refused(mix):
    with pytest.raises(RuntimeError, match="same device"):
        mix(torch.ones(2, device=DEVICE), torch.ones(2))


def test_scalars_and_indices_may_be_on_the_host():
    x = torch.arange(3.0, device=DEVICE)
    assert (x * torch.tensor(2.0))[torch.tensor([2, 1])].tolist() == [4, 2]


def test_copies_to_the_host_are_explicit_and_logged():
    x = torch.ones(5, device=DEVICE)
    downloads.clear()
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    assert x.numpy(force=True).sum() == x.sum().item() == x[:3].cpu().sum() + 2
    assert downloads == [5, 1, 3]
