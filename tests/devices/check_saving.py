"""Saving from the simulated accelerator, and loading onto it."""

import torchquantum_open as tq
from tests.devices.comparison import assert_same_on_device


def test_loaded_values_work_on_the_device(tmp_path):
    def compute(device):
        sm, up = tq.sigmam(device=device), tq.basis(2, 0, device=device)
        H = tq.QobjEvo([sm + sm.dag(), tq.CubicSpline([0, 1, 2, 3], [0, 1, 4, 9])]).to(device)

        def run(H, seed):
            return tq.mcsolve(H, up, [0, 0.3], [sm], e_ops=[sm], ntraj=2, seed=seed, engine="torch")

        tq.qsave([H, run(H, 1)], tmp_path / "run")
        H, first = tq.qload(tmp_path / "run", device=device)
        total = first + run(H, 2)
        return total.expect[0], total.std_expect[0], total.final_state, total.col_times

    assert_same_on_device(compute, atol=1e-7)
