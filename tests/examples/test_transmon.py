"""The transmon gate, judged again by QuTiP on six states of the qubit."""

import numpy as np
import pytest
import qutip
from matplotlib.image import imread
from scipy.integrate import quad

from examples import transmon_gate
from examples.transmon_gate import ANHARMONICITY, DURATION, LOSS, T1, T_PHI


def judged_by_qutip(sines):
    def bell(t):
        return np.exp(-8 * (t / DURATION - 0.5) ** 2) - np.exp(-2)

    height, a = np.pi / quad(bell, 0, DURATION)[0], qutip.destroy(3)

    def drive(t):
        x, y = sines @ np.sin(np.pi * t / DURATION * np.arange(1, sines.shape[1] + 1))
        return (height * bell(t) + x + 1j * y) / 2

    H = qutip.QobjEvo([a.dag(), drive])
    H = H + H.dag() + ANHARMONICITY * qutip.fock_dm(3, 2)
    c_ops = [a / np.sqrt(T1), np.sqrt(2 / T_PHI) * qutip.num(3)]
    figures = []
    # The axes of the Bloch sphere average any quadratic function of a state exactly.
    for u, v in [(1, 0), (0, 1), (1, 1), (1, -1), (1, 1j), (1, -1j)]:
        start, flipped = qutip.Qobj([u, v, 0]).unit(), qutip.Qobj([v, u, 0]).unit()
        options = {"rtol": 1e-11, "atol": 1e-13}
        rho = qutip.mesolve(H, start, [0, DURATION], c_ops, options=options).final_state
        figures.append([qutip.expect(rho, flipped), rho[2, 2].real])
    return np.mean(figures, axis=0)


def test_a_little_training_removes_most_of_the_leakage(tmp_path):
    models = [transmon_gate.Transmon(), transmon_gate.main(tmp_path, steps=20)]
    before, after = figures = [judged_by_qutip(model.sines.detach().numpy()) for model in models]
    for model, expected in zip(models, figures, strict=True):
        found = [value.item() for value in transmon_gate.judge(model, LOSS)]
        assert found == pytest.approx(expected, abs=1e-8)
    assert before[0] < 0.94 < 0.995 < after[0]
    assert after[1] < before[1] / 10
    assert imread(tmp_path / "transmon_gate.png").std() > 0
