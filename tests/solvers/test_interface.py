"""What the solvers accept, and what their results hold."""

import math
import pickle

import numpy as np
import pytest
import qutip
import torch
from torch import nn

import torchquantum_open as tq
from tests.systems import EXCITED, GROUND, P_EXCITED, PLUS, SM, SX, SY, SZ, assert_close

TIMES = np.linspace(0, 2, 21)


class Ramp(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)
        nn.init.constant_(self.layer.weight, 0.5)
        nn.init.zeros_(self.layer.bias)

    def forward(self, t):
        return self.layer(t)


class Model(tq.Module):
    def __init__(self):
        super().__init__()
        self.sx, self.calls = tq.sigmax(), 0

    def forward(self):
        self.calls += 1
        return [[self.sx, lambda t: t / 2]]


RAMPS = {
    "function": ([SX, lambda t: t / 2], {}),
    "args": ([[SX, lambda t, args: args["k"] * t]], {"args": {"k": 0.5}}),
    "keywords": ([[SX, lambda t, k: k * t]], {"args": {"k": 0.5}}),
    "params": (((SX, lambda p, t: p[0] * t),), {"params": [0.5]}),
    "string": ([[SX, "k * t"]], {"args": {"k": 0.5}}),
    "samples": ([[SX, TIMES / 2]], {}),
    "spline": ([[SX, tq.CubicSpline(TIMES, TIMES / 2)]], {}),
    "network": ([[SX, Ramp()]], {}),
    "evo": (tq.QobjEvo(SX, lambda t: t) / 2, {}),
    "operator function": (lambda t: t / 2 * SX, {}),
    "model": (Model(), {}),
    "qutip": ([[qutip.sigmax(), lambda t: t / 2]], {}),
}


@pytest.mark.parametrize("form", RAMPS)
def test_forms_of_time_dependence(backend, form):
    H, keywords = RAMPS[form]
    result = backend.sesolve(H, GROUND, TIMES, e_ops=P_EXCITED, **keywords)
    assert_close(result.expect[0], np.sin(TIMES**2 / 4) ** 2)
    # As a collapse operator, σx at the rate t²/4 shrinks ⟨σz⟩ at twice that.
    result = backend.mesolve(0 * SX, EXCITED, TIMES, [H], e_ops=SZ, **keywords)
    assert_close(result.expect[0], np.exp(-(TIMES**3) / 6))


def test_a_model_is_called_once():
    model = Model()
    tq.mesolve(model, GROUND, TIMES, SM)
    assert model.calls == 1


@pytest.mark.parametrize(
    "tlist",
    [
        range(3),
        (0, 1, 2),
        np.arange(3),
        torch.arange(3),
        torch.linspace(0, 2, 3),
        np.arange(5)[::2] / 2,
    ],
)
def test_forms_of_tlist(tlist):
    result = tq.sesolve(SX, EXCITED, tlist, e_ops=SZ)
    assert_close(result.expect[0], np.cos([0, 2, 4]))
    assert result.times.dtype == torch.float64
    assert result.times.tolist() == [0, 1, 2]


@pytest.mark.parametrize("start", [PLUS, PLUS.proj()], ids=["ket", "matrix"])
def test_forms_of_e_ops(backend, start):
    e_ops = {
        "y": SY,
        "lowering": SM.to_dense(),
        "function": lambda t, state: t * tq.expect(SY, state),
        "number": lambda t, state: t,
        "rotating": tq.QobjEvo(SY, lambda t, w: w * t, args={"w": 1}),
        "qutip": qutip.sigmay(),
    }
    result = backend.mesolve(SZ / 2, start, TIMES, e_ops=e_ops, args={"w": 2})
    sine = np.sin(TIMES)
    assert_close(
        result.expect,
        [sine, np.exp(-1j * TIMES) / 2, TIMES * sine, TIMES, 2 * TIMES * sine, sine],
        5e-6,
    )
    assert [values.is_complex() for values in result.expect] == [False, True, *[False] * 4]
    assert result.expect["lowering"] is result.expect[1] is result.e_data["lowering"]


@pytest.mark.parametrize(
    ("keywords", "times"),
    [
        ({}, TIMES),
        ({"e_ops": SZ}, [2]),
        ({"e_ops": SZ, "saveat": [0, 0.123, 0.123]}, [0, 0.123, 0.123]),
        ({"saveat": 0.5}, [0.5]),
        ({"saveat": []}, []),
        ({"e_ops": SZ, "options": {"store_states": True}}, TIMES),
        ({"options": {"store_states": False, "store_final_state": True}}, []),
    ],
)
def test_which_states_are_kept(backend, keywords, times):
    result = backend.mesolve(0 * SZ, EXCITED, TIMES, SM, **keywords)
    assert_close(result.state_times, times)
    assert_close([state[0, 0] for state in result.states], np.exp(-np.array(times)))
    assert_close(result.final_state[0, 0], math.exp(-2))
    assert all(values.shape == TIMES.shape for values in result.expect)


def test_states_in_many_blocks(backend):
    a, times = tq.destroy(150), np.linspace(0, 0.05, 60)
    e_ops = [a.dag() * a, lambda t, rho: rho[1, 1].real]
    result = backend.mesolve(
        0 * a, tq.basis(150, 1), times, a, e_ops=e_ops, saveat=times[:-1] + 1e-4
    )
    assert_close(result.expect, [np.exp(-times)] * 2)
    assert_close([rho[1, 1] for rho in result.states], np.exp(-times[:-1] - 1e-4))


