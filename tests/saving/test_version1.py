"""version1.qu must load for ever, with these values. Never write it again: add another file."""

import json
import math
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.saving.likeness import assert_alike
from torchquantum_open.saving.files import KINDS

HERE = Path(__file__).parent
T = np.array([0, 0.5, 1])
SX, SZ = tq.sigmax(), tq.sigmaz()


@pytest.fixture(scope="module")
def saved():
    return tq.qload(HERE / "version1")


def close(found, expected, atol=1e-8):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=0, atol=atol)


def test_every_kind_is_in_a_kept_file_and_all_its_fields_are_documented():
    nodes = []
    for path in HERE.glob("version*.qu"):
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("data.json"), object_hook=nodes.append)
    assert {node["kind"] for node in nodes if "kind" in node} == set(KINDS)
    page = (HERE.parents[1] / "docs/saving.md").read_text("utf-8")
    assert {*KINDS}.union(*nodes) <= set(re.findall(r'[`"](\w+)[`"]', page))


def test_plain_values(saved):
    expected = {
        "none": None,
        "numbers": [True, -3, 0.1, -0.0, 2**200, -(2**53) - 1, math.inf, -math.inf, math.nan],
        "complex": [1 - 2j, complex(math.inf, 0.5)],
        "text": 'ρ "a"\n\0',
        "keys": {1: "int", (2, "b"): "tuple", None: "none", 0.5: "float", "kind": "qobj"},
        "empty": [[], (), {}],
        "array": np.array([[0, 1, 2], [3, 4, 5]], np.int16),
        "scalars": [np.float32(1.5), np.uint64(2**64 - 1), np.bool_(True), np.str_("up")],
        "strings": np.array([["a", "ψφ"]]),
        "tensor": torch.tensor([1 + 2j, 3], dtype=torch.complex64),
        "sparse tensor": torch.tensor([[0.0, 2], [3, 0]]).to_sparse(),
        "seed": np.random.SeedSequence([1, 2**100 + 7], spawn_key=(4,)),
    }
    assert_alike({key: saved[key] for key in expected}, expected)


def test_objects(saved):
    assert saved["ket"] == tq.Qobj([1, 2j, 3, 4, 5, 6], dims=[2, 3])
    assert saved["sparse"].issparse
    close(saved["sparse"], [[0, 1, 0], [0, 0, 2**0.5], [0, 0, 0]], 0)
    assert saved["batch"].dtype == torch.complex64
    close(saved["batch"], [[[0, -1j], [1j, 0]], [[0, -2j], [2j, 0]]], 0)
    assert (saved["choi"].superrep, saved["choi"].dims) == ("choi", [[[2], [2]], [[2], [2]]])
    close(saved["choi"], np.outer([1, 0, 0, 1], [1, 0, 0, 1]), 0)
    assert (saved["restricted"].dims, saved["restricted"].shape) == ([[3, 3, 2], [1]], (6, 1))
    close(saved["mixture"].to_qobj(), np.diag([0.36, 0, 0.64]))


def test_time_dependence(saved):
    expected = (1 + 2 + 2.5) * SZ + (2 + 1.5**2) * SX + np.exp(-3j) * tq.sigmam()
    assert saved["driven"](1.5) == expected
    assert tq.QobjEvo(saved["untimed"], tlist=[0, 1, 2, 3])(1.5) == 1.5**2 * SX


def test_result(saved):
    result = saved["mesolve"]
    close(result.times, T, 0)
    close(result.e_data["Pe"], np.exp(-T))
    close([state[0, 0] for state in result.states], np.exp(-result.state_times.numpy()))
    close(result.final_state, np.diag([np.exp(-1), 1 - np.exp(-1)]))
    ((name, time, members),) = result.events
    assert (name, bool(members), result.stats["solver"]) == ("half", True, "mesolve")
    close(time, np.log(2))


