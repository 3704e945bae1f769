import math

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.solvers.sampling import close

E, G = tq.basis(2, 0), tq.basis(2, 1)
SX, SY, SZ, SM = tq.sigmax(), tq.sigmay(), tq.sigmaz(), tq.sigmam()
PE, ZERO = E.proj(), 0 * SZ


def real(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def fired(result):
    return torch.stack([firing.time for firing in result.events])


@pytest.fixture(params=["operator", "function"])
def watched(request):
    """Turns an operator into a condition that the kernel, or else Python, watches."""
    if request.param == "operator":
        return lambda operator: operator
    return lambda operator: lambda t, state: tq.expect(operator, state)


@pytest.mark.parametrize("start", [E, PE], ids=["ket", "matrix"])
@pytest.mark.parametrize(
    ("direction", "quarters"), [(0, [1, 3, 5, 7]), (-1, [1, 5]), (1, [3, 7])], ids=str
)
def test_every_crossing_is_found_between_two_output_times(
    backend, watched, start, direction, quarters
):
    event = tq.Event(watched(SZ), direction=direction, name="equator")
    result = backend.mesolve(SX, start, [0, 6], e_ops=[SZ], events=event)
    close(fired(result), np.array(quarters) * math.pi / 4, 2e-6)
    assert {firing.name for firing in result.events} == {"equator"}
    close(result.expect[0], [1, math.cos(12)], 5e-6)


@pytest.mark.parametrize("H", [ZERO, tq.liouvillian(ZERO)], ids=["hamiltonian", "liouvillian"])
def test_a_reset_makes_a_sawtooth(backend, watched, H):
    times = np.linspace(0, 2, 9)
    event = tq.Event(watched(PE), lambda t, state: E, level=0.5)
    result = backend.mesolve(H, E, times, [SM], e_ops=[PE], events=[event], saveat=[1.0])
    close(fired(result), [math.log(2), math.log(4)], 2e-6)
    close(result.expect[0], np.exp(-(times % math.log(2))), 3e-6)
    close(tq.expect(PE, result.states[0]), 2 / math.e, 3e-6)
    assert not result.expect[0].is_complex()


def test_listed_times_make_an_echo_and_outputs_there_come_after(backend):
    flip = tq.Event(times=[0, 1, 2], action=lambda t, state: SX * state)
    H, start = [[SZ, "t"]], (E + 1j * G).unit()
    result = backend.sesolve(H, start, [0, 1, 1.5, 2], e_ops=[SY], events=flip)
    close(result.expect[0], [-1, math.cos(1), math.cos(0.25), -math.cos(2)], 2e-6)
    close(fired(result), [0, 1, 2], 0)
    close(tq.expect(SY, result.final_state), -math.cos(2), 2e-6)


def test_a_stop_ends_the_result_there(backend, watched):
    event = tq.Event(watched(PE), level=0.25, stop=True)
    result = backend.mesolve(ZERO, E, [0, 1, 2, 3], [SM], e_ops=[PE], events=event)
    close(result.times, [0, 1], 0)
    close(result.expect[0], [1, 1 / math.e], 1e-6)
    close(result.state_times, [math.log(4)], 2e-6)
    close(tq.expect(PE, result.final_state), 0.25, 1e-6)
    assert isinstance(result.numpy().events[0].time, np.ndarray)


def test_a_crossing_during_a_narrow_pulse(backend, watched):
    H = [[SX, lambda t: math.pi if 50 <= t < 51 else 0.0]]
    result = backend.sesolve(H, G, [0, 100], events=tq.Event(watched(SZ)))
    close(fired(result), [50.25, 50.75], 2e-6)


def test_a_condition_that_starts_at_its_level_or_only_nears_it_does_not_fire(backend, watched):
    events = [tq.Event(watched(SY)), tq.Event(watched(SX))]
    close(fired(backend.sesolve(SX, E, [0, 2], events=events)), [math.pi / 2], 2e-6)
    if backend.engine == "native":
        assert not backend.mesolve(ZERO, E, [0, 80], [SM], events=tq.Event(watched(PE))).events


def test_events_at_one_instant_fire_in_order(backend):
    events = [tq.Event(lambda t, state: t - 1), tq.Event(times=1), tq.Event(SZ, level=math.cos(2))]
    result = backend.sesolve(SX, E, [0, 1.5], events=events)
    assert sorted(firing.name for firing in result.events) == [0, 1, 2]
    close(fired(result), [1, 1, 1], 2e-6)


def test_a_bounce_leaves_the_level_and_returns(backend, watched):
    bounce = tq.Event(watched(SZ), lambda t, state: SZ * state, direction=-1)
    result = backend.sesolve(SX, E, [0, 4], events=bounce)
    close(fired(result), np.array([1, 3, 5]) * math.pi / 4, 3e-6)


def test_an_event_that_refires_for_ever_is_an_error(backend, watched):
    def barely_back(t, state):
        return (0.5 + 1e-9) * PE + (0.5 - 1e-9) * G.proj()

    event = tq.Event(watched(PE), barely_back, level=0.5)
    with pytest.raises(tq.SolverError, match="again and again at one instant") as caught:
        backend.mesolve(
            ZERO, E, [0, 0.5, 2], [SM], e_ops=[PE], events=event, rtol=1e-10, atol=1e-12
        )
    close(caught.value.time, math.log(2), 1e-6)
    close(caught.value.result.expect[0], [1, math.exp(-0.5)], 1e-6)


def test_members_of_a_batch_fire_by_themselves(backend, watched):
    rates = real([1.0, 1.7, 1.0])
    event = tq.Event(watched(PE), lambda t, state: E, level=0.5)
    result = backend.mesolve(ZERO, E, [0, 1], [rates.sqrt() * SM], e_ops=[PE], events=event)
    assert [f.members.tolist() for f in result.events] == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    expected = torch.tensor([2, 4, 2]) * torch.exp(-rates)
    close(result.expect[0][:, -1], expected, 3e-6)
    close(torch.autograd.grad(result.expect[0][:, -1].sum(), rates)[0], -expected, 1e-5)
    with pytest.raises(ValueError, match="only some members"):
        backend.mesolve(ZERO, E, [0, 1], [rates * SM], events=tq.Event(PE, level=0.5, stop=True))


def test_the_time_of_a_stop_and_the_state_there_have_derivatives(backend, watched):
    drive, level = x = real([0.8, 0.3])
    event = tq.Event(watched(SZ), level=level, stop=True)
    result = backend.sesolve(drive * SX, E, [0, 3], events=event)
    for found, expected in (
        (result.events[0].time, torch.acos(level) / (2 * drive)),
        (tq.expect(SY, result.final_state), -torch.sqrt(1 - level**2)),
    ):
        slopes = [torch.autograd.grad(y, x, retain_graph=True)[0] for y in (found, expected)]
        close(*slopes, 1e-5)


def feedback(backend, x, watched):
    def turn(t, state):
        U = (-1j * x[3] * t * SX).expm()
        return U * state * U.dag()

    events = [
        tq.Event(watched(SZ), turn, level=x[2], direction=-1),
        tq.Event(None, turn, times=x[4]),
    ]
    H = [x[0] * SX, [SZ, lambda t: x[5] * torch.cos(t)]]
    keywords = {"e_ops": [SY], "events": events, "rtol": 1e-8, "atol": 1e-10}
    result = backend.mesolve(H, E, [0, 0.6, 1.2], [x[1] * SM], **keywords)
    assert len(result.events) == 2
    return result.expect[0].sum()


def test_gradients_flow_through_actions_and_their_times(backend, watched):
    x = real([0.9, 0.5, 0.3, 0.4, 0.9, 0.7])
    with torch.no_grad():
        shifts = 1e-4 * torch.eye(len(x), dtype=torch.float64)
        gaps = [feedback(tq, x + h, watched) - feedback(tq, x - h, watched) for h in shifts]
    expected = torch.stack(gaps) / 2e-4
    close(torch.autograd.grad(feedback(backend, x, watched), x)[0], expected, 1e-6)
    along = torch.linspace(1, 2, len(x), dtype=torch.float64)
    _, slope = torch.func.jvp(lambda x: feedback(backend, x, watched), (x.detach(),), (along,))
    close(slope, expected @ along, 5e-6)


def test_the_time_of_an_event_refuses_a_second_derivative():
    drive = real(0.8)
    result = tq.sesolve(drive * SX, E, [0, 1.5], events=tq.Event(SZ), gradient="backprop")
    (slope,) = torch.autograd.grad(result.events[0].time, drive, create_graph=True)
    with pytest.raises(RuntimeError, match="only a first derivative"):
        torch.autograd.grad(slope, drive)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: tq.Event(), ValueError, "either a condition or times"),
        (lambda: tq.Event(SZ, SX), TypeError, "action must be a function"),
        (lambda: tq.Event(SZ, direction=2), ValueError, "direction must be"),
        (lambda: tq.Event(times=1, level=2.0), ValueError, "belong to a condition"),
        (lambda: SZ, TypeError, "events must be"),
        (lambda: tq.Event(SM), ValueError, r"events\[0\].condition must be Hermitian"),
        (lambda: tq.Event(tq.num(3)), ValueError, r"events\[0\].condition has dims"),
        (lambda: tq.Event(times=[5]), ValueError, "outside tlist's range"),
        (lambda: tq.Event(times=[1, 1]), ValueError, "repeated time"),
        (lambda: tq.Event(lambda t, s: tq.expect(SM, s)), ValueError, "one real number"),
        (lambda: tq.Event(lambda t, s: math.nan), ValueError, "not finite"),
        (lambda: tq.Event(SZ, lambda t, s: 3), TypeError, "must return a state"),
        (lambda: tq.Event(SZ, lambda t, s: PE), TypeError, "the state is a ket"),
        (lambda: tq.Event(SZ, lambda t, s: tq.basis(3, 0)), ValueError, "has dims"),
    ],
)
def test_bad_events_are_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        tq.sesolve(SX, E, [0, 2], events=make())


