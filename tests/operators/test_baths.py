import copy
import warnings

import numpy as np
import pytest
import qutip
import torch
from qutip.solver import heom
from scipy.integrate import quad

import torchquantum_open as tq

SZ = tq.sigmaz()
LISTS = ([0.3, 0.1, 0.2], [1.0, 2.0, 1.0], [-0.1, 0.05], [2.0, 3.0])
BOSONIC = {
    "BosonicBath": LISTS,
    "DrudeLorentzBath": (0.1, 0.7, 0.4, 3),
    "DrudeLorentzPadeBath": (0.1, 0.7, 0.4, 4),
    "UnderDampedBath": (0.3, 0.4, 1.2, 0.6, 2),
}
FERMIONIC = {
    "FermionicBath": ([0.1, 0.2j], [1 + 1j, 2], [0.3, 0.1], [1 - 1j, 2]),
    "LorentzianBath": (0.1, 1.5, 0.3, 0.4, 3),
    "LorentzianPadeBath": (0.1, 1.5, 0.3, 0.4, 3),
}
THERMAL = list(BOSONIC)[1:]


def real(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def both(name, **keywords):
    arguments = (BOSONIC | FERMIONIC)[name]
    ours = getattr(tq, name)(SZ, *arguments, **keywords)
    return ours, getattr(heom, name)(qutip.sigmaz(), *arguments, **keywords)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [(name, {"combine": combine}) for name in BOSONIC for combine in (True, False)]
    + [(name, {}) for name in FERMIONIC],
)
def test_exponents_are_qutips(name, keywords):
    ours, theirs = both(name, tag="lead", **keywords)
    for a, b in zip(ours.exponents, theirs.exponents, strict=True):
        assert a.type == a.types[b.type.name] == b.type.name
        for attribute in ("dim", "tag", "fermionic", "sigma_bar_k_offset"):
            assert getattr(a, attribute) == getattr(b, attribute)
        for attribute in ("ck", "vk", "coefficient", "exponent"):
            assert getattr(a, attribute).item() == pytest.approx(getattr(b, attribute), rel=1e-11)
        assert (a.ck2 is None) == (b.ck2 is None)


@pytest.mark.parametrize("name", BOSONIC)
def test_spectrum_and_correlation_are_qutips(name):
    ours, theirs = both(name)
    x = np.linspace(-3, 3, 15).reshape(3, 5)
    np.testing.assert_allclose(ours.power_spectrum(x), theirs.power_spectrum(x), atol=1e-13)
    np.testing.assert_allclose(
        ours.correlation_function(x), theirs.correlation_function(x), atol=1e-13
    )


@pytest.mark.parametrize("name", FERMIONIC)
@pytest.mark.parametrize("method", ["power_spectrum_plus", "power_spectrum_minus"])
def test_spectra_of_leads_are_qutips(name, method):
    ours, theirs = (getattr(bath, method)(np.linspace(-3, 3, 7)) for bath in both(name))
    np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.parametrize("name", ["DrudeLorentzBath", "DrudeLorentzPadeBath"])
def test_terminator_is_qutips(name):
    (delta, ours), (expected, theirs) = (bath.terminator() for bath in both(name))
    assert delta.item() == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(ours.full(), theirs.full(), atol=1e-13)


def test_exact_spectrum_obeys_detailed_balance_far_into_the_tail():
    bath, w = tq.DrudeLorentzBath(SZ, 0.1, 0.7, 0.4, 0), real([1e-9, 3e-3, 5e-3, 1.0, 100.0])
    emitted = 2 * (2 * 0.1 * 0.7 * w / (w**2 + 0.49)) / -torch.expm1(-w / 0.4)
    np.testing.assert_allclose(bath.power_spectrum(w, exact=True), emitted, rtol=1e-14)
    absorbed = emitted * torch.exp(-w / 0.4)
    np.testing.assert_allclose(bath.power_spectrum(-w, exact=True), absorbed, rtol=1e-13)


