import cmath
import copy
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import erf
from torch import nn

import torchquantum_open as tq
from tests.core.coefficients.tables import double, error_of, integral, table_of
from torchquantum_open.core.coefficients import as_coefficient, tabulate

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.linspace(0.1, 3, 40)


def keyword_cosine(t, w):
    return torch.cos(w * t)


class Drive(nn.Module):
    def __init__(self):
        super().__init__()
        self.w = nn.Parameter(double(2.0))

    def forward(self, t):
        return torch.cos(self.w * t)


class OneTimeDrive(Drive):
    def forward(self, t):
        return torch.cos(self.w * t).sum() if t > -1 else t


@pytest.mark.parametrize(
    "spec",
    [
        lambda t: math.cos(2 * t),
        lambda t: np.cos(2 * t),
        lambda t: torch.cos(2 * t),
        lambda t: cmath.exp(2j * t).real,
        lambda t: torch.cos(2 * t) if t > 1 else math.cos(2 * t),
        lambda t: np.cos(double(2.0) * t),
        lambda t: 2 * torch.cos(t) * np.cos(t) - 1,
        lambda t, args: np.cos(args["w"] * t),
        lambda t, w, phase=0: np.cos(w * t + phase),
        lambda t, **rest: np.cos(rest["w"] * t),
        lambda p, t: np.cos(p[0] * t),
        "cos(w*t)",
        Drive(),
        OneTimeDrive(),
    ],
)
def test_every_way_to_write_a_cosine(spec):
    coefficient = as_coefficient(spec, "c")._bind({"w": 2, "unused": None}, [2])
    np.testing.assert_allclose(coefficient(TIMES).detach(), np.cos(2 * TIMES), atol=1e-14)
    assert coefficient(0.5).item() == pytest.approx(math.cos(1), abs=1e-15)
    assert error_of(table_of(coefficient, 0, 3), lambda t: np.cos(2 * t)) < 1e-9


@pytest.mark.parametrize("function", [np.cos, math.cos, torch.cos])
def test_library_functions(function):
    assert error_of(table_of(function, 0, 3, args={"out": 1}), np.cos) < 1e-9


def shifted(t):
    t -= 1
    return t


def forgiving(t):
    try:
        return 1.0 if 1.5 < t < 1.6 else 0.0
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.sum(np.sin(np.arange(40) * t)),
        lambda t: torch.sin(torch.arange(40) * double(1.0) * t).sum(),
        lambda t: np.cos(t) * np.all(abs(t - 1.55) < 0.05),
        lambda t: t - np.mean(t),
        lambda t: np.max([t, 1.0]),
        lambda t: (t > 1.5) + (t < 1.6),
        lambda t: np.arange(40) * t,
        lambda t: torch.cos(torch.arange(40, dtype=torch.float64) * t),
        lambda t: np.array([[t, 1], [2, t * t]]),
        lambda t: [t, 1j],
        lambda t: (t - 1) ** 0.5,
        shifted,
        forgiving,
    ],
)
def test_many_times_give_what_one_at_a_time_does(function):
    expected = np.stack([np.asarray(function(t)) for t in TIMES.tolist()], -1)
    times = torch.tensor(TIMES)
    np.testing.assert_allclose(as_coefficient(function, "c")._sample(times), expected, atol=1e-13)
    np.testing.assert_array_equal(times, TIMES)


def test_each_batch_member_meets_the_tolerance():
    rates = double([[0.0], [1.0], [30.0]])
    table = table_of(lambda t: torch.exp(1j * rates * t) if t > 1 else 0, 0, 2)
    assert table.polynomials.shape[:2] == (3, 1)
    assert error_of(table, lambda t: np.exp(1j * rates.numpy()[..., None] * t) * (t > 1)) < 1e-9


def test_a_tensor_is_a_constant_read_anew():
    value = double([1.0, 2.0])
    coefficient = as_coefficient(value, "c")
    value += 1
    assert (coefficient * as_coefficient(1j, "c").conj())._constant().tolist() == [-2j, -3j]
    assert table_of(coefficient, 0, 1).polynomials.tolist() == [[[[2]]], [[[3]]]]
    assert (coefficient * as_coefficient("t", "c"))._constant() is None


