import numpy as np
from matplotlib.image import imread

import torchquantum_open as tq
from examples import low_rank


def test_a_short_chain_agrees_with_the_full_equation_and_with_trajectories(tmp_path):
    ours, mean, noise = low_rank.main(tmp_path / "new", spins=6, ntraj=1000)
    H, c_ops, magnetisation = low_rank.chain(6)
    exact = tq.mesolve(H, tq.basis([2] * 6), low_rank.TIMES, c_ops, e_ops=[magnetisation])
    np.testing.assert_allclose(ours, exact.expect[0], rtol=0, atol=low_rank.TOLERANCE)
    assert abs(ours[-1] - mean[-1]) < 3 * noise[-1]
    assert imread(tmp_path / "new" / "low_rank.png").std() > 0
