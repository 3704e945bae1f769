import numpy as np
import pytest
import qutip
import torch

import torchquantum_open as tq

LINEAR = [{"solver": solver} for solver in ("solve", "spsolve", "gmres")]
METHODS = [{"method": m} for m in ("auto", "direct", "iterative", "eigen", "svd", "evolve")]
each_solver = pytest.mark.parametrize("how", LINEAR, ids=str)
each_method = pytest.mark.parametrize("how", METHODS, ids=str)


def real(value, **keywords):
    return torch.tensor(value, dtype=torch.float64, **keywords)


def atom(x, unit=1.0, **how):
    """The excited population at the detuning, Rabi frequency and decay rate in `x`."""
    H = unit * (x[0] * tq.sigmaz() + x[1] * tq.sigmax()) / 2
    return tq.steadystate(H, [(unit * x[2]) ** 0.5 * tq.sigmam()], **how).data[..., 0, 0].real


def exact(x):
    return x[1] ** 2 / (4 * x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2)


def cavity_and_atom(q, cutoff=4):
    a, s = q.tensor(q.destroy(cutoff), q.qeye(2)), q.tensor(q.qeye(cutoff), q.sigmam())
    coupling = (0.4 + 0.3j) * a.dag() * s + 0.5j * a
    return 0.3 * a.dag() * a + coupling + coupling.dag(), [a + 0.2j * s, 0.5 * s, 0.3 * s.dag() * s]


@each_method
@pytest.mark.parametrize("form", ["operators", "dense", "liouvillian", "mixed"])
def test_agrees_with_qutip(how, form):
    H, c_ops = cavity_and_atom(tq)
    arguments = {
        "operators": (H, c_ops),
        "dense": (H.to_dense(), [c.to_dense() for c in c_ops]),
        "liouvillian": (tq.liouvillian(H, c_ops),),
        "mixed": (H, [tq.lindblad_dissipator(c_ops[0]).to_dense(), *c_ops[1:]]),
    }[form]
    rho = tq.steadystate(*arguments, **how)
    assert rho.dims == H.dims
    assert rho.isherm
    np.testing.assert_allclose(
        rho.full(), qutip.steadystate(*cavity_and_atom(qutip)).full(), atol=2e-9
    )


@pytest.mark.parametrize("method", ["auto", "direct", "iterative", "power"])
def test_weakly_damped_thermal_cavity(method):
    a = tq.destroy(50)
    rho = tq.steadystate(a.dag() * a, [0.003**0.5 * a, 0.002**0.5 * a.dag()], method=method)
    populations = (2 / 3) ** np.arange(50)
    np.testing.assert_allclose(rho.full(), np.diag(populations / populations.sum()), atol=1e-9)


@each_solver
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(how, unit):
    x = real([0.3, 0.8, 0.5])
    torch.testing.assert_close(atom(x, unit, **how), exact(x), atol=1e-10, rtol=0)
    with pytest.raises(tq.SolverError, match="not unique"):
        tq.steadystate(unit * tq.sigmaz(), [unit**0.5 * tq.sigmaz()], **how)


def test_iteration_finds_a_dark_state_at_an_exceptional_point():
    a, b = tq.tensor(tq.destroy(3), tq.qeye(3)), tq.tensor(tq.qeye(3), tq.destroy(3))
    cascade = 0.5j * (a.dag() * b - b.dag() * a)
    rho = tq.steadystate(cascade, [a + b], method="iterative")
    np.testing.assert_allclose(rho.full(), tq.fock_dm([3, 3], [0, 0]).full(), atol=1e-9)


def collective_decay():
    """The singlet is dark. A rotation hides that from the pattern."""
    lowering = tq.tensor(tq.sigmam(), tq.qeye(2)) + tq.tensor(tq.qeye(2), tq.sigmam())
    U = tq.Qobj(qutip.rand_unitary([2, 2], seed=1))
    return U * (lowering + lowering.dag()) * U.dag(), [U * lowering * U.dag()]