@pytest.mark.parametrize(("name", "array"), [("mcsolve", torch.Tensor), ("numpy", np.ndarray)])
def test_jumps(saved, name, array):
    result = saved[name]
    assert (type(result), type(result.std_expect[0])) == (tq.TrajectoryResult, array)
    assert [(seed.entropy, seed.spawn_key) for seed in result.seeds] == [
        (2**100 + 7, (k,)) for k in range(3)
    ]
    assert [which.tolist() for which in result.col_which] == [[0], [], [0]]
    close(np.concatenate(result.col_times), [0.8191, 0.2597], 1e-4)
    excited = np.array([min(times.tolist(), default=2) > T for times in result.col_times])
    close(result.runs_e_data["Pe"], excited)
    close(result.expect[0], excited.mean(0))
    close(result.std_expect[0], excited.std(0))
    close([[abs(ket[0, 0]) for ket in run] for run in result.runs_states], excited)
    close([rho[0, 0] for rho in result.states], excited.mean(0))


def test_trajectories_of_matrices(saved):
    result = saved["vectorised"]
    rho = np.array([[1, np.exp(-1j)], [np.exp(1j), 1]]) / 2
    close(result.runs_final_states[1], rho)
    close(result.final_state, rho)
    assert [seed.entropy for seed in result.seeds] == [5, 6]


def test_records(saved):
    result = saved["smesolve"]
    assert result.measurement.shape == result.dW.shape == (3, 1, 2, 2)
    close(result.measurement[0], [[[2.340866, -2.275118], [2.291944, 0.402375]]], 1e-6)
    close(result.dW[0], [[[0.765980, -1.132291], [0.583917, 0.175942]]], 1e-6)
    # The signal of this state is 2, so the logarithm is 2Y − 2t.
    close(saved["record"].log_likelihood, 2 * 0.04 - 2 * 0.02, 1e-4)


def test_hierarchy(saved):
    result = saved["heomsolve"]
    coherence = np.exp(-0.4 * (T - 1 + np.exp(-T)))
    close(result.expect[0], coherence)
    state = result.final_ado_state
    assert (state.labels, state.exponents[0].tag) == ([(n,) for n in range(7)], "noise")
    close(state.extract(1)[0, 1], -0.1j * (1 - np.exp(-1)) * coherence[-1])
    assert result.ado_states[-1].rho == result.final_state


def test_exponents(saved):
    state = saved["exponents"]
    found = [(e.type, e.coefficient.item(), e.vk.item(), e.dim) for e in state.exponents]
    assert found == [("RI", 0.1 + 0.2j, 1, None), ("+", 0.3, 2, 2), ("-", 0.4, 2, 2)]
    close(state.rho, [[0.5, -0.5j], [0.5j, 0.5]])


def test_low_rank(saved):
    result = saved["lr_mesolve"]
    assert result.rank.tolist() == [1, 2, 2]
    assert 0 < result.error[-1] < 1e-3
    close(result.expect[0], np.exp(-T), 1e-3)
    close(result.final_state.expect(tq.num(8)), np.exp(-1), 1e-3)
    close(saved["full rank"].final_state.to_qobj(), np.diag([np.exp(-1), 1 - np.exp(-1)]))


def test_dynamic_dims(saved):
    result = saved["dfd_mesolve"]
    close(result.expect[0], (0.2 * T) ** 2, 1e-7)
    assert result.dims_history[0] == (0, [5])
    assert result.dims[-1].tolist() == result.dims_history[-1][1] == result.final_state.dims[0]


@pytest.mark.parametrize("name", ["dsf_mesolve", "dsf_mcsolve"])
def test_frames(saved, name):
    result, field = saved[name], np.exp(-(0.5 + 1j) * T)
    close(result.expect["a"], field, 1e-4)
    assert np.abs(result.alpha_at(T).numpy() - field).max() < 0.21
    centre = 2**0.5 * field[-1]
    close(result.wigner([centre.real], [centre.imag]), [[1 / np.pi]], 1e-4)


def test_a_sum_of_coefficients(saved):
    close(saved["sum"](0.5), 2 * math.cos(1.5) + 1j)
