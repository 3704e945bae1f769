import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchquantum_open as tq

X, Z, ONE = tq.sigmax(), tq.sigmaz(), tq.qeye(2)
BARE = (Z & ONE) + (ONE & Z)


def test_each_column_has_the_levels_of_the_sum_so_far():
    g = torch.tensor(1.5, requires_grad=True)
    terms, names = [BARE, g * (X & X)], ["bare", "coupled"]
    ax = tq.plot_energy_levels(terms, names, ["gg", "ge, eg"], N=3)[1]
    heights = [np.array(column.get_segments())[:, 0, 1] for column in ax.collections]
    assert_allclose(heights, [[-2, 0, 0], [-2.5, -1.5, 1.5]], atol=1e-14)
    assert_allclose([line.get_ydata() for line in ax.lines], np.transpose(heights))
    assert_allclose(ax.get_yticks(), [-2, 0], atol=1e-14)
    assert [label.get_text() for label in ax.get_xticklabels()] == names


@pytest.mark.parametrize(
    ("args", "error", "message"),
    [
        (([],), TypeError, "H_list must be a list"),
        (([Z, tq.sigmam()],), ValueError, r"H_list\[1\] must be a Hermitian"),
        (([BARE], None, list("abcd")), ValueError, "3 distinct levels"),
        (([Z], ["a", "b"]), ValueError, "h_labels"),
        (([np.ones(2) * Z],), ValueError, "single object"),
    ],
)
def test_bad_input_is_refused_by_name(args, error, message):
    with pytest.raises(error, match=message):
        tq.plot_energy_levels(*args)