@pytest.mark.parametrize("how", METHODS + LINEAR, ids=str)
def test_many_steady_states_are_reported(how):
    for arguments in (
        (tq.sigmaz(), [tq.sigmaz()]),
        (tq.sigmax(),),
        (0 * tq.sigmaz(),),
        collective_decay(),
    ):
        with pytest.raises(tq.SolverError, match=r"not unique.*rho0"):
            tq.steadystate(*arguments, **how)


def test_rounding_to_single_precision_does_not_make_a_state_unique():
    with pytest.raises(tq.SolverError, match="not unique"):
        tq.steadystate(tq.liouvillian(*collective_decay()).to(torch.complex64))
    H, (C,) = collective_decay()
    with pytest.raises(tq.SolverError, match="not unique"):
        tq.steadystate(H.to(torch.complex64), C.to(torch.complex64))


@each_solver
def test_slow_relaxation_is_resolved_or_reported(how):
    def solve(rate):
        c_ops = [tq.sigmaz(), rate**0.5 * tq.sigmam(), (3 * rate) ** 0.5 * tq.sigmap()]
        return tq.steadystate(tq.sigmaz(), c_ops, **how)

    np.testing.assert_allclose(solve(1e-8).full(), np.diag([0.75, 0.25]), atol=1e-7)
    with pytest.raises(tq.SolverError, match="too slow"):
        solve(1e-13)


def test_a_start_does_not_hide_a_slow_drift():
    with pytest.raises(tq.SolverError, match="drifting"):
        tq.steadystate(tq.sigmaz(), [tq.sigmaz(), 3e-6 * tq.sigmam()], rho0=tq.basis(2, 0))


@each_solver
def test_start_selects_the_state(how):
    rho0 = tq.Qobj([[0.3, 0.2], [0.2, 0.7]])
    for c_ops in [tq.sigmaz()], []:
        rho = tq.steadystate(tq.sigmaz(), c_ops, rho0=rho0, **how)
        np.testing.assert_allclose(rho.full(), np.diag([0.3, 0.7]), atol=1e-9)
    (H, c_ops), start = collective_decay(), tq.basis([2, 2], [0, 1])
    late = (100 * tq.liouvillian(H, c_ops)).expm() * tq.operator_to_vector(start.proj())
    rho = tq.steadystate(H, c_ops, rho0=start, **how)
    np.testing.assert_allclose(rho.full(), tq.vector_to_operator(late).full(), atol=1e-8)


def test_one_of_many_states_has_a_derivative_to_the_start_only():
    angle, rate = real(0.4, requires_grad=True), real(1.0, requires_grad=True)
    start = angle.cos() * tq.basis(2, 0) + angle.sin() * tq.basis(2, 1)
    population = tq.steadystate(tq.sigmaz(), [rate * tq.sigmaz()], rho0=start).data[0, 0].real
    (slope,) = torch.autograd.grad(population, angle, retain_graph=True)
    assert slope == pytest.approx(-np.sin(0.8), abs=1e-9)
    with pytest.raises(RuntimeError, match="no derivative"):
        population.backward()


def test_start_is_forgotten_if_the_state_is_unique():
    x = real([0.3, 0.8, 0.5])
    starts = tq.Qobj([tq.basis(2, 0), tq.basis(2, 1)])
    torch.testing.assert_close(atom(x, rho0=starts), exact(x).expand(2))


@pytest.mark.parametrize("how", METHODS + LINEAR[1:2], ids=str)
def test_batches_and_their_gradients(how):
    x = [real(v, requires_grad=True) for v in ([[0.0], [0.4]], [0.0, 0.8, 2.0], 0.5)]
    found, expected = atom(x, **how), exact(x)
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)
    gradients = (torch.autograd.grad(y.sum(), x) for y in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-8, rtol=0)


def test_the_failing_member_is_named():
    with pytest.raises(tq.SolverError, match=r"member \[1\]"):
        tq.steadystate(tq.sigmaz(), [real([1.0, 0.0]) * tq.sigmam()])