@pytest.mark.parametrize("gamma", [0.4, 3.0], ids=["underdamped", "overdamped"])
def test_oscillator_bath_against_the_integral_over_its_density(gamma):
    bath, t = tq.UnderDampedBath(SZ, 0.3, gamma, 1.2, 0.6, 60), 0.8

    def density(w):
        return 0.09 * gamma * w / ((w**2 - 1.44) ** 2 + (gamma * w) ** 2) / np.pi

    even = quad(lambda w: density(w) / np.tanh(w / 1.2), 1e-12, np.inf, weight="cos", wvar=t)[0]
    odd = quad(density, 0, np.inf, weight="sin", wvar=t)[0]
    assert bath.correlation_function(t).item() == pytest.approx(even - 1j * odd, abs=1e-8)
    w = np.linspace(-2, 2, 5)
    completed = bath.power_spectrum(w) + 2 * bath.terminator()[0]
    np.testing.assert_allclose(completed, bath.power_spectrum(w, exact=True), atol=1e-11)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", THERMAL)
def test_spectrum_is_differentiable_at_zero_too(name, exact):
    *parameters, Nk = BOSONIC[name]

    def spectrum(w, *parameters):
        return getattr(tq, name)(SZ, *parameters, Nk).power_spectrum(w, exact=exact)

    inputs = [real(x, requires_grad=True) for x in ([-1.0, 0.0, 0.5], *parameters)]
    assert torch.autograd.gradcheck(spectrum, inputs, check_forward_ad=True)


@pytest.mark.parametrize("exact", [False, True])
def test_batch_axes_lead(exact):
    lam, T, w = real([[0.1], [0.2]]), real([0.3, 0.4, 0.5]), torch.ones(4, 5)
    found = tq.DrudeLorentzPadeBath(SZ, lam, 0.7, T, 2).power_spectrum(w, exact=exact)
    assert found.shape == (2, 3, 4, 5)
    single = tq.DrudeLorentzPadeBath(SZ, 0.2, 0.7, 0.5, 2).power_spectrum(w, exact=exact)
    torch.testing.assert_close(found[1, 2], single)


def test_trainable_rates_are_combined_only_if_they_are_one_tensor():
    rate, equal = torch.nn.Parameter(real(1.0)), torch.nn.Parameter(real(1.0))

    def kinds(vk_real, vk_imag):
        return [e.type for e in tq.BosonicBath(SZ, [0.1], vk_real, [0.2], vk_imag).exponents]

    rates = real([1.0], requires_grad=True)
    assert kinds([rate], [rate]) == kinds(rates, rates) == kinds([1.0], real([1.0])) == ["RI"]
    assert kinds([rate], [equal]) == kinds([rate], [1.0]) == ["R", "I"]
    with torch.no_grad():
        assert kinds([rate], [equal]) == ["R", "I"]


