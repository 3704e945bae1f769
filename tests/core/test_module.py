import copy
import io
import pickle
from collections import namedtuple

import numpy as np
import pytest
import torch
from torch import nn

import torchquantum_open as tq

Pair = namedtuple("Pair", "left right")
SY = np.array([[0, -1j], [1j, 0]])


class Model(tq.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.dense = tq.Qobj(scale * SY)
        self.sparse = self.dense.to_sparse()
        self.nested = [Pair(self.dense, "text"), {0.5: self.sparse}]
        self.trained = tq.Qobj(nn.Parameter(torch.tensor(scale * SY)))
        self.rate = nn.Parameter(torch.tensor(scale, dtype=torch.float64))
        self.inner = nn.Module()
        self.inner.gain = nn.Parameter(torch.tensor(scale * 1j, dtype=torch.complex128))
        self.inner.register_buffer("phase", torch.tensor([1j], dtype=torch.complex128).conj())

    def operators(self):
        return [self.dense, self.sparse, self.nested[0].left, self.nested[1][0.5], self.trained]

    def forward(self):
        return self.rate * self.trained


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("parent", [lambda model: model, nn.Sequential])
@pytest.mark.parametrize(
    ("convert", "real", "complex_"),
    [
        (lambda m: m.to(torch.float32), torch.float32, torch.complex64),
        (lambda m: m.to(torch.complex64), torch.float32, torch.complex64),
        (lambda m: m.float(), torch.float32, torch.complex64),
        (lambda m: m.half(), torch.float16, torch.complex64),
        (lambda m: m.to(torch.float64), torch.float64, torch.complex128),
        (lambda m: m.float().double(), torch.float64, torch.complex128),
        (lambda m: m.cpu().share_memory(), torch.float64, torch.complex128),
    ],
)
def test_a_dtype_sets_only_the_precision(parent, convert, real, complex_):
    model = Model()
    model().data[1, 0].imag.backward()
    convert(parent(model))
    for operator in model.operators():
        assert operator.dtype == complex_
        np.testing.assert_array_equal(operator.full(), SY)
    assert model.rate.dtype == real
    assert model.inner.gain.dtype == model.inner.phase.dtype == complex_
    assert (model.inner.gain.item(), model.inner.phase.item()) == (1j, -1j)
    assert model.trained._source.grad[1, 0] == 1j


def test_operators_follow_a_move():
    model = Model().to("meta")
    assert all(operator.device.type == "meta" for operator in model.operators())
    assert any(model.trained._source is parameter for parameter in model.parameters())


def test_conversion_leaves_the_callers_objects_alone():
    operators = [tq.Qobj(SY)]
    model = tq.Module()
    model.operators = operators
    model.float()
    assert (operators[0].dtype, model.operators[0].dtype) == (torch.complex128, torch.complex64)


def loaded(model, **options):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    other = Model(scale=7.0)
    other.load_state_dict(torch.load(file, weights_only=True), **options)
    return other


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        loaded,
        lambda model: loaded(model, assign=True),
        lambda model: copy.deepcopy(model).float(),
    ],
)
def test_a_duplicate_is_equal_independent_and_trains(duplicate):
    model = Model()
    list(model.parameters())
    twin = duplicate(model)
    for operator in twin.operators():
        np.testing.assert_array_equal(operator.full(), SY)
    optimiser = torch.optim.SGD(twin.parameters(), lr=1)
    twin.trained.data[0, 0].real.backward()
    optimiser.step()
    assert twin.trained.full()[0, 0] == -1
    assert model.trained.full()[0, 0] == 0


def test_the_saved_keys_never_change():
    assert set(nn.Sequential(Model()).state_dict()) == {
        "0.rate",
        "0.dense:data",
        "0.trained:data",
        "0.sparse:values",
        "0.sparse:indices",
        "0.sparse:shape",
        "0.nested[0][0]:data",
        "0.nested[1][0_5]:values",
        "0.nested[1][0_5]:indices",
        "0.nested[1][0_5]:shape",
        "0.inner.gain",
        "0.inner.phase",
    }


def holding(operator):
    model = tq.Module()
    model.operator = operator
    return model


def test_loading_takes_any_storage_and_pattern():
    models = [holding(q) for q in (tq.sigmaz().to_sparse(), tq.sigmaz().to_dense())]
    for saved in (tq.sigmay().to_sparse(), tq.sigmay().to_dense()):
        for model in models:
            model.load_state_dict(holding(saved).state_dict())
            assert model.operator == saved


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_state_that_does_not_fit_is_refused(storage):
    model = holding(tq.destroy(3).to(storage))
    with pytest.raises(RuntimeError, match="operator: size mismatch"):
        model.load_state_dict(holding(tq.destroy(2).to(storage)).state_dict())
    with pytest.raises(RuntimeError, match=r"Missing key.*operator:"):
        model.load_state_dict({})
    with pytest.raises(RuntimeError, match=r"Unexpected key.*other:data"):
        model.load_state_dict({**model.state_dict(), "other:data": torch.zeros(1)})


def test_parameters_come_and_go_with_their_operators():
    parameter = nn.Parameter(torch.eye(2))
    model = holding([])
    model.operator.append(tq.Qobj(parameter))
    assert [id(p) for p in nn.Sequential(model).parameters()] == [id(parameter)]
    model.operator = tq.sigmax()
    assert not list(model.parameters())


def test_functional_call_reaches_an_operators_parameter():
    model = Model()
    source = model.trained._source

    def entry(values):
        return torch.func.functional_call(model, {"trained:data": values}).data[0, 1].real ** 2

    values = torch.full((2, 2), 3, dtype=torch.complex128)
    assert torch.func.grad(entry)(values).tolist() == [[0, 6], [0, 0]]
    assert model.trained._source is source


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.to("meta"),
        lambda model: model.float(),
        lambda model: model.load_state_dict({"matrix": torch.ones(2, 2)}, assign=True),
    ],
)
def test_an_operator_stays_tied_to_a_named_parameter(change):
    model = tq.Module()
    model.matrix = nn.Parameter(torch.eye(2, dtype=torch.float64))
    model.operator = tq.Qobj(model.matrix)
    change(model)
    assert model.operator._source is model.matrix
    assert list(model.state_dict()) == ["matrix"]


def test_one_listing_of_parameters_does_not_disturb_another():
    """As when two threads share a module."""
    module = tq.Module()
    module.a, module.b = (tq.Qobj(nn.Parameter(torch.eye(2))) for _ in range(2))
    for _ in range(8):
        listing = module.parameters()
        first = next(listing)
        assert list(map(id, module.parameters())) == list(map(id, [first, *listing]))
