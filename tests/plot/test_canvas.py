import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
import torch

import torchquantum_open as tq

GRID = [-1.0, 0.0, 1.0]


def result():
    return tq.sesolve(tq.sigmax(), tq.basis(2, 0), [0, 1], e_ops=[tq.sigmaz()])


def bloch(ax=None, fig=None):
    sphere = tq.Bloch(fig, ax=ax)
    sphere.add_states(tq.basis(2, 0, device="cpu"))
    sphere.render()
    return sphere.fig, sphere.axes


FLAT = {
    "wigner": lambda **where: tq.plot_wigner(tq.basis(2, 0, device="cpu"), GRID, GRID, **where),
    "fock": lambda **where: tq.plot_fock_distribution(tq.basis(2, 0, device="cpu"), **where),
    "hinton": lambda **where: tq.hinton(tq.sigmax(device="cpu"), colorbar=False, **where),
    "pulses": lambda **where: tq.plot_pulses("t", GRID, **where),
    "expect": lambda **where: tq.plot_expectation_values(result(), **where),
}
PLOTS = FLAT | {"bloch": bloch}


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys; from torchquantum_open import *; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", PLOTS)
def test_a_missing_matplotlib_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        PLOTS[name]()


@pytest.mark.parametrize("name", FLAT)
def test_given_axes_are_used_and_labelled(name):
    figure, (other, ax) = plt.subplots(2)
    assert FLAT[name](ax=ax)[0] is figure
    assert plt.get_fignums() == [figure.number]
    assert ax.has_data()
    assert not other.has_data()
    assert ax.get_xlabel()
    assert ax.get_ylabel()


@pytest.mark.parametrize("name", PLOTS)
def test_a_given_figure_gets_the_axes(name):
    figure = plt.figure()
    assert PLOTS[name](fig=figure)[0] is figure
    assert len(figure.axes) == 1


@pytest.mark.parametrize("name", sorted(PLOTS.keys() - {"expect"}))
def test_the_default_device_is_not_used(name):
    with torch.device("meta"):
        assert PLOTS[name]()[1].has_data()


def test_unsuitable_axes_are_refused():
    with pytest.raises(ValueError, match="with projection='3d'"):
        bloch(plt.subplot())
    with pytest.raises(ValueError, match="another figure"):
        FLAT["fock"](ax=plt.subplot(), fig=plt.figure())
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        FLAT["fock"](ax=plt.subplots(2)[1])
