"""What is loaded is what was saved."""

import dataclasses
import zipfile

import numpy as np
import pytest
import torch

import torchquantum_open as tq
from tests.saving import specimens
from tests.saving.likeness import assert_alike
from tests.saving.specimens import TIMES, cavity, decay, dephasing, failed, results
from torchquantum_open.analysis.floquet.fsesolve import fsesolve
from torchquantum_open.saving.archive import DTYPES
from torchquantum_open.saving.files import KINDS
from torchquantum_open.solvers.ensemble.result import Outline
from torchquantum_open.solvers.ensemble.staged import Log
from torchquantum_open.solvers.ensemble.tally import Kept, Tally
from torchquantum_open.solvers.heom.state import HierarchyADOsState
from torchquantum_open.solvers.shifted.frame import History

SM, SX, SZ, UP = tq.sigmam(), tq.sigmax(), tq.sigmaz(), tq.basis(2, 0)
BATCH = torch.tensor([0.5, 1.0])
KEPT = {"ntraj": 3, "seed": 1, "options": {"keep_runs_results": True}}


def test_plain_values_and_objects(reloaded):
    data = specimens.plain_values() | specimens.objects()
    assert_alike(reloaded(data), data)


def test_arrays_of_every_dtype_and_layout(reloaded):
    arrays = [np.arange(6).reshape(2, 3).astype(name) for name in DTYPES]
    data = [arrays, [torch.from_numpy(array) for array in arrays], [a[1, 1] for a in arrays]]
    data += [arrays[4].T, arrays[4][::-1, ::2], np.empty((0, 3)), np.array(2.0), np.array("a")]
    data += [torch.tensor([1j]).conj(), torch.tensor([1j]).conj().imag, torch.ones(1).expand(3)]
    assert_alike(reloaded(data), data)
    assert_alike(reloaded(np.array([1, 2], ">i4")), np.array([1, 2], np.int32))


def test_every_type_of_dims(reloaded):
    ket, rho = tq.rand_ket([2, 3], seed=1), tq.rand_dm([2, 3], seed=2)
    vector = tq.operator_to_vector(rho)
    data = [ket, ket.dag(), rho, vector, vector.dag(), tq.spre(rho), tq.Qobj([[2]])]
    data += [tq.tensor(tq.spre(SX), tq.spre(SZ)), ket * UP.dag(), 0 * SX, tq.Qobj([ket, ket])]
    data += [tq.Qobj(np.eye(4), superrep="chi"), tq.spre(specimens.objects()["restricted"].proj())]
    data += [qobj.to_sparse() for qobj in data]
    assert_alike(reloaded(data), data)


def test_history_is_not_saved_and_loaded_values_are_independent(reloaded):
    weight = torch.nn.Parameter(torch.eye(2))
    tensor, qobj, product, again = reloaded([weight, tq.Qobj(weight), weight.sum() * SX, weight])
    assert type(tensor) is torch.Tensor
    assert not any(value.requires_grad for value in (tensor, qobj, product))
    tensor += 1
    assert (qobj, product, again.tolist()) == (tq.qeye(2), 2 * SX, [[1, 0], [0, 1]])


def test_a_state_dict_restores_a_model(reloaded):
    def model(scale):
        pulse = tq.CubicSpline([0, 1, 2, 3], torch.nn.Parameter(scale * torch.arange(4.0)))
        return tq.QobjEvo([[scale * SZ.to_sparse(), lambda t: t], [SX, pulse]])

    fresh = model(1.0)
    fresh.load_state_dict(reloaded(model(2.0).state_dict()))
    assert fresh(1.5) == 3 * SZ + 3 * SX


@pytest.mark.parametrize("order", [0, 1, 3])
def test_samples_and_trainable_terms(reloaded, order):
    weight = torch.nn.Parameter(torch.tensor(2.0))
    H = tq.QobjEvo([[SX, np.array([0, 1j, 4, 9])], [SZ, BATCH]], tlist=[0, 1, 2, 3], order=order)
    H = H.dag() * tq.Qobj(torch.nn.Parameter(torch.ones(2, 2)))
    H += tq.QobjEvo([SZ, "w * t"], args={"w": weight})
    assert_alike(reloaded(H), H)


