import itertools
import pickle

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.heom import models
from tests.solvers.heom.models import ADOS, QUTIP, QUTIP_OPTIONS, TIGHT, assert_same_ados, real

SX, SY, SZ = tq.sigmax(), tq.sigmay(), tq.sigmaz()
UP = tq.basis(2, 0)
PLUS = (UP + tq.basis(2, 1)).unit()
TIMES = np.linspace(0, 1, 5)
MODELS = [
    models.spin_boson,
    models.three_baths,
    models.driven,
    models.with_terminator,
    models.mixed_statistics,
]


def dephased(bath, t):
    """The exact ⟨σx⟩ from |+⟩, for H = 0 and Q = σz."""
    exponent = sum(
        e.coefficient * (e.vk * t - 1 + torch.exp(-e.vk * t)) / e.vk**2 for e in bath.exponents
    )
    return torch.exp(-4 * exponent.real)


@pytest.mark.parametrize(
    "bath",
    [
        tq.DrudeLorentzPadeBath(SZ, 0.05, 0.5, 0.5, 1),
        tq.UnderDampedBath(SZ, 0.3, 0.5, 1.0, 0.5, 1),
        tq.UnderDampedBath(SZ, 0.3, 2.5, 1.0, 0.5, 0),
    ],
)
def test_pure_dephasing(backend, bath):
    result = backend.heomsolve(0.5 * SZ, bath, 8, PLUS, TIMES, e_ops=[SX, tq.sigmap()], **TIGHT)
    assert [values.dtype for values in result.expect] == [torch.float64, torch.complex128]
    exact = dephased(bath, real(TIMES)) * torch.exp(1j * real(TIMES))
    np.testing.assert_allclose(result.expect[0], exact.real, atol=1e-9)
    np.testing.assert_allclose(result.expect[1], exact / 2, atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_every_ado_is_qutips(backend, model):
    theirs = QUTIP.heomsolve(*model(QUTIP), TIMES, options=QUTIP_OPTIONS)
    ours = backend.heomsolve(*model(tq), TIMES, options=ADOS, **TIGHT)
    assert_same_ados(ours.final_ado_state, theirs.final_ado_state, 1e-9)
    for rho, state, expected in zip(ours.states, ours.ado_states, theirs.states, strict=True):
        assert rho.dims == expected.dims
        np.testing.assert_allclose(rho.full(), expected.full(), atol=1e-9)
        np.testing.assert_array_equal(rho.full(), state.rho.full())


def test_odd_parity_is_qutips():
    def solve(q, options):
        H, baths, depth, rho = models.mixed_statistics(q)
        solver = q.HEOMSolver(H, baths, depth, odd_parity=True, options=options)
        return solver.run(q.fdestroy(2, 0) * rho, TIMES).final_ado_state

    assert_same_ados(solve(tq, ADOS | TIGHT), solve(QUTIP, QUTIP_OPTIONS), 1e-9)


def test_odd_parity_gives_a_levels_greens_function():
    """A Lorentzian lead acts on one particle as a single damped level."""
    d, gamma, width, mu = tq.destroy(2), 0.8, 1.0, 0.3
    bath = tq.LorentzianPadeBath(d, gamma, width, mu, 0.5, 1)
    solver = tq.HEOMSolver(d.dag() * d, bath, 4, odd_parity=True, options=TIGHT)
    found = solver.run(d.dag(), TIMES, e_ops=[d]).expect[0]
    hop = (gamma * width / 2) ** 0.5
    H = torch.tensor([[1, hop], [hop, mu - 1j * width]], dtype=torch.complex128)
    exact = torch.linalg.matrix_exp(-1j * H * real(TIMES)[:, None, None])[:, 0, 0]
    np.testing.assert_allclose(found, exact, atol=1e-9)


def test_the_currents_account_for_the_change_in_charge():
    H, baths, depth, rho = models.mixed_statistics(tq)
    charge, times = sum(tq.fcreate(2, k) * tq.fdestroy(2, k) for k in (0, 1)), real([0, 1], True)
    e_ops = {"N": charge, "I": lambda t, s: models.current(s, "L") + models.current(s, "R")}
    result = tq.heomsolve(H, baths, depth, rho, times, e_ops=e_ops, **TIGHT)
    (rate,) = torch.autograd.grad(result.expect["N"][-1], times)
    assert abs(rate[-1]) > 1e-2
    assert result.expect["I"][-1].item() == pytest.approx(-rate[-1].item(), abs=1e-9)


def test_labels_are_filtered_as_in_qutip():
    for model, tag in ((models.three_baths, "a"), (models.mixed_statistics, "R")):
        ours, theirs = (q.HEOMSolver(*model(q)[:3]).ados for q in (tq, QUTIP))
        filters = [{}, {"level": 2}, {"level": 9}, {"dims": [2, None]}, {"tags": [tag], "level": 1}]
        for types in itertools.product(["R", "RI", "+", None], repeat=2):
            filters += [{"types": list(types)}, {"types": list(types), "tags": [tag, None]}]
        for keywords in filters:
            assert ours.filter(**keywords) == theirs.filter(**keywords)
        for label in ours.labels:
            assert ours.idx(label) == theirs.idx(label)
            assert [e.type for e in ours.exps(label)] == [e.type.name for e in theirs.exps(label)]
    for keywords in ({"tags": "L"}, {"types": ["X"]}, {"tags": ["L"], "level": 2}):
        with pytest.raises((ValueError, TypeError), match="must"):
            ours.filter(**keywords)
    with pytest.raises(ValueError, match="no label"):
        ours.idx((1, 0))


def test_restarts_from_a_state_and_from_an_array_with_other_parameters(backend):
    def second_leg(q, start, solve, **keywords):
        H, _, depth, _ = models.spin_boson(q)
        bath = q.DrudeLorentzPadeBath(q.sigmaz(), 0.3, 0.7, 0.4, 1)
        return solve(H, bath, depth, start, TIMES + 1, **keywords).final_ado_state

    halfway = QUTIP.heomsolve(*models.spin_boson(QUTIP), TIMES, options=QUTIP_OPTIONS)
    theirs = second_leg(QUTIP, halfway.final_ado_state, QUTIP.heomsolve, options=QUTIP_OPTIONS)
    ours = backend.heomsolve(*models.spin_boson(tq), TIMES, options=ADOS, **TIGHT).final_ado_state
    array = np.array([ours.extract(k).full().T for k in range(len(ours.labels))])
    for start in (ours, array):
        found = second_leg(tq, start, backend.heomsolve, options=ADOS, **TIGHT)
        assert_same_ados(found, theirs, 1e-9)


def test_batches_of_everything(backend):
    def solve(bias, lam, gamma, tilt):
        baths = [
            tq.DrudeLorentzBath(SZ + tilt * SY, lam, 0.5, 0.5, 1),
            tq.LorentzianBath(tq.sigmam(), gamma, 1.0, 0.2, 0.8, 0),
        ]
        return backend.heomsolve(
            bias * SZ + SX, baths, 2, UP, [0, 0.5], e_ops=[SZ], options=ADOS, **TIGHT
        )

    inputs = real([0.1, 0.5]), real([[0.0], [0.1], [0.3]]), real([0.2, 0.4]), real([0.0, 0.3])
    whole = solve(*inputs)
    assert whole.expect[0].shape == (3, 2, 2)
    for index in ((0, 1), (2, 0)):
        single = solve(*(x.expand(3, 2)[index] for x in inputs))
        np.testing.assert_allclose(whole.expect[0][index], single.expect[0], atol=1e-9)
        for k in (1, 3, 7):
            ours, expected = (r.final_ado_state.extract(k).full() for r in (whole, single))
            np.testing.assert_allclose(ours[index], expected, atol=1e-9)


def test_an_echo_acts_on_the_baths_memory_too(backend):
    c, v, t = 0.1, 0.5, 0.5
    bath = tq.BosonicBath(SZ, [c], [v], [], [])
    echo = tq.Event(times=[t], action=lambda _, state: state.transformed(SX))
    result = backend.heomsolve(SZ, bath, 8, PLUS, [0, 2 * t], e_ops=[SX], events=echo, **TIGHT)
    phase = c / v**2 * (2 * v * t - 3 + 4 * np.exp(-v * t) - np.exp(-2 * v * t))
    assert result.expect[0][-1].item() == pytest.approx(np.exp(-4 * phase), abs=1e-9)


@pytest.mark.parametrize(
    "condition", [SX, tq.QobjEvo(SX), lambda t, state: tq.expect(SX, state.rho).real]
)
def test_an_event_stops_the_run_at_a_differentiable_time(backend, condition):
    c = real(0.1, requires_grad=True)
    bath = tq.BosonicBath(SZ, [c], [0.5], [], [])
    stop = tq.Event(condition, level=0.9, stop=True)
    result = backend.heomsolve(0 * SZ, bath, 8, PLUS, [0, 2], events=stop, **TIGHT)
    time = result.events[0].time
    exact = dephased(bath, time)
    assert exact.item() == pytest.approx(0.9, abs=1e-8)
    assert torch.autograd.grad(exact, c)[0].item() == pytest.approx(0, abs=1e-6)
    assert tq.expect(SX, result.final_state).item() == pytest.approx(0.9, abs=1e-8)


def test_only_the_systems_states_are_kept_by_default():
    result = tq.heomsolve(*models.spin_boson(tq), TIMES, saveat=[0.3, 0.6])
    assert (result.ado_states, result.final_ado_state, len(result.states)) == ([], None, 2)
    assert result.states[0].data.untyped_storage().nbytes() <= 2 * 4 * 16
    kept = tq.heomsolve(*models.spin_boson(tq), TIMES, e_ops=[SZ], options=ADOS).numpy()
    np.testing.assert_allclose(kept.ado_states[0].rho.full(), result.final_state.full(), atol=1e-6)
    assert kept.stats["ados"] == len(kept.final_ado_state.labels) == 10


def test_depth_zero_is_the_system_alone(backend):
    H, bath, _, rho = models.with_terminator(tq)
    ours = backend.heomsolve(H, bath, 0, rho, TIMES, e_ops=[SZ], **TIGHT)
    alone = tq.mesolve(H, rho, TIMES, e_ops=[SZ], **TIGHT)
    torch.testing.assert_close(ours.expect[0], alone.expect[0], rtol=0, atol=1e-9)


def test_imaginary_parts_that_are_more_than_rounding_stay():
    unpaired = tq.BosonicBath(SZ, [0.1], [1 + 1j], [], [])
    found = tq.heomsolve(0 * SZ, unpaired, 8, PLUS, [0, 1], e_ops=[SX], **TIGHT).expect[0][-1]
    assert found.item() == pytest.approx(np.exp(-0.4 * (1j + np.exp(-1 - 1j)) / 2j), abs=1e-9)
    H, bath, depth, _ = models.spin_boson(tq)
    assert tq.heomsolve(H, bath, depth, tq.sigmap(), [0, 1], e_ops=[SX]).expect[0].is_complex()


@pytest.mark.parametrize(("unit", "size"), [(1e9, 1.0), (1e-9, 1.0), (1.0, 1e-6), (1.0, 1e6)])
def test_units_do_not_matter(unit, size):
    def solve(unit, size):
        bath = tq.DrudeLorentzPadeBath(size * SZ, 0.1 * unit / size**2, 0.5 * unit, 0.5 * unit, 2)
        return tq.heomsolve(unit * SX, bath, 5, UP, [0, 5 / unit], e_ops=[SZ]).expect[0]

    torch.testing.assert_close(solve(unit, size), solve(1.0, 1.0), rtol=0, atol=1e-9)


def test_single_precision(backend):
    H, bath, depth, rho = models.spin_boson(tq)
    expected = tq.heomsolve(H, bath, depth, rho, TIMES, e_ops=[SZ]).expect[0].float()
    H, bath, rho, observable = (x.to(torch.float32) for x in (H, bath, rho, SZ))
    result = backend.heomsolve(H, bath, depth, rho, TIMES, e_ops=[observable], options=ADOS)
    torch.testing.assert_close(result.expect[0], expected, rtol=0, atol=1e-5)
    assert result.final_ado_state.extract(1).dtype == torch.complex64


def test_a_failure_holds_the_systems_results_so_far():
    with pytest.raises(tq.SolverError) as failure:
        tq.heomsolve(*models.spin_boson(tq), [0, 1e-3, 1e3], options={"nsteps": 5})
    assert isinstance(failure.value.result, tq.HEOMResult)
    assert failure.value.result.states[-1].dims == [[2], [2]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_depth": -1}, "max_depth must be at least 0"),
        ({"max_depth": 2.0}, "max_depth must be an integer"),
        ({"max_depth": 10**200}, "too large"),
        (
            {"bath": tq.DrudeLorentzBath(SZ, 0.1, 1, 1, 19), "max_depth": 20},
            "20 exponents at max_depth=20 give 137,846,528,820 .* GiB; lower max_depth or Nk",
        ),
        ({"c_ops": [SZ]}, r"give liouvillian\(H, c_ops\)"),
        ({"bath": []}, "bath is an empty list"),
        ({"bath": [models.spin_boson(QUTIP)[1]]}, r"bath\[0\] must be a bath of this library"),
        ({"bath": tq.DrudeLorentzBath(tq.num(3), 0.1, 1, 1, 0)}, "bath.Q has dims"),
        ({"bath": tq.DrudeLorentzBath(tq.sigmam(), 0.1, 1, 1, 0)}, "bath.Q must be Hermitian"),
        ({"bath": tq.DrudeLorentzBath(np.nan * SZ, 0.1, 1, 1, 0)}, "bath.Q has NaN"),
        (
            {"bath": tq.DrudeLorentzBath(SZ, [1, 2, 3], 1, 1, 0), "H": real([1, 2]) * SZ},
            "of the parameters of bath does not broadcast",
        ),
        ({"state0": tq.basis(3, 0)}, "state0 has dims"),
        ({"state0": tq.operator_to_vector(SZ)}, "state0 must be a ket"),
        ({"state0": np.eye(2)}, "state0 must be a Qobj"),
        ({"e_ops": [tq.num(3)]}, r"e_ops\[0\] has dims"),
        ({"options": {"state_data_type": "dense"}}, "state_data_type"),
        ({"events": tq.Event(times=[0.5], action=lambda t, s: s.rho)}, "return an ADO state"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    given = dict(zip(("H", "bath", "max_depth", "state0"), models.spin_boson(tq), strict=True))
    with pytest.raises((ValueError, TypeError), match=message):
        tq.heomsolve(**given | changes, tlist=TIMES)


def test_a_restart_needs_the_same_hierarchy():
    H, bath, depth, rho = models.spin_boson(tq)
    state = tq.heomsolve(H, bath, depth, rho, TIMES, options=ADOS).final_ado_state
    with pytest.raises(ValueError, match=r"state0 belongs to .* \[RI R\] and max_depth=3"):
        tq.heomsolve(H, bath, depth + 1, state, TIMES)


def test_near_a_pole_the_result_is_right_or_refused():
    def solve(offset, depth):
        bath = tq.DrudeLorentzBath(SZ, 0.1, 1 + offset, 0.5 / np.pi, 1)
        return tq.heomsolve(SX, bath, depth, UP, [0, 3], e_ops=[SZ]).expect[0][-1].item()

    assert solve(1e-2, 10) == pytest.approx(solve(1e-2, 7), abs=1e-8)
    assert solve(1e-3, 3) == pytest.approx(solve(-1e-3, 3), abs=1e-3)
    with pytest.raises(ValueError, match="rounding errors spoil the result"):
        solve(1e-3, 10)


def test_large_ados_alone_are_no_fault():
    bath = tq.BosonicBath(SZ, [1.0], [1.0], [-30.0], [1.0])
    result = tq.heomsolve(0 * SZ, bath, 50, PLUS, [0, 2], e_ops=[SX], **TIGHT)
    assert result.expect[0][-1].item() == pytest.approx(dephased(bath, real(2)).item(), abs=1e-9)


def test_a_detached_state_can_be_saved_and_continued():
    bath = tq.DrudeLorentzBath(SZ, real(0.1, requires_grad=True), 0.5, 0.5, 1)
    state = tq.heomsolve(SX, bath, 3, UP, [0, 1], options=ADOS, **TIGHT).final_ado_state
    loaded = pickle.loads(pickle.dumps(state.detach()))
    assert not loaded.rho.requires_grad
    assert not loaded.exponents[0].ck.requires_grad
    continued, whole = (
        tq.heomsolve(SX, bath, 3, start, times, options=ADOS, **TIGHT).final_ado_state
        for start, times in ((loaded, [1, 2]), (UP, [0, 2]))
    )
    assert_same_ados(continued, whole, 1e-9)


def test_a_place_beyond_the_hierarchy_and_a_parity_that_is_no_flag_are_refused():
    state = tq.heomsolve(*models.spin_boson(tq), [0], options=ADOS).final_ado_state
    with pytest.raises(IndexError, match="idx_or_label is 10, but there are 10 ADOs"):
        state.extract(10)
    with pytest.raises(TypeError, match="odd_parity must be True or False"):
        tq.HEOMSolver(*models.spin_boson(tq)[:3], odd_parity="even")


def test_a_bath_too_cold_for_its_terms_is_warned_of():
    cold = tq.DrudeLorentzPadeBath(SZ, 0.02, 1.0, 1 / (2 * np.pi * 10.02), 4)
    with pytest.warns(UserWarning, match=r"Nk is too low for the temperature of bath\[0\]"):
        tq.heomsolve(SX, [cold], 1, UP, [0, 0.1])
