"""What cannot fit is refused with its size and a way out. The machine is taken to have 1 GiB."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.core.matrix import checks

SX, SM, UP = tq.sigmax(), tq.sigmam(), tq.basis(2, 0)
H, C, KET = tq.num(2**14), tq.destroy(2**14), tq.basis(2**14, 1)
MANY = np.linspace(0, 1, 10**5)
ONES = torch.ones(10**4)
TRAINED = torch.tensor(1.0, requires_grad=True)

REQUESTS = {
    "dense": (H.to_dense, "to_sparse"),
    "inverse": (tq.qeye(6000).inv, "smaller space"),
    "product of operators": (lambda: tq.tensor([SX] * 40), "smaller space"),
    "product of kets": (lambda: tq.tensor([UP] * 40), "smaller space"),
    "sparse product": (lambda: tq.Qobj(np.ones(10**4)).to_sparse().proj(), "smaller space"),
    "scaled batch": (lambda: ONES * H, "in parts"),
    "list as a batch": (lambda: tq.Qobj([KET] * 5000), "in parts"),
    "sum of batches": (lambda: ONES[:, None] * SX + ONES * SX, "in parts"),
    "product of batches": (lambda: (ONES[:, None] * SX) * (ONES * SX), "batch"),
    "Liouvillian": (lambda: tq.liouvillian(H, [C]), "give H and c_ops to the solver"),
    "density matrix": (lambda: tq.mesolve(H, KET, [0, 1], [C]), "mcsolve"),
    "sparse start": (lambda: tq.mesolve(H, KET.to_sparse().proj(), [0, 1], [C]), "mcsolve"),
    "propagator": (lambda: tq.propagator(H, 1), "sesolve"),
    "states": (lambda: tq.sesolve(H, KET, MANY), "saveat"),
    "derivative": (lambda: tq.sesolve(TRAINED * H, KET, MANY, e_ops=[H]), "fewer times"),
    "values": (lambda: tq.mesolve(ONES * SX, UP, MANY, [SM], e_ops=[SX]), "smaller batch"),
    "mean states": (lambda: tq.mcsolve(H, KET, [0, 1], [C]), "give e_ops"),
    "runs": (
        lambda: tq.mcsolve(SX, UP, MANY, [SM], e_ops=[SX], ntraj=10**4, keep_runs_results=True),
        "keep_runs_results",
    ),
    "records": (
        lambda: tq.ssesolve(SX, UP, MANY, [SM], e_ops=[SX], ntraj=10**4, store_measurement=True),
        "store_measurement",
    ),
}


@pytest.mark.parametrize(("call", "remedy"), REQUESTS.values(), ids=REQUESTS)
def test_refused(call, remedy, monkeypatch):
    monkeypatch.setattr(checks, "_memory", lambda device: 2**30)
    with pytest.raises(ValueError, match=rf"needs [\d,.]+ GiB, where cpu has 1.0 GiB; .*{remedy}"):
        call()


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/job/step\n", {"job/memory.max": "4096\n", "job/step/memory.max": "max\n"}),
        ("3:cpu:/other\n2:memory:/job\n", {"memory/job/memory.limit_in_bytes": "4096\n"}),
    ],
)
def test_the_limit_of_a_batch_job_is_found(listing, files, tmp_path):
    assert list(checks._group_limits(tmp_path)) == []
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": listing, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(checks._group_limits(tmp_path)) == [4096]
