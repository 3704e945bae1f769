"""Solves and their gradients on the simulated accelerator."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchquantum_open as tq
from tests.devices.accelerator import DEVICE, downloads
from tests.devices.comparison import assert_same_on_device, cases, real
from torchquantum_open.engines.torch import forward

TIMES = [0, 0.05, 0.1]
# The device is slow. A loose rtol saves steps; the CPU takes the same ones, so it must still agree.
sesolve, mesolve = (
    partial(solver, engine="torch", rtol=1e-3, progress_bar=False)
    for solver in (tq.sesolve, tq.mesolve)
)


def outputs(result):
    return [*result.expect, *result.states, result.final_state, result.times, result.state_times]


def cavity(x, size, solver, *, dense=False, dtype=None, times=TIMES, **keywords):
    """A driven cavity, on the device of the detuning `x`."""
    a = tq.destroy(size, dtype=dtype).to(x.device)
    a = a.to_dense() if dense else a
    H = [x * a.dag() * a / size, [(a + a.dag()) / size**0.5, "cos(t)"]]
    start = tq.coherent(size, 0.5 + 0.5j, method="analytic", device=x.device, dtype=dtype)
    keywords["e_ops"] = [a, a.dag() * a]
    if solver == "sesolve":
        return sesolve(H, start, times, **keywords)
    c_ops = [x * a / size**0.5]
    if solver == "liouvillian":
        H, c_ops = tq.liouvillian(tq.QobjEvo(H), c_ops), []
    return mesolve(H, start, times, c_ops, **keywords)


# Sparse operators stay sparse above 128 rows. The limit on assembling is lowered for the factors.
SYSTEMS = {
    "sparse_ket": lambda x, **k: cavity(x[0], 130, "sesolve", **k),
    "batched_sparse_ket": lambda x, **k: cavity(x, 130, "sesolve", **k),
    "batched_assembled": lambda x, **k: cavity(x, 3, "mesolve", **k),
    "dense_factors": lambda x, **k: cavity(x[0], 40, "mesolve", dense=True, **k),
    "sparse_factors": lambda x, **k: cavity(x[0], 130, "mesolve", **k),
    "liouvillian": lambda x, **k: cavity(x[0], 12, "liouvillian", **k),
    "complex64": lambda x, **k: cavity(x[0], 3, "mesolve", dtype=torch.complex64, **k),
}


@pytest.mark.parametrize(
    ("system", "gradient"),
    [(system, "adjoint") for system in SYSTEMS]
    + [(system, "backprop") for system in ("sparse_ket", "batched_assembled", "dense_factors")],
)
def test_solve_and_gradient(system, gradient, monkeypatch):
    monkeypatch.setattr(forward, "PLAIN_ENTRIES", 1 << 12)

    def compute(device):
        x = real([0.7, 0.9], device, requires_grad=True)
        result = SYSTEMS[system](x, gradient=gradient, times=[0, 0.01], saveat=[0.007])
        return outputs(result), torch.autograd.grad(result.expect[0].imag.sum(), x)

    assert_same_on_device(compute)


@pytest.mark.parametrize("method", ["taylor", "dopri5", "dopri8"])
def test_solve_without_gradient(method):
    assert_same_on_device(
        lambda device: outputs(cavity(real(0.7, device), 12, "mesolve", method=method))
    )


@pytest.mark.parametrize("gradient", ["adjoint", "backprop"])
def test_gradient_of_torchdiffeq(gradient):
    def compute(device):
        x = real([0.7, 0.9], device, requires_grad=True)
        result = cavity(x, 3, "mesolve", method="dopri5", gradient=gradient, times=[0, 0.01])
        return outputs(result), torch.autograd.grad(result.expect[0].imag.sum(), x)

    assert_same_on_device(compute)


def test_propagator():
    def compute(device):
        x = real([0.7, 0.9], device, requires_grad=True)
        a, start = tq.destroy(3, device=device), tq.basis(3, 0, device=device)
        keywords = {"e_ops": [a], "method": "propagator", "gradient": "backprop"}
        result = mesolve(x * (a + a.dag()), start, [0, 1, 9], [a], **keywords)
        return outputs(result), torch.autograd.grad(result.expect[0].imag.sum(), x)

    assert_same_on_device(compute)


def network(x):
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)).to(x.device)
    return lambda t: x[0] * layers(t.to(x.device, torch.float32).reshape(1))[0]


def driven(x, *coefficients, **keywords):
    return {"H": [[tq.sigmax().to(x.device), each] for each in coefficients], **keywords}


KNOTS = [0, 0.025, 0.05, 0.1]
DRIVES = cases(
    torch=lambda x: driven(
        x,
        x[0],
        lambda t: x[0] * torch.cos(x[1] * t),
        lambda t: (x * torch.sin(x * t)).sum(),
        network(x),
    ),
    python=lambda x: driven(x, lambda t: x[0] * math.cos(t), lambda t: x[1] * np.cos(t), np.sin),
    jumps=lambda x: driven(
        x, lambda t: x[0] if t < 0.05 else 0.0, lambda t: torch.where(t < 0.05, x[1], 0.0)
    ),
    arguments=lambda x: driven(
        x,
        lambda t, w: torch.cos(w * t),
        lambda p, t: p[1] * t,
        "w * cos(t)",
        args={"w": x[0]},
        params=x,
    ),
    batches=lambda x: driven(
        x, lambda t: x * torch.exp(1j * t), "A * cos(w * t)", args={"A": np.arange(4.0), "w": x}
    ),
    tables=lambda x: driven(
        x, x[:3], np.ones(3), tq.CubicSpline(KNOTS, x), tq.PiecewiseConstant(KNOTS, x[:3])
    ),
    spline_in_function=lambda x: driven(x, lambda t: tq.CubicSpline(KNOTS, x)(t) * torch.cos(t)),
    moving_knots=lambda x: driven(x, tq.CubicSpline(x - 0.71, [1, 2, 0, 1])),
    moving_edges=lambda x: driven(x, tq.PiecewiseConstant(x - 0.85, x[:3])),
    product=lambda x: {"H": tq.QobjEvo(driven(x, np.cos)["H"]) * tq.QobjEvo(driven(x, x[0])["H"])},
    operator_function=lambda x: {"H": lambda t: x[0] * t * tq.sigmax(device=x.device)},
)


@pytest.mark.parametrize("drive", **DRIVES)
def test_coefficient(drive):
    def compute(device):
        x = real([0.7, 0.9, 1.0, 1.3], device, requires_grad=True)
        start, e_ops = tq.basis(2, 0, device=device), [tq.sigmay(device=device)]
        result = sesolve(psi0=start, tlist=TIMES, e_ops=e_ops, **drive(x))
        return outputs(result), torch.autograd.grad(result.expect[0].sum(), x)

    assert_same_on_device(compute, atol=1e-8)


@pytest.mark.parametrize(
    "coefficient",
    **cases(
        function=lambda t: (torch.ones(2, requires_grad=True) * t).sum(),
        spline=tq.CubicSpline(KNOTS, nn.Parameter(torch.ones(4))),
    ),
)
def test_coefficient_left_on_the_host_is_named(coefficient):
    with pytest.raises(ValueError, match=r"on cpu.*needed on sim"):
        sesolve([tq.sigmax(device=DEVICE), coefficient], tq.basis(2, 0, device=DEVICE), TIMES)


class Qubit(tq.Module):
    def __init__(self):
        super().__init__()
        self.sx, self.sy, self.sz = tq.sigmax(), tq.sigmay(), tq.sigmaz()
        self.detuning = nn.Parameter(torch.tensor(0.4))
        self.pulse = tq.CubicSpline(KNOTS, nn.Parameter(torch.tensor([0.1, 0.5, 0.2, 0.9])))
        self.network = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))

    def forward(self):
        chirp = [self.sz, lambda t: self.detuning * t]
        return [self.detuning * self.sz, [self.sx, self.pulse], [self.sy, self.network], chirp]


def evolution():
    qubit = Qubit()
    steps = tq.PiecewiseConstant([0, 0.04, 0.1], nn.Parameter(torch.tensor([0.3, 0.6])))
    fixed = [qubit.sx, np.array([0.1, 0.3, 0.2])]
    terms = [[qubit.sz, qubit.detuning], [qubit.sx, steps], [qubit.sy, qubit.network], fixed]
    return tq.QobjEvo(terms, tlist=TIMES)


@pytest.mark.parametrize("build", [Qubit, evolution])
def test_moved_model_trains(build):
    def compute(device):
        torch.manual_seed(0)
        model = build().to(device)
        model.load_state_dict(build().state_dict())
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        start, loss = tq.basis(2, 0).to(device), tq.sigmam().to(device)
        result = mesolve(model, start, [0, 0.03], [[loss, "exp(1j * t)"]], e_ops=[loss])
        result.expect[0][-1].abs().backward()
        optimizer.step()
        return outputs(result), [(p.grad, p.detach()) for p in model.parameters()]

    assert_same_on_device(compute, atol=1e-7)


class Ladder(tq.Module):
    """Too many entries for a term each."""

    def __init__(self):
        super().__init__()
        self.position, self.drive = tq.position(10), nn.Parameter(real(0.3, "cpu"))

    def forward(self, t):
        return self.drive * t * self.position


def test_moved_operator_function():
    def compute(device):
        model = Ladder()
        H = tq.QobjEvo(model).to(device)
        result = sesolve(H, tq.basis(10, 0, device=device), [0, 0.1], e_ops=H(0.3) ** 2)
        return outputs(result), torch.autograd.grad(result.expect[0][-1], model.drive)

    assert_same_on_device(compute)


@pytest.mark.parametrize(("on_host", "gradient"), [(True, "adjoint"), (False, "backprop")])
def test_gradient_to_times_and_start(on_host, gradient):
    def compute(device):
        times = real(TIMES, "cpu" if on_host else device, requires_grad=True)
        x = real(0.3, device, requires_grad=True)
        sx, sy = tq.sigmax(device=device), tq.sigmay(device=device)
        H = [[sx, lambda t: torch.cos(t)], [sy, np.array([0.1, 0.5, 0.2])]]
        e_ops = [sy, lambda t, state: t * tq.expect(sx, state)]
        result = sesolve(H, tq.coherent(2, x), times, e_ops=e_ops, gradient=gradient)
        to_times, to_start = torch.autograd.grad(sum(result.expect).sum(), (times, x))
        return outputs(result), to_times.to(device), to_start

    assert_same_on_device(compute)


@pytest.mark.parametrize("on_host", [True, False])
def test_function_e_ops(on_host):
    def compute(device):
        sx, times = tq.sigmax(device=device), real(TIMES, "cpu" if on_host else device)
        e_ops = [
            lambda t, rho: (rho * rho).tr(),
            lambda t, rho: float(t),
            lambda t, rho: rho.full()[0, 0],
            tq.QobjEvo(tq.sigmaz(device=device), "cos(t)"),
        ]
        result = mesolve(sx, tq.basis(2, 0, device=device), times, sx, e_ops=e_ops, saveat=times)
        return outputs(result), result.numpy().expect[0]

    assert_same_on_device(compute)


@pytest.mark.parametrize("transform", [torch.func.jacfwd, torch.func.jacrev])
def test_function_transforms(transform):
    def population(x):
        H = driven(x, lambda t: x[0] * torch.cos(x[1] * t))["H"]
        start = tq.basis(2, 0, device=x.device)
        return mesolve(H, start, [0, 0.1], x[1] * start.proj(), e_ops=start.proj()).expect[0]

    assert_same_on_device(lambda device: transform(population)(real([0.7, 0.9], device)))


def test_failure_keeps_results_on_the_device():
    with pytest.raises(tq.SolverError) as caught:
        cavity(real(0.7, DEVICE), 3, "sesolve", times=[0, 50], options={"nsteps": 2})
    assert caught.value.result.expect[0].device == DEVICE


@pytest.mark.parametrize(
    ("solver", "size", "gradient"),
    [("sesolve", 130, None), ("mesolve", 6, "adjoint"), ("sesolve", 30, "backprop")],
)
def test_steps_copy_only_scalars_to_the_host(solver, size, gradient):
    def run(duration):
        x = real(0.7, DEVICE, requires_grad=gradient is not None)
        downloads.clear()
        result = cavity(x, size, solver, times=[0, duration], max_step=0.02, gradient=gradient)
        if gradient:
            result.expect[0][-1].imag.backward()
        return result.stats["steps"], [count for count in downloads if count > 8]

    (few_steps, short), (many_steps, long) = run(0.015), run(0.09)
    assert many_steps >= few_steps + 2
    assert long == short
