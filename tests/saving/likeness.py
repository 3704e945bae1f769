"""Whether two values are alike to the last bit, in all that a user can read from them."""

import dataclasses
import inspect
from collections.abc import Sequence

import numpy as np
import torch

import torchquantum_open as tq


def readable(value):
    """Every public attribute and property, so that a new one is compared unasked."""
    found = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    return {name: item for name, item in found.items() if not inspect.isroutine(item)}


def assert_alike(found, expected, place="data"):
    assert type(found) is type(expected), place
    if isinstance(expected, torch.Tensor):
        assert (found.layout, found.requires_grad) == (expected.layout, False), place
        assert_alike(*(t.to_dense().numpy(force=True) for t in (found, expected)), place)
    elif isinstance(expected, np.ndarray | np.generic):
        np.testing.assert_array_equal(found, expected, place, strict=True)
    elif isinstance(expected, tq.Qobj):
        assert (found._dims, found.issparse) == (expected._dims, expected.issparse), place
        assert_alike(found.data, expected.data.detach(), place)
    elif isinstance(expected, tq.QobjEvo):
        assert repr(found) == repr(expected), place
        timed = [tq.QobjEvo(evo, tlist=[0, 1, 2, 3]) for evo in (found, expected)]
        assert_alike(*([evo(t) for t in (0.3, 2.5)] for evo in timed), place)
    elif isinstance(expected, dict):
        assert_alike(list(found), list(expected), f"{place}.keys()")
        for key in expected:
            assert_alike(found[key], expected[key], f"{place}[{key!r}]")
    elif isinstance(expected, np.random.SeedSequence):
        assert_alike(found.generate_state(4), expected.generate_state(4), place)
        assert found.n_children_spawned == expected.n_children_spawned, place
    elif isinstance(expected, Sequence) and not isinstance(expected, str):
        assert len(found) == len(expected), place
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_alike(*pair, f"{place}[{k}]")
    elif dataclasses.is_dataclass(expected) or isinstance(expected, tq.LowRankState):
        assert_alike(readable(found), readable(expected), place)
        if hasattr(expected, "extract"):
            ados = ([s.extract(label) for label in s.labels] for s in (found, expected))
            assert_alike(*ados, place)
    else:
        assert repr(found) == repr(expected), place
