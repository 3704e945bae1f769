"""What is particular to the native engine: its layouts, checkpoints, threads and cache."""

import _thread
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests import systems
from tests.systems import EXCITED, GROUND, SM, SX, SZ, assert_close, trainable
from torchquantum_open.engines.native import pullback, run, threads


@pytest.fixture
def runs(monkeypatch):
    """Every `Run` that solves make."""
    made, solve = [], run.Run.solve
    monkeypatch.setattr(run.Run, "solve", lambda self, *a: (made.append(self), solve(self, *a))[1])
    return made


def test_only_reachable_entries_are_integrated(runs):
    H, start, c_ops, _ = systems.jaynes_cummings(tq)
    tq.mesolve(H, start, [0, 1], c_ops)
    assert len(runs[0].subspace.members) == 5
    assert runs[0].layout.hermitian


def test_conjugate_coefficients_share_channels(runs):
    drive = tq.QobjEvo(SM, lambda t: np.exp(1j * t))
    tq.mesolve(drive + drive.dag(), GROUND, [0, 1], SM)
    assert len(runs[0].channels) == 3
    assert runs[0].layout.hermitian


def test_repeated_weights_are_stored_once(runs):
    H, start, c_ops, _ = systems.ising(tq, 6)
    tq.mesolve(H, start, [0, 0.1], c_ops)
    packed = runs[0].generator(0).stencil.runs
    assert len(np.unique(packed >> 32)) < len(packed) / 10


def test_checkpoints_thinned_over_several_levels(monkeypatch):
    def gradient():
        w = trainable(1.1)
        H, start, c_ops, e_ops = systems.kerr(tq, 12)
        result = tq.mesolve(
            [H, [e_ops[0], lambda t: w * torch.sin(t)]],
            start,
            np.linspace(0, 60, 7),
            c_ops,
            e_ops=e_ops,
        )
        assert result.stats["steps"] > 4**3
        return torch.autograd.grad(result.expect[0].sum(), w)

    expected = gradient()
    monkeypatch.setattr(pullback, "_MAX_CHECKPOINTS", 4)
    assert_close(gradient(), expected, atol=1e-12)


def test_kerr_gradient():
    a, x = tq.destroy(100), trainable([1.0, 1.0, 1.0])
    H = x[0] * a.dag() * a + 0.025 * a.dag() ** 2 * a**2 + x[1] * (a + a.dag())
    c_ops = [(1.2 * x[2]).sqrt() * a, (0.2 * x[2]).sqrt() * a.dag()]
    tq.mesolve(H, tq.basis(100, 0), [0, 10], c_ops, e_ops=a.dag() * a).expect[0][-1].backward()
    assert_close(x.grad, [-1.1646109, 1.3811488, -0.2610406], atol=2e-7)


def test_threads_change_no_digit(monkeypatch):
    def solve(count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        w = trainable(np.linspace(0, 3, 9))
        values = tq.mesolve(w * SX + SZ, EXCITED, [0, 1, 5], SM, e_ops=SZ).expect[0]
        return [values[:, -1], *torch.autograd.grad(values.sum(), w)]

    monkeypatch.setattr(threads, "_BRIEF_FOR_A_BATCH", 0)
    assert_close(solve(3), solve(1), atol=0)


def test_solves_from_several_threads():
    def solve(w):
        return tq.sesolve(w * SX, EXCITED, [0, 1], e_ops=SZ).expect[0][-1]

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(solve, range(16))), np.cos(2 * np.arange(16)))


def test_ctrl_c_stops_the_kernel(runs, monkeypatch):
    report = run.Run.report_progress

    def interrupt_once_running(self):
        report(self)
        if self.clocks.any():
            _thread.interrupt_main()

    monkeypatch.setattr(run.Run, "report_progress", interrupt_once_running)
    with pytest.raises(KeyboardInterrupt):
        tq.sesolve(SX, EXCITED, [0, 1e10], method="taylor")
    for thread in threading.enumerate():
        if thread.name.startswith("torchquantum_open"):
            thread.join()
    assert runs[0].clocks[0, 0] < 1e10


@pytest.mark.parametrize("open_system", [False, True])
def test_scattered_entries(runs, open_system):
    size, rng = 24 if open_system else 150, np.random.default_rng(0)
    entries = rng.normal(size=(2, size, size, 2)) @ [1, 1j] * (rng.random((2, size, size)) < 0.04)
    H, V = (tq.Qobj(matrix + matrix.conj().T) for matrix in entries)
    start, c_ops = tq.coherent(size, 2), [0.3 * tq.Qobj(entries[0])] * open_system

    def solve(engine):
        w = trainable(0.4)
        driven = [H, [V, tq.PiecewiseConstant([0, 0.1, 0.3], torch.stack([w, w * w]))]]
        result = tq.mesolve(driven, start, [0, 0.3], c_ops, e_ops=V, engine=engine, rtol=1e-9)
        return result.expect[0][-1], *torch.autograd.grad(result.expect[0][-1], w)

    assert_close(solve("native"), solve("torch"), atol=1e-7)
    assert len(runs[0].generator(0).loose.weights)
