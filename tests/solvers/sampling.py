"""Comparisons for the trajectory solvers."""

import numpy as np
import torch


def array(values):
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.array(values)


def close(found, expected, atol):
    assert array(found).shape == array(expected).shape
    np.testing.assert_allclose(array(found), array(expected), rtol=0, atol=atol)


def assert_within_sampling_error(result, exact, bias=1e-6):
    """Each mean is within 4 standard errors, beyond `bias`; and those are small enough to tell."""
    for mean, spread, expected in zip(result.expect, result.std_expect, exact, strict=True):
        error = array(spread) / result.num_trajectories**0.5
        assert (np.abs(array(mean) - array(expected)) <= 4 * error + bias).all()
        assert error.max() < 0.05 * np.abs(array(expected)).max()
