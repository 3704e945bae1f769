"""Scripts written for QuTiP give the same figures when only their import is changed."""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

SCRIPTS = Path(__file__).parent / "scripts"

ALGEBRA = 1e-10
# Square roots of nearly singular states lose half the digits.
ROOTS = 1e-7
# Solves for which the script asks rtol=1e-8.
TIGHT = 1e-6
# Solves at the default rtol=1e-6, which bounds each step's error and not their sum.
DEFAULT = 5e-5
# A seed gives both libraries the same noise, but they take the fixed steps by different schemes.
FIXED_STEP = 1e-2

# The variables to compare, by tolerance. That is relative to the largest entry, if it exceeds 1.
FIGURES = {
    "dicke": {
        ALGEBRA: "n_gnd Jz_gnd S_cavity levels steepest energies parities weights W W_norm photons",
        DEFAULT: "quench mean_photons",
    },
    "landau_zener": {
        TIGHT: "p_ex p_array error p_adiabatic phase",
        DEFAULT: "p_function p_final quasienergies p_periods",
    },
    "single_atom_laser": {
        ALGEBRA: "n_th n_ss g2_ss fano output_power w_fft S line peak width clicks",
        DEFAULT: "n_cavity n_atom corr g1 g2 G2 S_fft n_mc n_mc_error",
        # QuTiP finds a jump to its norm_tol of 1e-4, and a wait is that over the rate.
        1e-3: "waits",
    },
    "dispersive_readout": {
        ALGEBRA: "evals chi",
        DEFAULT: "alpha separation snr angle coherent_fidelity coherence purity x_qubit Q",
        FIXED_STEP: "currents signal x_conditional",
    },
    "iswap": {
        ALGEBRA: "rho_again kraus_weights transfer",
        ROOTS: "F_process",
        TIGHT: "n1 n2 lost C S F distance populations",
        DEFAULT: "F_gate",
    },
}


def run(name, library):
    """The variables that a script leaves behind when it imports `library` in place of QuTiP."""
    path = SCRIPTS / f"{name}.py"
    source, imports = re.subn(
        r"^(from|import) qutip\b", rf"\1 {library}", path.read_text(), flags=re.MULTILINE
    )
    assert imports == 1
    variables = {"__name__": "__main__"}
    try:
        exec(compile(source, path, "exec"), variables)
    finally:
        plt.close("all")
    return variables


def test_every_script_is_compared():
    assert {path.stem for path in SCRIPTS.glob("*.py")} == set(FIGURES)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("name", FIGURES)
def test_script_gives_the_same_figures(name):
    matplotlib.use("agg")
    theirs, ours = run(name, "qutip"), run(name, "torchquantum_open")
    for tolerance, figures in FIGURES[name].items():
        for figure in figures.split():
            expected, actual = np.asarray(theirs[figure]), np.asarray(ours[figure])
            assert actual.shape == expected.shape, figure
            assert np.iscomplexobj(actual) == np.iscomplexobj(expected), figure
            assert np.abs(actual - expected).max() <= tolerance * max(1, np.abs(expected).max()), (
                figure
            )