@each_solver
@pytest.mark.parametrize(
    "transform",
    [torch.func.jacrev, torch.func.jacfwd, torch.func.hessian],
    ids=["reverse", "forward", "hessian"],
)
def test_function_transforms(how, transform):
    x = real([0.3, 0.8, 0.5])
    found = transform(lambda x: atom(x, **how))(x)
    torch.testing.assert_close(found, transform(exact)(x), atol=1e-9, rtol=0)


def test_other_second_derivatives():
    x, (forward, reverse) = real([0.3, 0.8, 0.5]), (torch.func.jacfwd, torch.func.jacrev)
    expected = torch.func.hessian(exact)(x)
    torch.testing.assert_close(torch.autograd.functional.hessian(atom, x), expected)
    torch.testing.assert_close(reverse(forward(atom))(x), expected)
    with pytest.raises(RuntimeError, match="forward mode twice"):
        forward(forward(atom))(x)


def test_gradient_at_zero_drive():
    def coherence(drive):
        return tq.steadystate(drive * tq.sigmax(), [tq.sigmam()]).data

    assert torch.autograd.gradcheck(coherence, real(0.0, requires_grad=True), check_forward_ad=True)


def test_large_sparse_model_stays_sparse():
    """Its dense Liouvillian would take 7 GB. Linear modes settle into coherent states."""
    a, b = tq.tensor(tq.destroy(12), tq.qeye(12)), tq.tensor(tq.qeye(12), tq.destroy(12))
    drive = real(0.1, requires_grad=True)
    H = drive * (a + a.dag()) + 0.5 * (a.dag() * b + b.dag() * a)
    photons = tq.expect(b.dag() * b, tq.steadystate(H, [a, b]))
    assert photons.item() == pytest.approx(0.01, abs=1e-9)
    assert torch.autograd.grad(photons, drive)[0] == pytest.approx(0.2, abs=1e-8)


@each_solver
def test_single_precision_and_default_device(how):
    H, c_ops = cavity_and_atom(tq)
    narrow = [operator.to(torch.complex64) for operator in (H, *c_ops)]
    for arguments in (narrow[0], narrow[1:]), (tq.liouvillian(narrow[0], narrow[1:]),):
        with torch.device("meta"):
            rho = tq.steadystate(*arguments, **how)
        assert rho.dtype == torch.complex64
        np.testing.assert_allclose(rho.full(), tq.steadystate(H, c_ops).full(), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": "lu"}, ValueError, "method must be"),
        ({"solver": "cholesky"}, ValueError, "solver must be"),
        ({"solver": "solve", "sparse": True}, ValueError, "contradicts"),
        ({"solver": "solve", "method": "iterative"}, ValueError, "GMRES"),
        ({"use_rcm": True}, TypeError, "use_rcm"),
        ({"A": [tq.sigmax(), "cos(t)"]}, ValueError, "A must be constant"),
        ({"A": lambda t: tq.sigmax() * float(t > 5)}, ValueError, "A must be constant"),
        ({"A": tq.sigmam()}, ValueError, "keeps the trace"),
        ({"A": tq.spre(tq.sigmax()) - tq.spost(tq.sigmax())}, ValueError, "Hermitian"),
        ({"c_ops": [tq.destroy(3)]}, ValueError, r"c_ops\[0\] has dims"),
        ({"rho0": tq.basis(3, 0)}, ValueError, "rho0 has dims"),
        ({"rho0": tq.basis(2, 0).dag()}, TypeError, "rho0 must be"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        tq.steadystate(**{"A": tq.sigmax(), "c_ops": [tq.sigmam()], **change})


def test_iteration_copes_with_strong_dephasing():
    a, b = tq.tensor(tq.destroy(5), tq.qeye(4)), tq.tensor(tq.qeye(5), tq.destroy(4))
    H = a.dag() * a + 1.7 * b.dag() * b + 0.1 * (a.dag() * b + b.dag() * a + a + a.dag())
    c_ops = [0.1 * a, 0.1 * b, 2 * a.dag() * a, b.dag() * b]
    found, expected = (tq.steadystate(H, c_ops, method=m).full() for m in ("iterative", "direct"))
    np.testing.assert_allclose(found, expected, atol=1e-9)
