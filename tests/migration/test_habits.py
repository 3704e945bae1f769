"""Idioms of QuTiP's users that go beyond its functions' signatures."""

import numpy as np
import pytest
import qutip
import scipy.interpolate
import scipy.linalg
import torch

import torchquantum_open as tq

SX, SZ = tq.sigmax(), tq.sigmaz()
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def test_a_star_import_replaces_nothing_that_qutips_would_not():
    theirs = {*dir(np), *dir(scipy.linalg), *dir(scipy.interpolate)} - set(dir(qutip))
    assert not theirs & set(tq.__all__)
    assert tq.sqrt(4 * tq.eye(2)) == 2 * tq.qeye(2)


def test_numpy_adds_and_multiplies_objects_whole():
    assert np.sum([SX, SZ]) == SX + SZ
    assert np.prod([SX, SZ]) == SX * SZ
    with pytest.raises(TypeError, match=r"sum\(items\)"):
        np.mean([SX, SZ])
    np.testing.assert_array_equal(np.asarray(SX), [[0, 1], [1, 0]])


def test_eigenstates_index_like_an_array():
    energies, kets = tq.num(3).eigenstates()
    for index in ([2, 0], np.array([2, 0]), torch.tensor([2, 0])):
        assert kets[index] == [tq.basis(3, 2), tq.basis(3, 0)]
    assert kets[energies > 0.5] == kets[1:] == [tq.basis(3, 1), tq.basis(3, 2)]
    assert kets[energies.argmax()] == tq.basis(3, 2)
    assert (np.array([3, 4]) * kets[:2]).sum() == tq.Qobj([3, 4, 0])
    assert (2 * kets)[1] == (kets / 0.5)[1] == (energies * 2 * kets)[1] == 2 * tq.basis(3, 1)
    assert (kets.copy() * -1)[1] == (-kets)[1] == (0 - kets)[1] == -tq.basis(3, 1)
    assert (kets[:2] + kets[1:])[0] == tq.Qobj([1, 1, 0])
    assert tq.expect(tq.num(3), np.array(kets)).tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match=r"list\(kets\)"):
        kets + kets[:1]


def test_a_function_may_return_objects_or_nothing(backend):
    seen, times = [], np.linspace(0, 1, 5)
    w = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    e_ops = [lambda t, state: state.ptrace(0), lambda t, state: seen.append(t)]
    pause = tq.Event(times=[0.4], action=lambda t, state: state)
    result = backend.sesolve(
        w * (SX & SX), tq.basis([2, 2]), times, e_ops=e_ops, events=pause, **TIGHT
    )
    assert seen == times.tolist()
    assert result.expect[1] == result.numpy().expect[1] == [None] * 5
    z = tq.expect(SZ, result.expect[0])
    np.testing.assert_allclose(z.detach(), np.cos(2 * times), atol=1e-9)
    assert torch.autograd.grad(z[-1], w)[0].item() == pytest.approx(-2 * np.sin(2), abs=1e-8)
    assert not result.numpy().expect[0][-1].requires_grad


def test_trajectories_cannot_average_objects():
    with pytest.raises(TypeError, match=r"e_ops\[0\]"):
        tq.mcsolve(SX, tq.basis(2), [0, 1], [SZ], e_ops=[lambda t, state: state], ntraj=2)


@pytest.mark.parametrize("name", ["SESolver", "MESolver"])
def test_a_solver_class_runs_and_steps_as_qutips(name):
    def figures(lib):
        H = lib.QobjEvo([lib.sigmaz(), [lib.sigmax(), lambda t, A: A * np.cos(t)]], args={"A": 1})
        solver = getattr(lib, name)(H, options=TIGHT)
        found = [solver.run(lib.basis(2, 0), [0, 1]).final_state]
        found.append(solver.run(lib.basis(2, 0), [0, 1], args={"A": 2}).final_state)
        solver.start(lib.basis(2, 1), 0.5)
        found += [solver.step(1), solver.step(2, args={"A": 3}), solver.step(3)]
        return [state.full() for state in found]

    np.testing.assert_allclose(figures(tq), figures(qutip), atol=1e-8)


def test_a_solver_class_has_gradients_through_its_steps():
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    solver = tq.MESolver(SZ, [rate.sqrt() * tq.sigmam()], options=TIGHT)
    with pytest.raises(ValueError, match="call start"):
        solver.step(1)
    solver.start(tq.basis(2, 0), 0)
    solver.step(1)
    solver.step(3)[0, 0].real.backward()
    assert rate.grad.item() == pytest.approx(-3 * np.exp(-1.5), abs=1e-9)


def test_mcsolver_is_mcsolve():
    solver = tq.MCSolver(SX, [tq.sigmam()], options={"keep_runs_results": True})
    result = solver.run(tq.basis(2), [0, 3], 20, e_ops=[SZ], seeds=1)
    direct = tq.mcsolve(SX, tq.basis(2), [0, 3], [tq.sigmam()], e_ops=[SZ], ntraj=20, seed=1)
    torch.testing.assert_close(result.runs_expect[0].mean(0), direct.expect[0])
    with pytest.raises(ValueError, match="norm_steps"):
        tq.MCSolver(SX, [], options={"norm_steps": 5})


def test_dtype_may_name_a_storage():
    assert tq.Qobj(np.eye(4), dims=[2, 2], dtype="csr").issparse
    assert not tq.Qobj(SX, dtype="dense").issparse
    assert tq.Qobj(np.eye(4), superrep="choi", dtype="csr").superrep == "choi"