def test_sparse_stays_sparse(tmp_path):
    operator = tq.tensor([SM.to_sparse()] * 19 + [SX.to_sparse()])
    tq.qsave(operator, tmp_path / "spins")
    assert (tmp_path / "spins.qu").stat().st_size < 2000
    assert_alike(
        tq.qload(tmp_path / "spins")._matrix.pattern.keys(), operator._matrix.pattern.keys()
    )


def test_many_states_are_few_members_and_a_view_leaves_its_base(tmp_path):
    result = tq.sesolve(SX, UP, np.linspace(0, 1, 2000))
    tq.qsave(result, tmp_path / "all")
    tq.qsave([result.final_state, result.times[-1]], tmp_path / "last")
    with zipfile.ZipFile(tmp_path / "all.qu") as archive:
        assert sorted(archive.namelist()) == ["complex128.npy", "data.json", "float64.npy"]
    assert (tmp_path / "last.qu").stat().st_size < 1500
    assert tq.qload(tmp_path / "all").states[1234] == result.states[1234]


@pytest.mark.parametrize("name", specimens.SOLVERS)
def test_results(reloaded, name):
    result = results()[name]
    loaded, exported = reloaded([result, result.numpy()])
    assert_alike(loaded, result)
    assert_alike(exported, result.numpy())
    assert_alike(loaded.numpy(), result.numpy())
    assert repr(loaded) == repr(result)


def blows_up(t):
    return 0.0 if t < 0.7 else 1e4


