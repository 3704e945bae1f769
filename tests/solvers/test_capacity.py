"""The solvers for large spaces refuse what they cannot hold, and spaces that are not modes."""

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from torchquantum_open.core.dims import Dims, Restricted
from torchquantum_open.core.matrix import checks

N, TIMES = 2**20, [0, 1]


def number(ops, _):
    return ops[0].dag() * ops[0]


def unbuilt(*_):
    raise AssertionError("the model was built before its size was checked")


def vacuum():
    return tq.basis(N, 0)


@pytest.mark.parametrize(
    ("solve", "advice"),
    [
        (lambda: tq.lr_mesolve(tq.num(N), vacuum(), TIMES, rank=N), "lower rank"),
        (lambda: tq.lr_mesolve(tq.num(N), tq.qeye(N), TIMES), "pass a ket"),
        (
            lambda: tq.lr_mesolve(torch.ones(N) * vacuum().to_sparse().proj(), vacuum(), TIMES),
            "batch members",
        ),
        (lambda: tq.LowRankState([torch.ones(N) * vacuum().to_sparse()] * 2), "smaller"),
        (
            lambda: tq.heomsolve(
                tq.num(N), tq.DrudeLorentzBath(tq.num(N), 0.1, 1, 1, 1), 2, vacuum(), TIMES
            ),
            "fewer baths or levels",
        ),
        (lambda: tq.dfd_mesolve(unbuilt, vacuum(), TIMES, None, [2 * N]), "mcsolve"),
        (lambda: tq.dfd_mesolve(unbuilt, tq.basis([2] * 9), TIMES, None, [9] * 9), "fewer modes"),
        (lambda: tq.dsf_mcsolve(unbuilt, vacuum(), TIMES, None, [tq.destroy(N)]), "its cutoff"),
        (
            lambda: tq.dsf_mesolve(
                unbuilt, tq.basis([4, N // 4]), TIMES, None, [tq.destroy(4) & tq.qeye(N // 4)]
            ),
            "dsf_mcsolve",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(solve, advice):
    with pytest.raises(ValueError, match=rf"\d GiB.*{advice}"):
        solve()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(checks, "_SMALL", 0)
    monkeypatch.setattr(checks, "_memory", lambda device: 32_000)


@pytest.mark.usefixtures("little_memory")
def test_cutoffs_that_outgrow_the_memory_leave_the_results_so_far():
    def drive(dims, _):
        return tq.destroy(dims[0]) + tq.create(dims[0])

    times = np.linspace(0, 4, 21)
    with pytest.raises(
        tq.SolverError, match=r"cutoffs \[\d+\], a density.*Use fewer modes"
    ) as caught:
        tq.dfd_mesolve(drive, tq.basis(3, 0), times, None, [99], e_ops=lambda d, _: [tq.num(d[0])])
    result = caught.value.result
    assert len(result.times) > 2
    np.testing.assert_allclose(result.expect[0], result.times**2, atol=1e-5)


@pytest.mark.usefixtures("little_memory")
def test_a_rank_that_outgrows_the_memory_leaves_the_results_so_far():
    a, times = tq.destroy(40), np.linspace(0, 1, 1001)
    with pytest.raises(tq.SolverError, match=r"needs.*Set max_rank") as caught:
        tq.lr_mesolve(0 * a, tq.basis(40, 9), times, [a], e_ops=[a.dag() * a])
    result = caught.value.result
    assert len(result.times) > 1
    np.testing.assert_allclose(result.expect[0], 9 * np.exp(-result.times.numpy()), rtol=1e-3)


def test_a_restricted_space_is_not_taken_for_a_mode():
    space = (Restricted([4], 3),)
    a = tq.Qobj(tq.destroy(4), dims=Dims(space, space))
    start = tq.Qobj(tq.basis(4, 0), dims=Dims(space, (1,)))
    for solver in (tq.dsf_mesolve, tq.dsf_mcsolve):
        with pytest.raises(ValueError, match=r"op_list\[0\] is on the restricted space"):
            solver(number, start, TIMES, None, [a])
    with pytest.raises(ValueError, match="state0 is on the restricted space"):
        tq.dfd_mesolve(unbuilt, start, TIMES, None, [8])
