"""Derivatives to the times, in every mix of modes."""

import math
from functools import reduce
from itertools import product

import pytest
import torch
from torch.func import jacfwd, jacrev

import torchquantum_open as tq


def turned(x):
    """cos 2x²"""
    times = torch.stack([0 * x, x * x])
    result = tq.sesolve(tq.sigmax(), tq.basis(2), times, e_ops=[tq.sigmaz()], gradient="backprop")
    return result.expect[0][-1]


def derivative(modes):
    return reduce(lambda f, mode: mode(f), modes, turned)(torch.tensor(0.5).double()).item()


@pytest.mark.parametrize("modes", list(product((jacfwd, jacrev), repeat=2)))
def test_the_second_derivative_is_right_and_the_third_is_refused(modes):
    assert derivative(modes) == pytest.approx(-4 * math.sin(0.5) - 4 * math.cos(0.5), abs=1e-6)
    for last in (jacfwd, jacrev):
        with pytest.raises(RuntimeError, match="up to second order"):
            derivative([*modes, last])