def test_batches_broadcast(backend):
    rates = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)[:, None, None, None]
    pulses = torch.tensor([[1.0], [3.0]], dtype=torch.float64)[:, None, None]
    weights = torch.tensor([1.0, 0.5, 0.25, 2.0], dtype=torch.float64)[:, None]
    gains = torch.tensor([1.0, -2.0], dtype=torch.float64)
    H = [[SZ / 2, tq.PiecewiseConstant([0, 2], pulses)]]
    e_ops = [gains * SM, lambda t, rho: gains * tq.expect(SM, rho)]
    result = backend.mesolve(H, weights * PLUS.proj(), TIMES, rates.sqrt() * SM, e_ops=e_ops)
    exponent = (-rates / 2 - 1j * pulses[..., 0])[..., None] * torch.from_numpy(TIMES)
    expected = (gains * weights / 2)[..., None] * exponent.exp()
    assert_close(result.expect, [expected, expected], atol=4e-6)
    assert result.final_state.batch_shape == (3, 2, 4, 2)


def test_batch_of_kets(backend):
    frequencies = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
    starts = tq.Qobj(torch.stack([EXCITED.data, GROUND.data, PLUS.data]))
    result = backend.sesolve(frequencies * SX, starts, TIMES, e_ops=SZ)
    expected = np.array([1, -1, 0])[:, None] * np.cos(2 * frequencies.numpy()[..., None] * TIMES)
    assert_close(result.expect[0], expected)


def test_result_in_numpy_and_pickled():
    w = torch.tensor(1.0, requires_grad=True)
    result = tq.sesolve(w * SX, EXCITED, TIMES, e_ops={"z": SZ}).numpy()
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert isinstance(copy.times, np.ndarray)
        assert isinstance(copy.expect["z"], np.ndarray)
        assert_close(copy.expect[0], np.cos(2 * TIMES))
        assert not copy.final_state.requires_grad
    assert "sesolve" in repr(result)


def test_inputs_are_left_alone(backend):
    start, tlist = PLUS.proj().to_dense(), torch.tensor([0.0, 1.0], dtype=torch.float64)
    before = start.full()
    result = backend.mesolve(SX, start, tlist, SM)
    result.states[0].data.zero_()
    result.times.zero_()
    assert_close(start, before, atol=0)
    assert tlist[1] == 1


def test_engine_follows_the_method_and_the_gradient():
    def ran(H=SX, **keywords):
        stats = tq.sesolve(H, EXCITED, [0, 1], **keywords).stats
        return stats["engine"], stats["method"]

    assert ran() == ran(gradient="backprop") == ("native", "taylor")
    assert ran(method="dopri5") == ran(options={"method": "dopri5"}) == ("torch", "dopri5")
    assert ran(torch.ones((), requires_grad=True) * SX, gradient="backprop")[0] == "torch"


def test_max_step(backend):
    assert backend.sesolve(SX, EXCITED, [0, 1], max_step=0.01).stats["steps"] >= 100
    assert backend.sesolve(SX, EXCITED, [0, 1], options={"max_step": 0}).stats["steps"] < 100


def test_progress_bar(backend, capsys, monkeypatch):
    def shown(**keywords):
        backend.mesolve(SX, EXCITED, TIMES, SM, **keywords)
        out, err = capsys.readouterr()
        assert not out
        return "100%" in err

    assert shown(progress_bar=True)
    assert shown(options={"progress_bar": "text"})
    monkeypatch.setattr("torchquantum_open.solvers.progress._PATIENCE_SECONDS", math.inf)
    assert not shown()


@pytest.mark.parametrize(("show", "appears"), [(None, True), (False, False)])
def test_progress_bar_appears_on_long_runs(backend, capsys, monkeypatch, show, appears):
    monkeypatch.setattr("torchquantum_open.solvers.progress._PATIENCE_SECONDS", -1)
    # These states fill several blocks, so there is progress to report on any machine.
    a = tq.destroy(150)
    backend.mesolve(0 * a, tq.basis(150, 1), np.linspace(0, 0.01, 60), a, progress_bar=show)
    assert ("100%" in capsys.readouterr().err) == appears


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_solve_under_another_default_device(engine):
    w = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    tlist = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    with torch.device("meta"):
        H = [SZ * 0, [SX, lambda t: w * t]]
        result = tq.mesolve(
            H, GROUND, tlist, 0 * SM, e_ops=[P_EXCITED, lambda t, rho: 1.0], engine=engine
        )
        result.expect[0][-1].backward()
    assert_close([w.grad, tlist.grad[1]], [math.sin(1) / 2, math.sin(1)])


def test_function_with_a_matrix_exponential_is_vectorised():
    calls = []

    def H(t):
        calls.append(t)
        turn = (-0.5j * t * SZ).expm()
        return turn * SX * turn.dag()

    result = tq.sesolve(H, EXCITED, TIMES, e_ops=SZ)
    assert_close(result.expect[0], 1 - 1.6 * np.sin(1.25**0.5 * TIMES) ** 2)
    assert len(calls) < 200


def test_numpy_may_be_called_twice():
    pause = tq.Event(times=[0.5])
    model = tq.sigmax(), tq.basis(2, 0), [0, 1], [tq.sigmam()]
    for result in (
        tq.mesolve(*model, e_ops=[tq.sigmaz()], events=pause),
        tq.mcsolve(*model, e_ops=[tq.sigmaz()], ntraj=3, seed=1),
        tq.lr_mesolve(*model, e_ops=[tq.sigmaz()]),
    ):
        np.testing.assert_array_equal(result.numpy().numpy().expect[0], result.expect[0])