def test_a_condition_that_later_grows_large_is_located(backend):
    for event in (
        tq.Event(lambda t, state: math.exp(t), level=2, stop=True),
        tq.Event(lambda t, state: math.exp(t) - 2, stop=True),
    ):
        close(fired(backend.sesolve(ZERO, E, [0, 30], events=event)), [math.log(2)], 1e-9)


def test_a_level_far_below_the_largest_entry_of_its_operator(backend):
    a, event = tq.destroy(30), tq.Event(tq.num(30) ** 4, level=1e-3)
    result = backend.mesolve(0 * a, tq.basis(30, 1), [0, 7.5], [a], events=event)
    close(fired(result), [math.log(1e3)], 1e-5)


@pytest.mark.parametrize("start", [E, PE], ids=["ket", "matrix"])
def test_a_level_that_is_only_just_passed(backend, watched, start):
    result = backend.mesolve(SX, start, [0, 7], events=tq.Event(watched(SZ), level=0.9999))
    half = math.acos(0.9999) / 2
    expected = [half, *(k * math.pi + sign * half for k in (1, 2) for sign in (-1, 1))]
    close(fired(result), expected, 1e-4)


def test_two_conditions_for_one_instant_act_in_the_order_of_the_list(backend):
    reset, stop = tq.Event(PE, lambda t, state: E, level=0.5), tq.Event(SZ, stop=True)
    for events, names in (([stop, reset], [0]), ([reset, stop], [0, 1])):
        result = backend.sesolve(SX, E, [0, 2], events=events)
        assert [firing.name for firing in result.events] == names


def test_a_listed_time_that_tlist_has_in_single_precision(backend):
    flip = tq.Event(times=0.7, action=lambda t, state: SX * state)
    result = backend.sesolve(ZERO, E, torch.tensor([0, 0.7, 1]), e_ops=[SZ], events=flip)
    close(result.expect[0], [1, -1, -1], 1e-12)