def test_a_bath_is_part_of_its_module():
    model = torch.nn.Module()
    lam = torch.nn.Parameter(real(0.1))
    model.bath = tq.DrudeLorentzBath(SZ, lam, 0.7, 0.4, 1)
    assert dict(model.named_parameters()) == {"bath.lam": lam}
    before, saved = model.bath.power_spectrum(1.0).item(), copy.deepcopy(model.state_dict())
    with torch.no_grad():
        lam *= 2
    assert model.bath.power_spectrum(1.0).item() == pytest.approx(2 * before)
    model.load_state_dict(saved)
    assert model.bath.power_spectrum(1.0).item() == before
    model.to(torch.float32)
    assert (model.bath.Q.dtype, model.bath.T.dtype) == (torch.complex64, torch.float32)
    with torch.no_grad():
        model.bath.lam.fill_(-1)
    with pytest.raises(ValueError, match="lam must not be negative"):
        model.bath.power_spectrum(1.0)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("DrudeLorentzBath", (0.1, 1, -1, 2), "T must not be negative"),
        ("DrudeLorentzBath", (0.1, 1, 0, 2), "T must be positive"),
        ("DrudeLorentzBath", (0.1, 0, 1, 2), "gamma must be positive"),
        ("DrudeLorentzBath", (np.nan, 1, 1, 2), "lam must be finite"),
        ("DrudeLorentzBath", (0.1j, 1, 1, 2), "lam must be real"),
        ("DrudeLorentzBath", (0.1, 1, 1, -1), "Nk must be at least 0"),
        ("DrudeLorentzBath", (0.1, 1, 1, 2.0), "Nk must be an integer"),
        ("DrudeLorentzBath", ([1, 2], [1, 2, 3], 1, 2), r"lam \(2,\), gamma \(3,\)"),
        ("DrudeLorentzBath", ([], 1, 1, 2), "lam is an empty batch"),
        ("DrudeLorentzBath", (0.1, 2 * np.pi, 1, 2), "gamma meets the thermal rate 6.28"),
        ("DrudeLorentzBath", (0.1, 8 * np.pi, 1, 2), "gamma meets"),
        ("DrudeLorentzPadeBath", (0.1, 60**0.5, 1, 1), "gamma meets"),
        ("UnderDampedBath", (0.1, 2, 1, 1, 2), "critical damping"),
        ("UnderDampedBath", (0.1, 5, 2, 0.5 / np.pi, 2), "gamma and w0 meets"),
        ("UnderDampedBath", (0.1, 1, -1, 1, 2), "w0 must be positive"),
        ("LorentzianBath", (0.1, 3 * np.pi, 0, 1, 1), "w meets"),
        ("LorentzianPadeBath", (0.1, 12**0.5, 0, 1, 1), "w meets"),
        ("LorentzianPadeBath", (0.1, -1, 0, 1, 1), "w must be positive"),
        ("BosonicBath", ([1], [1, 2], [], []), "ck_real and vk_real must have equal lengths"),
        ("BosonicBath", ([1], [-1], [], []), "vk_real must not be negative"),
        ("BosonicBath", (1, [1], [], []), "ck_real must be a list"),
        ("BosonicBath", ([], [], [], []), "needs an exponent"),
        ("FermionicBath", ([1], [1 + 1j], [1], [1 + 1j]), "conjugate of vk_plus"),
    ],
)
def test_bad_parameters_are_refused_by_name(name, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(tq, name)(SZ, *arguments)


@pytest.mark.parametrize("Q", [tq.basis(2, 0), tq.spre(SZ), np.eye(2)])
def test_the_coupling_is_a_square_operator(Q):
    with pytest.raises((ValueError, TypeError), match="Q must be"):
        tq.DrudeLorentzBath(Q, 0.1, 1, 1, 1)


@pytest.mark.parametrize(
    ("spectrum", "enough"),
    [
        (lambda T, Nk: tq.DrudeLorentzBath(SZ, 0.1, 1.0, T, Nk).power_spectrum, 20),
        (lambda T, Nk: tq.DrudeLorentzPadeBath(SZ, 0.1, 1.0, T, Nk).power_spectrum, 10),
        (lambda T, Nk: tq.UnderDampedBath(SZ, 0.1, 1.25, 0.5, T, Nk).power_spectrum, 20),
        (lambda T, Nk: tq.LorentzianBath(SZ, 0.1, 0.9, 0.0, T, Nk).power_spectrum_plus, 20),
    ],
)
def test_terms_that_stop_short_of_the_width_are_warned_of(spectrum, enough):
    T = [1.0, 1 / (2 * np.pi * 5.02)]
    with warnings.catch_warnings(action="error"):
        spectrum(T, enough)(0.3)
        short = spectrum(T, 2)
    with pytest.warns(UserWarning, match="Nk is too low"):
        short(0.3)


@pytest.mark.filterwarnings("error")
def test_the_exact_spectrum_and_a_cold_resonance_need_no_terms():
    exact = tq.DrudeLorentzBath(SZ, 0.1, 1.0, 1 / (2 * np.pi * 5.02), 0).power_spectrum
    assert exact(1.0, exact=True).item() == pytest.approx(0.2)
    resonance = tq.UnderDampedBath(SZ, 0.1, 0.01, 1.0, 1e-3, 0).power_spectrum
    assert resonance(1.0).item() == pytest.approx(2.0, rel=1e-3)


@pytest.mark.parametrize("name", BOSONIC)
def test_a_tag_in_the_place_of_combine_is_refused(name):
    with pytest.raises(TypeError, match="combine must be True or False, got 'left'"):
        getattr(tq, name)(SZ, *BOSONIC[name], "left")
