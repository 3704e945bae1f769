"""A solve whose working memory cannot fit is refused with its size."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.core.matrix import checks


@pytest.fixture
def mebibytes(monkeypatch):
    return lambda count: monkeypatch.setattr(checks, "_memory", lambda device: count * 2**20)


def cavity(backend, size, scale=1.0):
    a = tq.destroy(size)
    return backend.mesolve(scale * (a + a.dag()), tq.basis(size), [0, 0.01], [a])


def test_work_vectors(backend, mebibytes):
    mebibytes(64)
    with pytest.raises(ValueError, match=r"needs 0\.\d GiB for its (states and )?work vectors"):
        cavity(backend, 800)
    assert cavity(backend, 100).final_state.tr().item() == pytest.approx(1)


def test_checkpoints(backend, mebibytes):
    mebibytes(50)
    scale = torch.tensor(1.0, requires_grad=True)
    assert cavity(backend, 300, scale.detach()).final_state.tr().item() == pytest.approx(1)
    with pytest.raises(ValueError, match="GiB for the checkpoints"):
        cavity(backend, 300, scale)


def test_a_batch_is_refused_before_its_members_are_listed():
    H = torch.ones(100_000, 1) * tq.sigmax()
    starts = torch.ones(100_000) * tq.basis(2)
    with pytest.raises(ValueError, match="GiB"):
        tq.sesolve(H, starts, [0, 1], engine="native")


def test_a_generator_without_structure(mebibytes):
    random = np.random.default_rng(0)
    c = tq.Qobj(random.normal(size=(150, 150)) * (random.random((150, 150)) < 0.04)).to_sparse()
    mebibytes(32)
    with pytest.raises(ValueError, match="GiB for the entries of its generator"):
        tq.mesolve(tq.num(150), tq.basis(150), [0, 0.01], [c], engine="native")