FLIP = tq.Event(times=[0.25], action=lambda t, state: SX * state, name=("flip", 1))
FERMIONS = tq.LorentzianBath(SM, 0.1, 1.0, 0.0, 1.0, 0, tag=("lead", 2))
SHARED = specimens.objects()["restricted"].unit()
OTHERS = {
    "batch": lambda: tq.mesolve(BATCH * SX, UP, TIMES, [SM], e_ops=[SZ, lambda t, rho: rho.tr()]),
    "stopped": lambda: tq.sesolve(SX, UP, TIMES, e_ops=[SZ], events=tq.Event(SZ, stop=True)),
    "nothing saved": lambda: tq.sesolve(SX, UP, TIMES, saveat=[]),
    "single precision": lambda: tq.mcsolve(
        *(q.to(torch.complex64) for q in (SX, UP)), TIMES, [SM.to(torch.complex64)], **KEPT
    ),
    "failed": lambda: failed(
        tq.sesolve, [SZ, [SX, blows_up]], UP, TIMES, e_ops=[SZ], options={"nsteps": 100}
    ),
    "jumps in a batch": lambda: tq.mcsolve(BATCH * SX, UP, TIMES, [SM, SZ], e_ops=[SM], **KEPT),
    "jumps with events": lambda: decay(tq.mcsolve, [SM], events=FLIP, saveat=[0.5], **KEPT),
    "jumps of a matrix": lambda: tq.mcsolve(tq.liouvillian(SX), UP, TIMES, [SM], **KEPT),
    "no channels": lambda: tq.mcsolve(SX, UP, [0], [], ntraj=2, seeds=[5, 6]),
    "homodyne": lambda: tq.smesolve(
        BATCH * SX, UP, TIMES, [SZ], [SM], dt=0.01, store_measurement=True, **KEPT
    ),
    "record": lambda: tq.smesolve(BATCH * SX, UP, [0, 0.01, 0.02], [], [SM], record=[[0.1, -0.2]]),
    "fermions": lambda: tq.heomsolve(BATCH * SZ, FERMIONS, 2, UP, TIMES, options={"store_ados": 1}),
    "restricted": lambda: tq.mcsolve(SHARED.proj(), SHARED, TIMES, [SHARED.proj()], **KEPT),
    "objects": lambda: tq.sesolve(SX, UP, TIMES, e_ops=[lambda t, ket: ket if t else None]),
    "floquet": lambda: fsesolve([SZ, [SX, "cos(t)"]], UP, TIMES, e_ops=[SZ], T=2 * np.pi),
    "no ados": dephasing,
    "full rank": lambda: decay(tq.lr_mesolve, [SM]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_results(reloaded, name):
    result = OTHERS[name]()
    assert_alike(reloaded([result, result.numpy()]), [result, result.numpy()])


def test_parts_of_results(reloaded):
    found = results()
    parts = [found["mesolve"].expect, found["mesolve"].events, found["heomsolve"].ado_states]
    parts += [found["mcsolve"].seeds, found["mcsolve"].seeds[::-1], found["mcsolve"].col_times]
    assert_alike(reloaded(parts), parts)
    assert reloaded(parts[0])["Pe"][0] == 1


@pytest.mark.parametrize("H", [SX, tq.liouvillian(SX)], ids=["kets", "matrices"])
def test_loaded_ensembles_add_and_run_again(reloaded, H):
    def run(**keywords):
        return tq.mcsolve(H, UP, TIMES, [SM], e_ops=[SZ], saveat=[0.5], **KEPT | keywords)

    first, second = run(), run(seed=2)
    total, expected = reloaded(first) + second, first + second
    for name in ("expect", "std_expect", "runs_states", "col_times", "seeds"):
        assert_alike(getattr(total, name), getattr(expected, name))
    assert (total.states, total.final_state) == (expected.states, expected.final_state)
    assert_alike(reloaded(expected), expected)
    assert_alike(run(seed=reloaded(first).seeds).col_times, first.col_times)
    with pytest.raises(ValueError, match="share trajectories"):
        reloaded(first) + first


def test_a_loaded_hierarchy_goes_on(reloaded):
    state = results()["heomsolve"].final_ado_state
    bath = tq.BosonicBath(SZ, [0.1], [1.0], [], [])
    later = tq.heomsolve(0 * SZ, bath, 6, reloaded(state), [1, 2], e_ops=[SX], **specimens.TIGHT)
    assert later.expect[0][-1].item() == pytest.approx(np.exp(-0.4 * (1 + np.exp(-2))), abs=1e-8)


def test_a_hierarchy_is_written_once(reloaded):
    loaded = reloaded(dephasing(options={"store_ados": True}, saveat=TIMES).numpy())
    assert len({id(state.exponents) for state in loaded.ado_states}) == 1


@pytest.mark.parametrize("name", ["dsf_mesolve", "dsf_mcsolve"])
def test_loaded_frames_give_the_same_pictures(reloaded, name):
    result, grid = results()[name], [-1.0, 0.0, 1.0]
    assert_alike(reloaded(result).wigner(grid), result.wigner(grid))
    assert_alike(reloaded(result).alpha_at(TIMES), result.alpha_at(TIMES))


def test_loaded_shifted_ensembles_add(reloaded):
    first = results()["dsf_mcsolve"]
    second = cavity(tq.dsf_mcsolve, **KEPT | {"ntraj": 1})
    assert_alike((reloaded(first) + second).runs_alpha, (first + second).runs_alpha)


def test_tensors_land_on_the_device(reloaded):
    tensor, qobj, array = reloaded([torch.ones(2), SX.to_sparse(), np.ones(2)], device="meta")
    assert (tensor.device.type, qobj.device.type, type(array)) == ("meta", "meta", np.ndarray)


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


def test_every_class_of_result_has_a_kind_and_a_specimen():
    ours = {cls for cls in subclasses(tq.Result) if cls.__module__.startswith("torchquantum_open")}
    assert ours <= {cls for kind in KINDS.values() for cls in kind.types}
    assert ours == {type(result) for result in results().values()}


@pytest.mark.parametrize(
    ("holder", "known"),
    [
        (
            Outline,
            "solver times state_times e_ops form batch_shape channels current_scale has_jumps "
            "device",
        ),
        (Kept, "expect states jumps signals wiener log_likelihood logs"),
        (Tally, "count means squares states steps varied"),
        (Log, "firings varied notes"),
        (History, "axes alpha0 crowding times moves"),
        (HierarchyADOsState, "_y _log_scales _ados _space"),
        (tq.Firing, "name time members"),
    ],
)
def test_the_format_knows_all_that_results_hold(holder, known):
    """If this fails, give the new field a place in saving/ and in docs/saving.md."""
    names = getattr(holder, "_fields", None) or [f.name for f in dataclasses.fields(holder)]
    assert list(names) == known.split()


def test_eigenstates(reloaded):
    energies, kets = SX.eigenstates()
    again = reloaded((energies, kets))
    assert again[0].equal(energies)
    assert again[1] == kets