def test_later_args_override_and_earlier_times_stay():
    first = as_coefficient(lambda t, a, b: a + b * t, "c")._bind({"a": 1, "b": 2})
    assert (first._bind({"b": 5})(1).item(), first(1).item()) == (6, 3)
    samples = as_coefficient([0, 1, 4, 9], "c")._bind(tlist=[0, 1, 2, 3])._bind(tlist=[0, 9])
    assert samples(2.5).item() == pytest.approx(6.25, abs=1e-14)


def test_conjugates_are_exact_and_a_shared_function_is_sampled_once():
    calls = []

    def function(t):
        calls.append(t)
        return (1 + t) * cmath.exp(3j * t)

    a, b = as_coefficient(function, "a"), as_coefficient(function, "b")
    tabulate([a], [1], 0, 5, 1e-9)
    alone = len(calls)
    table = tabulate([a, b.conj(), a * b.conj(), a * a], [1] * 4, 0, 5, 1e-9)
    assert len(calls) - alone < 1.5 * alone
    assert table.polynomials.shape[-1] == 8
    assert torch.equal(table.polynomials[:, 0].conj(), table.polynomials[:, 1])
    assert not table.polynomials[:, 2].imag.any()
    assert error_of(table, lambda t: (1 + t) ** 2, 2) < 1e-9
    assert error_of(table, lambda t: (1 + t) ** 2 * np.exp(6j * t), 3) < 1e-9


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("2", lambda t: 2 + 0 * t),
        (" -t**2 / 3 + t % 1 - t // 2", lambda t: -(t**2) / 3 + t % 1 - t // 2),
        ("np.exp(1j*pi*t) * conj(1j)", lambda t: -1j * np.exp(1j * np.pi * t)),
        ("norm(t + 2j) + arg(1j) + imag(t) + real(t)", lambda t: t**2 + 4 + np.pi / 2 + t),
        ("erf(t) + zerf(1j*t/3)", lambda t: erf(t) + erf(1j * t / 3)),
        (
            "asinh(t) * log10(t) + np.arctan(t)",
            lambda t: np.arcsinh(t) * np.log10(t) + np.arctan(t),
        ),
        ("(1 < t <= 2) + (t > 1.5)", lambda t: 1.0 * ((t > 1) & (t <= 2)) + (t > 1.5)),
        ("t if t > 1 and not t > 2 else 0", lambda t: t * ((t > 1) & (t <= 2))),
    ],
)
def test_strings(text, exact):
    np.testing.assert_allclose(as_coefficient(text, "c")(TIMES), exact(TIMES), atol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        *("", "cos(", "w*t", "t.real", "t[0]", "'a'", "None", "print(t)", "lambda: 1", "cos"),
        *("cos(t, t)", "cos(x=t)", "np.load(t)", "t @ t", "1/0", "9**9**9**9", "1j < t", "\0"),
        *("9" * 400, "-" * 5000 + "t", "(" * 500 + "t" + ")" * 500, "t+" * 6000 + "t", "\ud800"),
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_other_strings_are_value_errors(text):
    with pytest.raises(ValueError, match="the drive"):
        as_coefficient(text, "the drive")(1.0)


def test_random_strings_give_a_value_or_a_value_error():
    words = [*"ttt120+-*/%()()<,", "2j", "**", "//", "==", "cos(", "floor(", "erf(", "if", "else"]
    random, values = np.random.default_rng(5), 0
    for _ in range(2000):
        try:
            value = as_coefficient(" ".join(random.choice(words, random.integers(1, 6))), "c")(0.7)
        except ValueError:
            continue
        assert value.isfinite()
        values += 1
    assert values > 50


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (None, TypeError, "must be a number, tensor"),
        (lambda: 1, TypeError, "time as its first argument"),
        (lambda t: None, TypeError, "value of the drive must be a number"),
        (lambda t: t * tq.sigmax(), TypeError, "got a quantum object"),
        (lambda t, w: w, ValueError, "needs a value for 'w'"),
        (math.nan, ValueError, "the drive must be finite"),
        (double(math.inf), ValueError, "the drive must be finite"),
        ([1, 2, 3], ValueError, "pass tlist="),
    ],
)
def test_bad_forms(spec, error, message):
    with pytest.raises(error, match=message):
        table_of(spec, 0, 1)


def test_batches_must_broadcast():
    coefficients = [as_coefficient(torch.ones(n), "c") for n in (2, 3)]
    with pytest.raises(ValueError, match=r"\(2,\) and \(3,\)"):
        tabulate(coefficients, [1, 1], 0, 1, 1e-9)


def trainable_forms():
    w = nn.Parameter(double(2.0))
    return [
        as_coefficient(keyword_cosine, "c")._bind({"w": w}),
        as_coefficient(partial(keyword_cosine, w=w), "c"),
        as_coefficient("cos(w*t)", "c")._bind({"w": w}).conj(),
        as_coefficient(Drive(), "c"),
        as_coefficient(Drive().forward, "c"),
    ]


@pytest.mark.parametrize("coefficient", trainable_forms())
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_copies_use_their_own_parameters(coefficient, clone):
    twin = clone(coefficient)
    (w,) = twin.parameters()
    w.data.fill_(3)
    assert twin(1).item() == pytest.approx(math.cos(3))
    assert coefficient(1).item() == pytest.approx(math.cos(2))
    twin.load_state_dict(coefficient.state_dict())
    assert twin(1).item() == pytest.approx(math.cos(2))


@pytest.mark.parametrize("coefficient", trainable_forms())
def test_functional_call_replaces_parameters(coefficient):
    ((name, _),) = coefficient.named_parameters()
    slope = torch.func.grad(lambda w: torch.func.functional_call(coefficient, {name: w}, 1.0))
    assert slope(double(3.0)).item() == pytest.approx(-math.sin(3))


def test_no_tensor_is_made_on_the_default_device():
    a = double(1.5, requires_grad=True)
    steps = tq.PiecewiseConstant(a * double([0, 0.5, 1]), a * double([1, 1]))
    spline = tq.CubicSpline(a * double(np.linspace(0, 1, 5)), [1] * 5)
    specs = [lambda t: a * math.cos(t), lambda t: a * torch.cos(t), "a*cos(t)"]
    with torch.device("meta"):
        drives = [as_coefficient(spec, "c")._bind({"a": a}) * steps * spline for spec in specs]
        table = tabulate(drives, [1] * 3, 0, 2, 1e-9)
    for column in range(3):
        assert integral(table, column=column).item() == pytest.approx(
            2.25 * math.sin(1.5), abs=1e-9
        )


def test_conjugates_written_apart_are_exact_too():
    pair = [as_coefficient(f, "c") for f in (lambda t: np.exp(2j * t), lambda t: np.exp(-2j * t))]
    polynomials = tabulate(pair, [1, 1], 0, 30, 1e-9).polynomials
    assert torch.equal(polynomials[:, 0].conj(), polynomials[:, 1])


def forgiving_with_tensors(t, a):
    try:
        return abs(a[0] * t) if 1.5 < t < 1.6 else a[1] * t
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda t, a: a * math.cos(t),
        lambda t, a: (1 - a[0]) * math.cos(t) - a[-1] ** 2 / (math.sin(t) + 2) + 2 ** -a[1],
        lambda t, a: a[int(t > 1)] / 3 - 1 / (a[0] + math.sqrt(t)),
        lambda t, a: a if t < 1 else 0 if t < 2 else cmath.exp(1j * t) * a[0],
        lambda t, a: torch.sin(a * np.cos(t)) if t < 2 else a[0],
        lambda t, a: a.sum() * t if t > 2.9 else a[0] * int(t),
        lambda t, a: 1.0 if 1.5 < t < 1.6 and a[0] * t != 0 else a[0],
        forgiving_with_tensors,
    ],
)
def test_tensors_mixed_with_math_and_if(function):
    a = double([0.5, 2.0], requires_grad=True)
    singles = [function(t, a) + 0j * a[0] for t in TIMES.tolist()]
    expected = torch.stack(torch.broadcast_tensors(*singles), -1)
    found = as_coefficient(function, "c")._bind({"a": a})(TIMES) + 0j
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-14)
    slopes = [torch.autograd.grad((values + 1).abs().sum(), a)[0] for values in (found, expected)]
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-12)


def test_quantum_objects_in_arguments_are_saved_under_public_names():
    def bound(scale):
        coefficient = as_coefficient(lambda p, t, x: t * (p * x).tr(), "c")
        return coefficient._bind({"x": scale * tq.sigmax().to_dense()}, tq.sigmax().to_dense())

    saved, other = bound(2).state_dict(), bound(1)
    assert list(saved) == ["args[x]:data", "params[0]:data"]
    other.load_state_dict(saved)
    assert other(1.0).item() == 4
